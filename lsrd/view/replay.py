"""Runs a simulation and records it, so that `lsrd view` can replay it.

The recording has a scene for each change of a forwarding table, the routers' tables and events, and
the times at which packets crossed each link.
"""

import json
from collections.abc import Iterable, Iterator
from functools import cache, partial
from ipaddress import IPv4Address

from lsrd.errors import BadInput
from lsrd.forwarding.entry import Entry
from lsrd.scenario.events import ScenarioEvent, ShowEvent
from lsrd.scenario.player import run_events
from lsrd.scenario.script import Scenario
from lsrd.sim import Network
from lsrd.topology.model import Topology
from lsrd.topology.outline import outline_of
from lsrd.view.cabling import CableEnd, Cabling
from lsrd.view.crossings import MAX_RUNS, Crossings
from lsrd.view.router_state import RouterState, Row, configured_roles, tables_of
from lsrd.view.scene import chart_of, scene_of
from lsrd.view.trees import NetworkState

MAX_CHANGES = 1000
MAX_EVENTS = 10_000
MAX_BYTES = 64 << 20

_TICK, _MAX_CHECKS = 0.001, 500_000
"""Seconds between checks for a changed table. It is stretched to keep to _MAX_CHECKS in all."""
_PERIOD, _MAX_PERIODS = 0.1, 100
"""Seconds between periodic snapshots. It is stretched to keep to _MAX_PERIODS."""
_PERIODS_PER_FULL_READ = 5
"""All the tables of a router whose forwarding is unchanged are read once in so many periods."""


def record_replay(topology: Topology, scenario: Scenario, seed: int) -> Row:
    """Play a scenario, and return the data that the page needs to replay it."""
    network = _RecordedNetwork(topology, scenario, seed)
    run_events(scenario, network)
    network.snapshot(network.running())
    events = [_event_row(each) for each in scenario.events if not isinstance(each, ShowEvent)]
    events += [
        {"time": _rounded(time - network.began), "node": node, "topic": e.topic, "text": e.text}
        for time, node, e in network.log
        if time >= network.began and e.topic != "route"
    ]
    limits = []
    if network.changes > MAX_CHANGES:
        limits.append(f"only the first {MAX_CHANGES:,} changes have a step of their own")
    if len(events) > MAX_EVENTS:
        limits.append(f"only the first {MAX_EVENTS:,} events are listed")
    if network.crossings.runs > MAX_RUNS:
        limits.append("the packets are too many and too uneven to keep, so later rates are rounded")
    crossings = network.pool.add(network.crossings.of_groups(network.groups))
    return {
        "chart": chart_of(network.outline),
        "frames": network.frames,
        "pool": network.pool.values,
        "events": sorted(events, key=lambda event: event["time"])[:MAX_EVENTS],
        "crossings": crossings,
        "limits": limits,
        "notes": [*network.plan.notes, *network.warnings(), *limits],
    }


class _Pool:
    """Stores each distinct value once, under a number, since one scene is much like the last."""

    def __init__(self) -> None:
        self.values: list[object] = []
        self._numbers: dict[str, int] = {}
        self._bytes = 0

    def add(self, value: object) -> int:
        text = json.dumps(value)
        if text not in self._numbers:
            self._numbers[text] = len(self.values)
            self.values.append(value)
            self._bytes += len(text)
            if self._bytes > MAX_BYTES:
                raise BadInput(
                    f"the replay is over the limit of {MAX_BYTES >> 20} MiB;"
                    " take a shorter scenario or a smaller network"
                )
        return self._numbers[text]

    def add_each(self, value: Row, key: str) -> int:
        """Add a dict, with each item of its list `key` replaced by that item's number."""
        return self.add(value | {key: list(map(self.add, value[key]))})


class _RecordedNetwork(Network):
    """A simulated network that takes snapshots of itself as it runs."""

    def __init__(self, topology: Topology, scenario: Scenario, seed: int) -> None:
        self._tick = 0.0  # the boot is not recorded
        super().__init__(topology, seed=seed, **scenario.network.model_dump())
        self.began = self.now
        self.outline = outline_of(self.plan)
        self.frames: list[Row] = []
        self.pool = _Pool()
        self.changes = self._periods = 0
        self._tick = max(_TICK, scenario.duration * len(self.routers) / _MAX_CHECKS)
        self._period = max(_PERIOD, scenario.duration / _MAX_PERIODS)
        self._cabling = Cabling(self.outline)
        self._states: dict[str, RouterState] = {}
        self._entries: dict[str, list[Entry]] = {}
        self._roles: dict[str, Iterable[tuple[str, str]]] = {}
        self._tables: dict[str, int] = {}
        self.groups: set[str] = set()
        """The groups that appear in some scene."""
        self.crossings = Crossings(self._cabling, self.began, self._period)
        self.taps.append(self.crossings.see)

    def run(self, seconds: float) -> None:
        """Advance time, and take snapshots. The first one shows the effect of the last event."""
        if not self._tick:
            return super().run(seconds)
        until = self.now + seconds
        if seconds:
            self.snapshot(self.running())
        while self.now < until:
            super().run(min(self._tick, until - self.now))
            changed = [name for name in self.running() if self._table(name) != self._entries[name]]
            self.changes += bool(changed)
            if (periods := int((self.now - self.began) / self._period + 1e-6)) > self._periods:
                self._periods = periods
                whole = changed if periods % _PERIODS_PER_FULL_READ else self.running()
                self.snapshot(whole, is_change=bool(changed))
            elif changed and self.changes <= MAX_CHANGES:
                self.snapshot(changed, trees_only=True)
        return None

    def snapshot(
        self, routers: list[str], is_change: bool = True, trees_only: bool = False
    ) -> None:
        """Record a frame, with all tables of these routers and the entries and members of others.

        With `trees_only`, the other routers are read only if they are on a tree.
        """
        before, self._states = self._states, {}
        whole, now = set(routers), _rounded(self.now - self.began)
        for name in self.running():
            show = cache(partial(self.show, name))
            if name in whole:
                self._entries[name] = self._table(name)
                self._roles[name] = configured_roles(self.router(name).settings)
                tables = [self.pool.add_each(table, "rows") for table in tables_of(show)]
                self._tables[name] = self.pool.add({"time": now, "tables": tables})
            if name in whole or not trees_only or any(entry.group for entry in self._entries[name]):
                before[name] = RouterState.take(show)
            self._states[name] = before[name]
        ports = {
            end: self.ports[node][name]
            for node, ends in self._cabling.ends.items()
            for name, end in ends.items()
        }
        down = {end.link for end, port in ports.items() if not port.is_up}
        moment = NetworkState(self._cabling, self._states, down, self._hops)
        scene = scene_of(moment, set().union(*self._roles.values()))
        scene["silent"] = [(end.link, end.side) for end, port in ports.items() if port.is_silent]
        self.groups.update(tree["group"] for tree in scene["trees"])
        scene["trees"] = [self.pool.add_each(tree, "copies") for tree in scene["trees"]]
        frame = {
            "time": now,
            "change": is_change,
            "scene": self.pool.add(scene),
            "tables": self.pool.add([self._tables.get(name) for name in self.routers]),
        }
        if self.frames and self.frames[-1]["time"] == frame["time"]:
            frame["change"] |= self.frames.pop()["change"]
        self.frames.append(frame)

    def _table(self, router: str) -> list[Entry]:
        return list(self._daemons[router].router.host.table)

    def _hops(self, node: str, address: IPv4Address) -> Iterator[CableEnd]:
        """Yield the hops of the unicast route from a node to an address."""
        while hops := self.routing.next_hops(node, address):
            far = self._cabling.by_address[str(hops[0].gateway or address)]
            near = self._cabling.ends[node][hops[0].interface]
            yield from dict(self._cabling.reachable(near, ()))[far]
            node = far.node


def _event_row(event: ScenarioEvent) -> Row:
    """Return a scenario's event for the page's list, worded much as it was written."""
    words = [
        f"{key.replace('_', '-')} {_text(value)}"
        for key, value in event
        if key in event.model_fields_set - {"at"}
    ]
    return {"time": _rounded(event.at), "node": None, "topic": "scenario", "text": "; ".join(words)}


def _text(value: object) -> str:
    if isinstance(value, tuple):
        return ", ".join(value)
    return f"{value:g}" if isinstance(value, float) else str(value)


def _rounded(seconds: float) -> float:
    return round(seconds, 6)

"""Runs a simulation, and keeps a scene for every change, and the packets that crossed each link."""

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
from lsrd.view.cabling import Cabling, LinkEnd
from lsrd.view.crossings import MAX_RUNS, Crossings
from lsrd.view.router_state import RouterState, Row, centres_in, tables_of
from lsrd.view.scene import chart_of, scene_of
from lsrd.view.trees import NetworkState

MAX_CHANGES = 1000
MAX_EVENTS = 10_000
MAX_BYTES = 64 << 20

_TICK, _LOOKS = 0.001, 500_000
"""How often tables are looked at for a change: less often, if that would take more looks."""
_PERIOD, _PERIODS = 0.1, 100
"""The same for reading the counters."""
_PERIODS_A_READING = 5
"""Of all the tables of a router whose forwarding has not changed."""


def record_replay(topology: Topology, scenario: Scenario, seed: int) -> Row:
    network = _Filmed(topology, scenario, seed)
    run_events(scenario, network)
    network.shoot(network.running())
    events = [_told(each) for each in scenario.events if not isinstance(each, ShowEvent)]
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
    """Holds each distinct value once, since one moment is much like the last."""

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
        """With numbers in place of the items of one of its lists."""
        return self.add(value | {key: list(map(self.add, value[key]))})


class _Filmed(Network):
    def __init__(self, topology: Topology, scenario: Scenario, seed: int) -> None:
        self._tick = 0.0  # the boot is not filmed
        super().__init__(topology, seed=seed, **scenario.network.model_dump())
        self.began = self.now
        self.outline = outline_of(self.plan)
        self.frames: list[Row] = []
        self.pool = _Pool()
        self.changes = self._periods = 0
        self._tick = max(_TICK, scenario.duration * len(self.routers) / _LOOKS)
        self._period = max(_PERIOD, scenario.duration / _PERIODS)
        self._cabling = Cabling(self.outline)
        self._readings: dict[str, RouterState] = {}
        self._entries: dict[str, list[Entry]] = {}
        self._centres: dict[str, Iterable[tuple[str, str]]] = {}
        self._tables: dict[str, int] = {}
        self.groups: set[str] = set()
        """Those that some scene has drawn."""
        self.crossings = Crossings(self._cabling, self.began, self._period)
        self.taps.append(self.crossings.see)

    def run(self, seconds: float) -> None:
        """A scenario calls this between its events, so the first scene shows what one did."""
        if not self._tick:
            return super().run(seconds)
        end = self.now + seconds
        if seconds:
            self.shoot(self.running())
        while self.now < end:
            super().run(min(self._tick, end - self.now))
            changed = [name for name in self.running() if self._table(name) != self._entries[name]]
            self.changes += bool(changed)
            if (periods := int((self.now - self.began) / self._period + 1e-6)) > self._periods:
                self._periods = periods
                whole = changed if periods % _PERIODS_A_READING else self.running()
                self.shoot(whole, is_change=bool(changed))
            elif changed and self.changes <= MAX_CHANGES:
                self.shoot(changed, is_hasty=True)
        return None

    def shoot(self, routers: list[str], is_change: bool = True, is_hasty: bool = False) -> None:
        """Read all the tables of these routers, and the entries and members of the others.

        In haste, the others are only those on a tree.
        """
        before, self._readings = self._readings, {}
        whole, now = set(routers), _rounded(self.now - self.began)
        for name in self.running():
            show = cache(partial(self.show, name))
            if name in whole:
                self._entries[name] = self._table(name)
                self._centres[name] = centres_in(self.router(name).settings)
                tables = [self.pool.add_each(table, "rows") for table in tables_of(show)]
                self._tables[name] = self.pool.add({"time": now, "tables": tables})
            if name in whole or not is_hasty or any(entry.group for entry in self._entries[name]):
                before[name] = RouterState.take(show)
            self._readings[name] = before[name]
        ports = {
            plug: self.ports[node][name]
            for node, plugs in self._cabling.plugs.items()
            for name, plug in plugs.items()
        }
        down = {plug.link for plug, port in ports.items() if not port.is_up}
        ground = NetworkState(self._cabling, self._readings, down, self._hops)
        scene = scene_of(ground, set().union(*self._centres.values()))
        scene["silent"] = [(plug.link, plug.side) for plug, port in ports.items() if port.is_silent]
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

    def _hops(self, node: str, end: IPv4Address) -> Iterator[LinkEnd]:
        while hops := self.routing.next_hops(node, end):
            far = self._cabling.owners[str(hops[0].gateway or end)]
            yield from dict(self._cabling.reach(self._cabling.plugs[node][hops[0].interface], ()))[
                far
            ]
            node = far.node


def _told(event: ScenarioEvent) -> Row:
    """A scenario's event, much as it was written."""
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

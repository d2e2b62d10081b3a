"""Plays a scenario's events on a simulated network or a lab, and builds the result.

The result is what `lsrd sim --json` and `lsrd lab run --json` print: delivery and delay for each
member, outages, the trees, table sizes, message counts and drops.
"""

from collections import Counter, defaultdict
from collections.abc import Mapping
from importlib.metadata import version
from math import inf
from typing import Any, Protocol

from lsrd.config.plain_data import to_plain_data
from lsrd.core.section import Section
from lsrd.forwarding.entry import Action
from lsrd.scenario.delivery import Member, Stream
from lsrd.scenario.events import (
    KillEvent,
    PowerOffEvent,
    ScenarioEvent,
    ShowEvent,
    StopEvent,
    TraceEvent,
)
from lsrd.scenario.network import RunningNetwork
from lsrd.scenario.script import Scenario
from lsrd.scenario.state import state_of, total_and_largest
from lsrd.units import milliseconds

RESULT_VERSION = 1
DRAIN = 1.0
"""Seconds to wait at the end, for the datagrams that are still in flight."""
_SIZED_TABLES = "trees", "bft", "mft", "pit", "lsg", "groups"

Result = dict[str, Any]


class Sampler(Protocol):
    """Takes measurements while a scenario runs."""

    def run(self, seconds: float) -> None:
        """Let the network run for this long."""

    def finish(self) -> None:
        """Note that the scenario has reached its end."""


def run_events(
    scenario: Scenario, network: RunningNetwork, sampler: Sampler | None = None
) -> list[dict[str, object]]:
    """Run to the scenario's end, and return what its `show` and `trace` events collected.

    The streams are left running.
    """
    start, run = network.now, (sampler or network).run
    dumps: list[dict[str, object]] = []
    traces = []
    events = [event.without_aliases(network.plan.topology) for event in scenario.events]
    for number, event in sorted(enumerate(events), key=lambda each: each[1].at):
        run(max(0.0, start + event.at - network.now))
        with scenario.locating_errors(*scenario.where(number)):
            if isinstance(event, ShowEvent):
                dumps += event.dump(network)
                continue
            if isinstance(event, TraceEvent):
                dump = {"at": event.at, "router": event.router, "table": "trace", "rows": None}
                dumps.append(dump)
                if event.router in network.running():
                    traces += [(dump, network.begin_trace(event.router, event.source, event.group))]
                continue
            if (
                isinstance(event, KillEvent | StopEvent | PowerOffEvent)
                and event.router in network.running()
            ):
                network.past_drops += _drops_at(network, event.router)
            event.apply(network)
    run(max(0.0, start + scenario.duration - network.now))
    if sampler:
        sampler.finish()
    for dump, trace in traces:
        dump["rows"] = network.outcome(trace)
    return dumps


def play(scenario: Scenario, network: RunningNetwork, sampler: Sampler | None = None) -> Result:
    """Run the whole scenario, wait for the last datagrams, and return the result."""
    start = network.now
    dumps = run_events(scenario, network, sampler)
    for stream in network.streams:  # first, since in a lab they run on while the tables are read
        stream.stop()
    tables = _tables(network)
    network.drain(DRAIN)
    members = [_member(member, network, start) for member in network.members]
    routers = {address: name for name, address in network.plan.router_ids.items()}
    streams = [_stream(stream, network, routers) for stream in network.streams]
    counts = "expected", "delivered", "duplicates"
    return {
        "version": RESULT_VERSION,
        "topology": network.plan.topology.name,
        "routers": len(network.routers),
        **{key: _distinct(key, streams) for key in ("mode", "rp")},
        "parameters": _parameters(scenario),
        **{key: sum(row[key] for row in members) for key in counts},
        "delay_ms": _delays(network.members),
        "streams": streams,
        "members": members,
        **tables,
        "messages": network.messages(),
        "control": None,
        "series": None,
        "drops": _drops(network),
        "dumps": dumps,
    }


def with_options(result: Result, *, seed: int, **options: object) -> Result:
    """Return a result that also records the options of its run, such as `mode` and `hosts`."""
    given = {"parameters": {"seed": seed, **to_plain_data(options), **result["parameters"]}}
    return result | given | {"mode": result["mode"] or options.get("mode"), "seed": seed}


def _parameters(scenario: Scenario) -> Result:
    """Return what, besides the topology and the options, decides a run. Times are in seconds."""
    workload = scenario.workload
    parameters: Result = to_plain_data(
        {
            "lsrd": version("lsrd"),
            "duration": scenario.duration,
            "network": _keys(scenario.network),
            "config": scenario.config,
            "routers": scenario.routers,
            "workload": workload and _keys(workload) | {"members": workload.population},
            "events": map(_given_keys, scenario.written_events),
        }
    )
    return parameters


def _given_keys(event: ScenarioEvent) -> Result:
    defaults = {each.alias: each.default for each in type(event).model_fields.values()}
    return {k: value for k, value in _keys(event).items() if k == "at" or value != defaults[k]}


def _keys(section: Section) -> Result:
    """Return a section's values by their keys, without the rounding errors of their units."""
    fields = type(section).model_fields
    return {
        str(fields[name].alias): float(f"{value:.12g}") if isinstance(value, float) else value
        for name, value in section
    }


def _distinct(key: str, rows: list[Result]) -> str | None:
    return ",".join(dict.fromkeys(row[key] for row in rows if row[key])) or None


def _stream(stream: Stream, network: RunningNetwork, routers: Mapping[Any, str]) -> Result:
    mode, centre = network.service(stream.host, stream.group)
    return {
        "host": stream.host,
        "source": str(stream.source),
        "group": str(stream.group),
        "sent": stream.sent,
        **network.measure(stream),
        "port": stream.port,
        "mode": mode,
        "rp": centre and routers.get(centre, str(centre)),
    }


def _member(member: Member, network: RunningNetwork, start: float) -> Result:
    gap = max(map(member.longest_gap, member.wanted()), default=None)
    wait = member.join_time
    return {
        "host": member.host,
        "group": str(member.group),
        "expected": member.expected,
        "delivered": member.delivered,
        "missed_while_joining": member.missed_while_joining,
        "duplicates": member.duplicates,
        "mean_delay_ms": (_delays([member]) or {}).get("mean"),
        "longest_gap_ms": gap and milliseconds(gap),
        "port": member.port,
        "source": member.source and str(member.source),
        "joined": round(member.joined - start, 6),
        "left": None if member.left == inf else round(member.left - start, 6),
        "join_ms": wait and milliseconds(wait),
        "outages": [
            {
                "start": round(outage.start - start, 6),
                "duration_ms": milliseconds(outage.duration),
                "lost": outage.lost,
                "reachable": outage.reachable,
                "restored": outage.restored,
            }
            for outage in network.outages(member)
        ],
    }


def _delays(members: list[Member]) -> dict[str, float] | None:
    tallies = [each for member in members for each in member.tally.streams.values()]
    if not tallies:
        return None
    total = sum(each.mean_delay * each.received for each in tallies)
    return {
        "min": milliseconds(min(each.min_delay for each in tallies)),
        "mean": round(1000 * total / sum(each.received for each in tallies), 3),
        "max": milliseconds(max(each.max_delay for each in tallies)),
    }


def _tables(network: RunningNetwork) -> Result:
    """Return the `trees`, the sizes of the `tables`, and the `state` of the running routers."""
    trees: dict[tuple[str, str], set[str]] = defaultdict(set)
    entries = {}
    sizes: dict[str, list[int]] = {table: [] for table in _SIZED_TABLES}
    for router in network.running():
        rows = network.show(router, "trees")
        entries[router] = [(row["owner"], Action(row["action"])) for row in rows]
        for row in rows:
            if row["group"]:
                branches = (f"{router}:{branch['interface']}" for branch in row["out"])
                trees[row["source"] or "*", row["group"]].update(branches)
        for table, counts in sizes.items():
            counts.append(len(rows if table == "trees" else network.show(router, table)))
    return {
        "trees": [
            {"source": source, "group": group, "branches": sorted(branches)}
            for (source, group), branches in sorted(trees.items())
        ],
        "tables": {table: total_and_largest(rows) for table, rows in sizes.items()},
        "state": state_of(entries, network.plan),
    }


def _drops(network: RunningNetwork) -> dict[str, int]:
    drops = Counter(network.link_drops()) + network.past_drops
    return dict(sum((_drops_at(network, router) for router in network.running()), drops))


def _drops_at(network: RunningNetwork, router: str) -> Counter[str]:
    return Counter({row["reason"]: row["count"] for row in network.show(router, "drops")})

"""Plays a scenario's events on a simulated network or a lab, and builds the result.

The result is what `lsrd sim --json` and `lsrd lab run --json` print: delivery and delay for each
member, the trees, table sizes, message counts and drops.
"""

from collections import Counter, defaultdict
from typing import Any

from lsrd.scenario.delivery import Member, Stream
from lsrd.scenario.events import (
    KillEvent,
    PowerOffEvent,
    ShowEvent,
    StopEvent,
    TraceEvent,
)
from lsrd.scenario.network import RunningNetwork
from lsrd.scenario.script import Scenario

RESULT_VERSION = 1
DRAIN = 1.0
"""Seconds to wait at the end, for the datagrams that are still in flight."""

Result = dict[str, Any]


def run_events(scenario: Scenario, network: RunningNetwork) -> list[dict[str, object]]:
    """Run to the scenario's end, and return what its `show` and `trace` events collected.

    The streams are left running.
    """
    start = network.now
    dumps: list[dict[str, object]] = []
    traces = []
    events = [event.without_aliases(network.plan.topology) for event in scenario.events]
    for number, event in sorted(enumerate(events), key=lambda each: each[1].at):
        network.run(max(0.0, start + event.at - network.now))
        with scenario.locating_errors("events", number):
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
    network.run(max(0.0, start + scenario.duration - network.now))
    for dump, trace in traces:
        dump["rows"] = network.outcome(trace)
    return dumps


def play(scenario: Scenario, network: RunningNetwork) -> Result:
    """Run the whole scenario, wait for the last datagrams, and return the result."""
    dumps = run_events(scenario, network)
    for stream in network.streams:  # first, since in a lab they run on while the tables are read
        stream.stop()
    trees, sizes = _trees(network), _table_sizes(network)
    network.drain(DRAIN)
    members = [_member(member) for member in network.members]
    counts = "expected", "delivered", "duplicates"
    return {
        "version": RESULT_VERSION,
        "topology": network.plan.topology.name,
        "routers": len(network.routers),
        **{key: sum(row[key] for row in members) for key in counts},
        "delay_ms": _delays(network.members),
        "streams": [_stream(stream) | network.measure(stream) for stream in network.streams],
        "members": members,
        "trees": trees,
        "tables": sizes,
        "messages": network.messages(),
        "drops": _drops(network),
        "dumps": dumps,
    }


def _stream(stream: Stream) -> Result:
    return {
        "host": stream.host,
        "source": str(stream.source),
        "group": str(stream.group),
        "sent": stream.sent,
    }


def _member(member: Member) -> Result:
    gap = max(map(member.longest_gap, member.wanted()), default=None)
    return {
        "host": member.host,
        "group": str(member.group),
        "expected": member.expected,
        "delivered": member.delivered,
        "missed_while_joining": member.missed_while_joining,
        "duplicates": member.duplicates,
        "mean_delay_ms": (_delays([member]) or {}).get("mean"),
        "longest_gap_ms": gap and round(1000 * gap, 3),
    }


def _delays(members: list[Member]) -> dict[str, float] | None:
    tallies = [each for member in members for each in member.tally.streams.values()]
    if not tallies:
        return None
    total = sum(each.mean_delay * each.received for each in tallies)
    return {
        "min": round(1000 * min(each.min_delay for each in tallies), 3),
        "mean": round(1000 * total / sum(each.received for each in tallies), 3),
        "max": round(1000 * max(each.max_delay for each in tallies), 3),
    }


def _trees(network: RunningNetwork) -> list[Result]:
    """Return each tree, with the outgoing interfaces that it has on all routers."""
    trees: dict[tuple[str, str], set[str]] = defaultdict(set)
    for router in network.running():
        for row in network.show(router, "trees"):
            if row["group"]:
                branches = (f"{router}:{branch['interface']}" for branch in row["out"])
                trees[row["source"] or "*", row["group"]].update(branches)
    return [
        {"source": source, "group": group, "branches": sorted(branches)}
        for (source, group), branches in sorted(trees.items())
    ]


def _table_sizes(network: RunningNetwork) -> Result:
    sizes = {}
    for table in "trees", "bft", "mft", "pit", "lsg", "groups":
        rows = [len(network.show(router, table)) for router in network.running()]
        sizes[table] = {"total": sum(rows), "largest": max(rows, default=0)}
    return sizes


def _drops(network: RunningNetwork) -> dict[str, int]:
    drops = Counter(network.link_drops()) + network.past_drops
    return dict(sum((_drops_at(network, router) for router in network.running()), drops))


def _drops_at(network: RunningNetwork, router: str) -> Counter[str]:
    return Counter({row["reason"]: row["count"] for row in network.show(router, "drops")})

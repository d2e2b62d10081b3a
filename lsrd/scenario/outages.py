"""Finds a member's outages, and tells whether any working path led to it during each.

An outage is a time in which a stream did not reach a member: its datagrams were lost, or after a
fault a router held them back until the tree was mended. Outages are worked out afterward, from the
member's tally.
"""

from bisect import bisect_right
from collections.abc import Iterable, Iterator
from math import inf
from typing import NamedTuple

from lsrd.scenario.delivery import Member, Stream
from lsrd.scenario.lookup import host_interface
from lsrd.topology.model import Link, NodeKind
from lsrd.topology.plan import Plan

_Down = frozenset[Link | str]
_Span = tuple[float, float, int]
"""A start, an end, and the number of datagrams lost between them."""


class Outage(NamedTuple):
    """One interruption of a stream. Times are in seconds, on the sender's side."""

    start: float
    """When the first datagram that was lost or held back was sent."""
    duration: float
    lost: int
    reachable: bool
    """False if, at some moment of the outage, no working path led from the source to the member."""
    restored: bool
    """False if it lasted until the stream ended or the member left, and so may have gone on."""


class FaultHistory:
    """Records which links and routers were down at each moment."""

    def __init__(self, plan: Plan) -> None:
        self._plan = plan
        self._times = [-inf]
        self._down: list[_Down] = [frozenset()]
        self._parts: dict[_Down, dict[str, int]] = {}

    def note(self, about: Iterable[Link | str], is_up: bool, now: float) -> None:
        """Record that these links, or the routers of these names, have failed or work again."""
        before = self._down[-1]
        if (down := before.difference(about) if is_up else before.union(about)) != before:
            self._times.append(now)
            self._down.append(down)

    @property
    def first_fault(self) -> float:
        return self._times[1] if len(self._times) > 1 else inf

    def connects(self, one: str, other: str, start: float, end: float) -> bool:
        """Tell whether a working path joined two hosts at every moment from `start` to `end`."""
        first, last = bisect_right(self._times, start) - 1, bisect_right(self._times, end)
        parts = map(self._parts_without, self._down[first:last])
        return all(part[one] == part[other] for part in parts)

    def _parts_without(self, down: _Down) -> dict[str, int]:
        """Map each node to the number of its part of the network. Hosts relay nothing."""
        if down not in self._parts:
            import networkx as nx  # it takes longer to load than a small network takes to boot

            plan = self._plan
            unused = {
                each.link
                for host in plan.nodes_of(NodeKind.HOST)
                for each in plan.interfaces[host].values()
                if each is not host_interface(plan, host)
            }
            graph: nx.Graph[str] = nx.empty_graph(plan.nodes)
            graph.add_edges_from(
                (link.a.node, link.b.node)
                for link in plan.topology.links
                if link not in unused and down.isdisjoint((link, link.a.node, link.b.node))
            )
            parts = enumerate(nx.connected_components(graph))
            self._parts[down] = {node: number for number, part in parts for node in part}
        return self._parts[down]


def outages_of(member: Member, history: FaultHistory) -> list[Outage]:
    """Return a member's outages in all of its streams, in the order of their starts."""
    return sorted(each for stream in member.wanted() for each in _in(stream, member, history))


def _in(stream: Stream, member: Member, history: FaultHistory) -> Iterator[Outage]:
    heard = member.heard(stream)
    in_flight = heard.max_delay if heard else 0.0  # a fault also hits what was sent before it
    for start, end, lost in _merged(
        _interruptions(stream, member, history.first_fault - in_flight)
    ):
        is_reachable = history.connects(stream.host, member.host, start, end + in_flight)
        is_restored = bool(heard and stream.times[heard.last] >= end)
        yield Outage(start, end - start, lost, is_reachable, is_restored)


def _interruptions(stream: Stream, member: Member, first_fault: float) -> Iterator[_Span]:
    """Yield each run of losses, and each stall. Before a fault, a stall is only jitter or load."""
    times, heard = stream.times, member.heard(stream)
    for gap in member.gaps(stream):
        if not member.was_joining(stream, gap):
            end = times[gap.stop] if gap.stop < stream.sent else times[-1] + 1 / stream.rate
            yield times[gap.start], end, len(gap)
    for sequence, seconds in heard.stalls if heard else ():
        if times[sequence] >= first_fault:
            yield times[sequence], times[sequence] + seconds, 0


def _merged(spans: Iterable[_Span]) -> list[_Span]:
    """Join the spans that overlap or touch."""
    merged: list[_Span] = []
    for start, end, lost in sorted(spans):
        if merged and start <= merged[-1][1]:
            first, last, earlier = merged.pop()
            start, end, lost = first, max(last, end), earlier + lost
        merged.append((start, end, lost))
    return merged

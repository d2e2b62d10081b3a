"""Finds a member's outages, and tells whether any working path led to it during each.

An outage is a run of consecutive datagrams of one stream that a member should have got, and did
not. Outages are worked out afterward from what arrived, so they cost nothing while a run lasts.
"""

from bisect import bisect_right
from collections.abc import Iterable, Iterator
from math import inf
from typing import NamedTuple

import networkx as nx

from lsrd.scenario.delivery import Member, Stream
from lsrd.scenario.lookup import host_interface
from lsrd.topology.model import Link, NodeKind
from lsrd.topology.plan import Plan

_Down = frozenset[Link | str]


class Outage(NamedTuple):
    """Consecutive datagrams that a member lost. Times are in seconds, on the sender's side."""

    start: float
    """When the first of them was sent."""
    duration: float
    """The time from then until the stream's next datagram after them was due."""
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

    def connects(self, one: str, other: str, start: float, end: float) -> bool:
        """Tell whether a working path joined two hosts at every moment from `start` to `end`."""
        first, last = bisect_right(self._times, start) - 1, bisect_right(self._times, end)
        parts = map(self._parts_without, self._down[first:last])
        return all(part[one] == part[other] for part in parts)

    def _parts_without(self, down: _Down) -> dict[str, int]:
        """Map each node to the number of its part of the network. Hosts relay nothing."""
        if down not in self._parts:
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
    times, heard = stream.times, member.heard(stream)
    in_flight = heard.max_delay if heard else 0.0  # a fault also hits what was sent before it
    for gap in member.gaps(stream):
        if not member.was_joining(stream, gap):
            start = times[gap.start]
            end = times[gap.stop] if gap.stop < stream.sent else times[-1] + 1 / stream.rate
            is_reachable = history.connects(stream.host, member.host, start, end + in_flight)
            yield Outage(
                start, end - start, len(gap), is_reachable, bool(heard and heard.last >= gap.stop)
            )

"""Records the failures of links and routers while a scenario runs.

`FaultHistory` has what was really down at each moment. Routes follow a failure or a repair only
after a convergence delay, so they are computed around what a `KnownFailures` says is down.
"""

from bisect import bisect_right
from collections.abc import Iterable
from math import inf
from typing import NamedTuple

from lsrd.scenario.lookup import host_interface
from lsrd.topology.model import Link, NodeKind
from lsrd.topology.plan import Plan
from lsrd.topology.segments import connected_components

_Down = frozenset[Link | str]


class FailureEvent(NamedTuple):
    """A failure, or with `is_up` a repair, of some links or of a router."""

    number: int
    """A sequence number, which is higher for a later event."""
    about: tuple[Link | str, ...]
    """The links, or the name of the router."""
    is_up: bool


class KnownFailures:
    """The latest known state of each link and router.

    Events can arrive out of order, since each has its own delay. An older one never undoes a newer
    one.
    """

    def __init__(self) -> None:
        self._latest: dict[Link | str, FailureEvent] = {}

    def learn(self, failure: FailureEvent) -> None:
        for subject in failure.about:
            if subject not in self._latest or self._latest[subject].number < failure.number:
                self._latest[subject] = failure

    @property
    def down(self) -> tuple[frozenset[Link], frozenset[str]]:
        """The links and the routers that are known to be down."""
        down = [subject for subject, failure in self._latest.items() if not failure.is_up]
        links = frozenset(each for each in down if isinstance(each, Link))
        return links, frozenset(each for each in down if isinstance(each, str))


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
            plan = self._plan
            unused = {
                each.link
                for host in plan.nodes_of(NodeKind.HOST)
                for each in plan.interfaces[host].values()
                if each is not host_interface(plan, host)
            }
            working = (
                (link.a.node, link.b.node)
                for link in plan.topology.links
                if link not in unused and down.isdisjoint((link, link.a.node, link.b.node))
            )
            parts = enumerate(connected_components(plan.nodes, working))
            self._parts[down] = {node: number for number, part in parts for node in part}
        return self._parts[down]

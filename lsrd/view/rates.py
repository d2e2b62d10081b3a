"""Computes the packet and bit rates that `lsrd view` shows for a lab, from a router's counters."""

from collections import Counter, deque
from collections.abc import Hashable
from typing import NamedTuple

from lsrd.view.router_state import RouterState, Row

WINDOW = 1.0
"""The seconds over which a rate is averaged."""


class Rate(NamedTuple):
    """Packets and bits per second."""

    packets: float = 0
    bits: float = 0


class _Interval(NamedTuple):
    """What each entry and branch forwarded between two polls."""

    start: float
    packets: Counter[Hashable]
    bytes: Counter[Hashable]


class Rates:
    """The rates of one router's entries and branches, as of one poll.

    A router counts packets by entry, and they are credited to the branches that the entry had. So a
    new branch starts from zero, and a branch keeps its rate when another entry takes it over. An
    instance never changes, and so threads can share it.
    """

    def __init__(self, now: float, state: RouterState, earlier: "Rates | None" = None) -> None:
        self._now, self._entries = now, state.entries
        self._intervals: deque[_Interval] = deque()
        if earlier:
            self._intervals += [*earlier._intervals, earlier._until(state)]
        while len(self._intervals) > 1 and self._intervals[1].start <= now - WINDOW + 1e-9:
            self._intervals.popleft()

    def of_branch(self, entry: Row, branch: Row) -> Rate:
        return self.of(_branch_key(entry, branch))

    def of(self, name: Hashable) -> Rate:
        """Return the rate of an entry, by its `Key`, or of a branch, by its `_branch_key`."""
        if not self._intervals:
            return Rate()
        seconds = max(self._now - self._intervals[0].start, WINDOW)
        packets = sum(each.packets[name] for each in self._intervals)
        size = sum(each.bytes[name] for each in self._intervals)
        return Rate(round(packets / seconds, 1), round(8 * size / seconds))

    def _until(self, later: RouterState) -> _Interval:
        interval = _Interval(self._now, Counter(), Counter())
        for key, entry in later.entries.items():
            packets, size, branches = entry["packets"], entry["bytes"], entry["out"]
            old = self._entries.get(key)
            # A lower count means that the entry was recreated.
            if old and packets >= old["packets"]:
                packets, size = packets - old["packets"], size - old["bytes"]
                kept = {_next_hop(branch) for branch in old["out"]}
                branches = [branch for branch in branches if _next_hop(branch) in kept]
            for name in key, *(_branch_key(entry, branch) for branch in branches):
                interval.packets[name] += packets
                interval.bytes[name] += size
        return interval


def _next_hop(branch: Row) -> Hashable:
    return branch["interface"], branch["mac"]


def _branch_key(entry: Row, branch: Row) -> Hashable:
    return entry["source"], entry["group"], _next_hop(branch), tuple(branch["labels"])

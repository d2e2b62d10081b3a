"""The packet rates of a live router's entries and branches, worked out from its counters."""

from collections import Counter, deque
from collections.abc import Hashable
from typing import NamedTuple

from lsrd.view.router_state import Key, RouterState, Row

WINDOW = 1.0
"""Seconds over which a rate is taken."""


class Rate(NamedTuple):
    packets: float = 0
    bits: float = 0


class _Interval(NamedTuple):
    """What each entry and branch forwarded between two readings."""

    start: float
    packets: Counter[Hashable]
    bytes: Counter[Hashable]


class Rates:
    """A router counts packets by entry. They are credited to the branches that the entry had.

    So a new branch starts from zero, and a branch keeps its rate when another entry takes it over.
    An instance never changes, and so threads can share it.
    """

    def __init__(self, now: float, reading: RouterState, earlier: "Rates | None" = None) -> None:
        self._now, self._entries = now, reading.entries
        self._intervals: deque[_Interval] = deque()
        if earlier:
            self._intervals += [*earlier._intervals, earlier._until(reading)]
        while len(self._intervals) > 1 and self._intervals[1].start <= now - WINDOW + 1e-9:
            self._intervals.popleft()

    def of_entry(self, key: Key) -> Rate:
        return self._rate(key)

    def of_branch(self, entry: Row, way: Row) -> Rate:
        return self._rate(_branch(entry, way))

    def _rate(self, name: Hashable) -> Rate:
        if not self._intervals:
            return Rate()
        seconds = max(self._now - self._intervals[0].start, WINDOW)
        packets = sum(each.packets[name] for each in self._intervals)
        size = sum(each.bytes[name] for each in self._intervals)
        return Rate(round(packets / seconds, 1), round(8 * size / seconds))

    def _until(self, later: RouterState) -> _Interval:
        interval = _Interval(self._now, Counter(), Counter())
        for key, entry in later.entries.items():
            packets, size, ways = entry["packets"], entry["bytes"], entry["out"]
            old = self._entries.get(key)
            if old and packets >= old["packets"]:  # or else the entry has been made anew
                packets, size = packets - old["packets"], size - old["bytes"]
                kept = {_next_hop(way) for way in old["out"]}
                ways = [way for way in ways if _next_hop(way) in kept]
            for name in key, *(_branch(entry, way) for way in ways):
                interval.packets[name] += packets
                interval.bytes[name] += size
        return interval


def _next_hop(way: Row) -> Hashable:
    return way["interface"], way["mac"]


def _branch(entry: Row, way: Row) -> Hashable:
    return entry["source"], entry["group"], _next_hop(way), tuple(way["labels"])

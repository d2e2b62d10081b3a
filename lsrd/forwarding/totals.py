"""Carries a stream's packet counters from one forwarding entry to the next.

A stream gets a new entry when its label changes, as in a reroute. The forwarding table uses this
module so that the counts in `lsrd show trees` and in the metrics never fall when that happens.
"""

from collections import OrderedDict
from collections.abc import Callable

from lsrd.forwarding.entry import Address, Entry, TreeId
from lsrd.forwarding.plane import Counters

Stream = tuple[Address | None, Address]
"""An (S, G), or a (*, G)."""


class _ParallelTrees:
    """Counts each packet of a protected stream once, by the entry that has brought the most."""

    def __init__(self, total: Counters, counters: Callable[[TreeId], Counters]) -> None:
        self.coloured: set[TreeId] = set()
        self._total = total
        self._counters = counters
        self._missed: dict[TreeId, Counters] = {}
        """What each entry has missed of the total, before it came or while it was broken."""
        self._read: dict[TreeId, Counters] = {}

    def add(self, tree: TreeId) -> None:
        total, self._read[tree] = self.total(), self._counters(tree)
        self._missed[tree] = _difference(total, self._read[tree])

    def remove(self, tree: TreeId) -> None:
        self.coloured.discard(tree)
        del self._missed[tree], self._read[tree]

    def total(self) -> Counters:
        now = {tree: self._counters(tree) for tree in self._read}
        before = self._total
        self._total = max([before, *(_sum(now[tree], self._missed[tree]) for tree in now)])
        for tree in now:
            # One packet may still be on its way. An entry that has missed more has failed.
            if now[tree] == self._read[tree] and self._total.packets > before.packets + 1:
                self._missed[tree] = _difference(self._total, now[tree])
        self._read = now
        return self._total


class StreamTotals:
    """The counts that each stream has built up in entries that are gone.

    A data plane counts by entry, but a stream gets a new entry whenever its label changes. What a
    removed entry has counted is added to another entry of the same stream. If the stream has none,
    the counts are kept for its next one. They are kept for up to `limit` streams, and the oldest
    are forgotten first.

    The entries of a protected stream all get the same packets, so their counts are not added up.
    Each of them starts from the stream's total, and goes on by itself.
    """

    def __init__(self, limit: int, counters: Callable[[TreeId], Counters]) -> None:
        """`counters` returns what the data plane has counted for an entry."""
        self._limit = limit
        self._counters = counters
        self.trees: dict[TreeId, Stream | None] = {}
        """Every entry but those of unicast LSPs, with its stream. A static mLDP LSP has none."""
        self.streams: dict[Stream, list[TreeId]] = {}
        """The entries of each stream that has any, oldest stream first."""
        self._carried: dict[TreeId, Counters] = {}
        self._unclaimed: OrderedDict[Stream, Counters] = OrderedDict()
        self._protected: dict[Stream, _ParallelTrees] = {}

    def of_entry(self, tree: TreeId) -> Counters:
        """Return an entry's own counters plus those that it has taken over."""
        own, carried = self._counters(tree), self._carried.get(tree)
        return _sum(own, carried) if carried else own

    def of_stream(self, stream: Stream) -> Counters:
        """Return what all the entries of a stream have counted, including those that are gone."""
        if parallel := self._protected.get(stream):
            return parallel.total()
        total = self._unclaimed.get(stream, Counters())
        for tree in self.streams.get(stream, ()):
            total = _sum(total, self.of_entry(tree))
        return total

    def add(self, entry: Entry) -> None:
        """Record that an entry is about to be installed, perhaps in place of another stream's."""
        tree, stream = entry.id, (entry.source, entry.group) if entry.group else None
        if tree in self.trees:
            if self.trees[tree] == stream:
                return
            self.remove(tree)
            packets, size = self._counters(tree)  # the plane goes on from the other stream's counts
            self._carried[tree] = Counters(-packets, -size)
        if stream or entry.accepts is not None:
            self.trees[tree] = stream
        if stream:
            if entry.colour or stream in self._protected:
                self._add_parallel(entry, stream)
            elif earlier := self._unclaimed.get(stream):
                self._carry(tree, earlier)
            self._unclaimed.pop(stream, None)
            self.streams.setdefault(stream, []).append(tree)

    def remove(self, tree: TreeId) -> None:
        """Record that an entry is about to leave the data plane."""
        if stream := self.trees.pop(tree, None):
            self._hand_over(tree, stream)
        self._carried.pop(tree, None)

    def _add_parallel(self, entry: Entry, stream: Stream) -> None:
        total = self.of_stream(stream)
        if (parallel := self._protected.get(stream)) is None:
            parallel = self._protected[stream] = _ParallelTrees(total, self._counters)
            for tree in self.streams.get(stream, ()):
                parallel.add(tree)
        parallel.add(entry.id)
        if entry.colour:
            parallel.coloured.add(entry.id)
        self._carry(entry.id, total)

    def _hand_over(self, tree: TreeId, stream: Stream) -> None:
        total, others = self.of_stream(stream), self.streams[stream]
        others.remove(tree)
        if parallel := self._protected.get(stream):
            parallel.remove(tree)
            if parallel.coloured:
                return
            del self._protected[stream]
        if others:
            self._carry(others[-1], _difference(total, self.of_stream(stream)))
            return
        del self.streams[stream]
        if total.packets:
            self._unclaimed[stream] = total
            if len(self._unclaimed) > self._limit:
                self._unclaimed.popitem(last=False)

    def _carry(self, tree: TreeId, counts: Counters) -> None:
        self._carried[tree] = _sum(self._carried.get(tree, Counters()), counts)


def _sum(one: Counters, other: Counters) -> Counters:
    return Counters(one.packets + other.packets, one.bytes + other.bytes)


def _difference(one: Counters, other: Counters) -> Counters:
    return Counters(one.packets - other.packets, one.bytes - other.bytes)

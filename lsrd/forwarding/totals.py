"""Carries a stream's packet counters from one forwarding entry to the next.

A stream gets a new entry when its label changes, as in a reroute. The forwarding table uses this
module so that the counts in `lsrd show trees` never fall when that happens.
"""

from collections import OrderedDict

from lsrd.forwarding.entry import Address, Entry, TreeId
from lsrd.forwarding.plane import Counters

_Stream = tuple[Address | None, Address]
"""An (S, G), or a (*, G)."""


class StreamTotals:
    """The counts that each stream has built up in entries that are gone.

    A data plane counts by entry, but a stream gets a new entry whenever its label changes. What a
    removed entry has counted is added to another entry of the same stream. If the stream has none,
    the counts are kept for its next one. They are kept for up to `limit` streams, and the oldest
    are forgotten first.
    """

    def __init__(self, limit: int) -> None:
        self._limit = limit
        self._streams: dict[TreeId, _Stream] = {}
        self._entries: dict[_Stream, list[TreeId]] = {}
        self._carried: dict[TreeId, Counters] = {}
        self._unclaimed: OrderedDict[_Stream, Counters] = OrderedDict()

    def total(self, tree: TreeId, own: Counters) -> Counters:
        """Return an entry's `own` counters plus those that it has taken over."""
        packets, size = self._carried.get(tree, (0, 0))
        return Counters(own.packets + packets, own.bytes + size)

    def add(self, entry: Entry) -> None:
        """Record that an entry is in the data plane."""
        if entry.group is None or entry.id in self._streams:
            return
        stream = self._streams[entry.id] = entry.source, entry.group
        self._entries.setdefault(stream, []).append(entry.id)
        if earlier := self._unclaimed.pop(stream, None):
            self._carried[entry.id] = earlier

    def remove(self, tree: TreeId, own: Counters) -> None:
        """Record that an entry is leaving the data plane, with these final counters."""
        if (stream := self._streams.pop(tree, None)) is None:
            return
        total, others = self.total(tree, own), self._entries[stream]
        self._carried.pop(tree, None)
        others.remove(tree)
        if others:
            self._carried[others[-1]] = self.total(others[-1], total)
            return
        del self._entries[stream]
        if total.packets:
            self._unclaimed[stream] = total
            if len(self._unclaimed) > self._limit:
                self._unclaimed.popitem(last=False)

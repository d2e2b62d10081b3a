"""The entries that an earlier daemon left in the data plane, until protocols have relearnt them."""

from collections.abc import Iterator
from dataclasses import replace

from lsrd.forwarding.entry import MAX_FAN_OUT, Entry, TreeId


class StaleEntries:
    """A protocol relearns a tree a piece at a time, so what it writes at first lacks branches.

    Each inherited branch is added to what it writes, until it has written one to that neighbour
    itself. From then on the branch is the protocol's, to keep or to take away.
    """

    def __init__(self) -> None:
        self._entries: dict[TreeId, Entry] = {}

    def __bool__(self) -> bool:
        return bool(self._entries)

    def __iter__(self) -> Iterator[Entry]:
        """Over a copy."""
        return iter(list(self._entries.values()))

    def get(self, tree: TreeId) -> Entry | None:
        """With the branches that nobody has claimed yet."""
        return self._entries.get(tree)

    def keep(self, entry: Entry) -> None:
        self._entries[entry.id] = entry

    def forget(self, tree: TreeId) -> bool:
        return self._entries.pop(tree, None) is not None

    def completed(self, entry: Entry) -> Entry:
        """What the plane is to have for a protocol's entry. This claims the branches it names."""
        old = self._entries.get(entry.id)
        if old is None:
            return entry
        if (old.owner, old.source, old.group) != (entry.owner, entry.source, entry.group):
            del self._entries[entry.id]
            return entry
        claimed = {(each.interface, each.mac) for each in entry.branches}
        rest = tuple(each for each in old.branches if (each.interface, each.mac) not in claimed)
        self._entries[entry.id] = replace(old, branches=rest)
        # Until it has met every router on a LAN, it does not know that their MACs matter.
        has_moved = entry.accepts and _interfaces(entry) != _interfaces(old)
        accepts = entry.accepts if has_moved else old.accepts
        return replace(entry, accepts=accepts, branches=(entry.branches + rest)[:MAX_FAN_OUT])


def _interfaces(entry: Entry) -> set[str]:
    return {each.interface for each in entry.accepts or ()}

"""Keeps the stale forwarding entries of a graceful restart until the protocols relearn them.

A stale entry is one that the previous daemon left in the data plane. The forwarding table merges it
with what the protocols write, so that streams keep flowing while the trees are rebuilt.
"""

from collections.abc import Iterator
from dataclasses import replace

from lsrd.forwarding.entry import MAX_FAN_OUT, Branch, Entry, Mac, TreeId

_Copy = tuple[str, Mac | None, tuple[int, ...]]


class StaleEntries:
    """The stale entries, each with the branches that no protocol has claimed yet.

    A protocol relearns a tree one neighbour at a time, so its first entries lack branches. Each
    stale branch is added to the protocol's entry until the protocol itself writes a branch to that
    neighbour. That claims the branch, which the protocol may then keep or remove.

    A neighbour may be on several trees of one stream. So a branch that comes back with the labels
    that it had claims only itself.
    """

    def __init__(self) -> None:
        self._entries: dict[TreeId, Entry] = {}
        self._unchanged: dict[TreeId, set[_Copy]] = {}
        """The stale branches that have been claimed with their old labels."""

    def __bool__(self) -> bool:
        return bool(self._entries)

    def __iter__(self) -> Iterator[Entry]:
        """Iterate over a copy, so that the caller may change the entries meanwhile."""
        return iter(list(self._entries.values()))

    def get(self, tree: TreeId) -> Entry | None:
        """Return a tree's stale entry, with only its unclaimed branches."""
        return self._entries.get(tree)

    def add(self, entry: Entry) -> None:
        self._entries[entry.id] = entry

    def forget(self, tree: TreeId) -> bool:
        """Remove a tree's stale entry, and tell whether there was one."""
        self._unchanged.pop(tree, None)
        return self._entries.pop(tree, None) is not None

    def merge(self, entry: Entry) -> Entry:
        """Return a protocol's entry with the unclaimed stale branches added.

        The branches that the protocol's entry has are claimed by this call.
        """
        old = self._entries.get(entry.id)
        if old is None:
            return entry
        if (old.owner, old.source, old.group) != (entry.owner, entry.source, entry.group):
            self.forget(entry.id)
            return entry
        written = set(map(_copy, entry.branches))
        unchanged = self._unchanged.setdefault(entry.id, set())
        unchanged |= written.intersection(map(_copy, old.branches))
        relabelled = {(interface, mac) for interface, mac, _ in written - unchanged}
        unclaimed = tuple(
            each
            for each in old.branches
            if _copy(each) not in written and (each.interface, each.mac) not in relabelled
        )
        self._entries[entry.id] = replace(old, branches=unclaimed)
        # Keep the stale in-branches unless the RPF interface has changed. Until the protocol has
        # found every router on a LAN, it does not know that it must check their MACs.
        has_moved = entry.accepts and _interfaces(entry) != _interfaces(old)
        accepts = entry.accepts if has_moved else old.accepts
        return replace(entry, accepts=accepts, branches=(entry.branches + unclaimed)[:MAX_FAN_OUT])


def _copy(branch: Branch) -> _Copy:
    return branch.interface, branch.mac, branch.labels


def _interfaces(entry: Entry) -> set[str]:
    return {each.interface for each in entry.accepts or ()}

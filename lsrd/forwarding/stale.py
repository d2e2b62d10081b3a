"""Keeps the stale forwarding entries of a graceful restart until the protocols relearn them.

A stale entry is one that the previous daemon left in the data plane. The forwarding table merges it
with what the protocols write, so that streams keep flowing while the trees are rebuilt.
"""

from collections.abc import Iterator
from dataclasses import replace
from functools import reduce
from operator import or_

from lsrd.forwarding.entry import MAX_FAN_OUT, MAX_SETS, BitString, Branch, Entry, Mac, TreeId

_Copy = tuple[str, Mac | None, tuple[int, ...]]


class StaleEntries:
    """The stale entries, each with the branches that no protocol has claimed yet.

    A protocol relearns a tree one neighbour at a time, so its first entries lack branches. Each
    stale branch is added to the protocol's entry until the protocol itself writes a branch to that
    neighbour. That claims the branch, which the protocol may then keep or remove.

    A neighbour may be on several trees of one stream. So a branch that comes back with the labels
    that it had claims only itself.

    In BIER, each bit is claimed by itself: in a BIFT by any branch, and in a group's entry by the
    bit string of its set.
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
        if _tree(old) != _tree(entry):
            self.forget(entry.id)
            return entry
        if entry.bift:
            return self._merge_bift(old, entry)
        written = set(map(_copy, entry.branches))
        unchanged = self._unchanged.setdefault(entry.id, set())
        unchanged |= written.intersection(map(_copy, old.branches))
        relabelled = {(interface, mac) for interface, mac, _ in written - unchanged}
        unclaimed = tuple(
            each
            for each in old.branches
            if _copy(each) not in written and (each.interface, each.mac) not in relabelled
        )
        strings = dict(entry.bit_strings)
        rest = tuple(BitString(at, bits & ~strings.get(at, 0)) for at, bits in old.bit_strings)
        strings |= {at: bits | strings.get(at, 0) for at, bits in rest if bits}
        self._entries[entry.id] = replace(old, branches=unclaimed, bit_strings=rest)
        # Keep the stale in-branches unless the RPF interface has changed. Until the protocol has
        # found every router on a LAN, it does not know that it must check their MACs.
        has_moved = entry.accepts and _interfaces(entry) != _interfaces(old)
        accepts = entry.accepts if has_moved else old.accepts
        return replace(
            entry,
            accepts=accepts,
            branches=(entry.branches + unclaimed)[:MAX_FAN_OUT],
            bit_strings=tuple(map(BitString._make, strings.items()))[:MAX_SETS],
        )

    def _merge_bift(self, old: Entry, entry: Entry) -> Entry:
        """Return a BIFT in which each unclaimed bit still goes to the neighbour that it went to."""
        claimed = reduce(or_, (each.bits for each in entry.branches), 0)
        rest = tuple(each._replace(bits=each.bits & ~claimed) for each in old.branches)
        self._entries[entry.id] = replace(old, branches=tuple(each for each in rest if each.bits))
        branches = {_copy(each): each for each in entry.branches}
        for stale in self._entries[entry.id].branches:
            same = branches.get(_copy(stale), stale)
            branches[_copy(stale)] = same._replace(bits=same.bits | stale.bits)
        return replace(entry, branches=tuple(branches.values())[:MAX_FAN_OUT])


def _tree(entry: Entry) -> tuple[object, ...]:
    """Return what two entries of one id must share to be the same tree."""
    return entry.owner, entry.source, entry.group, entry.bift and entry.bift.length


def _copy(branch: Branch) -> _Copy:
    return branch.interface, branch.mac, branch.labels


def _interfaces(entry: Entry) -> set[str]:
    return {each.interface for each in entry.accepts or ()}

"""A few entries of the table that change together."""

from collections.abc import Iterable, Iterator

from lsrd.core.host import Host
from lsrd.forwarding.entry import Entry, TreeId


class EntrySet:
    def __init__(self, host: Host, tree: object) -> None:
        """A refusal names the `tree`."""
        self._host = host
        self._tree = tree
        self._entries: dict[TreeId, Entry] = {}

    def __iter__(self) -> Iterator[Entry]:
        return iter(self._entries.values())

    def become(self, entries: Iterable[Entry]) -> bool:
        """The new ones come before the old ones go. False if the table had no room for one."""
        wanted, before, table = list(entries), self._entries, self._host.table
        self._entries = {each.id: each for each in wanted if self._host.install(self._tree, each)}
        for tree, entry in before.items():
            if tree not in self._entries and table.get(tree) == entry:  # else another mode's
                table.remove(tree)
        return len(self._entries) == len(wanted)

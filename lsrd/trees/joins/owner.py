"""What a mode must say of its trees, for `Joins` to build them."""

from collections.abc import Iterable
from typing import ClassVar, Protocol

from lsrd.forwarding.entry import Entry
from lsrd.trees.joins.messages import TreeName
from lsrd.trees.joins.settings import JoinSettings


class JoinMode(Protocol):
    name: ClassVar[str]

    @property
    def settings(self) -> JoinSettings: ...

    def serves(self, tree: TreeName) -> bool: ...

    def root_entry(self, tree: TreeName) -> Entry | None:
        """If the tree begins at this router, the entry that takes it in, without branches."""

    def members(self, tree: TreeName) -> Iterable[str | None]:
        """The edge interfaces that get a copy, and None if the router itself has joined."""

    def local_trees(self) -> Iterable[TreeName]:
        """All that may have `members`."""

    def wants_labels(self, tree: TreeName) -> bool: ...

    def on_tree_changed(self, tree: TreeName) -> None:
        """It may have gained its first branch, or lost its last."""

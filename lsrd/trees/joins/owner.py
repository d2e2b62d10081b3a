"""What a mode must say of its trees, for `Joins` to build them."""

from collections.abc import Iterable
from typing import ClassVar, Protocol

from lsrd.forwarding.entry import Entry
from lsrd.trees.joins.messages import TreeName
from lsrd.trees.joins.settings import JoinSettings


class JoinMode(Protocol):
    """What a mode implements to have its trees built by PIM Join/Prune."""

    name: ClassVar[str]

    @property
    def settings(self) -> JoinSettings: ...

    def serves(self, tree: TreeName) -> bool:
        """Tell whether the config gives this tree to the mode."""

    def root_entry(self, tree: TreeName) -> Entry | None:
        """Return the tree's entry, without branches, if the tree's root is at this router."""

    def members(self, tree: TreeName) -> Iterable[str | None]:
        """Yield the edge interfaces that get a copy, and None if the router itself has joined."""

    def local_trees(self) -> Iterable[TreeName]:
        """Yield every tree that may have `members`."""

    def wants_labels(self, tree: TreeName) -> bool:
        """Tell whether the tree's Joins should carry labels where the link allows them."""

    def on_tree_changed(self, tree: TreeName) -> None:
        """Called when a tree may have gained its first branch, or lost its last."""

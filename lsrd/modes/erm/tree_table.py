"""Holds all the trees of one ERM mode at this router.

The table opens trees within the `max-trees` quota, and passes each JOIN, JOIN-ACK and PRUNE from
another edge router to its tree.
"""

from collections.abc import Callable, Iterable, Iterator, Mapping
from typing import Generic, TypeVar

from lsrd.core.by_group import ByGroup
from lsrd.core.protocol import Row
from lsrd.core.quota import Client, Quota, lan_client, peer_client
from lsrd.forwarding.drops import Drop
from lsrd.forwarding.entry import Address
from lsrd.modes.erm.children import send_join_ack
from lsrd.modes.erm.messages import JoinResult, PeerAck, PeerJoin, PeerPrune
from lsrd.modes.erm.tree import PeerTree, PeerTreeContext, PeerTreeOwner
from lsrd.services.pim.messages import TreeName

T = TypeVar("T", bound=PeerTree)


class PeerTreeTable(Generic[T]):
    """The trees of one mode, by name and by group. `new_tree` creates the mode's kind of tree."""

    def __init__(
        self, owner: PeerTreeOwner, new_tree: Callable[[PeerTreeContext, TreeName], T]
    ) -> None:
        self._owner = owner
        self._new_tree = new_tree
        self._context = PeerTreeContext(owner, self._forget)
        self._trees: ByGroup[TreeName, T] = ByGroup()
        self._size = 0
        self._quota = Quota[TreeName](lambda: owner.settings.max_trees, f"{owner.name}.max-trees")

    def __iter__(self) -> Iterator[T]:
        """Iterate over a copy, since updating a tree may close it."""
        return iter(list(self._trees.values()))

    def __len__(self) -> int:
        return self._size

    def get(self, name: TreeName) -> T | None:
        return self._trees.get(name)

    def of_group(self, group: Address) -> list[T]:
        return list(self._trees.of(group).values())

    def open(self, name: TreeName, client: Client | None = None) -> T | None:
        """Return the tree, which is created if need be, or None if the quota refuses it.

        The caller must update the tree, so that it closes again if nobody wants it. Unless a client
        of the quota is given, a new tree counts against the first LAN that has a member.
        """
        if tree := self.get(name):
            return tree
        client = client or next(map(lan_client, self._owner.members(name)), None)
        if not self._quota.take(name, client):
            self._owner.services.host.refuse(Drop.TABLE_FULL, self._quota.refusal(name, client))
            return None
        tree = self._trees[name] = self._new_tree(self._context, name)
        self._size += 1
        return tree

    def update(self, name: TreeName) -> None:
        """Update a tree. Open it first if it has members here, or its source is here."""
        owner = self._owner
        is_ours = not name.shared and owner.root_of(name) == owner.services.host.router_id
        if (self.get(name) or is_ours or owner.members(name)) and (tree := self.open(name)):
            tree.update()

    def on_message(self, name: TreeName, message: PeerJoin | PeerAck | PeerPrune) -> None:
        services, tree = self._owner.services, self.get(name)
        match message:
            case PeerJoin() if tree := (
                tree if message.renews else self.open(name, peer_client(message.origin))
            ):
                tree.on_join(message)
            case PeerJoin():
                send_join_ack(services, message, JoinResult.OFF_TREE)
            case PeerPrune() if tree:
                tree.on_prune(message)
            case PeerAck() if not (tree and tree.on_ack(message)):
                # That router sends under a label that we no longer use.
                if message.verdict is JoinResult.ACCEPTED:
                    about = message.mode, message.group, message.source, message.label
                    us = services.host.router_id
                    services.courier.send(PeerPrune(us, message.origin, *about, by_hops=False))

    def tables(
        self, root_label: Callable[[Address], int | None] = lambda group: None
    ) -> Mapping[str, Callable[[], Iterable[Row]]]:
        return {
            "erm": lambda: (row for tree in self for row in tree.rows()),
            "lib": lambda: (row for t in self for row in t.lib_rows(root_label(t.name.group))),
        }

    def _forget(self, name: TreeName) -> None:
        self._quota.release(name)
        del self._trees[name]
        self._size -= 1

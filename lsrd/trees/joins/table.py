"""Holds all the PIM trees of one mode at this router.

The table creates a tree when a Join or a local member asks for it, within the mode's `max-trees`.
It passes events to the trees, and refreshes their Joins periodically.
"""

from collections.abc import Iterable, Iterator

from lsrd.clock import SoftState
from lsrd.core.backlog import Backlog
from lsrd.core.by_group import ByGroup
from lsrd.core.host import periodic
from lsrd.core.protocol import RouterContext
from lsrd.core.quota import Client, Quota, lan_client, peer_client
from lsrd.forwarding.drops import Drop
from lsrd.forwarding.entry import Address, Entry, Label
from lsrd.forwarding.plane import Report
from lsrd.services.neighbors.neighbor import Change, Neighbor
from lsrd.services.neighbors.service import Neighbors
from lsrd.services.nexthops.service import NextHops
from lsrd.services.pim.asserts import Asserts
from lsrd.services.pim.messages import Join, TreeName
from lsrd.services.pim.outbox import JoinPruneOutbox
from lsrd.trees.joins.tree import JoinContext, JoinMode, JoinTree


class JoinTreeTable:
    """One mode's trees, by name."""

    def __init__(self, router: RouterContext, owner: JoinMode) -> None:
        self.owner = owner
        self._host = host = router.host
        self._neighbors = neighbors = router.get(Neighbors)
        self._outbox = outbox = JoinPruneOutbox(host, owner.settings)
        stale: dict[TreeName, Entry] = {}
        self.stale_entries = stale
        """The previous daemon's entries, by tree, until relearning ends."""
        self._context = JoinContext(
            host,
            router.get(NextHops),
            neighbors,
            router.get(Asserts),
            router.labels,
            owner,
            outbox,
            self._forget,
            stale,
        )
        self._trees: dict[TreeName, JoinTree] = {}
        self._by_group: ByGroup[TreeName, None] = ByGroup()
        self._quota = Quota[TreeName](lambda: owner.settings.max_trees, f"{owner.name}.max-trees")
        self._to_update = Backlog(host.clock, self.update_tree)
        self._to_refresh = Backlog(host.clock, self._refresh_tree)
        self._overflowed = False
        self._recently_pruned: SoftState[tuple[Neighbor, TreeName]] = SoftState(host.clock)
        self._refreshes = periodic(host, lambda: owner.settings.join_interval, self._refresh)

    def __iter__(self) -> Iterator[JoinTree]:
        """Iterate over a copy, because updating a tree may close it."""
        return iter(list(self._trees.values()))

    def get(self, name: TreeName) -> JoinTree | None:
        return self._trees.get(name)

    def names_of(self, group: Address) -> Iterable[TreeName]:
        return self._by_group.of(group)

    def start(self) -> None:
        """Start the refreshes, and update every tree.

        Call it again after a reload, which may have changed the timers, the group ranges and the
        members.
        """
        self._refreshes.start()
        for tree in self:
            if not self.owner.serves(tree.name):
                tree.close()
        self.update_all()
        self._refresh()

    def stop(self) -> None:
        self._to_update.clear()
        for tree in self:
            tree.close()
        self._outbox.flush()

    def update_all(self) -> None:
        self._to_update.add([*self._trees, *self.stale_entries, *self.owner.local_trees()])

    def on_neighbor(self, neighbor: Neighbor, change: Change) -> None:
        for tree in self._trees.values():
            tree.on_neighbor(neighbor, change)
        self._to_update.add(self._trees)

    def on_relearnt(self) -> None:
        names = list(self.stale_entries)
        self.stale_entries.clear()
        self._to_update.add(names)

    def update_group(self, group: Address, requested: Iterable[TreeName]) -> None:
        """Update a group's trees after its membership has changed.

        `requested` are the trees that the members now ask for.
        """
        for name in dict.fromkeys([*self._by_group.of(group), *requested]):
            self.update_tree(name)

    def on_join(self, sender: Neighbor, join: Join, hold_time: int) -> None:
        tree = self._trees.get(join.tree) or self._open(join.tree, peer_client(sender.id))
        if tree and tree.downstream.on_join(sender, join.label, hold_time):
            tree.update()

    def on_prune(self, sender: Neighbor, name: TreeName) -> None:
        tree = self._trees.get(name)
        if tree and tree.downstream.on_prune(sender):
            tree.update()

    def on_overheard_prune(self, target: Neighbor, name: TreeName) -> None:
        """Override another router's Prune with a Join, if this router needs the plain IP copy."""
        upstream = tree.upstream if (tree := self._trees.get(name)) else None
        if upstream and upstream.neighbor is target and upstream.label is None:
            upstream.refresh()

    def on_unwanted_data(self, name: TreeName, report: Report) -> None:
        """Answer data that no branch took with a Prune, or with a Join that has the current label.

        The sender may have missed the earlier message.
        """
        sender = self._neighbors.pim_sender(report.interface, report.mac)
        if sender is None:
            return
        if not isinstance(report.id, Label) and len(self._neighbors.on_link(sender.interface)) > 1:
            # On a LAN, plain IP may be meant for another router. Only an lsrd sender keeps Joins
            # for each neighbour, and so can honour this Prune without cutting that router off.
            if not sender.is_lsrd or (sender, name) in self._recently_pruned:
                return
            self._recently_pruned.hold((sender, name), self.owner.settings.join_interval)
        upstream = tree.upstream if (tree := self._trees.get(name)) else None
        if upstream is None or upstream.neighbor is not sender:
            self._outbox.prune(sender, name)
        elif report.id != upstream.arrival:
            upstream.refresh()

    def update_tree(self, name: TreeName) -> None:
        """Update a tree, and create it if it has a member."""
        tree = self._trees.get(name)
        if tree is None and name in self.stale_entries:
            tree = self._open(name, None)
        elif tree is None and (members := list(self.owner.members(name))):
            tree = self._open(name, lan_client(members[0]) if members[0] else None)
        if tree:
            tree.update()

    def _open(self, name: TreeName, holder: Client | None) -> JoinTree | None:
        if self.owner.serves(name):
            if not self._quota.take(name, holder):
                self._overflowed = True
                self._host.refuse(Drop.TABLE_FULL, self._quota.refusal(name, holder))
                return None
            self._trees[name] = JoinTree(self._context, name)
            self._by_group[name] = None
        return self._trees.get(name)

    def _forget(self, name: TreeName) -> None:
        self._quota.release(name)
        del self._trees[name], self._by_group[name]

    def _refresh(self) -> None:
        self._to_refresh.add(self._trees)
        if self._overflowed:  # neighbours repeat their Joins, but members need a retry
            self._overflowed = False
            names = self.owner.local_trees()
            self._to_update.add(name for name in names if name not in self._trees)

    def _refresh_tree(self, name: TreeName) -> None:
        if tree := self._trees.get(name):
            tree.refresh()

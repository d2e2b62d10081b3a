"""The joined trees of one mode."""

from collections.abc import Hashable, Iterable, Iterator

from lsrd.clock import Periodic, SoftState
from lsrd.core.backlog import Backlog
from lsrd.core.by_group import ByGroup
from lsrd.core.host import Host
from lsrd.core.quota import Client, Quota, lan_client, peer_client
from lsrd.forwarding.drops import Drop
from lsrd.forwarding.entry import Address, Entry, Label
from lsrd.forwarding.labels import LabelPool
from lsrd.forwarding.plane import Report
from lsrd.services.neighbors.neighbor import Change, Neighbor
from lsrd.services.neighbors.service import Neighbors
from lsrd.services.nexthops.service import NextHops
from lsrd.trees.joins.messages import Join, TreeName
from lsrd.trees.joins.outbox import JoinPruneOutbox
from lsrd.trees.joins.owner import JoinMode
from lsrd.trees.joins.tree import JoinContext, JoinTree


class JoinTreeTable:
    def __init__(
        self,
        host: Host,
        next_hops: NextHops,
        neighbors: Neighbors,
        labels: LabelPool[Hashable],
        owner: JoinMode,
    ) -> None:
        self.owner = owner
        self._host = host
        self._neighbors = neighbors
        self._outbox = JoinPruneOutbox(host, owner.settings)
        self.stale_entries: dict[TreeName, Entry] = {}
        """The trees that an earlier daemon had, until they are relearnt."""
        self._ground = JoinContext(
            host,
            next_hops,
            neighbors,
            labels,
            owner,
            self._outbox,
            self._forget,
            self.stale_entries,
        )
        self._trees: dict[TreeName, JoinTree] = {}
        self._by_group: ByGroup[TreeName, None] = ByGroup()
        self._room: Quota[TreeName] = Quota(
            lambda: owner.settings.max_trees, f"{owner.name}.max-trees"
        )
        self._to_update = Backlog(host.clock, self._update)
        self._to_refresh = Backlog(host.clock, self._refresh_tree)
        self._overflowed = False
        self._reminded: SoftState[tuple[Neighbor, TreeName]] = SoftState(host.clock)
        self._refreshes = Periodic(
            host.clock, host.random, lambda: owner.settings.join_interval, self._refresh
        )

    def __iter__(self) -> Iterator[JoinTree]:
        """Over a copy, since a tree that is updated may close."""
        return iter(list(self._trees.values()))

    def get(self, name: TreeName) -> JoinTree | None:
        return self._trees.get(name)

    def start(self) -> None:
        """Also after a reload, which may have changed the timers, the groups and the members."""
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
        """The members of a group have changed, and now ask for these trees."""
        for name in dict.fromkeys([*self._by_group.of(group), *requested]):
            self._update(name)

    def on_join(self, sender: Neighbor, join: Join, hold_time: float) -> None:
        tree = self._trees.get(join.tree) or self._open(join.tree, peer_client(sender.id))
        if tree and tree.downstream.on_join(sender, join.label, hold_time):
            tree.update()

    def on_prune(self, sender: Neighbor, name: TreeName) -> None:
        tree = self._trees.get(name)
        if tree and tree.downstream.on_prune(sender):
            tree.update()

    def on_overheard_prune(self, target: Neighbor, name: TreeName) -> None:
        """A plain copy serves the whole link, so say that it is still wanted."""
        upstream = tree.upstream if (tree := self._trees.get(name)) else None
        if upstream and upstream.neighbor is target and upstream.label is None:
            upstream.refresh()

    def on_unwanted_data(self, name: TreeName, report: Report) -> None:
        """Data that no branch took. Its sender may have missed a Prune, or our latest label."""
        sender = self._neighbors.pim_sender(report.interface, report.mac)
        if sender is None:
            return
        if not isinstance(report.id, Label) and len(self._neighbors.on_link(sender.interface)) > 1:
            # It may be for another router. Only lsrd can tell our Prune from that one's.
            if not sender.is_lsrd or (sender, name) in self._reminded:
                return
            self._reminded.hold((sender, name), self.owner.settings.join_interval)
        upstream = tree.upstream if (tree := self._trees.get(name)) else None
        if upstream is None or upstream.neighbor is not sender:
            self._outbox.prune(sender, name)
        elif report.id != upstream.arrival:
            upstream.refresh()

    def _update(self, name: TreeName) -> None:
        tree = self._trees.get(name)
        if tree is None and name in self.stale_entries:
            tree = self._open(name, None)
        elif tree is None and (members := list(self.owner.members(name))):
            tree = self._open(name, lan_client(members[0]) if members[0] else None)
        if tree:
            tree.update()

    def _open(self, name: TreeName, holder: Client | None) -> JoinTree | None:
        if self.owner.serves(name):
            if not self._room.take(name, holder):
                self._overflowed = True
                self._host.refuse(Drop.TABLE_FULL, self._room.refusal(name, holder))
                return None
            self._trees[name] = JoinTree(self._ground, name)
            self._by_group[name] = None
        return self._trees.get(name)

    def _forget(self, name: TreeName) -> None:
        self._room.release(name)
        del self._trees[name], self._by_group[name]

    def _refresh(self) -> None:
        self._to_refresh.add(self._trees)
        if self._overflowed:  # neighbours ask again by themselves, but members do not
            self._overflowed = False
            self._to_update.add(
                name for name in self.owner.local_trees() if name not in self._trees
            )

    def _refresh_tree(self, name: TreeName) -> None:
        if tree := self._trees.get(name):
            tree.refresh()

"""Keeps this router's part of the red and blue trees of protected streams.

A member's router chooses each path, and its Join carries that path to the root. Two Joins merge
where the rest of their paths is the same. So a tree never changes its upstream neighbour and cannot
loop, however the routers' views of the topology differ. A new path is a new tree with new labels,
and the old tree goes on forwarding for as long as anyone has joined it.
"""

from collections.abc import Callable, Iterator

from lsrd.clock import Retry
from lsrd.core.backlog import Backlog
from lsrd.core.host import periodic
from lsrd.core.quota import Client, Quota, peer_client
from lsrd.forwarding.drops import Drop
from lsrd.forwarding.entry import Branch, Entry, Flow, Label, Protection, Space
from lsrd.forwarding.plane import Report
from lsrd.modes.ssm.messages import Hop, ProtectedJoin, ProtectedMessage, ProtectedPrune, TreeKey
from lsrd.modes.ssm.outbox import ColouredOutbox
from lsrd.modes.ssm.settings import NAME, SsmSettings
from lsrd.services.neighbors.neighbor import Change, Neighbor
from lsrd.trees.joins.downstream import HeldJoins
from lsrd.trees.joins.tree import label_hold_down
from lsrd.trees.mode import Services


class ColouredTree:
    """One stream's state for one path. It closes itself when nobody has joined it."""

    def __init__(self, table: "ColouredTrees", flow: Flow, key: TreeKey) -> None:
        self._table = table
        self._services = services = table.services
        self.flow, self.key = flow, key
        self.label: int | None = None
        self.upstream: Neighbor | None = None
        self.is_confirmed = False
        """Whether the root has acknowledged the tree at some time."""
        self.children = HeldJoins[int](services.host.clock, services.neighbors, self.update)
        self.lans: tuple[str, ...] | None = None
        """The edge interfaces that get a copy, or None if this router has not joined for itself."""
        self._retries = Retry(services.host.clock, self.refresh)
        self._longest_hold_time = 0
        if self.is_root:
            services.next_hops.track(flow.source, self.update)

    @property
    def is_root(self) -> bool:
        """Whether the path ends at this router, so that the source's own entry feeds the tree."""
        return not self.key.path

    @property
    def id(self) -> Label | None:
        """The key of the tree's own forwarding entry. At the root it has none."""
        return None if self.label is None else Label(Space.UNICAST, self.label)

    @property
    def packets(self) -> int:
        return self._services.host.table.counters(self.id).packets if self.id else 0

    def branches(self) -> Iterator[Branch]:
        is_numbered = self.key.protection is Protection.HITLESS
        for child, label in self.children.labels.items():
            yield Branch(child.interface, child.mac, (label,), is_numbered=is_numbered)

    def update(self) -> None:
        """Derive the forwarding entry and the upstream Join from the state."""
        if self.lans is None and not self.children:
            self.close()
        elif not self.is_root:
            self._update_upstream()
        elif self._table.update_root(self.flow):
            self._confirm()
        else:
            self.is_confirmed = False

    def close(self) -> None:
        services = self._services
        self.children.clear()
        self._retries.stop()
        self._table.forget(self)
        if self.is_root:
            services.next_hops.untrack(self.flow.source, self.update)
            self._table.update_root(self.flow)
        elif self.id:
            services.host.table.remove(self.id)
            hold_down = label_hold_down(self._longest_hold_time, services.neighbors.grace_time)
            services.labels.free(self, hold_down)
            if self.upstream:
                self._table.outbox.prune(self.upstream, self.flow, self.id.value)

    def refresh(self) -> None:
        """Send the Join once."""
        if self.upstream and self.label is not None:
            self._longest_hold_time = max(self._longest_hold_time, self._table.settings.hold_time)
            self._table.outbox.join(self.upstream, self.flow, self.label, self.key)

    def on_join(self, child: Neighbor, label: int, hold_time: int) -> None:
        if self.children.on_join(child, label, hold_time):
            self.update()
        if self.is_confirmed:
            self._table.outbox.acknowledge(child, self.flow, label)

    def on_prune(self, child: Neighbor, label: int) -> None:
        """Remove a neighbour's branch, if it has this label."""
        if self.children.labels.get(child) == label:
            self.children.on_prune(child)
            self.update()

    def on_ack(self) -> None:
        self._retries.stop()
        self._confirm()

    def on_neighbor(self, neighbor: Neighbor, change: Change) -> None:
        """Record a change to a neighbour. The caller must then call `update`."""
        self.children.on_neighbor(neighbor, change)
        if neighbor is self.upstream and change is not Change.STALE:
            self.upstream = None  # so that a restarted neighbour gets the Join again

    def _update_upstream(self) -> None:
        host, before = self._services.host, self.upstream
        self.upstream = upstream = self._table.neighbor_at(self.key.path[0])
        if self.label is None:
            if stale := self._table.claim_stale(self.flow, self.key):
                self._services.labels.transfer(stale.id, self)
            self.label = host.take_label(self.flow, self._services.labels, self)
            self._longest_hold_time = self._table.settings.hold_time
        if self.id is None:
            return
        branches = (*map(Branch, self.lans or ()), *self.branches())
        entry = Entry(
            self.id,
            (self._services.neighbors.in_branch(upstream),) if upstream else (),
            host.limit_fan_out(self.flow, branches),
            owner=NAME,
            source=self.flow.source,
            group=self.flow.group,
            protection=self.key.protection,
            colour=self.key.colour,
        )
        if not (host.install(self.flow, entry) and upstream):
            self.upstream = None
            self._retries.stop()
        elif upstream is not before:
            self._retries.start(self._table.settings.join_retry, self._table.settings.join_interval)

    def _confirm(self) -> None:
        if not self.is_confirmed:
            self.is_confirmed = True
            for child, label in self.children.labels.items():
                self._table.outbox.acknowledge(child, self.flow, label)
            if self.lans is not None:
                self._table.on_confirmed(self.flow)


class ColouredTrees:
    """All the coloured trees at this router. It handles their messages, and refreshes their Joins.

    `update_root` writes the entry of a stream's source, and tells whether that is at this router.
    `on_confirmed` is called when the root has acknowledged a tree that this router has joined.
    """

    def __init__(
        self,
        services: Services,
        settings: SsmSettings,
        update_root: Callable[[Flow], bool],
        on_confirmed: Callable[[Flow], None],
    ) -> None:
        self.services, self.settings = services, settings
        self.update_root, self.on_confirmed = update_root, on_confirmed
        self._host = host = services.host
        self._trees: dict[Flow, dict[TreeKey, ColouredTree]] = {}
        self.stale_entries: dict[Flow, list[Entry]] = {}
        """The previous daemon's entries whose labels no tree has taken over yet."""
        self._quota = Quota[tuple[Flow, TreeKey]](
            lambda: settings.max_coloured_trees, f"{NAME}.max-coloured-trees"
        )
        self.outbox = ColouredOutbox(host, settings)
        self._to_update = Backlog(host.clock, self._update)
        self._to_refresh = Backlog(host.clock, self._refresh)
        self._refreshes = periodic(
            host, lambda: settings.join_interval, lambda: self._to_refresh.add(self._trees)
        )
        services.neighbors.subscribe(self._on_neighbor)

    def __iter__(self) -> Iterator[ColouredTree]:
        """Iterate over a copy, because updating a tree may close it."""
        return iter([tree for trees in self._trees.values() for tree in trees.values()])

    def of(self, flow: Flow) -> list[ColouredTree]:
        return list(self._trees.get(flow, {}).values())

    def root_branches(self, flow: Flow) -> tuple[Branch, ...]:
        """Return the branches of a stream's trees that end at this router."""
        return tuple(each for tree in self.of(flow) if tree.is_root for each in tree.branches())

    def open(self, flow: Flow, key: TreeKey, client: Client | None) -> ColouredTree | None:
        """Return a tree, and create it if there is room. The caller must join and update it."""
        if tree := self._trees.get(flow, {}).get(key):
            return tree
        if not self._quota.take((flow, key), client):
            self._host.refuse(Drop.TABLE_FULL, self._quota.refusal(flow, client))
            return None
        if not self._trees:
            self._refreshes.start()
        tree = self._trees.setdefault(flow, {})[key] = ColouredTree(self, flow, key)
        return tree

    def forget(self, tree: ColouredTree) -> None:
        self._quota.release((tree.flow, tree.key))
        del self._trees[tree.flow][tree.key]
        if not self._trees[tree.flow]:
            del self._trees[tree.flow]
        if not self._trees:
            self._refreshes.stop()

    def claim_stale(self, flow: Flow, key: TreeKey) -> Entry | None:
        """Return the entry that a tree had before a restart, so that it can keep that label.

        With a new label, the branches that are relearnt later would get no packets until then.
        """
        interfaces = self._host.interfaces.values()
        for entry in self.stale_entries.get(flow, ()):
            names = {each.interface for each in entry.accepts or ()}
            is_on_path = any(
                a.name in names and a.index == key.path[0].interface for a in interfaces
            )
            if is_on_path and (entry.protection, entry.colour) == (key.protection, key.colour):
                self.stale_entries[flow].remove(entry)
                return entry
        return None

    def neighbor_at(self, hop: Hop) -> Neighbor | None:
        interfaces = self._host.interfaces
        for each in self.services.neighbors.lsrs:
            if Hop(interfaces[each.interface].index, each.id) == hop:
                return each
        return None

    def on_message(self, sender: Neighbor, message: ProtectedMessage) -> None:
        if isinstance(message, ProtectedJoin):
            self._on_join(sender, message)
            return
        for flow, label in message.bindings:
            for tree in self.of(flow):
                if isinstance(message, ProtectedPrune):
                    tree.on_prune(sender, label)
                elif tree.label == label and tree.upstream is sender:
                    tree.on_ack()

    def on_unwanted_data(self, report: Report) -> None:
        """Prune a label that no tree here has, since its sender has missed the first Prune."""
        sender = self.services.neighbors.sender(report.interface, report.mac)
        label, flow = report.id, report.flow
        if sender and flow and isinstance(label, Label):
            self.outbox.prune(sender, flow, label.value)

    def owns(self, label: Label) -> bool:
        return isinstance(self.services.labels.owner_of(label.value), ColouredTree)

    def on_reload(self) -> None:
        for tree in self:
            if self.services.mode_of(tree.flow.group) != NAME:
                tree.children.clear()
                tree.update()

    def stop(self) -> None:
        for tree in self:
            tree.close()
        self.outbox.flush()

    def _on_join(self, sender: Neighbor, join: ProtectedJoin) -> None:
        routers = [sender.id, self._host.router_id, *(hop.router for hop in join.path)]
        if len(set(routers)) < len(routers):
            self._host.refuse(Drop.BAD_MESSAGE, f"{sender.id} joins by a path that has a loop")
            return
        key = TreeKey(join.protection, join.colour, join.path)
        for flow, label in join.bindings:
            if (ours := self.services.mode_of(flow.group)) != NAME:
                why = f"{flow.group} is {NAME} at {sender.id}, but {ours} here"
                self._host.refuse(Drop.WRONG_MODE, why)
            elif tree := self.open(flow, key, peer_client(sender.id)):
                tree.on_join(sender, label, join.hold_time)
                for other in self.of(flow):  # a restarted neighbour may have had it on another path
                    if other is not tree:
                        other.on_prune(sender, label)

    def _on_neighbor(self, neighbor: Neighbor, change: Change) -> None:
        for tree in self:
            tree.on_neighbor(neighbor, change)
        self._to_update.add(self._trees)

    def _update(self, flow: Flow) -> None:
        for tree in self.of(flow):
            tree.update()

    def _refresh(self, flow: Flow) -> None:
        for tree in self.of(flow):
            if not tree.is_root and not (tree.upstream and tree.id):
                tree.update()  # a label, or room in the table, may have become free
            tree.refresh()

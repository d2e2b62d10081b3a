"""Defines the base class of modes `erm-dense` and `erm2`, which build a tree for each source.

The class notices streams that enter the domain at this router, has the subclass announce them, and
holds their first packets while other edge routers join.
"""

from collections.abc import Callable, Iterable, Mapping, Sequence
from ipaddress import IPv4Address
from typing import Generic

from lsrd.core.backlog import Backlog
from lsrd.core.host import periodic
from lsrd.core.message import GroupMessage
from lsrd.core.protocol import Row
from lsrd.forwarding.drops import Drop
from lsrd.forwarding.entry import Address, Branch, Flow, Tunnel
from lsrd.forwarding.plane import Report
from lsrd.modes.erm.messages import PeerAck, PeerJoin, PeerPrune
from lsrd.modes.erm.settings import SourceTreeSettings
from lsrd.modes.erm.tree import PeerTreeContext
from lsrd.modes.erm.tree_table import PeerTreeTable, T
from lsrd.services.neighbors.neighbor import Neighbor
from lsrd.services.pim.messages import TreeName
from lsrd.trees.local_sources import LONGEST_WAIT, LocalSources
from lsrd.trees.mode import QUIET_JOIN_TIMERS, Feed, Mode, Services
from lsrd.trees.refresh import TableWalk
from lsrd.trees.retransmit import RetransmitterTable


class SourceTreeMode(Mode, Generic[T]):
    """An ERM mode whose trees are rooted at their source's edge router.

    A new stream's packets are held for `join-wait`, while routers with members learn of the stream
    and join. If none has answered by then, they may all be far away, so the packets are held
    longer.
    """

    follows_reverse_paths = False
    is_idle_without_a_range = True
    has_stateless_core = True
    quiet_timers = QUIET_JOIN_TIMERS

    def __init__(
        self,
        services: Services,
        settings: SourceTreeSettings,
        new_tree: Callable[[PeerTreeContext, TreeName], T],
    ) -> None:
        super().__init__(services, settings)
        self.settings = settings
        self.host = host = services.host
        self.retransmitters = RetransmitterTable(services, settings)
        self.trees = PeerTreeTable(self, new_tree)
        self._local_sources = LocalSources(services, settings, self.name, self._on_stream)
        self.announced: dict[Flow, None] = {}
        """The streams that enter the domain at this router."""
        self._awaiting_join: dict[Flow, bool] = {}
        """The new streams whose first JOIN may be in flight, and whether that JOIN is overdue."""
        self._updates = Backlog(host.clock, self.update_group)
        self._review_walk = TableWalk(host.clock, self.groups, self.update_group)
        self._refresh_timer = periodic(host, lambda: settings.join_interval, self.refresh)
        services.membership.subscribe(self.on_members)
        services.neighbors.subscribe_to_lans(self._update_all)

    def announce(self, flow: Flow, is_alive: bool) -> None:
        """Tell the other edge routers that a local stream has started or ended."""
        raise NotImplementedError

    def on_members(self, group: Address) -> None:
        self.update_group(group)

    def update_group(self, group: Address) -> None:
        for tree in self.trees.of_group(group):
            tree.update()

    def members(self, tree: TreeName) -> list[str]:
        if self.services.mode_of(tree.group) != self.name:
            return []
        wanting = self.services.membership.interfaces_wanting(Flow(tree.root, tree.group))
        dr_lans = self.services.neighbors.lans
        source_lans = self.host.edges_toward(tree.root) if wanting else ()
        return [lan for lan in wanting if lan in dr_lans and lan not in source_lans]

    def root_of(self, tree: TreeName) -> IPv4Address | None:
        return self.host.router_id if Flow(tree.root, tree.group) in self._local_sources else None

    def install_root(self, tree: TreeName, lans: Sequence[Branch], peers: Sequence[Tunnel]) -> None:
        flow, local_sources = Flow(tree.root, tree.group), self._local_sources
        if flow in self._awaiting_join:
            self._await_joins(flow, bool(lans), peers)
        if local_sources.is_new(flow):
            local_sources.hold(flow)
        else:
            local_sources.forward(flow, *lans, *peers)

    def decline(self, tree: TreeName, root: IPv4Address, by_hops: bool) -> None:
        """Answer the announcement of a stream with a PRUNE, since nobody here wants the stream."""
        about = self.host.router_id, root, self.name, tree.group, tree.root
        self.services.courier.send(PeerPrune(*about, label=0, by_hops=by_hops))

    def expect_no_join(self, flow: Flow, even_if_overdue: bool) -> None:
        """Stop holding a new stream beyond `join-wait`, since an answer rules out any JOIN."""
        may_stop = even_if_overdue or not self._awaiting_join.get(flow)
        if may_stop and self._awaiting_join.pop(flow, False):
            self._local_sources.keep_new(flow, 0)

    def was_waiting(self, flow: Flow, router: Address) -> bool:
        """Tell whether a router may have had members since before a new stream began."""
        return True

    def on_tree_changed(self, tree: TreeName) -> None: ...

    def on_join_timeout(self, tree: TreeName) -> None:
        self.host.refuse(Drop.NO_ROUTE, f"no edge router answers the JOIN of {tree}")

    def feed_of(self, flow: Flow) -> Feed:
        tree = self.trees.get(TreeName(*flow))
        return Feed(peer=tree.parent if tree else None, skips_the_core=True)

    def refresh(self) -> None:
        """Update every group periodically, in case a label or an entry has become free."""
        self._review_walk.start()

    def start(self) -> None:
        self._refresh_timer.run_if(self.is_in_use)

    def stop(self) -> None:
        for flow in self.announced:
            self.announce(flow, is_alive=False)
        for tree in self.trees:
            tree.close()
        self.services.courier.flush()

    def on_reload(self) -> None:
        self._local_sources.on_reload()
        for tree in self.trees:
            if self.services.mode_of(tree.name.group) != self.name:
                tree.close()
        self.start()
        self._update_all()

    def on_report(self, report: Report) -> None:
        if report.reason is Drop.NO_ENTRY:
            self._local_sources.on_miss(report)

    def on_group_message(
        self, message: GroupMessage, interface: str | None, sender: Neighbor | None
    ) -> None:
        if isinstance(message, PeerPrune) and not message.label:
            self.expect_no_join(Flow(message.source, message.group), even_if_overdue=False)
        if isinstance(message, PeerJoin | PeerAck | PeerPrune):
            self.trees.on_message(TreeName(message.source, message.group), message)

    def tables(self) -> Mapping[str, Callable[[], Iterable[Row]]]:
        return self.trees.tables()

    def groups(self) -> Iterable[Address]:
        """Return the groups that may have a tree here."""
        trees = (tree.name.group for tree in self.trees)
        return dict.fromkeys([*trees, *self.services.groups_of(self.name)])

    def _await_joins(self, flow: Flow, has_members: bool, children: Sequence[Tunnel]) -> None:
        """Decide whether a new stream's packets are held longer, released or discarded."""
        local_sources, is_overdue = self._local_sources, self._awaiting_join[flow]
        if any(self.was_waiting(flow, child.end) for child in children):
            del self._awaiting_join[flow]
            if is_overdue:  # the routers beyond that child are still joining it
                local_sources.keep_new(flow, self.settings.join_wait)
        elif has_members or children:
            if is_overdue:  # a member that joined late has no use for old packets
                self.host.table.discard(flow, Drop.NO_OUT_BRANCH)
            self.expect_no_join(flow, even_if_overdue=True)
        elif is_overdue and not local_sources.is_new(flow):
            del self._awaiting_join[flow]
        elif not local_sources.is_new(flow):
            self._awaiting_join[flow] = True
            local_sources.keep_new(flow, LONGEST_WAIT)

    def _update_all(self) -> None:
        self._updates.add(self.groups())

    def _on_stream(self, flow: Flow) -> None:
        is_alive = flow in self._local_sources
        if is_alive and flow not in self.announced:
            self.announced[flow], self._awaiting_join[flow] = None, False
            self.announce(flow, is_alive=True)
        elif not is_alive and flow in self.announced:
            del self.announced[flow]
            self._awaiting_join.pop(flow, None)
            self.announce(flow, is_alive=False)
        if is_alive or self.trees.get(TreeName(*flow)):
            self.trees.update(TreeName(*flow))

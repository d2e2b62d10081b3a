"""What `erm-dense` and `erm2` have in common: a tree for each source, from its edge router."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from ipaddress import IPv4Address
from typing import Generic

from lsrd.clock import Periodic
from lsrd.core.backlog import Backlog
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
from lsrd.trees.joins.messages import TreeName
from lsrd.trees.local_sources import LONGEST_WAIT, LocalSources
from lsrd.trees.mode import QUIET_JOIN_TIMERS, Feed, Mode, Services
from lsrd.trees.refresh import TableWalk
from lsrd.trees.retransmit import RetransmitterTable


class SourceTreeMode(Mode, Generic[T]):
    """A new stream's packets wait for `join-wait`, while the members hear of it and attach.

    If no router has answered by then, they may all be far away, and the packets wait longer.
    """

    follows_reverse_paths = False
    has_stateless_core = True
    quiet_timers = QUIET_JOIN_TIMERS

    def __init__(
        self,
        services: Services,
        settings: SourceTreeSettings,
        grow: Callable[[PeerTreeContext, TreeName], T],
    ) -> None:
        super().__init__(services, settings)
        self.settings = settings
        self.host = host = services.host
        self.retransmitters = RetransmitterTable(
            host, settings, lambda: services.neighbors.grace_time
        )
        self.forest = PeerTreeTable(self, grow)
        self._local_sources = LocalSources(services, settings, self.name, self._on_stream)
        self.announced: dict[Flow, None] = {}
        """The streams that enter here."""
        self._unheard: dict[Flow, bool] = {}
        """The new streams whose first JOIN may be on its way, and whether it is overdue."""
        self._updates = Backlog(host.clock, self.update_group)
        self._review = TableWalk(host.clock, self.groups, self.update_group)
        self._refreshes = Periodic(
            host.clock, host.random, lambda: settings.join_interval, self.refresh
        )
        services.membership.subscribe(self.on_members)
        services.neighbors.subscribe_to_lans(self._update_all)

    def announce(self, flow: Flow, is_alive: bool) -> None:
        """Let the members know that a stream has begun or ceased to enter here."""
        raise NotImplementedError

    def on_members(self, group: Address) -> None:
        self.update_group(group)

    def update_group(self, group: Address) -> None:
        for tree in self.forest.of_group(group):
            tree.update()

    def members(self, tree: TreeName) -> list[str]:
        if self.services.mode_of(tree.group) != self.name:
            return []
        wanting = self.services.membership.interfaces_wanting(Flow(tree.root, tree.group))
        home = self.host.edges_toward(tree.root) if wanting else ()
        return [lan for lan in wanting if lan in self.services.neighbors.lans and lan not in home]

    def root_of(self, tree: TreeName) -> IPv4Address | None:
        return self.host.router_id if Flow(tree.root, tree.group) in self._local_sources else None

    def install_root(self, tree: TreeName, lans: Sequence[Branch], peers: Sequence[Tunnel]) -> None:
        flow, local_sources = Flow(tree.root, tree.group), self._local_sources
        if flow in self._unheard:
            self._await_joins(flow, bool(lans), peers)
        if local_sources.is_new(flow):
            local_sources.hold(flow)
        else:
            local_sources.forward(flow, *lans, *peers)

    def decline(self, tree: TreeName, root: IPv4Address, by_hops: bool) -> None:
        """Answer the news of a stream that nobody here wants."""
        about = self.host.router_id, root, self.name, tree.group, tree.root
        self.services.courier.send(PeerPrune(*about, label=0, by_hops=by_hops))

    def expect_no_join(self, flow: Flow, even_if_overdue: bool) -> None:
        """An answer says that a new stream need not wait any longer than `join-wait`."""
        if (even_if_overdue or not self._unheard.get(flow)) and self._unheard.pop(flow, False):
            self._local_sources.keep_new(flow, 0)

    def was_waiting(self, flow: Flow, router: Address) -> bool:
        """Whether a router may have had members since before a new stream began."""
        return True

    def on_tree_changed(self, tree: TreeName) -> None: ...

    def on_silence(self, tree: TreeName) -> None:
        self.host.refuse(Drop.NO_ROUTE, f"no edge router answers the JOIN of {tree}")

    def feed_of(self, flow: Flow) -> Feed:
        tree = self.forest.get(TreeName(*flow))
        return Feed(peer=tree.parent if tree else None, skips_the_core=True)

    def refresh(self) -> None:
        """Called every `join-interval`. A label, or room in a table, may have come free."""
        self._review.start()

    def start(self) -> None:
        self._refreshes.run_if(self.is_in_use)

    def stop(self) -> None:
        for flow in self.announced:
            self.announce(flow, is_alive=False)
        for tree in self.forest:
            tree.close()
        self.services.courier.flush()

    def on_reload(self) -> None:
        self._local_sources.on_reload()
        for tree in self.forest:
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
            self.forest.on_message(TreeName(message.source, message.group), message)

    def tables(self) -> Mapping[str, Callable[[], Iterable[Row]]]:
        return self.forest.tables()

    def groups(self) -> Iterable[Address]:
        """Those that may have a tree here."""
        trees = (tree.name.group for tree in self.forest)
        return dict.fromkeys([*trees, *self.services.groups_of(self.name)])

    def _await_joins(self, flow: Flow, has_members: bool, children: Sequence[Tunnel]) -> None:
        local_sources, is_overdue = self._local_sources, self._unheard[flow]
        if any(self.was_waiting(flow, child.end) for child in children):
            del self._unheard[flow]
            if is_overdue:  # the routers beyond that child are attaching to it
                local_sources.keep_new(flow, self.settings.join_wait)
        elif has_members or children:
            if is_overdue:  # it has come late, and has no use for old packets
                self.host.table.discard(flow, Drop.NO_OUT_BRANCH)
            self.expect_no_join(flow, even_if_overdue=True)
        elif is_overdue and not local_sources.is_new(flow):
            del self._unheard[flow]
        elif not local_sources.is_new(flow):
            self._unheard[flow] = True
            local_sources.keep_new(flow, LONGEST_WAIT)

    def _update_all(self) -> None:
        self._updates.add(self.groups())

    def _on_stream(self, flow: Flow) -> None:
        is_alive = flow in self._local_sources
        if is_alive and flow not in self.announced:
            self.announced[flow], self._unheard[flow] = None, False
            self.announce(flow, is_alive=True)
        elif not is_alive and flow in self.announced:
            del self.announced[flow]
            self._unheard.pop(flow, None)
            self.announce(flow, is_alive=False)
        if is_alive or self.forest.get(TreeName(*flow)):
            self.forest.update(TreeName(*flow))

"""Implements mode `erm`, the sparse variant of edge-router multicast (the ERM paper, section 3.1).

Each group has one shared tree, rooted at an RP with which senders register. An edge router that has
members joins the next edge router on its route to the RP.
"""

from collections.abc import Callable, Iterable, Mapping, Sequence
from ipaddress import IPv4Address

from lsrd.core.backlog import Backlog
from lsrd.core.host import periodic
from lsrd.core.message import GroupMessage
from lsrd.core.protocol import Row
from lsrd.forwarding.drops import Drop
from lsrd.forwarding.entry import Address, Branch, Flow, Tunnel
from lsrd.modes.erm.messages import PeerAck, PeerJoin, PeerPrune
from lsrd.modes.erm.settings import ErmRange, ErmSettings
from lsrd.modes.erm.tree import PeerTree
from lsrd.modes.erm.tree_table import PeerTreeTable
from lsrd.services.neighbors.neighbor import Neighbor
from lsrd.services.pim.messages import TreeName
from lsrd.trees.mode import QUIET_JOIN_TIMERS, Feed, Services
from lsrd.trees.refresh import TableWalk
from lsrd.trees.rendezvous.mode import RendezvousMode
from lsrd.trees.retransmit import RetransmitterTable


class ErmMode(RendezvousMode):
    name = "erm"
    settings_type = ErmSettings
    range_type = ErmRange
    is_idle_without_a_range = True
    has_stateless_core = True
    quiet_timers = QUIET_JOIN_TIMERS

    def __init__(self, services: Services, settings: ErmSettings) -> None:
        super().__init__(services, settings)
        self.settings = settings
        self._host = host = services.host
        self._has_warned = False
        self.retransmitters = RetransmitterTable(services, settings)
        self._trees = PeerTreeTable(self, PeerTree)
        self._updates = Backlog(host.clock, self._update)
        review = TableWalk(host.clock, self._groups, self._update)  # a label may have become free
        self._review_timer = periodic(host, lambda: settings.join_interval, review.start)
        services.membership.subscribe(self._update)
        services.neighbors.subscribe_to_lans(self._update_all)

    def members(self, tree: TreeName) -> list[str]:
        return self.services.lans_in(tree.group)

    def root_of(self, tree: TreeName) -> IPv4Address | None:
        return self.active_rp(tree.group)

    def install_root(self, tree: TreeName, lans: Sequence[Branch], peers: Sequence[Tunnel]) -> None:
        self.registrar.install_root(tree.group, lans, peers)

    def on_tree_changed(self, tree: TreeName) -> None:
        if not (found := self._trees.get(tree)):
            self.registrar.install_root(tree.group, ())
        elif found.is_the_root and not self._host.has_edges:
            self._warn_of_no_edge(tree.group)
        self.registrar.on_receivers_changed(tree.group)

    def on_join_timeout(self, tree: TreeName) -> None:
        self.services.courier.report_unreachable(self.role, tree.root, tree.group)

    def has_receivers(self, group: Address) -> bool:
        return bool(self._trees.of_group(group))

    def on_senders_changed(self, group: Address) -> None:
        self._update(group)

    def feed_of(self, flow: Flow) -> Feed:
        feed = super().feed_of(flow)
        parents = (tree.parent for tree in self._trees.of_group(flow.group))
        return feed._replace(peer=next(parents, None) or feed.peer, skips_the_core=True)

    def start(self) -> None:
        self._review_timer.run_if(self.is_in_use)

    def stop(self) -> None:
        for tree in self._trees:
            tree.close()
        super().stop()

    def on_reload(self) -> None:
        for tree in self._trees:
            if tree.name.root not in self.rps(tree.name.group):
                tree.close()
        super().on_reload()
        self.start()
        self._update_all()

    def on_group_message(
        self, message: GroupMessage, interface: str | None, sender: Neighbor | None
    ) -> None:
        group = message.group
        if not isinstance(message, PeerJoin | PeerAck | PeerPrune):
            super().on_group_message(message, interface, sender)
        elif message.source in self.rps(group):
            self._trees.on_message(TreeName(message.source, group, shared=True), message)
        elif isinstance(message, PeerJoin):
            ours = self.services.groups.match(group)
            why = f"{group} has the RP {message.source} at {message.origin}, but is {ours} here"
            self._host.refuse(Drop.WRONG_MODE, why)

    def tables(self) -> Mapping[str, Callable[[], Iterable[Row]]]:
        return {**super().tables(), **self._trees.tables(self.registrar.label)}

    def _warn_of_no_edge(self, group: Address) -> None:
        """Warn, once, that the RP is not an edge router. The group is still served."""
        if not self._has_warned:
            self._has_warned = True
            text = f"this router is the RP of {group}, but has no edge: ERM wants an edge router"
            self._host.warn("rp", text)

    def _update(self, group: Address) -> None:
        if rp := self.active_rp(group):
            self._trees.update(TreeName(rp, group, shared=True))

    def _groups(self) -> Iterable[Address]:
        """Return the groups that have a tree or a member here."""
        groups = (tree.name.group for tree in self._trees)
        return dict.fromkeys([*groups, *self.services.groups_of(self.name)])

    def _update_all(self) -> None:
        self._updates.add(self._groups())

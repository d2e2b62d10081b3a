"""Implements mode `cbt`, in which each group has one bidirectional, core-based tree.

The mode opens and closes a `CbtTree` for each group, and passes it messages and events. A sender
whose router is on the tree sends along the tree. Any other sender's router registers with the core,
and tunnels the packets there.
"""

from collections.abc import Callable, Iterable, Mapping
from ipaddress import IPv4Address
from typing import ClassVar

from lsrd.clock import Timer
from lsrd.core.backlog import Backlog
from lsrd.core.host import Interface, periodic
from lsrd.core.message import GroupMessage
from lsrd.core.protocol import Row
from lsrd.core.quota import Client, Quota, lan_client, peer_client
from lsrd.core.section import RouterId
from lsrd.forwarding.drops import Drop
from lsrd.forwarding.entry import Address, Entry, Label, Tunnel
from lsrd.modes.cbt.messages import CbtMessage, JoinRequest
from lsrd.modes.cbt.tree import MODE, CbtTree, reject_stale_message
from lsrd.services.neighbors.neighbor import Change, Neighbor
from lsrd.trees.dependants import RouteDependants
from lsrd.trees.joins.settings import JoinSettings
from lsrd.trees.mode import QUIET_JOIN_TIMERS, Keys, Services
from lsrd.trees.refresh import TableWalk
from lsrd.trees.rendezvous.mode import RendezvousMode, RendezvousRange
from lsrd.trees.retransmit import RetransmitterTable

_NEIGHBOR_WAIT = 2.0
"""Seconds after a restart within which every live neighbour has sent a Hello."""


class CbtRange(RendezvousRange):
    core: RouterId

    @property
    def rps(self) -> tuple[IPv4Address, ...]:
        return (self.core,)


class CbtMode(RendezvousMode):
    """Keeps the CBT trees of this router, one for each group."""

    name = MODE
    role = "core"
    settings_type = JoinSettings
    range_type = CbtRange
    is_idle_without_a_range = True
    trial_timers: ClassVar[Keys] = {"join-interval": "2s"}
    quiet_timers = QUIET_JOIN_TIMERS

    def __init__(self, services: Services, settings: JoinSettings) -> None:
        super().__init__(services, settings)
        self._host = host = services.host
        self._settings = settings
        self._trees: dict[Address, CbtTree] = {}
        self._quota: Quota[Address] = Quota(lambda: settings.max_trees, "cbt.max-trees")
        self._keepalives = RetransmitterTable(services, settings)
        self._updates = Backlog(host.clock, self._on_members)
        self._neighbor_wait = Timer(host.clock, self._stop_awaiting_neighbors)
        self._cores = RouteDependants[Address](services.next_hops, self._updates.add)
        review = TableWalk(host.clock, self._groups, self._review)
        self._review_timer = periodic(host, lambda: settings.join_interval, review.start)
        services.membership.subscribe(self._on_members)
        services.neighbors.subscribe(self._on_neighbor)
        services.neighbors.subscribe_to_lans(self._update_all)

    def has_receivers(self, group: Address) -> bool:
        return group in self._trees

    def on_senders_changed(self, group: Address) -> None:
        """Update the core's entry for L_G, the label under which off-tree senders tunnel.

        L_G has its own entry, which accepts packets from anywhere and copies them to every branch.
        """
        tree = self._trees.get(group)
        self.registrar.install_root(group, tree.entry.branches if tree and tree.entry else ())

    def direct_tunnel(self, group: Address) -> Tunnel | None:
        label = tree.label if (tree := self._trees.get(group)) else None
        return Tunnel(self._host.router_id, (label,)) if label else None

    def adopts(self, entry: Entry) -> bool:
        assert entry.group
        if not isinstance(entry.id, Label):
            return self.local_sources.adopts(entry)
        if entry.accepts is None:
            is_the_core = self._host.router_id in self.rps(entry.group)
            return is_the_core and self.registrar.adopts(entry)
        if entry.group in self._trees or not self._open(entry.group, None, entry):
            return False
        self._neighbor_wait.start(self._settings.hold_time)  # shortened when an interface comes up
        return True

    def on_interface_up(self, interface: Interface) -> None:
        if self._neighbor_wait.running:
            self._neighbor_wait.start(_NEIGHBOR_WAIT)

    def on_relearnt(self) -> None:
        self._neighbor_wait.stop()
        for tree in list(self._trees.values()):
            tree.on_relearnt()
        super().on_relearnt()

    def start(self) -> None:
        self._review_timer.run_if(self.is_in_use)

    def stop(self) -> None:
        for tree in list(self._trees.values()):
            tree.close()
        super().stop()

    def on_reload(self) -> None:
        super().on_reload()
        for tree in list(self._trees.values()):
            if tree.core not in self.rps(tree.group):
                tree.close()
        self.start()
        self._update_all()

    def on_group_message(
        self, message: GroupMessage, interface: str | None, sender: Neighbor | None
    ) -> None:
        group = message.group
        if not (isinstance(message, CbtMessage) and sender):
            super().on_group_message(message, interface, sender)
        elif isinstance(message, JoinRequest) and message.core not in self.rps(group):
            ours = self.services.groups.match(group)
            why = f"{group} has the core {message.core} at {sender.id}, but is {ours} here"
            self._host.refuse(Drop.WRONG_MODE, why)
        elif isinstance(message, JoinRequest):
            if tree := self._open(group, peer_client(sender.id)):
                tree.on_message(sender, message)
        elif tree := self._trees.get(group):
            tree.on_message(sender, message)
        else:
            reject_stale_message(self.services, sender, message)

    def tables(self) -> Mapping[str, Callable[[], Iterable[Row]]]:
        return {
            **super().tables(),
            "cbt": lambda: (tree.row() for tree in self._trees.values()),
            "lib": lambda: (row for tree in self._trees.values() for row in tree.lib_rows()),
        }

    def _open(
        self, group: Address, client: Client | None, stale_entry: Entry | None = None
    ) -> CbtTree | None:
        if group not in self._trees and (core := self.active_rp(group)):
            if not self._quota.take(group, client):
                self._host.refuse(Drop.TABLE_FULL, self._quota.refusal(group, client))
                return None
            self._trees[group] = CbtTree(
                self.services, self._keepalives, group, core, self._on_tree, stale_entry
            )
            self._cores.add(core, group)
        return self._trees.get(group)

    def _on_tree(self, tree: CbtTree) -> None:
        if tree.is_closed:
            del self._trees[tree.group]
            self._quota.release(tree.group)
            self._cores.remove(tree.core, tree.group)
        self.on_senders_changed(tree.group)
        self.registrar.on_receivers_changed(tree.group)
        self.update_streams(tree.group)

    def _on_members(self, group: Address) -> None:
        lans = self.services.lans_in(group) if self.rps(group) else []
        if tree := self._open(group, lan_client(lans[0])) if lans else self._trees.get(group):
            tree.update()

    def _on_neighbor(self, neighbor: Neighbor, change: Change) -> None:
        for tree in self._trees.values():
            tree.on_neighbor(neighbor, change)
        self._updates.add(self._trees)

    def _stop_awaiting_neighbors(self) -> None:
        for tree in list(self._trees.values()):
            tree.stop_awaiting_neighbors()

    def _groups(self) -> Iterable[Address]:
        """Return the groups that have a tree or a member here."""
        return dict.fromkeys([*self._trees, *self.services.groups_of(self.name)])

    def _update_all(self) -> None:
        self._updates.add(self._groups())

    def _review(self, group: Address) -> None:
        self._on_members(group)  # a label or a table entry may have become free
        if (tree := self._trees.get(group)) and tree.lacks_parent:
            self.services.courier.report_unreachable(self.role, tree.core, group)

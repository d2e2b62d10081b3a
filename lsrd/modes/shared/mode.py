"""Implements mode `shared`, in which each group has one tree, rooted at a rendezvous point (RP).

The mode connects the registration of senders (`lsrd.trees.rendezvous`) with the receivers' labelled
Joins (`lsrd.trees.joins`). It also runs the RP's two time-outs, for groups that have only senders
or only receivers.
"""

from collections.abc import Callable, Iterable, Iterator, Mapping
from ipaddress import IPv4Address
from random import Random
from typing import ClassVar

from lsrd.clock import SoftState
from lsrd.core.host import IP_TUNNEL, Interface, ip_tunnel_to, periodic
from lsrd.core.message import GroupMessage, Message
from lsrd.core.protocol import Row
from lsrd.forwarding.entry import Address, Branch, Entry, Flow, InBranch, Mac, Tunnel
from lsrd.forwarding.plane import Report
from lsrd.modes.shared.backup import RpRedundancy
from lsrd.modes.shared.messages import JoinError, Mirror, RpProbe, RpStatus
from lsrd.modes.shared.settings import SharedRange, SharedSettings
from lsrd.services.neighbors.neighbor import Neighbor
from lsrd.services.pim.messages import TreeName
from lsrd.trees.joins.tree import JoinTree
from lsrd.trees.mode import QUIET_JOIN_TIMERS, Feed, Keys, Services
from lsrd.trees.refresh import TableWalk
from lsrd.trees.rendezvous.messages import Register, RegisterAck
from lsrd.trees.rendezvous.mode import RendezvousMode


class SharedMode(RendezvousMode):
    """Owns the join trees that are rooted at an RP."""

    name = "shared"
    settings_type = SharedSettings
    range_type = SharedRange
    sends_pim_joins = True
    trial_timers: ClassVar[Keys] = {"join-interval": "2s", "hold-down": "2s"}
    quiet_timers = QUIET_JOIN_TIMERS

    @classmethod
    def trial_range(cls, random: Random, spare_router: str) -> Keys:
        backup: Keys = {"backup-rp": spare_router} if random.random() < 0.5 else {}
        return backup | ({"plain-ip": True} if random.random() < 0.1 else {})

    @classmethod
    def trial_config(cls, random: Random, group_range: Keys) -> Keys:
        config = {} if "plain-ip" in group_range else super().trial_config(random, group_range)
        if random.random() < 0.3:
            config[cls.name] = {"register-time-out": "3s", "join-time-out": "2s"}
        return config

    def __init__(self, services: Services, settings: SharedSettings) -> None:
        super().__init__(services, settings)
        self.settings = settings
        self._host = host = services.host
        self._trees = services.joins.table_for(self)
        self._redundancy = RpRedundancy(self, settings, self._on_new_rp)
        self._without_receivers: SoftState[Address] = SoftState(host.clock, self._dismiss_senders)
        self._without_senders: SoftState[Address] = SoftState(host.clock, self._dismiss_receivers)
        self._join_hold_down: SoftState[Address] = SoftState(host.clock, self._on_members)
        self._review_walk = TableWalk(host.clock, lambda: self._trees, self._report_if_cut_off)
        self._review_timer = periodic(host, lambda: settings.join_interval, self._review)
        services.membership.subscribe(self._on_members)

    def serves(self, tree: TreeName) -> bool:
        return tree.shared and tree.root in self.rps(tree.group)

    def root_entry(self, tree: TreeName) -> Entry | None:
        if tree.root != self._host.router_id:
            return None
        if self.wants_labels(tree):
            return self.registrar.entry(tree.group)
        return Entry(tree.plain, (InBranch(IP_TUNNEL),), owner=self.name, group=tree.group)

    def members(self, tree: TreeName) -> list[str]:
        lans = [] if tree.group in self._join_hold_down else self.services.lans_in(tree.group)
        return lans if lans and tree.root == self.active_rp(tree.group) else []

    def local_trees(self) -> Iterator[TreeName]:
        groups = self.services.groups_of(self.name)
        return (tree for group in groups for tree in self._tree_names(group))

    def wants_labels(self, tree: TreeName) -> bool:
        found = self.services.groups.match(tree.group)
        return not (isinstance(found, SharedRange) and found.plain_ip)

    def on_tree_changed(self, tree: TreeName) -> None:
        # With plain-ip, the trees of both RPs share an entry, so restore the other tree's.
        if not self._trees.get(tree):
            self._trees.update_group(tree.group, ())
        if tree.root == self._host.router_id:
            self.registrar.on_receivers_changed(tree.group)
            self._update_time_outs(tree.group)

    def has_receivers(self, group: Address) -> bool:
        tree = self._trees.get(TreeName(self._host.router_id, group, shared=True))
        return bool(tree and tree.is_wanted)

    def on_senders_changed(self, group: Address) -> None:
        self._trees.update_group(group, ())
        self._update_time_outs(group)

    def active_rp(self, group: Address) -> IPv4Address | None:
        return self._redundancy.active_rp(group)

    def branch_to_rp(self, ack: RegisterAck) -> Branch | Tunnel:
        is_labelled = self.wants_labels(TreeName(ack.origin, ack.group, shared=True))
        return super().branch_to_rp(ack) if is_labelled else ip_tunnel_to(ack.origin)

    def feed_of(self, flow: Flow) -> Feed:
        """Tell `lsrd trace` the RP of the tree that this router is on.

        The RP is read from the tree, since only edge routers track which RP is active.
        """
        feed = super().feed_of(flow)
        joined = (tree.root for tree in self._tree_names(flow.group) if self._trees.get(tree))
        return feed._replace(root=IPv4Address(root)) if (root := next(joined, None)) else feed

    def adopts(self, entry: Entry) -> bool:
        assert entry.group
        if self.local_sources.adopts(entry):
            return True
        us, rps = self._host.router_id, self.rps(entry.group)
        if entry.accepts is None:
            root = us if us in rps and self.registrar.adopts(entry) else None
        else:  # a sink entry has no branches
            root = self._rp_of_entry(entry, rps) if entry.branches else None
        if root and entry.branches:
            self._trees.stale_entries[TreeName(root, entry.group, shared=True)] = entry
        return root is not None

    def on_relearnt(self) -> None:
        self._trees.on_relearnt()
        super().on_relearnt()

    def start(self) -> None:
        self._redundancy.configure()
        self._trees.start()
        self._review_timer.run_if(self.is_in_use)

    def on_reload(self) -> None:
        self.start()
        super().on_reload()
        for group in self.registrar.groups():
            self._update_time_outs(group)

    def on_message(self, interface: Interface, mac: Mac, message: Message) -> None:
        self.services.joins.on_message(interface, mac, message)

    def on_group_message(
        self, message: GroupMessage, interface: str | None, sender: Neighbor | None
    ) -> None:
        super().on_group_message(message, interface, sender)
        match message:
            case Register():
                self._redundancy.mirror(message)
            case RpProbe() | RpStatus() | Mirror():
                self._redundancy.on_message(message)
            case JoinError():
                tree = self._trees.get(TreeName(message.rp, message.group, shared=True))
                if tree and tree.upstream and tree.upstream.neighbor is sender:
                    self._tear_down(tree.name, message.retry)

    def on_report(self, report: Report) -> None:
        super().on_report(report)
        for tree in self._tree_names(report.flow.group) if report.flow else ():
            if tree.root != self._host.router_id:
                self._trees.on_unwanted_data(tree, report)

    def tables(self) -> Mapping[str, Callable[[], Iterable[Row]]]:
        return {"lsg": lambda: [*self.registrar.rows(), *self._redundancy.rows()]}

    def _tree_names(self, group: Address) -> list[TreeName]:
        return [TreeName(rp, group, shared=True) for rp in self.rps(group)]

    def _rp_of_entry(self, entry: Entry, rps: Iterable[IPv4Address]) -> IPv4Address | None:
        """Guess the RP of a stale entry: the first whose route leaves by the incoming interface."""
        incoming = {way.interface for way in entry.accepts or ()}
        others = [each for each in rps if each != self._host.router_id]
        lookup = self._host.routes.lookup
        behind = (rp for rp in others if any(hop.interface in incoming for hop in lookup(rp)))
        return next(behind, next(iter(others), None))

    def _on_members(self, group: Address) -> None:
        self._trees.update_group(group, self._tree_names(group))

    def _on_new_rp(self) -> None:
        self._trees.update_all()
        for group in self.local_sources.groups():
            self.update_streams(group)

    def _review(self) -> None:
        if self._redundancy.is_probing:
            groups = [*self.local_sources.groups(), *self.services.groups_of(self.name)]
            self._redundancy.stop_unused_probers(groups)
        self._review_walk.start()

    def _report_if_cut_off(self, tree: JoinTree) -> None:
        is_cut_off = tree.upstream is None or tree.upstream.neighbor.stale
        is_wanted = tree.is_wanted and self._trees.get(tree.name) is tree
        if is_wanted and is_cut_off and tree.name.root != self._host.router_id:
            self.services.courier.report_unreachable(self.role, tree.name.root, tree.name.group)

    def _update_time_outs(self, group: Address) -> None:
        """Run the RP's time-out for a group with only senders, or only receivers (section V-C)."""
        senders, receivers = group in self.registrar, self.has_receivers(group)
        for timers, time_out, is_alone in (
            (self._without_receivers, self.settings.register_time_out, senders and not receivers),
            (self._without_senders, self.settings.join_time_out, receivers and not senders),
        ):
            if not (is_alone and time_out):
                timers.drop(group)
            elif group not in timers:
                timers.hold(group, time_out)

    def _retry_time(self) -> float:
        """Return how long a dismissed router waits before it registers or joins again.

        It is shorter than both time-outs, so senders and receivers cannot keep missing each other.
        """
        time_outs = self.settings.register_time_out, self.settings.join_time_out
        return min(filter(None, time_outs), default=self.settings.join_interval) / 2

    def _dismiss_senders(self, group: Address) -> None:
        edges, us = self.registrar.senders(group), self._host.router_id
        self.registrar.evict(group, self._retry_time())
        for edge in edges:
            withdrawal = Register(edge, us, self.name, group, self.settings.hold_time, ())
            self._redundancy.mirror(withdrawal)

    def _dismiss_receivers(self, group: Address) -> None:
        self._tear_down(TreeName(self._host.router_id, group, shared=True), self._retry_time())

    def _tear_down(self, name: TreeName, retry: float) -> None:
        """Send a join-request-error to the tree's children, and close the tree."""
        tree, us, rp = self._trees.get(name), self._host.router_id, IPv4Address(name.root)
        assert tree, "a time-out stops when its tree closes"
        for child in tree.downstream:
            if child.floods:
                error = JoinError(us, child.id, self.name, name.group, rp, retry)
                self.services.courier.tell(child, error)
        if self.members(name):
            text = f"join-request-error: {name} has no sender at {rp}"
            self._host.report("join", text, action="refused", source=None, group=name.group)
            self._join_hold_down.hold(name.group, retry)
        tree.close()

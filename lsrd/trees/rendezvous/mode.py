"""Provides `RendezvousMode`, the base class of the modes that have an RP or a core.

At a source's edge router, the class registers each group with its RP, and holds, tunnels or drops
the streams according to the answer. At the RP, it passes the Registers to the `Registrar`.
"""

from collections.abc import Callable, Iterable, Mapping
from functools import partial
from ipaddress import IPv4Address
from typing import ClassVar

from lsrd.core.group_range import GroupRange
from lsrd.core.message import GroupMessage
from lsrd.core.protocol import Row
from lsrd.forwarding.drops import Drop
from lsrd.forwarding.entry import Address, Branch, Flow, Tunnel
from lsrd.forwarding.plane import Report
from lsrd.services.neighbors.neighbor import Neighbor
from lsrd.trees.joins.settings import JoinSettings
from lsrd.trees.local_sources import LONGEST_WAIT, LocalSources
from lsrd.trees.mode import Feed, Mode, Services
from lsrd.trees.rendezvous.messages import Register, RegisterAck, RegisterError
from lsrd.trees.rendezvous.registrar import RegisteredSources, Registrar
from lsrd.trees.rendezvous.registration import Registration
from lsrd.trees.retransmit import RetransmitterTable


class RendezvousRange(GroupRange):
    """A group range whose config names an RP or a core."""

    has_shared_tree: ClassVar[bool] = True

    @property
    def needs_lsps(self) -> bool:
        return True

    @property
    def rps(self) -> tuple[IPv4Address, ...]:
        """The routers at which sources may register, the primary first."""
        raise NotImplementedError


class RendezvousMode(Mode):
    """Carries streams from their sources to the RP. A subclass builds the tree below the RP.

    At the RP, the subclass adds the tree's branches to `registrar.entry`, and calls
    `registrar.on_receivers_changed`.
    """

    follows_reverse_paths = False
    role = "RP"
    """What the mode calls its RP in messages to the user."""

    def __init__(self, services: Services, settings: JoinSettings) -> None:
        super().__init__(services, settings)
        self._retransmitters = RetransmitterTable(services, settings)
        self._registrations: dict[Address, Registration] = {}
        self.local_sources = LocalSources(
            services, settings, self.name, lambda f: self.update_streams(f.group)
        )
        self.registrar = Registrar(
            services, settings, self.name, self.has_receivers, self.on_senders_changed
        )

    def has_receivers(self, group: Address) -> bool:
        """Tell whether the group's tree has any receiver. This is called only at the RP."""
        raise NotImplementedError

    def on_senders_changed(self, group: Address) -> None:
        """Called at the RP when a group's sources change.

        `registrar.entry` may have changed or gone.
        """
        raise NotImplementedError

    def rps(self, group: Address) -> tuple[IPv4Address, ...]:
        """Return the group's configured RPs, or none if the group has another mode."""
        found = self.services.groups.match(group)
        return found.rps if isinstance(found, RendezvousRange) and found.mode == self.name else ()

    def active_rp(self, group: Address) -> IPv4Address | None:
        """Return the RP to register with now. While it is None, the group's packets are held."""
        return next(iter(self.rps(group)), None)

    def branch_to_rp(self, ack: RegisterAck) -> Branch | Tunnel:
        """Return the output that carries a local stream to the RP that sent `ack`."""
        return Tunnel(ack.origin, (ack.label,))

    def direct_tunnel(self, group: Address) -> Tunnel | None:
        """Return the tunnel, if any, that puts local streams on the tree without registering."""
        return None

    def feed_of(self, flow: Flow) -> Feed:
        edges = self.registrar.senders(flow.group).items()
        edge = next((edge for edge, senders in edges if flow.source in senders.sources), None)
        root = self.active_rp(flow.group) or next(iter(self.rps(flow.group)), None)
        return Feed(root, edge, is_two_way=bool(self.direct_tunnel(flow.group)))

    def update_streams(self, group: Address) -> None:
        """Derive the group's registration, and the entries of its local streams."""
        flows, direct_tunnel = self.local_sources.flows(group), self.direct_tunnel(group)
        rp = self.active_rp(group) if flows and not direct_tunnel else None
        registration = self._register_at(group, rp)
        if registration:
            registration.set_sources(tuple(flow.source for flow in flows))
        ack, is_new = registration.ack if registration else None, self.local_sources.is_new
        for flow in flows:
            if direct_tunnel:
                self.local_sources.forward(flow, direct_tunnel)
            elif ack and ack.wanted:
                self.local_sources.forward(flow, self.branch_to_rp(ack))
            elif registration and not ack and registration.has_timed_out:
                self._on_rp_timeout(flow, registration)
            elif registration and (ack or registration.is_refused) and not is_new(flow):
                self.local_sources.drop(flow, Drop.NO_OUT_BRANCH)
            else:
                self.local_sources.hold(flow)

    def stop(self) -> None:
        for registration in self._registrations.values():
            registration.withdraw()
        self.services.courier.flush()

    def on_relearnt(self) -> None:
        self.local_sources.on_relearnt()

    def on_reload(self) -> None:
        self.local_sources.on_reload()
        for group in self.local_sources.groups():
            self.update_streams(group)
        for group in self.registrar.groups():
            if self.services.host.router_id not in self.rps(group):
                self.registrar.evict(group)

    def on_report(self, report: Report) -> None:
        if report.reason is Drop.NO_ENTRY:
            self.local_sources.on_miss(report)

    def on_group_message(
        self, message: GroupMessage, interface: str | None, sender: Neighbor | None
    ) -> None:
        registration = self._registrations.get(message.group)
        match message:
            case Register(sources=()):
                self.registrar.withdraw(message.group, message.origin)
            case Register() if self.check_is_rp(message):
                senders = RegisteredSources(message.sources, interface)
                self.registrar.register(message.group, message.origin, senders, message.hold_time)
            case RegisterAck() if registration and registration.rp == message.origin:
                registration.on_ack(message)
            case RegisterError() if registration and registration.rp == message.origin:
                registration.on_error(message)

    def check_is_rp(self, message: GroupMessage) -> bool:
        """Tell whether this router is an RP of the message's group.

        If not, count a drop and warn.
        """
        host, group = self.services.host, message.group
        if host.router_id in self.rps(group):
            return True
        ours = self.services.groups.match(group)
        why = f"{message.origin} takes us for the {self.role} of {group}, which is {ours} here"
        host.refuse(Drop.WRONG_MODE, why)
        return False

    def tables(self) -> Mapping[str, Callable[[], Iterable[Row]]]:
        return {"lsg": self.registrar.rows}

    def _on_rp_timeout(self, flow: Flow, registration: Registration) -> None:
        if self.local_sources.is_adopted(flow):
            return
        if registration.may_be_far and self.local_sources.wait_remaining(flow):
            self.local_sources.keep_new(flow, LONGEST_WAIT)
        else:
            self.local_sources.drop(flow, Drop.UNREACHABLE)

    def _register_at(self, group: Address, rp: IPv4Address | None) -> Registration | None:
        """Return the group's registration with this RP, after withdrawing any with another RP.

        A group is registered with one RP at a time, so that no packet goes down two trees.
        """
        if group in self._registrations and self._registrations[group].rp != rp:
            self._registrations.pop(group).withdraw()
        if rp and group not in self._registrations:
            changed = partial(self.update_streams, group)
            self._registrations[group] = Registration(
                self.services, self._retransmitters, self.name, group, rp, self.role, changed
            )
        return self._registrations.get(group)

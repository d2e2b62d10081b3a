"""Runs LDP on one router, connecting peer discovery and sessions to the tables of LSPs.

The service passes each label message to the prefix LSPs, the explicit LSPs or the `mldp` mode. It
advertises this router's addresses, follows route changes, and keeps a restarting peer's labels.
Other protocols ask it for the LSP to a router.
"""

from collections import Counter
from collections.abc import Callable, Collection, Iterable, Iterator
from collections.abc import Mapping as Map
from ipaddress import ip_network
from typing import Protocol

from lsrd.clock import SoftState, Timer
from lsrd.core.host import Interface
from lsrd.core.message import Message
from lsrd.core.protocol import Metric, RouterContext, RoutingProtocol, Row
from lsrd.core.section import Section
from lsrd.core.settings import RouterSettings
from lsrd.errors import BadInput
from lsrd.forwarding.drops import Drop
from lsrd.forwarding.entry import (
    FIRST_LABEL,
    IPV4_NULL,
    IPV6_NULL,
    Address,
    Branch,
    Entry,
    Label,
    Mac,
    Prefix,
)
from lsrd.forwarding.plane import Report
from lsrd.services.ldp.context import OWNER, LspContext
from lsrd.services.ldp.discovery import BasicDiscovery
from lsrd.services.ldp.explicit import ExplicitLspTable
from lsrd.services.ldp.messages import (
    Addresses,
    AddressWithdraw,
    FecElement,
    LabelMessage,
    LdpHello,
    Mapping,
    Notification,
    SessionMessage,
)
from lsrd.services.ldp.multipoint import MultipointFec
from lsrd.services.ldp.peer import IMPLICIT_NULL, Adjacency, Peer, PeerListener
from lsrd.services.ldp.prefix_lsp import FecBinding
from lsrd.services.ldp.prefix_table import PrefixLspTable
from lsrd.services.ldp.settings import LdpSettings
from lsrd.services.ldp.status import Status
from lsrd.services.neighbors.neighbor import Neighbor
from lsrd.services.neighbors.service import Neighbors
from lsrd.services.nexthops.service import NextHops

_NEGOTIATED = {"setup", "loop_detection", "max_hops", "transport_address", "keepalive_time"}
"""The settings that a session depends on. A change to any of them resets all sessions."""


class MultipointListener(PeerListener, Protocol):
    """What the `mldp` mode implements to use LDP's sessions."""

    def on_peer_restart_ended(self, peer: Peer) -> None:
        """Drop the labels that the peer has not advertised again since its restart."""

    def on_recovered(self) -> None:
        """Called when `is_recovering` has become false."""


class Ldp(RoutingProtocol):
    """The LDP service. Events only queue LSPs, so each is updated once after a burst of events."""

    name = OWNER
    settings_type = LdpSettings

    def __init__(self, router: RouterContext) -> None:
        self._is_auto_started = False
        self._next_hops = next_hops = router.get(NextHops)
        self._neighbors = router.get(Neighbors)
        self._host = host = router.host
        self._config = router.settings
        self._settings = settings = router.settings.section_of(LdpSettings)
        self._discovery = BasicDiscovery(host, settings, next_hops, self)
        self._context = LspContext(router, self._discovery)
        self._explicit = ExplicitLspTable(self._context, self.follow_routes)
        self._prefixes = PrefixLspTable(self._context, self._wake)
        self._advertised_addresses: dict[Peer, tuple[Address, ...]] = {}
        self._addresses: tuple[Address, ...] = ()
        self._session_settings: object = None
        self._subscribers: list[Callable[[], None]] = []
        self._multipoint: MultipointListener | None = None
        self._changed: dict[Prefix, None] | None = {}
        """The prefixes whose routes have changed since the last update, or None for all."""
        self._updating = Timer(host.clock, self._update)
        self._restarting: SoftState[Peer] = SoftState(host.clock, self._end_restart)
        next_hops.subscribe_to_links(self._on_link_changed)

    @classmethod
    def default_settings(cls) -> LdpSettings:
        return LdpSettings(enabled=False)

    @classmethod
    def check_settings(cls, settings: RouterSettings) -> None:
        """Enable LDP if a group range or a section needs it, unless the config forbids that."""
        ldp, ranges = settings.section_of(LdpSettings), settings.groups.items()
        given = ((name, getattr(settings, name)) for name in sorted(settings.model_fields_set))
        sections = ((name, each) for name, each in given if isinstance(each, Section))
        needs = [f"{prefix} needs LSPs for its mode" for prefix, each in ranges if each.needs_lsps]
        needs += [f"the section {name} needs it" for name, each in sections if each.needs_ldp]
        if needs and not ldp.enabled:
            if cls.name in settings.model_fields_set:
                raise ValueError(f"ldp.enabled is false, but {needs[0]}")
            ldp.enabled = True

    def check_reload(self, settings: RouterSettings) -> None:
        if settings.section_of(LdpSettings).forwarding != self._settings.forwarding:
            raise BadInput("ldp.forwarding cannot change while the router runs; restart it instead")

    @property
    def may_auto_start(self) -> bool:
        """Tell whether LDP may start by itself, which it may if the config has no `ldp` section."""
        return self.name not in self._config.model_fields_set

    @property
    def is_on(self) -> bool:
        return self._settings.enabled or (self._is_auto_started and self.may_auto_start)

    def auto_start(self) -> None:
        """Start LDP because a neighbour uses mLDP.

        This does nothing if the config has an `ldp` section.
        """
        if self.may_auto_start and not self._is_auto_started:
            was_on, self._is_auto_started = self.is_on, True
            if not was_on:
                self._host.report("ldp", "starting LDP, since a neighbour uses mLDP")
                self.on_reload()

    def auto_stop(self) -> None:
        was_on, self._is_auto_started = self.is_on, False
        if was_on and not self.is_on:
            self._host.report("ldp", "stopping LDP, since no router uses mLDP any more")
            self.on_reload()

    def subscribe(self, changed: Callable[[], None]) -> None:
        """Call `changed` whenever new LSPs may have come up."""
        self._subscribers.append(changed)

    def set_multipoint_listener(self, listener: MultipointListener) -> None:
        """Send peer events, and the messages that may concern multipoint LSPs, to this listener."""
        self._multipoint = listener

    def on_link(self, interface: str) -> Collection[Adjacency]:
        """Return the Hello adjacencies on an interface, whether or not they have a session."""
        return self._discovery.on_link(interface)

    @property
    def label_hold_down(self) -> float:
        return self._context.label_hold_down

    def lsp_to(self, address: Address) -> Branch | None:
        """Return the first hop of the LSP to an address.

        In an on-demand setup, also request that LSP.
        """
        prefixes = self._prefixes
        if self.is_on and self._settings.setup != "control-driven":
            prefixes.request_lsp(prefixes.open(ip_network(address)))
        lsp = prefixes.longest_match(address)
        return lsp.tunnel() if lsp else None

    def binding(self, prefix: Prefix) -> FecBinding | None:
        return lsp.binding() if (lsp := self._prefixes.get(prefix)) else None

    def request_lsp(self, prefix: Prefix) -> None:
        """Request a prefix's LSP, if LSPs are set up on demand."""
        is_fec = self._prefixes.get(prefix) or (self._context.is_on_request and self.is_on)
        if is_fec and self._settings.setup != "control-driven":
            self._prefixes.request_lsp(self._prefixes.open(prefix))

    def adopts(self, entry: Entry) -> bool:
        """Keep stale label entries, since peers use the old labels until they get new ones."""
        return isinstance(entry.id, Label) and (self._settings.enabled or self.may_auto_start)

    def begin_recovery(self) -> None:
        """Note that stale entries were adopted.

        Until `end_recovery`, this router advertises a new label for a transit FEC only after it has
        received one from downstream.
        """
        self._context.is_recovering = True

    def end_recovery(self) -> None:
        self._context.is_recovering = False
        self._prefixes.invalidate_all()
        if self._multipoint:
            self._multipoint.on_recovered()

    @property
    def is_recovering(self) -> bool:
        return self._context.is_recovering

    def start(self) -> None:
        self.on_reload()

    def stop(self) -> None:
        self._discovery.stop()

    def on_reload(self) -> None:
        settings = self._settings
        negotiated = settings.model_dump(include=_NEGOTIATED) if self.is_on else None
        if negotiated is None and self._session_settings is None:
            return
        if negotiated != self._session_settings:
            self._session_settings = negotiated
            self._discovery.stop()
            self._prefixes.idle_checks.run_if(bool(negotiated))
        if negotiated:
            self._discovery.start()
        self._explicit.configure(settings.explicit_routes if negotiated else ())
        self._changed = None
        self._prefixes.invalidate_all()

    def on_interface_up(self, interface: Interface) -> None:
        self._discovery.send_hello(interface)
        self.follow_routes()

    on_interface_changed = on_interface_up

    def on_interface_down(self, interface: Interface) -> None:
        self._discovery.on_interface_down(interface.name)
        self.follow_routes()

    def follow_routes(self, changed: Collection[Prefix] | None = None) -> None:
        """Note that the routes of these prefixes have changed. None means that any may have."""
        if not self.is_on:
            return
        if changed is None:
            self._changed = None
        elif self._changed is not None:
            self._changed |= dict.fromkeys(changed)
        self._wake()

    def on_message(self, interface: Interface, mac: Mac, message: Message) -> None:
        assert isinstance(message, LdpHello)
        self._discovery.on_hello(interface, mac, message)

    def on_report(self, report: Report) -> None:
        if report.reason is Drop.NO_ENTRY and isinstance(report.id, Prefix):
            self._prefixes.request_lsp(self._prefixes.open(report.id))

    def on_peer_changed(self, peer: Peer) -> None:
        if peer.is_up and peer not in self._advertised_addresses:
            self._advertise_addresses(peer)
            if peer.is_restarting:  # it now needs time to relearn its trees
                self._restarting.hold(peer, self._neighbors.grace_time)
        elif not peer.is_up and self._advertised_addresses.pop(peer, None) is not None:
            self._on_session_lost(peer)
        elif not peer.adjacencies:
            self._end_restart(peer)
        for interface in peer.adjacencies:  # the peer's addresses decide which gateways resolve
            self._next_hops.refresh_link(interface)
        self._explicit.on_peer_changed(peer)
        if self._multipoint:
            self._multipoint.on_peer_changed(peer)
        self._prefixes.invalidate_all()
        self._next_hops.notify()

    def on_peer_message(self, peer: Peer, message: SessionMessage) -> None:
        if isinstance(message, Notification):
            self._explicit.on_notification(peer, message)
            self._to_multipoint(peer, message)
            self._prefixes.on_notification(peer, message)
            return
        assert isinstance(message, LabelMessage)
        if any(isinstance(fec, Prefix) and fec.version != 4 for fec in message.fecs):
            peer.notify(Status.UNSUPPORTED_ADDRESS_FAMILY, message)
        elif isinstance(message, Mapping) and not _is_usable(message):
            peer.end_session(Status.MALFORMED_TLV_VALUE)
        elif isinstance(message.fecs[0], MultipointFec):
            self._to_multipoint(peer, message)
        elif FecElement.EXPLICIT in message.fecs:
            self._explicit.on_message(peer, message)
        else:
            self._prefixes.on_message(peer, message)
            if FecElement.WILDCARD in message.fecs:
                self._to_multipoint(peer, message)

    def tables(self) -> Map[str, Callable[[], Iterable[Row]]]:
        lsps, explicit = self._prefixes, self._explicit
        return {
            "ldp": self._peer_rows,
            "bindings": lambda: (row for lsp in lsps for row in lsp.binding_rows()),
            "lib": lambda: [*(r for lsp in lsps for r in lsp.lib_rows()), *explicit.lib_rows()],
            "pft": lambda: (row for lsp in lsps for row in lsp.pft_rows()),
            "erb": explicit.erb_rows,
        }

    def metrics(self) -> Iterator[Metric]:
        yield Metric(
            "ldp_session_up",
            "Whether the session with an LDP peer is operational.",
            lambda: (peer.row() for peer in self._discovery.peers.values()),
            ("peer",),
            lambda row: row["state"] == "operational",
        )

    def _on_link_changed(self) -> None:
        if self._advertised_addresses or self._restarting:  # otherwise no next hop is a peer
            self._prefixes.invalidate_all()

    def _on_session_lost(self, peer: Peer) -> None:
        """Keep the labels of a peer that is restarting, as in graceful restart (RFC 3478).

        This is done only for lsrd peers, which are known not to reuse their old labels after a
        restart.
        """
        lsr = None if peer.ended_by_notification else self._lsr_of(peer)
        if lsr:
            peer.is_restarting, peer.keeps_forwarding = True, lsr.hello.keeps_forwarding
            self._restarting.hold(peer, self._neighbors.grace_time)
        else:
            self._end_restart(peer)
        self._prefixes.forget(peer, keeps_labels=peer.keeps_forwarding)

    def _lsr_of(self, peer: Peer) -> Neighbor | None:
        links = peer.adjacencies.values()
        return next(filter(None, (self._neighbors.sender(a.interface, a.mac) for a in links)), None)

    def _end_restart(self, peer: Peer) -> None:
        self._restarting.drop(peer)
        if peer.is_restarting:
            peer.is_restarting = peer.keeps_forwarding = False
            self._prefixes.end_restart(peer)
            if self._multipoint:
                self._multipoint.on_peer_restart_ended(peer)

    def _to_multipoint(self, peer: Peer, message: SessionMessage) -> None:
        if self._multipoint:
            self._multipoint.on_peer_message(peer, message)

    def _wake(self) -> None:
        if not self._updating.running:
            self._updating.start(0)

    def _update(self) -> None:
        prefixes, self._changed = self._changed, {}
        if prefixes is None or prefixes:
            self._follow_routes(prefixes)
        self._prefixes.update()
        for changed in self._subscribers:
            changed()

    def _follow_routes(self, changed: Collection[Prefix] | None) -> None:
        self._prefixes.follow(self.is_on, self._explicit.explicit_paths(), changed)
        own = (self._host.router_id, *self._host.routes.own_addresses())
        self._addresses = tuple(sorted({each for each in own if not each.is_loopback}, key=int))
        for peer in self._discovery.up():
            self._advertise_addresses(peer)

    def _advertise_addresses(self, peer: Peer) -> None:
        now = self._addresses
        before, self._advertised_addresses[peer] = self._advertised_addresses.get(peer, ()), now
        if before == now:
            return
        if new := tuple(each for each in now if each not in before):
            peer.send(Addresses(new))
        if gone := tuple(each for each in before if each not in now):
            peer.send(AddressWithdraw(gone))

    def _peer_rows(self) -> Iterator[Row]:
        sent = Counter(peer for lsp in self._prefixes for peer in lsp.advertised)
        for peer in self._discovery.peers.values():
            yield peer.row() | {"sent": sent[peer], "received": self._prefixes.label_counts[peer]}


def _is_usable(mapping: Mapping) -> bool:
    """Tell whether a Mapping's label is valid.

    Among the reserved labels only the nulls are, and IPv6 Explicit NULL only for a multipoint FEC.
    """
    label = mapping.label
    if label == IPV6_NULL:
        return isinstance(mapping.fecs[0], MultipointFec)
    return label is not None and (label >= FIRST_LABEL or label in (IPV4_NULL, IMPLICIT_NULL))

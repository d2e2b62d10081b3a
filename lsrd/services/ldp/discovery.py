"""Link Hellos (RFC 5036, section 2.4.1), and the matching of connections to the peers they name."""

from collections.abc import Collection, Iterable, Iterator
from ipaddress import IPv4Address
from math import ceil

from lsrd.clock import Periodic, SoftState
from lsrd.core.host import Connection, ConnectionHandler, Host, Interface, NextHop
from lsrd.core.message import Message
from lsrd.forwarding.drops import Drop
from lsrd.forwarding.entry import Address, Mac, Role
from lsrd.services.ldp.messages import PORT, LdpHello, LdpId, Notification, Pdu
from lsrd.services.ldp.peer import Adjacency, Peer, PeerListener
from lsrd.services.ldp.settings import LdpSettings
from lsrd.services.ldp.status import Status
from lsrd.services.nexthops.service import NextHops

_DEFAULT_HOLD_TIME = 15
_MAX_EARLY = 16
_MAX_EARLY_PDUS = 4
_EARLY_TIME = 6.0  # a peer's next Hello is due by then


class _Early:
    """A connection that came before its Hello. Refusing it would cost the peer 15 s of back-off."""

    def __init__(self, connection: Connection) -> None:
        self.connection = connection
        self._session: ConnectionHandler | None = None
        self._kept: list[Message] = []
        self.is_closed = False

    def hand_to(self, session: ConnectionHandler) -> None:
        self._session = session
        for pdu in self._kept:
            session.on_data(pdu)

    def on_open(self) -> None: ...

    def on_data(self, pdu: Message) -> None:
        if self._session:
            self._session.on_data(pdu)
        elif len(self._kept) < _MAX_EARLY_PDUS:
            self._kept.append(pdu)
        else:
            self.connection.close()
            self.is_closed = True

    def on_close(self, error: str | None) -> None:
        self.is_closed = True
        if self._session:
            self._session.on_close(error)


class BasicDiscovery:
    def __init__(
        self, host: Host, settings: LdpSettings, next_hops: NextHops, listener: PeerListener
    ) -> None:
        self.peers: dict[LdpId, Peer] = {}
        self._host = host
        self._settings = settings
        self._next_hops = next_hops
        self._listener = listener
        self._is_listening = self._has_complained = False
        self._on_link: dict[str, dict[Peer, Adjacency]] = {}
        self._hold_times: dict[tuple[Peer, str], int] = {}
        self._our_numbers: dict[str, int] = {}
        """The Configuration Sequence Number in our Hellos, by interface."""
        self._their_numbers: dict[tuple[Peer, str], int | None] = {}
        self._alive: SoftState[tuple[Peer, str]] = SoftState(host.clock, self._lose)
        self._early: SoftState[_Early] = SoftState(host.clock, self._refuse)
        self._hellos = Periodic(host.clock, host.random, self._interval, self._greet_all)
        next_hops.add_router_source(self.on_link)

    def start(self) -> None:
        """Also after a reload, which may have removed what made us reject a peer."""
        for name in self._our_numbers:
            self._renumber(name)
        self._hellos.start()
        self._greet_all()

    def stop(self) -> None:
        self._hellos.stop()
        for key in list(self._alive):
            self._lose(key, Status.SHUTDOWN)
        for early in list(self._early):
            self._refuse(early)
        if self._is_listening:
            self._host.streams.stop_listening(PORT)
            self._is_listening = False

    def toward(self, hops: Iterable[NextHop], destination: Address | None) -> list[Adjacency]:
        """Return the next hops that are peers whose labels can be used, in a fixed order.

        A link's only peer is not taken on a guess: unicast must go where its route says.
        """
        ways = []
        for hop in hops:
            if self._on_link.get(hop.interface) and (gateway := hop.gateway or destination):
                for each in self._next_hops.routers_at(hop.interface, gateway, may_guess=False):
                    if isinstance(each, Adjacency) and each.peer.has_usable_labels:
                        ways.append(each)
        return sorted(ways, key=lambda way: (way.peer.id, way.interface)) if ways[1:] else ways

    def on_link(self, interface: str) -> Collection[Adjacency]:
        return self._on_link.get(interface, {}).values()

    def up(self) -> Iterator[Peer]:
        return (peer for peer in self.peers.values() if peer.is_up)

    def send_hello(self, interface: Interface) -> None:
        if interface.role is Role.CORE and self._hellos.running:
            host, settings = self._host, self._settings
            transport = settings.transport_address or host.router_id
            us, hold_time = LdpId(host.router_id), ceil(settings.hold_time)
            number = self._our_numbers.get(interface.name) or self._renumber(interface.name)
            address = host.address_on(interface)
            hello = LdpHello(address, us, hold_time, transport, configuration=number)
            host.send(interface.name, hello, None)

    def on_interface_down(self, name: str) -> None:
        for peer in list(self._on_link.get(name, ())):
            self._lose((peer, name), Status.SHUTDOWN)
        self._our_numbers.pop(name, None)

    def on_hello(self, interface: Interface, mac: Mac, hello: LdpHello) -> None:
        is_ours = hello.sender.router == self._host.router_id
        if interface.role is not Role.CORE or hello.targeted or is_ours or not self._hellos.running:
            return
        peer = self._peer(hello.sender, hello.transport or hello.address)
        if peer is None:
            return
        key, adjacency = (peer, interface.name), Adjacency(peer, interface.name, hello.address, mac)
        hold_time = min(ceil(self._settings.hold_time), hello.hold_time or _DEFAULT_HOLD_TIME)
        self._alive.hold(key, hold_time)
        is_reconfigured = self._their_numbers.get(key, hello.configuration) != hello.configuration
        self._their_numbers[key] = hello.configuration
        if key not in self._hold_times:  # we may have refused it while we did not hear it
            self._renumber(interface.name)
        if self._hold_times.get(key) != hold_time:
            self._hold_times[key] = hold_time
            self._hellos.start()
            self.send_hello(interface)  # first, so that it knows us when we connect
        elif is_reconfigured and not peer.is_up:
            self.send_hello(interface)
        if peer.adjacencies.get(interface.name) != adjacency:
            is_new = not peer.adjacencies
            peer.adjacencies[interface.name] = adjacency
            self._on_link.setdefault(interface.name, {})[peer] = adjacency
            if is_new:
                self._open(peer)
            self._on_adjacency_changed(peer, interface.name)
        if is_reconfigured:
            peer.on_reconfigured()

    def _peer(self, who: LdpId, transport: IPv4Address) -> Peer | None:
        peer = self.peers.get(who)
        if peer and peer.transport != transport:
            if peer.is_up:  # section 2.5.2: one transport address in all of an LSR's Hellos
                return None
            for name in list(peer.adjacencies):
                self._lose((peer, name), Status.SHUTDOWN)
        if who not in self.peers:
            if len(self.peers) >= self._settings.max_peers:
                self._host.refuse(Drop.TABLE_FULL, f"no room for {who}; raise ldp.max-peers")
                return None
            self.peers[who] = Peer(
                self._host, self._settings, self._next_hops, self._listener, who, transport
            )
        return self.peers[who]

    def _open(self, peer: Peer) -> None:
        peer.connect()
        for early in list(self._early):
            if self._caller(early.connection.remote) is peer and not early.is_closed:
                self._early.drop(early)
                early.hand_to(peer.accept(early.connection))

    def _caller(self, remote: Address) -> Peer | None:
        peers = self.peers.values()
        return next(
            (each for each in peers if each.transport == remote and not each.is_passive), None
        )

    def _accept(self, connection: Connection) -> ConnectionHandler:
        if (peer := self._caller(connection.remote)) and not peer.is_held_down:
            return peer.accept(connection)
        if len(self._early) >= _MAX_EARLY:
            self._refuse(next(iter(self._early)))
        early = _Early(connection)
        self._early.hold(early, _EARLY_TIME)
        return early

    def _refuse(self, early: _Early) -> None:
        self._early.drop(early)
        refusal = Notification(Status.REJECTED_NO_HELLO, fatal=True, id=1)
        early.connection.send(Pdu(LdpId(self._host.router_id), (refusal,)))
        early.connection.close()
        why = f"an LDP connection from {early.connection.remote}, which is no peer on a core link"
        self._host.refuse(Drop.NOT_A_NEIGHBOR, why)

    def _lose(self, key: tuple[Peer, str], status: Status = Status.HOLD_TIMER_EXPIRED) -> None:
        peer, interface = key
        self._alive.drop(key)
        del self._hold_times[key], self._on_link[interface][peer], peer.adjacencies[interface]
        del self._their_numbers[key]
        if not peer.adjacencies:
            del self.peers[peer.id]
            peer.close(status)
        self._on_adjacency_changed(peer, interface)

    def _on_adjacency_changed(self, peer: Peer, interface: str) -> None:
        self._next_hops.refresh_link(interface)
        if peer.is_up or peer.is_restarting:
            self._listener.on_peer_changed(peer)
        self._next_hops.notify()

    def _renumber(self, interface: str) -> int:
        """The number follows the time of day, so that it also rises across a restart."""
        number = max(self._our_numbers.get(interface, 0) + 1, int(self._host.time_of_day()))
        self._our_numbers[interface] = number & 0xFFFFFFFF
        return self._our_numbers[interface]

    def _interval(self) -> float:
        shortest = min(self._hold_times.values(), default=self._settings.hold_time)
        return min(self._settings.hello_interval, shortest / 3)

    def _greet_all(self) -> None:
        if not self._is_listening:
            problem = self._host.streams.listen(PORT, self._accept)
            self._is_listening = problem is None
            if problem and not self._has_complained:
                self._has_complained = True
                self._host.warn("ldp", f"LDP cannot listen: {problem}")
        for interface in self._host.interfaces.values():
            self.send_hello(interface)

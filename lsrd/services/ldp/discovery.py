"""Finds LDP peers with Link Hellos (Basic Discovery, RFC 5036, section 2.4.1).

It keeps the Hello adjacencies and the table of peers. It also listens on LDP's TCP port, and hands
each incoming connection to the peer that has that transport address, if it is signed as that peer's
password requires.
"""

from collections.abc import Collection, Iterable, Iterator
from ipaddress import IPv4Address
from math import ceil

from lsrd.clock import SoftState
from lsrd.core.host import Host, Interface, NextHop, periodic
from lsrd.core.message import Message
from lsrd.core.tcp import Connection, ConnectionHandler, SignatureFault
from lsrd.forwarding.drops import Drop
from lsrd.forwarding.entry import Address, Mac, Role
from lsrd.services.ldp.messages import PORT, LdpHello, LdpId, Notification, Pdu
from lsrd.services.ldp.passwords import Passwords
from lsrd.services.ldp.peer import Adjacency, Peer, PeerListener
from lsrd.services.ldp.settings import LdpSettings
from lsrd.services.ldp.status import Status
from lsrd.services.nexthops.service import NextHops

_DEFAULT_HOLD_TIME = 15
_MAX_PENDING = 16
_MAX_PENDING_PDUS = 4
_PENDING_TIME = 6.0  # a peer's next Hello is due by then


class _PendingConnection:
    """An incoming connection, which keeps its messages until it is handed to a session.

    One that arrives before its peer's Hello waits for a while, because a refusal would make the
    peer back off for 15 s.
    """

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
        elif len(self._kept) < _MAX_PENDING_PDUS:
            self._kept.append(pdu)
        else:
            self.connection.close()
            self.is_closed = True

    def on_close(self, error: str | None) -> None:
        self.is_closed = True
        if self._session:
            self._session.on_close(error)


class BasicDiscovery:
    """Sends and receives Link Hellos, and keeps a `Peer` for each LSR that has an adjacency."""

    def __init__(
        self, host: Host, settings: LdpSettings, next_hops: NextHops, listener: PeerListener
    ) -> None:
        self.peers: dict[LdpId, Peer] = {}
        self._host = host
        self._settings = settings
        self._next_hops = next_hops
        self._listener = listener
        self._is_listening = self._has_warned = False
        self._passwords = Passwords()
        self._on_link: dict[str, dict[Peer, Adjacency]] = {}
        self._hold_times: dict[tuple[Peer, str], int] = {}
        self._our_sequences: dict[str, int] = {}
        """The Configuration Sequence Number in this router's Hellos, by interface."""
        self._their_sequences: dict[tuple[Peer, str], int | None] = {}
        self._alive: SoftState[tuple[Peer, str]] = SoftState(host.clock, self._remove_adjacency)
        self._pending: SoftState[_PendingConnection] = SoftState(host.clock, self._refuse)
        self._hellos = periodic(host, self._interval, self._send_hellos)
        next_hops.add_router_source(self.on_link)

    def start(self) -> None:
        """Start sending Hellos.

        After a reload, call it again so that new passwords apply and rejected peers retry at once.
        """
        self._passwords.load(self._settings, self._host.streams)
        self._set_listener_keys()
        for peer, name in list(self._alive):
            if self._lacks_password(peer.id):
                self._remove_adjacency((peer, name), Status.SHUTDOWN)
        for peer in self.peers.values():
            peer.set_md5_key(self._passwords.key_of(peer.id.router))
        for name in self._our_sequences:
            self._raise_sequence(name)
        self._hellos.start()
        self._send_hellos()

    def stop(self) -> None:
        self._hellos.stop()
        for key in list(self._alive):
            self._remove_adjacency(key, Status.SHUTDOWN)
        for pending in list(self._pending):
            self._refuse(pending)
        if self._is_listening:
            self._host.streams.stop_listening(PORT)
            self._is_listening = False

    def toward(self, hops: Iterable[NextHop], destination: Address | None) -> list[Adjacency]:
        """Return the adjacencies at these next hops whose labels can be used, in a fixed order.

        Unlike RPF, this never guesses that a link's only peer is the gateway: unicast must follow
        its route.
        """
        found = []
        for hop in hops:
            if self._on_link.get(hop.interface) and (gateway := hop.gateway or destination):
                for each in self._next_hops.routers_at(hop.interface, gateway, may_guess=False):
                    if isinstance(each, Adjacency) and each.peer.has_usable_labels:
                        found.append(each)
        return sorted(found, key=lambda each: (each.peer.id, each.interface))

    def on_link(self, interface: str) -> Collection[Adjacency]:
        return self._on_link.get(interface, {}).values()

    def up(self) -> Iterator[Peer]:
        """Return the peers that have an operational session."""
        return (peer for peer in self.peers.values() if peer.is_up)

    def send_hello(self, interface: Interface) -> None:
        if interface.role is Role.CORE and self._hellos.running:
            host, settings = self._host, self._settings
            transport = settings.transport_address or host.router_id
            us, hold_time = LdpId(host.router_id), ceil(settings.hold_time)
            number = self._our_sequences.get(interface.name) or self._raise_sequence(interface.name)
            address = host.address_on(interface)
            hello = LdpHello(address, us, hold_time, transport, configuration=number)
            host.send(interface.name, hello, None)

    def on_interface_down(self, name: str) -> None:
        for peer in list(self._on_link.get(name, ())):
            self._remove_adjacency((peer, name), Status.SHUTDOWN)
        self._our_sequences.pop(name, None)

    def on_hello(self, interface: Interface, mac: Mac, hello: LdpHello) -> None:
        is_ours = hello.sender.router == self._host.router_id
        if interface.role is not Role.CORE or hello.targeted or is_ours or not self._hellos.running:
            return
        if self._lacks_password(hello.sender):
            why = f"ldp.password-required is set, and {hello.sender.router} has no TCP MD5 password"
            self._host.refuse(Drop.NOT_AUTHENTIC, f"{why}, so its Hellos are ignored")
            return
        peer = self._peer(hello.sender, hello.transport or hello.address)
        if peer is None:
            return
        key, adjacency = (peer, interface.name), Adjacency(peer, interface.name, hello.address, mac)
        hold_time = min(ceil(self._settings.hold_time), hello.hold_time or _DEFAULT_HOLD_TIME)
        self._alive.hold(key, hold_time)
        is_reconfigured = self._their_sequences.get(key, hello.configuration) != hello.configuration
        self._their_sequences[key] = hello.configuration
        if key not in self._hold_times:  # the peer may be backing off after a refusal
            self._raise_sequence(interface.name)
        if self._hold_times.get(key) != hold_time:
            self._hold_times[key] = hold_time
            self._hellos.start()
            self.send_hello(interface)  # first, so that the peer accepts our connection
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

    def on_connection(self, connection: Connection) -> ConnectionHandler:
        pending = _PendingConnection(connection)
        if (peer := self._active_peer_at(connection.remote)) and not peer.is_held_down:
            self._hand_over(pending, peer)
            return pending
        if len(self._pending) >= _MAX_PENDING:
            self._refuse(next(iter(self._pending)))
        self._pending.hold(pending, _PENDING_TIME)
        return pending

    def on_bad_signature(self, remote: Address, fault: SignatureFault) -> None:
        """Count a refused connection, and log it if it is a known peer's.

        Any other may have overtaken the Hello that tells which key it needs. TCP sends it again.
        """
        self._host.table.count(Drop.NOT_AUTHENTIC)
        if peer := self._active_peer_at(remote):
            peer.on_bad_signature(fault)

    def _lacks_password(self, ldp_id: LdpId) -> bool:
        return self._settings.password_required and not self._passwords.key_of(ldp_id.router)

    def _set_listener_keys(self) -> None:
        if self._is_listening:
            peers = ((peer.id.router, peer.transport) for peer in self.peers.values())
            keys = self._passwords.for_listener(peers)
            if problem := self._host.streams.set_md5_keys(PORT, keys):
                self._host.refuse(Drop.TABLE_FULL, f"LDP cannot use all its passwords: {problem}")

    def _peer(self, ldp_id: LdpId, transport: IPv4Address) -> Peer | None:
        """Find or create the peer with this LDP Identifier. Return None to ignore its Hello."""
        peer = self.peers.get(ldp_id)
        if peer and peer.transport != transport:
            if peer.is_up:  # section 2.5.2: one transport address in all of an LSR's Hellos
                return None
            for name in list(peer.adjacencies):
                self._remove_adjacency((peer, name), Status.SHUTDOWN)
        if ldp_id not in self.peers:
            if len(self.peers) >= self._settings.max_peers:
                self._host.refuse(Drop.TABLE_FULL, f"no room for {ldp_id}; raise ldp.max-peers")
                return None
            key = self._passwords.key_of(ldp_id.router)
            self.peers[ldp_id] = Peer(
                self._host, self._settings, self._next_hops, self._listener, ldp_id, transport, key
            )
            self._set_listener_keys()
        return self.peers[ldp_id]

    def _open(self, peer: Peer) -> None:
        peer.connect()
        for pending in list(self._pending):
            if self._active_peer_at(pending.connection.remote) is peer and not pending.is_closed:
                self._pending.drop(pending)
                self._hand_over(pending, peer)

    def _hand_over(self, pending: _PendingConnection, peer: Peer) -> None:
        """Give a peer its connection, unless that was accepted before the peer's key was known."""
        connection = pending.connection
        if fault := SignatureFault.between(peer.md5_key, connection.md5_key):
            connection.close()
            self.on_bad_signature(connection.remote, fault)
        else:
            pending.hand_to(peer.accept(connection))

    def _active_peer_at(self, remote: Address) -> Peer | None:
        active = (each for each in self.peers.values() if not each.is_passive)
        return next((each for each in active if each.transport == remote), None)

    def _refuse(self, pending: _PendingConnection) -> None:
        self._pending.drop(pending)
        refusal = Notification(Status.REJECTED_NO_HELLO, fatal=True, id=1)
        pending.connection.send(Pdu(LdpId(self._host.router_id), (refusal,)))
        pending.connection.close()
        why = f"an LDP connection from {pending.connection.remote}, which is no peer on a core link"
        self._host.refuse(Drop.NOT_A_NEIGHBOR, why)

    def _remove_adjacency(
        self, key: tuple[Peer, str], status: Status = Status.HOLD_TIMER_EXPIRED
    ) -> None:
        peer, interface = key
        self._alive.drop(key)
        del self._hold_times[key], self._on_link[interface][peer], peer.adjacencies[interface]
        del self._their_sequences[key]
        if not peer.adjacencies:
            del self.peers[peer.id]
            peer.close(status)
            self._set_listener_keys()
        self._on_adjacency_changed(peer, interface)

    def _on_adjacency_changed(self, peer: Peer, interface: str) -> None:
        self._next_hops.refresh_link(interface)
        if peer.is_up or peer.is_restarting:
            self._listener.on_peer_changed(peer)
        self._next_hops.notify()

    def _raise_sequence(self, interface: str) -> int:
        """Raise an interface's Configuration Sequence Number, and return it.

        The number follows the time of day, so that it also rises across a restart.
        """
        number = max(self._our_sequences.get(interface, 0) + 1, int(self._host.time_of_day()))
        self._our_sequences[interface] = number & 0xFFFFFFFF
        return self._our_sequences[interface]

    def _interval(self) -> float:
        shortest = min(self._hold_times.values(), default=self._settings.hold_time)
        return min(self._settings.hello_interval, shortest / 3)

    def _send_hellos(self) -> None:
        if not self._is_listening:
            problem = self._host.streams.listen(PORT, self)
            self._is_listening = problem is None
            self._set_listener_keys()
            if problem and not self._has_warned:
                self._has_warned = True
                self._host.warn("ldp", f"LDP cannot listen: {problem}")
        for interface in self._host.interfaces.values():
            self.send_hello(interface)

"""Gives a simulated router's protocols their TCP connections, as LDP needs for its sessions.

Message objects are delivered reliably and in order, with the link's delay, for as long as the two
routers share a working link. There are no real segments, windows or congestion control.
"""

from collections import deque
from collections.abc import Callable
from itertools import count
from typing import NamedTuple

from lsrd.core.message import Message
from lsrd.core.tcp import (
    CONNECT_TIME,
    NO_ANSWER,
    Acceptor,
    Connection,
    ConnectionHandler,
    Md5Keys,
    SignatureFault,
    key_for,
)
from lsrd.forwarding.entry import Address
from lsrd.sim.clock import VirtualClock
from lsrd.sim.links import TcpSegment, VirtualPort

_RETRANSMISSION_TIME = 0.2
_TRIES = 150
_FIRST_PORT = 49152


class TcpRegistry:
    """Lets the routers of one network find each other's TCP stacks by address.

    Connections run directly between neighbours, whatever the unicast routes say.
    """

    def __init__(self, clock: VirtualClock, owners: Callable[[Address], str | None]) -> None:
        self.clock = clock
        self.owner_of = owners
        self.hosts: dict[str, VirtualStreams] = {}
        self.ports = count()


class VirtualStreams:
    """The `Streams` of one simulated router: its listeners and its connections."""

    def __init__(self, exchange: TcpRegistry, node: str, ports: dict[str, VirtualPort]) -> None:
        self.exchange = exchange
        self.listeners: dict[int, Acceptor] = {}
        self.md5_keys: dict[int, Md5Keys] = {}
        self.connections: dict[_Connection, None] = {}
        self._ports = ports
        exchange.hosts[node] = self

    def listen(self, port: int, acceptor: Acceptor) -> str | None:
        self.listeners[port], self.md5_keys[port] = acceptor, {}
        return None

    def set_md5_keys(self, port: int, keys: Md5Keys) -> str | None:
        self.md5_keys[port] = keys
        return None

    def md5_key_in(self, password_file: str) -> bytes:
        """Return the same key for every file, since the simulator reads none."""
        return b"simulated"

    def stop_listening(self, port: int) -> None:
        del self.listeners[port]

    def connect(
        self,
        local: Address,
        remote: Address,
        port: int,
        endpoint: ConnectionHandler,
        md5_key: bytes | None = None,
    ) -> Connection:
        own_port = _FIRST_PORT + next(self.exchange.ports) % (65536 - _FIRST_PORT)
        connection = _Connection(self, _Ends(local, own_port, remote, port), md5_key)
        connection.endpoint = endpoint
        connection.queue(connection.arrive_as_syn)
        return connection

    def end(self) -> None:
        """Close all listeners and connections, as a kernel does when a process dies."""
        self.listeners.clear()
        for connection in list(self.connections):
            connection.close()

    def port_to(self, node: str | None) -> VirtualPort | None:
        """Return a port that reaches the node and works in both directions, if there is one."""
        for port in self._ports.values():
            peers = port.attachment.segment.attachments if port.is_two_way else ()
            if node in self.exchange.hosts:
                theirs = self.exchange.hosts[node]._ports
                if any(each.node == node and theirs[each.name].is_two_way for each in peers):
                    return port
        return None


class _Ends(NamedTuple):
    local: Address
    local_port: int
    remote: Address
    remote_port: int


class _Connection:
    """One end of a TCP connection. `other` is the far end, once that has accepted."""

    def __init__(self, streams: VirtualStreams, ends: _Ends, md5_key: bytes | None) -> None:
        self.remote = ends.remote
        self.md5_key = md5_key
        self.endpoint: ConnectionHandler | None = None
        self.other: _Connection | None = None
        self._streams = streams
        self._ends = ends
        self._node = streams.exchange.owner_of(ends.remote)
        self._waiting: deque[tuple[Callable[[], None], Message | None]] = deque()
        self._is_closed = False
        self._sent = 0
        self._last_arrival = 0.0
        streams.connections[self] = None

    def send(self, message: Message) -> None:
        if not self._is_closed:
            self.queue(lambda: self._deliver(message), message)

    def close(self) -> None:
        if not self._is_closed:
            self._is_closed, self.endpoint = True, None
            del self._streams.connections[self]
            self.queue(lambda: self.other._on_peer_closed() if self.other else None)

    def queue(self, arrival: Callable[[], None], message: Message | None = None) -> None:
        """Have `arrival` called when this message, or this SYN or FIN, reaches the far end."""
        self._waiting.append((arrival, message))
        if len(self._waiting) == 1:
            self._transmit(_TRIES)

    def arrive_as_syn(self) -> None:
        far = self._streams.exchange.hosts[self._node or ""]
        local, local_port, remote, remote_port = self._ends
        if (acceptor := far.listeners.get(remote_port)) is None:
            self._on_peer_closed()
        elif fault := SignatureFault.between(
            key_for(far.md5_keys[remote_port], local), self.md5_key
        ):
            acceptor.on_bad_signature(local, fault)
            clock = self._streams.exchange.clock
            clock.call_at(clock.time() + CONNECT_TIME, lambda: self._on_peer_closed(NO_ANSWER))
        else:
            ends = _Ends(remote, remote_port, local, local_port)
            self.other = _Connection(far, ends, self.md5_key)
            self.other.other = self
            self.other.queue(lambda: self.endpoint.on_open() if self.endpoint else None)
            self.other.endpoint = acceptor.on_connection(self.other)

    def _deliver(self, message: Message) -> None:
        if self.other and self.other.endpoint:
            self.other.endpoint.on_data(message)

    def _on_peer_closed(self, if_never_open: str = "connection refused") -> None:
        endpoint = self.endpoint
        self.close()
        if endpoint:
            endpoint.on_close(None if self.other else if_never_open)

    def _transmit(self, tries: int) -> None:
        clock, port = self._streams.exchange.clock, self._streams.port_to(self._node)
        if port is None:
            again = (lambda: self._transmit(tries - 1)) if tries else self._on_peer_closed
            clock.call_at(clock.time() + _RETRANSMISSION_TIME, again)
            return
        while self._waiting:
            arrival, message = self._waiting.popleft()
            if message:
                received = self.other._sent if self.other else 0
                segment = TcpSegment(message, *self._ends, self._sent, received)
                self._sent += port.tap_segment(segment)
            self._last_arrival = max(self._last_arrival, clock.time() + port.delay)
            clock.call_at(self._last_arrival, arrival)

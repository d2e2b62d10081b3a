"""Generates thousands of streams from one socket, with members that join by the kernel's IGMP."""

import socket
import time
from collections import Counter
from contextlib import ExitStack, suppress
from ipaddress import IPv4Address
from struct import Struct

from lsrd.lab.lab import Lab

PORT = 9000
PERIOD = 1.0

_DATAGRAM = Struct("!II56x")  # stream, round
_GROUPS_A_SOCKET = 20  # Linux's default igmp_max_memberships
_PKTINFO, _ADD_SOURCE_MEMBERSHIP, _RCVBUFFORCE = 8, 39, 33


class Crowd(ExitStack):
    """Many groups with one member each. In each round, a datagram is sent to every group."""

    def __init__(
        self, lab: Lab, source: str, hosts: list[str], first: str, size: int, port: int = PORT
    ) -> None:
        super().__init__()
        self._lab, self._source, self._hosts = lab, source, hosts
        self._port = port
        self._groups = [str(IPv4Address(first) + number) for number in range(size)]
        self._sender = self._socket(source)
        self._sender.setsockopt(socket.IPPROTO_IP, socket.IP_MULTICAST_TTL, 16)
        self._sender.setsockopt(socket.IPPROTO_IP, socket.IP_MULTICAST_IF, self._address(source))
        self._receivers = [self._receiver(host) for host in hosts]
        self._round, self._due = 0, 0.0
        self._latest = [0] * size
        self._arrivals: Counter[int] = Counter()
        """The number of datagrams that have arrived from each round."""
        self.received = self.doubled = 0
        self.companion: Crowd | None = None
        """Another crowd that sends whenever this one runs."""

    @property
    def sent(self) -> int:
        return self._round * len(self._groups)

    @property
    def delivering(self) -> int:
        """Return the number of members that have received a datagram."""
        return sum(map(bool, self._latest))

    def lost_during(self, seconds: float) -> int:
        """Run for so long, and count the datagrams of that time that never arrive."""
        first = self._round + 1
        self.run(seconds)
        rounds = range(first, self._round + 1)
        self.run(2 * PERIOD)
        return sum(len(self._groups) - self._arrivals[each] for each in rounds)

    def join(self, by_source: bool) -> None:
        """Join every group.

        The receiving sockets do not hold the memberships, because Linux searches a socket's list of
        groups for each datagram.
        """
        option = _ADD_SOURCE_MEMBERSHIP if by_source else socket.IP_ADD_MEMBERSHIP
        source = self._address(self._source) if by_source else b""
        for turn, host in enumerate(self._hosts):
            rest = self._address(host) + source
            for number, group in enumerate(self._groups[turn :: len(self._hosts)]):
                if number % _GROUPS_A_SOCKET == 0:
                    holder = self._socket(host)
                holder.setsockopt(socket.IPPROTO_IP, option, socket.inet_aton(group) + rest)

    def run(self, seconds: float) -> None:
        end = time.monotonic() + seconds
        while time.monotonic() < end:
            self._step()

    def run_until_all_deliver(self, within: float) -> bool:
        """Run until each member has a datagram that was sent after this call."""
        before, end = self._round, time.monotonic() + within
        self._due = 0.0
        while min(self._latest) <= before:
            if time.monotonic() > end:
                return False
            self._step()
        return True

    def _step(self) -> None:
        if time.monotonic() >= self._due:
            self._round, self._due = self._round + 1, time.monotonic() + PERIOD
            for number, group in enumerate(self._groups):
                self._send(_DATAGRAM.pack(number, self._round), group)
        if self.companion:
            self.companion._step()
        time.sleep(0.01)
        for receiver in self._receivers:
            with suppress(BlockingIOError):
                while True:
                    number, turn = _DATAGRAM.unpack(receiver.recv(128, socket.MSG_DONTWAIT))
                    self.received += 1
                    self._arrivals[turn] += turn != self._latest[number]
                    self.doubled += turn == self._latest[number]
                    self._latest[number] = max(turn, self._latest[number])

    def _send(self, datagram: bytes, group: str) -> None:
        self._sender.sendto(datagram, (group, self._port))

    def _receiver(self, host: str) -> socket.socket:
        receiver = self._socket(host)
        receiver.setsockopt(socket.SOL_SOCKET, _RCVBUFFORCE, 32 << 20)
        receiver.bind(("", self._port))
        return receiver

    def _socket(self, host: str) -> socket.socket:
        with self._lab.inside(host):
            return self.enter_context(socket.socket(socket.AF_INET, socket.SOCK_DGRAM))

    def _address(self, host: str) -> bytes:
        return socket.inet_aton(self._lab.address(host))


class Broadcasters(Crowd):
    """A broadcast has a tree for each source, so here the addresses are those of senders."""

    def join(self, by_source: bool) -> None:
        """Do nothing, since every host receives a broadcast."""

    def __enter__(self) -> "Broadcasters":
        self._sender.setsockopt(socket.SOL_SOCKET, socket.SO_BROADCAST, 1)
        with self._lab.inside(self._source):
            index = max(index for index, _ in socket.if_nameindex())
        self._interface = Struct("i").pack(index)
        return self

    def _send(self, datagram: bytes, group: str) -> None:
        origin = socket.IPPROTO_IP, _PKTINFO, self._interface + socket.inet_aton(group) + bytes(4)
        self._sender.sendmsg([datagram], [origin], 0, ("255.255.255.255", self._port))

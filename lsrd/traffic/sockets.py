"""Sends and receives test traffic on real UDP sockets, for `lsrd send`, `lsrd listen` and the lab.

A `Sender` paces a numbered stream. A `Listener` joins a group, and tallies what arrives. Each
socket stays in the network namespace in which it was created.
"""

import errno
import secrets
import socket
import struct
import time
from collections.abc import Collection, Iterator
from contextlib import contextmanager
from ipaddress import ip_address
from math import inf
from typing import Any, Self

from lsrd.errors import BadInput, Failure
from lsrd.traffic.probe import (
    BROADCAST,
    MAX_SIZE,
    MIN_SIZE,
    PORT,
    SIZE,
    TTL,
    Address,
    ProbePayload,
    is_link_scoped,
    parse_group,
)
from lsrd.traffic.tally import ListenerTally

_BUFFER = 16 << 20

_LONGEST_WAIT = 1.0
"""Python misses a signal that comes just before a blocking call until that call returns."""

# Linux's numbers, which the socket module lacks.
_SO_RCVBUFFORCE, _SO_TIMESTAMPNS, _SO_MEMINFO = 33, 35, 55
_MCAST_JOIN_GROUP, _MCAST_BLOCK_SOURCE, MCAST_JOIN_SOURCE_GROUP = 42, 43, 46
_IP_MULTICAST_ALL, _IPV6_MULTICAST_ALL = 49, 29
_TIMESPEC = struct.Struct("ll")


class _Endpoint:
    """A UDP socket for one group and port, whose errors say what to do about them."""

    def __init__(
        self, group: Address | str, port: int, interface: str | None, is_bound: bool = True
    ) -> None:
        """`group` must be a group if it is text. An address object may also be unicast."""
        self.group, self.port = parse_group(group) if isinstance(group, str) else group, port
        self._index = _index_of(interface) if interface else 0
        self._is_ipv6 = self.group.version == 6
        self._level = socket.IPPROTO_IPV6 if self._is_ipv6 else socket.IPPROTO_IP
        self._address = (str(self.group), port, 0, self._index)[: 4 if self._is_ipv6 else 2]
        with self._explaining_errors("use"):
            family = socket.AF_INET6 if self._is_ipv6 else socket.AF_INET
            self.socket = socket.socket(family, socket.SOCK_DGRAM)
        if interface and is_bound:
            self.socket.setsockopt(socket.SOL_SOCKET, socket.SO_BINDTODEVICE, interface.encode())

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def close(self) -> None:
        self.socket.close()

    @contextmanager
    def _explaining_errors(self, action: str) -> Iterator[None]:
        try:
            yield
        except OSError as error:
            cause = error.strerror
            unreachable = errno.ENETUNREACH, errno.ENODEV
            if self._is_ipv6 and error.errno in (*unreachable, errno.EADDRNOTAVAIL):
                cause = "no interface has an IPv6 address that is ready; a lab needs --ipv6"
            elif self._is_ipv6 and error.errno == errno.EINVAL and not self._index:
                cause = "a group that stays on its link needs an --interface"
            elif error.errno in unreachable:
                cause = (
                    "no route leads to it; add a default route, or name an --interface that is up"
                )
            elif error.errno == errno.ENOBUFS:
                limit = "ipv6.mld_max_msf" if self._is_ipv6 else "ipv4.igmp_max_msf"
                cause = f"over the kernel's limit; raise the sysctl net.{limit}"
            raise Failure(f"cannot {action} {self.group} port {self.port}: {cause}") from None


class Sender(_Endpoint):
    """Sends one stream. Its sequence numbers carry on from one `send` to the next."""

    def __init__(
        self,
        group: Address | str,
        port: int = PORT,
        *,
        size: int = SIZE,
        ttl: int = TTL,
        interface: str | None = None,
    ) -> None:
        if not MIN_SIZE <= size <= MAX_SIZE:
            raise BadInput(f"a datagram of {size} bytes is not within {MIN_SIZE} to {MAX_SIZE}")
        super().__init__(group, port, interface)
        self.size = size
        self.stream = secrets.randbits(32)
        self.sent = 0
        if self._is_ipv6:
            self.socket.setsockopt(self._level, socket.IPV6_MULTICAST_HOPS, ttl)
        elif not self.group.is_multicast:
            self.socket.setsockopt(socket.SOL_SOCKET, socket.SO_BROADCAST, 1)
            self.socket.setsockopt(socket.IPPROTO_IP, socket.IP_TTL, ttl)
        else:
            self.socket.setsockopt(socket.IPPROTO_IP, socket.IP_MULTICAST_TTL, ttl)

    def source(self) -> Address:
        """Return the address that the kernel sends from. Without a route, fail as `send` would."""
        with (
            self._explaining_errors("send to"),
            socket.socket(self.socket.family, self.socket.type) as test,
        ):
            test.setsockopt(socket.SOL_SOCKET, socket.SO_BROADCAST, 1)
            if device := self.socket.getsockopt(socket.SOL_SOCKET, socket.SO_BINDTODEVICE, 16):
                test.setsockopt(socket.SOL_SOCKET, socket.SO_BINDTODEVICE, device)
            test.connect(self._address)  # connecting a UDP socket sends nothing
            return ip_address(test.getsockname()[0])

    def send(self, count: int = 1, rate: float = inf) -> None:
        """Send `count` datagrams, `rate` a second."""
        start = time.monotonic()
        with self._explaining_errors("send to"):
            for i in range(count):
                if (early := start + i / rate - time.monotonic()) > 0:
                    time.sleep(early)
                payload = ProbePayload(self.stream, self.sent, time.time()).encode(self.size)
                self.socket.sendto(payload, self._address)
                self.sent += 1


class Listener(_Endpoint):
    """A member of a group, from when it is created until it is closed.

    The kernel timestamps each arrival, so delays are right however late `receive` is called.
    """

    def __init__(
        self,
        group: Address | str,
        port: int = PORT,
        *,
        interface: str | None = None,
        include: Collection[Address | str] = (),
        exclude: Collection[Address | str] = (),
        on_a_router: bool = False,
    ) -> None:
        """With `on_a_router`, datagrams count whichever interface they arrive on.

        If programs there have joined a group on several interfaces, lsrd delivers it on only one.
        """
        if include and exclude:
            raise BadInput("a membership includes sources or excludes them, not both")
        if (include or exclude) and str(group) == str(BROADCAST):
            raise BadInput(f"{BROADCAST} has no source filters; they are part of IGMP")
        included, excluded = set(map(ip_address, include)), set(map(ip_address, exclude))
        for source in included | excluded:
            if (source.version == 6) != (":" in str(group)):
                raise BadInput(f"{source} cannot send to {group}; they differ in their IP version")
        on_a_router = on_a_router and not is_link_scoped(parse_group(str(group)))
        super().__init__(group, port, interface, is_bound=not on_a_router)
        self.tally = ListenerTally()
        self.socket.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
        all_groups = _IPV6_MULTICAST_ALL if self._is_ipv6 else _IP_MULTICAST_ALL
        self.socket.setsockopt(self._level, all_groups, on_a_router)
        enable_timestamps(self.socket)
        try:
            with self._explaining_errors("listen to"):
                self.socket.bind(self._address)
                if self.group.is_multicast:
                    self._join(included, excluded)
        except Failure:
            self.close()
            raise

    @property
    def overflowed(self) -> int:
        """The number of datagrams that the network delivered, but the full socket had to drop."""
        memory_info = self.socket.getsockopt(socket.SOL_SOCKET, _SO_MEMINFO, 36)
        drops: int = struct.unpack("9I", memory_info)[8]
        return drops

    def receive(self, count: float = inf, seconds: float = 0.0) -> ListenerTally:
        """Read what has arrived, and wait `seconds` for more, or until the tally has `count`."""
        deadline = time.time() + seconds
        while self.tally.received < count:
            self.socket.settimeout(min(max(deadline - time.time(), 0), _LONGEST_WAIT))
            try:
                payload, (source, *_), arrival = recv_timestamped(self.socket, MIN_SIZE)
            except (BlockingIOError, TimeoutError):
                if time.time() < deadline:
                    continue
                break
            self.tally.add(source, payload, arrival)
            if arrival > deadline:  # or a fast sender would keep this loop going for ever
                break
        return self.tally

    def _join(self, include: set[Address], exclude: set[Address]) -> None:
        if not include:
            set_membership(self.socket, _MCAST_JOIN_GROUP, self._index, self.group)
        for option, sources in (MCAST_JOIN_SOURCE_GROUP, include), (_MCAST_BLOCK_SOURCE, exclude):
            for source in sources:
                set_membership(self.socket, option, self._index, self.group, source)


def set_membership(member: socket.socket, option: int, index: int, *addresses: Address) -> None:
    """Set a membership option (RFC 3678, section 5.1) for a group, and for a source if it has one.

    Its value is an interface index, and then a sockaddr_storage for each address.
    """
    is_ipv6 = member.family == socket.AF_INET6
    layout = "H6x16s104x" if is_ipv6 else "H2x4s120x"
    request = struct.pack("I0L", index) + b"".join(
        struct.pack(layout, member.family, address.packed) for address in addresses
    )
    member.setsockopt(socket.IPPROTO_IPV6 if is_ipv6 else socket.IPPROTO_IP, option, request)


def enable_timestamps(receiver: socket.socket) -> None:
    """Have the kernel timestamp arrivals, and enlarge the receive buffer as far as allowed."""
    receiver.setsockopt(socket.SOL_SOCKET, _SO_TIMESTAMPNS, 1)
    try:
        receiver.setsockopt(socket.SOL_SOCKET, _SO_RCVBUFFORCE, _BUFFER)
    except PermissionError:
        receiver.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, _BUFFER)


def recv_timestamped(receiver: socket.socket, size: int) -> tuple[bytes, Any, float]:
    """Return what `recvfrom` would, and the kernel's time of arrival."""
    data, [(_, _, stamp)], _, address = receiver.recvmsg(size, socket.CMSG_SPACE(_TIMESPEC.size))
    seconds, nanoseconds = _TIMESPEC.unpack(stamp)
    return data, address, seconds + nanoseconds / 1e9


def _index_of(interface: str) -> int:
    try:
        return socket.if_nametoindex(interface)
    except OSError:
        known = ", ".join(name for _, name in socket.if_nameindex())
        raise BadInput(f'there is no interface "{interface}" here, only {known}') from None

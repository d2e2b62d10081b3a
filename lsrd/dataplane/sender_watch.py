"""Tells a data plane by which interfaces the router's own programs send multicast or broadcast.

A tap on an interface slows every forwarded copy down, so an interface gets one only when a program
needs it. Netfilter's output hook sees only the router's own packets. There an nftables table queues
those that lsrd might forward, if they leave by one of its interfaces that has no tap. The daemon
lets them go on once it has added one. No other packet ever waits. The table also logs the kernel's
IGMP and MLD reports on those interfaces, which a tap would otherwise show.

Each IP version has such a table. They belong to a socket, so they end with the daemon, and
`nft flush ruleset` spares them.
"""

import asyncio
import errno
import logging
import os
import socket
from collections import Counter
from collections.abc import Awaitable, Callable, Collection, Iterable, Iterator
from contextlib import suppress
from struct import Struct, pack, unpack_from

from pyroute2.netlink import NETLINK_NETFILTER, NLM_F_CREATE, NLM_F_REQUEST

from lsrd.dataplane import sockets
from lsrd.dataplane.filters import OUR_MARK
from lsrd.dataplane.netlink import attribute, attributes
from lsrd.forwarding import ipv4, ipv6
from lsrd.forwarding.drops import Drop
from lsrd.forwarding.local import LOCAL_PORT

log = logging.getLogger("lsrd.dataplane")

NUMBER = 6456
"""The number of lsrd's netfilter queue, and of its log group."""
MAX_WAITING = 4096
"""The most packets that wait for a tap. Further ones go on their way, and lsrd misses them."""

# From linux/netfilter/nfnetlink*.h and nf_tables.h. A message's type has its subsystem on top.
_QUEUED, _VERDICT, _QUEUE_CONFIG, _LOGGED, _LOG_CONFIG = 0x300, 0x301, 0x302, 0x400, 0x401
_NEW_TABLE, _NEW_CHAIN, _NEW_RULE, _BEGIN, _END, _NFTABLES = 0xA00, 0xA03, 0xA06, 16, 17, 10
_NEW_SET, _NEW_ELEMENT, _DELETE_ELEMENT, _INDEX_TYPE, _PORT_TYPE = 0xA09, 0xA0C, 0xA0E, 20, 13
_SET_ID, _SET_USER_DATA, _IN_HOST_ORDER = 10, 13, pack("=BBI", 0, 4, 1)
_BIND, _COPY_META, _FAIL_OPEN, _KEEP_BATCHES, _BYPASS = 1, 1, 1, 4, 1
_PACKET_ID, _OUTGOING_INDEX = 1, 6
_OWNED, _OUTPUT, _AFTER_FIREWALLS, _ACCEPT = 2, 3, 1000, 1
_MARK, _INTERFACE, _NETWORK_HEADER, _TRANSPORT_HEADER, _REGISTER = 3, 5, 1, 2, 1
_EQUAL, _AT_MOST, _AT_LEAST, _NOT_IN_SET = 0, 3, 5, 1
_HEADER = Struct("=IHH8xBx2s")  # nlmsghdr, and nfgenmsg with its family and resource
_FAMILIES = socket.AF_INET, socket.AF_INET6
_NAME, _CHAIN, _UNTAPPED, _PORTS = "lsrd", "programs", "untapped", "broadcast_ports"
_SO_RCVBUFFORCE = 33


class SenderWatch:
    """Knows which interfaces need a tap. If the kernel cannot tell, they all do."""

    def __init__(self, drops: Counter[Drop], tap: Callable[[int], Awaitable[None]]) -> None:
        """`tap` gets the index of an interface that has come to need one."""
        self._drops = drops
        self._tap = tap
        self.on_report: Callable[[], object] | None = None
        """Is called when the kernel sends an IGMP or MLD report."""
        self._senders = {LOCAL_PORT.index}
        self._ports: set[int] = set()
        self._readable = asyncio.Event()
        self._sockets: list[socket.socket] = []
        self._task: asyncio.Task[None] | None = None
        try:
            self._open()
        except OSError as error:
            self._close_sockets()
            log.info(
                "nftables cannot queue packets (%s), so every interface is tapped for this router's"
                " programs, which slows forwarding by up to a tenth",
                error.strerror,
            )
        else:
            asyncio.get_running_loop().add_reader(self._events, self._readable.set)
            self._task = asyncio.create_task(self._run())

    def needs_tap(self, index: int) -> bool:
        return not self._sockets or index in self._senders

    def watch(self, index: int) -> None:
        """Queue the packets that programs send by an interface, unless it needs a tap already."""
        if not self.needs_tap(index) and not self._change_untapped(_NEW_ELEMENT, index):
            self._senders.add(index)

    def unwatch(self, index: int) -> None:
        self._change_untapped(_DELETE_ELEMENT, index)

    def add(self, index: int) -> None:
        """Note that an interface has a tap."""
        self._senders.add(index)
        self.unwatch(index)

    def set_broadcast_ports(self, ports: Collection[int]) -> None:
        """Queue the broadcasts to these UDP ports. Others, such as DHCP's, never wait."""
        for port in self._ports.symmetric_difference(ports):
            kind = _NEW_ELEMENT if port in ports else _DELETE_ELEMENT
            self._change_set(kind, _PORTS, port.to_bytes(2), [socket.AF_INET])
        self._ports = set(ports)

    async def close(self) -> None:
        if task := self._task:
            self._task = None
            loop = asyncio.get_running_loop()
            loop.remove_reader(self._events)
            task.cancel()
            await asyncio.wait([task])
            await loop.run_in_executor(None, self._close_sockets)  # it takes an RCU grace period

    def _open(self) -> None:
        for _ in range(2):
            kind = socket.SOCK_RAW | socket.SOCK_NONBLOCK
            self._sockets.append(socket.socket(socket.AF_NETLINK, kind, NETLINK_NETFILTER))
        self._events, self._owner = self._sockets
        self._events.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, sockets.BUFFER)
        with suppress(PermissionError):  # in a user namespace
            self._events.setsockopt(socket.SOL_SOCKET, _SO_RCVBUFFORCE, sockets.BUFFER)
        only_headers, flags = pack("!IBx", 0, _COPY_META), _FAIL_OPEN | _KEEP_BATCHES
        queue = _fields(pack("B3x", _BIND), only_headers, MAX_WAITING, flags, flags)
        _request(self._events, _message(_QUEUE_CONFIG, queue, NUMBER))
        group = _fields(bytes([_BIND]), only_headers, None, None, 1)  # each packet at once
        _request(self._events, _message(_LOG_CONFIG, group, NUMBER))
        self._change_tables(message for family in _FAMILIES for message in _table(family))

    def _close_sockets(self) -> None:
        while self._sockets:  # the tables go first
            self._sockets.pop().close()

    def _change_tables(self, messages: Iterable[bytes]) -> None:
        begin, end = (_message(kind, b"", _NFTABLES) for kind in (_BEGIN, _END))
        _request(self._owner, b"".join([begin, *messages, end]))

    def _change_untapped(self, kind: int, index: int) -> bool:
        return self._change_set(kind, _UNTAPPED, pack("I", index), _FAMILIES)

    def _change_set(self, kind: int, name: str, key: bytes, families: Iterable[int]) -> bool:
        """Add an element to a set of each of these tables, or delete it. Tell if that was done."""
        body = _fields(_NAME, name, _fields(_fields(_fields(key))))
        with suppress(OSError):  # there is no such element, or the tables have been closed
            if self._sockets:
                self._change_tables(_message(kind, body, family=family) for family in families)
                return True
        return False

    async def _run(self) -> None:
        try:
            await self._serve()
        except Exception:  # without a reader, the programs' packets would wait for ever
            log.exception("cannot go on watching for this router's programs")
            asyncio.get_running_loop().remove_reader(self._events)
            self._task = None
            self._close_sockets()

    async def _serve(self) -> None:
        """Release the queued packets in order, each once its interface is tapped.

        An interface is unwatched only when none waits, or newer packets would overtake those.
        """
        tapped: list[int] = []
        while await self._readable.wait():
            self._readable.clear()
            for _ in range(MAX_WAITING):
                if queued := self._next_queued():
                    packet, index = queued
                    if index not in self._senders:
                        self._senders.add(index)
                        await self._tap(index)
                        tapped.append(index)
                    self._release(packet)
                elif tapped:
                    self.add(tapped.pop())
                else:
                    break
            else:  # a program sends faster than the daemon releases
                while tapped:
                    self.add(tapped.pop())

    def _next_queued(self) -> tuple[bytes, int] | None:
        """Return the id and the interface of the next packet that waits, and pass reports on."""
        for _ in range(MAX_WAITING):
            try:
                message = self._events.recv(4096)
            except OSError as error:
                if error.errno != errno.ENOBUFS:
                    break
                self._drops[Drop.OVERRUN] += 1  # the kernel does not say how many
                continue
            if (kind := _HEADER.unpack_from(message)[1]) == _QUEUED:
                found = dict(attributes(message, _HEADER.size))
                return found[_PACKET_ID][:4], int.from_bytes(found.get(_OUTGOING_INDEX, b""))
            if kind == _LOGGED and self.on_report:
                asyncio.get_running_loop().call_soon(self.on_report)
        return None

    def _release(self, packet: bytes) -> None:
        self._events.send(_message(_VERDICT, _fields(None, pack("!I", _ACCEPT) + packet), NUMBER))


def _table(family: int) -> Iterator[bytes]:
    """Yield the messages that make one IP version's table. Each rule goes before earlier ones."""
    hook = _fields(_OUTPUT, _AFTER_FIREWALLS)
    yield _message(_NEW_TABLE, _fields(_NAME, _OWNED), family=family)
    yield _message(
        _NEW_CHAIN, _fields(_NAME, None, _CHAIN, hook, None, None, "filter"), family=family
    )
    yield _set(family, _UNTAPPED, _INDEX_TYPE, 4)
    # The native `queue` is missing from more kernels than this target, which iptables uses too.
    queue = _expression("target", "NFQUEUE", 3, pack("HHH2x", NUMBER, 1, _BYPASS))
    if family == socket.AF_INET:
        first, last = socket.inet_aton("224.0.1.0"), socket.inet_aton("239.255.255.255")
        is_routed = _header(16, first, _AT_LEAST) + _compare(_AT_MOST, last)
        is_report = _header(9, bytes([ipv4.IGMP]))
        is_broadcast = _header(16, b"\xff" * 4) + _header(9, bytes([ipv4.UDP]))
        port = _expression("payload", _REGISTER, _TRANSPORT_HEADER, 2, 2)
        yield _set(family, _PORTS, _PORT_TYPE, 2)
        yield _rule(family, is_broadcast, port, _expression("lookup", _PORTS, _REGISTER), queue)
    else:
        is_multicast = _header(24, b"\xff")
        is_routed = is_multicast + _header(25, b"\x03", _AT_LEAST, mask=b"\x0f")  # its scope
        has_options = _header(6, bytes([ipv6.HOP_BY_HOP]))
        is_report = is_multicast + has_options + _header(ipv6.HEADER, bytes([ipv6.ICMP]))
    is_unwatched = _expression("lookup", _UNTAPPED, _REGISTER, None, None, _NOT_IN_SET)
    yield _rule(family, is_routed, queue)
    yield _rule(family, is_report, _expression("log", NUMBER.to_bytes(2)), _accept())
    yield _rule(family, _meta(_MARK), _compare(_EQUAL, pack("I", OUR_MARK)), _accept())
    yield _rule(family, _meta(_INTERFACE), is_unwatched, _accept())


def _set(family: int, name: str, key_type: int, key_size: int) -> bytes:
    body = _fields(_NAME, name, 0, key_type, key_size) + attribute(_SET_ID, bytes(4))
    if key_type == _INDEX_TYPE:  # or `nft list` would show the indexes with their bytes swapped
        body += attribute(_SET_USER_DATA, _IN_HOST_ORDER)
    return _message(_NEW_SET, body, family=family)


def _rule(family: int, *expressions: bytes) -> bytes:
    return _message(_NEW_RULE, _fields(_NAME, _CHAIN, None, b"".join(expressions)), family=family)


def _meta(key: int) -> bytes:
    return _expression("meta", _REGISTER, key)


def _header(offset: int, value: bytes, relation: int = _EQUAL, mask: bytes = b"") -> bytes:
    """Return the expressions that compare bytes of the IP header with a value."""
    size = len(value)
    steps = _expression("payload", _REGISTER, _NETWORK_HEADER, offset, size)
    if mask:
        operands = _fields(mask), _fields(bytes(size))
        steps += _expression("bitwise", _REGISTER, _REGISTER, size, *operands)
    return steps + _compare(relation, value)


def _compare(relation: int, value: bytes) -> bytes:
    return _expression("cmp", _REGISTER, relation, _fields(value))


def _accept() -> bytes:
    return _expression("immediate", 0, _fields(None, _fields(_ACCEPT)))


def _expression(name: str, *values: int | str | bytes | None) -> bytes:
    return _fields(_fields(name, _fields(*values)))


def _fields(*values: int | str | bytes | None) -> bytes:
    """Return attributes whose types count up from 1. None leaves a type out."""
    given = ((kind, value) for kind, value in enumerate(values, 1) if value is not None)
    return b"".join(attribute(kind, _packed(value)) for kind, value in given)


def _packed(value: int | str | bytes) -> bytes:
    if isinstance(value, str):
        return value.encode() + b"\0"
    return value.to_bytes(4) if isinstance(value, int) else value


def _message(kind: int, body: bytes, resource: int = 0, family: int = 0) -> bytes:
    flags = NLM_F_REQUEST | NLM_F_CREATE
    return _HEADER.pack(_HEADER.size + len(body), kind, flags, family, resource.to_bytes(2)) + body


def _request(netlink: socket.socket, messages: bytes) -> None:
    """Send messages, and raise the kernel's error. It answers at once, and only if it refuses."""
    netlink.send(messages)
    with suppress(BlockingIOError):
        code = -unpack_from("16xi", netlink.recv(4096))[0]
        raise OSError(code, os.strerror(code))

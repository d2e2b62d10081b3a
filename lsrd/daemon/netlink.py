"""Implements a small rtnetlink client, through which the daemon reads the kernel's network state.

It dumps, subscribes to and decodes links, addresses, neighbours, next-hop objects, policy rules and
routes. The messages are unpacked here because pyroute2 takes about 200 microseconds over each
route, and does not know next-hop objects. The numbers and layouts are from Linux's headers.
"""

import errno
import os
import socket
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass
from functools import lru_cache
from ipaddress import IPv4Interface, IPv6Interface, ip_interface
from struct import Struct
from sys import byteorder
from typing import NamedTuple

from lsrd.dataplane.netlink import attribute, attributes
from lsrd.dataplane.sockets import set_buffer
from lsrd.forwarding.entry import Mac

RTM_NEWLINK, RTM_DELLINK, _RTM_GETLINK = 16, 17, 18
RTM_NEWADDR, RTM_DELADDR, _RTM_GETADDR = 20, 21, 22
RTM_NEWROUTE, RTM_DELROUTE, _RTM_GETROUTE = 24, 25, 26
RTM_NEWNEIGH, _RTM_GETNEIGH = 28, 30
RTM_NEWRULE, RTM_DELRULE, _RTM_GETRULE = 32, 33, 34
RTM_NEWNEXTHOP, RTM_DELNEXTHOP, _RTM_GETNEXTHOP = 104, 105, 106
NLM_F_REPLACE, NLM_F_APPEND = 0x100, 0x800
RT_TABLE_DEFAULT, RT_TABLE_MAIN, RT_TABLE_LOCAL = 253, 254, 255
RTN_UNICAST, RTN_LOCAL = 1, 2

ROUTE_GROUPS = 7, 11
"""The netlink multicast groups for IPv4 and IPv6 routes."""
LINK_GROUPS = 1, 5, 9, 8, 19, 32
"""The groups for links, IPv4 and IPv6 addresses, IPv4 and IPv6 rules, and next-hop objects."""
NEIGHBOR_GROUPS = (3,)

_NLMSG_ERROR, _NLMSG_DONE = 2, 3
_NLM_F_REQUEST, _NLM_F_DUMP_INTR, _NLM_F_DUMP, _NLM_F_CREATE = 0x1, 0x10, 0x300, 0x400
_SOL_NETLINK, _NETLINK_GET_STRICT_CHK = 270, 12
_IFLA_ADDRESS, _IFLA_IFNAME, _IFLA_MTU, _IFLA_MASTER, _IFLA_LINKINFO = 1, 3, 4, 10, 18
_IFLA_PROP_LIST, _IFLA_INFO_KIND, _IFLA_INFO_SLAVE_KIND = 52, 1, 4
_IFF_UP, _IFF_WORKING = 0x1, 0x1 | 0x40 | 0x10000  # up, running, and with a carrier
_ARPHRD_ETHER = 1
_IFA_ADDRESS, _IFA_LOCAL, _IFA_F_DADFAILED = 1, 2, 0x08
_RTA_DST, _RTA_OIF, _RTA_GATEWAY, _RTA_PRIORITY, _RTA_PREFSRC, _RTA_METRICS = 1, 4, 5, 6, 7, 8
_RTA_MULTIPATH, _RTA_FLOW, _RTA_TABLE, _RTA_VIA, _RTA_ENCAP, _RTA_NH_ID = 9, 11, 15, 18, 22, 30
_RTM_F_CLONED, _RTM_F_LOOKUP_TABLE, _RTM_F_FIB_MATCH = 0x200, 0x1000, 0x2000
_RTNH_F_DEAD, _RTNH_F_ONLINK = 1, 4
_NHA_ID, _NHA_GROUP, _NHA_BLACKHOLE, _NHA_OIF, _NHA_GATEWAY = 1, 2, 4, 5, 6
_FRA_PRIORITY, _FRA_TABLE, _FRA_L3MDEV = 6, 15, 19
_NDA_DST, _NDA_LLADDR, _NTF_USE, _NTF_EXT_LEARNED = 1, 2, 0x01, 0x10
_NUD_STATIC = 0x40 | 0x80  # NUD_NOARP and NUD_PERMANENT

_HEADER = Struct("IHH8x")  # struct nlmsghdr
_ATTRIBUTE = Struct("HH")  # struct rtattr
_LINK = Struct("BxHiI4x")  # struct ifinfomsg
_ADDRESS = Struct("BBBxI")  # struct ifaddrmsg
_ROUTE = Struct("8BI")  # struct rtmsg, and struct fib_rule_hdr
_PATH = Struct("HBBi")  # struct rtnexthop
_NEIGHBOR = Struct("B3xiHBx")  # struct ndmsg
_NEXTHOP = Struct("8x")  # struct nhmsg
_MEMBER = Struct("I4x")  # struct nexthop_grp

_ADDRESS_SIZES: dict[int, int] = {socket.AF_INET: 4, socket.AF_INET6: 16}
_EMPTY_DUMP_ERRORS = errno.ENOENT, errno.ENODEV, errno.EOPNOTSUPP, errno.EAFNOSUPPORT
"""The errors that end a dump if the kernel lacks that table, link, feature or address family."""
_MAX_DATAGRAM = 1 << 16
_BUFFER = 16 << 20  # holds about 40,000 notifications, and takes no memory while it is empty

PrefixKey = bytes
"""A prefix in compact form: its packed address, and then one byte with its length."""


class NetlinkMessage(NamedTuple):
    """One undecoded message: the type and flags from its header, and its body."""

    kind: int
    flags: int
    body: bytes


@dataclass(frozen=True, slots=True)
class KernelLink:
    """A network interface, as `ip link` shows it."""

    index: int
    name: str
    mac: Mac | None
    """None unless it is an Ethernet link."""
    mtu: int
    is_up: bool
    """Whether it is enabled and has a carrier."""
    is_enabled: bool
    kind: str
    altnames: tuple[str, ...]
    master: int
    """The index of the bridge, bond or VRF that it belongs to."""
    master_kind: str


class NeighborEntry(NamedTuple):
    """An entry of the kernel's neighbour cache, as `ip neighbour` shows it."""

    link: int
    address: bytes
    mac: Mac | None
    is_static: bool
    """Whether a person or a program maintains the entry, and not ARP or Neighbor Discovery."""


class KernelHop(NamedTuple):
    """One path of a kernel route: the index of the outgoing link, and the gateway."""

    link: int
    gateway: bytes
    """Empty when the destination is on the link."""
    details: object = None
    """Any other attributes that tell two hops apart, such as their encapsulation."""


class KernelRoute(NamedTuple):
    """A kernel route without its prefix, so that one object can serve thousands of prefixes."""

    table: int
    type: int
    metric: int
    hops: tuple[KernelHop, ...]
    nexthop: int = 0
    """The id of its next-hop object. A route that has one lists no hops."""
    source: bytes = b""
    """The preferred source address of an IPv4 route."""
    details: object = None
    """Any other attributes that tell two routes apart, such as the protocol that installed them."""
    dead: tuple[KernelHop, ...] = ()
    """The hops that the kernel has stopped using. This changes without a notification."""

    def is_same(self, other: "KernelRoute") -> bool:
        """Tell whether the routes are equal, apart from which of their hops are dead."""
        return self[:-1] == other[:-1]


class NexthopObject(NamedTuple):
    """An object of `ip nexthop`: one hop, a group of other objects, or a black hole."""

    hop: KernelHop | None = None
    members: tuple[int, ...] = ()
    is_blackhole: bool = False


class PolicyRule(NamedTuple):
    """A policy routing rule, as `ip rule` shows it."""

    version: int
    priority: int
    table: int
    """0 for a rule that looks in no table, such as `blackhole` or `goto`."""


class Subscription:
    """A netlink socket that receives the notifications of some multicast groups."""

    def __init__(self, groups: tuple[int, ...]) -> None:
        self._mask = sum(1 << (group - 1) for group in groups)
        self._socket = self._subscribe()
        self.has_overflowed = False
        """Whether the kernel has dropped a notification since the last `restart`."""

    def fileno(self) -> int:
        return self._socket.fileno()

    def close(self) -> None:
        self._socket.close()

    def restart(self) -> None:
        """Discard all that is waiting, because a dump is about to replace it."""
        self._socket.close()
        self._socket, self.has_overflowed = self._subscribe(), False

    def read(self) -> list[NetlinkMessage] | None:
        """Return the messages of the next datagram, or None if none is waiting."""
        try:
            return _messages(self._socket.recv(_MAX_DATAGRAM, socket.MSG_DONTWAIT))
        except BlockingIOError:
            return None
        except OSError as error:
            if error.errno != errno.ENOBUFS:
                raise
            self.has_overflowed = True
            return []

    def _subscribe(self) -> socket.socket:
        opened = _open()
        set_buffer(opened, socket.SO_RCVBUF, _BUFFER)
        opened.bind((0, self._mask))
        return opened


class RouteLookup:
    """Asks which route the kernel would use, as `ip route get fibmatch` does."""

    def __init__(self) -> None:
        self._socket = _open()

    def close(self) -> None:
        self._socket.close()

    def match(self, address: bytes) -> tuple[PrefixKey, KernelRoute] | None:
        """Return the prefix and route that match an address, or None if it is unreachable.

        The kernel answers at once, and takes no lock.
        """
        family, flags = socket.AF_INET6, _RTM_F_FIB_MATCH
        if len(address) == 4:  # without this flag, IPv4 says that every route is in the main table
            family, flags = socket.AF_INET, flags | _RTM_F_LOOKUP_TABLE
        request = _ROUTE.pack(family, 8 * len(address), 0, 0, 0, 0, 0, 0, flags)
        _send(self._socket, _RTM_GETROUTE, 0, request + attribute(_RTA_DST, address))
        (reply,) = _messages(self._socket.recv(_MAX_DATAGRAM))
        return read_route(reply.body) if reply.kind == RTM_NEWROUTE else None


def wait_for_changes_to_finish() -> None:
    """Block until the kernel has finished any change that it has already announced.

    The kernel announces that a link, an address or a next-hop object has gone before it removes
    their routes, and holds its RTNL lock throughout. A query about a link takes the same lock.
    """
    with _open() as kernel:
        _send(kernel, _RTM_GETLINK, 0, _LINK.pack(socket.AF_UNSPEC, 0, 1, 0))
        kernel.recv(_MAX_DATAGRAM)


def get_neighbor(link: int, address: bytes) -> NeighborEntry | None:
    """Return the kernel's neighbour entry for an address on a link, if it has one."""
    with _open() as kernel:
        _send(kernel, _RTM_GETNEIGH, 0, _neighbor_request(link, address, 0))
        (reply,) = _messages(kernel.recv(_MAX_DATAGRAM))
    return read_neighbor(reply.body) if reply.kind == RTM_NEWNEIGH else None


def use_neighbor(link: int, address: bytes) -> None:
    """Make the kernel resolve or confirm an address, as if it had a packet to send there.

    This needs CAP_NET_ADMIN. Without it the kernel does nothing.
    """
    with _open() as kernel:
        _send(kernel, RTM_NEWNEIGH, _NLM_F_CREATE, _neighbor_request(link, address, _NTF_USE))


def dump_links() -> list[KernelLink]:
    bodies = _whole_dump(_RTM_GETLINK, bytes(_LINK.size))
    return [link for body in bodies if (link := read_link(body))]


def dump_addresses(index: int = 0) -> dict[int, list[IPv4Interface | IPv6Interface]]:
    """Return the addresses of one link, or of all, by link index. A primary address comes first."""
    found: dict[int, list[IPv4Interface | IPv6Interface]] = {}
    for family in _ADDRESS_SIZES:
        for body in _whole_dump(_RTM_GETADDR, _ADDRESS.pack(family, 0, 0, index)):
            address_family, length, flags, link = _ADDRESS.unpack_from(body)
            if address_family == family and not flags & _IFA_F_DADFAILED:
                values = dict(attributes(body, _ADDRESS.size))
                local = values.get(_IFA_LOCAL) or values[_IFA_ADDRESS]
                address = ip_interface((local, length))
                # The length belongs to the peer's prefix, in which the local address need not lie.
                peers = ip_interface((values.get(_IFA_ADDRESS, local), length)).network
                found.setdefault(link, []).append(
                    address if address.ip in peers else ip_interface(local)
                )
    return found


def dump_nexthops() -> dict[int, NexthopObject]:
    return dict(map(read_nexthop, _whole_dump(_RTM_GETNEXTHOP, _NEXTHOP.pack())))


def dump_rules() -> list[PolicyRule]:
    """Return all policy rules, except the one that the kernel adds for VRFs."""
    rules = []
    for family, version in (socket.AF_INET, 4), (socket.AF_INET6, 6):
        for body in _whole_dump(_RTM_GETRULE, bytes([family]).ljust(_ROUTE.size, b"\0")):
            values = dict(attributes(body, _ROUTE.size))
            if body[0] == family and _FRA_L3MDEV not in values:
                priority, table = _number(values, _FRA_PRIORITY), _number(values, _FRA_TABLE)
                rules.append(PolicyRule(version, priority, table))
    return rules


def dump_main_table() -> Iterator[tuple[PrefixKey, KernelRoute]]:
    """Yield the routes of the main table.

    The kernel produces the dump as it is read, so a change made meanwhile may or may not show.
    """
    for family in _ADDRESS_SIZES:
        request = _ROUTE.pack(family, 0, 0, 0, RT_TABLE_MAIN, 0, 0, 0, 0)
        for message in _dump(_RTM_GETROUTE, request):
            if (found := read_route(message.body)) and found[1].table == RT_TABLE_MAIN:
                yield found


def read_link(body: bytes) -> KernelLink | None:
    """Decode a link message. Return None for a bridge's port message, which has the same type."""
    family, hardware, index, flags = _LINK.unpack_from(body)
    if family != socket.AF_UNSPEC:
        return None
    values = dict(attributes(body, _LINK.size))
    info = dict(attributes(values.get(_IFLA_LINKINFO, b"")))
    return KernelLink(
        index=index,
        name=_text(values[_IFLA_IFNAME]),
        mac=values.get(_IFLA_ADDRESS) if hardware == _ARPHRD_ETHER else None,
        mtu=_number(values, _IFLA_MTU),
        is_up=flags & _IFF_WORKING == _IFF_WORKING,
        is_enabled=bool(flags & _IFF_UP),
        kind=_text(info.get(_IFLA_INFO_KIND, b"")),
        altnames=tuple(_text(name) for _, name in attributes(values.get(_IFLA_PROP_LIST, b""))),
        master=_number(values, _IFLA_MASTER),
        master_kind=_text(info.get(_IFLA_INFO_SLAVE_KIND, b"")),
    )


def read_address(body: bytes) -> tuple[int, bytes]:
    """Decode an address message into the link's index and the local address."""
    values = dict(attributes(body, _ADDRESS.size))
    return _ADDRESS.unpack_from(body)[3], values.get(_IFA_LOCAL) or values.get(_IFA_ADDRESS, b"")


def read_neighbor(body: bytes) -> NeighborEntry:
    _, link, state, flags = _NEIGHBOR.unpack_from(body)
    values = dict(attributes(body, _NEIGHBOR.size))
    is_static = bool(state & _NUD_STATIC or flags & _NTF_EXT_LEARNED)
    return NeighborEntry(link, values.get(_NDA_DST, b""), values.get(_NDA_LLADDR), is_static)


def read_nexthop(body: bytes) -> tuple[int, NexthopObject]:
    """Decode a next-hop message into the object's id and the object."""
    values = dict(attributes(body, _NEXTHOP.size))
    link = _number(values, _NHA_OIF)
    hop = KernelHop(link, values.get(_NHA_GATEWAY, b"")) if link else None
    members = tuple(member for (member,) in _MEMBER.iter_unpack(values.get(_NHA_GROUP, b"")))
    return _number(values, _NHA_ID), NexthopObject(hop, members, _NHA_BLACKHOLE in values)


def read_route(body: bytes) -> tuple[PrefixKey, KernelRoute] | None:
    """Decode a route. Return None if it is not IP, or applies only to some sources or TOS."""
    size = _ADDRESS_SIZES.get(body[0])
    if size is None:
        return None
    # Routes mostly differ only in their destination. With that cut out, the rest is read once.
    address, start = bytes(size), _ROUTE.size
    while start < len(body):
        length, kind = _ATTRIBUTE.unpack_from(body, start)
        if kind == _RTA_DST:
            address = body[start + _ATTRIBUTE.size : start + length]
            body = body[:start] + body[start + length :]
            break
        start += _aligned(length)
    route = _route(body)
    return route and (address + body[1:2], route)


@lru_cache(maxsize=4096)
def _route(body: bytes) -> KernelRoute | None:
    family, _, source_length, tos, table, protocol, scope, kind, flags = _ROUTE.unpack_from(body)
    if source_length or tos or flags & _RTM_F_CLONED:
        return None
    values = dict(attributes(body, _ROUTE.size))
    paths = []
    if nexthop := _number(values, _RTA_NH_ID):
        # With nexthop_compat_mode the message repeats the object's hops and type, which may change.
        kind = RTN_UNICAST
    elif _RTA_MULTIPATH in values:
        paths = list(_paths(values[_RTA_MULTIPATH]))
    elif _RTA_OIF in values:
        paths = [(_number(values, _RTA_OIF), flags, 0, values)]
    hops, dead = [], []
    for link, path_flags, weight, of_path in paths:
        gateway = of_path.get(_RTA_GATEWAY) or of_path.get(_RTA_VIA, b"")[2:]
        details: object = of_path.get(_RTA_ENCAP)
        if family == socket.AF_INET:
            details = details, of_path.get(_RTA_FLOW), path_flags & _RTNH_F_ONLINK, weight
        hops.append(KernelHop(link, gateway, details))
        if path_flags & _RTNH_F_DEAD:
            dead.append(hops[-1])
    source, details = b"", None
    if family == socket.AF_INET:  # IPv6 tells routes apart by their metrics and hops alone
        source, details = values.get(_RTA_PREFSRC, b""), (protocol, scope, values.get(_RTA_METRICS))
    table, metric = _number(values, _RTA_TABLE) or table, _number(values, _RTA_PRIORITY)
    return KernelRoute(table, kind, metric, tuple(hops), nexthop, source, details, tuple(dead))


def _paths(data: bytes) -> Iterator[tuple[int, int, int, dict[int, bytes]]]:
    """Yield the link, flags, weight and attributes of each path of a multipath route."""
    start = 0
    while start < len(data):
        length, flags, weight, link = _PATH.unpack_from(data, start)
        yield link, flags, weight, dict(attributes(data[start : start + length], _PATH.size))
        start += _aligned(length)


def _neighbor_request(link: int, address: bytes, flags: int) -> bytes:
    family = socket.AF_INET if len(address) == 4 else socket.AF_INET6
    return _NEIGHBOR.pack(family, link, 0, flags) + attribute(_NDA_DST, address)


def _whole_dump(kind: int, request: bytes) -> list[bytes]:
    """Return a consistent dump, repeating it if the kernel says that a change disturbed it."""
    while True:
        messages = list(_dump(kind, request))
        if not any(each.flags & _NLM_F_DUMP_INTR for each in messages):
            return [each.body for each in messages]


def _dump(kind: int, request: bytes) -> Iterator[NetlinkMessage]:
    with _open() as kernel:
        with suppress(OSError):  # from Linux 4.20, this makes the kernel apply the request's filter
            kernel.setsockopt(_SOL_NETLINK, _NETLINK_GET_STRICT_CHK, 1)
        _send(kernel, kind, _NLM_F_DUMP, request)
        while True:
            for message in _messages(kernel.recv(_MAX_DATAGRAM)):
                if message.kind in (_NLMSG_DONE, _NLMSG_ERROR):
                    code = -int.from_bytes(message.body[:4], byteorder, signed=True)
                    if code and code not in _EMPTY_DUMP_ERRORS:
                        raise OSError(code, os.strerror(code))
                    return
                yield message


def _open() -> socket.socket:
    return socket.socket(socket.AF_NETLINK, socket.SOCK_RAW, socket.NETLINK_ROUTE)


def _send(kernel: socket.socket, kind: int, flags: int, body: bytes) -> None:
    kernel.send(_HEADER.pack(_HEADER.size + len(body), kind, flags | _NLM_F_REQUEST) + body)


def _messages(data: bytes) -> list[NetlinkMessage]:
    messages, start = [], 0
    while start < len(data):
        length, kind, flags = _HEADER.unpack_from(data, start)
        messages.append(NetlinkMessage(kind, flags, data[start + _HEADER.size : start + length]))
        start += _aligned(length)
    return messages


def _aligned(length: int) -> int:
    return (length + 3) & ~3


def _number(values: dict[int, bytes], kind: int) -> int:
    return int.from_bytes(values.get(kind, b""), byteorder)


def _text(value: bytes) -> str:
    return os.fsdecode(value.rstrip(b"\0"))

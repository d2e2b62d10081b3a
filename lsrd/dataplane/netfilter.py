"""Encodes the nftables tables of `sender_watch.py`, and netfilter's netlink messages in general.

Each IP version has a table. They belong to a socket, so they end with the daemon, and
`nft flush ruleset` spares them.
"""

import os
import socket
from collections.abc import Iterable, Iterator
from contextlib import suppress
from struct import Struct, pack, unpack_from

from pyroute2.netlink import NLM_F_CREATE, NLM_F_REQUEST

from lsrd.dataplane.filters import OUR_MARK
from lsrd.dataplane.netlink import attribute
from lsrd.forwarding import ipv4, ipv6

NUMBER = 6456
"""The number of lsrd's netfilter queue, and of its log group."""
HEADER = Struct("=IHH8xBx2s")
"""The start of each message: a struct nlmsghdr, and then a struct nfgenmsg."""
ACCEPT = 1

# From linux/netfilter/nfnetlink.h and nf_tables.h. A message's type has its subsystem on top.
_NEW_TABLE, _NEW_CHAIN, _NEW_RULE, _BEGIN, _END, _NFTABLES = 0xA00, 0xA03, 0xA06, 16, 17, 10
_NEW_SET, _NEW_ELEMENT, _DELETE_ELEMENT, _INDEX_TYPE, _PORT_TYPE = 0xA09, 0xA0C, 0xA0E, 20, 13
_SET_ID, _SET_USER_DATA, _IN_HOST_ORDER = 10, 13, pack("=BBI", 0, 4, 1)
_OWNED, _OUTPUT, _AFTER_FIREWALLS, _BYPASS = 2, 3, 1000, 1
_MARK, _INTERFACE, _NETWORK_HEADER, _TRANSPORT_HEADER, _REGISTER = 3, 5, 1, 2, 1
_EQUAL, _AT_MOST, _AT_LEAST, _NOT_IN_SET = 0, 3, 5, 1
_FAMILIES = socket.AF_INET, socket.AF_INET6
_NAME, _CHAIN, _UNTAPPED, _PORTS = "lsrd", "programs", "untapped", "broadcast_ports"


def new_tables() -> bytes:
    """Return the messages that make both tables. Their sets are empty, so they queue nothing."""
    return _transaction(each for family in _FAMILIES for each in _table(family))


def untapped_change(index: int, is_member: bool) -> bytes:
    """Return the messages that add an interface to those whose packets are queued, or remove it."""
    return _set_change(_UNTAPPED, pack("I", index), is_member, _FAMILIES)


def port_change(port: int, is_member: bool) -> bytes:
    """Return the messages that add a UDP port to those of queued broadcasts, or remove it."""
    return _set_change(_PORTS, port.to_bytes(2), is_member, [socket.AF_INET])


def _set_change(name: str, key: bytes, is_member: bool, families: Iterable[int]) -> bytes:
    kind = _NEW_ELEMENT if is_member else _DELETE_ELEMENT
    body = fields(_NAME, name, fields(fields(fields(key))))
    return _transaction(message(kind, body, family=family) for family in families)


def _transaction(messages: Iterable[bytes]) -> bytes:
    begin, end = (message(kind, b"", _NFTABLES) for kind in (_BEGIN, _END))
    return b"".join([begin, *messages, end])


def _table(family: int) -> Iterator[bytes]:
    """Yield the messages that make one IP version's table. Each rule goes before earlier ones."""
    hook = fields(_OUTPUT, _AFTER_FIREWALLS)
    yield message(_NEW_TABLE, fields(_NAME, _OWNED), family=family)
    yield message(
        _NEW_CHAIN, fields(_NAME, None, _CHAIN, hook, None, None, "filter"), family=family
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
    body = fields(_NAME, name, 0, key_type, key_size) + attribute(_SET_ID, bytes(4))
    if key_type == _INDEX_TYPE:  # or `nft list` would show the indexes with their bytes swapped
        body += attribute(_SET_USER_DATA, _IN_HOST_ORDER)
    return message(_NEW_SET, body, family=family)


def _rule(family: int, *expressions: bytes) -> bytes:
    return message(_NEW_RULE, fields(_NAME, _CHAIN, None, b"".join(expressions)), family=family)


def _meta(key: int) -> bytes:
    return _expression("meta", _REGISTER, key)


def _header(offset: int, value: bytes, relation: int = _EQUAL, mask: bytes = b"") -> bytes:
    """Return the expressions that compare bytes of the IP header with a value."""
    size = len(value)
    steps = _expression("payload", _REGISTER, _NETWORK_HEADER, offset, size)
    if mask:
        operands = fields(mask), fields(bytes(size))
        steps += _expression("bitwise", _REGISTER, _REGISTER, size, *operands)
    return steps + _compare(relation, value)


def _compare(relation: int, value: bytes) -> bytes:
    return _expression("cmp", _REGISTER, relation, fields(value))


def _accept() -> bytes:
    return _expression("immediate", 0, fields(None, fields(ACCEPT)))


def _expression(name: str, *values: int | str | bytes | None) -> bytes:
    return fields(fields(name, fields(*values)))


def fields(*values: int | str | bytes | None) -> bytes:
    """Return attributes whose types count up from 1. None leaves a type out."""
    given = ((kind, value) for kind, value in enumerate(values, 1) if value is not None)
    return b"".join(attribute(kind, _packed(value)) for kind, value in given)


def _packed(value: int | str | bytes) -> bytes:
    if isinstance(value, str):
        return value.encode() + b"\0"
    return value.to_bytes(4) if isinstance(value, int) else value


def message(kind: int, body: bytes, resource: int = 0, family: int = 0) -> bytes:
    flags = NLM_F_REQUEST | NLM_F_CREATE
    return HEADER.pack(HEADER.size + len(body), kind, flags, family, resource.to_bytes(2)) + body


def request(netlink: socket.socket, messages: bytes) -> None:
    """Send messages, and raise the kernel's error. It answers at once, and only if it refuses."""
    netlink.send(messages)
    with suppress(BlockingIOError):
        code = -unpack_from("16xi", netlink.recv(4096))[0]
        raise OSError(code, os.strerror(code))

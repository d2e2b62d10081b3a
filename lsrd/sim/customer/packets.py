"""Builds and parses the PIM packets of a simulated customer's router (RFC 7761, section 4.9).

The parser reads only what lsrd and other simulated routers send. It raises an exception for
anything that is wrong, so that `lsrd verify` reports it.
"""

from collections.abc import Iterator
from functools import lru_cache
from io import BytesIO
from ipaddress import IPv4Address, IPv6Address, ip_address
from struct import pack, unpack

from lsrd.core.codec import checksum, verify_checksum
from lsrd.forwarding import ipv4, ipv6
from lsrd.forwarding.entry import Address
from lsrd.sim.customer.messages import (
    INFINITE_PREFERENCE,
    Assert,
    Hello,
    JoinPrune,
    ListedSource,
    Metric,
    PimMessage,
    PimPacket,
    Register,
    RegisterStop,
)
from lsrd.sim.customer.settings import OVERRIDE_INTERVAL, PROPAGATION_DELAY

ALL_PIM_ROUTERS: dict[int, Address] = {4: IPv4Address("224.0.0.13"), 6: IPv6Address("ff02::d")}
REGISTER_HEADER = 8

_HELLO, _REGISTER, _REGISTER_STOP, _JOIN_PRUNE, _ASSERT = 0x20, 0x21, 0x22, 0x23, 0x25
_HOLD_TIME, _LAN_PRUNE_DELAY, _PRIORITY, _GENERATION, _ADDRESS_LIST = 1, 2, 19, 20, 24
_DEFAULT_HOLD_TIME = 105
_SPARSE, _WILDCARD, _RPT = 4, 2, 1
_NULL_REGISTER = 1 << 30
_FAMILIES, _SIZES = {4: 1, 6: 2}, {1: 4, 2: 16}
_UNICAST_TTL = 64


def write(source: Address, destination: Address, message: PimMessage) -> bytes:
    """Return the IP packet that carries a message."""
    kind, body = _body(message)
    pim = bytes((kind, 0, 0, 0)) + body
    covered = pim[:REGISTER_HEADER] if kind == _REGISTER else pim
    check = checksum(_pseudo_header(source, destination, len(covered)) + covered)
    return _in_ip(source, destination, pim[:2] + check + body)


@lru_cache(maxsize=256)  # most packets are Hellos, which repeat
def read(packet: bytes) -> PimPacket | None:
    """Return what an IP packet carries, or None unless that is PIM for a router that is no RP."""
    if packet[0] >> 4 == 4:
        protocol, ends, start = (
            packet[9],
            (packet[12:16], packet[16:20]),
            ipv4.header_length(packet),
        )
    else:
        protocol, ends, start = packet[6], (packet[8:24], packet[24:40]), ipv6.HEADER
    if protocol != ipv4.PIM or not (reader := _READERS.get(packet[start])):
        return None
    source, destination = map(ip_address, ends)
    pim = packet[start:]
    verify_checksum("PIM", _pseudo_header(source, destination, len(pim)) + pim)
    return PimPacket(source, destination, reader(BytesIO(pim[4:])))


def _in_ip(source: Address, destination: Address, payload: bytes) -> bytes:
    ttl, ends = 1 if destination.is_multicast else _UNICAST_TTL, source.packed + destination.packed
    if source.version == 6:
        return pack("!IHBB", 6 << 28, len(payload), ipv4.PIM, ttl) + ends + payload
    start = pack("!BBHIBB", 0x45, 0xC0, ipv4.HEADER + len(payload), 0, ttl, ipv4.PIM)
    return start + checksum(start + ends) + ends + payload


def _pseudo_header(source: Address, destination: Address, length: int) -> bytes:
    if source.version == 4:
        return b""
    return source.packed + destination.packed + pack("!II", length, ipv4.PIM)


def _body(message: PimMessage) -> tuple[int, bytes]:
    match message:
        case Hello():
            options = (pack("!HH", kind, len(value)) + value for kind, value in _options(message))
            return _HELLO, b"".join(options)
        case JoinPrune():
            return _JOIN_PRUNE, b"".join(_join_prune(message))
        case Register(packet=bytes(packet)):
            return _REGISTER, bytes(4) + packet
        case Register(source, group):
            check = checksum(_pseudo_header(source, group, 4))
            dummy = _in_ip(source, group, bytes(2) + check if group.version == 6 else b"")
            return _REGISTER, pack("!I", _NULL_REGISTER) + dummy
        case Assert(source, group, (rpt, preference, cost)):
            metric = pack("!II", rpt << 31 | preference, cost)
            return _ASSERT, _masked(group) + _unicast(source) + metric
    raise TypeError(f"only an RP sends {message}")


def _options(hello: Hello) -> Iterator[tuple[int, bytes]]:
    yield _HOLD_TIME, pack("!H", hello.hold_time)
    yield _LAN_PRUNE_DELAY, pack("!HH", int(1e3 * PROPAGATION_DELAY), int(1e3 * OVERRIDE_INTERVAL))
    for kind, value in (_PRIORITY, hello.priority), (_GENERATION, hello.generation):
        if value is not None:
            yield kind, pack("!I", value)
    if hello.secondary:
        yield _ADDRESS_LIST, b"".join(map(_unicast, hello.secondary))


def _join_prune(message: JoinPrune) -> Iterator[bytes]:
    groups = dict.fromkeys(each.group for each in message.joins + message.prunes)
    yield _unicast(message.upstream) + pack("!xBH", len(groups), message.hold_time)
    for group in groups:
        joins = [each for each in message.joins if each.group == group]
        prunes = [each for each in message.prunes if each.group == group]
        yield _masked(group) + pack("!HH", len(joins), len(prunes))
        for each in joins + prunes:
            yield _masked(each.address, _SPARSE | _WILDCARD * each.wildcard | _RPT * each.rpt)


def _unicast(address: Address) -> bytes:
    return bytes((_FAMILIES[address.version], 0)) + address.packed


def _masked(address: Address, flags: int = 0) -> bytes:
    return bytes((_FAMILIES[address.version], 0, flags, address.max_prefixlen)) + address.packed


def _read_unicast(body: BytesIO) -> Address:
    family, _ = body.read(2)
    return ip_address(body.read(_SIZES[family]))


def _read_masked(body: BytesIO) -> tuple[Address, int]:
    """Read an encoded group or source, and return its address and flags."""
    family, encoding, flags, mask = body.read(4)
    if encoding or mask != 8 * _SIZES[family]:
        raise ValueError(f"an address has the encoding {encoding} and a mask of {mask} bits")
    return ip_address(body.read(_SIZES[family])), flags


def _read_hello(body: BytesIO) -> Hello:
    numbers, secondary = {}, []
    while head := body.read(4):
        kind, length = unpack("!HH", head)
        value = BytesIO(body.read(length))
        while kind == _ADDRESS_LIST and value.tell() < length:
            secondary.append(_read_unicast(value))
        numbers[kind] = int.from_bytes(value.read())
    hold_time = numbers.get(_HOLD_TIME, _DEFAULT_HOLD_TIME)
    return Hello(hold_time, numbers.get(_PRIORITY), numbers.get(_GENERATION), tuple(secondary))


def _read_join_prune(body: BytesIO) -> JoinPrune:
    upstream = _read_unicast(body)
    groups, hold_time = unpack("!xBH", body.read(4))
    joins: list[ListedSource] = []
    prunes: list[ListedSource] = []
    for _ in range(groups):
        group, _ = _read_masked(body)
        for listed, count in zip((joins, prunes), unpack("!HH", body.read(4)), strict=True):
            for address, flags in (_read_masked(body) for _ in range(count)):
                wildcard, rpt = bool(flags & _WILDCARD), bool(flags & _RPT)
                listed.append(ListedSource(address, group, wildcard, rpt))
    return JoinPrune(upstream, hold_time, tuple(joins), tuple(prunes))


def _read_register_stop(body: BytesIO) -> RegisterStop:
    group, _ = _read_masked(body)
    return RegisterStop(_read_unicast(body), group)


def _read_assert(body: BytesIO) -> Assert:
    (group, _), source = _read_masked(body), _read_unicast(body)
    first, cost = unpack("!II", body.read(8))
    return Assert(source, group, Metric(bool(first >> 31), first & INFINITE_PREFERENCE, cost))


_READERS = {
    _HELLO: _read_hello,
    _JOIN_PRUNE: _read_join_prune,
    _REGISTER_STOP: _read_register_stop,
    _ASSERT: _read_assert,
}

"""Reads and writes the IP and PIM headers of PIM messages, in IPv4 and IPv6 (RFC 7761, 4.9)."""

from collections.abc import Callable
from contextlib import suppress
from ipaddress import IPv4Address, IPv6Address
from struct import Struct
from typing import Any, NamedTuple

from lsrd.core.codec import IpCodec, Ipv6Codec, checksum, read_router, verify_checksum
from lsrd.core.message import Malformed, Message
from lsrd.forwarding import ipv4, ipv6
from lsrd.forwarding.entry import Address

ALL_PIM_ROUTERS: dict[int, Address] = {4: IPv4Address("224.0.0.13"), 6: IPv6Address("ff02::d")}
HELLO, REGISTER, REGISTER_STOP, JOIN_PRUNE, ASSERT = 0, 1, 2, 3, 5

_VERSION, _HEADER = 2, 4
_REGISTER_HEADER = 8
_NETWORK_CONTROL = 0xC0
_UNICAST_TTL = 64
_IPV4_START, _IPV6_START = Struct("!BBHHHBB"), Struct("!IHBB")


class PimPacket(NamedTuple):
    """The addresses of a PIM message, and the bytes after its PIM header."""

    source: Address
    destination: Address
    body: bytes

    def link_sender(self, name: str) -> Address:
        """Return the sender of a message that must be addressed to ALL-PIM-ROUTERS."""
        source = self.source
        if self.destination != ALL_PIM_ROUTERS[source.version]:
            raise Malformed(f"a {name} to {self.destination}")
        if isinstance(source, IPv4Address):
            return read_router(source)
        if not source.is_link_local:
            raise Malformed(f"a {name} from {source}, which is not link-local")
        return source


def to_all_pim_routers(source: Address, body: bytes) -> PimPacket:
    return PimPacket(source, ALL_PIM_ROUTERS[source.version], body)


def pim_codecs(
    kind: int,
    message: type[Message],
    write: Callable[[Any], PimPacket],
    read: Callable[[PimPacket], Message | None],
) -> tuple[IpCodec, Ipv6Codec]:
    """Return the codecs of one type of PIM message, for both IP versions."""

    def write_packet(each: Message) -> bytes:
        source, destination, body = write(each)
        start = bytes((_VERSION << 4 | kind, 0))
        covered = start + bytes(2) + (body[:_HEADER] if kind == REGISTER else body)
        check = checksum(_pseudo_header(source, destination, len(covered)) + covered)
        check = check if any(check) else b"\xff\xff"
        return ip_packet(source, destination, ipv4.PIM, start + check + body)

    def read_payload(source: Address, destination: Address, payload: bytes) -> Message | None:
        packet = read_header(kind, source, destination, payload)
        return packet and read(packet)

    def read_ipv6(packet: bytes) -> Message | None:
        if packet[6] != ipv4.PIM:
            return None
        source, destination = IPv6Address(packet[8:24]), IPv6Address(packet[24:40])
        return read_payload(source, destination, packet[ipv6.HEADER :])

    return (
        IpCodec(ipv4.PIM, (message,), write_packet, lambda packet: read_payload(*packet)),
        Ipv6Codec((message,), write_packet, read_ipv6),
    )


def read_header(
    kind: int, source: Address, destination: Address, payload: bytes
) -> PimPacket | None:
    """Check the PIM header of an IP packet's payload. Return None if its type is not `kind`."""
    if len(payload) < _HEADER:
        raise Malformed("truncated PIM header")
    if payload[0] >> 4 != _VERSION:
        raise Malformed(f"PIM version {payload[0] >> 4}")
    if payload[0] & 15 != kind:
        return None
    packet = PimPacket(source, destination, payload[_HEADER:])
    if kind == REGISTER:  # its checksum should leave out the data, but need not (section 4.9.3)
        with suppress(Malformed):
            pseudo_header = _pseudo_header(source, destination, _REGISTER_HEADER)
            verify_checksum("PIM", pseudo_header + payload[:_REGISTER_HEADER])
            return packet
    verify_checksum("PIM", _pseudo_header(source, destination, len(payload)) + payload)
    return packet


def ip_packet(source: Address, destination: Address, protocol: int, payload: bytes) -> bytes:
    """Put an IP header in front of a payload. A packet to a group does not leave its link."""
    ttl = 1 if destination.is_multicast else _UNICAST_TTL
    addresses = source.packed + destination.packed
    if source.version == 6:
        start = _IPV6_START.pack(6 << 28 | _NETWORK_CONTROL << 20, len(payload), protocol, ttl)
        return start + addresses + payload
    length = ipv4.HEADER + len(payload)
    start = _IPV4_START.pack(0x45, _NETWORK_CONTROL, length, 0, ipv4.DONT_FRAGMENT, ttl, protocol)
    return start + checksum(start + addresses) + addresses + payload


def _pseudo_header(source: Address, destination: Address, length: int) -> bytes:
    """Return what the checksum covers besides the message, which in IPv4 is nothing."""
    if source.version == 4:
        return b""
    return source.packed + destination.packed + length.to_bytes(4) + ipv4.PIM.to_bytes(4)

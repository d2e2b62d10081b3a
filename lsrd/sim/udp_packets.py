"""Builds and parses the UDP packets of a simulated host's test traffic, over IPv4 and IPv6.

A datagram that exceeds the link's MTU is split into fragments.
"""

import struct
from functools import lru_cache
from ipaddress import ip_address
from typing import NamedTuple

from lsrd.core.codec import checksum, udp_checksum
from lsrd.forwarding import ipv4, ipv6
from lsrd.forwarding.entry import Address
from lsrd.scenario.delivery import Stream

UDP = struct.Struct("!HHHH")  # the ports, the length, the checksum
FRAGMENT = 44

_IPV4 = struct.Struct("!BxHHHBB2x4s4s")
_IPV6 = struct.Struct("!B3xHBB16s16s")
_FRAGMENT = struct.Struct("!BxHI")  # RFC 8200, section 4.5
_FIRST_SOURCE_PORT = 49152

_address = lru_cache(maxsize=4096)(ip_address)


class UdpFragment(NamedTuple):
    """A fragment of a UDP datagram, or with `is_whole` all of it."""

    source: Address
    destination: Address
    data: bytes
    identification: int = 0
    offset: int = 0
    is_whole: bool = True


def packets_of(stream: Stream, payload: bytes, identification: int, mtu: int) -> list[bytes]:
    """Return the IP packets that carry one datagram of a stream, each within the MTU."""
    source_port = _FIRST_SOURCE_PORT + stream.number % (65536 - _FIRST_SOURCE_PORT)
    udp = UDP.pack(source_port, stream.port, UDP.size + len(payload), 0) + payload
    if stream.group.version == 6:
        return _over_ipv6(stream, udp, identification, mtu)
    fields = ipv4.HEADER + len(udp), identification, 0, stream.ttl, ipv4.UDP
    header = _IPV4.pack(0x45, *fields, stream.source.packed, stream.group.packed)
    packet = header[:10] + checksum(header) + header[12:] + udp
    return [packet] if len(packet) <= mtu else list(ipv4.fragments(packet, mtu))


def read_udp(packet: bytes) -> UdpFragment | None:
    """Parse an IP packet. Return None unless it carries UDP."""
    if packet[0] >> 4 == 4:
        field = ipv4.fragment_field(packet) & (ipv4.MORE_FRAGMENTS | ipv4.FRAGMENT_OFFSET)
        ends = _address(packet[12:16]), _address(packet[16:20])
        number, offset = int.from_bytes(packet[4:6]), 8 * (field & ipv4.FRAGMENT_OFFSET)
        fragment = UdpFragment(ends[0], ends[1], packet[ipv4.HEADER :], number, offset, not field)
        return fragment if packet[9] == ipv4.UDP else None
    fragment = UdpFragment(_address(packet[8:24]), _address(packet[24:40]), packet[ipv6.HEADER :])
    protocol = packet[6]
    if protocol == FRAGMENT:
        protocol, field, identification = _FRAGMENT.unpack_from(fragment.data)
        fragment = UdpFragment(
            *fragment[:2], fragment.data[_FRAGMENT.size :], identification, field & ~7, False
        )
    return fragment if protocol == ipv4.UDP else None


def _over_ipv6(stream: Stream, udp: bytes, identification: int, mtu: int) -> list[bytes]:
    """Return a datagram's IPv6 packets.

    Over IPv6, UDP needs its checksum (RFC 8200, section 8.1), and only the sender may fragment.
    """
    ends = stream.source.packed, stream.group.packed
    udp = udp[:6] + udp_checksum(b"".join(ends), udp) + udp[8:]
    if ipv6.HEADER + len(udp) <= mtu:
        return [_IPV6.pack(0x60, len(udp), ipv4.UDP, stream.ttl, *ends) + udp]
    room = (mtu - ipv6.HEADER - _FRAGMENT.size) & ~7
    bodies = (
        _FRAGMENT.pack(ipv4.UDP, at | (at + room < len(udp)), identification) + udp[at : at + room]
        for at in range(0, len(udp), room)
    )
    return [_IPV6.pack(0x60, len(body), FRAGMENT, stream.ttl, *ends) + body for body in bodies]

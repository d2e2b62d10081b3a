"""Builds the ICMP and ICMPv6 errors that forwarding can cause (RFC 792, RFC 4443).

Each function returns a whole IP packet, or None where no error may be sent. The source address is
left for the kernel to fill in.
"""

from lsrd.forwarding import ipv4, ipv6

_ERRORS = 3, 4, 5, 11, 12
_PACKET_TOO_BIG, _FIRST_INFORMATIONAL = 2, 128


def too_big(packet: bytes, mtu: int) -> bytes | None:
    """Return the error for a packet that exceeds an MTU (RFC 1191).

    A packet to a multicast group gets an error only in IPv6.
    """
    if packet[0] >> 4 == 6:
        return _packet_too_big(packet, mtu)
    return _error(packet, 3, 4, mtu) if ipv4.is_unicast(packet[16:20]) else None


def time_exceeded(packet: bytes) -> bytes | None:
    """Return the error for an IPv4 packet whose TTL has run out."""
    return _error(packet, 11, 0, 0)


def _packet_too_big(packet: bytes, mtu: int) -> bytes | None:
    """Return an ICMPv6 Packet Too Big (RFC 4443, 2.4 and 3.2). The kernel adds the checksum."""
    kind = packet[ipv6.HEADER : ipv6.HEADER + 1] if packet[6] == ipv6.ICMP else b""
    if (kind and kind[0] < _FIRST_INFORMATIONAL) or not ipv6.is_routed_source(packet[8:24]):
        return None
    message = bytes((_PACKET_TOO_BIG, 0, 0, 0)) + max(0, mtu).to_bytes(4) + packet
    message = message[: ipv6.MIN_MTU - ipv6.HEADER]
    header = b"\x60\0\0\0" + len(message).to_bytes(2) + bytes((ipv6.ICMP, 64)) + bytes(16)
    return header + packet[8:24] + message


def _error(packet: bytes, kind: int, code: int, value: int) -> bytes | None:
    """Return an ICMP error about an IPv4 packet.

    There is none about a later fragment or another error, or to a source that is not unicast
    (RFC 1812, section 4.3.2.7).
    """
    start = ipv4.header_length(packet)
    is_an_error = packet[9] == ipv4.ICMP and len(packet) > start and packet[start] in _ERRORS
    is_later_fragment = ipv4.fragment_field(packet) & ipv4.FRAGMENT_OFFSET
    if is_an_error or is_later_fragment or not ipv4.is_unicast(packet[12:16]):
        return None
    head, rest = bytes((kind, code)), value.to_bytes(4) + packet[: start + 8]
    rest += bytes(len(rest) % 2)
    message = head + (-int.from_bytes(head + rest) % 0xFFFF).to_bytes(2) + rest
    length = (ipv4.HEADER + len(message)).to_bytes(2)
    header = b"\x45\xc0" + length + bytes(4) + bytes((64, ipv4.ICMP)) + bytes(6) + packet[12:16]
    return header + message

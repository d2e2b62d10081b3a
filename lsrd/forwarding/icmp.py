"""ICMP errors (RFC 792, RFC 4443), with the source address left for the kernel to fill in."""

from lsrd.forwarding import ipv4, ipv6

_ERRORS = 3, 4, 5, 11, 12
_PACKET_TOO_BIG, _FIRST_INFORMATIONAL = 2, 128


def too_big(packet: bytes, room: int) -> bytes | None:
    """RFC 1191. Only IPv6 says so of a packet to a group."""
    if packet[0] >> 4 == 6:
        return _packet_too_big(packet, room)
    return _error(packet, 3, 4, room) if ipv4.is_unicast(packet[16:20]) else None


def time_exceeded(packet: bytes) -> bytes | None:
    return _error(packet, 11, 0, 0)


def _packet_too_big(packet: bytes, room: int) -> bytes | None:
    """RFC 4443, sections 2.4 and 3.2. The checksum is left to the kernel, with the source."""
    kind = packet[ipv6.HEADER : ipv6.HEADER + 1] if packet[6] == ipv6.ICMP else b""
    if (kind and kind[0] < _FIRST_INFORMATIONAL) or not ipv6.is_routed_source(packet[8:24]):
        return None
    message = bytes((_PACKET_TOO_BIG, 0, 0, 0)) + max(0, room).to_bytes(4) + packet
    message = message[: ipv6.MIN_MTU - ipv6.HEADER]
    header = b"\x60\0\0\0" + len(message).to_bytes(2) + bytes((ipv6.ICMP, 64)) + bytes(16)
    return header + packet[8:24] + message


def _error(packet: bytes, kind: int, code: int, value: int) -> bytes | None:
    """None about a later fragment or another error, or to a group (RFC 1812, section 4.3.2.7)."""
    start = ipv4.header_length(packet)
    is_an_error = packet[9] == ipv4.ICMP and len(packet) > start and packet[start] in _ERRORS
    is_a_sequel = ipv4.fragment_field(packet) & ipv4.FRAGMENT_OFFSET
    if is_an_error or is_a_sequel or not ipv4.is_unicast(packet[12:16]):
        return None
    head, rest = bytes((kind, code)), value.to_bytes(4) + packet[: start + 8]
    rest += bytes(len(rest) % 2)
    message = head + (-int.from_bytes(head + rest) % 0xFFFF).to_bytes(2) + rest
    length = (ipv4.HEADER + len(message)).to_bytes(2)
    header = b"\x45\xc0" + length + bytes(4) + bytes((64, ipv4.ICMP)) + bytes(6) + packet[12:16]
    return header + message

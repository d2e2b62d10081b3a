"""Builds the ICMP and ICMPv6 errors that forwarding can cause (RFC 792, RFC 4443).

Each function returns a whole IP packet, or None where no error may be sent. A source address of
zeros is left for the kernel to fill in, with the ICMPv6 checksum that depends on it.
"""

from lsrd.forwarding import ipv4, ipv6

TTL = 64

_UNREACHABLE, _TIME_EXCEEDED, _ERRORS = 3, 11, (3, 4, 5, 11, 12)
_V6_TOO_BIG, _V6_TIME_EXCEEDED, _V6_FIRST_INFORMATIONAL, _V6_REDIRECT = 2, 3, 128, 137
_ROUTING, _FRAGMENT, _AUTHENTICATION, _DESTINATION_OPTIONS = 43, 44, 51, 60
_EXTENSION_HEADERS = ipv6.HOP_BY_HOP, _ROUTING, _FRAGMENT, _AUTHENTICATION, _DESTINATION_OPTIONS

_QUOTED = 128
"""The bytes of the packet that precede an extension. Older programs expect exactly this many."""
_EXTENSION_VERSION = b"\x20\0"
_INCOMING_LABEL_STACK = bytes((1, 1))  # the object's Class-Num and C-Type


def too_big(packet: bytes, mtu: int) -> bytes | None:
    """Return the error for a packet that exceeds an MTU (RFC 1191).

    A packet to a multicast group gets an error only in IPv6.
    """
    if packet[0] >> 4 == 6:
        return _error_v6(packet, _V6_TOO_BIG, max(0, mtu).to_bytes(4) + packet)
    return _error(packet, _UNREACHABLE, 4, mtu.to_bytes(4) + _header_and_ports(packet))


def time_exceeded(packet: bytes) -> bytes | None:
    """Return the error for an IPv4 packet whose TTL has run out."""
    return _error(packet, _TIME_EXCEEDED, 0, bytes(4) + _header_and_ports(packet))


def time_exceeded_in_lsp(packet: bytes, stack: bytes, source: bytes) -> bytes | None:
    """Return the error for a labelled IPv4 or IPv6 packet whose TTL has run out.

    It carries the label stack as that arrived (RFC 4950), in an extension of RFC 4884.
    """
    stack_object = (4 + len(stack)).to_bytes(2) + _INCOMING_LABEL_STACK + stack
    extension = _EXTENSION_VERSION + _checksum(_EXTENSION_VERSION + stack_object) + stack_object
    rest = packet[:_QUOTED].ljust(_QUOTED, b"\0") + extension
    if packet[0] >> 4 == 4:
        return _error(packet, _TIME_EXCEEDED, 0, bytes((0, _QUOTED // 4, 0, 0)) + rest, source)
    if packet[24] == 0xFF:
        return None
    return _error_v6(packet, _V6_TIME_EXCEEDED, bytes((_QUOTED // 8, 0, 0, 0)) + rest, source)


def _error(
    packet: bytes, kind: int, code: int, body: bytes, source: bytes = bytes(4)
) -> bytes | None:
    """Return an ICMP error about an IPv4 packet.

    There is none about a later fragment or another error, or unless both of the packet's addresses
    are unicast (RFC 1812, section 4.3.2.7).
    """
    start = ipv4.header_length(packet)
    is_an_error = packet[9] == ipv4.ICMP and len(packet) > start and packet[start] in _ERRORS
    is_later_fragment = ipv4.fragment_field(packet) & ipv4.FRAGMENT_OFFSET
    is_from_a_host = 0 < packet[12] < 224 and packet[12] != ipv4.LOOPBACK
    if is_an_error or is_later_fragment or not (is_from_a_host and ipv4.is_unicast(packet[16:20])):
        return None
    head, body = bytes((kind, code)), body + bytes(len(body) % 2)
    message = head + _checksum(head + body) + body
    length = (ipv4.HEADER + len(message)).to_bytes(2)
    before, addresses = (
        b"\x45\xc0" + length + bytes(4) + bytes((TTL, ipv4.ICMP)),
        source + packet[12:16],
    )
    return before + _checksum(before + addresses) + addresses + message


def _error_v6(packet: bytes, kind: int, body: bytes, source: bytes = bytes(16)) -> bytes | None:
    """Return an ICMPv6 error, cut to fit the least MTU (RFC 4443, section 2.4)."""
    if _is_error_v6(packet) or not ipv6.is_routed_source(packet[8:24]):
        return None
    head, body = bytes((kind, 0)), body[: ipv6.MIN_MTU - ipv6.HEADER - 4]
    length, addresses = (4 + len(body)).to_bytes(2), source + packet[8:24]
    pseudo_header = addresses + length + bytes((0, ipv6.ICMP))
    checksum = _checksum(pseudo_header + head + body) if any(source) else bytes(2)
    return b"\x60\0\0\0" + length + bytes((ipv6.ICMP, TTL)) + addresses + head + checksum + body


def _is_error_v6(packet: bytes) -> bool:
    """Tell whether an IPv6 packet is an ICMPv6 error or Redirect, behind any extension headers."""
    header, at = packet[6], ipv6.HEADER
    while header in _EXTENSION_HEADERS and at + 8 <= len(packet):
        if header == _FRAGMENT and int.from_bytes(packet[at + 2 : at + 4]) >> 3:
            return False  # a later fragment does not say what it is a part of
        unit = {_FRAGMENT: 0, _AUTHENTICATION: 4}.get(header, 8)
        header, at = packet[at], at + 8 + unit * packet[at + 1]
    if header != ipv6.ICMP or at >= len(packet):
        return False
    return packet[at] < _V6_FIRST_INFORMATIONAL or packet[at] == _V6_REDIRECT


def _header_and_ports(packet: bytes) -> bytes:
    return packet[: ipv4.header_length(packet) + 8]


def _checksum(data: bytes) -> bytes:
    return (-int.from_bytes(data + bytes(len(data) % 2)) % 0xFFFF).to_bytes(2)

"""Reads and rewrites IPv6 packets as bytes, as far as forwarding needs to (RFC 8200).

There is no fragmentation here, because a router never fragments IPv6.
"""

ETH_IPV6 = 0x86DD
HOP_BY_HOP, FRAGMENT, ICMP, PIM = 0, 44, 58, 103
HEADER = 40
MIN_MTU = 1280
MLD_TYPES = 130, 131, 132, 143, 152
"""Query, Report and Done of RFC 2710, the Report of RFC 3810, and RFC 4286's Solicitation."""

_LINK_LOCAL_SCOPE = 2


def end_of_packet(frame: bytes, start: int) -> int | None:
    """Return the offset at which the packet at `start` ends, or None if it is malformed."""
    if len(frame) < start + HEADER or frame[start] >> 4 != 6:
        return None
    end = start + HEADER + (frame[start + 4] << 8 | frame[start + 5])
    return end if end <= len(frame) else None


def is_mld(frame: bytes, start: int) -> bool:
    """Tell whether a packet is MLD, which always follows a Hop-by-Hop header directly."""
    options = start + HEADER
    if len(frame) < options + 2 or (frame[start + 6], frame[options]) != (HOP_BY_HOP, ICMP):
        return False
    message = options + 8 + 8 * frame[options + 1]
    return message < len(frame) and frame[message] in MLD_TYPES


def is_pim(frame: bytes, start: int) -> bool:
    """Tell whether a packet is PIM, or a fragment of it."""
    header, after = frame[start + 6], start + HEADER
    return header == PIM or (header == FRAGMENT and after < len(frame) and frame[after] == PIM)


def is_routed_group(destination: bytes) -> bool:
    """Tell whether an address is a group whose scope is wider than a link (RFC 4291, 2.7)."""
    return destination[0] == 0xFF and destination[1] & 15 > _LINK_LOCAL_SCOPE


def is_routed_source(source: bytes) -> bool:
    """Tell whether packets from an address may be forwarded.

    Groups, fe80::/10 and ::/8 may not. The last has the unspecified, loopback and mapped addresses.
    """
    return 0 < source[0] < 0xFF and (source[0], source[1] >> 6) != (0xFE, 2)


def group_mac(destination: bytes) -> bytes:
    """Return a group's MAC (RFC 2464, section 7)."""
    return b"\x33\x33" + destination[12:16]


def with_ttl(packet: bytes, hop_limit: int) -> bytes:
    return packet[:7] + bytes((hop_limit,)) + packet[8:]

"""Forwards each datagram exactly once while a source switches from Registers to native data.

From the RP's Join until its Register-Stop, a DR sends every datagram both ways. Its kernel sends
the native copy, and its daemon the Register, so either may be ahead by several datagrams. To switch
at the first native packet, as RFC 7761 does, would lose or double those.
"""

from collections import Counter

from lsrd.core.codec import udp_checksum
from lsrd.forwarding import ipv4, ipv6

_REMEMBERED = 4096
"""The most datagrams by which the native copies or the Registers may be ahead."""
_UDP_HEADER, _UDP_CHECKSUM = 8, 6


class RegisterMerge:
    """Pairs the native and the registered copy of each datagram by their contents."""

    def __init__(self) -> None:
        self._only_native: Counter[int] = Counter()
        self._only_registered: Counter[int] = Counter()

    def is_first_copy(self, packet: bytes, *, is_native: bool) -> bool:
        """Note a packet, and tell whether its datagram's other copy has yet to come."""
        ours = self._only_native if is_native else self._only_registered
        theirs = self._only_registered if is_native else self._only_native
        key = hash(_unchanging_part(packet))
        if key in theirs:
            theirs[key] -= 1
            if not theirs[key]:
                del theirs[key]
            return False
        ours[key] += 1
        if len(ours) > _REMEMBERED:
            del ours[next(iter(ours))]
        return True

    def lacks_native_copy(self, packet: bytes) -> bool:
        """Tell whether a Register's datagram has still not come natively."""
        return hash(_unchanging_part(packet)) in self._only_registered


def with_finished_checksum(packet: bytes) -> bytes:
    """Complete a UDP checksum that was left to a network card.

    Behind a virtual interface, a Linux DR gets the packet with only the pseudo-header's sum in that
    field, and registers it like that. Every receiver would drop it.
    """
    start = _udp_start(packet)
    if start is None:
        return packet
    at, udp = start + _UDP_CHECKSUM, packet[start:]
    addresses = packet[12:20] if packet[0] >> 4 == 4 else packet[8 : ipv6.HEADER]
    pseudo_sum = int.from_bytes(addresses) + ipv4.UDP + len(udp)
    field = int.from_bytes(packet[at : at + 2])
    if not field or (field - pseudo_sum) % 0xFFFF:
        return packet
    check = udp_checksum(addresses, udp[:_UDP_CHECKSUM] + bytes(2) + udp[_UDP_HEADER:])
    return packet[:at] + check + packet[at + 2 :]


def _unchanging_part(packet: bytes) -> bytes:
    """Return the parts that both copies share, so not the TTL, the DSCP or the checksums."""
    is_ipv4 = packet[0] >> 4 == 4
    identity = packet[4:8] if is_ipv4 else b""
    payload = packet[ipv4.header_length(packet) if is_ipv4 else ipv6.HEADER :]
    if _udp_start(packet) is None:
        return identity + payload
    return identity + payload[:_UDP_CHECKSUM] + payload[_UDP_HEADER:]


def _udp_start(packet: bytes) -> int | None:
    """Return the offset of the UDP header, if the packet is a whole UDP datagram."""
    if packet[0] >> 4 == 6:
        start, is_udp = ipv6.HEADER, packet[6] == ipv4.UDP
    else:
        is_whole = not ipv4.fragment_field(packet) & ~ipv4.DONT_FRAGMENT
        start, is_udp = ipv4.header_length(packet), packet[9] == ipv4.UDP and is_whole
    return start if is_udp and len(packet) >= start + _UDP_HEADER else None

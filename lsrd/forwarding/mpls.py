"""Reads and writes the MPLS label stack of an Ethernet frame, as bytes (RFC 3032, section 2.1)."""

from lsrd.forwarding import bier, ipv4, ipv6
from lsrd.forwarding.entry import ETH_MPLS, ETH_MPLS_MULTICAST, Mac

ETHERNET = 14
"""The length of the Ethernet header, and so the offset of the stack."""
BOTTOM = 0x100
"""The bottom-of-stack bit."""
CONTROL_WORD = 4
"""The length of a control word: four zero bits and a sequence number (RFC 8964, 4.2.1)."""
MAX_STACK = 16
"""The most labels that are read, which bounds a frame's look-ups. Deeper ones pass as payload."""

_END_OF_DEEPEST_STACK = ETHERNET + 4 * MAX_STACK


def is_labelled(frame: bytes) -> bool:
    return int.from_bytes(frame[12:ETHERNET]) in (ETH_MPLS, ETH_MPLS_MULTICAST)


def label_at(frame: bytes, offset: int) -> int:
    return frame[offset] << 12 | frame[offset + 1] << 4 | frame[offset + 2] >> 4


def end_of_stack(frame: bytes) -> int | None:
    """Return the offset of a labelled frame's payload, or None if the stack is cut or too deep."""
    end = start_of_payload(frame)
    return end if end > ETHERNET and frame[end - 2] & 1 else None


def parse(frame: bytes) -> tuple[tuple[int, ...], int]:
    """Return any frame's labels, top first, and the offset of its payload."""
    end = start_of_payload(frame) if is_labelled(frame) else ETHERNET
    return tuple(label_at(frame, at) for at in range(ETHERNET, end, 4)), end


def start_of_payload(frame: bytes) -> int:
    """Return the end of the stack, or of as many whole labels as can be read."""
    end, last = ETHERNET, len(frame) - 4
    while end <= last and end < _END_OF_DEEPEST_STACK:
        end += 4
        if frame[end - 2] & 1:
            break
    return end


def has_control_word(frame: bytes, payload: int) -> bool:
    """Tell whether the payload under a frame's labels begins as a control word does."""
    return len(frame) >= payload + CONTROL_WORD and frame[payload] >> 4 == 0


def start_of_ip(frame: bytes, payload: int) -> int:
    """Return the offset of the IP packet in a labelled frame, or `payload` if it shows none.

    The packet may be under a control word, a BIER header or a mode's own header. A mode's header
    has no known length, so this searches for a multicast packet that fills the rest of the frame.
    """
    if _end_of_ip(frame, payload) == len(frame):
        return payload
    if has_control_word(frame, payload) and _end_of_ip(frame, payload + CONTROL_WORD):
        return payload + CONTROL_WORD
    if (header := bier.parse(frame, payload)) and _end_of_ip(frame, header.end):
        return header.end
    for start in range(payload + 1, len(frame)):
        if _end_of_ip(frame, start) == len(frame) and _is_to_a_group(frame, start):
            return start
    return payload


def plain_frame(packet: bytes, source: Mac = bytes(6)) -> bytes:
    """Return an IP multicast packet as a frame without labels, addressed to its group's MAC."""
    if packet[0] >> 4 == 6:
        return ipv6.group_mac(packet[24:40]) + source + ipv6.ETH_IPV6.to_bytes(2) + packet
    return ipv4.group_mac(packet[16:20]) + source + ipv4.ETH_IPV4.to_bytes(2) + packet


def with_ttl(stack: bytes, ttl: int) -> bytes:
    """Return a stack with another TTL in its top label."""
    return stack[:3] + bytes((ttl,)) + stack[4:]


def pushed(frame: bytes, labels: tuple[int, ...]) -> bytes:
    """Return a labelled frame with more labels pushed, which copy its traffic class and TTL."""
    bits = int.from_bytes(frame[ETHERNET : ETHERNET + 4]) & 0xFFF & ~BOTTOM
    more = b"".join((label << 12 | bits).to_bytes(4) for label in labels)
    return frame[:ETHERNET] + more + frame[ETHERNET:]


def _end_of_ip(frame: bytes, start: int) -> int | None:
    return ipv4.end_of_packet(frame, start) or ipv6.end_of_packet(frame, start)


def _is_to_a_group(frame: bytes, ip: int) -> bool:
    return frame[ip + 24] == 0xFF if frame[ip] >> 4 == 6 else frame[ip + 16] >> 4 == 14

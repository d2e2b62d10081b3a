"""Completes in software the checksums and segmentation that a sender left to its network card.

A frame that has crossed only veths has passed through no card, so a packet socket receives it
unfinished. The `virtio_net_hdr` in front of the frame says what remains to be done.
"""

from collections.abc import Iterator
from struct import Struct

from lsrd.forwarding import ipv4, ipv6, mpls

VNET_HEADER = Struct("=BBHHHH")
"""The `virtio_net_hdr`: flags, gso_type, hdr_len, gso_size, csum_start and csum_offset."""
NO_OFFLOADS = bytes(VNET_HEADER.size)

_NEEDS_CHECKSUM = 1
_GSO_ECN = 0x80
_GSO_PROTOCOLS = {1: ipv4.TCP, 4: ipv4.TCP, 5: ipv4.UDP}
_IPV6_OPTIONS = 0, 60  # Hop-by-Hop and Destination Options
_FIN, _PSH, _CWR = 0x01, 0x08, 0x80


def wire_frames(received: bytes) -> list[bytes]:
    """Return the frames that a card would have sent, or [] if they cannot be worked out."""
    flags, gso_type, _, gso_size, start, offset = VNET_HEADER.unpack_from(received)
    frame = received[VNET_HEADER.size :]
    if gso_type:
        transport = start if flags & _NEEDS_CHECKSUM else None
        return list(_segments(frame, _GSO_PROTOCOLS.get(gso_type & ~_GSO_ECN), gso_size, transport))
    if not flags & _NEEDS_CHECKSUM:
        return [frame]
    field = start + offset  # the checksum field, which holds the sum of the pseudo-header
    if field + 2 > len(frame):
        return []
    return [frame[:field] + _checksum(frame[start:]) + frame[field + 2 :]]


def _segments(
    frame: bytes, protocol: int | None, size: int, transport: int | None
) -> Iterator[bytes]:
    """Yield the frames of a TCP or UDP packet that is to be cut into segments of `size` bytes."""
    ip = mpls.end_of_stack(frame) if mpls.is_labelled(frame) else mpls.ETHERNET
    if not (size and ip):
        return
    if end := ipv4.end_of_packet(frame, ip):
        start, next_header = ip + 4 * (frame[ip] & 15), frame[ip + 9]
        addresses = frame[ip + 12 : ip + 20]
    elif end := ipv6.end_of_packet(frame, ip):
        start, next_header, addresses = ip + ipv6.HEADER, frame[ip + 6], frame[ip + 8 : ip + 40]
        while next_header in _IPV6_OPTIONS and start + 8 <= end:
            start, next_header = start + 8 + 8 * frame[start + 1], frame[start]
    else:
        return
    if next_header != protocol or transport not in (start, None):
        return  # the segments are inside a tunnel
    link, header = frame[:ip], frame[ip:start]
    segment, field = (_segment_udp, 6) if protocol == ipv4.UDP else (_segment_tcp, 16)
    for number, piece in enumerate(segment(frame[start:end], size)):
        checksum = _checksum(addresses + bytes((0, next_header)) + len(piece).to_bytes(2) + piece)
        headers = link + _header_of(header, piece, number)
        yield headers + piece[:field] + checksum + piece[field + 2 :]


def _header_of(whole: bytes, piece: bytes, number: int) -> bytes:
    """Return the IP header for one segment, from the header of the whole packet."""
    length = len(whole) + len(piece)
    if whole[0] >> 4 == 6:
        return whole[:4] + (length - ipv6.HEADER).to_bytes(2) + whole[6:]
    identification = int.from_bytes(whole[4:6]) + number & 0xFFFF
    return ipv4.resized(whole, length, identification, ipv4.fragment_field(whole))


def _segment_udp(datagram: bytes, size: int) -> Iterator[bytes]:
    for at in range(8, len(datagram), size):
        data = datagram[at : at + size]
        yield datagram[:4] + (8 + len(data)).to_bytes(2) + bytes(2) + data


def _segment_tcp(segment: bytes, size: int) -> Iterator[bytes]:
    if len(segment) < 20 or (first := 4 * (segment[12] >> 4)) < 20:
        return
    sequence = int.from_bytes(segment[4:8])
    for at in range(first, len(segment), size):
        header = bytearray(segment[:first])
        header[4:8] = (sequence + at - first & 0xFFFFFFFF).to_bytes(4)
        header[16:18] = bytes(2)
        if at > first:
            header[13] &= ~_CWR
        if at + size < len(segment):
            header[13] &= ~(_FIN | _PSH)
        yield bytes(header) + segment[at : at + size]


def _checksum(data: bytes) -> bytes:
    """Return the Internet checksum. It is never zero, which in UDP means "none" (RFC 768)."""
    return (0xFFFF - (int.from_bytes(data) << 8 * (len(data) & 1)) % 0xFFFF).to_bytes(2)

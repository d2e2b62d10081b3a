"""Reads and rewrites IPv4 packets as bytes, for forwarding: lengths, TTL, checksums, fragments.

The Internet checksum is arithmetic modulo 0xFFFF, and 0x10000 is 1 in that arithmetic. So the sum
of any run of 16-bit words is the whole run, read as one integer.
"""

from collections.abc import Iterator

ETH_IPV4 = 0x0800
ICMP, IGMP, TCP, UDP, PIM = 1, 2, 6, 17, 103
HEADER = 20
LOOPBACK = 127
"""The first byte of a loopback address."""
DONT_FRAGMENT, MORE_FRAGMENTS, FRAGMENT_OFFSET = 0x4000, 0x2000, 0x1FFF

_END_OF_OPTIONS, _NO_OPERATION, _COPIED = 0, 1, 0x80


def end_of_packet(frame: bytes, start: int) -> int | None:
    """Return the offset at which the packet at `start` ends, or None if it is malformed."""
    if len(frame) < start + HEADER or not 0x45 <= frame[start] <= 0x4F:
        return None
    length = frame[start + 2] << 8 | frame[start + 3]
    return start + length if 4 * (frame[start] & 15) <= length <= len(frame) - start else None


def header_length(packet: bytes) -> int:
    return 4 * (packet[0] & 15)


def has_good_checksum(packet: bytes) -> bool:
    return int.from_bytes(packet[: header_length(packet)]) % 0xFFFF == 0


def fragment_field(packet: bytes) -> int:
    """Return the 16 bits that hold the flags and the fragment offset."""
    return packet[6] << 8 | packet[7]


def group_mac(destination: bytes) -> bytes:
    """Return a group's MAC (RFC 1112, section 6.4), or the broadcast MAC for any other address."""
    if destination[0] >> 4 != 14:
        return b"\xff\xff\xff\xff\xff\xff"
    return bytes((0x01, 0x00, 0x5E, destination[1] & 0x7F, destination[2], destination[3]))


def with_ttl(packet: bytes, ttl: int) -> bytes:
    """Return the packet with another TTL.

    The checksum is adjusted and not recomputed, so a damaged header stays detectable (RFC 1624).
    """
    if ttl == packet[8]:
        return packet
    checksum = ((packet[10] + packet[8] - ttl << 8) + packet[11]) % 0xFFFF
    return packet[:8] + bytes((ttl, packet[9], checksum >> 8, checksum & 0xFF)) + packet[12:]


def resized(header: bytes, length: int, identification: int, fragment: int) -> bytes:
    """Return a copy of a header with another total length, identification and fragment field."""
    return _rebuilt(header, header[HEADER:], length, identification, fragment)


def without_df(packet: bytes) -> bytes:
    """Return the packet with its Don't Fragment flag cleared."""
    header, field = packet[: header_length(packet)], fragment_field(packet) & ~DONT_FRAGMENT
    return resized(header, len(packet), int.from_bytes(header[4:6]), field) + packet[len(header) :]


def fragments(packet: bytes, mtu: int) -> list[bytes]:
    """Split a packet into fragments that fit an MTU (RFC 791, 3.2). Return [] if it cannot be."""
    field = fragment_field(packet)
    header, data = packet[: header_length(packet)], packet[header_length(packet) :]
    beyond_the_last_offset = 8 * (field & FRAGMENT_OFFSET) + len(data) > 0xFFFF
    if field & DONT_FRAGMENT or mtu < len(header) + 8 or beyond_the_last_offset:
        return []
    identification = int.from_bytes(header[4:6])
    options, later_options = header[HEADER:], b"".join(_copied_options(header[HEADER:]))
    later_options += bytes(-len(later_options) % 4)
    pieces, done = [], 0
    while done < len(data):
        space = mtu - HEADER - len(options)
        last = len(data) - done <= space
        piece = data[done:] if last else data[done : done + space // 8 * 8]
        length = HEADER + len(options) + len(piece)
        position = field + done // 8 | (0 if last else MORE_FRAGMENTS)
        pieces.append(_rebuilt(header, options, length, identification, position) + piece)
        options, done = later_options, done + len(piece)
    return pieces


def is_routed_group(destination: bytes) -> bool:
    """Tell whether an address is a multicast group outside 224.0.0.0/24."""
    return destination[0] >> 4 == 14 and not destination.startswith(b"\xe0\0\0")


def is_unicast(destination: bytes) -> bool:
    return destination[0] >> 4 != 14 and destination != b"\xff\xff\xff\xff"


def _rebuilt(old: bytes, options: bytes, length: int, identification: int, fragment: int) -> bytes:
    before = (
        bytes((0x45 + len(options) // 4, old[1]))
        + (length << 32 | identification << 16 | fragment).to_bytes(6)
        + old[8:10]
    )
    after = old[12:HEADER] + options
    checksum = (int.from_bytes(old) - int.from_bytes(before + after)) % 0xFFFF
    return before + checksum.to_bytes(2) + after


def _copied_options(options: bytes) -> Iterator[bytes]:
    """Yield the options that every fragment must repeat."""
    while options and options[0] != _END_OF_OPTIONS:
        if options[0] == _NO_OPERATION:
            options = options[1:]
            continue
        if len(options) < 2 or not 2 <= options[1] <= len(options):
            return
        if options[0] & _COPIED:
            yield options[: options[1]]
        options = options[options[1] :]

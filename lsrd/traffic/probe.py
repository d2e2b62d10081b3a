"""Defines the payload of a test datagram: a stream id, a sequence number and the time of sending.

It also has the defaults for test traffic, and parses and classifies group addresses.
"""

import struct
from ipaddress import IPv4Address, IPv6Address, ip_address
from typing import NamedTuple, Self

from lsrd.errors import BadInput

Address = IPv4Address | IPv6Address

BROADCAST = IPv4Address("255.255.255.255")
PORT = 9999
TTL = 64
SIZE = 64

_MAGIC = b"lsrd"
_HEADER = struct.Struct("!4sIIQ")  # magic, stream, sequence number, nanoseconds

MIN_SIZE = _HEADER.size
MAX_SIZE = 65507
MAX_COUNT = 1 << 32


class ProbePayload(NamedTuple):
    """The payload of one test datagram."""

    stream: int
    """An id that tells apart the runs of one source."""
    sequence: int
    """The datagram's number in its stream, from 0."""
    sent: float

    def encode(self, size: int = MIN_SIZE) -> bytes:
        """Return the payload, padded with zeros to `size` bytes."""
        header = _HEADER.pack(_MAGIC, self.stream, self.sequence, round(self.sent * 1e9))
        return header.ljust(size, b"\0")

    @staticmethod
    def stamps(times: list[float]) -> list[float]:
        """Return times of sending as a listener decodes them, in whole nanoseconds."""
        return [round(each * 1e9) / 1e9 for each in times]

    @staticmethod
    def identity_at(frame: bytes, start: int) -> tuple[int, int] | None:
        """Return only the stream and the sequence number of a payload, which is quicker."""
        if len(frame) < start + MIN_SIZE or not frame.startswith(_MAGIC, start):
            return None
        return _HEADER.unpack_from(frame, start)[1:3]

    @classmethod
    def decode(cls, payload: bytes) -> Self | None:
        """Parse a UDP payload. Return None if it is not test traffic."""
        if len(payload) < MIN_SIZE or not payload.startswith(_MAGIC):
            return None
        _, stream, sequence, nanoseconds = _HEADER.unpack_from(payload)
        return cls(stream, sequence, nanoseconds / 1e9)


def is_source_specific(group: Address) -> bool:
    """Tell whether a group is in 232.0.0.0/8 or ff3x::/32, where joins name a source (RFC 4607)."""
    if group.version == 4:
        return group.packed[0] == 232
    return int(group) >> 96 & ~0xF0000 == 0xFF300000 and not is_link_scoped(group)


def is_link_scoped(group: Address) -> bool:
    """Tell whether a group is never routed: in 224.0.0.0/24, or with an IPv6 scope of up to 2."""
    packed = group.packed
    return packed[:3] == bytes((224, 0, 0)) if group.version == 4 else packed[1] & 15 <= 2


def parse_group(text: str) -> Address:
    """Parse a multicast address or 255.255.255.255, or raise `BadInput`."""
    try:
        address = ip_address(text)
        if (address.is_multicast and "%" not in text) or address == BROADCAST:
            return address
    except ValueError:
        pass
    choices = f"224.0.0.0 to 239.255.255.255, {BROADCAST}, or an address in ff00::/8"
    raise BadInput(f'"{text}" is not a group; use {choices}')

"""Reads and writes the BIER header as bytes (RFC 8296), and does the arithmetic of bit strings.

The header here is what follows the BIER label. A bit string is a number whose lowest bit is
position 1.
"""

from collections.abc import Callable, Iterable, Iterator
from typing import NamedTuple, Protocol, TypeVar

from lsrd.forwarding.drops import Drop
from lsrd.forwarding.entry import BIER, Bift, Port, Role

LENGTHS = 64, 128, 256, 512, 1024
"""The lengths of bit string that the data planes forward."""
FIXED_HEADER = 8
"""The bytes between the label and the bit string."""
IPV4, IPV6 = 4, 6
"""Values of the Proto field."""

BIER_PORT = Port(BIER, 1 << 29, Role.CORE, bytes(6), 0xFFFF)
"""The port of `BIER`. Its index is far above those that Linux gives out, and fits in a mark."""

_NIBBLE_AND_VERSION = 0x50
_LENGTH_OF_CODE = {code: 32 << code for code in range(1, 8)}


class _Masked(Protocol):
    """A branch of a BIFT, whether it is compiled or not."""

    @property
    def bits(self) -> int: ...


B = TypeVar("B", bound=_Masked)


class Header(NamedTuple):
    """The fields that lsrd uses. The others pass through a transit router unchanged."""

    length: int
    protocol: int
    bfir_id: int
    bits: int
    end: int
    """The offset of the payload in the frame."""


def parse(frame: bytes, start: int) -> Header | None:
    """Return the header at an offset, or None if it is cut short or is not BIER of version 0."""
    bits = start + FIXED_HEADER
    if len(frame) < bits or frame[start] != _NIBBLE_AND_VERSION:
        return None
    length = _LENGTH_OF_CODE.get(frame[start + 1] >> 4)
    if length is None or (end := bits + length // 8) > len(frame):
        return None
    bfir_id = int.from_bytes(frame[bits - 2 : bits])
    return Header(length, frame[start + 5] & 0x3F, bfir_id, int.from_bytes(frame[bits:end]), end)


def fixed_header(length: int, protocol: int, bfir_id: int) -> bytes:
    """Return the bytes before the bit string. The entropy, OAM and DSCP fields are zero."""
    code = length.bit_length() - 6
    return bytes((_NIBBLE_AND_VERSION, code << 4, 0, 0, 0, protocol)) + bfir_id.to_bytes(2)


def overhead(length: int) -> int:
    """Return the bytes that BIER adds to a packet, with its label."""
    return 4 + FIXED_HEADER + length // 8


def position(bfr_id: int, length: int) -> tuple[int, int]:
    """Return the index of a BFR-id's set, and the bit string that has only its bit."""
    index, offset = divmod(bfr_id - 1, length)
    return index, 1 << offset


def positions(bits: int) -> list[int]:
    """Return the positions that are set in a bit string, rising from 1."""
    found = []
    while bits:
        found.append(highest := bits.bit_length())
        bits ^= 1 << highest - 1
    return found[::-1]


def split(branches: Iterable[B], bits: int) -> Iterator[tuple[B, int]]:
    """Yield each branch of a BIFT that gets a copy, with that copy's bit string (RFC 8279, 6.5)."""
    for branch in branches:
        if share := bits & branch.bits:
            bits ^= share
            yield branch, share


def copies(
    bift: Bift, branches: Iterable[B], bits: int, ttl: int, count: Callable[[Drop], None]
) -> Iterator[tuple[B, int]]:
    """Like `split`, for the other routers' bits of a packet. Count a drop if some get no copy."""
    bits &= ~bift.own_bit
    if bits and ttl <= 1:
        count(Drop.TTL_EXPIRED)
        return
    for branch, share in split(branches, bits):
        bits ^= share
        yield branch, share
    if bits:
        count(Drop.UNKNOWN_BFR_ID)

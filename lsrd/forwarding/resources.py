"""Resource contexts: how a link's capacity is divided among classes, live and in virtual time."""

from collections.abc import Mapping
from dataclasses import dataclass
from enum import IntEnum
from typing import NamedTuple

from lsrd.forwarding.entry import Address

MAX_RESERVATIONS = 1024
MIN_RATE, MIN_CAPACITY, MAX_CAPACITY = 8_000, 100_000, 10**12

# A resource context is the number of an HTB class, which a packet's priority picks with no filter.
QDISC = 0x6456 << 16
LINK = QDISC | 1
UNRESERVED = QDISC | 2
ROUTING = QDISC | 6
MESSAGES = QDISC | 7
"""Where a link is not shaped, the low bits alone are read, and say TC_PRIO_CONTROL."""
CONTEXTS = range(QDISC | 0x100, (QDISC | 0x100) + MAX_RESERVATIONS)

_RESERVABLE_PERCENT = 90
_CONTROL_SHARE = 0.025
_BURST_TIME, _LEAST_BURST = 0.01, 3200
_QUEUE_TIME, _FULL_FRAME = 0.02, 1500
_LEAST_QUEUE, _MOST_QUEUE = 256, 8192


class TreeBranch(NamedTuple):
    """What a rate is reserved for. With no source, it is every tree of the group."""

    source: Address | None
    group: Address
    interface: str

    def __str__(self) -> str:
        return f"({self.source or '*'}, {self.group}) on {self.interface}"


class ClassPriority(IntEnum):
    """The lowest is served first, and has the first call on what the others leave unused."""

    CONTROL = 0
    RESERVED = 1
    UNRESERVED = 2


class ClassRate(NamedTuple):
    """What one class is guaranteed."""

    rate: int
    rank: ClassPriority = ClassPriority.CONTROL

    @property
    def burst(self) -> int:
        """Bytes that it may send at once after a pause, so that a late timer costs it nothing."""
        return max(_LEAST_BURST, int(self.rate * _BURST_TIME / 8))


@dataclass(frozen=True, slots=True)
class Shape:
    """One interface's way out. Rates are in bit/s of whole frames."""

    capacity: int
    reserved: Mapping[int, int]
    """By resource context."""

    @property
    def shares(self) -> dict[int, ClassRate]:
        control = ClassRate(int(self.capacity * _CONTROL_SHARE))
        rest = self.capacity - 2 * control.rate - sum(self.reserved.values())
        return {
            MESSAGES: control,
            ROUTING: control,
            UNRESERVED: ClassRate(rest, ClassPriority.UNRESERVED),
            **{
                context: ClassRate(rate, ClassPriority.RESERVED)
                for context, rate in self.reserved.items()
            },
        }

    @property
    def queue_length(self) -> int:
        """Frames that may wait in each class."""
        frames = int(self.capacity * _QUEUE_TIME / (8 * _FULL_FRAME))
        return min(max(frames, _LEAST_QUEUE), _MOST_QUEUE)


def reservable(capacity: int) -> int:
    """The remainder is for control traffic, and keeps unreserved traffic alive."""
    return capacity * _RESERVABLE_PERCENT // 100


def class_name(context: int) -> str:
    """As `tc` writes it."""
    return f"{context >> 16:x}:{context & 0xFFFF:x}"


def rate_text(rate: float) -> str:
    """As a config has it, to the bit."""
    for prefix, unit in ("T", 1e12), ("G", 1e9), ("M", 1e6), ("k", 1e3):
        if rate >= unit:
            return f"{rate / unit:.13g}{prefix}bit/s"
    return f"{rate:g}bit/s"

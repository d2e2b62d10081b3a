"""Divides a link's capacity among queueing classes, for bandwidth reservations.

A link has two classes for control traffic, one for unreserved traffic, and one for each
reservation. The number of a class is what a branch carries as its resource context. The daemon's
HTB shaper and the simulator's both take their rates, bursts and queue lengths from here.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from enum import IntEnum
from typing import NamedTuple

from lsrd.forwarding.entry import Address

MAX_RESERVATIONS = 1024
MIN_RATE, MIN_CAPACITY, MAX_CAPACITY = 8_000, 100_000, 10**12

# A resource context is the handle of an HTB class. A packet whose priority is that handle goes to
# the class with no filter.
QDISC = 0x6456 << 16
LINK = QDISC | 1
UNRESERVED = QDISC | 2
ROUTING = QDISC | 6
MESSAGES = QDISC | 7
"""The class of lsrd's messages. An unshaped link reads only the low bits, as TC_PRIO_CONTROL."""
CONTEXTS = range(QDISC | 0x100, (QDISC | 0x100) + MAX_RESERVATIONS)
"""The classes for reservations."""

_RESERVABLE_PERCENT = 90
_CONTROL_SHARE = 0.025
_BURST_TIME, _MIN_BURST = 0.01, 3200
_QUEUE_TIME, _FULL_FRAME = 0.02, 1500
_MIN_QUEUE, _MAX_QUEUE = 256, 8192


class TreeBranch(NamedTuple):
    """The out-branch that a rate is reserved for.

    With no source, it covers all the group's trees.
    """

    source: Address | None
    group: Address
    interface: str

    def __str__(self) -> str:
        return f"({self.source or '*'}, {self.group}) on {self.interface}"


class ClassPriority(IntEnum):
    """A class with a lower value is served first, and is the first to borrow unused capacity."""

    CONTROL = 0
    RESERVED = 1
    UNRESERVED = 2


class ClassRate(NamedTuple):
    """The guaranteed rate of one class in bit/s, and its priority."""

    rate: int
    rank: ClassPriority = ClassPriority.CONTROL

    @property
    def burst(self) -> int:
        """The bytes that the class may send at once, so that a late timer costs it no rate."""
        return max(_MIN_BURST, int(self.rate * _BURST_TIME / 8))


@dataclass(frozen=True, slots=True)
class Shape:
    """The output shaping of one interface. Rates are in bit/s, and count whole frames."""

    capacity: int
    reserved: Mapping[int, int]
    """The reserved rates, by resource context."""

    @property
    def shares(self) -> dict[int, ClassRate]:
        """The guaranteed rate of every class, by its handle."""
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
        """The number of frames that may wait in each class."""
        frames = int(self.capacity * _QUEUE_TIME / (8 * _FULL_FRAME))
        return min(max(frames, _MIN_QUEUE), _MAX_QUEUE)


def reservable(capacity: int) -> int:
    """Return how much of a capacity may be reserved, leaving some for control and other traffic."""
    return capacity * _RESERVABLE_PERCENT // 100


def class_name(context: int) -> str:
    """Return a class's handle as `tc` writes it, such as 6456:100."""
    return f"{context >> 16:x}:{context & 0xFFFF:x}"

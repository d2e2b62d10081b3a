"""Defines the PIM messages of a simulated customer's router (RFC 7761, section 4.9)."""

from dataclasses import dataclass, field
from typing import NamedTuple

from lsrd.core.message import Message
from lsrd.forwarding.entry import Address

INFINITE_PREFERENCE, INFINITE_METRIC = 0x7FFFFFFF, 0xFFFFFFFF


@dataclass(frozen=True, slots=True)
class PimMessage(Message):
    protocol = "pim"


@dataclass(frozen=True, slots=True)
class Hello(PimMessage):
    hold_time: int
    priority: int | None
    generation: int | None
    secondary: tuple[Address, ...] = ()

    def __str__(self) -> str:
        return f"Hello hold {self.hold_time}s priority {self.priority} generation {self.generation}"


class ListedSource(NamedTuple):
    """An entry of a Join/Prune. With `wildcard` it is (*, G), and `address` is the RP."""

    address: Address
    group: Address
    wildcard: bool = False
    rpt: bool = False

    def __str__(self) -> str:
        if self.wildcard:
            return f"(*, {self.group})"
        return f"({self.address}, {self.group}{', rpt' * self.rpt})"


@dataclass(frozen=True, slots=True)
class JoinPrune(PimMessage):
    upstream: Address
    hold_time: int
    joins: tuple[ListedSource, ...] = ()
    prunes: tuple[ListedSource, ...] = ()

    def __str__(self) -> str:
        listed = [*(f"join {each}" for each in self.joins), *(f"prune {e}" for e in self.prunes)]
        return f"Join/Prune to {self.upstream} hold {self.hold_time}s: {', '.join(listed)}"


@dataclass(frozen=True, slots=True)
class Register(PimMessage):
    source: Address
    group: Address
    packet: bytes | None = field(repr=False)
    """None in a Null-Register."""

    def __str__(self) -> str:
        return f"{'Register' if self.packet else 'Null-Register'} ({self.source}, {self.group})"


@dataclass(frozen=True, slots=True)
class RegisterStop(PimMessage):
    source: Address
    """All zeros for every source of the group."""
    group: Address

    def __str__(self) -> str:
        return f"Register-Stop ({self.source}, {self.group})"


class Metric(NamedTuple):
    """An Assert's metric. The lower one wins (section 4.6.3)."""

    rpt: bool
    preference: int
    cost: int


INFINITE = Metric(True, INFINITE_PREFERENCE, INFINITE_METRIC)
"""The metric of an AssertCancel, and of a router that cannot assert."""


@dataclass(frozen=True, slots=True)
class Assert(PimMessage):
    source: Address
    """It may be all zeros if the metric has `rpt`."""
    group: Address
    metric: Metric

    def __str__(self) -> str:
        return f"Assert ({self.source}, {self.group}) {self.metric}"


class PimPacket(NamedTuple):
    """A message with the addresses of its IP header."""

    source: Address
    destination: Address
    message: PimMessage

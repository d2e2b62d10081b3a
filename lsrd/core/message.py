"""What all control messages share. A message holds all that its packet does, addresses too."""

from dataclasses import dataclass, field
from enum import Enum, auto
from ipaddress import IPv4Address
from typing import ClassVar

from lsrd.forwarding.entry import Address


class Malformed(ValueError):
    """A frame claims to be a control message and is not a valid one. The text says why."""


@dataclass(frozen=True, slots=True)
class Message:
    """Its `str` is one line for `lsrd debug`."""

    protocol: ClassVar[str]
    """The name of the protocol that handles it."""

    def kinds(self) -> list[str]:
        """What it counts as, in statistics."""
        return [type(self).__name__]

    def parts(self) -> list[tuple[str, str]]:
        """The same, each with its text."""
        return [(kind, str(self)) for kind in self.kinds()]


@dataclass(frozen=True, slots=True)
class OamMessage(Message):
    """It tests an LSP, so it is forwarded as data is. It holds its own labels."""


@dataclass(frozen=True, slots=True)
class LsrMessage(Message):
    """A message that only the papers define. It travels as X / IP / UDP."""

    is_relayed: ClassVar[bool] = False
    """Whether routers pass it on. If not, its author is the neighbour that it came from."""

    origin: IPv4Address
    """The router id of its author, which relays leave alone."""
    destination: IPv4Address
    """A router id, or EVERYONE for a flood."""
    ttl: int = field(default=255, kw_only=True)
    """The TTL of label X."""


class Way(Enum):
    """How a `GroupMessage` travels."""

    NEIGHBOR = auto()
    LSP = auto()
    """Inside the LSP to its destination, unseen by the routers between."""
    NEXT_EDGE = auto()
    """Hop by hop toward its destination, as far as the first router that has an edge."""


@dataclass(frozen=True, slots=True)
class GroupMessage(LsrMessage):
    """It counts only at a router for which its group has the same mode as for its author."""

    may_be_bundled: ClassVar[bool] = False
    """Whether it may wait in the courier's outbox, and share a frame with others."""

    mode: str
    group: Address

    @property
    def protocol(self) -> str:  # type: ignore[override]
        return self.mode

    @property
    def way(self) -> Way:
        return Way.LSP

    @property
    def route_target(self) -> Address:
        """The address whose route it follows."""
        return self.destination


LSR_OVERHEAD = 64
"""Bytes of an MTU to leave for all that comes before an `LsrMessage`'s list."""

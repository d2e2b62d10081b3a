"""Defines the base classes of control messages.

A message is a frozen dataclass that holds everything its packet does, addresses included. The
simulator passes these objects between routers, and the daemon encodes them as frames.
"""

from dataclasses import dataclass, field
from enum import Enum, auto
from ipaddress import IPv4Address
from typing import ClassVar

from lsrd.forwarding.entry import Address


class Malformed(ValueError):
    """Raised for a frame that looks like a control message but is invalid. The text says why."""


@dataclass(frozen=True, slots=True)
class Message:
    """A control message. Its `str` is the line that `lsrd debug` prints for it."""

    protocol: ClassVar[str]
    """The name of the protocol that handles it."""
    also_debugged_as: ClassVar[str | None] = None
    """Another protocol whose `lsrd debug` shows it."""

    def kinds(self) -> list[str]:
        """Return the names under which the message is counted in statistics."""
        return [type(self).__name__]

    def parts(self) -> list[tuple[str, str]]:
        """Return each of `kinds()` together with a line of text that describes it."""
        return [(kind, str(self)) for kind in self.kinds()]


@dataclass(frozen=True, slots=True)
class OamMessage(Message):
    """A message that tests an LSP. It carries its own label stack, and is forwarded like data."""


@dataclass(frozen=True, slots=True)
class BierMessage(Message):
    """A message under a BIER header (RFC 8296). Transit routers forward it like data."""

    label: int
    ttl: int
    length: int
    """The bits in the bit string."""
    bfir_id: int
    bits: int


@dataclass(frozen=True, slots=True)
class LsrMessage(Message):
    """A message that only the papers define, and no RFC. It is sent as label X / IP / UDP."""

    is_relayed: ClassVar[bool] = False
    """Whether routers relay it. If not, its origin must be the neighbour that it came from."""

    origin: IPv4Address
    """The router id of the router that created the message. Relays do not change it."""
    destination: IPv4Address
    """A router id, or `LIMITED_BROADCAST` for a message that is flooded."""
    ttl: int = field(default=255, kw_only=True)
    """The TTL of label X."""


class Way(Enum):
    """How a `GroupMessage` travels to its destination."""

    NEIGHBOR = auto()
    """Over one link, to a neighbour."""
    LSP = auto()
    """Inside the LSP to its destination. Transit routers do not see it."""
    NEXT_EDGE = auto()
    """Hop by hop toward its destination, as far as the first router with an edge interface."""


@dataclass(frozen=True, slots=True)
class GroupMessage(LsrMessage):
    """A mode's message about one group.

    A router accepts it only if that router's config gives the group the same mode.
    """

    may_be_bundled: ClassVar[bool] = False
    """Whether the courier may delay it briefly, to send it in one frame with others."""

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
        """Return the address whose unicast route the message follows."""
        return self.destination


LSR_OVERHEAD = 64
"""Bytes of the MTU to reserve for the headers in front of an `LsrMessage`'s list of items."""

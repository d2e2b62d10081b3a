"""Defines the messages that build a protected stream's red and blue trees.

They are private to lsrd. An unprotected stream uses PIM's Join/Prune instead.
"""

from dataclasses import dataclass
from ipaddress import IPv4Address
from typing import NamedTuple

from lsrd.core.message import LsrMessage
from lsrd.forwarding.entry import Colour, Flow, Protection

MAX_HOPS = 128
"""The longest path from a member's router to the root."""
HOP_SIZE = 8


class Hop(NamedTuple):
    """One step toward the root: out of an interface, named by its index, to a router."""

    interface: int
    router: IPv4Address


Path = tuple[Hop, ...]


class TreeKey(NamedTuple):
    """Tells the coloured trees of one stream apart."""

    protection: Protection
    colour: Colour
    path: Path
    """The way from this router to the root."""


Bindings = tuple[tuple[Flow, int], ...]
"""Streams, each with the label that the downstream router wants on its copies."""


@dataclass(frozen=True, slots=True)
class ProtectedJoin(LsrMessage):
    protocol = "ssm"

    protection: Protection
    colour: Colour
    hold_time: int
    path: Path
    """The way on from the router that receives the Join. It is empty at the root."""
    bindings: Bindings

    def __str__(self) -> str:
        way = " ".join(str(each) for each in (self.destination, *(a.router for a in self.path)))
        heading = f"Protected_Join from {self.origin} {self.protection} {self.colour} by {way}"
        return f"{heading} hold {self.hold_time}s: {_listed(self.bindings)}"


@dataclass(frozen=True, slots=True)
class ProtectedJoinAck(LsrMessage):
    """Tells a downstream router that its Joins have reached the root."""

    protocol = "ssm"

    bindings: Bindings

    def __str__(self) -> str:
        return f"Protected_Join_Ack from {self.origin}: {_listed(self.bindings)}"


@dataclass(frozen=True, slots=True)
class ProtectedPrune(LsrMessage):
    protocol = "ssm"

    bindings: Bindings

    def __str__(self) -> str:
        return f"Protected_Prune from {self.origin}: {_listed(self.bindings)}"


ProtectedMessage = ProtectedJoin | ProtectedJoinAck | ProtectedPrune


def _listed(bindings: Bindings) -> str:
    return ", ".join(f"{flow} label {label}" for flow, label in bindings)

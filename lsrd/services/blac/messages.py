"""Defines the messages with which routers elect the BLAC, and get domain-wide labels from it.

They are BLAC_Address, Request, Assignment and Release, from section 3 of the BLAC paper. Each
binding names an (S, G), as its section 4 requires.

The BLAC (Broadcast Label Assignment Center) is the router elected to assign domain-wide labels.
"""

from dataclasses import dataclass
from typing import NamedTuple

from lsrd.core.message import LsrMessage
from lsrd.forwarding.entry import LIMITED_BROADCAST, Flow, Label, Space


class Binding(NamedTuple):
    """A flow and its domain-wide label. A broadcast flow has the group 255.255.255.255."""

    flow: Flow
    label: int
    """In a Request, this is the label that the ingress would prefer, or 0."""

    @property
    def id(self) -> Label:
        """The key of the label's forwarding entry."""
        return Label(space_of(self.flow), self.label)

    def __str__(self) -> str:
        return f"{self.flow} label {self.label}" if self.label else str(self.flow)


def space_of(flow: Flow) -> Space:
    """Return the label space of a flow. Broadcast and multicast have one each."""
    return Space.BROADCAST if flow.group == LIMITED_BROADCAST else Space.MULTICAST


@dataclass(frozen=True, slots=True)
class _RelayedMessage(LsrMessage):
    protocol = "blac"
    is_relayed = True


@dataclass(frozen=True, slots=True)
class BlacAddress(_RelayedMessage):
    """The advertisement that the BLAC, or a candidate in an election, floods periodically."""

    priority: int
    """0 to 255; the highest wins, then the lowest address."""
    generation: int
    """A 32-bit number that changes each time the router stands for election, and so has lost its
    leases."""
    interval: float
    """Seconds until the next advertisement. It is whole milliseconds on the wire."""

    def __str__(self) -> str:
        return f"BLAC_Address {self.origin} priority {self.priority}"


@dataclass(frozen=True, slots=True)
class Request(_RelayedMessage):
    """Asks the BLAC for labels.

    It is relayed hop by hop from the ingress, and repeated to renew them.
    """

    bindings: tuple[Binding, ...]

    def __str__(self) -> str:
        return f"Request from {self.origin}: {_listed(self.bindings)}"


@dataclass(frozen=True, slots=True)
class Assignment(_RelayedMessage):
    """Binds labels to flows.

    The BLAC floods it. A router also sends one to a new neighbour alone, with the bindings that it
    knows.
    """

    lease: float
    """Seconds; whole milliseconds on the wire."""
    bindings: tuple[Binding, ...]

    def __str__(self) -> str:
        return f"Assignment from {self.origin} for {self.lease:g}s: {_listed(self.bindings)}"


@dataclass(frozen=True, slots=True)
class Release(_RelayedMessage):
    """Returns labels from an ingress to the BLAC, which confirms by flooding its own Release."""

    bindings: tuple[Binding, ...]

    def __str__(self) -> str:
        return f"Release from {self.origin}: {_listed(self.bindings)}"


def _listed(bindings: tuple[Binding, ...]) -> str:
    return ", ".join(map(str, bindings))

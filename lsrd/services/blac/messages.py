"""The BLAC paper's four messages (its section 3), each naming (S, G) as its section 4 asks."""

from dataclasses import dataclass
from typing import NamedTuple

from lsrd.core.message import LsrMessage
from lsrd.forwarding.entry import LIMITED_BROADCAST, Flow, Label, Space


class Binding(NamedTuple):
    """A tree and its label. A broadcast tree's group is 255.255.255.255."""

    flow: Flow
    label: int
    """In a Request, the label that the ingress would like, or 0."""

    @property
    def id(self) -> Label:
        return Label(space_of(self.flow), self.label)

    def __str__(self) -> str:
        return f"{self.flow} label {self.label}" if self.label else str(self.flow)


def space_of(flow: Flow) -> Space:
    return Space.BROADCAST if flow.group == LIMITED_BROADCAST else Space.MULTICAST


@dataclass(frozen=True, slots=True)
class BlacAddress(LsrMessage):
    """Flooded by the BLAC, or by a router that stands for it."""

    protocol = "blac"
    is_relayed = True

    priority: int
    """0 to 255; the highest wins, then the lowest address."""
    generation: int
    """32 bits, new each time the router stands: its leases are gone."""
    interval: float
    """Seconds to the next one; whole milliseconds on the wire."""

    def __str__(self) -> str:
        return f"BLAC_Address {self.origin} priority {self.priority}"


@dataclass(frozen=True, slots=True)
class Request(LsrMessage):
    """From an ingress, relayed hop by hop to the BLAC. Repeating it renews the lease."""

    protocol = "blac"
    is_relayed = True

    bindings: tuple[Binding, ...]

    def __str__(self) -> str:
        return f"Request from {self.origin}: {_listed(self.bindings)}"


@dataclass(frozen=True, slots=True)
class Assignment(LsrMessage):
    """Flooded by the BLAC. Addressed to one router, it is a neighbour telling what it knows."""

    protocol = "blac"
    is_relayed = True

    lease: float
    """Seconds; whole milliseconds on the wire."""
    bindings: tuple[Binding, ...]

    def __str__(self) -> str:
        return f"Assignment from {self.origin} for {self.lease:g}s: {_listed(self.bindings)}"


@dataclass(frozen=True, slots=True)
class Release(LsrMessage):
    """From an ingress to the BLAC, which answers by flooding one of its own."""

    protocol = "blac"
    is_relayed = True

    bindings: tuple[Binding, ...]

    def __str__(self) -> str:
        return f"Release from {self.origin}: {_listed(self.bindings)}"


def _listed(bindings: tuple[Binding, ...]) -> str:
    return ", ".join(map(str, bindings))

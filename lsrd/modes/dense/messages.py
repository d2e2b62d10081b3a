"""Prune and Graft (the BLAC paper, section 4), and the Graft-Ack that it lacks."""

from dataclasses import dataclass

from lsrd.core.message import LsrMessage
from lsrd.forwarding.entry import Flow


@dataclass(frozen=True, slots=True)
class Prune(LsrMessage):
    protocol = "dense"

    lifetime: float
    """Seconds; whole milliseconds on the wire."""
    flows: tuple[Flow, ...]

    def __str__(self) -> str:
        return f"Prune from {self.origin} for {self.lifetime:g}s: {_listed(self.flows)}"


@dataclass(frozen=True, slots=True)
class Graft(LsrMessage):
    protocol = "dense"

    sequence: int
    """32 bits that the Graft-Ack repeats, so that a late one cannot answer a newer Graft."""
    flows: tuple[Flow, ...]

    def __str__(self) -> str:
        return f"Graft #{self.sequence} from {self.origin}: {_listed(self.flows)}"


@dataclass(frozen=True, slots=True)
class GraftAck(LsrMessage):
    protocol = "dense"

    sequence: int
    flows: tuple[Flow, ...]

    def __str__(self) -> str:
        return f"Graft-Ack #{self.sequence} from {self.origin}: {_listed(self.flows)}"


def _listed(flows: tuple[Flow, ...]) -> str:
    return ", ".join(map(str, flows))

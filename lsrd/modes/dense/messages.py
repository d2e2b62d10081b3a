"""Defines dense mode's messages: Prune, Graft and Graft-Ack.

The first two are from the BLAC paper (Samadian-Barzoki et al.), section 4. lsrd adds the Graft-Ack,
so that a lost Graft can be retransmitted.
"""

from dataclasses import dataclass

from lsrd.core.message import LsrMessage
from lsrd.forwarding.entry import Flow


@dataclass(frozen=True, slots=True)
class Prune(LsrMessage):
    """Asks a neighbour to stop sending these flows to the sender."""

    protocol = "dense"

    lifetime: float
    """Seconds for which the Prune holds. The wire carries whole milliseconds."""
    flows: tuple[Flow, ...]

    def __str__(self) -> str:
        return f"Prune from {self.origin} for {self.lifetime:g}s: {_comma_separated(self.flows)}"


@dataclass(frozen=True, slots=True)
class Graft(LsrMessage):
    """Asks the RPF neighbour to resume sending flows that the sender has pruned."""

    protocol = "dense"

    sequence: int
    """A 32-bit number that the Graft-Ack echoes, so that a late ack cannot answer a newer Graft."""
    flows: tuple[Flow, ...]

    def __str__(self) -> str:
        return f"Graft #{self.sequence} from {self.origin}: {_comma_separated(self.flows)}"


@dataclass(frozen=True, slots=True)
class GraftAck(LsrMessage):
    protocol = "dense"

    sequence: int
    flows: tuple[Flow, ...]

    def __str__(self) -> str:
        return f"Graft-Ack #{self.sequence} from {self.origin}: {_comma_separated(self.flows)}"


def _comma_separated(flows: tuple[Flow, ...]) -> str:
    return ", ".join(map(str, flows))

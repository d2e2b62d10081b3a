"""Defines Reverse_Path, the message in which a router advertises its routes to broadcast sources.

Reverse path broadcasting (RPB) and extended RPF need it to decide which neighbours get a copy. The
BLAC paper (Samadian-Barzoki et al.) names no such message.
"""

from dataclasses import dataclass
from typing import NamedTuple

from lsrd.core.message import LsrMessage
from lsrd.forwarding.entry import Flow

UNREACHABLE_HOPS = 255
"""The hop count of a source that is unreachable, or whose distance is not known yet."""


class SourcePath(NamedTuple):
    """The sender's route to one source: its length, and whether the recipient is the next hop."""

    flow: Flow
    hops: int
    through_you: bool

    def __str__(self) -> str:
        return f"{self.flow.source} {self.hops} hops{' through you' * self.through_you}"


@dataclass(frozen=True, slots=True)
class ReversePath(LsrMessage):
    """Advertises the sender's routes to broadcast sources to one neighbour."""

    protocol = "broadcast"

    lifetime: float
    """Seconds for which the paths are valid. The wire carries whole milliseconds."""
    paths: tuple[SourcePath, ...]

    def __str__(self) -> str:
        return f"Reverse_Path from {self.origin}: {', '.join(map(str, self.paths))}"

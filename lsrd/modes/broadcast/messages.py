"""What RPB and extended RPF need to know of a neighbour's routes. The paper names no message."""

from dataclasses import dataclass
from typing import NamedTuple

from lsrd.core.message import LsrMessage
from lsrd.forwarding.entry import Flow

UNREACHABLE_HOPS = 255
"""Hops to a source that is out of reach, or whose distance is not known yet."""


class SourcePath(NamedTuple):
    """The sender's way back to a source."""

    flow: Flow
    hops: int
    through_you: bool

    def __str__(self) -> str:
        return f"{self.flow.source} {self.hops} hops{' through you' * self.through_you}"


@dataclass(frozen=True, slots=True)
class ReversePath(LsrMessage):
    protocol = "broadcast"

    lifetime: float
    """Seconds; whole milliseconds on the wire."""
    paths: tuple[SourcePath, ...]

    def __str__(self) -> str:
        return f"Reverse_Path from {self.origin}: {', '.join(map(str, self.paths))}"

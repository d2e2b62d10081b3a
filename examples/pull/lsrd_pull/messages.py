"""Defines Pull, the example mode's only message, with which a router asks for a stream."""

from dataclasses import dataclass

from lsrd.modes import Address, GroupMessage, Way


@dataclass(frozen=True, slots=True)
class Pull(GroupMessage):
    """Asks a neighbour to send a stream under this label for `lifetime` seconds. Zero ends it."""

    source: Address
    label: int
    lifetime: float

    @property
    def way(self) -> Way:
        return Way.NEIGHBOR

    def __str__(self) -> str:
        return f"Pull ({self.source}, {self.group}) label {self.label} for {self.lifetime:g}s"

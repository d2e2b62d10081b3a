"""The mode's one message."""

from dataclasses import dataclass

from lsrd.modes import Address, GroupMessage, Way


@dataclass(frozen=True, slots=True)
class Pull(GroupMessage):
    """Send me this stream, under this label, for so many seconds. Zero ends it."""

    source: Address
    label: int
    lifetime: float

    @property
    def way(self) -> Way:
        return Way.NEIGHBOR

    def __str__(self) -> str:
        return f"Pull ({self.source}, {self.group}) label {self.label} for {self.lifetime:g}s"

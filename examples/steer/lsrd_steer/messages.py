"""Defines Want, the only message, with which a router asks a source's router for a stream."""

from dataclasses import dataclass

from lsrd.modes import Address, GroupMessage


@dataclass(frozen=True, slots=True)
class Want(GroupMessage):
    """Asks for a stream for `lifetime` seconds. Zero ends it."""

    source: Address
    lifetime: float

    def __str__(self) -> str:
        return f"Want ({self.source}, {self.group}) for {self.lifetime:g}s"

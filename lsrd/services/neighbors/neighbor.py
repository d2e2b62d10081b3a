"""Defines the record of one PIM neighbour, and the changes to it that subscribers are told of."""

from dataclasses import dataclass
from enum import StrEnum
from ipaddress import IPv4Address
from typing import cast

from lsrd.forwarding.entry import Address, Mac
from lsrd.services.neighbors.messages import Capability, Hello

_FLOODS = int(Capability.FLOODS)
"""As a plain number, since it is tested for each message and a flag's operators are slow."""


class Change(StrEnum):
    UP = "up"
    RESTARTED = "restarted"
    """The neighbour has a new generation id, or is no longer stale. It may have lost this router's
    state."""
    STALE = "stale"
    """The neighbour's Hellos have stopped, but its kernel may still be forwarding."""
    DOWN = "down"


@dataclass(eq=False, slots=True)
class Neighbor:
    """Another router on one link. A router on parallel links is a separate neighbour on each."""

    interface: str
    mac: Mac
    hello: Hello
    stale: bool = False

    @property
    def id(self) -> IPv4Address:
        """The router id, or the address on the link if the neighbour is not lsrd.

        Only a `PimLan` has neighbours whose address is not IPv4.
        """
        return self.hello.router_id or cast(IPv4Address, self.hello.address)

    @property
    def addresses(self) -> tuple[Address, ...]:
        """The addresses that a route through this neighbour may have as its gateway."""
        return self.hello.address, self.id, *self.hello.secondary, *self.hello.ipv6

    def has_address(self, address: Address) -> bool:
        return address in self.addresses

    @property
    def floods(self) -> bool:
        """Whether the neighbour accepts the reserved labels X, Y and Z, and so counts as an LSR."""
        return int(self.hello.capabilities) & _FLOODS != 0

    @property
    def is_lsrd(self) -> bool:
        return self.hello.router_id is not None

    @property
    def takes_labels(self) -> bool:
        """Whether the neighbour accepts Joins that carry a label."""
        return self.hello.join_attributes and Capability.LABELLED_JOINS in self.hello.capabilities

    @property
    def about(self) -> dict[str, object]:
        """The fields that identify the neighbour in an event."""
        return {"neighbor": self.id, "interface": self.interface}

    def __str__(self) -> str:
        return f"{self.id} on {self.interface}"

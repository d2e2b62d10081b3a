"""One adjacency, and what can happen to it."""

from dataclasses import dataclass
from enum import StrEnum
from ipaddress import IPv4Address

from lsrd.forwarding.entry import Address, Mac
from lsrd.services.neighbors.messages import Capability, Hello


class Change(StrEnum):
    UP = "up"
    RESTARTED = "restarted"
    """It has a new generation id, or is heard again: either way it may have forgotten us."""
    STALE = "stale"
    """Its Hellos have stopped, but its kernel may still be forwarding."""
    DOWN = "down"


@dataclass(eq=False, slots=True)
class Neighbor:
    """Another router on one link. Parallel links make it several neighbours."""

    interface: str
    mac: Mac
    hello: Hello
    stale: bool = False

    @property
    def id(self) -> IPv4Address:
        """Its router id; for a router that is not lsrd, its address on the link."""
        return self.hello.router_id or self.hello.address

    @property
    def addresses(self) -> tuple[Address, ...]:
        """The addresses by which a route may name it."""
        return self.hello.address, self.id, *self.hello.secondary, *self.hello.ipv6

    def has_address(self, address: Address) -> bool:
        return address in self.addresses

    @property
    def floods(self) -> bool:
        return Capability.FLOODS in self.hello.abilities

    @property
    def is_lsrd(self) -> bool:
        return self.hello.router_id is not None

    @property
    def takes_labels(self) -> bool:
        return self.hello.join_attributes and Capability.LABELLED_JOINS in self.hello.abilities

    @property
    def about(self) -> dict[str, object]:
        """As events name it."""
        return {"neighbor": self.id, "interface": self.interface}

    def __str__(self) -> str:
        return f"{self.id} on {self.interface}"

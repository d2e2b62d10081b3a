"""Keeps the Join/Prunes that arrive before their sender's Hello.

Such a message might not be repeated for a minute, so it is handled once the Hello has come.
"""

from typing import Generic, TypeVar

from lsrd.clock import SoftState
from lsrd.core.host import Host
from lsrd.core.message import Message
from lsrd.forwarding.drops import Drop
from lsrd.forwarding.entry import Address
from lsrd.services.neighbors.messages import TRIGGERED_HELLO_DELAY
from lsrd.services.neighbors.neighbor import Neighbor

M = TypeVar("M", bound=Message)

_MAX_PER_INTERFACE = 256


class EarlyMessages(Generic[M]):
    """A message that is not taken in time, or for which there is no room, counts as a drop."""

    def __init__(self, host: Host) -> None:
        self._host = host
        self._links: dict[str, SoftState[tuple[Address, M]]] = {}

    def keep(self, interface: str, sender: Address, message: M) -> None:
        if interface not in self._links:
            self._links[interface] = SoftState(self._host.clock, self._count)
        kept = self._links[interface]
        kept.drop((sender, message))  # a repeat goes to the back
        if len(kept) < _MAX_PER_INTERFACE:
            kept.hold((sender, message), TRIGGERED_HELLO_DELAY)
        else:
            self._count(message)

    def take(self, neighbor: Neighbor) -> list[M]:
        """Remove and return a new neighbour's messages, oldest first."""
        if (kept := self._links.get(neighbor.interface)) is None:
            return []
        keys = [key for key in kept if key[0] == neighbor.hello.address]
        for key in keys:
            kept.drop(key)
        return [message for _, message in keys]

    def _count(self, _message: object) -> None:
        self._host.table.count(Drop.NOT_A_NEIGHBOR)

"""Forwards the BLAC protocol's messages between routers.

Messages from the BLAC are flooded with an RPF check. Messages to the BLAC are relayed hop by hop
along the unicast route.

The BLAC (Broadcast Label Assignment Center) is the router elected to assign domain-wide labels.
"""

from collections.abc import Iterable
from dataclasses import replace

from lsrd.core.batch import flow_item_size, split_to_fit
from lsrd.core.host import Host
from lsrd.forwarding.drops import Drop
from lsrd.services.blac.messages import Assignment, BlacAddress, Release, Request
from lsrd.services.neighbors.neighbor import Neighbor
from lsrd.services.neighbors.service import Neighbors

BlacMessage = BlacAddress | Request | Assignment | Release


class Relay:
    """Sends BLAC messages to LSR neighbours, and decrements the TTL of those that it relays."""

    def __init__(self, host: Host, neighbors: Neighbors) -> None:
        self._host = host
        self._neighbors = neighbors

    def passes_rpf(self, message: BlacMessage, sender: Neighbor) -> bool:
        """Tell whether a flooded message came from the RPF neighbour toward its origin."""
        return self._neighbors.upstream(message.origin) is sender

    def flood(self, message: BlacMessage, sender: Neighbor | None = None) -> None:
        """Send a message to every LSR neighbour except the one that it came from."""
        self._forward(message, sender, (n for n in self._neighbors.lsrs if n is not sender))

    def toward_destination(self, message: BlacMessage, sender: Neighbor | None = None) -> None:
        """Send a message to the next hop toward the BLAC."""
        if upstream := self._neighbors.upstream(message.destination):
            self._forward(message, sender, [upstream])
        else:
            why = f"no route through an LSR to the BLAC {message.destination}"
            self._host.refuse(Drop.NO_ROUTE, why)

    def tell(self, neighbor: Neighbor, message: BlacMessage) -> None:
        """Send a message to one neighbour, split to fit the link's MTU."""
        send = self._host.send
        if isinstance(message, BlacAddress) or len(message.bindings) == 1:
            send(neighbor.interface, message, neighbor.mac)
            return
        mtu = self._host.interfaces[neighbor.interface].mtu
        for part in split_to_fit(message.bindings, lambda each: flow_item_size(each.flow), mtu):
            send(neighbor.interface, replace(message, bindings=part), neighbor.mac)

    def _forward(
        self, message: BlacMessage, sender: Neighbor | None, neighbors: Iterable[Neighbor]
    ) -> None:
        if sender:
            if message.ttl <= 1:
                self._host.table.count(Drop.TTL_EXPIRED)
                return
            message = replace(message, ttl=message.ttl - 1)
        for neighbor in neighbors:
            self.tell(neighbor, message)

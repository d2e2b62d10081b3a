"""How the BLAC's messages travel: flooded away from it by RPF, and relayed hop by hop to it."""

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
    def __init__(self, host: Host, neighbors: Neighbors) -> None:
        self._host = host
        self._neighbors = neighbors

    def passes_rpf(self, message: BlacMessage, sender: Neighbor) -> bool:
        """A flood counts only from the neighbour that leads to its author."""
        return self._neighbors.upstream(message.origin) is sender

    def flood(self, message: BlacMessage, sender: Neighbor | None = None) -> None:
        """To every LSR but the one it came from."""
        self._pass_on(message, sender, (n for n in self._neighbors.lsrs if n is not sender))

    def toward_destination(self, message: BlacMessage, sender: Neighbor | None = None) -> None:
        if upstream := self._neighbors.upstream(message.destination):
            self._pass_on(message, sender, [upstream])
        else:
            why = f"no route through an LSR to the BLAC {message.destination}"
            self._host.refuse(Drop.NO_ROUTE, why)

    def tell(self, neighbor: Neighbor, message: BlacMessage) -> None:
        """To one neighbour, in as many parts as its link needs."""
        send = self._host.send
        if isinstance(message, BlacAddress) or len(message.bindings) == 1:
            send(neighbor.interface, message, neighbor.mac)
            return
        mtu = self._host.interfaces[neighbor.interface].mtu
        for part in split_to_fit(
            message.bindings, lambda binding: flow_item_size(binding.flow), mtu
        ):
            send(neighbor.interface, replace(message, bindings=part), neighbor.mac)

    def _pass_on(
        self, message: BlacMessage, sender: Neighbor | None, neighbors: Iterable[Neighbor]
    ) -> None:
        if sender:
            if message.ttl <= 1:
                self._host.table.count(Drop.TTL_EXPIRED)
                return
            message = replace(message, ttl=message.ttl - 1)
        for neighbor in neighbors:
            self.tell(neighbor, message)

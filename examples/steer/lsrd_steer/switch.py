"""Holds the mode's per-packet code, which follows the route at the front of a packet."""

from collections.abc import Iterator

from lsrd.modes import UNWRAPPED, Arrival, Branch, Change, Copy, Drop, Neighbor, Services
from lsrd_steer import route

LABEL = 1000
"""The label above a route. It is the same at every router, so nobody has to signal it."""


class Switch:
    def __init__(self, services: Services) -> None:
        self._host = services.host
        self._neighbors = services.neighbors
        self._links: dict[bytes, list[Neighbor]] = {}
        """By packed router id. A router is a neighbour once on each link that leads to it."""
        services.neighbors.subscribe(self._on_neighbor)

    def forward(self, arrival: Arrival) -> Iterator[Copy]:
        """Make the copies of a packet that begins with this router's route."""
        here = route.read(arrival.payload)
        packet = arrival.payload[here.length :]
        for router, its_route in here.onward:
            if branch := self.branch_to(router):
                yield Copy(branch, its_route + packet)
            else:
                self._host.table.count(Drop.NO_ROUTE)
        if here.delivers:
            yield Copy(Branch(UNWRAPPED), packet)

    def branch_to(self, router: bytes) -> Branch | None:
        """Return the way to an adjacent router. Of several links, the unicast route's is best."""
        if not (links := self._links.get(router)):
            return None
        routed = self._neighbors.upstream(links[0].id) if len(links) > 1 else None
        link = routed if routed and routed in links else links[0]
        return Branch(link.interface, link.mac, (LABEL,))

    def _on_neighbor(self, neighbor: Neighbor, change: Change) -> None:
        """Keep each router's links, with the stale ones last."""
        links = [each for each in self._links.pop(neighbor.id.packed, ()) if each is not neighbor]
        if change is not Change.DOWN:
            links.insert(len(links) if change is Change.STALE else 0, neighbor)
        if links:
            self._links[neighbor.id.packed] = links

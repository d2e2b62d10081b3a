"""Chooses the neighbour for each BFR-id: the Bit Index Routing Table (RFC 8279, section 6.3).

A BFR-id's next hop is that of the unicast route to its router id.
"""

from collections.abc import Callable, Iterator
from ipaddress import IPv4Address
from typing import NamedTuple

from lsrd.forwarding.entry import Mac
from lsrd.modes.bier.advertisement import bit_of
from lsrd.modes.bier.domain import Domain
from lsrd.modes.bier.settings import BierSettings
from lsrd.services.neighbors.neighbor import Neighbor
from lsrd.services.nexthops.service import Resolution
from lsrd.trees.mode import Services


class BfrNeighbor(NamedTuple):
    """A next hop that forwards BIER."""

    interface: str
    name: IPv4Address
    """Its router id, or the address under which the config lists it."""
    mac: Mac


class BitRoutes:
    """The next hop of each BFR-id. `changed` is called whenever `update` is due."""

    def __init__(
        self,
        services: Services,
        settings: BierSettings,
        domain: Domain,
        changed: Callable[[], None],
    ) -> None:
        self._services = services
        self._tracker = services.next_hops
        self._settings = settings
        self._domain = domain
        self._changed = changed
        self.masks: dict[BfrNeighbor, int] = {}
        """The routers behind each neighbour, as `bit_of` gives them."""
        self._is_due = False
        services.neighbors.subscribe(lambda *_: self.review())
        self._tracker.subscribe_to_links(self.review)

    def review(self) -> None:
        """Choose every next hop again, since a route, a neighbour or the domain has changed."""
        self._is_due = True
        self._changed()

    def update(self) -> None:
        """Choose the next hops, if that is due.

        Equal-cost next hops are ranked in one order for all ids. So two copies of a packet that
        have parted never meet again on one link.
        """
        if not self._is_due:
            return
        self._is_due, self.masks = False, {}
        others = dict(self._domain.routers)
        others.pop(self._domain.own_id, None)
        for resolution, ids in self._tracker.resolve_many(others):
            if ranked := min(self._ranked_hops(others[ids[0]], resolution), default=None):
                self.masks[ranked[1]] = self.masks.get(ranked[1], 0) | sum(map(bit_of, ids))

    def next_hop_of(self, bfr_id: int) -> BfrNeighbor | None:
        return next((each for each, mask in self.masks.items() if mask & bit_of(bfr_id)), None)

    def label_at(self, neighbor: BfrNeighbor, length: int, index: int) -> int | None:
        """Return a neighbour's label for a set, if it has one."""
        if configured := self._settings.neighbors.get(neighbor.name):
            return configured.label + index if length == self._settings.bit_string_length else None
        advertisement = self._domain.advertisements.get(neighbor.name)
        return advertisement.label_for(length, index) if advertisement else None

    def explain(self, router: IPv4Address) -> str:
        """Return why no neighbour takes the BIER packets for a router."""
        route = self._tracker.resolve(router)
        if self._configured_hops(router, route) and not any(self._ranked_hops(router, route)):
            return f"the next hop toward {router} does not answer ARP"
        return (
            self._tracker.explain(router)
            or f"the next hop toward {router} has no BIER labels; list it under bier.neighbors"
        )

    def _ranked_hops(
        self, router: IPv4Address, route: Resolution
    ) -> Iterator[tuple[bool, BfrNeighbor]]:
        """Yield the BIER neighbours on the route to a router, each after whether it is stale."""
        for each in route.adjacent:
            if isinstance(each, Neighbor) and self._has_advertised_labels(each):
                yield each.stale, BfrNeighbor(each.interface, each.id, each.mac)
        for interface, gateway in self._configured_hops(router, route):
            known = self._tracker.routers_at(interface, gateway, may_guess=False)
            if mac := known[0].mac if known else self._services.host.mac_of(interface, gateway):
                yield False, BfrNeighbor(interface, gateway, mac)

    def _has_advertised_labels(self, neighbor: Neighbor) -> bool:
        """Tell whether link state gives a neighbour's labels. The config overrides it."""
        is_configured = any(map(neighbor.has_address, self._settings.neighbors))
        return neighbor.id in self._domain.advertisements and not is_configured

    def _configured_hops(
        self, router: IPv4Address, route: Resolution
    ) -> list[tuple[str, IPv4Address]]:
        """Return the interface and address of each next hop that is under `bier.neighbors`."""
        up = self._services.host.interfaces
        hops = ((interface, gateway or router) for interface, gateway in route.hops)
        return [
            (interface, gateway)
            for interface, gateway in hops
            if isinstance(gateway, IPv4Address) and gateway in self._settings.neighbors
            if interface in up and interface not in route.edges
        ]

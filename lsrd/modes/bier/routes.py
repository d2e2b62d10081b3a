"""Chooses the neighbour for each BFR-id: the Bit Index Routing Table (RFC 8279, section 6.3).

A BFR-id's next hop is that of the unicast route to its router id.
"""

from collections.abc import Callable, Iterator
from ipaddress import IPv4Address
from typing import NamedTuple

from lsrd.forwarding.entry import Mac
from lsrd.modes.bier.domain import Domain, bit_of
from lsrd.modes.bier.settings import BierSettings
from lsrd.services.neighbors.neighbor import Neighbor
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
        self.routers: dict[int, IPv4Address] = {}
        """The other routers, by BFR-id."""
        self.next_hops: dict[int, BfrNeighbor] = {}
        self.masks: dict[BfrNeighbor, int] = {}
        """The routers behind each neighbour, as `bit_of` gives them."""
        self.adjacent = {each.id for each in services.neighbors.lsrs}
        self._due: set[int] = set()
        self._are_all_due = False
        self._on_route = self._review_all  # one object, instead of one for each address
        services.neighbors.subscribe(lambda *_: self.review())

    def on_id(self, bfr_id: int) -> None:
        """Follow the route to the router that has an id now."""
        if (old := self.routers.pop(bfr_id, None)) and old not in self.routers.values():
            self._tracker.untrack(old, self._on_route)
        router = self._domain.routers.get(bfr_id)
        if router and router != self._services.host.router_id:
            self.routers[bfr_id] = router
            self._tracker.track(router, self._on_route, warn=False)
        self._due.add(bfr_id)
        self._changed()

    def review(self) -> None:
        """Choose every next hop again, since a neighbour or the config has changed."""
        self.adjacent = {each.id for each in self._services.neighbors.lsrs}
        if self.routers:
            self._review_all()

    def update(self) -> None:
        """Choose the next hops that are due.

        Equal-cost next hops are ranked in one order for all ids. So two copies of a packet that
        have parted never meet again on one link.
        """
        due = self._due.union(self.routers) if self._are_all_due else self._due
        self._due, self._are_all_due = set(), False
        by_route: dict[int, BfrNeighbor | None] = {}
        for bfr_id in due:
            best = None
            if router := self.routers.get(bfr_id):
                route = id(self._tracker.resolve(router))  # many routers share one resolution
                if route not in by_route:
                    by_route[route] = min(self._ranked_hops(router), default=(None, None))[1]
                best = by_route[route]
            self._set_next_hop(bfr_id, best)

    def label_at(self, neighbor: BfrNeighbor, length: int, index: int) -> int | None:
        """Return a neighbour's label for a set, if it has one."""
        if configured := self._settings.neighbors.get(neighbor.name):
            return configured.label + index if length == self._settings.bit_string_length else None
        advertisement = self._domain.advertisements.get(neighbor.name)
        return advertisement.label_for(length, index) if advertisement else None

    def explain(self, router: IPv4Address) -> str:
        """Return why no neighbour takes the BIER packets for a router."""
        if self._configured_hops(router) and not any(self._ranked_hops(router)):
            return f"the next hop toward {router} does not answer ARP"
        return (
            self._tracker.explain(router)
            or f"the next hop toward {router} has no BIER labels; list it under bier.neighbors"
        )

    def _review_all(self) -> None:
        self._are_all_due = True
        self._changed()

    def _set_next_hop(self, bfr_id: int, new: BfrNeighbor | None) -> None:
        if new == (old := self.next_hops.get(bfr_id)):
            return
        if old:
            del self.next_hops[bfr_id]
            if rest := self.masks.pop(old) & ~bit_of(bfr_id):
                self.masks[old] = rest
        if new:
            self.next_hops[bfr_id] = new
            self.masks[new] = self.masks.get(new, 0) | bit_of(bfr_id)

    def _ranked_hops(self, router: IPv4Address) -> Iterator[tuple[bool, BfrNeighbor]]:
        """Yield the BIER neighbours on the route to a router, each after whether it is stale."""
        for each in self._tracker.resolve(router).adjacent:
            if isinstance(each, Neighbor) and self._has_advertised_labels(each):
                yield each.stale, BfrNeighbor(each.interface, each.id, each.mac)
        for interface, gateway in self._configured_hops(router):
            known = self._tracker.routers_at(interface, gateway, may_guess=False)
            if mac := known[0].mac if known else self._services.host.mac_of(interface, gateway):
                yield False, BfrNeighbor(interface, gateway, mac)

    def _has_advertised_labels(self, neighbor: Neighbor) -> bool:
        """Tell whether link state gives a neighbour's labels. The config overrides it."""
        is_configured = any(map(neighbor.has_address, self._settings.neighbors))
        return neighbor.id in self._domain.advertisements and not is_configured

    def _configured_hops(self, router: IPv4Address) -> list[tuple[str, IPv4Address]]:
        """Return the interface and address of each next hop that is under `bier.neighbors`."""
        resolution, up = self._tracker.resolve(router), self._services.host.interfaces
        hops = ((interface, gateway or router) for interface, gateway in resolution.hops)
        return [
            (interface, gateway)
            for interface, gateway in hops
            if isinstance(gateway, IPv4Address) and gateway in self._settings.neighbors
            if interface in up and interface not in resolution.edges
        ]

"""Works out where each source is: behind this router's edges, or behind which other routers.

It does so once for each source, so that a route change in the core never reaches a group.
"""

from collections.abc import Callable, Iterable
from dataclasses import dataclass, field
from functools import partial
from ipaddress import IPv4Address
from typing import NamedTuple

from lsrd.forwarding.entry import Address, Flow
from lsrd.modes.bier.advertisement import bit_of
from lsrd.modes.bier.domain import Domain
from lsrd.trees.mode import Services


class Location(NamedTuple):
    edges: tuple[str, ...]
    """This router's edges that lead to the source."""
    ingresses: tuple[tuple[IPv4Address, int], ...]
    """The other routers that have it behind an edge, each with its bit."""
    rivals: tuple[IPv4Address, ...]
    """If `edges` has any, those of `ingresses` that are alive and not on the same LAN."""


@dataclass(slots=True)
class _Source:
    location: Location
    on_route: Callable[[], None]
    groups: dict[Address, None] = field(default_factory=dict)


class Sources:
    """The sources of this router's streams. `moved` gets the flows of one that has moved."""

    def __init__(
        self, services: Services, domain: Domain, moved: Callable[[Iterable[Flow]], None]
    ) -> None:
        self._services = services
        self._domain = domain
        self._moved = moved
        self._sources: dict[Address, _Source] = {}
        self._are_ingresses_due = False
        services.link_state.subscribe(self.review)
        services.neighbors.subscribe_to_edge_routers(self.review)

    def locate(self, source: Address) -> Location:
        known = self._sources.get(source)
        return known.location if known else self._look_up(source)

    def add(self, flow: Flow) -> None:
        source = flow.source
        if source not in self._sources:
            self._sources[source] = _Source(self._look_up(source), partial(self._review, source))
            self._services.next_hops.track(source, self._sources[source].on_route, warn=False)
        self._sources[source].groups[flow.group] = None

    def remove(self, flow: Flow) -> None:
        known = self._sources[flow.source]
        del known.groups[flow.group]
        if not known.groups:
            self._services.next_hops.untrack(flow.source, self._sources.pop(flow.source).on_route)

    def forget_ingresses(self) -> None:
        """Have the next `review` look the ingresses up again, as ids or prefixes have changed."""
        self._are_ingresses_due = True

    def review(self) -> None:
        is_due, self._are_ingresses_due = self._are_ingresses_due, False
        for source, known in list(self._sources.items()):
            if is_due or known.location.edges:
                self._review(source, is_due)

    def _review(self, source: Address, anew: bool = False) -> None:
        if known := self._sources.get(source):
            location = self._look_up(source, None if anew else known.location)
            if location != known.location:
                known.location = location
                self._moved([Flow(source, group) for group in known.groups])

    def _look_up(self, source: Address, before: Location | None = None) -> Location:
        services, domain = self._services, self._domain
        edges = services.next_hops.resolve(source).edges
        if before:
            ingresses = before.ingresses
        else:
            ingresses = tuple((a, bit_of(domain.id_of(a))) for a in domain.ingresses_of(source))
        if not (edges and ingresses):
            return Location(edges, ingresses, ())
        on_the_lan = {each.id for edge in edges for each in services.neighbors.on_link(edge)}
        alive = services.link_state.topology.links
        rivals = (a for a, _ in ingresses if a in alive and a not in on_the_lan)
        return Location(edges, ingresses, tuple(rivals))

"""Answers "which neighbour leads to this address?" for every mode, for LDP and for trace."""

from collections.abc import Callable, Collection, Iterable, Iterator, Mapping
from dataclasses import dataclass, field
from typing import NamedTuple, Protocol

from lsrd.clock import SoftState
from lsrd.core.backlog import Backlog
from lsrd.core.host import NextHop
from lsrd.core.protocol import RouterContext, RoutingProtocol, Row
from lsrd.forwarding.entry import Address, Mac, Prefix, Role
from lsrd.forwarding.prefixes import PrefixMap
from lsrd.services.neighbors.neighbor import Neighbor

_MAX_CACHED = 65536
_WARNING_DELAY = 6.0
"""Seconds that an address may lead nowhere without a warning. A router that has just been met may
take five to send its Hello (RFC 7761, section 4.11)."""
_WARNING_INTERVAL = 60.0

Callback = Callable[[], object]


class Adjacent(Protocol):
    """A router on a core link, as one protocol knows it: a PIM neighbour, or an LDP adjacency."""

    @property
    def mac(self) -> Mac: ...

    def has_address(self, address: Address, /) -> bool: ...


class Resolution(NamedTuple):
    """Where the route to one address leads."""

    hops: tuple[NextHop, ...]
    """The route's equal-cost next hops. There are none if the address is unreachable or local."""
    metric: int | None
    is_local: bool
    """Whether the address is one of this router's own."""
    edges: tuple[str, ...]
    """The edge interfaces that the address lives behind. The first takes its packets in."""
    adjacent: tuple[Adjacent, ...]
    """The routers at the next hops, once for each protocol that knows them."""
    lsr: Neighbor | None
    """The lsrd router among them that trees follow."""
    pim: Neighbor | None
    """The PIM router among them that trees follow. It is an lsrd router if there is one."""

    @property
    def leads_nowhere(self) -> bool:
        return not (self.is_local or self.edges or self.adjacent)


@dataclass(slots=True)
class _Tracked:
    resolution: Resolution
    callbacks: dict[Callback, bool] = field(default_factory=dict)
    """Each with whether its owner wants a warning while the address leads nowhere."""


class NextHops(RoutingProtocol):
    """Resolves unicast routes to neighbours, and calls back those whose answer has changed.

    A route names its next hop by any address of that router, or by none. What PIM, LDP and the
    kernel's neighbour cache know of a router is joined by its MAC, so all protocols agree on it.
    """

    name = "nexthops"

    def __init__(self, router: RouterContext) -> None:
        self._host = host = router.host
        self._sources: list[Callable[[str], Iterable[Adjacent]]] = []
        self._link_subscribers: list[Callback] = []
        self._cache: dict[Address, Resolution] = {}
        self._tracked: dict[Address, _Tracked] = {}
        self._due: dict[tuple[Address, Callback], None] = {}
        self._calls = Backlog(host.clock, self._call)
        self._unresolved: SoftState[Address] = SoftState(host.clock, self._warn)
        self._warned: SoftState[tuple[NextHop, ...]] = SoftState(host.clock)
        self.awaits_neighbors = False
        """Set after a restart: no neighbour is chosen until every next hop has been heard from.
        Otherwise the first to answer on an equal-cost route would draw the trees to itself."""

    def resolve(self, address: Address) -> Resolution:
        if tracked := self._tracked.get(address):
            return tracked.resolution
        if (resolution := self._cache.get(address)) is None:
            if len(self._cache) >= _MAX_CACHED:
                self._cache.clear()
            resolution = self._cache[address] = self._look_up(address)
        return resolution

    def track(self, address: Address, callback: Callback, warn: bool = True) -> None:
        """Call back whenever `resolve(address)` has changed, but never from within this call.

        Tracking an address again with an equal callback changes nothing. With `warn`, an address
        that goes on leading nowhere draws a warning.
        """
        if address not in self._tracked:
            self._tracked[address] = _Tracked(self.resolve(address))
        callbacks = self._tracked[address].callbacks
        is_new, callbacks[callback] = callback not in callbacks, warn
        if is_new and warn:
            self._plan_warning(address)

    def untrack(self, address: Address, callback: Callback) -> None:
        if tracked := self._tracked.get(address):
            tracked.callbacks.pop(callback, None)
            if not tracked.callbacks:
                del self._tracked[address]
                self._unresolved.drop(address)

    def explain(self, address: Address) -> str | None:
        """Say why the route to an address leads to no neighbour and no edge, if that is so."""
        resolution = self.resolve(address)
        if not resolution.leads_nowhere:
            return None
        if not resolution.hops:
            return f"there is no route to {address}"
        ours = (hop for hop in resolution.hops if hop.interface in self._host.interfaces)
        interface, gateway = next(ours, resolution.hops[0])
        route = f"the route to {address} leaves by {interface}"
        if interface not in self._host.interfaces:
            return f"{route}, on which lsrd does not run"
        if not self._on_link(interface):
            return f"{route}, where no router has been heard"
        if gateway is None:
            return f"{route} with no gateway, and several routers are there"
        return f"{route}, but no neighbour there has the address {gateway}"

    def routers_at(self, interface: str, gateway: Address, may_guess: bool) -> list[Adjacent]:
        """Return the router that a gateway names, once for each protocol that knows it.

        If it names none and the link has only one router, `may_guess` takes that one.
        """
        link = self._on_link(interface)
        if not link:
            return []
        owner = next((each.mac for each in link if each.has_address(gateway)), None)
        mac = owner or self._host.mac_of(interface, gateway)
        named = [each for each in link if each.mac == mac]
        return named or (link if may_guess and len({each.mac for each in link}) == 1 else [])

    def add_router_source(self, on_link: Callable[[str], Iterable[Adjacent]]) -> None:
        """Add a protocol's knowledge of who is on each link."""
        self._sources.append(on_link)

    def subscribe_to_links(self, changed: Callback) -> None:
        """Call back whenever `routers_at` may have a new answer."""
        self._link_subscribers.append(changed)

    def refresh(self, changed: Collection[Prefix] | None = None) -> None:
        """Look the tracked addresses up again: those in these prefixes, or else all.

        Nobody is called back until `notify`, so that protocols can first bring their own state up
        to date.
        """
        self._cache.clear()
        if changed is None or len(changed) > len(self._tracked):
            self._look_again(self._tracked)
        else:
            within = PrefixMap((prefix, True) for prefix in changed)
            self._look_again(filter(within.match, self._tracked))

    def refresh_link(self, interface: str) -> None:
        """The same as `refresh`, after a change to the routers on one link."""
        self._cache.clear()
        self._look_again(
            address
            for address, tracked in self._tracked.items()
            if any(hop.interface == interface for hop in tracked.resolution.hops)
        )
        for changed in self._link_subscribers:
            changed()

    def notify(self) -> None:
        """Call back those whose answer has changed. A long list is taken in turns."""
        if self._due:
            due, self._due = self._due, {}
            self._calls.add(due)

    def tables(self) -> Mapping[str, Callable[[], Iterable[Row]]]:
        return {self.name: self._rows}

    def _on_link(self, interface: str) -> list[Adjacent]:
        found = self._host.interfaces.get(interface)
        if found is None or found.role is not Role.CORE:
            return []
        return [each for on_link in self._sources for each in on_link(interface)]

    def _look_up(self, address: Address) -> Resolution:
        host = self._host
        hops = host.routes.lookup(address)
        may_guess = not self.awaits_neighbors
        at_hops = [self.routers_at(name, gateway or address, may_guess) for name, gateway in hops]
        adjacent = tuple(dict.fromkeys(each for routers in at_hops for each in routers))
        neighbors = sorted((each for each in adjacent if isinstance(each, Neighbor)), key=_rank)
        if self.awaits_neighbors and not all(map(_has_a_neighbor, at_hops)):
            neighbors = []
        is_local = address == host.router_id or (
            not hops and address in host.routes.own_addresses(address.version)
        )
        return Resolution(
            hops=hops,
            metric=host.routes.metric(address),
            is_local=is_local,
            edges=tuple(host.edges_among(hops)),
            adjacent=adjacent,
            lsr=next((each for each in neighbors if each.floods), None),
            pim=next(iter(neighbors), None),
        )

    def _look_again(self, addresses: Iterable[Address]) -> None:
        for address in addresses:
            tracked, now = self._tracked[address], self._look_up(address)
            if now != tracked.resolution:
                tracked.resolution = now
                self._due |= {(address, callback): None for callback in tracked.callbacks}
                self._plan_warning(address)

    def _call(self, due: tuple[Address, Callback]) -> None:
        address, callback = due
        if (tracked := self._tracked.get(address)) and callback in tracked.callbacks:
            callback()

    def _plan_warning(self, address: Address) -> None:
        if not self.resolve(address).leads_nowhere:
            self._unresolved.drop(address)
        elif address not in self._unresolved:
            self._unresolved.hold(address, _WARNING_DELAY)

    def _warn(self, address: Address) -> None:
        """Warn once for all the addresses that share a route."""
        tracked = self._tracked[address]
        hops = tracked.resolution.hops
        if any(tracked.callbacks.values()) and hops not in self._warned:
            self._warned.hold(hops, _WARNING_INTERVAL)
            text = f"trees toward {address} cannot be built: {self.explain(address)}"
            self._host.warn("next-hop", text, address=address)

    def _rows(self) -> Iterator[Row]:
        for address, tracked in self._tracked.items():
            resolution = tracked.resolution
            neighbor = resolution.pim
            hops = (h for h in resolution.hops if not neighbor or h.interface == neighbor.interface)
            hop = next(hops, None)
            yield {
                "address": str(address),
                "interface": hop and hop.interface,
                "gateway": str(hop.gateway) if hop and hop.gateway else None,
                "neighbor": neighbor and str(neighbor.id),
                "clients": len(tracked.callbacks),
                "problem": self.explain(address),
            }


def _rank(neighbor: Neighbor) -> tuple[bool, bool, Address, str]:
    """Among equal-cost neighbours, choose the same one each time, and an lsrd router if any."""
    return neighbor.stale, not neighbor.is_lsrd, neighbor.id, neighbor.interface


def _has_a_neighbor(routers: list[Adjacent]) -> bool:
    return any(isinstance(each, Neighbor) for each in routers)

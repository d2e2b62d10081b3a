"""Resolves the unicast route to an address to a neighbouring router, and reports changes.

The modes, LDP and `lsrd trace` all use this one next-hop tracker. A client tracks an address, and
is called back only when the result for that address changes. The tracker also warns of addresses
that stay unresolved, and supplies `lsrd show nexthops`.
"""

from collections.abc import Callable, Collection, Iterable, Iterator, Mapping
from dataclasses import dataclass
from ipaddress import IPv4Address
from typing import NamedTuple, Protocol, TypeVar

from lsrd.clock import SoftState
from lsrd.core.backlog import Backlog
from lsrd.core.host import NextHop
from lsrd.core.protocol import RouterContext, RoutingProtocol, Row
from lsrd.forwarding.entry import Address, Mac, Prefix, Role
from lsrd.forwarding.prefixes import PrefixMap
from lsrd.services.neighbors.neighbor import Neighbor

K = TypeVar("K")

_MAX_CACHED = 65536
_WARNING_DELAY = 6.0
"""Seconds that an address may stay unresolved without a warning. A new neighbour may take five
seconds to send its Hello (RFC 7761, section 4.11).
"""
_WARNING_INTERVAL = 60.0

Callback = Callable[[], object]


class AdjacentRouter(Protocol):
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
    """The edge interfaces that lead to the address. Its packets are accepted on the first."""
    adjacent: tuple[AdjacentRouter, ...]
    """The routers at the next hops, once for each protocol that knows them."""
    lsr: Neighbor | None
    """The RPF neighbour among the lsrd routers at the next hops."""
    pim: Neighbor | None
    """The RPF neighbour among all PIM routers at the next hops. An lsrd router is preferred."""

    @property
    def is_unresolved(self) -> bool:
        return not (self.is_local or self.edges or self.adjacent)


@dataclass(slots=True)
class _Tracked:
    resolution: Resolution
    callbacks: dict[Callback, bool]
    """For each callback, whether its client wants a warning while the address is unresolved.

    A dict with only one callback is never changed, since other addresses may share it.
    """


class NextHops(RoutingProtocol):
    """Resolves unicast routes to neighbours, and calls back the clients whose result has changed.

    A route's gateway may be any address of the next router, or may be missing. The records that
    PIM, LDP and the kernel's neighbour cache have of a router are matched by MAC, so all protocols
    get the same answer.
    """

    name = "nexthops"

    def __init__(self, router: RouterContext) -> None:
        self._host = host = router.host
        self._router_sources: list[Callable[[str], Iterable[AdjacentRouter]]] = []
        self._link_subscribers: list[Callback] = []
        self._cache: dict[Address, Resolution] = {}
        self._by_route: dict[tuple[tuple[NextHop, ...], int | None], Resolution] = {}
        """The addresses that have the same gateways and metric share one result."""
        self._tracked: dict[Address, _Tracked] = {}
        self._sole_client: dict[Callback, bool] = {}
        """The latest new `callbacks`, which the next address shares if it has the same client."""
        self._due: dict[tuple[Address, Callback], None] = {}
        self._calls = Backlog(host.clock, self._call)
        self._unresolved: SoftState[Address] = SoftState(host.clock, self._warn)
        self._warned: SoftState[tuple[NextHop, ...]] = SoftState(host.clock)
        self.awaits_neighbors = False
        """Set after a restart, so that no RPF neighbour is chosen until every next hop has sent a
        Hello. Otherwise the first to reply on an equal-cost route would attract all the trees."""

    def resolve(self, address: Address) -> Resolution:
        """Return where the route to an address leads now."""
        if tracked := self._tracked.get(address):
            return tracked.resolution
        if (resolution := self._cache.get(address)) is None:
            if len(self._cache) >= _MAX_CACHED:
                self._cache.clear()
            resolution = self._cache[address] = self._look_up(address)
        return resolution

    def resolve_many(
        self, addresses: Mapping[K, IPv4Address]
    ) -> Iterator[tuple[Resolution, list[K]]]:
        """Resolve the addresses of many other routers. Yield each result with the keys that it has.

        A result need not have a `metric`. This is far quicker than `resolve` for each address.
        """
        for hops, keys in self._host.routes.lookup_many(addresses):
            if _all_have_gateways(hops):
                yield self._resolution(addresses[keys[0]], hops, None), keys
            else:
                yield from ((self.resolve(addresses[key]), [key]) for key in keys)

    def track(self, address: Address, callback: Callback, warn: bool = True) -> None:
        """Call back whenever `resolve(address)` has changed, but never from within this call.

        Tracking an address again with an equal callback changes nothing. With `warn`, a warning is
        logged if the address stays unresolved.
        """
        tracked = self._tracked.get(address)
        is_new = not (tracked and callback in tracked.callbacks)
        if not tracked:
            if self._sole_client.get(callback) != warn:
                self._sole_client = {callback: warn}
            resolution = self._cache.get(address) or self._look_up(address)
            self._tracked[address] = _Tracked(resolution, self._sole_client)
        elif len(tracked.callbacks) == 1:
            tracked.callbacks = tracked.callbacks | {callback: warn}
        else:
            tracked.callbacks[callback] = warn
        if is_new and warn:
            self._schedule_warning(address)

    def untrack(self, address: Address, callback: Callback) -> None:
        if callback in self._sole_client:  # or it would keep a closed tree alive
            self._sole_client = {}
        if (tracked := self._tracked.get(address)) and callback in tracked.callbacks:
            if len(tracked.callbacks) > 1:
                del tracked.callbacks[callback]
            else:
                del self._tracked[address]
                self._unresolved.drop(address)

    def explain(self, address: Address) -> str | None:
        """Return the reason why an address is unresolved, or None if it is resolved."""
        resolution = self.resolve(address)
        if not resolution.is_unresolved:
            return None
        if not resolution.hops:
            return f"there is no route to {address}"
        ours = (hop for hop in resolution.hops if hop.interface in self._host.interfaces)
        interface, gateway = next(ours, resolution.hops[0])
        route = f"the route to {address} leaves by {interface}"
        if interface not in self._host.interfaces:
            return f"{route}, on which lsrd does not run"
        if not self.routers_on(interface):
            return f"{route}, where no router has been heard"
        if gateway is None:
            return f"{route} with no gateway, and several routers are there"
        return f"{route}, but no neighbour there has the address {gateway}"

    def routers_on(self, interface: str) -> list[AdjacentRouter]:
        """Return the routers on a core link, once for each protocol that knows them."""
        found = self._host.interfaces.get(interface)
        if found is None or found.role is not Role.CORE:
            return []
        return [each for on_link in self._router_sources for each in on_link(interface)]

    def routers_at(self, interface: str, gateway: Address, may_guess: bool) -> list[AdjacentRouter]:
        """Return the router that has a gateway address, once for each protocol that knows it.

        If no router has the address and the link has only one, `may_guess` returns that one.
        """
        link = self.routers_on(interface)
        if not link:
            return []
        owner = next((each.mac for each in link if each.has_address(gateway)), None)
        mac = owner or self._host.mac_of(interface, gateway)
        named = [each for each in link if each.mac == mac]
        return named or (link if may_guess and len({each.mac for each in link}) == 1 else [])

    def add_router_source(self, on_link: Callable[[str], Iterable[AdjacentRouter]]) -> None:
        """Register a function that returns the routers which one protocol knows on an interface."""
        self._router_sources.append(on_link)

    def subscribe_to_links(self, changed: Callback) -> None:
        """Call back whenever `routers_at` may have a new answer."""
        self._link_subscribers.append(changed)

    def refresh(self, changed: Collection[Prefix] | None = None) -> None:
        """Resolve the tracked addresses again: those in these prefixes, or with None all of them.

        No client is called back until `notify`, so that protocols can first update their own state.
        """
        self._forget()
        if changed is None or len(changed) > len(self._tracked):
            self._resolve_again(self._tracked)
        else:
            within = PrefixMap((prefix, True) for prefix in changed)
            self._resolve_again(filter(within.match, self._tracked))

    def refresh_link(self, interface: str) -> None:
        """Like `refresh`, for the addresses routed over a link whose routers have changed."""
        self._forget()
        self._resolve_again(
            address
            for address, tracked in self._tracked.items()
            if any(hop.interface == interface for hop in tracked.resolution.hops)
        )
        for changed in self._link_subscribers:
            changed()

    def notify(self) -> None:
        """Call back the clients whose result has changed. A long list is handled in batches."""
        if self._due:
            due, self._due = self._due, {}
            self._calls.add(due)

    def tables(self) -> Mapping[str, Callable[[], Iterable[Row]]]:
        return {self.name: self._rows}

    def _forget(self) -> None:
        self._cache.clear()
        self._by_route.clear()

    def _look_up(self, address: Address) -> Resolution:
        routes = self._host.routes
        route = hops, metric = routes.lookup(address), routes.metric(address)
        if not _all_have_gateways(hops) or address == self._host.router_id:
            return self._resolution(address, hops, metric)
        if (resolution := self._by_route.get(route)) is None:
            resolution = self._by_route[route] = self._resolution(address, hops, metric)
        return resolution

    def _resolution(
        self, address: Address, hops: tuple[NextHop, ...], metric: int | None
    ) -> Resolution:
        host = self._host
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
            metric=metric,
            is_local=is_local,
            edges=tuple(host.edges_among(hops) if hops else host.edges_toward(address)),
            adjacent=adjacent,
            lsr=next((each for each in neighbors if each.floods), None),
            pim=next(iter(neighbors), None),
        )

    def _resolve_again(self, addresses: Iterable[Address]) -> None:
        for address in addresses:
            tracked, now = self._tracked[address], self._look_up(address)
            if now != tracked.resolution:
                tracked.resolution = now
                self._due |= {(address, callback): None for callback in tracked.callbacks}
                self._schedule_warning(address)

    def _call(self, due: tuple[Address, Callback]) -> None:
        address, callback = due
        if (tracked := self._tracked.get(address)) and callback in tracked.callbacks:
            callback()

    def _schedule_warning(self, address: Address) -> None:
        if not self.resolve(address).is_unresolved:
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
    """Return a stable sort key for equal-cost neighbours, with live lsrd routers first."""
    return neighbor.stale, not neighbor.is_lsrd, neighbor.id, neighbor.interface


def _all_have_gateways(hops: tuple[NextHop, ...]) -> bool:
    """Tell whether a route leads to the same routers for every address that it is used for."""
    return bool(hops) and all(gateway for _, gateway in hops)


def _has_a_neighbor(routers: list[AdjacentRouter]) -> bool:
    return any(isinstance(each, Neighbor) for each in routers)

"""Simulates unicast routing, and the link and power failures that change it.

No IGP runs. Routes are computed from the topology, and each router gets new ones only when it
learns of a failure, so routers can disagree for a while, as during real convergence.
"""

from collections import defaultdict
from collections.abc import Iterable, Mapping
from ipaddress import IPv4Address
from typing import TypeVar
from weakref import WeakValueDictionary

from lsrd.core.host import NextHop, Routes
from lsrd.forwarding.entry import Address, Prefix
from lsrd.scenario.failures import FailureEvent, KnownFailures
from lsrd.sim.links import VirtualPort
from lsrd.topology.model import Link, LinkEnd, NodeKind
from lsrd.topology.plan import Plan
from lsrd.topology.routing import Hops, Routing

K = TypeVar("K")


class VirtualRoutes(Routes):
    """The `Routes` of one simulated router.

    `known` has the routes around the failures that the router has learned of. `actual` has those
    around every link that has no carrier now.
    """

    def __init__(
        self, plan: Plan, node: str, ports: Mapping[str, VirtualPort], routing: Routing
    ) -> None:
        self._loopbacks = plan.loopbacks(node)
        self._node = node
        self._ports = ports
        self.known = self.actual = routing

    def lookup(self, address: Address) -> tuple[NextHop, ...]:
        if self.known is not self.actual:  # a kernel knows its own links at once
            hops = self.actual.next_hops(self._node, address)
            if hops and hops[0].gateway is None:
                return hops
        return self._usable(self.known.next_hops(self._node, address))

    def lookup_many(self, addresses: Mapping[K, IPv4Address]) -> Iterable[tuple[Hops, list[K]]]:
        if self.known is not self.actual:
            return super().lookup_many(addresses)
        found = self.known.next_hops_to_many(self._node, addresses)
        return [(self._usable(hops), keys) for hops, keys in found]

    def metric(self, address: Address) -> int | None:
        return self.known.metric(self._node, address)

    def table(self) -> Mapping[Prefix, tuple[NextHop, ...]]:
        table: dict[Prefix, tuple[NextHop, ...]] = {
            prefix: usable
            for prefix, hops in self.known.table(self._node).items()
            if prefix.version == 4 and (usable := self._usable(hops))
        }
        for name, port in self._ports.items():
            if port.is_up:
                table |= {each.network: (NextHop(name),) for each in port.attachment.addresses}
        return table

    def own_addresses(self, version: int = 4) -> Iterable[Address]:
        on_links = (each for port in self._ports.values() for each in port.attachment.every_address)
        return [each.ip for each in (*self._loopbacks, *on_links) if each.version == version]

    def sources(self, edges: frozenset[str]) -> Mapping[Prefix, str | None]:
        return self.actual.sources(self._node, edges)

    def _usable(self, hops: Hops) -> Hops:
        return tuple(hop for hop in hops if self._ports[hop.interface].is_up)


class VirtualUnderlay:
    """The state of all links and routers, and every router's unicast routes.

    A fault takes the links down at once. Each router's routes follow when it learns of the fault.
    """

    def __init__(self, plan: Plan, ports: Mapping[str, Mapping[str, VirtualPort]]) -> None:
        self._plan = plan
        self._ports = ports
        self._cut: set[Link] = set()
        self._silent: set[Link] = set()
        self._off: set[str] = set()
        self._routings: WeakValueDictionary[object, Routing] = WeakValueDictionary()
        self._known_failures: dict[str, KnownFailures] = defaultdict(KnownFailures)
        self.routing = self._routing_without((), ())
        """The routes over the links that work, which every router has once it has converged."""
        self.by_carrier = self.routing
        """The routes over the links that have a carrier, which includes silently failed ones."""
        self.routes = {
            name: VirtualRoutes(plan, name, ports[name], self.routing)
            for name in [*plan.nodes_of(NodeKind.LSR), *plan.nodes_of(NodeKind.PIM)]
        }

    def is_on(self, router: str) -> bool:
        return router not in self._off

    def set_links(self, links: list[Link], up: bool) -> list[str]:
        """Take links down or up, and return the nodes at which a link has changed.

        Bringing a link up also ends a silent failure.
        """
        self._cut = self._cut.difference(links) if up else self._cut.union(links)
        if up:
            self._silent.difference_update(links)
            for end in (end for link in links for end in link.ends):
                self._ports[end.node][end.interface].set_silent(False)
        return self._update(links)

    def silence(self, senders: Iterable[LinkEnd]) -> None:
        """Drop every frame that these ends send, and leave the carrier up."""
        for end in senders:
            port = self._ports[end.node][end.interface]
            port.set_silent(True)
            self._silent.add(port.attachment.link)
        self._update([])

    def set_power(self, router: str, on: bool) -> list[str]:
        """Switch a router on or off, and return the nodes at which a link has changed."""
        self._off = self._off - {router} if on else self._off | {router}
        return self._update([port.attachment.link for port in self._ports[router].values()])

    def learn(self, router: str, failure: FailureEvent) -> bool:
        """Tell a router of a failure or a repair. Return True if that gives it new routes."""
        routes, known = self.routes[router], self._known_failures[router]
        known.learn(failure)
        before, routes.known = routes.known, self._routing_without(*known.down)
        return routes.known is not before

    def _update(self, links: list[Link]) -> list[str]:
        self.routing = self._routing_without(self._cut | self._silent, self._off)
        self.by_carrier = self._routing_without(self._cut, self._off)
        for routes in self.routes.values():
            routes.actual = self.by_carrier
        changed: dict[str, None] = {}
        for link in links:
            up = link not in self._cut and not any(end.node in self._off for end in link.ends)
            for end in link.ends:
                if (port := self._ports[end.node][end.interface]).is_up != up:
                    port.set_up(up)
                    changed[end.node] = None
        return list(changed)

    def _routing_without(self, links: Iterable[Link], nodes: Iterable[str]) -> Routing:
        key = frozenset(links), frozenset(nodes)
        return self._routings.get(key) or self._routings.setdefault(key, Routing(self._plan, *key))

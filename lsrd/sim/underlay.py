"""What lies under the routers in virtual time: the faults, and the unicast routes that follow."""

from collections import defaultdict
from collections.abc import Iterable, Mapping
from weakref import WeakValueDictionary

from lsrd.core.host import NextHop
from lsrd.forwarding.entry import Address, Prefix
from lsrd.scenario.failures import FailureEvent, KnownFailures
from lsrd.sim.links import VirtualPort
from lsrd.topology.model import Link, LinkEnd, NodeKind
from lsrd.topology.plan import Plan
from lsrd.topology.routing import Routing


class VirtualRoutes:
    """One router's view of unicast routing, which after a fault lags behind the truth."""

    def __init__(
        self, plan: Plan, node: str, ports: Mapping[str, VirtualPort], routing: Routing
    ) -> None:
        self._loopbacks = plan.loopbacks(node)
        self._node = node
        self._ports = ports
        self.believed = self.true = routing

    def lookup(self, address: Address) -> tuple[NextHop, ...]:
        if self.believed is not self.true:  # a kernel knows its own links at once
            hops = self.true.next_hops(self._node, address)
            if hops and hops[0].gateway is None:
                return hops
        hops = self.believed.next_hops(self._node, address)
        return tuple(hop for hop in hops if self._ports[hop.interface].is_up)

    def metric(self, address: Address) -> int | None:
        return self.believed.metric(self._node, address)

    def table(self) -> Mapping[Prefix, tuple[NextHop, ...]]:
        table: dict[Prefix, tuple[NextHop, ...]] = {
            prefix: usable
            for prefix, hops in self.believed.table(self._node).items()
            if prefix.version == 4
            and (usable := tuple(hop for hop in hops if self._ports[hop.interface].is_up))
        }
        for name, port in self._ports.items():
            if port.is_up:
                table |= {each.network: (NextHop(name),) for each in port.attachment.addresses}
        return table

    def own_addresses(self, version: int = 4) -> Iterable[Address]:
        on_links = (each for port in self._ports.values() for each in port.attachment.every_address)
        return [each.ip for each in (*self._loopbacks, *on_links) if each.version == version]

    def sources(self, edges: frozenset[str]) -> Mapping[Prefix, str | None]:
        return self.true.sources(self._node, edges)


class VirtualUnderlay:
    """A fault takes the links down at once. Each router's routes follow when it learns of it."""

    def __init__(self, plan: Plan, ports: Mapping[str, Mapping[str, VirtualPort]]) -> None:
        self._plan = plan
        self._ports = ports
        self._cut: set[Link] = set()
        self._silent: set[Link] = set()
        self._off: set[str] = set()
        self._routings: WeakValueDictionary[object, Routing] = WeakValueDictionary()
        self._beliefs: dict[str, KnownFailures] = defaultdict(KnownFailures)
        self.routing = self._routing_without((), ())
        """The routes over the links that work, which every router has once it has converged."""
        self.by_carrier = self.routing
        """The routes over the links that have a carrier. A kernel knows no more by itself."""
        self.routes = {
            name: VirtualRoutes(plan, name, ports[name], self.routing)
            for name in plan.nodes_of(NodeKind.LSR)
        }

    def is_on(self, router: str) -> bool:
        return router not in self._off

    def set_links(self, links: list[Link], up: bool) -> list[str]:
        """Return the nodes at which a link has changed. Going up also ends a silent failure."""
        self._cut = self._cut.difference(links) if up else self._cut.union(links)
        if up:
            self._silent.difference_update(links)
            for end in (end for link in links for end in link.ends):
                self._ports[end.node][end.interface].set_silent(False)
        return self._follow(links)

    def silence(self, senders: Iterable[LinkEnd]) -> None:
        """Drop every frame that these ends send, and leave the carrier up."""
        for end in senders:
            port = self._ports[end.node][end.interface]
            port.set_silent(True)
            self._silent.add(port.attachment.link)
        self._follow([])

    def set_power(self, router: str, on: bool) -> list[str]:
        """Return the nodes at which a link has changed."""
        self._off = self._off - {router} if on else self._off | {router}
        return self._follow([port.attachment.link for port in self._ports[router].values()])

    def learn(self, router: str, failure: FailureEvent) -> bool:
        """True if that gives the router new routes."""
        routes, belief = self.routes[router], self._beliefs[router]
        belief.learn(failure)
        before, routes.believed = routes.believed, self._routing_without(*belief.down)
        return routes.believed is not before

    def _follow(self, links: list[Link]) -> list[str]:
        self.routing = self._routing_without(self._cut | self._silent, self._off)
        self.by_carrier = self._routing_without(self._cut, self._off)
        for routes in self.routes.values():
            routes.true = self.by_carrier
        touched: dict[str, None] = {}
        for link in links:
            up = link not in self._cut and not any(end.node in self._off for end in link.ends)
            for end in link.ends:
                if (port := self._ports[end.node][end.interface]).is_up != up:
                    port.set_up(up)
                    touched[end.node] = None
        return list(touched)

    def _routing_without(self, links: Iterable[Link], nodes: Iterable[str]) -> Routing:
        key = frozenset(links), frozenset(nodes)
        return self._routings.get(key) or self._routings.setdefault(key, Routing(self._plan, *key))

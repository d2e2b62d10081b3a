"""Stands in for a unicast routing protocol in a lab.

It records which links are cut and which nodes are off, sets the links down or up, and recomputes
every node's static routes to match.
"""

from collections.abc import Collection

from lsrd.lab.routes import StaticRoutes
from lsrd.lab.wiring import Wiring
from lsrd.topology.model import Link
from lsrd.topology.ospf import OspfRoutes
from lsrd.topology.plan import Plan
from lsrd.topology.routing import Routing, Table


class Underlay:
    """A lab's failed links and nodes, and the static routes that lead around them.

    A change without `reroute` keeps the old routes, less the next hops on links that are down.
    """

    def __init__(self, plan: Plan, wiring: Wiring) -> None:
        self.cut: set[Link] = set()
        self.off: set[str] = set()
        self._plan = plan
        self._wiring = wiring
        self._routes: dict[str, StaticRoutes] = {}
        self._tables: dict[str, Table] = {}

    def start(self) -> None:
        """Write the first routes. The wiring must be connected by now."""
        for node in self._plan.nodes:
            self._routes[node] = StaticRoutes(node, self._wiring.namespaces[node])
        self.reroute(self.cut, self.off)

    def is_up(self, link: Link) -> bool:
        return link not in self.cut and not any(end.node in self.off for end in link.ends)

    def set_links(self, links: list[Link], up: bool, reroute: bool) -> None:
        self.cut = self.cut.difference(links) if up else self.cut.union(links)
        self._apply(links, reroute)

    def set_power(self, node: str, on: bool, reroute: bool) -> None:
        self.off = self.off - {node} if on else self.off | {node}
        links = self._plan.topology.links
        self._apply([link for link in links if node in (link.a.node, link.b.node)], reroute)

    def reroute(self, cut: Collection[Link], off: Collection[str]) -> None:
        """Write the routes that would be right if these links were cut and these nodes off."""
        self._plan_routes(cut, off)
        self._apply([], reroute=False)

    def _plan_routes(self, cut: Collection[Link], off: Collection[str]) -> None:
        routing, ospf = Routing(self._plan, cut, off), OspfRoutes(self._plan, cut, off)
        self._tables = {node: ospf.static(node, routing.table(node)) for node in self._plan.nodes}

    def _apply(self, links: list[Link], reroute: bool) -> None:
        """Set the links' state, and write the routes.

        The routes are computed first, so that they follow the links with the least delay.
        """
        if reroute:
            self._plan_routes(self.cut, self.off)
        for link in links:
            for end in link.ends:
                self._routes[end.node].invalidate(end.interface)
        for link in links:
            self._wiring.set_link(link, self.is_up(link))
        for node, routes in self._routes.items():
            interfaces = self._plan.interfaces[node].values()
            down = {each.name for each in interfaces if not self.is_up(each.link)}
            routes.write(self._tables[node], down)

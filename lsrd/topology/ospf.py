"""Works out which of a lab's routers run OSPF (in FRR), and which routes they should learn from it.

The lab installs only the other routes as static ones, and waits for OSPF to supply the rest.
"""

from collections.abc import Collection
from dataclasses import replace
from functools import cached_property

from lsrd.errors import BadInput
from lsrd.topology.model import Link, Topology
from lsrd.topology.plan import Plan
from lsrd.topology.routing import Routing, Table


def with_routing(topology: Topology, routing: str | None, bfd: bool = False) -> Topology:
    """Set `ospf` or `static` routing on every router whose routes are derived.

    None leaves each router's routing as it is. `bfd` adds BFD wherever OSPF then runs.
    """
    nodes = {}
    for name, node in topology.nodes.items():
        can_run_ospf = node.routed and node.kind.can_run_frr
        ospf = node.ospf if routing is None else routing == "ospf" and can_run_ospf
        nodes[name] = replace(node, ospf=ospf, bfd=node.bfd or (bfd and ospf))
    if bfd and not any(node.ospf for node in nodes.values()):
        raise BadInput(
            f"--bfd serves OSPF, which no router of {topology.name} runs;"
            " use --routing ospf, or the label lsrd.routing: ospf"
        )
    return replace(topology, nodes=nodes)


class OspfRoutes:
    """The routes that OSPF converges on, with the given links and nodes down.

    OSPF routers keep static routes to whatever lies beyond a router without OSPF. That makes no
    loop: a packet follows shortest paths until it reaches the routers that have learnt its
    destination, and then stays among them. IPv6 routes are always static.
    """

    def __init__(
        self, plan: Plan, down_links: Collection[Link] = (), down_nodes: Collection[str] = ()
    ) -> None:
        self._plan = plan
        self._down_links = frozenset(down_links)
        self._non_speakers = {*down_nodes, *(n for n in plan.router_ids if not plan.nodes[n].ospf)}

    def learnt(self, node: str) -> Table:
        """Return the routes that a node learns from OSPF."""
        if not self._plan.nodes[node].ospf:
            return {}
        given = {route.prefix for route in self._plan.nodes[node].routes}
        table = self._among_speakers.table(node)
        return {
            prefix: hops
            for prefix, hops in table.items()
            if prefix not in given and prefix.version == 4
        }

    def static(self, node: str, table: Table) -> Table:
        """Return the routes of a node's whole table that OSPF does not supply."""
        learnt = self.learnt(node)
        return {prefix: hops for prefix, hops in table.items() if prefix not in learnt}

    @cached_property
    def _among_speakers(self) -> Routing:
        return Routing(self._plan, self._down_links, self._non_speakers)

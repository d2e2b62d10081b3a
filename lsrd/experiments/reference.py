"""Computes the baselines that measured trees are compared with: the cost of unicast to each member,
shortest hop counts, and the cost of a Steiner tree.
"""

from itertools import combinations

import networkx as nx
from networkx.algorithms.approximation import steiner_tree

from lsrd.forwarding.entry import Role
from lsrd.topology.plan import Plan


class Reference:
    """The graph of a network's routers, weighted by link cost."""

    def __init__(self, plan: Plan) -> None:
        # Numbers, since the order of a set of names differs from one process to the next.
        self._numbers = {name: number for number, name in enumerate(plan.router_ids)}
        self._graph: nx.Graph[int] = nx.Graph()
        self._graph.add_nodes_from(self._numbers.values())
        self._costs: dict[str, dict[int, float]] = {}
        for segment in plan.segments:
            ports = segment.attachments if segment.role is Role.CORE else ()
            for near, far in combinations(ports, 2):
                ends = self._numbers[near.node], self._numbers[far.node]
                known = self._graph.get_edge_data(*ends, {"weight": near.link.cost})["weight"]
                self._graph.add_edge(*ends, weight=min(known, near.link.cost))

    def unicast_cost(self, root: str, members: list[str]) -> float:
        """Return the total cost of the shortest paths from the root to each member."""
        if root not in self._costs:
            start = self._numbers[root]
            self._costs[root] = nx.single_source_dijkstra_path_length(self._graph, start)
        return sum(self._costs[root][self._numbers[each]] for each in members)

    def hops_from(self, root: str) -> dict[str, int]:
        hops = nx.single_source_shortest_path_length(self._graph, self._numbers[root])
        return {name: hops[number] for name, number in self._numbers.items() if number in hops}

    def steiner_cost(self, routers: list[str]) -> float:
        """Return the cost of a tree that joins these routers. The network must be connected.

        Mehlhorn's approximation is used, which is at most twice the optimum.
        """
        terminals = [self._numbers[each] for each in routers]
        return float(steiner_tree(self._graph, terminals, method="mehlhorn").size("weight"))

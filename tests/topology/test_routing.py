"""Tests the computed unicast routes against networkx's shortest paths."""

from dataclasses import replace
from random import Random

import networkx as nx
import pytest

from lsrd.topology.plan import Plan
from lsrd.topology.read import read_topology
from lsrd.topology.routing import Routing


@pytest.mark.parametrize("seed", range(10))
def test_next_hops_are_all_the_shortest_paths_over_the_links_that_are_up(seed):
    random, topology = Random(seed), read_topology(f"random:15,seed={seed}", hosts=0)
    links = tuple(replace(link, cost=random.randint(1, 3)) for link in topology.links)
    plan, down = Plan(replace(topology, links=links)), random.sample(links, 8)
    graph = nx.Graph()
    graph.add_nodes_from(plan.nodes)
    graph.add_weighted_edges_from((k.a.node, k.b.node, k.cost) for k in links if k not in down)
    owners = {each.address: name for name in plan.nodes for each in plan.interfaces[name].values()}
    routing = Routing(plan, down)

    for one, other in random.sample([(a, b) for a in graph for b in graph if a != b], 100):
        joined = nx.has_path(graph, one, other)
        paths = nx.all_shortest_paths(graph, one, other, "weight") if joined else ()
        hops = routing.next_hops(one, plan.router_ids[other])
        assert {owners[hop.gateway] for hop in hops} == {path[1] for path in paths}

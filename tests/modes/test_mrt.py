"""Tests that a router's red and blue paths share only what every path to the root must cross."""

from collections import defaultdict
from ipaddress import IPv4Address
from itertools import permutations
from random import Random

import networkx as nx
import pytest

from lsrd.modes.ssm.mrt import RedundantTrees
from lsrd.services.linkstate.messages import Link


def random_segments(random):
    """Links, some of them parallel, and a few LANs, as lists of routers. Some may be cut off."""
    routers = [IPv4Address(number) for number in range(1, random.randint(4, 14))]
    count = random.randint(len(routers) - 1, 2 * len(routers))
    return routers, [random.sample(routers, random.choice([2, 2, 2, 2, 3])) for _ in range(count)]


def link_state(routers, segments, random):
    """Each segment's number is the index of every interface on it."""
    links = defaultdict(list)
    for index, segment in enumerate(segments):
        cost = random.choice([1, 1, 10, 500])
        for near, far in permutations(segment, 2):
            addresses = (IPv4Address(256 * (index + 1) + int(each)) for each in (near, far))
            links[near].append(Link(far, index, cost, *addresses))
    return tuple((router, tuple(links[router])) for router in routers)


@pytest.mark.parametrize("roots", [1, 2])
def test_the_paths_are_maximally_disjoint_and_form_trees(roots):
    for seed in range(150):
        random = Random(seed)
        routers, segments = random_segments(random)
        ends = tuple(routers[:roots])
        graph = nx.Graph((router, index) for index, on in enumerate(segments) for router in on)
        graph.add_nodes_from(routers)
        graph.add_edges_from((root, "source") for root in ends)

        trees = RedundantTrees(link_state(routers, segments, random), ends)

        for router in routers[roots:]:
            pair = trees.pair_of(router)
            assert bool(pair) == nx.has_path(graph, router, "source"), seed
            if not pair:
                continue
            walks = [[router, *(n for hop in path for n in hop)] for path in pair.paths.values()]
            assert all(nx.is_simple_path(graph, [*walk, "source"]) for walk in walks), seed
            shared = set(walks[0]) & set(walks[-1]) - {router}
            unavoidable = {
                node
                for node in walks[0][1:]
                if not nx.has_path(nx.restricted_view(graph, [node], []), router, "source")
            }
            assert shared == unavoidable, seed
            assert len(pair.shared) == len(shared) - (roots == 1), seed
            for colour, (hop, *rest) in pair.paths.items():
                if hop.router not in ends:
                    beyond = trees.pair_of(hop.router).paths
                    assert tuple(rest) == beyond.get(colour, beyond["red"]), seed

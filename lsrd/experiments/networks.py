"""Builds the topologies of the papers that `lsrd reproduce` repeats: flat random graphs, and
CA*net.
"""

from collections.abc import Iterable
from dataclasses import replace
from itertools import combinations, pairwise
from math import dist, exp
from random import Random

import networkx as nx

from lsrd.topology.model import Topology
from lsrd.topology.sketch import from_sketch

MODELS = "Waxman1", "Waxman2", "locality"
WAXMAN_BETA = 0.15
LOCALITY_RADIUS = 0.25
LOCALITY_FAR = 1 / 20
"""β as a share of α."""

_CANET = (
    "victoria vancouver calgary regina winnipeg thunderbay toronto ottawa montreal quebec"
    " fredericton halifax stjohns",
    "vancouver edmonton saskatoon winnipeg",
    "calgary edmonton",
    "winnipeg windsor toronto montreal halifax",
    "fredericton charlottetown halifax",
)
CITIES = tuple(dict.fromkeys(" ".join(_CANET).split()))
END_NODES = 207


def flat_random_graph(model: str, nodes: int, degree: float, random: Random) -> "nx.Graph[int]":
    """Draw a graph by the ERM paper's Table 1, with the α that gives this mean degree.

    The graph's attribute `alpha` records that α. Each disconnected part is then linked to the
    largest part, between their two nearest nodes.
    """
    places = [(random.random(), random.random()) for _ in range(nodes)]
    pairs = list(combinations(range(nodes), 2))
    distances = [dist(places[a], places[b]) for a, b in pairs]
    longest = max(distances)
    if model == "locality":
        weights = [1.0 if d < longest * LOCALITY_RADIUS else LOCALITY_FAR for d in distances]
    else:
        distances = distances if model == "Waxman1" else [random.uniform(0, longest) for _ in pairs]
        weights = [exp(-d / (WAXMAN_BETA * longest)) for d in distances]
    alpha = _alpha(weights, nodes * degree / 2)
    graph: nx.Graph[int] = nx.empty_graph(nodes)
    graph.add_edges_from(
        p for p, w in zip(pairs, weights, strict=True) if random.random() < alpha * w
    )
    largest, *others = sorted(map(sorted, nx.connected_components(graph)), key=len, reverse=True)
    for part in others:
        links = ((a, b) for a in part for b in largest)
        graph.add_edge(*min(links, key=lambda link: dist(places[link[0]], places[link[1]])))
    graph.graph["alpha"] = alpha
    return graph


def _alpha(weights: list[float], links: float) -> float:
    """Return the α for which so many links are expected.

    In a small graph α may exceed 1. A link's probability that then exceeds 1 counts as 1.
    """
    alpha = links / sum(weights)
    while alpha > 1 and (expected := sum(min(1, alpha * w) for w in weights)) < 0.999 * links:
        alpha *= links / expected
    return alpha


def topology_of(graph: "nx.Graph[int]", edges: Iterable[int]) -> Topology:
    """Turn a graph into a topology. Node 7 becomes router r7, with host h7 if it is in `edges`."""
    routers = (f"r{node}" for node in graph)
    links = (f"r{a}-r{b}" for a, b in graph.edges)
    return from_sketch(" ".join([*routers, *links, *(f"r{node}-h{node}" for node in edges)]))


def canet(dedicated_rp: bool) -> Topology:
    """Return Canada's research network CA*net, on which the shared-tree paper was evaluated.

    City N of `CITIES` is router rN, and host hN is in city N modulo 17. A dedicated RP is one more
    router, r17, which is linked to Toronto.
    """
    chains = (pairwise(map(CITIES.index, chain.split())) for chain in _CANET)
    links = [f"r{a}-r{b}" for chain in chains for a, b in chain]
    links += [f"r{CITIES.index('toronto')}-r{len(CITIES)}"] * dedicated_rp
    links += (f"r{number % len(CITIES)}-h{number}" for number in range(END_NODES))
    return replace(from_sketch(" ".join(links)), name="CA*net")

"""Computes where `lsrd view` draws each node of a topology on its web page.

Nodes are placed by their coordinates if the topology has any, and otherwise so that the distance
between two nodes follows their hop count. A point is a complex number, and a typical link is about
1 long. The same network always gives the same picture.
"""

import cmath
import math
from collections import defaultdict
from itertools import product
from random import Random
from statistics import fmean, median

import networkx as nx

from lsrd.topology.outline import Outline

Points = dict[str, complex]

_ROUNDS = 30
_PAIRS = 20_000
"""The most pairs of nodes whose distance is optimised, besides the linked pairs."""
_TRIES = 8
_SPACING = 0.72
"""The least gap between two nodes, as a share of the gap in an even spread."""
_MAX_SPACING = 0.09
"""A cap on that gap, as a share of the whole picture."""


def lay_out(outline: Outline) -> Points:
    """Return each node's point, with north up.

    A host with one link gets no point, because the page puts it beside its neighbour.
    """
    graph: nx.Graph[str] = nx.Graph()
    graph.add_nodes_from(node["name"] for node in outline["nodes"])
    graph.add_edges_from((a["node"], b["node"]) for a, b in outline["links"])
    hosts = {node["name"] for node in outline["nodes"] if node["kind"] == "host"}
    graph.remove_nodes_from([h for h in hosts if len(graph[h]) == 1 and hosts.isdisjoint(graph[h])])
    if not graph:
        return {}
    positions = {n["name"]: complex(*n["position"]) for n in outline["nodes"] if n["position"]}
    known = _projected(positions)
    if len(set(known.values())) < 2:
        return _spread(_levelled(_by_hops(graph)))
    lengths = [abs(known[a] - known[b]) for a, b in graph.edges if a in known and b in known]
    unit = median([each for each in lengths if each] or [1])
    return _spread(_interpolated(graph, {name: point / unit for name, point in known.items()}))


def _projected(points: Points) -> Points:
    """Return longitudes and latitudes with a degree of longitude scaled to its true length."""
    if not points or any(abs(p.imag) > 90 or abs(p.real) > 360 for p in points.values()):
        return points
    shrink = math.cos(math.radians(fmean(p.imag for p in points.values())))
    return {name: complex(p.real * shrink, p.imag) for name, p in points.items()}


def _interpolated(graph: "nx.Graph[str]", known: Points) -> Points:
    """Put each node without coordinates between its neighbours, or in a corner if it has none."""
    corner = complex(min(p.real for p in known.values()), min(p.imag for p in known.values()))
    points = {name: known.get(name, corner) for name in graph}
    for _ in range(_ROUNDS):
        for name in graph:
            if name not in known and graph[name]:
                points[name] = sum(points[each] for each in graph[name]) / len(graph[name])
    return points


def _by_hops(graph: "nx.Graph[str]") -> Points:
    """Place nodes by stress minimisation, with stochastic gradient descent over pairs of nodes."""
    random, names = Random(0), list(graph)
    pivots = random.sample(names, min(len(names), _PAIRS // len(names)))
    pairs = [(a, b, 1) for a, b in graph.edges]
    apart = math.isqrt(len(names)) + 1  # for nodes that no path joins
    for pivot in pivots:
        hops = nx.single_source_shortest_path_length(graph, pivot)
        pairs += [(pivot, name, hops.get(name, apart)) for name in names if name != pivot]
    widest = max((hops for *_, hops in pairs), default=1)

    def attempt() -> Points:
        points = {name: complex(random.random(), random.random()) for name in names}
        for turn in range(_ROUNDS):
            step = widest**2 * (0.05 / widest**2) ** (turn / (_ROUNDS - 1))
            random.shuffle(pairs)
            for a, b, hops in pairs:
                gap = points[a] - points[b] or 1e-6
                move = gap * (1 - hops / abs(gap)) * min(step / hops**2, 1) / 2
                points[a] -= move
                points[b] += move
        return points

    def stress(points: Points) -> float:
        return sum((abs(points[a] - points[b]) / hops - 1) ** 2 for a, b, hops in pairs)

    tries = max(1, min(_TRIES, _PAIRS // (len(pairs) + 1)))
    return min((attempt() for _ in range(tries)), key=stress)


def _levelled(points: Points) -> Points:
    """Rotate the points so that they are widest from left to right, with the first on the left."""
    centre = sum(points.values()) / len(points)
    turn = cmath.rect(1, -cmath.phase(sum((p - centre) ** 2 for p in points.values())) / 2)
    if ((next(iter(points.values())) - centre) * turn).real > 0:
        turn = -turn
    return {name: (p - centre) * turn for name, p in points.items()}


def _spread(points: Points) -> Points:
    """Push apart nodes that would hide each other, such as two routers in one town."""
    xs, ys = [p.real for p in points.values()], [p.imag for p in points.values()]
    width, height = max(max(xs) - min(xs), 1), max(max(ys) - min(ys), 1)
    even_spacing = math.sqrt(width * height / len(points))
    most = min(_SPACING * even_spacing, _MAX_SPACING * max(width, height))
    random = Random(0)
    for turn in range(1, _ROUNDS + 1):
        room = most * min(1, 1.5 * turn / _ROUNDS)  # slowly, or neighbours would change places
        cells: dict[tuple[float, float], list[str]] = defaultdict(list)
        for name, point in points.items():
            x, y = point.real // room, point.imag // room
            for cell in product((x - 1, x, x + 1), (y - 1, y, y + 1)):
                for other in cells.get(cell, ())[-_TRIES:]:
                    gap = points[name] - points[other] or cmath.rect(1e-6, random.uniform(0, 7))
                    if abs(gap) < room:
                        move = gap * (room / abs(gap) - 1) / 2
                        points[name] += move
                        points[other] -= move
            cells[x, y].append(name)
    return points

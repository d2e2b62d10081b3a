"""Defines `Graph`, which every graph reader produces, and converts it into a `Topology`.

Vertices become routers. Edges become links, once opposite directed edges are merged, self-loops are
dropped, and weights are scaled to whole-number costs.
"""

import math
from collections import Counter, defaultdict, deque
from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

from lsrd.errors import BadInput
from lsrd.topology.graphs.naming import Vertex, name_vertices
from lsrd.topology.model import Link, LinkEnd, Node, Topology, TopologySize
from lsrd.topology.names import join_names
from lsrd.units import MAX_COST

FIBRE_KM_PER_SECOND = 200_000

_LARGEST_SCALED_COST = 65535  # so that a lab can give it to OSPF


class Edge(NamedTuple):
    """An edge between two vertex ids. `place` is where the file declares it."""

    source: str
    target: str
    place: str
    delay: float | None = None
    bandwidth: float | None = None
    weight: float | None = None
    """Its cost as the file gives it, which need not be a whole number."""
    loss: float | None = None
    is_directed: bool = False
    jitter: float | None = None
    length: float | None = None
    """In kilometres. An edge that has no `delay` gets that of a fibre of this length."""


_LINK_PROPERTIES = "delay", "jitter", "length", "bandwidth", "weight", "loss"


@dataclass(frozen=True, slots=True)
class Graph:
    """Vertices and edges as their source gives them, before they are named and checked."""

    name: str
    place: str
    vertices: list[Vertex]
    edges: list[Edge]
    notes: tuple[str, ...] = ()

    def topology(self) -> Topology:
        """Make each vertex an LSR and each edge a link, whatever its order and direction."""
        names, aliases, naming_notes = name_vertices(self.vertices)
        notes = [*self.notes, *naming_notes]
        routers = self._routers(names, notes)
        declared = TopologySize(len(routers), len(self.edges)).within_limits(self.place)
        if not routers:
            raise BadInput(f"{self.place}: the graph has no nodes")
        links = self._links(names, notes)
        nodes = {names[v.id]: Node(names[v.id], position=v.position) for v in routers}
        notes += self._notes_on_gaps(nodes, links)
        aliases = {alias: name for alias, name in aliases.items() if name in nodes}
        return Topology(self.name, nodes, tuple(links), declared, tuple(notes), aliases=aliases)

    def _routers(self, names: dict[str, str], notes: list[str]) -> list[Vertex]:
        """Return every vertex, except for the groups at which no edge ends."""
        ends = {vertex for edge in self.edges for vertex in (edge.source, edge.target)}
        for is_linked, fate in (
            (False, "groups are left out, and the nodes in them are kept"),
            (True, "groups that have links of their own become routers"),
        ):
            if groups := [v for v in self.vertices if v.is_group and (v.id in ends) == is_linked]:
                listed = join_names([names[group.id] for group in groups])
                notes.append(f"{groups[0].place}: {fate}: {listed}")
        return [vertex for vertex in self.vertices if not vertex.is_group or vertex.id in ends]

    def _links(self, names: dict[str, str], notes: list[str]) -> list[Link]:
        degree: Counter[str] = Counter()

        def next_end(vertex: str) -> LinkEnd:
            degree[vertex] += 1
            return LinkEnd(names[vertex], f"eth{degree[vertex]}")

        edges = []
        for edge in self._undirected_edges(notes):
            if edge.source == edge.target:
                router = names[edge.source]
                notes.append(f"{edge.place}: link left out: it joins {router} to itself")
            else:
                edges.append(edge)
        return [
            Link(
                next_end(edge.source),
                next_end(edge.target),
                cost=cost,
                delay=_delay_of(edge),
                is_delay_from_length=edge.delay is None and edge.length is not None,
                jitter=edge.jitter,
                bandwidth=edge.bandwidth,
                loss=edge.loss,
                place=edge.place,
            )
            for edge, cost in zip(edges, self._costs(edges, notes), strict=True)
        ]

    def _costs(self, edges: list[Edge], notes: list[str]) -> list[int]:
        """Return whole-number costs from 1, in proportion to the weights. A missing weight is 1."""
        weights = [1.0 if edge.weight is None else edge.weight for edge in edges]
        if 0 < (unweighted := sum(edge.weight is None for edge in edges)) < len(edges):
            notes.append(
                f"{self.place}: {unweighted:,} of {len(edges):,} links have no cost, and count as 1"
            )
        scale = _scale(weights)
        scaled = [weight * scale for weight in weights]
        changes = [f"multiplied by {scale:g}"] * (scale != 1)
        changes += ["rounded"] * (not all(map(_is_whole, scaled)))
        changes += ["raised to at least 1"] * any(round(each) < 1 for each in scaled)
        if changes:
            notes.append(
                f"{self.place}: a cost is a whole number from 1 to {MAX_COST:,},"
                f" so the links' costs are {' and '.join(changes)}"
            )
        return [max(1, round(each)) for each in scaled]

    def _notes_on_gaps(self, nodes: dict[str, Node], links: list[Link]) -> Iterator[str]:
        linked = {end.node for link in links for end in link.ends}
        if isolated := [name for name in nodes if name not in linked]:
            yield f"{self.place}: no link leads to {join_names(isolated)}"
        if 0 < (unmeasured := sum(link.delay is None for link in links)) < len(links):
            yield (
                f"{self.place}: no delay is known for {unmeasured:,} of {len(links):,} links,"
                " since they have no length and an end has no coordinates"
            )

    def _undirected_edges(self, notes: list[str]) -> list[Edge]:
        """Return the edges in the order of their vertices, with opposite directed edges merged."""
        position = {vertex.id: index for index, vertex in enumerate(self.vertices)}
        unpaired: dict[tuple[str, str], deque[int]] = defaultdict(deque)
        merged: list[Edge] = []
        uneven = []
        for edge in self.edges:
            for vertex in (edge.source, edge.target):
                if vertex not in position:
                    raise BadInput(f'{edge.place}: no node has the id "{vertex}"')
            if edge.is_directed and (opposite := unpaired[edge.target, edge.source]):
                index = opposite.popleft()
                merged[index], do_agree = _combined(merged[index], edge)
                uneven += [edge.place] * (not do_agree)
                continue
            if edge.is_directed:
                unpaired[edge.source, edge.target].append(len(merged))
            source, target = sorted((edge.source, edge.target), key=position.__getitem__)
            merged.append(edge._replace(source=source, target=target))
        if uneven:
            more = f" (and {len(uneven) - 1:,} more)" if len(uneven) > 1 else ""
            notes.append(
                f"{uneven[0]}: a link is the same in both directions, so this edge's figures give"
                f" way to those of the opposite edge{more}"
            )
        return sorted(
            merged, key=lambda e: (position[e.source], position[e.target], e.bandwidth or 0)
        )


def _delay_of(edge: Edge) -> float | None:
    if edge.delay is None and edge.length is not None:
        return edge.length / FIBRE_KM_PER_SECOND
    return edge.delay


def _combined(first: Edge, opposite: Edge) -> tuple[Edge, bool]:
    """Fill in an edge's missing properties from its opposite, and tell whether they agree."""
    pairs = {name: (getattr(first, name), getattr(opposite, name)) for name in _LINK_PROPERTIES}
    lacking = {name: theirs for name, (ours, theirs) in pairs.items() if ours is None}
    do_agree = all(None in pair or math.isclose(*pair) for pair in pairs.values())
    return first._replace(**lacking), do_agree


def _scale(weights: list[float]) -> float:
    """Return the power of ten that makes the weights whole, as far as the largest allows."""
    largest, scale = max(weights, default=1), 1.0
    while largest * scale > MAX_COST:
        scale /= 10
    while 10 * largest * scale <= _LARGEST_SCALED_COST and scale < 1e30:
        if all(_is_whole(weight * scale) for weight in weights):
            break
        scale *= 10
    return scale


def _is_whole(number: float) -> bool:
    return math.isclose(number, round(number))

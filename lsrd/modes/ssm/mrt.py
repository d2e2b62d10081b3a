"""Computes two maximally redundant trees (MRT, RFC 7812), red and blue, from the flooded topology.

A router's red and blue paths to the root share only the links and routers that every path must
cross. The graph has a node for each router and for each link or LAN, so paths that share no node
share no link either.

Each block (biconnected component) is built up from ears, as in RFC 7811, section 4.2. That orders
its nodes. Red paths descend that order to the block's root, and blue paths ascend it. The
ears follow the shortest-path tree, and the shortest are added first, which keeps the paths short.
"""

from collections import defaultdict
from collections.abc import Hashable, Iterator
from functools import lru_cache
from heapq import heappop, heappush
from ipaddress import IPv4Address
from itertools import count
from typing import Generic, NamedTuple, TypeVar

from lsrd.forwarding.entry import Colour
from lsrd.modes.ssm.messages import Hop, Path
from lsrd.services.linkstate.messages import Link

K = TypeVar("K", bound=Hashable)

Links = tuple[tuple[IPv4Address, tuple[Link, ...]], ...]
"""Each router's id with its links."""
_Graph = list[dict[int, int]]
"""For each node, the cost to each of its neighbours."""
_Edge = tuple[int, int]


class PathPair(NamedTuple):
    """One router's paths to the root."""

    paths: dict[Colour, Path]
    """The blue path is left out if it is the same as the red one."""
    shared: tuple[str, ...]
    """The links and routers that both paths cross, apart from the two ends."""


@lru_cache(64)  # the routers of a simulation all ask for the same trees
def redundant_trees(links: Links, roots: tuple[IPv4Address, ...]) -> "RedundantTrees":
    return RedundantTrees(links, roots)


class RedundantTrees:
    """The two trees to one root. With several roots, a router's two paths end at different ones."""

    def __init__(self, links: Links, roots: tuple[IPv4Address, ...]) -> None:
        self._routers = [router for router, _ in links]
        self._nodes = {router: node for node, router in enumerate(self._routers)}
        self._graph: _Graph = [{} for _ in links]
        self._interfaces: dict[_Edge, int] = {}
        """The index of the interface by which a router is on a link or LAN."""
        for ports in _segments(links):
            self._graph.append({})
            for router, link in ports:
                edge = self._nodes[router], len(self._graph) - 1
                self._interfaces[edge] = link.interface
                self._connect(*edge, link.cost)
        self._root = self._nodes[roots[0]]
        if len(roots) > 1:  # a further node stands for the source, behind all the roots
            self._root = len(self._graph)
            self._graph.append({})
            for root in roots:
                self._connect(self._nodes[root], self._root, 1)
        self._parents = _parents(self._graph, self._root)

    def pair_of(self, router: IPv4Address) -> PathPair | None:
        """Return the paths of a router that is not a root, or None if it cannot reach one."""
        if (start := self._nodes.get(router)) not in self._parents[Colour.RED]:
            return None
        red, blue = (list(self._climb(start, colour)) for colour in Colour)
        paths = {Colour.RED: self._hops(red)}
        if blue != red:
            paths[Colour.BLUE] = self._hops(blue)
        shared = (
            self._name(*red[at - 1 : at + 2]) for at in range(1, len(red) - 1) if red[at] in blue
        )
        return PathPair(paths, tuple(shared))

    def _connect(self, one: int, other: int, cost: int) -> None:
        self._graph[one][other] = self._graph[other][one] = cost

    def _climb(self, node: int, colour: Colour) -> Iterator[int]:
        yield node
        while node != self._root:
            yield (node := self._parents[colour][node])

    def _hops(self, nodes: list[int]) -> Path:
        steps = zip(nodes[::2], nodes[1::2], nodes[2::2], strict=False)
        return tuple(Hop(self._interfaces[a, link], self._routers[b]) for a, link, b in steps)

    def _name(self, before: int, node: int, after: int) -> str:
        if node < len(self._routers):
            return f"router {self._routers[node]}"
        return f"link {self._routers[before]}-{self._routers[after]}"


class _Classes(Generic[K]):
    """Divides keys into classes that can be merged (union-find)."""

    def __init__(self) -> None:
        self._above: dict[K, K] = {}

    def of(self, key: K) -> K:
        """Return the key that stands for a key's class."""
        while (above := self._above.get(key, key)) != key:
            self._above[key] = key = self._above.get(above, above)
        return key

    def merge(self, one: K, other: K) -> None:
        self._above[self.of(one)] = self.of(other)


def _segments(links: Links) -> Iterator[list[tuple[IPv4Address, Link]]]:
    """Yield each link or LAN, as the routers on it, with one of the links that each lists there.

    The two ends of a link are matched by their addresses. Stale links are left out.
    """
    ends: dict[tuple[IPv4Address, ...], list[Link]] = defaultdict(list)
    for router, listed in links:
        for link in listed:
            if not link.is_stale:
                ends[router, link.address, link.neighbor, link.neighbor_address].append(link)
    segments = _Classes[tuple[IPv4Address, int]]()
    ports: dict[tuple[IPv4Address, int], Link] = {}
    for (router, address, neighbor, far_address), parallel in ends.items():
        opposite = ends.get((neighbor, far_address, router, address), ())
        for link, back in zip(parallel, opposite, strict=False):  # unnumbered links go in order
            ports[router, link.interface] = link
            segments.merge((router, link.interface), (neighbor, back.interface))
    by_segment = defaultdict(list)
    for port, link in ports.items():
        by_segment[segments.of(port)].append((port[0], link))
    yield from by_segment.values()


def _parents(graph: _Graph, root: int) -> dict[Colour, dict[int, int]]:
    """Return, for each colour, the parent of each node that can reach the root."""
    above, distance = _shortest_path_tree(graph, root)
    chords = [
        (one, other)
        for one in distance
        for other in graph[one]
        if one < other and one != above.get(other) and other != above.get(one)
    ]
    chords.sort(key=lambda a: distance[a[0]] + graph[a[0]][a[1]] + distance[a[1]])
    # A node stands for its edge of the tree. The edges on a chord's cycle lie in one block.
    blocks = _Classes[int]()
    in_block: dict[_Edge, int] = {}
    for chord in chords:
        one, other = chord
        while one != other:
            if distance[one] < distance[other]:
                one, other = other, one
            blocks.merge(one, in_block.setdefault(chord, one))
            one = above[one]
    chords_of = defaultdict(list)
    for chord in chords:
        chords_of[blocks.of(in_block[chord])].append(chord)
    parents = {colour: dict(above) for colour in Colour}  # which is right for a bridge
    for node in above:  # nearest first, so a block's first node hangs from the block's root
        if pending := chords_of.pop(blocks.of(node), None):
            order, next_to_root = _order_by_ears(above, above[node], pending)
            for colour, nodes in (Colour.RED, order), (Colour.BLUE, order[::-1]):
                parents[colour] |= _descend(graph, above[node], nodes, next_to_root[colour])
    return parents


def _shortest_path_tree(graph: _Graph, root: int) -> tuple[dict[int, int], dict[int, int]]:
    """Return each node's parent and its distance from the root, nearest node first."""
    above: dict[int, int] = {}
    distance: dict[int, int] = {}
    heap, arrival = [(0, 0, root, root)], count()
    while heap:
        far, _, node, parent = heappop(heap)
        if node not in distance:
            distance[node], above[node] = far, parent
            for other, cost in graph[node].items():
                heappush(heap, (far + cost, next(arrival), other, node))
    del above[root]
    return above, distance


def _order_by_ears(
    above: dict[int, int], root: int, chords: list[_Edge]
) -> tuple[list[int], dict[Colour, set[int]]]:
    """Order the nodes of a block, so that each has a neighbour before it and one after it.

    The root counts as both first and last, and is not listed. The sets hold the root's neighbours
    that have it before them (red), and those that have it after them (blue).
    """
    order: list[int] = []
    placed = {root}
    next_to_root: dict[Colour, set[int]] = {colour: set() for colour in Colour}

    def climb(node: int) -> list[int]:
        nodes = [node]
        while nodes[-1] not in placed:
            nodes.append(above[nodes[-1]])
        return nodes

    while chords:
        for chord in chords:
            one, other = map(climb, chord)
            if one[-1] != other[-1] or (one[-1] == root and one[-2:] != other[-2:]):
                break  # in a block, some chord always makes such an open ear
        chords.remove(chord)
        ear = one[::-1] + other
        if len(ear) == 2:
            continue
        # An ear from the root runs to whichever end of the order is further from its other end.
        ends = [order.index(end) if end != root else None for end in (ear[0], ear[-1])]
        if ends == [None, None]:
            first, last = -1, len(order)
        else:
            is_early = 2 * (ends[0] or ends[1] or 0) < len(order)
            first, last = (a if a is not None else len(order) if is_early else -1 for a in ends)
        if first > last:
            ear, first, last = ear[::-1], last, first
        order[first + 1 : first + 1] = ear[1:-1]
        placed.update(ear)
        if ear[0] == root:
            next_to_root[Colour.RED].add(ear[1])
        if ear[-1] == root:
            next_to_root[Colour.BLUE].add(ear[-2])
    return order, next_to_root


def _descend(graph: _Graph, root: int, order: list[int], next_to_root: set[int]) -> dict[int, int]:
    """Return each node's parent on its shortest path to the root through earlier nodes only."""
    distance, parents = {root: 0}, {}
    for node in order:
        earlier = (a for a in graph[node] if a in distance and (a != root or node in next_to_root))
        distance[node], parents[node] = min((distance[a] + graph[node][a], a) for a in earlier)
    return parents

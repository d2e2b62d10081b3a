"""Computes, writes and reads the header that steers a packet, which is called a route.

A route says what one router is to do. It has a byte that is 1 if the router delivers to its own
members, and two bytes for the length of the rest. The rest names each next router by its id, and
gives that router's route. So the header gets shorter at each hop.
"""

from collections.abc import Collection, Iterator
from heapq import heappop, heappush
from ipaddress import IPv4Address
from struct import Struct
from typing import NamedTuple

from lsrd.modes import Topology

_START = Struct("!?H")
_ID = 4


class Route(NamedTuple):
    delivers: bool
    onward: list[tuple[bytes, bytes]]
    """Each next router's packed id, with the route to send it."""
    length: int


def read(data: bytes) -> Route:
    """Return the route at the start of these bytes, or raise an error if there is none."""
    end, at, onward = _end_of_route(data, 0), _START.size, []
    while at < end <= len(data):
        start, at = at + _ID, _end_of_route(data, at + _ID)
        onward.append((data[start - _ID : start], data[start:at]))
    if not at == end <= len(data):
        raise ValueError("the route is cut short, or its parts overrun it")
    return Route(data[0] == 1, onward, end)


def compute(topology: Topology, root: IPv4Address, leaves: Collection[IPv4Address]) -> bytes:
    """Return the root's route for the shortest paths to those leaves that it can reach."""
    children: dict[IPv4Address, bytes] = {}
    for router, parent in reversed(list(_shortest_paths(topology, root))):
        rest = children.get(router, b"")
        route = _START.pack(router in leaves, len(rest)) + rest
        if parent and (rest or router in leaves):
            children[parent] = children.get(parent, b"") + router.packed + route
    return route  # the root comes last


def _end_of_route(data: bytes, start: int) -> int:
    return start + _START.size + int.from_bytes(data[start + 1 : start + _START.size])


def _shortest_paths(
    topology: Topology, root: IPv4Address
) -> Iterator[tuple[IPv4Address, IPv4Address | None]]:
    """Yield each router with its parent, nearest first, by Dijkstra's algorithm."""
    done, queue = set(), [(0, root, root)]
    while queue:
        distance, router, parent = heappop(queue)
        if router not in done:
            done.add(router)
            yield router, None if router == root else parent
            for link in topology.links.get(router, ()):
                heappush(queue, (distance + link.cost, link.neighbor, router))

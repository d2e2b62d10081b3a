"""Holds the daemon's copy of the kernel's main IPv4 and IPv6 routing tables (the FIB).

`MainTable` stores the routes that netlink reports, and chooses the best one for each prefix.
`EdgePrefixes` derives from it which sources are behind edge interfaces. Both are indexed, so that
no change costs a scan of all routes. `kernel.py` feeds the copy, and `routes.py` answers from it.
"""

from bisect import bisect_left, bisect_right
from collections import Counter
from collections.abc import Collection, Hashable, Iterator, Mapping
from functools import lru_cache
from ipaddress import IPv4Network, IPv6Address, IPv6Network, ip_address
from typing import NamedTuple

from lsrd.core.host import NextHop
from lsrd.daemon.netlink import (
    NLM_F_APPEND,
    NLM_F_REPLACE,
    RTN_UNICAST,
    KernelHop,
    KernelRoute,
    NexthopObject,
    PrefixKey,
)
from lsrd.forwarding.entry import Prefix

_IPV4_KEY = 5  # the size of an IPv4 prefix's key
_MAX_RESOLVED = 4096

Dependency = tuple[str, Hashable]
"""Something that routes depend on: a `link` or a `dead hop` (with the link's index), a `nexthop`
object (with its id), or a preferred `source` (with the address).
"""


class BestRoute(NamedTuple):
    """The route that is used for a prefix. A blackhole route has no hops."""

    metric: int
    hops: tuple[NextHop, ...]


def prefix_of(key: PrefixKey) -> Prefix:
    """Return the network that a compact key stands for. `key_of` is the inverse."""
    network = IPv4Network if len(key) == _IPV4_KEY else IPv6Network
    return network((int.from_bytes(key[:-1]), key[-1]))


def key_of(prefix: Prefix) -> PrefixKey:
    return prefix.network_address.packed + bytes([prefix.prefixlen])


def host_key(address: bytes) -> PrefixKey:
    """Return the key of the /32 or /128 prefix of a packed address."""
    return address + bytes([8 * len(address)])


def supernet(key: PrefixKey, length: int) -> PrefixKey:
    """Return the key of the prefix of this length that contains the given one."""
    size = len(key) - 1
    shift = 8 * size - length
    return (int.from_bytes(key[:-1]) >> shift << shift << 8 | length).to_bytes(size + 1)


class PrefixIndex:
    """Finds the keys of a collection that lie inside a prefix. It sorts them only on a query."""

    def __init__(self, keys: Collection[PrefixKey]) -> None:
        """The owner of `keys` must call `add` for each new key. Removals need no call."""
        self._keys = keys
        self._sorted: dict[int, list[PrefixKey]] = {}
        self._is_sorted = True

    def add(self, key: PrefixKey) -> None:
        keys = self._sorted.setdefault(len(key), [])
        if len(keys) > 2 * len(self._keys):  # most indexed keys have left the collection
            keys[:] = [each for each in self._keys if len(each) == len(key)]
        keys.append(key)
        self._is_sorted = False

    def inside(self, prefix: PrefixKey) -> list[PrefixKey]:
        if not self._is_sorted:
            for keys in self._sorted.values():
                keys.sort()
            self._is_sorted = True
        keys, size = self._sorted.get(len(prefix), []), len(prefix)
        last = (int.from_bytes(prefix) | (1 << 8 * size - prefix[-1]) - 1).to_bytes(size)
        found = keys[bisect_left(keys, prefix) : bisect_right(keys, last)]
        return [key for key in found if key in self._keys]


class MainTable:
    """Every route of the main table, and for each prefix the best one that has a working link.

    A route whose links are all down is skipped, as if the routing daemon had already withdrawn it.
    A change only marks the prefixes that it may affect. `refresh` then chooses their best routes,
    one prefix at a time.
    """

    def __init__(self) -> None:
        self.best: dict[PrefixKey, BestRoute] = {}
        self.routes: dict[PrefixKey, tuple[KernelRoute, ...]] = {}
        """Each prefix's routes, in the order in which the kernel tries them."""
        self.index = PrefixIndex(self.routes)
        self.names: Mapping[int, str] = {}
        """The names of the links that are up, by index."""
        self.nexthops: Mapping[int, NexthopObject] = {}
        self._dependents: dict[Dependency, set[PrefixKey]] = {}
        self._resolved: dict[KernelRoute, BestRoute | None] = {}
        self.dirty: set[PrefixKey] = set()
        """Prefixes whose own routes have changed, and that await `refresh`."""
        self._affected: dict[Dependency, list[PrefixKey]] = {}
        """Prefixes that depend on a link or a next-hop object which has changed."""

    def dependents(self, dependency: Dependency) -> Collection[PrefixKey]:
        """Return the prefixes that have a route with this dependency."""
        return self._dependents.get(dependency, ())

    def through(self, links: Collection[int]) -> list[Dependency]:
        """Return every dependency by which a route could leave through one of these links."""
        objects = {n for n, each in self.nexthops.items() if each.hop and each.hop.link in links}
        return [*self._with_their_groups(objects), *(("link", link) for link in links)]

    def set_links(self, names: Mapping[int, str]) -> None:
        if changed := {index for index, _ in names.items() ^ self.names.items()}:
            self.names = names
            self._affect(self.through(changed))

    def set_nexthops(self, nexthops: Mapping[int, NexthopObject]) -> None:
        if changed := {number for number, _ in nexthops.items() ^ self.nexthops.items()}:
            self.nexthops = nexthops
            self._affect(self._with_their_groups(changed))

    def add(self, key: PrefixKey, route: KernelRoute, flags: int) -> None:
        """Apply a notification of a new route. `flags` are those of its netlink header."""
        self.put(key, with_route(key, self.routes.get(key, ()), route, flags))

    def remove(self, key: PrefixKey, route: KernelRoute) -> None:
        gone, routes = _split_paths(key, route), self.routes.get(key, ())
        self.put(key, tuple(each for each in routes if not any(map(each.is_same, gone))))

    def put(self, key: PrefixKey, routes: tuple[KernelRoute, ...]) -> None:
        """Replace all the routes of a prefix."""
        before = self.routes.get(key, ())
        if routes == before:
            return
        for dependency in _dependencies(before):
            self._dependents[dependency].remove(key)
            if not self._dependents[dependency]:
                del self._dependents[dependency]
        for dependency in _dependencies(routes):
            self._dependents.setdefault(dependency, set()).add(key)
        if routes:
            self.routes[key] = routes
        else:
            del self.routes[key]
        if not before:
            self.index.add(key)
        self.dirty.add(key)

    def refresh(self, key: PrefixKey) -> bool:
        """Choose a prefix's best route again, and tell whether it has changed."""
        best = self._choose(key)
        if best == self.best.get(key):
            return False
        if best is None:
            del self.best[key]
        else:
            self.best[key] = best
        return True

    @property
    def has_affected(self) -> bool:
        return bool(self._affected)

    def take_affected(self) -> PrefixKey:
        """Remove and return one prefix whose link or next-hop object has changed."""
        dependency, keys = next(reversed(self._affected.items()))
        if len(keys) == 1:
            del self._affected[dependency]
        return keys.pop()

    def match(self, address: bytes) -> tuple[PrefixKey, BestRoute] | None:
        """Return the longest matching prefix with a usable route, without waiting for `refresh`."""
        host = host_key(address)
        for length in range(host[-1], -1, -1):
            if (key := supernet(host, length)) in self.routes and (best := self._choose(key)):
                return key, best
        return None

    def resolve(self, route: KernelRoute) -> BestRoute | None:
        """Return a route's metric and usable next hops, or None if all of its hops are down."""
        if route not in self._resolved:
            if len(self._resolved) >= _MAX_RESOLVED:
                self._resolved.clear()
            self._resolved[route] = self._resolve(route)
        return self._resolved[route]

    def _resolve(self, route: KernelRoute) -> BestRoute | None:
        hops = [hop for hop in route.hops if hop not in route.dead]
        objects = []
        if named := self.nexthops.get(route.nexthop):
            objects = [self.nexthops[n] for n in named.members if n in self.nexthops] or [named]
            hops = [each.hop for each in objects if each.hop]
        if route.type != RTN_UNICAST or any(each.is_blackhole for each in objects):
            return BestRoute(route.metric, ())
        usable = dict.fromkeys(self._next_hop(hop) for hop in hops if hop.link in self.names)
        return BestRoute(route.metric, tuple(usable)) if usable else None

    def _next_hop(self, hop: KernelHop) -> NextHop:
        gateway = ip_address(hop.gateway) if hop.gateway else None
        if isinstance(gateway, IPv6Address):
            gateway = gateway.ipv4_mapped or gateway
        return NextHop(self.names[hop.link], gateway)

    def _choose(self, key: PrefixKey) -> BestRoute | None:
        routes = self.routes.get(key, ())
        for route in routes:
            if len(key) != _IPV4_KEY and len(routes) > 1 and _is_ecmp_path(route):
                paths = [r for r in routes if r.metric == route.metric and _is_ecmp_path(r)]
                hops = tuple(path.hops[0] for path in paths if not path.dead)
                route = route._replace(hops=hops, dead=())
            if best := self.resolve(route):
                return best
        return None

    def _with_their_groups(self, objects: set[int]) -> list[Dependency]:
        groups = {n for n, each in self.nexthops.items() if objects.intersection(each.members)}
        return [("nexthop", number) for number in objects | groups]

    def _affect(self, changed: list[Dependency]) -> None:
        self._resolved.clear()
        for dependency in changed:
            if keys := self.dependents(dependency):
                self._affected[dependency] = list(keys)


def with_route(
    key: PrefixKey, routes: tuple[KernelRoute, ...], route: KernelRoute, flags: int
) -> tuple[KernelRoute, ...]:
    """Return a prefix's routes after one is added, in the order in which the kernel keeps them.

    The flags say whether it is prepended, appended or replaces a route of the same metric. The
    route may be there already, since a notification can repeat what a dump has brought.
    """
    new = _split_paths(key, route)
    if not routes:
        return new
    same_metric = [each for each in routes if each.metric == route.metric]
    # When a next-hop object is replaced, the kernel says that each of its routes was replaced.
    if route.nexthop and route in same_metric:
        return routes
    if flags & NLM_F_REPLACE:
        replaced = same_metric[:1]
        if len(key) != _IPV4_KEY:  # IPv6 prefers to replace a route of the same form, and all paths
            alike = [each for each in same_metric if _is_ecmp_path(each) == _is_ecmp_path(new[0])]
            replaced = (alike or same_metric)[:1]
            if replaced and _is_ecmp_path(replaced[0]):
                replaced = list(filter(_is_ecmp_path, same_metric))
        place = same_metric.index(replaced[0]) if replaced else 0
        same_metric = [r for r in same_metric if r not in replaced and not any(map(r.is_same, new))]
    else:
        place = len(same_metric) if flags & NLM_F_APPEND or len(key) != _IPV4_KEY else 0
        new = tuple(each for each in new if not any(map(each.is_same, same_metric)))
    same_metric[place:place] = new
    better = (each for each in routes if each.metric < route.metric)
    return (*better, *same_metric, *(each for each in routes if each.metric > route.metric))


def _split_paths(key: PrefixKey, route: KernelRoute) -> tuple[KernelRoute, ...]:
    """Split an IPv6 multipath route into one route per path, as the kernel stores it."""
    if len(key) == _IPV4_KEY or len(route.hops) < 2:
        return (route,)
    return tuple(
        route._replace(hops=(hop,), dead=(hop,) if hop in route.dead else ()) for hop in route.hops
    )


def _is_ecmp_path(route: KernelRoute) -> bool:
    """Tell whether IPv6 merges this route with the others of its metric that have a gateway."""
    return bool(route.hops and route.hops[0].gateway)


@lru_cache(maxsize=_MAX_RESOLVED)
def _dependencies(routes: tuple[KernelRoute, ...]) -> frozenset[Dependency]:
    found: set[Dependency] = set()
    for route in routes:
        for hop in route.hops:
            found.add(("link", hop.link))
        for hop in route.dead:
            found.add(("dead hop", hop.link))
        if route.nexthop:
            found.add(("nexthop", route.nexthop))
        if route.source:
            found.add(("source", route.source))
    return frozenset(found)


class Ipv4View(Mapping[Prefix, tuple[NextHop, ...]]):
    """A live, read-only mapping from each IPv4 prefix of the table to its next hops."""

    def __init__(self, table: MainTable) -> None:
        self._best = table.best

    def __getitem__(self, prefix: Prefix) -> tuple[NextHop, ...]:
        if prefix.version != 4:
            raise KeyError(prefix)
        return self._best[key_of(prefix)].hops

    def __iter__(self) -> Iterator[Prefix]:
        return (prefix_of(key) for key in self._best if len(key) == _IPV4_KEY)

    def __len__(self) -> int:
        return sum(len(key) == _IPV4_KEY for key in self._best)


class EdgePrefixes:
    """Tracks which prefixes are routed through an edge interface, and so may hold local sources.

    An exception is a more specific prefix, inside one of those, that is routed another way.
    """

    def __init__(self, table: MainTable) -> None:
        self._table = table
        self._edges: frozenset[str] = frozenset()
        self._edge_of: dict[PrefixKey, str] = {}
        self._lengths: Counter[tuple[int, int]] = Counter()
        """How many edge prefixes there are of each key size and prefix length."""
        self._exceptions: set[PrefixKey] = set()
        self._sources: dict[Prefix, str | None] = {}
        self._copy: Mapping[Prefix, str | None] | None = None

    def behind(self, edges: frozenset[str]) -> Mapping[Prefix, str | None]:
        """Return a mapping from each edge prefix to its interface, and from each exception to None.

        The result is the same object for as long as nothing in it changes.
        """
        if edges != self._edges:
            gained, lost, self._edges = edges - self._edges, self._edges - edges, edges
            links = {index for index, name in self._table.names.items() if name in gained}
            keys = {key for key, edge in self._edge_of.items() if edge in lost}
            for key in keys.union(*map(self._table.dependents, self._table.through(links))):
                self.update(key)
        if self._copy is None:
            self._copy = self._sources.copy()
        return self._copy

    def update(self, key: PrefixKey) -> None:
        """Reclassify a prefix whose best route has changed."""
        best, before = self._table.best.get(key), self._edge_of.get(key)
        edges = [hop.interface for hop in best.hops if hop.interface in self._edges] if best else []
        edge = min(edges) if edges else None
        if edge == before:
            self._update_exception(key)
            return
        self._copy = None
        if edge:
            self._exceptions.discard(key)
            self._edge_of[key] = self._sources[prefix_of(key)] = edge
        else:
            del self._edge_of[key], self._sources[prefix_of(key)]
        if not (edge and before):
            self._lengths[len(key), key[-1]] += 1 if edge else -1
            self._lengths = +self._lengths
            for inner in self._table.index.inside(key):
                self._update_exception(inner)

    def _update_exception(self, key: PrefixKey) -> None:
        goes_elsewhere = key in self._table.best and key not in self._edge_of
        is_exception = goes_elsewhere and self._is_covered(key)
        if is_exception == (key in self._exceptions):
            return
        self._copy = None
        if is_exception:
            self._exceptions.add(key)
            self._sources[prefix_of(key)] = None
        else:
            self._exceptions.remove(key)
            del self._sources[prefix_of(key)]

    def _is_covered(self, key: PrefixKey) -> bool:
        """Tell whether a prefix lies inside a shorter one that is routed through an edge."""
        for size, length in self._lengths:
            if size == len(key) and length < key[-1] and supernet(key, length) in self._edge_of:
                return True
        return False

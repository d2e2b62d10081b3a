"""Computes every node's unicast routes from the topology, as a link-state IGP would.

The simulator uses these routes directly, and the lab installs them as static routes. They can be
computed with any set of links and routers down.
"""

from bisect import bisect_left
from collections import defaultdict
from collections.abc import Collection, Iterator, Mapping, Sequence
from functools import cached_property
from heapq import heappop, heappush
from ipaddress import IPv4Address, IPv4Network, IPv6Network, ip_network
from typing import NamedTuple, TypeVar

from lsrd.core.host import NextHop
from lsrd.forwarding.entry import Address, Prefix, Role
from lsrd.forwarding.prefixes import PrefixMap
from lsrd.topology.addresses import only_ipv4
from lsrd.topology.ipv6 import routable
from lsrd.topology.model import InterfaceAddress, Link, NodeKind
from lsrd.topology.plan import Attachment, Plan
from lsrd.topology.segments import broadcast_domains, connected_components
from lsrd.topology.sites import find_sites

K = TypeVar("K")

DEFAULT, IPV6_DEFAULT = IPv4Network("0.0.0.0/0"), IPv6Network("::/0")
IPV6_GROUPS = IPv6Network("ff00::/8")

MAX_ROUTED_CORE_SUBNETS = 64
"""With more core subnets than this, tables leave them all out. Only a person with ping needs them.
"""

Hops = tuple[NextHop, ...]
Table = dict[Prefix, Hops]
_Sources = dict[Prefix, str | None]


class _Destination(NamedTuple):
    prefix: Prefix
    routers: frozenset[str]
    """The routers that have the prefix, at which paths to it end."""
    is_core_subnet: bool


def _start(destination: _Destination) -> tuple[int, int]:
    return _rank(destination.prefix.network_address)


def _rank(address: Address) -> tuple[int, int]:
    return address.version, int(address)


def _with_subnets(interface: Attachment) -> list[InterfaceAddress]:
    return [*interface.addresses, *routable(interface.ipv6)]


class Routing:
    """The routes with the given links and nodes down. Make a new one when that changes.

    Paths are the shortest by cost, and keep all equal-cost next hops. They cross core links, and
    the edges that have a customer's PIM router. A customer's site carries no transit traffic: a
    path enters one only to end there, and does not leave it again.
    """

    def __init__(
        self, plan: Plan, down_links: Collection[Link] = (), down_nodes: Collection[str] = ()
    ) -> None:
        self._plan = plan
        self._down_nodes = frozenset(down_nodes)
        self._down_links = frozenset(down_links)
        self._neighbors: dict[str, list[tuple[str, int, NextHop]]] = defaultdict(list)
        self._incoming: dict[str, list[tuple[str, int]]] = defaultdict(list)
        self._gateways: dict[Attachment, Attachment] = {}
        self._ipv6_hops: dict[tuple[str, NextHop], NextHop] = {}
        self._searches: dict[frozenset[str], _Search] = {}
        self._local: dict[str, PrefixMap[tuple[Prefix, Hops]]] = {}
        self._nearby_routes: dict[str, Table] = {}
        self._sources: dict[tuple[str, str], tuple[_Sources, _Sources]] = {}
        live_segments = [attachments for attachments in self.live_segments() if attachments]
        self._sites = find_sites(plan.nodes, ((a.node for a in each) for each in live_segments))
        for attachments in live_segments:
            self._connect(attachments)
        for attachments in live_segments:
            self._choose_gateway(attachments)
        self._destinations = PrefixMap((each.prefix, each) for each in self._find_destinations())
        core_subnets = sum(segment.role is Role.CORE for segment in plan.segments)
        self._tabled = [
            each
            for _, each in self._destinations.items()
            if not each.is_core_subnet or core_subnets <= MAX_ROUTED_CORE_SUBNETS
        ]

    def next_hops(self, node: str, address: Address) -> Hops:
        """Return a node's next hops toward an address, or none if it is unreachable or its own."""
        if self._plan.is_own(node, address):
            return ()
        if node not in self._local:
            self._local[node] = PrefixMap((each[0], each) for each in self._nearby(node).items())
        prefix, hops = self._local[node].match(address) or (DEFAULT, ())
        far = self._destinations.match(address)
        while far and far.prefix.prefixlen > prefix.prefixlen and node in self._neighbors:
            if found := self._toward(node, far):
                return found
            far = self._enclosing(far.prefix)
        return hops

    def next_hops_to_many(
        self, node: str, addresses: Mapping[K, IPv4Address]
    ) -> Iterator[tuple[Hops, list[K]]]:
        """Yield the results of `next_hops`, each with the keys of some addresses that have it.

        One search from the node serves all the router ids among them.
        """
        owners, first_hops = self._owners_of_ids, self._first_hops(node) if addresses else {}
        keys_by_hops = defaultdict(list)
        for key, address in addresses.items():
            if bits := first_hops.get(owners.get(int(address), node)):
                keys_by_hops[bits].append(key)
            else:
                yield self.next_hops(node, address), [key]
        for bits, keys in keys_by_hops.items():
            ours = enumerate(self._neighbors[node])
            yield tuple(hop for place, (_, _, hop) in ours if bits >> place & 1), keys

    def metric(self, node: str, address: Address) -> int | None:
        """Return the cost of a node's shortest path to an address, or None if it has none."""
        far = self._destinations.match(address)
        return self._distances(node, far).get(node) if far else None

    def table(self, node: str) -> Table:
        """Return the routes to install in a node's kernel: all but the connected ones."""
        table = {each.prefix: hops for each in self._tabled if (hops := self._toward(node, each))}
        table |= self._static(node)
        for prefix in self._connected(node):
            table.pop(prefix, None)
        return table

    def sources(self, node: str, edges: Collection[str]) -> dict[Prefix, str | None]:
        """Map each prefix that a router reaches through one of these edges to that interface.

        A more specific prefix inside one of them that is routed another way maps to None.
        """
        behind: dict[Prefix, str | None] = {}
        exceptions: dict[Prefix, str | None] = {}
        for edge in sorted(edges):
            if (node, edge) not in self._sources:
                self._sources[node, edge] = self._sources_behind(node, edge)
            prefixes, inside_them = self._sources[node, edge]
            behind |= prefixes
            exceptions |= inside_them
        return exceptions | behind

    def _sources_behind(self, node: str, edge: str) -> tuple[_Sources, _Sources]:
        """Return the prefixes that lie behind one edge, and the more specific ones inside them."""
        local = self._nearby(node)
        if node in self._plan.rp_addresses:  # its edge leads to a customer's site
            local = self.table(node) | local
        prefixes = [prefix for prefix, hops in local.items() if hops[0].interface == edge]
        inner = []
        for outer in prefixes:
            inner += [each.prefix for each in self._inside(outer) if self._toward(node, each)]
            inner += [
                p for p in local if p.prefixlen > outer.prefixlen and p.network_address in outer
            ]
        return dict.fromkeys(prefixes, edge), dict.fromkeys(inner)

    def live_segments(self) -> Iterator[list[Attachment]]:
        """Yield each set of interfaces that working links join at layer 2, with routers first."""
        for segment in self._plan.segments:
            live = [link for link in segment.links if self._is_up(link)]
            if len(live) == len(segment.links):
                yield segment.attachments
                continue
            for piece in map(set, broadcast_domains(self._plan.nodes, live)):
                yield [each for each in segment.attachments if each.link in piece]

    def domains(self) -> list[set[str]]:
        """Return the sets of LSRs that core links connect, with no other router in between."""
        lsrs = [name for name in self._plan.nodes_of(NodeKind.LSR) if name not in self._down_nodes]
        pairs = ((name, peer) for name in lsrs for peer, _, _ in self._neighbors.get(name, ()))
        return connected_components(lsrs, pairs)

    def _is_up(self, link: Link) -> bool:
        down = self._down_nodes
        return not (link in self._down_links or link.a.node in down or link.b.node in down)

    def _choose_gateway(self, attachments: list[Attachment]) -> None:
        routers = [each for each in attachments if each.node in self._plan.router_ids]
        if routers and routers[0].role is Role.EDGE:
            gateway = next((each for each in routers if each.node in self._neighbors), routers[0])
            self._gateways |= dict.fromkeys(attachments, gateway)

    def _connect(self, attachments: list[Attachment]) -> None:
        routers = [each for each in attachments if each.node in self._plan.router_ids]
        for far in routers:
            address = far.address
            is_open = far.role is Role.CORE or far.node in self._sites
            for near in routers:
                if near.node != far.node and (is_open or near.node in self._sites):
                    cost, hop = near.link.cost, NextHop(near.name, address)
                    self._neighbors[near.node].append((far.node, cost, hop))
                    if self._plan.is_dual_stack:
                        self._ipv6_hops[near.node, hop] = NextHop(near.name, far.link_local)
                    self._incoming[far.node].append((near.node, cost))

    def _find_destinations(self) -> Iterator[_Destination]:
        routers: dict[Prefix, set[str]] = defaultdict(set)
        core_subnets = set()
        for node in self._plan.router_ids:
            if node in self._down_nodes:
                continue
            for address in self._routed(self._plan.loopbacks(node)):
                if not address.is_loopback:
                    routers[ip_network(address.packed)].add(node)
            for interface in self._live_interfaces(node):
                for address in (*interface.addresses, *self._routed(interface.ipv6)):
                    routers[address.network].add(node)
                    if interface.role is Role.CORE:
                        core_subnets.add(address.network)
        for prefix, names in routers.items():
            yield _Destination(prefix, frozenset(names), prefix in core_subnets)

    def _routed(self, addresses: Sequence[InterfaceAddress]) -> list[InterfaceAddress]:
        return [*only_ipv4(addresses), *(routable(addresses) if self._plan.is_dual_stack else ())]

    def _enclosing(self, prefix: Prefix) -> _Destination | None:
        """Return the most specific destination that contains the prefix."""
        wider = (prefix.supernet(bits) for bits in range(1, prefix.prefixlen))
        return next(filter(None, map(self._destinations.get, wider)), None)

    def _inside(self, prefix: Prefix) -> list[_Destination]:
        version, start = _rank(prefix.network_address)
        size = 1 << (prefix.max_prefixlen - prefix.prefixlen)
        first = bisect_left(self._starts, (version, start))
        last = bisect_left(self._starts, (version, start + size))
        found = self._ascending[first:last]
        return [each for each in found if each.prefix.prefixlen > prefix.prefixlen]

    @cached_property
    def _ascending(self) -> list[_Destination]:
        return sorted((each for _, each in self._destinations.items()), key=_start)

    @cached_property
    def _owners_of_ids(self) -> dict[int, str]:
        """Map each router id, as a number, to its router, if only shortest paths lead there.

        So this omits an id that an interface or another node also has, or that has a static route.
        """
        plan = self._plan
        ends = (end for ends in plan.interfaces.values() for end in ends.values())
        omitted: set[Address] = {each.ip for end in ends for each in end.addresses}
        omitted |= {a.prefix.network_address for node in plan.nodes.values() for a in node.routes}
        return {
            int(address): name
            for name, address in plan.router_ids.items()
            if (far := self._destinations.get(ip_network(address.packed)))
            if far.routers == {name} and address not in omitted
        }

    def _first_hops(self, node: str) -> dict[str, int]:
        """Return the first hops of a node's shortest paths to each router, as a set of bits.

        Bit n stands for the node's nth neighbour. The search is Dijkstra's, run forward. It leaves
        out the customers' sites, whose routers get no bits.
        """
        if node not in self._neighbors or node in self._sites or not self._plan.nodes[node].routed:
            return {}
        neighbors, found = self._neighbors, dict.fromkeys((node, *self._sites), 0)
        waiting: dict[int, dict[str, int]] = defaultdict(dict)  # by distance
        for place, (peer, cost, _) in enumerate(neighbors[node]):
            waiting[cost][peer] = waiting[cost].get(peer, 0) | 1 << place
        distances = sorted(waiting)
        while distances:
            distance = heappop(distances)
            for router, bits in waiting.pop(distance).items():
                if router in found:
                    continue
                found[router] = bits
                for peer, cost, _ in neighbors[router]:
                    if peer not in found:
                        if not (further := waiting[distance + cost]):
                            heappush(distances, distance + cost)
                        further[peer] = further.get(peer, 0) | bits
        return found

    @cached_property
    def _starts(self) -> list[tuple[int, int]]:
        return list(map(_start, self._ascending))

    def _toward(self, node: str, destination: _Destination) -> Hops:
        distances = self._distances(node, destination)
        if not (distance := distances.get(node)):
            return ()
        search = self._searches[destination.routers]
        hops = tuple(
            hop
            for peer, cost, hop in self._neighbors[node]
            if distances.get(peer) == distance - cost and search.allows(node, peer)
        )
        if destination.prefix.version == 4:
            return hops
        return tuple(self._ipv6_hops[node, hop] for hop in hops)

    def _distances(self, node: str, destination: _Destination) -> Mapping[str, int]:
        """Return the distances to a destination from this node, and from all that are nearer."""
        if node not in self._neighbors or not self._plan.nodes[node].routed:
            return {}
        if destination.routers not in self._searches:
            search = _Search(self._incoming, destination.routers, self._sites)
            self._searches[destination.routers] = search
        return self._searches[destination.routers].distances_up_to(node)

    def _live_interfaces(self, node: str) -> list[Attachment]:
        return [each for each in self._plan.interfaces[node].values() if self._is_up(each.link)]

    def _nearby(self, node: str) -> Table:
        """Return a node's static and connected routes."""
        if node not in self._nearby_routes:
            self._nearby_routes[node] = self._static(node) | self._connected(node)
        return self._nearby_routes[node]

    def _connected(self, node: str) -> Table:
        return {
            address.network: (NextHop(interface.name),)
            for interface in reversed(self._live_interfaces(node))  # so that the first wins
            for address in _with_subnets(interface)
        }

    def _static(self, name: str) -> Table:
        """Return a host's default routes, and the file's static routes that are usable now."""
        node, interfaces = self._plan.nodes[name], self._live_interfaces(name)
        table: Table = {}
        if node.kind is NodeKind.HOST and node.routed and interfaces:
            # Even with no router in reach: a socket cannot join or send to a group without one.
            uplink = next((each for each in interfaces if each in self._gateways), interfaces[0])
            router = self._gateways.get(uplink)
            table[DEFAULT] = (NextHop(uplink.name, router.address if router else None),)
            if self._plan.is_dual_stack:
                gateway = router.link_local if router else None
                table[IPV6_DEFAULT] = (NextHop(uplink.name, gateway),)
                table[IPV6_GROUPS] = (NextHop(uplink.name),)
        for route in node.routes:
            if carrier := next((each for each in interfaces if each.carries(route)), None):
                table[route.prefix] = (NextHop(carrier.name, route.gateway),)
        return table


class _Search:
    """Dijkstra's algorithm, run backward from a destination and only as far as it is needed.

    In an election every router is a destination, but most of them only for their own neighbours.
    """

    def __init__(
        self,
        incoming: Mapping[str, list[tuple[str, int]]],
        ends: Collection[str],
        sites: Mapping[str, frozenset[str]],
    ) -> None:
        self._incoming = incoming
        self._sites = sites
        is_in_site = all(end in sites for end in ends)
        self._own_site = {router for end in ends if is_in_site for router in sites[end]}
        """The routers of the destination's site. A subnet that an LSR is on is in no site."""
        self._distances = dict.fromkeys(ends, 0)
        self._heap = sorted((0, end) for end in ends)

    def allows(self, near: str, far: str) -> bool:
        """Tell whether a path may take this hop: into the destination's site, or out of another."""
        if (near in self._sites) == (far in self._sites):
            return True
        return far in self._own_site if far in self._sites else near not in self._own_site

    def distances_up_to(self, node: str) -> Mapping[str, int]:
        """Return distances that are final for `node`, if reachable, and for all nearer nodes."""
        distances, heap = self._distances, self._heap
        while heap and (node not in distances or heap[0][0] < distances[node]):
            distance, router = heappop(heap)
            if distance == distances[router]:
                for peer, cost in self._incoming.get(router, ()):
                    is_shorter = peer not in distances or distance + cost < distances[peer]
                    if is_shorter and self.allows(peer, router):
                        distances[peer] = distance + cost
                        heappush(heap, (distance + cost, peer))
        return distances

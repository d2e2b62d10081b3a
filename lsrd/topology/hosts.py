"""Adds hosts to a topology that has only routers, and finds the hosts that reach one another."""

from collections import ChainMap, defaultdict
from dataclasses import replace
from itertools import count
from typing import Any

from lsrd.errors import BadInput
from lsrd.forwarding.entry import Role
from lsrd.topology.model import MAX_NODES, Link, LinkEnd, Node, NodeKind, Topology
from lsrd.topology.names import unique_name
from lsrd.topology.segments import (
    broadcast_domains,
    connected_components,
    nodes_on,
    role_of,
    uplink_of,
)


def with_hosts(topology: Topology, hosts: int | None = None) -> Topology:
    """Return the topology with a host, `ROUTER-host`, on every LSR or on `hosts` of them."""
    if hosts is not None and hosts < 0:
        raise BadInput(f"--hosts {hosts}: the number of hosts cannot be negative")
    routers = _chosen_routers(topology, hosts)
    if (nodes := len(topology.nodes) + len(routers)) > MAX_NODES:
        raise BadInput(
            f"{topology.name}: with their hosts, {nodes:,} nodes are over the limit of"
            f" {MAX_NODES:,}; give --hosts a smaller number"
        )
    return with_hosts_at(topology, routers)


def with_hosts_at(topology: Topology, routers: list[str]) -> Topology:
    """Return the topology with a host on each of these routers."""
    interfaces = defaultdict(set)
    for link in topology.links:
        for end in link.ends:
            interfaces[end.node].add(end.interface)
    nodes, links = dict(topology.nodes), list(topology.links)
    hosts = {}
    for router in routers:
        taken = ChainMap[str, Any](nodes, topology.aliases)
        hosts[router] = host = unique_name(f"{router}-host", taken)
        port = next(name for n in count(1) if (name := f"eth{n}") not in interfaces[router])
        nodes[host] = Node(host, NodeKind.HOST)
        links.append(Link(LinkEnd(router, port), LinkEnd(host, "eth1"), place=topology.name))
    aliases = {
        f"{alias}-host": hosts[router]
        for alias, router in topology.aliases.items()
        if router in hosts and f"{alias}-host" not in nodes
    }
    return replace(topology, nodes=nodes, links=tuple(links), aliases=aliases | topology.aliases)


def _chosen_routers(topology: Topology, wanted: int | None) -> list[str]:
    """Choose routers at even steps through the file.

    The largest connected component is filled first, so that the hosts can reach one another.
    """
    routers = [name for name, node in topology.nodes.items() if node.kind is NodeKind.LSR]
    if wanted is None or wanted >= len(routers):
        return routers
    pairs = ((link.a.node, link.b.node) for link in topology.links)
    position = {name: index for index, name in enumerate(routers)}
    components = [
        sorted(position[name] for name in component if name in position)
        for component in connected_components(topology.nodes, pairs)
    ]
    chosen: list[int] = []
    for component in sorted(components, key=len, reverse=True):
        share = min(len(component), wanted - len(chosen))
        chosen += [component[i * len(component) // share] for i in range(share)]
    return [routers[index] for index in sorted(chosen)]


def largest_connected_hosts(topology: Topology) -> list[str]:
    """Return the largest set of hosts that lsrd's routers connect with one another.

    It works without a `Plan`, which takes several times as long to make.
    """
    nodes = topology.nodes
    core = []
    edges: dict[Link, list[Link]] = {}
    for domain in broadcast_domains(nodes, topology.links):
        if role_of(nodes, domain) is Role.CORE:
            core.append(nodes_on(domain))
        else:
            edges |= dict.fromkeys(domain, domain)
    edges_of = defaultdict(list)
    for link in (each for each in topology.links if each in edges):
        for end in link.ends:
            edges_of[end.node].append(edges[link])

    parts = connected_components((name for name in nodes if nodes[name].kind is NodeKind.LSR), core)
    part_of = {router: number for number, part in enumerate(parts) for router in part}
    reach: list[list[str]] = [[] for _ in parts]
    for host in (name for name in nodes if name in edges_of and nodes[name].kind is NodeKind.HOST):
        neighbours = nodes_on(uplink_of(nodes, edges_of[host]))
        for number in {part_of[name] for name in neighbours if name in part_of}:
            reach[number].append(host)
    return max(reach, key=len, default=[])


def has_a_host(topology: Topology, link: Link) -> bool:
    return any(topology.nodes[end.node].kind is NodeKind.HOST for end in link.ends)

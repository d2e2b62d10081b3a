"""Adds hosts to a topology that has only routers, to act as senders and receivers."""

from collections import ChainMap, defaultdict
from dataclasses import replace
from itertools import count
from typing import Any

from lsrd.errors import BadInput
from lsrd.topology.model import Link, LinkEnd, Node, NodeKind, Topology
from lsrd.topology.names import unique_name
from lsrd.topology.segments import connected_parts


def with_hosts(topology: Topology, hosts: int | None = None) -> Topology:
    """Return the topology with a host, `ROUTER-host`, on every LSR or on `hosts` of them."""
    if hosts is not None and hosts < 0:
        raise BadInput(f"--hosts {hosts}: the number of hosts cannot be negative")
    return with_hosts_at(topology, _chosen_routers(topology, hosts))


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
        for component in connected_parts(topology.nodes, pairs)
    ]
    chosen: list[int] = []
    for component in sorted(components, key=len, reverse=True):
        share = min(len(component), wanted - len(chosen))
        chosen += [component[i * len(component) // share] for i in range(share)]
    return [routers[index] for index in sorted(chosen)]

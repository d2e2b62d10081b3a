"""Prepares any topology for `lsrd compare`, so that all modes meet the same conditions.

It keeps the largest connected part, removes per-router configs and link losses, sets the links'
costs from the chosen metric, and adds hosts if there are none.
"""

from dataclasses import replace
from random import Random
from statistics import median

import networkx as nx

from lsrd.errors import BadInput
from lsrd.topology.graphs.graph import FIBRE_KM_PER_SECOND
from lsrd.topology.hosts import has_a_host, with_hosts_at
from lsrd.topology.model import Link, NodeKind, Topology
from lsrd.topology.names import join_names
from lsrd.units import MAX_COST


def prepare_for_comparison(topology: Topology, metric: str) -> tuple[Topology, list[str]]:
    """Return the prepared topology, and a note for the user about each change."""
    whole, notes = topology, []
    others = NodeKind.FRR, NodeKind.PIM, NodeKind.EXTERNAL
    if foreign := [name for name, node in whole.nodes.items() if node.kind in others]:
        notes.append(
            f"routers that are not lsrd are left out, with their hosts: {join_names(foreign)}"
        )
    topology = _largest_part(topology)
    before, after = (len(routers_of(each)) for each in (whole, topology))
    if after < 2:
        raise BadInput(f"{topology.name} has no two lsrd routers that are connected")
    if after < before:
        notes.append(f"it is split, so only its largest part is used: {after} of {before} routers")
    core = [link for link in topology.links if not has_a_host(topology, link)]
    known = [link.delay for link in core if link.delay is not None]
    if metric == "distance" and not known:
        raise BadInput(f"{topology.name} gives no link a length or a delay; use --metric hops")
    usual = median(known) if known else None
    if len(known) < len(core):
        gets = f"the median, {usual * FIBRE_KM_PER_SECOND:,.0f} km" if usual is not None else "1 ms"
        notes.append(
            f"{len(core) - len(known)} of {len(core)} links have no length, and get {gets}"
        )
    if any(link.cost != 1 for link in core):
        notes.append(f"its own link costs give way to {metric}")

    if any(node.overlay or node.routes or not node.routed for node in topology.nodes.values()):
        notes.append("its own configs and routes are set aside")
    if any(link.loss for link in topology.links):
        notes.append("its links' losses are set aside")

    def levelled(link: Link) -> Link:
        delay = usual if link.delay is None and not has_a_host(topology, link) else link.delay
        km = round((delay or 0) * FIBRE_KM_PER_SECOND) if metric == "distance" else 1
        return replace(link, delay=delay, cost=min(max(km, 1), MAX_COST), bandwidth=None, loss=None)

    nodes = {
        name: replace(node, overlay=None, routes=(), routed=True)
        for name, node in topology.nodes.items()
    }
    return replace(topology, nodes=nodes, links=tuple(map(levelled, topology.links))), notes


def routers_of(topology: Topology) -> list[str]:
    return [name for name, node in topology.nodes.items() if node.kind is NodeKind.LSR]


def hosts_of(topology: Topology) -> list[str]:
    return [name for name, node in topology.nodes.items() if node.kind is NodeKind.HOST]


def with_random_hosts(topology: Topology, share: float, seed: int, rp: str | None) -> Topology:
    """Give a host to the RP and to a random share of the routers, unless there are hosts."""
    if hosts_of(topology):
        return topology
    routers = routers_of(topology)
    order = sorted(Random(f"{seed} hosts").sample(routers, len(routers)), key=lambda r: r != rp)
    chosen = set(order[: max(2, round(share * len(routers)))])
    return with_hosts_at(topology, [name for name in routers if name in chosen])


def _largest_part(topology: Topology) -> Topology:
    """Return the largest connected group of lsrd routers, with their LANs and hosts.

    Hosts, their LANs and routers that are not lsrd do not count as connecting anything.
    """
    kinds = {name: node.kind for name, node in topology.nodes.items()}
    graph: nx.Graph[str] = nx.Graph()
    graph.add_nodes_from(name for name, kind in kinds.items() if kind is NodeKind.LSR)
    graph.add_edges_from((link.a.node, link.b.node) for link in topology.links)
    lans = graph.subgraph(name for name in graph if not kinds[name].is_router)
    edges = [
        part for part in nx.connected_components(lans) if NodeKind.HOST in map(kinds.get, part)
    ]
    outside = {name for part in edges for name in part}
    core = graph.subgraph(
        n for n in graph if kinds[n] in (NodeKind.LSR, NodeKind.LAN) and n not in outside
    )
    parts = sorted(nx.connected_components(core), key=min)
    kept = max(
        parts, key=lambda part: sum(kinds[n] is NodeKind.LSR for n in part), default=set[str]()
    )
    kept = kept.union(*(part for part in edges if any(kept & {*graph[name]} for name in part)))
    nodes = {name: node for name, node in topology.nodes.items() if name in kept}
    links = tuple(link for link in topology.links if {link.a.node, link.b.node} <= kept)
    return replace(topology, nodes=nodes, links=links)

"""Prepares any topology for `lsrd compare`, so that all modes meet the same conditions.

It keeps the largest connected part, removes per-router configs and the links' losses and
bandwidths, sets the links' costs from the chosen metric, and adds hosts if there are none.
"""

from dataclasses import replace
from random import Random
from statistics import median

import networkx as nx

from lsrd.errors import BadInput
from lsrd.topology.graphs.graph import FIBRE_KM_PER_SECOND
from lsrd.topology.hosts import has_a_host, with_hosts_at
from lsrd.topology.metric import links_costed_by
from lsrd.topology.model import NodeKind, Topology
from lsrd.topology.names import join_names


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
    links, notes_on_costs = links_costed_by(metric, _with_every_delay(topology, notes))
    notes += notes_on_costs
    if any(node.overlay or node.routes or not node.routed for node in topology.nodes.values()):
        notes.append("its own configs and routes are set aside")
    if any(link.loss for link in links):
        notes.append("its links' losses are set aside")
    if any(link.bandwidth for link in links):
        notes.append("its links' bandwidths are set aside")

    nodes = {
        name: replace(node, overlay=None, routes=(), routed=True)
        for name, node in topology.nodes.items()
    }
    links = tuple(replace(link, bandwidth=None, loss=None) for link in links)
    return replace(topology, nodes=nodes, links=links, notes=()), notes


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


def _with_every_delay(topology: Topology, notes: list[str]) -> Topology:
    """Give the median delay to each link that has none and leads to no host, and note that."""
    core = [link for link in topology.links if not has_a_host(topology, link)]
    known = [link.delay for link in core if link.delay is not None]
    usual = median(known) if known else None
    filled = {link: replace(link, delay=usual) for link in core if link.delay is None}
    if filled:
        gets = f"the median, {usual * FIBRE_KM_PER_SECOND:,.0f} km" if usual is not None else "1 ms"
        notes.append(f"{len(filled)} of {len(core)} links have no length, and get {gets}")
    return replace(topology, links=tuple(filled.get(link, link) for link in topology.links))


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

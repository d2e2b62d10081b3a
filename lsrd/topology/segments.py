"""Groups a topology's links into broadcast domains, each of which then gets one subnet.

A domain is a point-to-point link, or a set of connected LAN switches with all of their links. The
module also finds the sets of nodes that are connected with one another.
"""

from collections.abc import Iterable, Mapping, Sequence
from itertools import pairwise

from lsrd.errors import BadInput
from lsrd.forwarding.entry import Role
from lsrd.topology.model import Link, Node, NodeKind

_OUTSIDE_THE_CORE = NodeKind.HOST, NodeKind.PIM


def broadcast_domains(nodes: Mapping[str, Node], links: Iterable[Link]) -> list[list[Link]]:
    """Return the links of each domain, in the order of their first links. Refuse a loop of LANs."""
    joined_to: dict[str, str] = {}

    def root(lan: str) -> str:
        while lan in joined_to:
            lan = joined_to[lan]
        return lan

    lans_of = {
        link: [end.node for end in link.ends if nodes[end.node].kind is NodeKind.LAN]
        for link in links
    }
    for link, lans in lans_of.items():
        if len(lans) == 2:
            one, other = map(root, lans)
            if one == other:
                raise BadInput(
                    f"{link.place}: {link} closes a loop of LANs, where a broadcast would circle"
                    " for ever; remove it, or put a router in the loop"
                )
            joined_to[other] = one
    domains: dict[str | Link, list[Link]] = {}
    for link, lans in lans_of.items():
        domains.setdefault(root(lans[0]) if lans else link, []).append(link)
    return list(domains.values())


def nodes_on(domain: Iterable[Link]) -> list[str]:
    """Return the node at each end of a broadcast domain's links."""
    return [end.node for link in domain for end in link.ends]


def role_of(nodes: Mapping[str, Node], domain: Iterable[Link]) -> Role:
    """Return a broadcast domain's role. It is an edge if it has a host or a customer's router."""
    is_edge = any(nodes[name].kind in _OUTSIDE_THE_CORE for name in nodes_on(domain))
    return Role.EDGE if is_edge else Role.CORE


def uplink_of(nodes: Mapping[str, Node], domains: Sequence[list[Link]]) -> list[Link]:
    """Return which of a host's broadcast domains it uses: the first with a router, if any."""
    if len(domains) > 1:
        for domain in domains:
            if any(nodes[name].kind.is_router for name in nodes_on(domain)):
                return domain
    return domains[0]


def connected_components(nodes: Iterable[str], joined: Iterable[Iterable[str]]) -> list[set[str]]:
    """Return the connected components of these nodes, in the order of their first nodes.

    The nodes in each item of `joined` are adjacent, and other names in it are ignored. networkx can
    do this too, but takes longer to import than a small simulation takes to run.
    """
    part_of = {node: {node} for node in nodes}
    for names in joined:
        for one, other in pairwise(name for name in names if name in part_of):
            if part_of[one] is not part_of[other]:
                smaller, larger = sorted((part_of[one], part_of[other]), key=len)
                larger |= smaller
                part_of |= dict.fromkeys(smaller, larger)
    return list({id(part): part for part in part_of.values()}.values())

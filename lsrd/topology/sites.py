"""Groups customers' PIM routers into sites, and chooses the RP addresses that the sites use.

To a site, the lsrd router at its edge is the RP. All those routers share one address, as an anycast
RP does, so every site can have the same config.
"""

from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence
from contextlib import suppress
from ipaddress import IPv4Address, IPv6Address, ip_address
from typing import NamedTuple

from lsrd.config.document import Document
from lsrd.topology.model import Node, NodeKind
from lsrd.topology.segments import connected_components

IPV6_RP = IPv6Address("fd00:ffff::1")
"""The RP address that a dual-stack plan derives. The subnets of edges never reach this far."""


class RpAddresses(NamedTuple):
    ipv4: IPv4Address | None = None
    ipv6: IPv6Address | None = None


def find_sites(
    nodes: Mapping[str, Node], domains: Iterable[Iterable[str]]
) -> dict[str, frozenset[str]]:
    """Map each customer's PIM router to its site, given the nodes of each broadcast domain.

    A site is a set of those routers that reach one another through no router of another kind.
    """
    routers = {name for name, node in nodes.items() if node.kind is NodeKind.PIM}
    linked = [list(members) for members in domains] if routers else []
    sites = connected_components(
        (name for each in linked for name in each if name in routers), linked
    )
    return {name: site for site in map(frozenset, sites) for name in site}


def site_lsrs(nodes: Mapping[str, Node], domains: Sequence[Sequence[str]]) -> dict[str, list[str]]:
    """Map each customer's PIM router to the LSRs that have an edge to its site."""
    sites = find_sites(nodes, domains)
    lsrs: dict[frozenset[str], list[str]] = defaultdict(list)
    for members in domains:
        if site := next((sites[name] for name in members if name in sites), None):
            lsrs[site] += [name for name in members if nodes[name].kind is NodeKind.LSR]
    return {router: lsrs[sites[router]] for router in nodes if router in sites}


def configured_rps(overlay: Document | None) -> RpAddresses | None:
    """Return the addresses of a config's `pim.rp`, which is one address or a list."""
    match overlay and overlay.data:
        case {"pim": {"rp": given}}:
            with suppress(ValueError):  # the config's reader reports the mistake
                texts = map(str, given if isinstance(given, list) else [given])
                addresses = list(map(ip_address, texts))
                return RpAddresses(
                    next((each for each in addresses if isinstance(each, IPv4Address)), None),
                    next((each for each in addresses if isinstance(each, IPv6Address)), None),
                )
    return None

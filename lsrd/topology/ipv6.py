"""The IPv6 half of a dual-stack network: whether there is one, and its hosts' subnets."""

from collections.abc import Sequence
from dataclasses import replace
from ipaddress import IPv6Interface, IPv6Network
from itertools import count
from pathlib import Path

from lsrd.forwarding.ipv6 import MIN_MTU
from lsrd.topology.model import InterfaceAddress, LinkEnd, Topology

MAX_NODES_BY_DEFAULT = 64
"""A larger lab has IPv6 only if it is asked for, since that doubles its routes."""

_UNIQUE_LOCAL = 0xFD00 << 112


def only_ipv6(addresses: Sequence[InterfaceAddress]) -> list[IPv6Interface]:
    return [address for address in addresses if isinstance(address, IPv6Interface)]


def routable(addresses: Sequence[InterfaceAddress]) -> list[IPv6Interface]:
    return [
        each for each in only_ipv6(addresses) if not (each.is_link_local or each.ip.is_loopback)
    ]


def is_dual_stack(topology: Topology) -> bool:
    """Unless somebody has said, it is if its author gave a link an IPv6 subnet."""
    if topology.dual_stack is not None:
        return topology.dual_stack
    given = [each for link in topology.links for end in link.ends for each in end.addresses]
    return bool(routable(given)) and _fits(topology)


def with_lab_ipv6(topology: Topology, dual_stack: bool | None = None) -> Topology:
    """Left to itself, a small lab has IPv6 if the kernel has."""
    is_small = len(topology.nodes) <= MAX_NODES_BY_DEFAULT
    if dual_stack is None and not Path("/proc/sys/net/ipv6").exists():
        dual_stack = False
    elif dual_stack is None and is_small and _fits(topology):
        dual_stack = True
    return replace(topology, dual_stack=dual_stack)


class Ipv6Allocator:
    """Edges are fd00:1::/64, fd00:2::/64 and so on, around the subnets that the author chose."""

    def __init__(self, topology: Topology) -> None:
        ends = (end for link in topology.links for end in link.ends)
        given = {address.network for end in ends for address in routable(end.addresses)}
        taken = [each for each in given if each.prefixlen >= 32]  # a wider one loses to ours
        ours = (IPv6Network((_UNIQUE_LOCAL | number << 96, 64)) for number in count(1))
        self._subnets = (subnet for subnet in ours if not any(map(subnet.overlaps, taken)))

    def number(self, ends: Sequence[LinkEnd]) -> list[IPv6Interface]:
        """An address for each end, all in one subnet: the author's, if it has the room."""
        given = [routable(end.addresses) for end in ends]
        subnets = (address.network for addresses in given for address in addresses)
        used = {address.ip for addresses in given for address in addresses}
        roomy = (each for each in subnets if each.num_addresses > len(used) + len(ends))
        subnet = next(roomy, None) or next(self._subnets)
        free = (IPv6Interface((ip, subnet.prefixlen)) for ip in subnet.hosts() if ip not in used)
        own = (next((a for a in addresses if a.network == subnet), None) for addresses in given)
        return [address or next(free) for address in own]


def _fits(topology: Topology) -> bool:
    return all(link.mtu is None or link.mtu >= MIN_MTU for link in topology.links)

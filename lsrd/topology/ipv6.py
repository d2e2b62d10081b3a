"""Decides whether a topology is dual-stack, and allocates the IPv6 addresses of its edge LANs."""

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
    """Return the IPv6 addresses that are neither link-local nor loopback."""
    return [
        each for each in only_ipv6(addresses) if not (each.is_link_local or each.ip.is_loopback)
    ]


def is_dual_stack(topology: Topology) -> bool:
    """Tell whether to use IPv6: as the user chose, or else if a link has an IPv6 subnet."""
    if topology.dual_stack is not None:
        return topology.dual_stack
    given = [each for link in topology.links for end in link.ends for each in end.addresses]
    return bool(routable(given)) and _mtus_allow_ipv6(topology)


def with_lab_ipv6(topology: Topology, dual_stack: bool | None = None) -> Topology:
    """Return the topology with IPv6 turned on or off for a lab.

    Unless `dual_stack` says otherwise, a small lab has IPv6 if the kernel supports it.
    """
    is_small = len(topology.nodes) <= MAX_NODES_BY_DEFAULT
    if dual_stack is None and not Path("/proc/sys/net/ipv6").exists():
        dual_stack = False
    elif dual_stack is None and is_small and _mtus_allow_ipv6(topology):
        dual_stack = True
    return replace(topology, dual_stack=dual_stack)


class Ipv6Allocator:
    """Gives edges fd00:1::/64, fd00:2::/64 and so on, skipping the subnets that the file uses."""

    def __init__(self, topology: Topology) -> None:
        ends = (end for link in topology.links for end in link.ends)
        given = {address.network for end in ends for address in routable(end.addresses)}
        taken = [each for each in given if each.prefixlen >= 32]  # a /64 overrides a wider one
        ours = (IPv6Network((_UNIQUE_LOCAL | number << 96, 64)) for number in count(1))
        self._subnets = (subnet for subnet in ours if not any(map(subnet.overlaps, taken)))

    def number(self, ends: Sequence[LinkEnd]) -> list[IPv6Interface]:
        """Return an address for each end, all in one subnet: the file's own, if that has room."""
        given = [routable(end.addresses) for end in ends]
        subnets = (address.network for addresses in given for address in addresses)
        used = {address.ip for addresses in given for address in addresses}
        large_enough = (each for each in subnets if each.num_addresses > len(used) + len(ends))
        subnet = next(large_enough, None) or next(self._subnets)
        free = (IPv6Interface((ip, subnet.prefixlen)) for ip in subnet.hosts() if ip not in used)
        own = (next((a for a in addresses if a.network == subnet), None) for addresses in given)
        return [address or next(free) for address in own]


def _mtus_allow_ipv6(topology: Topology) -> bool:
    return all(link.mtu is None or link.mtu >= MIN_MTU for link in topology.links)

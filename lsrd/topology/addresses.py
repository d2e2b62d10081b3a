"""Allocates the router ids, IPv4 subnets, addresses and MACs that a topology file leaves out.

`plan.py` calls it. Nothing that it allocates clashes with an address that the file does give.
"""

from collections.abc import Iterator, Sequence
from ipaddress import IPv4Address, IPv4Interface, IPv4Network
from itertools import chain

from lsrd.errors import BadInput
from lsrd.forwarding.entry import Mac, Role
from lsrd.topology.model import InterfaceAddress, LinkEnd, Topology

# Each pool has a second range, in case a file uses all of 10.0.0.0/8.
_ROUTER_IDS = ("10.255.0.1", "10.255.255.254"), ("198.18.0.1", "198.18.255.254")
_SUBNETS = {
    Role.EDGE: (("10.1.1.0", "10.127.255.255"), ("100.64.0.0", "100.95.255.255")),
    Role.CORE: (("10.128.0.0", "10.254.255.255"), ("100.96.0.0", "100.127.255.255")),
}


def only_ipv4(addresses: Sequence[InterfaceAddress]) -> list[IPv4Interface]:
    return [address for address in addresses if isinstance(address, IPv4Interface)]


class _Pool:
    """Hands out aligned blocks of addresses in rising order, skipping those that are taken."""

    def __init__(self, ranges: Sequence[tuple[str, str]], taken: set[IPv4Network]) -> None:
        self._ranges = [(int(IPv4Address(low)), int(IPv4Address(high))) for low, high in ranges]
        self._taken = sorted(
            ((int(each.network_address), int(each.broadcast_address)) for each in taken),
            reverse=True,
        )

    def take(self, length: int) -> IPv4Network | None:
        size = 1 << (32 - length)
        while self._ranges:
            low, high = self._ranges[0]
            first = low + -low % size
            while self._taken and self._taken[-1][1] < first:
                self._taken.pop()
            if first + size - 1 > high:
                del self._ranges[0]
            elif self._taken and self._taken[-1][0] < first + size:
                self._ranges[0] = self._taken[-1][1] + 1, high
            else:
                self._ranges[0] = first + size, high
                return IPv4Network((first, length))
        return None


class AddressAllocator:
    """Allocates for one topology, avoiding its own addresses and the `reserved` ones."""

    def __init__(self, topology: Topology, reserved: Sequence[IPv4Address]) -> None:
        ends = [end for link in topology.links for end in link.ends]
        given = [
            *(address for end in ends for address in only_ipv4(end.addresses)),
            *(address for node in topology.nodes.values() for address in only_ipv4(node.loopbacks)),
            *map(IPv4Interface, reserved),
        ]
        taken = {address.network for address in given}
        self._topology = topology
        self._used = {int(address) for address in given}
        self._macs = {end.mac for end in ends}
        self._router_ids = _Pool(_ROUTER_IDS, taken)
        self._subnets = {role: _Pool(ranges, taken) for role, ranges in _SUBNETS.items()}

    def router_id(self) -> IPv4Address:
        return self._take(self._router_ids, 32).network_address

    def mac(self, node: int, port: int) -> Mac:
        """Return a locally administered MAC that is readable in a capture: 02:6c, node, port."""
        number = 0x026C << 32 | node << 16 | port
        while number.to_bytes(6) in self._macs:
            number += 1 << 32
        return number.to_bytes(6)

    def number(self, ends: Sequence[LinkEnd], role: Role) -> list[IPv4Interface]:
        """Return an address for each end, all in one subnet: the file's own, if that has room."""
        for subnet in dict.fromkeys(a.network for end in ends for a in only_ipv4(end.addresses)):
            if addresses := self._fill(subnet, ends):
                return addresses
        length = 32 - (len(ends) + 1).bit_length()
        subnet = self._take(self._subnets[role], min(length, 24 if role is Role.EDGE else 30))
        first = int(subnet.network_address) + 1
        return [IPv4Interface((first + i, subnet.prefixlen)) for i in range(len(ends))]

    def _fill(self, subnet: IPv4Network, ends: Sequence[LinkEnd]) -> list[IPv4Interface] | None:
        """Return an address in this subnet for each end, or None if the subnet is too small."""
        own = [
            next((a for a in only_ipv4(end.addresses) if a.network == subnet), None) for end in ends
        ]
        free = self._free(subnet, ends)
        addresses = []
        for address in own:
            if not (address := address or next(free, None)):
                return None
            addresses.append(address)
        self._used.update(map(int, addresses))
        return addresses

    def _free(self, subnet: IPv4Network, ends: Sequence[LinkEnd]) -> Iterator[IPv4Interface]:
        """Yield the unused addresses of a subnet.

        The gateways of the ends' static routes come first, since the file expects a router there.
        """
        gateways = [
            route.gateway
            for end in ends
            for route in self._topology.nodes[end.node].routes
            if route.gateway and route.gateway in subnet
        ]
        offered = set()
        for address in map(int, chain(gateways, subnet.hosts())):
            if address not in self._used and address not in offered:
                offered.add(address)
                yield IPv4Interface((address, subnet.prefixlen))

    def _take(self, pool: _Pool, length: int) -> IPv4Network:
        if block := pool.take(length):
            return block
        raise BadInput(
            f"{self._topology.name}: its own subnets leave no room for derived addresses;"
            " leave part of 10.0.0.0/8 free"
        )

"""Forwards plain IPv4 unicast in the simulator, as a node's kernel would with or without lsrd."""

from collections.abc import Callable, Mapping
from ipaddress import IPv4Address

from lsrd.core.host import NextHop
from lsrd.forwarding import ipv4
from lsrd.forwarding.entry import Address, Mac
from lsrd.sim.links import VirtualPort

_ETHERTYPE_IPV4 = ipv4.ETH_IPV4.to_bytes(2)


class VirtualKernel:
    """One node's IPv4 output path: route look-up, next-hop MAC and fragmentation."""

    def __init__(
        self,
        ports: Mapping[str, VirtualPort],
        lookup: Callable[[Address], tuple[NextHop, ...]],
        macs: Mapping[Address, Mac],
    ) -> None:
        self._ports = ports
        self._lookup = lookup
        self._macs = macs

    def route(self, packet: bytes) -> None:
        """Forward a transit packet, unless its TTL has run out."""
        if packet[8] > 1:
            self.send(ipv4.with_ttl(packet, packet[8] - 1))

    def send(self, packet: bytes) -> None:
        """Send a packet to the first next hop toward its destination, if there is one."""
        destination = IPv4Address(packet[16:20])
        for interface, gateway in self._lookup(destination)[:1]:
            port, mac = self._ports[interface], self._macs.get(gateway or destination)
            mtu = port.attachment.mtu
            fragments = [packet] if len(packet) <= mtu else ipv4.fragments(packet, mtu)
            if mac:
                for fragment in fragments:
                    port.send(mac + port.attachment.mac + _ETHERTYPE_IPV4 + fragment)

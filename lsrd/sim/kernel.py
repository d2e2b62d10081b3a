"""Plain unicast in virtual time: what a router's kernel does, with or without its daemon."""

from collections.abc import Callable, Mapping
from ipaddress import IPv4Address

from lsrd.core.host import NextHop
from lsrd.forwarding import ipv4
from lsrd.forwarding.entry import Address, Mac
from lsrd.sim.links import VirtualPort

_PLAIN = ipv4.ETH_IPV4.to_bytes(2)


class VirtualKernel:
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
        if packet[8] > 1:
            self.send(ipv4.with_ttl(packet, packet[8] - 1))

    def send(self, packet: bytes) -> None:
        destination = IPv4Address(packet[16:20])
        for interface, gateway in self._lookup(destination)[:1]:
            port, mac = self._ports[interface], self._macs.get(gateway or destination)
            attachment = port.attachment
            pieces = (
                [packet]
                if len(packet) <= attachment.mtu
                else ipv4.fragments(packet, attachment.mtu)
            )
            if mac:
                for piece in pieces:
                    port.send(mac + attachment.mac + _PLAIN + piece)

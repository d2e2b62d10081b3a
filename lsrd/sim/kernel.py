"""Stands in for a node's kernel in the simulator, with IPv4 unicast forwarding and UDP sockets.

Plain IPv4 is forwarded with or without lsrd. LSP ping needs the sockets for its replies, which are
encoded as real IP packets that the routers on the path forward.
"""

from collections.abc import Callable, Mapping
from contextlib import suppress
from ipaddress import IPv4Address

from lsrd.core.host import NextHop, UdpDestination
from lsrd.core.message import Malformed, Message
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


class VirtualDatagrams:
    """The `Datagrams` of a simulated router.

    Scapy is imported only for the first datagram, since most simulations send none.
    """

    def __init__(self, address: IPv4Address, kernel: VirtualKernel) -> None:
        self._address = address
        self._kernel = kernel
        self._receivers: dict[int, Callable[[Message], None]] = {}

    def open(self, port: int, receive: Callable[[Message], None]) -> str | None:
        self._receivers[port] = receive
        return None

    def end(self) -> None:
        self._receivers.clear()

    def send(self, port: int, message: Message, envelope: UdpDestination) -> str | None:
        from lsrd.sim.headers import packet_of

        packet = packet_of(message, self._address, port, envelope)
        if not self.takes(packet):
            self._kernel.send(packet)
        return None

    def takes(self, packet: bytes) -> bool:
        """Tell whether an IP packet is UDP for this router, and deliver it if its port is open.

        Fragments are not reassembled. With no port open, no packet is taken.
        """
        if not self._receivers or packet[9] != ipv4.UDP or packet[16:20] != self._address.packed:
            return False
        from lsrd.router import wire

        udp = packet[ipv4.header_length(packet) :]
        port = int.from_bytes(udp[2:4])
        if port in self._receivers and not ipv4.fragment_field(packet) & ~ipv4.DONT_FRAGMENT:
            with suppress(Malformed):
                if message := wire.udp_codec(port).read(IPv4Address(packet[12:16]), udp[8:]):
                    self._receivers[port](message)
        return True

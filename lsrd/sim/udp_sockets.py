"""Gives a simulated router's protocols their UDP sockets, as LSP ping needs for its replies.

Messages are encoded as real IP packets, which the routers on the path forward.
"""

from collections.abc import Callable
from contextlib import suppress
from ipaddress import IPv4Address

from lsrd.core.host import UdpDestination
from lsrd.core.message import Malformed, Message
from lsrd.forwarding import ipv4
from lsrd.sim.kernel import VirtualKernel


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

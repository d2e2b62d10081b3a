"""Simulates IP-in-IP tunnels between routers (RFC 2003, and RFC 4213 for IPv6).

Only the baseline of the shared-tree paper uses them, in place of LSPs. The daemon has none.
"""

from collections.abc import Callable
from ipaddress import IPv4Address

from lsrd.core.codec import checksum
from lsrd.core.host import IP_TUNNEL
from lsrd.forwarding import ipv4, ipv6
from lsrd.forwarding.entry import Port, Role
from lsrd.forwarding.mpls import ETHERNET
from lsrd.sim.kernel import VirtualKernel

_IP_IN_IP, _IPV6_IN_IP = 4, 41


def ttl_of(packet: bytes) -> int:
    return packet[7 if packet[0] >> 4 == 6 else 8]


def is_ip_in_ip(packet: bytes) -> bool:
    return packet[0] >> 4 == 4 and packet[9] in (_IP_IN_IP, _IPV6_IN_IP)


class IpTunnel:
    """A device like Linux's `tunl0`. The TTL keeps counting down inside it, as in an LSP."""

    port = Port(IP_TUNNEL, 0, Role.CORE, bytes(6), 1500 - ipv4.HEADER)

    def __init__(
        self, address: IPv4Address, kernel: VirtualKernel, receive: Callable[[str, bytes], None]
    ) -> None:
        self._address = address.packed
        self._kernel = kernel
        self._receive = receive

    def send(self, frame: bytes) -> None:
        """Encapsulate a frame's packet, for the IPv4 address that ends its destination MAC."""
        inner = frame[ETHERNET:]
        start = b"\x45" + inner[1:2] + (ipv4.HEADER + len(inner)).to_bytes(2) + bytes(4)
        protocol = _IPV6_IN_IP if inner[0] >> 4 == 6 else _IP_IN_IP
        start, addresses = start + bytes((ttl_of(inner), protocol)), self._address + frame[2:6]
        packet = start + checksum(start + addresses) + addresses + inner
        if not self._unwrap(packet):
            self._kernel.send(packet)

    def route(self, packet: bytes) -> None:
        """Decapsulate a packet that is for this tunnel end, and forward any other IPv4 packet."""
        if packet[0] >> 4 == 4 and not self._unwrap(packet):  # simulated hosts ignore ICMPv6
            self._kernel.route(packet)

    def _unwrap(self, packet: bytes) -> bool:
        if is_ours := is_ip_in_ip(packet) and packet[16:20] == self._address:
            ip, kind = (ipv4, ipv4.ETH_IPV4) if packet[9] == _IP_IN_IP else (ipv6, ipv6.ETH_IPV6)
            inner = ip.with_ttl(packet[ipv4.HEADER :], packet[8])
            self._receive(IP_TUNNEL, bytes(12) + kind.to_bytes(2) + inner)
        return is_ours

"""What the forwarder knows of the packet in hand: its labels, and its payload if that is IP."""

from dataclasses import dataclass
from ipaddress import ip_address

from lsrd.forwarding import ipv4, ipv6
from lsrd.forwarding.entry import LIMITED_BROADCAST, Flow, Port, Role
from lsrd.forwarding.mpls import ETHERNET

_IPV4, _IPV6 = ipv4.ETH_IPV4.to_bytes(2), ipv6.ETH_IPV6.to_bytes(2)
_LSP_PING_PORT = (3503).to_bytes(2)


@dataclass(slots=True)
class Packet:
    """The payload under labels may be anything. It is not parsed until `is_ip` is called."""

    port: Port
    frame: bytes
    payload: int
    """Where the label stack ends and the payload begins."""
    ttl: int
    traffic_class: int
    is_ipv6: bool = False
    end: int | None = None
    """Where the IP packet ends. It is 0 if the payload is not IP, and None if that is not known."""
    rest: int = ETHERNET
    """Where the part begins that no look-up has taken off."""
    is_alerted: bool = False
    """Whether a Router Alert label has been taken off."""

    def is_ip(self) -> bool:
        """Return whether the payload has the form of an IP packet."""
        if self.end is None:
            frame, start = self.frame, self.payload
            end = ipv4.end_of_packet(frame, start) or ipv6.end_of_packet(frame, start)
            self.end = end if end and frame[start - 2] & 1 else 0  # under the bottom label
            self.is_ipv6 = self.end > 0 and frame[start] >> 4 == 6
        return self.end > 0

    def is_certainly_ip(self) -> bool:
        """A pseudowire's frame can begin like IP (RFC 4928), so check all that IP allows."""
        if not self.is_ip() or self.end != len(self.frame):
            return False
        return self.is_ipv6 or ipv4.has_good_checksum(self.frame[self.payload :])

    def is_to_loopback(self) -> bool:
        """Return whether it came from the core and has an LSP ping's address (RFC 8029, 2.1)."""
        if not (self.end or self.is_ip()) or self.frame[self.payload + 16] != ipv4.LOOPBACK:
            return False
        return not self.is_ipv6 and self.port.role is Role.CORE

    def is_echo(self) -> bool:
        """Return whether it is an LSP ping's request, by its address, protocol and port."""
        if not self.is_to_loopback():
            return False
        ip = self.frame[self.payload : self.end]
        udp = ipv4.header_length(ip)
        return ip[9] == ipv4.UDP and ip[udp + 2 : udp + 4] == _LSP_PING_PORT

    def trim(self) -> None:
        """Remove Ethernet's padding, if the payload is IP."""
        if self.is_ip():
            self.frame = self.frame[: self.end]

    @property
    def flow(self) -> Flow | None:
        if not self.is_ip():
            return None
        return Flow(ip_address(self.source), ip_address(self.destination))

    @property
    def group_mac(self) -> bytes:
        """The MAC of the packet's group. A payload that is not IP goes to every station."""
        if not self.is_ip():
            return ipv4.group_mac(LIMITED_BROADCAST.packed)
        return (ipv6.group_mac if self.is_ipv6 else ipv4.group_mac)(self.destination)

    # The rest is only for a payload that is known to be IP.

    @property
    def addresses(self) -> bytes:
        """The source, then the destination."""
        ip = self.payload
        return self.frame[ip + 8 : ip + 40] if self.is_ipv6 else self.frame[ip + 12 : ip + 20]

    @property
    def source(self) -> bytes:
        ip = self.payload
        return self.frame[ip + 8 : ip + 24] if self.is_ipv6 else self.frame[ip + 12 : ip + 16]

    @property
    def destination(self) -> bytes:
        ip = self.payload
        return self.frame[ip + 24 : ip + 40] if self.is_ipv6 else self.frame[ip + 16 : ip + 20]

    @property
    def ip_ttl(self) -> int:
        return self.frame[self.payload + (7 if self.is_ipv6 else 8)]

    def plain(self, ttl: int) -> tuple[bytes, bytes]:
        """Return the ethertype, and the packet without its labels and with at most this TTL."""
        ip = self.frame[self.payload :]
        if self.is_ipv6:
            return _IPV6, ipv6.with_ttl(ip, min(ttl, ip[7]))
        return _IPV4, ipv4.with_ttl(ip, min(ttl, ip[8]))

"""Holds the state of one packet while the forwarder works on it.

That is its frame, the port it came in on, its TTL, and how far its labels have been popped. The
payload is parsed as IP only on demand, because under labels it may be anything.
"""

from dataclasses import dataclass
from ipaddress import ip_address

from lsrd.forwarding import ipv4, ipv6, lookup
from lsrd.forwarding.compiled import CompiledEntry
from lsrd.forwarding.entry import LIMITED_BROADCAST, Flow, Port, Role
from lsrd.forwarding.mpls import CONTROL_WORD, ETHERNET, has_control_word, label_at

_IPV4, _IPV6 = ipv4.ETH_IPV4.to_bytes(2), ipv6.ETH_IPV6.to_bytes(2)
_LSP_PING_PORT = (3503).to_bytes(2)


@dataclass(slots=True)
class Packet:
    """A frame that is being forwarded. Its payload is not parsed until `is_ip` is called."""

    port: Port
    frame: bytes
    payload: int
    """The offset at which the label stack ends and the payload begins."""
    ttl: int
    traffic_class: int
    is_ipv6: bool = False
    end: int | None = None
    """The offset of the IP packet's end: 0 if the payload is not IP, None if not yet parsed."""
    top: int = ETHERNET
    """The offset of the top label that has not been popped. It equals `payload` once all are."""
    is_alerted: bool = False
    """Whether a Router Alert label has been popped."""
    is_injected: bool = False
    """Whether the packet comes from one of this router's protocols or programs."""
    sequence: int | None = None
    """The number from its control word, or the one that this router has given it."""
    is_redundant: bool = False
    """Whether the members get the packet from another tree, so that it has no plain copies."""

    def pop_control_word(self) -> bool:
        """Remove the control word from under the last label. Return False if there is none."""
        frame, start = self.frame, self.payload
        if not (self.top == start and has_control_word(frame, start)):
            return False
        self.sequence = int.from_bytes(frame[start : start + CONTROL_WORD])
        self.frame, self.end = frame[:start] + frame[start + CONTROL_WORD :], None
        return True

    def pop_label(self) -> int:
        self.top += 4
        return label_at(self.frame, self.top - 4)

    def passes_rpf(self, entry: CompiledEntry) -> bool:
        return lookup.passes_rpf(entry.accepts, self.port.name, self.frame[6:12])

    def is_ip(self) -> bool:
        """Tell whether the payload has the form of an IP packet."""
        if self.end is None:
            frame, start = self.frame, self.payload
            end = ipv4.end_of_packet(frame, start) or ipv6.end_of_packet(frame, start)
            self.end = end if end and frame[start - 2] & 1 else 0  # under the bottom label
            self.is_ipv6 = self.end > 0 and frame[start] >> 4 == 6
        return self.end > 0

    def is_certainly_ip(self) -> bool:
        """Tell whether the payload is IP by its exact length and its header checksum too.

        A pseudowire's frame can begin like IP (RFC 4928).
        """
        if not self.is_ip() or self.end != len(self.frame):
            return False
        return self.is_ipv6 or ipv4.has_good_checksum(self.frame[self.payload :])

    def is_to_loopback(self) -> bool:
        """Tell whether the packet came from the core with an LSP ping's address (RFC 8029, 2.1)."""
        if not (self.end or self.is_ip()) or self.frame[self.payload + 16] != ipv4.LOOPBACK:
            return False
        return not self.is_ipv6 and self.port.role is Role.CORE

    def is_echo(self) -> bool:
        """Tell whether the packet is an LSP ping's request, by its address, protocol and port."""
        if not self.is_to_loopback():
            return False
        ip = self.frame[self.payload : self.end]
        udp = ipv4.header_length(ip)
        return ip[9] == ipv4.UDP and ip[udp + 2 : udp + 4] == _LSP_PING_PORT

    def is_unicast_ip(self) -> bool:
        if not self.is_ip():
            return False
        return self.destination[0] != 0xFF if self.is_ipv6 else ipv4.is_unicast(self.destination)

    def is_to_routed_group(self) -> bool:
        """Tell whether the payload is an IP multicast packet that may leave its link."""
        if not self.is_ip():
            return False
        if self.is_ipv6:
            return ipv6.is_routed_group(self.destination) and ipv6.is_routed_source(self.source)
        return ipv4.is_routed_group(self.destination)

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
    def flow_under_control_word(self) -> Flow | None:
        """The addresses of the IP packet beneath, if the payload begins as a control word does."""
        has_word = self.top == self.payload and has_control_word(self.frame, self.payload)
        return self.flow_at(self.payload + CONTROL_WORD) if has_word else None

    def flow_at(self, ip: int) -> Flow | None:
        """Return the addresses of the IP packet at an offset, if there is one."""
        frame = self.frame
        if ipv4.end_of_packet(frame, ip):
            return Flow(ip_address(frame[ip + 12 : ip + 16]), ip_address(frame[ip + 16 : ip + 20]))
        if ipv6.end_of_packet(frame, ip):
            return Flow(ip_address(frame[ip + 8 : ip + 24]), ip_address(frame[ip + 24 : ip + 40]))
        return None

    @property
    def group_mac(self) -> bytes:
        """The MAC of the packet's group, or the broadcast MAC if the payload is not IP."""
        if not self.is_ip():
            return ipv4.group_mac(LIMITED_BROADCAST.packed)
        return (ipv6.group_mac if self.is_ipv6 else ipv4.group_mac)(self.destination)

    # The members below are only for a payload that is known to be IP.

    @property
    def addresses(self) -> bytes:
        """The packed source address, followed by the packed destination."""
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

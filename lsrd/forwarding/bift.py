"""Forwards packets by a Bit Index Forwarding Table (RFC 8279, section 6.5).

The forwarder calls this module for a packet whose label names a BIFT, and for a packet whose entry
has bit strings. `dataplane/ebpf/bier.h` does the same in the kernel.

An egress router must take a packet even if its TTL is 1 (RFC 8296, section 2.1.1.2). So the ingress
subtracts that router's hop as well as its own, and a datagram reaches as far as on any other tree.
"""

from collections import Counter
from collections.abc import Callable

from lsrd.forwarding import bier, ipv4, ipv6
from lsrd.forwarding.compiled import CompiledEntry
from lsrd.forwarding.drops import Drop
from lsrd.forwarding.entry import Bift, BitString
from lsrd.forwarding.mpls import BOTTOM, plain_frame
from lsrd.forwarding.packet import Packet
from lsrd.forwarding.replicator import Replicator


class BierSwitch:
    """The part of a `Forwarder` that makes BIER's copies."""

    def __init__(
        self, replicator: Replicator, drops: Counter[Drop], is_denied: Callable[[Packet], bool]
    ) -> None:
        self._replicator = replicator
        self._drops = drops
        self._is_denied = is_denied

    def impose(self, found: CompiledEntry | None, string: BitString, packet: Packet) -> None:
        """Send an IP packet to egress routers of one set. `found` should be that set's BIFT."""
        if not (found and (bift := found.entry.bift)):
            self._drops[Drop.UNKNOWN_BFR_ID] += 1
            return
        protocol = bier.IPV6 if packet.is_ipv6 else bier.IPV4
        fixed = bier.fixed_header(bift.length, protocol, bift.bfr_id)
        self._send(found, bift, fixed, string.bits, packet.ttl - 1, packet)

    def switch(self, found: CompiledEntry, bift: Bift, packet: Packet) -> bytes | None:
        """Forward a BIER packet. If this router is an egress for its data, return a plain frame."""
        frame, start = packet.frame, packet.payload
        header = bier.parse(frame, start) if packet.top == start else None
        if header is None or header.length != bift.length:
            self._drops[Drop.BAD_BIER_HEADER] += 1
            return None
        inner = _payload_of(packet, header)
        is_data = inner.is_to_routed_group()
        if is_data and self._is_denied(inner):
            self._drops[Drop.DENIED] += 1
            return None
        if packet.ttl == 0:
            self._drops[Drop.TTL_EXPIRED] += 1
            return None
        found.count(packet)
        fixed = frame[start : start + bier.FIXED_HEADER]
        self._send(found, bift, fixed, header.bits, packet.ttl, inner)
        if not header.bits:
            self._drops[Drop.NO_OUT_BRANCH] += 1
        if not header.bits & bift.own_bit:
            return None
        if is_data:
            inner.trim()
            return plain_frame(self._replicator.unwrap(inner, packet.ttl + 1))
        if inner.is_ip():
            self._replicator.deliver(packet)
        else:
            self._drops[Drop.MALFORMED] += 1
        return None

    def _send(
        self, found: CompiledEntry, bift: Bift, fixed: bytes, bits: int, ttl: int, inner: Packet
    ) -> None:
        """Send each neighbour one copy, with the bits of the other routers that it leads to."""
        fields = inner.traffic_class << 9 | BOTTOM | ttl - 1
        for branch, share in bier.copies(bift, found.branches, bits, ttl, self._count):
            label = (branch.stack | fields).to_bytes(4)
            headers = label + fixed + share.to_bytes(bift.length // 8)
            self._replicator.send_in_bier(branch, headers, inner)

    def _count(self, reason: Drop) -> None:
        self._drops[reason] += 1


def _payload_of(packet: Packet, header: bier.Header) -> Packet:
    """Return the packet under a BIER header. It is IP only if Proto names its version."""
    frame, start, is_ipv6 = packet.frame, header.end, header.protocol == bier.IPV6
    end = None
    if is_ipv6 or header.protocol == bier.IPV4:
        end = (ipv6 if is_ipv6 else ipv4).end_of_packet(frame, start)
    return Packet(
        packet.port, frame, start, packet.ttl, packet.traffic_class, is_ipv6, end or 0, start
    )

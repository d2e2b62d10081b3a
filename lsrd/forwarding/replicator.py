"""Makes and sends a packet's copies, one for each out-branch of its forwarding entry.

The forwarder calls this module once it has found the entry. Each copy gets its label operation
(push, swap or pop), its new TTL and its Ethernet header. A copy that exceeds the MTU is fragmented
or dropped. `dataplane/ebpf/copies.h` does the same in the kernel.
"""

import logging
from collections import Counter
from collections.abc import Callable

from lsrd.forwarding import icmp, ipv4
from lsrd.forwarding.compiled import CompiledBranch, CompiledEntry
from lsrd.forwarding.drops import Drop
from lsrd.forwarding.entry import LOCAL, ROUTER_ALERT, Port, Role
from lsrd.forwarding.local import LocalStreams
from lsrd.forwarding.mpls import BOTTOM, CONTROL_WORD, with_ttl
from lsrd.forwarding.packet import Packet
from lsrd.forwarding.plane import PlaneListener, ReportLimiter
from lsrd.forwarding.prefixes import PrefixMap

log = logging.getLogger("lsrd.forwarding")

_WITH_LABELS = "", " with one label", " with two labels", " with three labels"


class Replicator:
    """The output half of a `Forwarder`."""

    def __init__(
        self,
        listener: PlaneListener,
        transmit: Callable[[str, bytes, int], object],
        route: Callable[[bytes], object],
        drops: Counter[Drop],
        limiter: ReportLimiter,
        local: LocalStreams,
    ) -> None:
        self._local = local
        self._listener = listener
        self._transmit = transmit
        self._route = route
        self._drops = drops
        self._limiter = limiter
        self._warned: set[tuple[str, int, str]] = set()
        self.sources: PrefixMap[str | None] = PrefixMap()
        """The edge interface that each source prefix is behind, or None if it is behind none."""
        self.blocked: set[tuple[bytes, str]] = set()
        """The packed flows, each with an interface that gets no plain copy of it."""
        self.on_copy: Callable[[bytes, bytes], object] | None = None
        """An observer, which is given the packet and the label stack of each copy to be sent."""

    def replicate(self, compiled: CompiledEntry, packet: Packet) -> bool:
        """Send a copy on each out-branch. Return False if no branch wants the packet."""
        if compiled.is_egress and packet.top == packet.payload:
            packet.trim()
        frame, ttl = packet.frame, packet.ttl - 1
        inner, payload = frame[packet.top : packet.payload], frame[packet.payload :]
        in_interface = packet.port.name if compiled.entry.split_horizon else None
        bits, bottom = packet.traffic_class << 9 | ttl, 0 if inner else BOTTOM
        # A Router Alert is pushed back on each labelled copy (RFC 3032, section 2.1).
        alert = (ROUTER_ALERT << 12 | bits).to_bytes(4) if packet.is_alerted else b""
        plain = source_edge = None
        wanted = ends_here = is_ping = False
        for branch in compiled.branches:
            port, mac, ethertype, depth, stack, per_label, _, resource, word, _ = branch
            if port.name == in_interface and (mac is None or mac == frame[6:12]):
                continue
            if depth:
                labels = alert + (stack | bits * per_label | bottom).to_bytes(4 * depth) + inner
                body = payload
                if word:
                    assert packet.sequence is not None
                    labels += packet.sequence.to_bytes(CONTROL_WORD)
            elif packet.is_redundant:
                wanted = True
                continue
            elif inner:
                labels, body = alert + with_ttl(inner, min(ttl, inner[3])), payload
            else:
                if plain is None:
                    if not (packet.end or packet.is_ip()):  # RFC 3032, section 2.2
                        self._drops[Drop.MALFORMED] += 1
                        wanted = True
                        continue
                    plain, is_ping = packet.plain(ttl), packet.is_to_loopback()
                    if compiled.skips_source_edge:
                        source_edge = self.sources.match_packed(packet.source)
                if is_ping and (mac is None or port.role is Role.EDGE):
                    ends_here = True
                    continue
                if port.name == source_edge:
                    continue
                if (self.blocked or self._local.native) and self._is_withheld(packet, port):
                    wanted = True
                    continue
                if port.name == LOCAL:
                    self._local.deliver(packet.addresses, plain[1])
                    wanted = True
                    continue
                labels, (ethertype, body) = b"", plain
            wanted = True
            if self.on_copy:
                self.on_copy(frame, labels)
            header = (mac or packet.group_mac) + port.mac + ethertype + labels
            if len(labels) + len(body) <= port.mtu:
                self._transmit(port.name, header + body, resource)
            else:
                added = _with_labels(len(labels) // 4)
                for piece in self._fragment(packet, body, port, len(labels), added, not word):
                    self._transmit(port.name, header + piece, resource)
        if ends_here or ((not wanted or compiled.entry.is_an_end) and packet.is_echo()):
            self.deliver(packet)
            return True
        return wanted

    def send_in_bier(self, branch: CompiledBranch, headers: bytes, packet: Packet) -> None:
        """Send a copy under a label and a BIER header, which each of its fragments repeats."""
        port, pieces = branch.port, [packet.frame[packet.payload :]]
        assert branch.mac
        if self.on_copy:
            self.on_copy(packet.frame, headers)
        if len(headers) + len(pieces[0]) > port.mtu:
            pieces = self._fragment(packet, pieces[0], port, len(headers), " with a BIER header")
        for piece in pieces:
            frame = branch.mac + port.mac + branch.ethertype + headers + piece
            self._transmit(port.name, frame, branch.resource)

    def deliver(self, packet: Packet) -> None:
        """Pass the frame to this router's control plane.

        An LSP ping under a Router Alert is skipped, since it was passed when that label was popped.
        """
        if not (packet.is_alerted and packet.is_echo()):
            self._listener.on_frame(packet.port.name, packet.frame)

    def pass_to_kernel(self, packet: Packet) -> None:
        """Give the kernel an IP packet, without its labels, to be routed."""
        self._route(self.unwrap(packet, packet.ttl))

    def unwrap(self, packet: Packet, ttl: int) -> bytes:
        """Return the IP packet inside, with at most this TTL, and tell the observer of the pop."""
        if self.on_copy:
            self.on_copy(packet.frame, b"")
        return packet.plain(ttl)[1]

    def _is_withheld(self, packet: Packet, port: Port) -> bool:
        """Tell whether a port is to get no plain copy of the packet, whatever the entry says."""
        flow = packet.addresses
        return (flow, port.name) in self.blocked or self._local.is_native(flow, port.index)

    def _fragment(
        self,
        packet: Packet,
        body: bytes,
        port: Port,
        overhead: int,
        added: str,
        may_split: bool = True,
    ) -> list[bytes]:
        """Return the fragments of a copy that exceeds the MTU, or none if it must be dropped.

        Only IPv4 without DF is fragmented, and not once it has a sequence number, which its pieces
        would share. A drop is counted, and may cause an ICMP error. `added` names the headers that
        make up the overhead, for the log.
        """
        max_payload = port.mtu - overhead
        is_ip = not overhead or packet.is_certainly_ip()
        pieces = []
        if may_split and is_ip and not packet.is_ipv6:
            pieces = ipv4.fragments(body[: ipv4.end_of_packet(body, 0)], max_payload)
        if not pieces:
            self._drops[Drop.TOO_BIG] += 1
            error = icmp.too_big(body, max_payload) if is_ip else None
            if error and self._limiter.allows((Drop.TOO_BIG, packet.addresses)):
                self._route(error)
        self._warn_of_mtu(port, len(body), overhead, added, "fragmented" if pieces else "dropped")
        return pieces

    def _warn_of_mtu(self, port: Port, size: int, overhead: int, added: str, outcome: str) -> None:
        """Log the MTU that an interface needs for full-sized packets, once for each outcome."""
        if (port.name, port.mtu, outcome) not in self._warned:
            self._warned.add((port.name, port.mtu, outcome))
            size = max(size, 1500)
            log.warning(
                "%s has MTU %d, so %d-byte packets%s get %s; set it to %d or more",
                *(port.name, port.mtu, size, added, outcome, size + overhead),
            )


def _with_labels(depth: int) -> str:
    return _WITH_LABELS[depth] if depth < len(_WITH_LABELS) else f" with {depth} labels"

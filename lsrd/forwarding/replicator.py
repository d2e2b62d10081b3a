"""Turning a packet into each of its copies: pop, swap, push, the TTL, and what does not fit."""

import logging
from collections import Counter
from collections.abc import Callable

from lsrd.forwarding import icmp, ipv4
from lsrd.forwarding.compiled import CompiledEntry
from lsrd.forwarding.drops import Drop
from lsrd.forwarding.entry import ROUTER_ALERT, Port, Role
from lsrd.forwarding.mpls import BOTTOM, with_ttl
from lsrd.forwarding.packet import Packet
from lsrd.forwarding.plane import PlaneListener
from lsrd.forwarding.prefixes import PrefixMap
from lsrd.forwarding.throttle import Throttle

log = logging.getLogger("lsrd.forwarding")

_UNDER = "", " with one label", " with two labels", " with three labels"


class Replicator:
    def __init__(
        self,
        listener: PlaneListener,
        transmit: Callable[[str, bytes, int], object],
        route: Callable[[bytes], object],
        drops: Counter[Drop],
        throttle: Throttle,
    ) -> None:
        self._listener = listener
        self._transmit = transmit
        self._route = route
        self._drops = drops
        self._throttle = throttle
        self._warned: set[tuple[str, int, str]] = set()
        self.sources: PrefixMap[str | None] = PrefixMap()
        """The edge that each source lives behind."""

    def replicate(self, tree: CompiledEntry, packet: Packet) -> bool:
        """False if no branch wants the packet."""
        if tree.is_egress and packet.rest == packet.payload:
            packet.trim()
        frame, ttl = packet.frame, packet.ttl - 1
        inner, payload = frame[packet.rest : packet.payload], frame[packet.payload :]
        came_by = packet.port.name if tree.entry.split_horizon else None
        bits, bottom = packet.traffic_class << 9 | ttl, 0 if inner else BOTTOM
        # A Router Alert is pushed back on each labelled copy (RFC 3032, section 2.1).
        alert = (ROUTER_ALERT << 12 | bits).to_bytes(4) if packet.is_alerted else b""
        plain = home = None
        wanted = ends_here = is_ping = False
        for port, mac, ethertype, depth, stack, each_label, _, resource in tree.copies:
            if port.name == came_by and (mac is None or mac == frame[6:12]):
                continue
            if depth:
                labels = alert + (stack | bits * each_label | bottom).to_bytes(4 * depth) + inner
                body = payload
            elif inner:
                labels, body = alert + with_ttl(inner, min(ttl, inner[3])), payload
            else:
                if plain is None:
                    if not (packet.end or packet.is_ip()):  # RFC 3032, section 2.2
                        self._drops[Drop.MALFORMED] += 1
                        wanted = True
                        continue
                    plain, is_ping = packet.plain(ttl), packet.is_to_loopback()
                    if tree.spares_the_source:
                        home = self.sources.match_packed(packet.source)
                if is_ping and (mac is None or port.role is Role.EDGE):
                    ends_here = True
                    continue
                if port.name == home:
                    continue
                labels, (ethertype, body) = b"", plain
            wanted = True
            header = (mac or packet.group_mac) + port.mac + ethertype + labels
            if len(labels) + len(body) <= port.mtu:
                self._transmit(port.name, header + body, resource)
            else:
                for piece in self._cut(packet, body, port, len(labels) // 4):
                    self._transmit(port.name, header + piece, resource)
        if ends_here or ((not wanted or tree.entry.is_leaf) and packet.is_echo()):
            self.deliver(packet)
            return True
        return wanted

    def deliver(self, packet: Packet) -> None:
        """Give the frame to this router. An LSP ping under a Router Alert was given already."""
        if not (packet.is_alerted and packet.is_echo()):
            self._listener.on_frame(packet.port.name, packet.frame)

    def _cut(self, packet: Packet, body: bytes, port: Port, depth: int) -> list[bytes]:
        """Return the fragments of a copy that does not fit. Only IPv4 without DF has any."""
        room = port.mtu - 4 * depth
        is_ip = not depth or packet.is_certainly_ip()
        pieces = []
        if is_ip and not packet.is_ipv6:
            pieces = ipv4.fragments(body[: ipv4.end_of_packet(body, 0)], room)
        if not pieces:
            self._drops[Drop.TOO_BIG] += 1
            error = icmp.too_big(body, room) if is_ip else None
            if error and self._throttle.allows((Drop.TOO_BIG, packet.addresses)):
                self._route(error)
        self._warn_of_mtu(port, len(body), depth, "fragmented" if pieces else "dropped")
        return pieces

    def _warn_of_mtu(self, port: Port, size: int, depth: int, fate: str) -> None:
        """Say once for each fate what MTU an interface needs, for full-sized packets too."""
        if (port.name, port.mtu, fate) not in self._warned:
            self._warned.add((port.name, port.mtu, fate))
            size = max(size, 1500)
            under = _UNDER[depth] if depth < len(_UNDER) else f" with {depth} labels"
            log.warning(
                "%s has MTU %d, so %d-byte packets%s get %s; set it to %d or more",
                *(port.name, port.mtu, size, under, fate, size + 4 * depth),
            )

"""Sends ICMP Time Exceeded when a packet's TTL runs out inside an LSP, for traceroute.

The error carries the packet's label stack (RFC 4950). It is routed to the packet's source or, where
this router cannot know the way there, sent on down the LSP (RFC 3032, section 2.3.2).
"""

from ipaddress import IPv6Address, ip_address
from typing import Annotated

from pydantic import Field

from lsrd.core.host import Interface
from lsrd.core.protocol import Metric, RouterContext, RoutingProtocol, Row
from lsrd.core.section import Section, is_routable
from lsrd.forwarding import icmp, ipv4, ipv6, mpls
from lsrd.forwarding.drops import Drop
from lsrd.forwarding.entry import ETH_MPLS, FIRST_LABEL, Address, Label, Space
from lsrd.forwarding.lookup import SPACE_UNDER
from lsrd.forwarding.plane import EXPIRY_RATE
from lsrd.oam.ping.messages import without_entropy
from lsrd.oam.rate import ReplyRate
from lsrd.services.ldp.context import OWNER as LDP


class IcmpSettings(Section):
    max_rate: Annotated[int, Field(strict=True, ge=0, le=EXPIRY_RATE)] = 100


class TimeExceeded(RoutingProtocol):
    """Answers the expired packets that the data plane passes up."""

    name = "icmp"
    settings_type = IcmpSettings

    def __init__(self, router: RouterContext) -> None:
        self._host = router.host
        self._settings = router.settings.section_of(IcmpSettings)
        self._rate = ReplyRate(router.host.clock)
        self._sent = 0

    def start(self) -> None:
        self._host.expiry_listeners.append(self._on_expired)

    def status_fields(self) -> Row:
        return {"time_exceeded_sent": self._sent}

    def metrics(self) -> list[Metric]:
        about = "ICMP Time Exceeded messages that were sent for labelled packets."
        return [Metric("time_exceeded_sent_total", about, lambda: [{}], (), lambda _: self._sent)]

    def _on_expired(self, interface: Interface, frame: bytes) -> None:
        host = self._host
        labels, start = mpls.parse(frame)
        stack, packet = frame[mpls.ETHERNET : start], _ip_packet(frame[start:])
        lsps = [label for label in without_entropy(labels) if label >= FIRST_LABEL]
        entry = host.table.get(Label(Space.UNICAST, lsps[0])) if lsps else None
        if not packet or _is_multicast(frame, labels) or (entry and entry.owner != LDP):
            return
        sender = ip_address(packet[12:16] if packet[0] >> 4 == 4 else packet[8:24])
        ours = self._own_address(interface, sender.version)
        if (error := icmp.time_exceeded_in_lsp(packet, stack, ours.packed)) is None:
            return
        has_route = is_routable(ours) and bool(host.routes.lookup(sender))
        has_lsp = bool(entry and entry.branches)
        if not (has_route or has_lsp):
            host.table.count(Drop.NO_ROUTE)
        elif not self._rate.allows(self._settings.max_rate):
            host.table.count(Drop.ICMP_RATE)
        else:
            self._sent += 1
            # Under a second label the sender may be in a VPN, whose routes only the egress has.
            if has_lsp and (len(lsps) > 1 or not has_route):
                labelled = frame[: mpls.ETHERNET] + _with_fresh_ttls(stack) + error
                host.table.plane.inject(interface.name, labelled)
            else:
                host.table.plane.route(error)

    def _own_address(self, interface: Interface, version: int) -> Address:
        """Return the error's source, which is the arrival interface's address if it has one.

        A router without IPv6 uses its router id as an IPv4-mapped address.
        """
        host = self._host
        if version == 4:
            return host.address_on(interface)
        own = (*(each.ip for each in interface.ipv6), *host.routes.own_addresses(6))
        return next(filter(is_routable, own), IPv6Address(f"::ffff:{host.router_id}"))


def _ip_packet(payload: bytes) -> bytes | None:
    """Return the IP packet in a payload, unless that may be a pseudowire's frame (RFC 4928)."""
    if end := ipv4.end_of_packet(payload, 0):
        return payload[:end] if ipv4.has_good_checksum(payload) else None
    return payload if ipv6.end_of_packet(payload, 0) == len(payload) else None


def _is_multicast(frame: bytes, labels: tuple[int, ...]) -> bool:
    """Tell whether a frame is multicast by its MAC, its ethertype or its label space."""
    is_unicast = not frame[0] & 1 and int.from_bytes(frame[12 : mpls.ETHERNET]) == ETH_MPLS
    return not is_unicast or any(label in SPACE_UNDER for label in labels)


def _with_fresh_ttls(stack: bytes) -> bytes:
    return b"".join(mpls.with_ttl(stack[at : at + 4], icmp.TTL) for at in range(0, len(stack), 4))

"""Follows every datagram over the links, knowing nothing of the routers' tables."""

from collections import defaultdict
from typing import NamedTuple

from lsrd.forwarding import mpls
from lsrd.sim.links import Payload, VirtualPort
from lsrd.sim.meter import Datagram, datagram_in
from lsrd.sim.tunnel import is_ip_in_ip, ttl_of
from lsrd.topology.plan import Attachment, Plan

_TTL_IN_A_LABEL = mpls.ETHERNET + 3
_WRAPPED = -1


class Hop(NamedTuple):
    """A copy that a router sent: to one LSR, or (None) as plain IP to a whole link."""

    sender: Attachment
    receiver: Attachment | None
    ttl: int


class PacketTap:
    """With `tunnels`, a router that leaves the innermost label alone is only part of an LSP, and
    the ingress may see the datagram once more. A loop in unicast's own LSP is not the tree's."""

    def __init__(self, plan: Plan, tunnels: bool) -> None:
        self._routers = plan.router_ids
        self._tunnels = tunnels
        self._ports = {
            each.mac: each for name in plan.router_ids for each in plan.interfaces[name].values()
        }
        # A copy is known by its TTL where it arrives, and by its innermost label. If two are
        # alike, what both have crossed.
        self._crossed: dict[tuple[Datagram, str, int], dict[int | None, frozenset[str]]] = {}
        self.hops: dict[Datagram, list[Hop]] = defaultdict(list)
        self.loops: list[str] = []

    def see(self, port: VirtualPort, payload: Payload) -> None:
        attachment = port.attachment
        if not isinstance(payload, bytes) or attachment.node not in self._routers:
            return
        datagram, receiver = datagram_in(payload), self._ports.get(payload[:6])
        ttl = (
            payload[_TTL_IN_A_LABEL]
            if mpls.is_labelled(payload)
            else ttl_of(payload[mpls.ETHERNET :])
        )
        self.hops[datagram].append(Hop(attachment, receiver, ttl))
        arrivals = self._crossed.get((datagram, attachment.node, ttl + 1), {})
        label = _innermost(payload) if self._tunnels else None
        if label is not None and label in arrivals:
            crossed = arrivals[label]
        else:
            crossed = frozenset.intersection(*arrivals.values()) if arrivals else frozenset()
            if attachment.node in crossed:
                stream, number = datagram
                self.loops.append(
                    f"at {port.now:.3f}s {attachment.node} forwarded"
                    f" datagram {number} of stream {stream}"
                    f" again, after it went round {', '.join(sorted(crossed))}"
                )
            if arrivals or not self._tunnels:
                crossed |= {attachment.node}
        for each in [receiver] if receiver else attachment.segment.attachments:
            copies = self._crossed.setdefault((datagram, each.node, ttl), {})
            copies[label] = copies.get(label, crossed) & crossed


def _innermost(frame: bytes) -> int | None:
    if end := mpls.is_labelled(frame) and mpls.end_of_stack(frame):
        return mpls.label_at(frame, end - 4)
    return _WRAPPED if is_ip_in_ip(frame[mpls.ETHERNET :]) else None

"""Records every copy of every test datagram on the simulated links, and detects forwarding loops.

`lsrd verify` judges the modes by this record. The tap sees only frames, and knows nothing of the
routers' tables.
"""

from collections import defaultdict
from typing import NamedTuple

from lsrd.forwarding import bier, mpls
from lsrd.sim.links import Payload, VirtualPort
from lsrd.sim.meter import Datagram, datagram_in
from lsrd.sim.tunnel import is_ip_in_ip, ttl_of
from lsrd.topology.model import NodeKind
from lsrd.topology.plan import Attachment, Plan

_TTL_IN_A_LABEL = mpls.ETHERNET + 3
_WRAPPED, _IN_BIER = -1, -2


class Hop(NamedTuple):
    """One copy that a router sent. `receiver` is an LSR, or None for plain IP to a whole link."""

    sender: Attachment
    receiver: Attachment | None
    ttl: int
    time: float
    label: int | None
    """The top label."""
    sequence: int | None
    """The number in the control word of a hitless stream."""
    bits: int | None = None
    """The bit string of a BIER packet."""


class PacketTap:
    """Follows each datagram by its TTL, and notes a loop when a router forwards it twice.

    With `tunnels`, a router that leaves the innermost label unchanged is only a transit router of
    an LSP, and the ingress may see the datagram a second time. A loop within a unicast LSP, or
    under a BIER header, is one of the routes and does not count against the tree.
    """

    def __init__(self, plan: Plan, tunnels: bool) -> None:
        self._routers = plan.router_ids
        self._customers = set(plan.nodes_of(NodeKind.PIM))
        self._tunnels = tunnels
        self._ports = {
            each.mac: each for name in plan.router_ids for each in plan.interfaces[name].values()
        }
        # The routers that each copy has crossed. A copy is identified by its router and TTL on
        # arrival, and by its innermost label. If two copies match, only the routers that both
        # crossed are kept.
        self._crossed: dict[tuple[Datagram, str, int], dict[int | None, frozenset[str]]] = {}
        self.hops: dict[Datagram, list[Hop]] = defaultdict(list)
        self.loops: list[str] = []

    def see(self, port: VirtualPort, payload: Payload) -> None:
        attachment = port.attachment
        if not isinstance(payload, bytes) or attachment.node not in self._routers:
            return
        datagram, receiver = datagram_in(payload), self._ports.get(payload[:6])
        is_labelled = mpls.is_labelled(payload)
        ttl = payload[_TTL_IN_A_LABEL] if is_labelled else ttl_of(payload[mpls.ETHERNET :])
        top = mpls.label_at(payload, mpls.ETHERNET) if is_labelled else None
        sequence = _sequence_in(payload) if is_labelled else None
        header = bier.parse(payload, mpls.start_of_payload(payload)) if is_labelled else None
        bits = header.bits if header else None
        self.hops[datagram].append(Hop(attachment, receiver, ttl, port.now, top, sequence, bits))
        arrivals = self._arrivals(datagram, attachment.node, ttl, is_bier=bool(header))
        if not arrivals and attachment.node in self._customers:
            return  # the datagram has not entered the domain yet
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

    def _arrivals(
        self, datagram: Datagram, node: str, ttl: int, is_bier: bool
    ) -> dict[int | None, frozenset[str]]:
        """Return the copies from which a router may have made one with this TTL.

        A BIER ingress takes two from the TTL, and an egress takes nothing from the label's.
        """
        under_bier = self._crossed.get((datagram, node, ttl + is_bier), {}).get(_IN_BIER)
        if under_bier is not None:
            return {_IN_BIER: under_bier}
        copies = self._crossed.get((datagram, node, ttl + 1 + is_bier), {})
        return {label: crossed for label, crossed in copies.items() if label != _IN_BIER}


def _sequence_in(frame: bytes) -> int | None:
    if (end := mpls.end_of_stack(frame)) and mpls.has_control_word(frame, end):
        return int.from_bytes(frame[end : end + mpls.CONTROL_WORD])
    return None


def _innermost(frame: bytes) -> int | None:
    if end := mpls.is_labelled(frame) and mpls.end_of_stack(frame):
        return _IN_BIER if bier.parse(frame, end) else mpls.label_at(frame, end - 4)
    return _WRAPPED if is_ip_in_ip(frame[mpls.ETHERNET :]) else None

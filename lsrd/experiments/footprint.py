"""Measures the cost of delivering one datagram in a simulated network.

It sends the datagram and counts its copies on each link. Tree cost, link stress, path stretch and
delay all follow from that count.
"""

from collections import Counter
from dataclasses import dataclass, field
from ipaddress import IPv4Address
from statistics import fmean

from lsrd.experiments.reference import Reference
from lsrd.experiments.study import Row
from lsrd.forwarding import ipv4
from lsrd.forwarding.entry import Role
from lsrd.forwarding.mpls import ETHERNET
from lsrd.scenario.network import TTL
from lsrd.sim.links import Payload, VirtualPort
from lsrd.sim.meter import datagram_in
from lsrd.sim.network import Network
from lsrd.sim.udp_packets import UDP
from lsrd.topology.plan import Attachment


@dataclass(slots=True)
class Footprint:
    """The links that one datagram crossed, and where it arrived."""

    copies: Counter[Attachment] = field(default_factory=Counter)
    """The number of copies that each core interface sent. A link's two directions count apart."""
    bytes: int = 0
    """The size of those copies together, from their Ethernet headers on."""
    hops: dict[str, int] = field(default_factory=dict)
    """For each router that delivered the datagram, the number of core links that it had crossed."""
    delays: dict[str, float] = field(default_factory=dict)
    """For each host that received the datagram, its delay in seconds."""

    @property
    def cost(self) -> int:
        return sum(attachment.link.cost * copies for attachment, copies in self.copies.items())

    def header_bytes(self, payload: int) -> float | None:
        """Return the mean bytes that the mode adds to a copy of an IPv4 datagram of this size."""
        plain = ETHERNET + ipv4.HEADER + UDP.size + payload
        return self.bytes / self.copies.total() - plain if self.copies else None

    def row(self, reference: Reference, root: str, members: list[str]) -> Row:
        """Return the measures of the ERM paper (section 5), for members at these routers.

        A link is stressed if it carries several copies in one direction. Stretch is in hops.
        """
        stressed = [copies for copies in self.copies.values() if copies > 1]
        unicast, shortest = reference.unicast_cost(root, members), reference.hops_from(root)
        stretches = [hops / shortest[each] for each, hops in self.hops.items() if each != root]
        return {
            "tree_cost": self.cost,
            "relative_cost": self.cost / unicast if unicast else None,
            "mean_stress": fmean(self.copies.values()) if self.copies else None,
            "mean_stress_if_stressed": fmean(stressed) if stressed else None,
            "max_stress": max(self.copies.values(), default=0),
            "stressed_share": len(stressed) / len(self.copies) if self.copies else None,
            "stretch": fmean(stretches) if stretches else None,
        }


def footprint_of(
    net: Network, host: str, group: IPv4Address | str, wait: float = 0.01, size: int = 64
) -> Footprint:
    """Send one datagram, and follow it for `wait` seconds and then until no copy is left."""
    footprint, number = Footprint(), len(net.streams)

    def see(port: VirtualPort, payload: Payload) -> None:
        attachment = port.attachment
        if isinstance(payload, bytes) and datagram_in(payload) == (number, 0):
            if attachment.role is Role.CORE and attachment.node in net.plan.router_ids:
                footprint.copies[attachment] += 1
                footprint.bytes += len(payload)
            elif attachment.node in net.plan.router_ids:
                footprint.hops[attachment.node] = TTL - payload[ETHERNET + 8] - 1

    net.taps.append(see)
    stream = net.stream(host, group, count=1, size=size)
    net.drain(wait)
    net.taps.remove(see)
    heard = ((member.host, member.heard(stream)) for member in net.members)
    footprint.delays = {name: each.last_delay for name, each in heard if each}
    return footprint

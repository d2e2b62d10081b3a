"""What one datagram costs the network, from the frames that cross its links."""

from collections import Counter
from dataclasses import dataclass, field
from ipaddress import IPv4Address
from statistics import fmean

from lsrd.experiments.reference import Reference
from lsrd.experiments.study import Row
from lsrd.forwarding.entry import Role
from lsrd.forwarding.mpls import ETHERNET
from lsrd.scenario.network import TTL
from lsrd.sim.links import Payload, VirtualPort
from lsrd.sim.meter import datagram_in
from lsrd.sim.network import Network
from lsrd.topology.plan import Attachment


@dataclass(slots=True)
class Footprint:
    copies: Counter[Attachment] = field(default_factory=Counter)
    """By the core interface that sent them, so each direction of a link is apart."""
    bytes: int = 0
    hops: dict[str, int] = field(default_factory=dict)
    """Core links crossed on the way to each router that delivered it."""
    delays: dict[str, float] = field(default_factory=dict)
    """Seconds, for each host that got it."""

    @property
    def cost(self) -> int:
        return sum(attachment.link.cost * copies for attachment, copies in self.copies.items())

    def row(self, reference: Reference, root: str, members: list[str]) -> Row:
        """The ERM paper's measures (section 5), for members at these routers. A link is stressed
        if it carries several copies one way. Stretch is in hops."""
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
    """Send one, and follow it for at least `wait` seconds, and until no copy is on a link."""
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

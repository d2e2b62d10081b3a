"""Works out which hosts of a trial should get which streams, without asking any router.

It goes by the links that work, the unicast routes and the trial's own record of its policy.
"""

from collections.abc import Iterable
from math import inf

import networkx as nx

from lsrd.scenario.delivery import Member, Stream
from lsrd.scenario.lookup import host_interface
from lsrd.sim.network import Network
from lsrd.topology.model import NodeKind
from lsrd.topology.plan import Attachment, Plan
from lsrd.verify.packet_tap import Hop
from lsrd.verify.policy import ALLOW_JOINS, ALLOW_SENDS, Bans


def accesses(plan: Plan, wires: Iterable[list[Attachment]]) -> dict[str, list[Attachment]]:
    """Map each host to the LSRs' ports on its link, and at the edges of its customer's site."""
    graph: nx.Graph[str | Attachment] = nx.Graph()
    graph.add_nodes_from(hosts := plan.nodes_of(NodeKind.HOST))
    for wire in wires:
        nx.add_star(graph, [p if plan.nodes[p.node].kind is NodeKind.LSR else p.node for p in wire])
    ports = [
        port for name in plan.nodes_of(NodeKind.LSR) for port in plan.interfaces[name].values()
    ]
    reached = {host: nx.node_connected_component(graph, host) for host in hosts}
    return {host: [port for port in ports if port in reached[host]] for host in hosts}


class Reachability:
    """What should be true of a network whose faults have ended.

    `mapped` has the sources that `ssm-map` gives a join without one, by group.
    """

    def __init__(
        self, network: Network, centres: list[str], bans: Bans, mapped: dict[str, list[str]]
    ) -> None:
        self.centres = set(centres)
        self._plan = network.plan
        self._members = network.members
        self._bans = bans
        self._mapped = mapped
        wires = list(network.routing.live_segments())
        self._wires = {each: wire for wire in wires for each in wire}
        self.access = accesses(self._plan, wires)
        self.customers = set(self._plan.nodes_of(NodeKind.PIM))
        self.domains = network.routing.domains()

    def wire_of(self, host: str) -> list[Attachment]:
        return self.wire_at(host_interface(self._plan, host))

    def wire_at(self, port: Attachment) -> list[Attachment]:
        return self._wires.get(port, [])

    def carries(self, hop: Hop) -> bool:
        """Tell whether a copy was sent on a link that works in both directions."""
        wire = self.wire_at(hop.sender)
        return hop.receiver is None or any(each.mac == hop.receiver.mac for each in wire)

    def may_join(self, member: Member) -> bool:
        """Tell whether a socket is still open, and the policy lets its group reach its host."""
        ports = self.access[member.host]
        is_banned = any(self._bans.holds(ALLOW_JOINS, port, member.group) for port in ports)
        return member.left == inf and not is_banned

    def members_of(self, stream: Stream) -> list[Member]:
        """Return the members that ask for a stream, and may have it."""
        mapped = self._mapped.get(str(stream.group), [str(stream.source)])
        return [
            each
            for each in self._members
            if each.wants(stream) and self.may_join(each)
            if each.source or str(stream.source) in mapped
        ]

    def serves(self, stream: Stream, host: str) -> bool:
        """Tell whether a stream may be sent, and the network can carry it to a host.

        A mode with centres can do so only where a centre is in reach.
        """
        if any(
            self._bans.holds(ALLOW_SENDS, port, stream.group) for port in self.access[stream.host]
        ):
            return False
        centred = [each for each in self.domains if each & self.centres or not self.centres]
        if self.is_split(stream.host) or self.is_split(host):
            centred = []
        return bool(self.ways(stream.host, host, centred))

    def is_split(self, host: str) -> bool:
        """Tell whether a customer's router near a host has a choice between partitions of the core.

        It picks the nearest RP, and cannot know whether that is in the right partition.
        """
        ports = self.access[host]
        has_customer = any(each.node in self.customers for p in ports for each in self.wire_at(p))
        routers = {port.node for port in ports}
        return has_customer and not any(routers <= domain for domain in self.domains)

    def ways(self, one: str, other: str, domains: list[set[str]] | None = None) -> int:
        """Return the number of partitions of the core that connect two hosts.

        Separate partitions do not trust each other's Hellos, so each of them delivers a copy.
        """
        if one == other or any(each.node == other for each in self.wire_of(one)):
            return 1
        near, far = ({each.node for each in self.access[host]} for host in (one, other))
        domains = self.domains if domains is None else domains
        return sum(bool(near & domain and far & domain) for domain in domains)

"""Defines the invariants that `lsrd verify` checks in every mode, on a simulated network.

Members get each datagram once. No copy is sent down a branch that leads to no member. A label names
one tree. No packet passes a policy that bans it. Once all sources and members have stopped, no
router has any state for their trees.

Each check yields a sentence for each violation, and so nothing if all is well.
"""

from collections import Counter
from collections.abc import Iterator, Mapping
from math import inf

from lsrd.forwarding.entry import Entry, Flow, Label, Role, Space
from lsrd.scenario.delivery import Member, Stream
from lsrd.services.ldp.context import OWNER as LDP
from lsrd.sim.meter import Datagram
from lsrd.sim.network import Network
from lsrd.topology.plan import Attachment
from lsrd.trees.mode import Mode
from lsrd.verify.packet_tap import Hop
from lsrd.verify.policy import ALLOW_JOINS, ALLOW_SENDS, Bans
from lsrd.verify.reachability import Reachability, accesses

_DRAINING_TABLES = (
    "bft",
    "mft",
    "lsg",
    "lib",
    "groups",
    "nexthops",
    "pim-joins",
    "pim-sources",
    "asserts",
    "upstream",
)
"""Tables that must be empty once all members and sources have gone, like every mode's own."""


def members_are_served(reach: Reachability, stream: Stream, numbers: range) -> Iterator[str]:
    """Check that every member that the source can reach has received these datagrams."""
    for member in reach.members_of(stream):
        if reach.serves(stream, member.host):
            heard = member.heard(stream) or ()
            if not all(number in heard for number in numbers):
                yield f"{member.host} does not get the stream from {stream.host} to {stream.group}"


def duplicates(network: Network) -> dict[tuple[Member, Stream], int]:
    """Return how many duplicates each member has had of each stream."""
    pairs = ((member, stream) for member in network.members for stream in member.wanted())
    return {(m, s): heard.duplicates for m, s in pairs if (heard := m.heard(s))}


def no_duplicates(
    network: Network, reach: Reachability, before: dict[tuple[Member, Stream], int]
) -> Iterator[str]:
    """Check that no member has had a duplicate since the counts in `before` were taken."""
    for (member, stream), count in duplicates(network).items():
        if count > before.get((member, stream), 0) and reach.ways(stream.host, member.host) < 2:
            yield f"{member.host} gets duplicates from {stream.host} to {stream.group}"


def no_waste(
    network: Network, reach: Reachability, stream: Stream, hops: list[Hop], floods: bool = False
) -> Iterator[str]:
    """Check that one datagram followed a reverse shortest-path tree, with members at its leaves.

    A mode that `floods` may also send on a one-way link, whose far end cannot prune it.
    """
    name = f"the stream from {stream.host} to {stream.group}"
    wanted = {port for member in reach.members_of(stream) for port in reach.wire_of(member.host)}
    senders = {hop.sender.node for hop in hops}
    hops = [hop for hop in hops if hop.sender.node not in reach.customers]
    hops = list(filter(reach.carries, hops)) if floods else hops
    arrivals = Counter(hop.receiver.node for hop in hops if hop.receiver)
    for sender, receiver, *_ in hops:
        where = f"{name} leaves {sender.node}:{sender.name}"
        if receiver is None and sender.role is Role.CORE:
            takers = (each for each in sender.segment.attachments if each.node in senders)
            if not any(_is_upstream(network, sender, each, stream) for each in takers):
                yield f"{where} as plain IP, which no router there sends on"
        elif receiver is None:
            takers = (each for each in reach.wire_at(sender) if each.node in reach.customers)
            is_wanted = sender in wanted or any(each.node in senders for each in takers)
            if _faces_source(network, reach, sender, stream):
                yield f"{where}, back toward its source"
            elif not is_wanted and stream.group.is_multicast:
                yield f"{where}, where no member is"
        elif not _is_upstream(network, sender, receiver, stream):
            yield f"{where} for {receiver.node}, whose route to the source leads elsewhere"
        elif arrivals[receiver.node] > 1:
            yield f"{where} for {receiver.node}, which gets another copy too"
        elif receiver.node not in senders and stream.group.is_multicast:
            yield f"{where} for {receiver.node}, which sends it nowhere"


def no_dead_ends(
    network: Network, reach: Reachability, stream: Stream, hops: list[Hop]
) -> Iterator[str]:
    """Check that each copy of a datagram is forwarded on, or ends at a router with a member.

    This is the check for shared and tunnelled trees. While the group has members, a copy may also
    end at a centre, since a bidirectional tree always reaches its core.
    """
    name = f"the stream from {stream.host} to {stream.group}"
    members = [
        each for each in network.members if each.group == stream.group and reach.may_join(each)
    ]
    wanted = {port for member in members for port in reach.access[member.host]}
    ends = {port.node for port in wanted} | (reach.centres if members else set())
    onward = {(hop.sender.node, hop.ttl + 1) for hop in hops}
    for sender, receiver, ttl, *_ in (
        hop for hop in hops if hop.sender.node not in reach.customers
    ):
        where = f"{name} leaves {sender.node}:{sender.name}"
        if sender.role is Role.CORE:
            ports = [receiver] if receiver else sender.segment.attachments
            takers = {each.node for each in ports}
            if not any(node in ends or (node, ttl) in onward for node in takers - {sender.node}):
                yield f"{where}, and goes no further"
        elif _faces_source(network, reach, sender, stream):
            yield f"{where}, back toward its source"
        elif sender not in wanted:
            yield f"{where}, where no member is"


def no_needless_pull(
    network: Network, reach: Reachability, stream: Stream, hops: list[Hop]
) -> Iterator[str]:
    """Check that a customer's router sends a source-specific stream only where it is wanted.

    Where that router is the DR, it also serves the hosts that the LSRs' policy bans.
    """
    wanted = {port for member in reach.members_of(stream) for port in reach.wire_of(member.host)}
    for member in network.members:
        if member.left == inf and member.wants(stream):
            wire = reach.wire_of(member.host)
            if not any(_is_dr(network, port, stream) for port in wire):
                wanted.update(wire)
    senders, lsrs = {hop.sender.node for hop in hops}, set[str]().union(*reach.domains)
    for port in (hop.sender for hop in hops if hop.sender.node in reach.customers):
        others = {each.node for each in reach.wire_at(port)} - {port.node}
        if others & lsrs and port not in wanted and not others & senders:
            yield f"the stream from {stream.host} to {stream.group} is pulled from {port.node}"


def policy_holds(network: Network, bans: Bans, hops: Mapping[Datagram, list[Hop]]) -> Iterator[str]:
    """Check that no LSR has ever forwarded a packet that the policy banned at the time."""
    plan, lsrs = network.plan, set(network.routers)
    entrances = accesses(plan, (each.attachments for each in plan.segments))
    for (number, sequence), copies in hops.items():
        stream = network.streams[number]
        group, sent = stream.group, stream.times[sequence]
        for port, _, _, at, *_ in (hop for hop in copies if hop.sender.node in lsrs):
            where = (
                f"at {at:.3f}s {port.node}:{port.name} sent a packet from {stream.host} to {group}"
            )
            if port.role is Role.EDGE and bans.holds(ALLOW_JOINS, port, group, at, at):
                yield f"{where}, which may not be received there"
            if all(
                bans.holds(ALLOW_SENDS, each, group, sent, at) for each in entrances[stream.host]
            ):
                yield f"{where}, which that host may not send"


def core_is_stateless(network: Network) -> Iterator[str]:
    """Check that no router without an edge interface has an entry for a group."""
    for router in network.running():
        if not any(each.role is Role.EDGE for each in network.plan.interfaces[router].values()):
            for entry in network.router(router).host.table:
                if entry.group:
                    yield f"{router} has no edge, but an entry for {entry.group}"


def one_copy_a_set(stream: Stream, hops: list[Hop]) -> Iterator[str]:
    """Check that a router sent a neighbour at most one BIER copy of a datagram under each label."""
    copies = Counter((hop.sender, hop.receiver, hop.label) for hop in hops if hop.bits is not None)
    for (sender, _, label), count in copies.items():
        if count > 1:
            name = f"the stream from {stream.host} to {stream.group}"
            yield f"{name} leaves {sender.node}:{sender.name} {count} times under label {label}"


def _is_dr(network: Network, port: Attachment, stream: Stream) -> bool:
    """Tell whether a port belongs to an LSR that serves the hosts of its edge."""
    neighbors = port.node in network.running() and network.router(port.node).services.neighbors
    return bool(neighbors and neighbors.is_dr(port.name, stream.group.version))


def _faces_source(network: Network, reach: Reachability, port: Attachment, stream: Stream) -> bool:
    """Tell whether an edge interface is the only one by which its router reaches the source."""
    hops = network.routing.next_hops(port.node, stream.source)
    return port in reach.wire_of(stream.host) or {hop.interface for hop in hops} == {port.name}


def _is_upstream(
    network: Network, sender: Attachment, receiver: Attachment, stream: Stream
) -> bool:
    hops = network.routing.next_hops(receiver.node, stream.source)
    gateway = sender.address if stream.source.version == 4 else sender.link_local
    return (receiver.name, gateway) in hops


def labels_are_unique(network: Network, reach: Reachability) -> Iterator[str]:
    """Check that a domain-wide label which an ingress pushes names one tree at every router."""
    for domain in reach.domains:
        tables = {router: network.router(router).host.table for router in sorted(domain)}
        flows = ((t, e) for t in tables.values() for e in t if isinstance(e.id, Flow))
        for own, ingress in flows:
            for entry in own:
                label, tree = entry.id, (entry.source, entry.group)
                if isinstance(label, Label) and label.space != Space.UNICAST and tree == ingress.id:
                    for router, table in tables.items():
                        other = table.get(label)
                        pushed = any(label.value in each.labels for each in ingress.branches)
                        if pushed and other and (other.source, other.group) != tree:
                            yield f"{label} is {ingress.id}, but not at {router}"


def _serves_all_trees(entry: Entry) -> bool:
    return bool(entry.bift or (entry.function and entry.group is None))


def leftovers(network: Network) -> Iterator[str]:
    """Check that no router still has a label, an entry or a table row for any tree."""
    for name in network.running():
        router = network.router(name)
        if count := router.services.blac.allocations:
            yield f"{name} still has {count} labels or streams on its books"
        # Unicast LSPs, BIFTs and per-packet code that names no group serve all trees, so they stay.
        entries = list(router.host.table.installed_entries())
        bifts = {each.owner for each in entries if each.bift}
        staying = {LDP, *(each.owner for each in entries if _serves_all_trees(each))}
        owners = router.services.labels
        if count := sum(not (isinstance(o, tuple) and o[0] in staying) for o in owners):
            yield f"{name} still holds {count} labels of its own"
        trees = (each for each in entries if each.owner != LDP and not _serves_all_trees(each))
        if entry := next(trees, None):
            yield f"{name} still has in its trees: {entry}"
        tables = router.tables()
        modes = router.all_of(Mode).values()
        of_modes = (a for mode in modes for a in mode.tables() if a not in mode.standing_tables)
        in_bifts = set(map(str, network.plan.router_ids.values())) if bifts else ()
        for table in dict.fromkeys([*_DRAINING_TABLES, *of_modes]):
            rows = (each for each in tables[table]() if each.get("address") not in in_bifts)
            if row := next((each for each in rows if each.get("owner") != LDP), None):
                yield f"{name} still has in its {table}: {row}"

"""Defines what `lsrd verify` checks besides the usual invariants when streams are protected.

A settled stream has one red and one blue tree. With `hitless`, no router ever delivers a numbered
packet twice. A single failure costs no more than the kind of protection promises.
"""

from collections import Counter, defaultdict
from collections.abc import Callable, Iterable, Iterator, Mapping
from functools import partial
from random import Random
from typing import NamedTuple

from lsrd.forwarding.entry import Colour, Label, Protection, Role, Space
from lsrd.scenario.delivery import Member, Stream
from lsrd.sim.links import ControlFrame, Payload, VirtualPort
from lsrd.sim.meter import Datagram
from lsrd.sim.network import Network
from lsrd.topology.model import NodeKind
from lsrd.topology.plan import Attachment
from lsrd.topology.segments import connected_components
from lsrd.verify.packet_tap import Hop
from lsrd.verify.reachability import Reachability
from lsrd.verify.trial import PROTECTED_HOLD_TIME

SWITCH_TIME = 0.030
"""What `standby` promises. It is stated here again, so that a slower data plane is noticed."""
_REBUILD_TIME = 2.5
"""Seconds in which a stream must be protected again, once link state shows a change."""
_ROUND_TRIPS_TO_REBUILD = 2


def colour_of(network: Network, hop: Hop) -> Colour | None:
    """Return the colour of the tree that a copy is on, or None if that is an ordinary tree."""
    if hop.receiver is None or hop.label is None:
        return None
    entry = network.router(hop.receiver.node).host.table.get(Label(Space.UNICAST, hop.label))
    return entry.colour if entry else None


def one_tree_of_each_colour(
    network: Network, reach: Reachability, stream: Stream, hops: list[Hop], kind: Protection
) -> Iterator[str]:
    """Check that no router gets a datagram twice in one colour, or gets it for nothing.

    With `hitless`, a source behind several routers may have a pair of trees from each.
    """
    name = f"the stream from {stream.host} to {stream.group}"
    most = len(reach.access[stream.host]) if kind is Protection.HITLESS else 1
    onward = {(hop.sender.node, colour_of(network, hop)) for hop in hops}
    delivering = {hop.sender.node for hop in hops if hop.sender.role is Role.EDGE}
    arrivals = Counter((hop.receiver.node, colour_of(network, hop)) for hop in hops if hop.receiver)
    for (router, colour), copies in arrivals.items():
        if colour and copies > most:
            yield f"{name} reaches {router} on {copies} {colour} trees"
        elif colour and (router, colour) not in onward and router not in delivering:
            yield f"{name} reaches {router} on the {colour} tree, and goes no further"


def never_doubles(
    hops: Mapping[Datagram, list[Hop]], starts: Iterable[tuple[float, str]]
) -> Iterator[str]:
    """Check that no router has sent two copies of a numbered packet to one edge.

    That cannot be avoided if the packet has also come without a number, or with another number from
    a second ingress, or if the router has started anew between the two copies.
    """
    for (stream, number), copies in hops.items():
        times = defaultdict(list)
        for hop in copies:
            if hop.sender.role is Role.EDGE:
                times[hop.sender].append(hop.time)
        for port, (first, *later) in times.items():
            if not later or any(first <= at <= later[-1] for at, a in starts if a == port.node):
                continue
            numbers = {hop.sequence for hop in copies if _reaches(hop, port.node)}
            if len(numbers) == 1 and None not in numbers:
                where = f"at {later[0]:.3f}s {port.node}:{port.name}"
                yield f"{where} sent datagram {number} of stream {stream} again"


def _reaches(hop: Hop, router: str) -> bool:
    if hop.receiver:
        return hop.receiver.node == router
    others = (each for each in hop.sender.segment.attachments if each.node != hop.sender.node)
    return hop.sender.role is Role.CORE and any(each.node == router for each in others)


class _Fault(NamedTuple):
    """A failure of one link or one router."""

    text: str
    is_silent: bool
    begin: Callable[[], None]
    end: Callable[[], None]


class FailureInjection:
    """Fails parts of a settled stream's trees, and checks what that costs its members.

    A second failure comes only when the trees have had time to avoid the first. `crossing` is the
    time that a frame takes on the longest path.
    """

    def __init__(
        self,
        network: Network,
        hops: Mapping[Datagram, list[Hop]],
        kind: Protection,
        random: Random,
        crossing: float,
    ) -> None:
        self._network, self._hops, self._kind, self._random = network, hops, kind, random
        self._crossing = crossing
        self._history: list[str] = []
        self._probes: list[Stream] = []

    def violations(self, reach: Reachability) -> Iterator[str]:
        """Replace the running streams by a faster one, and put that through the failures."""
        network, random = self._network, self._random
        running = [each for each in network.streams if each.running]
        if not running:
            return
        chosen = random.choice([each for each in running if self._core_hops(each)] or running)
        for other in (each for each in running if each is not chosen):
            other.stop()
        if not self._core_hops(chosen):
            hosts = [each for each in network.plan.nodes_of(NodeKind.HOST) if each != chosen.host]
            for host in random.sample(hosts, 2):
                network.join(host, chosen.group, source=chosen.host)
            network.run(_REBUILD_TIME + 2 * _ROUND_TRIPS_TO_REBUILD * self._crossing)
        copies = self._latest_copies(chosen)
        delivering = {hop.sender for hop in copies if hop.sender.role is Role.EDGE}
        ingresses = {hop.sender.node for hop in copies} & {
            p.node for p in reach.access[chosen.host]
        }
        # A member is judged while the routers at both ends of its paths stay connected.
        ends = {
            member: ingresses | {port.node for port in ports}
            for member in reach.members_of(chosen)
            if len(ports := delivering.intersection(reach.wire_of(member.host))) == 1
        }
        if not ends:
            return
        chosen.stop()
        stream = network.stream(chosen.host, chosen.group, rate=random.choice([8, 8, 8, 40]))
        network.run(2 * self._crossing + 0.4)
        network.taps.append(tap := partial(self._probe_at_prunes, stream))
        faults = []
        for remaining in reversed(range(random.choice([1, 1, 2]))):
            if not (hops := self._core_hops(stream)):
                break
            faults.append(fault := self._fault_on(random.choice(hops)))
            self._history.append(f"{fault.text} at {network.now:.3f}s")
            fault.begin()
            ends = {member: both for member, both in ends.items() if self._connects(both)}
            share = 1 if remaining else random.choice([0.02, 0.1, random.random(), 1])
            network.run(share * self._time_to_avoid(fault))
        for fault in random.sample(faults, len(faults)):
            self._history.append(f"the end of {fault.text} at {network.now:.3f}s")
            fault.end()
            network.run(random.random())
        network.run(_REBUILD_TIME)
        stream.stop()
        network.taps.remove(tap)
        network.run(2 * self._crossing + 0.2)  # a LAN is two links
        for member in ends:
            if cost := self._cost_to(member, stream):
                name = f"the stream from {stream.host} to {stream.group}"
                yield f"{member.host} {cost} of {name}, through {', '.join(self._history)}"

    def _probe_at_prunes(self, stream: Stream, port: VirtualPort, payload: Payload) -> None:
        """Send a further datagram whenever a router leaves a tree.

        If that is too early, the gap may last only a round trip, which the stream could miss.
        """
        is_prune = isinstance(payload, ControlFrame) and "ProtectedPrune" in payload.message.kinds()
        if is_prune and not (self._probes and self._probes[-1].times[0] == port.now):
            self._probes.append(self._network.stream(stream.host, stream.group, count=1))

    def _latest_copies(self, stream: Stream) -> list[Hop]:
        """Return the copies of the latest datagram that can no longer be in flight."""
        number = stream.sent - 2 - int(2 * self._crossing * stream.rate)
        return self._hops.get((stream.number, number), [])

    def _core_hops(self, stream: Stream) -> list[tuple[Attachment, Attachment]]:
        running = self._network.running()
        copies = (hop for hop in self._latest_copies(stream) if hop.sender.node in running)
        return [(a.sender, a.receiver) for a in copies if a.receiver and a.receiver.node in running]

    def _fault_on(self, hop: tuple[Attachment, Attachment]) -> _Fault:
        network, random = self._network, self._random
        port, convergence = random.choice(hop), random.choice([0, 0.1, 2, 60])
        how = random.choice(["visible", "silent", "one-way", "power-off", "kill", "stop"])
        if how == "power-off":
            begin = partial(network.power_off, port.node, convergence)
            end = partial(network.power_on, port.node, convergence)
            return _Fault(f"a power-off of {port.node}", True, begin, end)
        if how in ("kill", "stop"):
            begin, end = (
                partial(getattr(network, how), port.node),
                partial(network.start, port.node),
            )
            return _Fault(f"a {how} of {port.node}", how == "kill", begin, end)
        one, other = random.sample([str(end) for end in port.link.ends], 2)
        kinds = {"silent": how == "silent", "one_way": how == "one-way"}
        return _Fault(
            f"a {how} cut from {one} to {other}",
            how != "visible" or len(port.segment.attachments) > 2,  # a switch keeps the carrier up
            partial(network.cut, one, other, convergence, **kinds),
            partial(network.repair, one, other, convergence),
        )

    def _time_to_avoid(self, fault: _Fault) -> float:
        return (
            fault.is_silent * PROTECTED_HOLD_TIME
            + _REBUILD_TIME
            + 2 * _ROUND_TRIPS_TO_REBUILD * self._crossing
        )

    def _connects(self, routers: set[str]) -> bool:
        """Tell whether working links and running daemons connect all of these routers."""
        wires = self._network.routing.live_segments()
        joined = ((each.node for each in wire if each.role is Role.CORE) for wire in wires)
        parts = connected_components(self._network.running(), joined)
        return any(routers <= part for part in parts)

    def _cost_to(self, member: Member, stream: Stream) -> str | None:
        """Say how a member has fared worse than the kind of protection allows, if it has."""
        if not (heard := member.heard(stream)):
            return "got nothing"
        streams = [stream, *self._probes]
        if duplicates := sum(each.duplicates for each in map(member.heard, streams) if each):
            return f"got {duplicates} duplicates"
        if self._kind is Protection.HITLESS:
            lost = [each.times[number] for each in streams for number in member.missing(each)]
            return f"lost {len(lost)} datagrams, from {min(lost):.3f}s on," if lost else None
        allowed = SWITCH_TIME + heard.max_delay - heard.min_delay + 1 / stream.rate
        gap = member.longest_gap(stream)
        return f"missed {1000 * gap:.0f} ms" if gap > allowed + 1e-6 else None

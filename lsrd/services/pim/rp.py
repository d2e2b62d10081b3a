"""Acts as the RP for the PIM routers on this router's edges (RFC 7761, section 4.4.2).

A Register's packet enters the data plane as if it had come natively, so the group's mode builds its
tree as for any local source. Once that tree has a branch the stream is joined, and a Register-Stop
follows the native data. While the DR goes on sending Null-Registers, the tree is kept from going
idle, so that a later member gets the stream at once.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

from lsrd.clock import SoftState
from lsrd.core.backlog import Backlog
from lsrd.core.batch import Batch
from lsrd.core.by_group import ByGroup
from lsrd.core.protocol import RouterContext, Row
from lsrd.forwarding import ipv4, ipv6, mpls
from lsrd.forwarding.drops import Drop
from lsrd.forwarding.entry import Address, Entry, Flow, Mac
from lsrd.forwarding.plane import MAX_DIVERSIONS, Report
from lsrd.services.demand import Demand
from lsrd.services.membership.service import Membership
from lsrd.services.neighbors.service import Neighbors
from lsrd.services.pim.limits import EdgeLimits
from lsrd.services.pim.merge import RegisterMerge, with_finished_checksum
from lsrd.services.pim.messages import Register, RegisterStop
from lsrd.services.pim.settings import PimSettings

_STOP_DELAY = 0.05
"""Seconds from the first native packet to the Register-Stop, for the DR to send its backlog."""
_ECHO_DELAY = 0.02
"""Seconds that a Register's packet waits for its native copy, before it goes back to its edge."""
_LONGEST_LAG = 1.0
"""Seconds by which a datagram's Register may follow its native copy."""
_MERGE_IDLE_TIME = 3.0
_NATIVE_MEMORY = 20.0
"""Seconds without native data after which a DR that probes is left to register again."""
_LONGEST_WAIT = 10.0
"""Seconds that a mode may take to give a new stream an entry, before its Registers are stopped."""
_REPORT_DELAY = 0.1
"""Seconds that a registered source may have no entry, before its mode is told of it again."""


class _Answer(NamedTuple):
    """A Register-Stop, with the edge and the MAC from which its Register came."""

    edge: str
    mac: Mac
    stop: RegisterStop


@dataclass(slots=True)
class _Source:
    edge: str
    """The edge on which its packets are accepted. A site's Registers may come by another."""
    limits: EdgeLimits
    answer: _Answer
    started_at: float
    is_registering: bool = False
    """Whether a Register with data has come since the last Register-Stop."""
    merge: RegisterMerge | None = None
    native_since: float | None = None
    """When native data was first seen, or was last seen at a Null-Register."""
    packets: int = 0
    """The entry's packet count when last read. Only native data can have raised it since."""


class RendezvousPoint:
    """The registered sources. `changed` is called when `edge_to_join` may have a new answer."""

    def __init__(self, router: RouterContext, changed: Callable[[Flow], None]) -> None:
        self._router = router
        self._host = host = router.host
        self._settings = router.settings.section_of(PimSettings)
        self._membership = router.get(Membership)
        self._neighbors = router.get(Neighbors)
        self._demand = router.get(Demand)
        self._changed = changed
        self._sources: ByGroup[Flow, _Source] = ByGroup()
        self._limits: dict[tuple[str, int], EdgeLimits] = {}
        self._keepalives: SoftState[Flow] = SoftState(host.clock, self._on_keepalive_expired)
        self._reports_due: SoftState[Flow] = SoftState(host.clock, self._report_to_mode)
        self._merges: SoftState[Flow] = SoftState(host.clock, self._end_merge)
        self._stops_due: SoftState[Flow] = SoftState(host.clock, self._send_stop)
        self._entries_changed: Batch[Flow, None] = Batch(host.clock, self._on_entries)
        self._to_review = Backlog(host.clock, self._review)
        self._membership.subscribe(self._on_members)

    def __contains__(self, flow: Flow) -> bool:
        return flow in self._keepalives

    def start(self) -> None:
        self._host.table.subscribe(self._on_entry)

    def edge_to_join(self, flow: Flow) -> str | None:
        """Return a registered source's edge, if there are members on that very edge.

        No tree has a branch for those, but only the RP can know that they need the stream.
        """
        source = self._sources.get(flow)
        is_wanted = source and source.edge in self._membership.interfaces_wanting(flow)
        return source.edge if source and is_wanted else None

    def on_register(self, edge: str, mac: Mac, register: Register) -> None:
        """Handle a Register for `pim.rp` that has arrived on an edge with `pim`."""
        flow = register.flow
        answer, edges = _Answer(edge, mac, register.stop), self._host.edges_toward(flow.source)
        source = None
        if self._may_register(edge, register, edges):
            source = self._sources.get(flow) or self._admit(flow, edges[0], answer)
        if source is None:
            self._send(answer)
            return
        source.answer = answer
        self._keepalives.hold(flow, self._settings.keepalive)
        self._keep_tree(flow)
        if not register.packet:
            self._on_null_register(flow, source)
        elif edge in edges:
            self._on_data(flow, source, register.packet)
        else:  # the packet may be forged, but a Join can bring only the real source's
            self._host.table.count(Drop.FOREIGN_SOURCE)
            self._send_stop(flow)

    def null_registers(self, edge: str, version: int) -> Iterator[Register]:
        """Yield a Null-Register for each source that was registered on an edge, as from its DR."""
        for flow in self._keepalives:
            came_by, _, stop = self._sources[flow].answer
            if (came_by, flow.group.version) == (edge, version):
                yield Register(stop.dr, stop.address, flow, None)

    def review(self) -> None:
        """Check every source again, after a change to the routes, the edges or the config."""
        self._to_review.add(self._keepalives)

    def rows(self) -> Iterator[Row]:
        for flow in self._keepalives:
            source = self._sources[flow]
            state = "registering" if source.is_registering else "native"
            yield {
                "interface": source.edge,
                "source": str(flow.source),
                "group": str(flow.group),
                "dr": str(source.answer.stop.dr),
                "state": state if source.is_registering or self._is_wanted(flow) else "unwanted",
                "expires": round(self._keepalives.remaining(flow), 1),
            }

    def _on_data(self, flow: Flow, source: _Source, packet: bytes) -> None:
        source.is_registering = True
        if not (source.merge or self._is_native(flow, source) or self._is_unwanted(flow, source)):
            self._start_merge(flow, source)
        if source.merge:
            self._merges.hold(flow, _MERGE_IDLE_TIME)
            if source.merge.is_first_copy(packet, is_native=False):
                self._forward_registered(flow, source, with_finished_checksum(packet))
            else:  # native data is ahead, so later Registers bring nothing new
                self._end_merge(flow)
        elif not self._is_native(flow, source):
            is_unwanted = self._is_unwanted(flow, source)
            self._host.table.count(Drop.NO_OUT_BRANCH if is_unwanted else Drop.TABLE_FULL)
        is_switched = source.native_since is not None and flow not in self._stops_due
        if not source.merge or is_switched or self._is_unwanted(flow, source):
            self._send_stop(flow)

    def _on_null_register(self, flow: Flow, source: _Source) -> None:
        """Answer with a Register-Stop, unless the stream is wanted and does not come natively."""
        now, packets = self._host.clock.time(), self._host.table.plane.counters(flow).packets
        if not source.merge:
            if packets not in (0, source.packets):
                source.native_since = now
            elif source.native_since is not None and now > source.native_since + _NATIVE_MEMORY:
                source.native_since = None
            source.packets = packets
        if source.native_since is not None or not self._has_branch(flow):
            self._send_stop(flow)

    def _start_merge(self, flow: Flow, source: _Source) -> None:
        if len(self._merges) >= MAX_DIVERSIONS:  # a further stream is only joined
            return
        source.merge = RegisterMerge()
        self._merges.hold(flow, _MERGE_IDLE_TIME)
        self._host.table.plane.divert(flow, partial(self._on_native, flow, source))
        # The kernel may have forwarded a native packet just before the diversion began.
        if source.native_since is None and self._is_native(flow, source):
            self._end_merge(flow)
            source.native_since = self._host.clock.time()

    def _on_native(self, flow: Flow, source: _Source, packet: bytes) -> None:
        now = self._host.clock.time()
        is_new = not source.merge or source.merge.is_first_copy(packet, is_native=True)
        if source.native_since is None:
            source.native_since = now
            self._stops_due.hold(flow, _STOP_DELAY)
            self._report(flow, source, "comes natively", "native")
        if is_new:
            self._inject(flow, source, packet)
            if now >= source.native_since + _LONGEST_LAG:
                self._end_merge(flow)

    def _end_merge(self, flow: Flow) -> None:
        source = self._sources[flow]
        if source.merge:
            source.merge = None
            source.packets = self._host.table.plane.counters(flow).packets
            self._merges.drop(flow)
            self._host.table.plane.divert(flow, None)

    def _forward_registered(self, flow: Flow, source: _Source, packet: bytes) -> None:
        if source.merge and self.edge_to_join(flow):
            echo = partial(self._echo, source.edge, source.merge, packet)
            self._host.clock.call_at(self._host.clock.time() + _ECHO_DELAY, echo)
        self._inject(flow, source, packet)

    def _echo(self, edge: str, merge: RegisterMerge, packet: bytes) -> None:
        """Send a packet back to the members on its own edge, unless it has been there natively."""
        ip, ttl = (ipv4, packet[8]) if packet[0] >> 4 == 4 else (ipv6, packet[7])
        if ttl > 1 and merge.lacks_native_copy(packet) and edge in self._neighbors.elected_lans:
            self._host.table.plane.send_packet(edge, ip.with_ttl(packet, ttl - 1))

    def _inject(self, flow: Flow, source: _Source, packet: bytes) -> None:
        sender = self._host.table.senders.get(flow)
        mac = (sender and sender.mac) or source.answer.mac
        self._host.table.plane.inject(source.edge, mpls.plain_frame(packet, mac))

    def _is_native(self, flow: Flow, source: _Source) -> bool:
        packets = self._host.table.plane.counters(flow).packets
        return source.native_since is not None or packets not in (0, source.packets)

    def _has_branch(self, flow: Flow) -> bool:
        entry = self._host.table.installed(flow)
        return bool(entry and entry.has_copies)

    def _is_wanted(self, flow: Flow) -> bool:
        return self._has_branch(flow) or self.edge_to_join(flow) is not None

    def _is_unwanted(self, flow: Flow, source: _Source) -> bool:
        """Tell whether nobody wants a stream. Until its mode has decided, that is not known."""
        has_waited = self._host.clock.time() >= source.started_at + _LONGEST_WAIT
        is_decided = has_waited or self._host.table.installed(flow) is not None
        return is_decided and not self._is_wanted(flow)

    def _may_register(self, edge: str, register: Register, toward_source: list[str]) -> bool:
        """Tell whether a Register may start or refresh a source. If not, count it."""
        flow, policy = register.flow, self._membership.policy
        who = f"{register.address} on {edge} registers {flow}"
        if not toward_source or not policy.settings_of(toward_source[0]).pim:
            self._host.refuse(Drop.FOREIGN_SOURCE, f"{who}, which is behind no edge with pim")
        elif refusal := policy.send_refusal(edge, flow.group) or policy.send_refusal(
            toward_source[0], flow.group
        ):
            policy.count(refusal)
        elif self._membership.needs_source(flow.group):  # RFC 7761, section 4.8.1
            if register.packet:
                self._host.refuse(Drop.WRONG_MODE, f"{who}, but the group is source-specific here")
        else:
            return True
        return False

    def _admit(self, flow: Flow, edge: str, answer: _Answer) -> _Source | None:
        key = answer.edge, flow.group.version
        if key not in self._limits:
            self._limits[key] = EdgeLimits(self._host, self._router.settings, *key)
        if not self._limits[key].take(flow, "a Register of"):
            return None
        source = _Source(edge, self._limits[key], answer, self._host.clock.time())
        self._sources[flow] = source
        self._keepalives.hold(flow, self._settings.keepalive)
        self._host.table.keep_alive(flow, True)
        self._demand.set_lapsed(flow, False)
        self._report(flow, source, f"is registered by {answer.stop.dr}", "received")
        self._changed(flow)
        return source

    def _on_keepalive_expired(self, flow: Flow) -> None:
        self._forget(flow)
        self._demand.set_lapsed(flow, True)

    def _forget(self, flow: Flow) -> None:
        self._end_merge(flow)
        source = self._sources[flow]
        del self._sources[flow]
        for timers in self._keepalives, self._reports_due, self._stops_due:
            timers.drop(flow)
        source.limits.release(flow)
        self._host.table.keep_alive(flow, False)
        self._report(flow, source, "is no longer registered", "ended")
        self._changed(flow)

    def _review(self, flow: Flow) -> None:
        source = self._sources.get(flow)
        if source and not (
            (source.edge, flow.group.version) in self._neighbors.pim_lans
            and source.answer.stop.address == self._settings.rp_for(flow.group)
            and self._host.edges_toward(flow.source)[:1] == [source.edge]
            and not self._membership.policy.send_refusal(source.edge, flow.group)
            and not self._membership.needs_source(flow.group)
        ):
            self._forget(flow)

    def _keep_tree(self, flow: Flow) -> None:
        if not (self._host.table.get(flow) or flow in self._reports_due):
            self._reports_due.hold(flow, _REPORT_DELAY)

    def _report_to_mode(self, flow: Flow) -> None:
        """Report a stream to its mode as if a packet had come, since its DR now sends none."""
        source = self._sources[flow]
        self._router.on_report(Report(Drop.NO_ENTRY, flow, source.edge, source.answer.mac, flow))

    def _on_members(self, group: Address) -> None:
        for flow in self._sources.of(group):
            self._entries_changed.put(flow, None)

    def _on_entry(self, entry: Entry) -> None:
        if self._keepalives and isinstance(entry.id, Flow) and entry.id in self._keepalives:
            self._entries_changed.put(entry.id, None)

    def _on_entries(self, flows: dict[Flow, None]) -> None:
        for flow in flows:
            if source := self._sources.get(flow):
                self._changed(flow)
                self._keep_tree(flow)
                if source.is_registering and self._is_unwanted(flow, source):
                    self._send_stop(flow)

    def _send_stop(self, flow: Flow) -> None:
        source = self._sources[flow]
        source.is_registering = False
        self._stops_due.drop(flow)
        self._send(source.answer)

    def _send(self, answer: _Answer) -> None:
        """Send a Register-Stop, unless another lsrd router on the LAN speaks for the domain."""
        edge, mac, stop = answer
        if edge in self._neighbors.elected_lans:
            self._host.send(edge, stop, self._toward_dr(edge, stop.dr) or mac)

    def _toward_dr(self, edge: str, dr: Address) -> Mac | None:
        """Return the MAC of the next hop to a DR. Its Register may have come by way of a relay."""
        lan = self._neighbors.pim_lans.get((edge, dr.version))
        gateways = (
            hop.gateway or dr for hop in self._host.routes.lookup(dr) if hop.interface == edge
        )
        neighbors = map(lan.owner_of, [dr, *gateways]) if lan else ()
        return next((each.mac for each in neighbors if each), None)

    def _report(self, flow: Flow, source: _Source, what: str, action: str) -> None:
        about = {**flow._asdict(), "interface": source.edge}
        self._host.report("register", f"{flow} on {source.edge} {what}", action=action, **about)

"""Forwards Ethernet frames by the forwarding table, in plain Python and with no I/O.

This forwarder runs in the simulator, in the raw-socket plane, and as the slow path of the eBPF
plane. The eBPF program makes the same decisions in the same order, and the conformance tests check
that the two agree.

A labelled frame is forwarded by its top label (RFC 3032). The payload is parsed as IP only where
the last label is popped, where a copy must be fragmented or addressed to its group, and where the
packet's source or an LSP ping has to be recognised.
"""

from collections import Counter
from collections.abc import Callable, Collection, Mapping
from ipaddress import IPv4Address, ip_network

from lsrd.clock import Clock
from lsrd.forwarding import compiled, ipv4, ipv6, keys, lookup
from lsrd.forwarding.bier import BIER_PORT
from lsrd.forwarding.bift import BierSwitch
from lsrd.forwarding.broadcasts import BroadcastFilter
from lsrd.forwarding.compiled import CompiledEntry, EntriesByInterface
from lsrd.forwarding.drops import Drop
from lsrd.forwarding.entry import (
    BIER,
    ENTROPY_INDICATOR,
    ETH_MPLS,
    ETH_MPLS_MULTICAST,
    LIMITED_BROADCAST,
    LOCAL,
    POPS,
    ROUTER_ALERT,
    Action,
    Address,
    AnySource,
    Branch,
    Entry,
    Flow,
    Label,
    Port,
    Prefix,
    Protection,
    Role,
    Space,
    TreeId,
    X,
)
from lsrd.forwarding.functions import FunctionRunner
from lsrd.forwarding.hold import HoldQueue
from lsrd.forwarding.keys import Key
from lsrd.forwarding.local import Listeners, LocalStreams
from lsrd.forwarding.mpls import (
    ETHERNET,
    label_at,
    plain_frame,
    start_of_ip,
    start_of_payload,
    with_ttl,
)
from lsrd.forwarding.packet import Packet
from lsrd.forwarding.plane import Counters, PlaneLimits, PlaneListener, Report, ReportLimiter
from lsrd.forwarding.policy import Policy, PolicyFilter
from lsrd.forwarding.prefixes import PrefixMap
from lsrd.forwarding.protection import ProtectionState, numbered
from lsrd.forwarding.replicator import Replicator

_LIMITED_BROADCAST = LIMITED_BROADCAST.packed
_ALL_ROUTERS = IPv4Address("224.0.0.2").packed
_LEFT_TO_THE_KERNEL = Action.ROUTE, Action.WATCH
_NEVER_AT_THE_BOTTOM = frozenset((ROUTER_ALERT, ENTROPY_INDICATOR, *lookup.SPACE_UNDER))


class Forwarder:
    """A `DataPlane` that does no I/O: frames come in by `receive`, and leave by `transmit`."""

    def __init__(
        self,
        clock: Clock,
        listener: PlaneListener,
        transmit: Callable[[str, bytes, int], object],
        limits: PlaneLimits,
        route: Callable[[bytes], object] = lambda packet: None,
        deliver: Callable[[int, bytes], object] = lambda index, packet: None,
        protection: ProtectionState | None = None,
    ) -> None:
        """`route` passes an IP packet to the kernel, which has not seen it, to be routed.

        `deliver` passes one to the router's programs that have joined on the interface of an index.
        """
        self._listener = listener
        self._protection = protection or ProtectionState(clock)
        self._ports: dict[str, Port] = {}
        self._entries: dict[Key, CompiledEntry] = {}
        self._by_interface: EntriesByInterface[Key] = EntriesByInterface()
        self._prefixes: PrefixMap[Prefix] = PrefixMap()
        self._broadcasts = BroadcastFilter()
        self._policy: PolicyFilter | None = None
        self._diverted: dict[bytes, Callable[[bytes], object]] = {}
        self._reporting_edges: Collection[str] = ()
        self._route = route
        self._executed: list[tuple[CompiledEntry, int, int]] | None = None
        """During `receive_repeatable`, each entry that has matched, with its earlier counters."""
        self._drops: Counter[Drop] = Counter()
        self._held: HoldQueue[Key, Packet] = HoldQueue(clock, limits, self._drops)
        self._limiter = ReportLimiter(clock)
        self._sources: Mapping[Prefix, str | None] = {}
        self._homes: Mapping[Prefix, str] = {}
        self._local = local = LocalStreams(clock, deliver)
        self._replicator = Replicator(listener, transmit, route, self._drops, self._limiter, local)
        self._bier = BierSwitch(self._replicator, self._drops, self._is_denied)
        self._functions = FunctionRunner(
            clock, self._ports, self._replicator, self._drops, self._is_denied, self._receive_inner
        )

    def set_port(self, port: Port) -> None:
        if self._ports.get(port.name) != port:
            self._ports[port.name] = port
            self._recompile(port.name)

    def remove_port(self, name: str) -> None:
        if self._ports.pop(name, None):
            self._recompile(name)

    def install(self, entry: Entry) -> None:
        key = keys.of_tree(entry.id)
        if old := self._entries.get(key):
            self._protection.forget(old.entry, entry)
        self._by_interface.replace(key, old.entry if old else None, entry)
        state = self._protection.merge_for(entry), self._protection.numbering_for(entry)
        self._entries[key] = CompiledEntry(entry, self._ports, self.counters(entry.id), *state)
        if isinstance(entry.id, Prefix):
            self._prefixes[entry.id] = entry.id
        for waiting in self._waiting_for(entry.id):
            for packet in self._held.take(waiting):
                self._look_up(waiting, packet)

    def remove(self, tree: TreeId) -> None:
        if old := self._entries.pop(key := keys.of_tree(tree), None):
            self._by_interface.replace(key, old.entry, None)
            self._protection.forget(old.entry, None)
        if isinstance(tree, Prefix):
            self._prefixes.discard(tree)

    def discard(self, tree: TreeId, reason: Drop) -> None:
        for waiting in self._waiting_for(tree):
            self._drops[reason] += len(self._held.take(waiting))

    def prolong_hold(self, tree: TreeId, seconds: float) -> None:
        for waiting in self._waiting_for(tree):
            self._held.prolong(waiting, seconds)

    def lease(self, interface: str, seconds: float | None) -> None:
        """Do nothing, since this plane stops when its router does."""

    def set_table_lease(self, seconds: float) -> None:
        """Do nothing, since this plane stops when its router does."""

    def set_sources(self, sources: Mapping[Prefix, str | None]) -> None:
        self._sources = sources
        self._replicator.sources = PrefixMap([*sources.items(), *self._homes.items()])

    def set_homes(self, homes: Mapping[Address, str]) -> None:
        prefixes = {ip_network(address): edge for address, edge in homes.items()}
        if prefixes != self._homes:
            self._homes = prefixes
            self._local.set_homes(homes)
            self.set_sources(self._sources)

    def set_listeners(self, listeners: Listeners, filtered: Collection[int] = ()) -> None:
        self._local.set_listeners(listeners)

    def set_broadcast_ports(self, ports: Collection[int]) -> None:
        self._broadcasts.ports = frozenset(ports)

    @property
    def broadcast_ports(self) -> frozenset[int]:
        return self._broadcasts.ports

    def set_policy(self, policy: Policy) -> None:
        self._policy = PolicyFilter(policy) if any(policy.rules()) else None

    def inject(self, interface: str, frame: bytes) -> None:
        self.receive(interface, frame, is_injected=True)

    def send_packet(self, interface: str, packet: bytes) -> None:
        frame, is_ipv6 = plain_frame(packet), packet[0] >> 4 == 6
        if port := self._ports.get(interface):
            whole = Packet(port, frame, ETHERNET, 256, 0, is_ipv6, len(frame))
            assert whole.flow
            entry = Entry(whole.flow, None, (Branch(interface),), split_horizon=False)
            self._replicator.replicate(CompiledEntry(entry, self._ports, Counters()), whole)

    def divert(self, flow: Flow, receive: Callable[[bytes], object] | None) -> None:
        key = keys.of_flow(flow)
        if receive is None:
            self._diverted.pop(key, None)
        else:
            self._diverted[key] = receive
            for packet in self._held.take(key):
                self._look_up(key, packet)

    def block(self, flow: Flow, interface: str, is_blocked: bool) -> None:
        blocked = self._replicator.blocked
        (blocked.add if is_blocked else blocked.discard)((keys.of_flow(flow), interface))

    def set_reporting_edges(self, interfaces: Collection[str]) -> None:
        self._reporting_edges = frozenset(interfaces)

    def route(self, packet: bytes) -> None:
        self._route(packet)

    def counters(self, tree: TreeId) -> Counters:
        found = self._entries.get(keys.of_tree(tree))
        return Counters(found.packets, found.bytes) if found else Counters()

    def tree_in_use(self, flow: Flow) -> TreeId | None:
        return self._protection.tree_in_use(flow)

    def drops(self) -> Mapping[Drop, int]:
        return self._drops.copy()

    def receive(self, interface: str, frame: bytes, is_injected: bool = False) -> None:
        """Forward, deliver, hold or drop a frame that has arrived on an interface."""
        port = self._ports.get(interface)
        if port is None:
            if interface == BIER:  # the eBPF program has removed the header, and then punted it
                self._receive_inner(BIER_PORT, frame)
            return
        if len(frame) < ETHERNET:
            self._drops[Drop.MALFORMED] += 1
        elif frame[0] & 1 or frame.startswith(port.mac):
            ethertype = frame[12] << 8 | frame[13]
            if ethertype == ipv4.ETH_IPV4:
                self._receive_ipv4(port, frame, is_injected)
            elif ethertype == ipv6.ETH_IPV6:
                self._receive_ipv6(port, frame, is_injected)
            elif ethertype in (ETH_MPLS, ETH_MPLS_MULTICAST):
                space = Space.UNICAST if ethertype == ETH_MPLS else Space.MULTICAST
                self._receive_labelled(port, frame, space)

    def receive_repeatable(self, interface: str, frame: bytes) -> list[tuple[CompiledEntry, int]]:
        """Receive a frame, and return the entries that counted it, each with the bytes.

        The list is empty unless the frame was simply forwarded, so that its stream's next frame
        would get the same copies and counts, and change nothing else. The simulator relies on that.
        """
        drops = self._drops.total()
        self._executed = []
        self.receive(interface, frame)
        executed, self._executed = self._executed, None
        if not executed or self._drops.total() != drops or self._local.listeners:
            return []
        last = executed[-1][0].entry
        is_simple = all(each.is_stateless and each.packets == n + 1 for each, n, _ in executed)
        if not (is_simple and (last.bift or last.action is Action.FORWARD)):
            return []
        return [(each, each.bytes - before) for each, _, before in executed]

    def observe(self, on_copy: Callable[[bytes, bytes], object]) -> None:
        """Call `on_copy` before each copy is sent, with the received frame and the copy's labels.

        The labels are as on the wire, with any control word or BIER header. A packet that is passed
        to the kernel has none.
        """
        self._replicator.on_copy = on_copy

    def takes(self, destination: bytes) -> bool:
        """Tell whether this plane forwards plain unicast to an address, in place of the kernel."""
        prefix = self._prefixes.match_packed(destination)
        return prefix is not None and self._entries[prefix].entry.action not in _LEFT_TO_THE_KERNEL

    def _recompile(self, interface: str) -> None:
        """Recompile the branches of every entry that uses an interface which has changed."""
        for each in map(self._entries.__getitem__, self._by_interface.of(interface)):
            each.branches = compiled.compile_branches(each.entry, self._ports)

    def _waiting_for(self, tree: TreeId) -> list[Key]:
        """Return the keys of the hold queues whose packets an entry for this tree would match."""
        key = keys.of_tree(tree)
        if isinstance(tree, AnySource):
            return [
                flow
                for flow in self._held
                if isinstance(flow, bytes) and keys.group_of(flow) == key
            ]
        return [key] if key in self._held else []

    def _receive_ipv4(self, port: Port, frame: bytes, is_injected: bool) -> None:
        if len(frame) < ETHERNET + ipv4.HEADER:
            self._drops[Drop.MALFORMED] += 1
        elif frame[ETHERNET + 9] in (ipv4.IGMP, ipv4.PIM) or frame[30:34] == _ALL_ROUTERS:
            self._listener.on_frame(port.name, frame)
        elif frame[ETHERNET + 16] == ipv4.LOOPBACK and port.role is Role.CORE:
            self._listener.on_frame(port.name, frame)  # an LSP ping, whose last label was popped
        elif (key := self._ipv4_key(frame, ETHERNET)) is not None:
            ttl, tc = frame[ETHERNET + 8], frame[ETHERNET + 1] >> 5
            if end := ipv4.end_of_packet(frame, ETHERNET):
                packet = Packet(port, frame[:end], ETHERNET, ttl, tc, False, end)
                self._receive_plain(key, packet, is_injected)
            else:
                self._drops[Drop.MALFORMED] += 1

    def _receive_ipv6(self, port: Port, frame: bytes, is_injected: bool) -> None:
        if len(frame) < ETHERNET + ipv6.HEADER:
            self._drops[Drop.MALFORMED] += 1
        elif ipv6.is_mld(frame, ETHERNET) or ipv6.is_pim(frame, ETHERNET):
            self._listener.on_frame(port.name, frame)
        elif (key := keys.of_ipv6(frame, ETHERNET)) is not None:
            ttl, tc = frame[ETHERNET + 7], frame[ETHERNET] >> 1 & 7
            if end := ipv6.end_of_packet(frame, ETHERNET):
                packet = Packet(port, frame[:end], ETHERNET, ttl, tc, True, end)
                self._receive_plain(key, packet, is_injected)
            else:
                self._drops[Drop.MALFORMED] += 1

    def _receive_plain(self, key: Key, packet: Packet, is_injected: bool) -> None:
        packet.is_injected = is_injected
        if packet.port.name == LOCAL:
            for each in self._local.take_in(packet, self._ports, self.send_packet):
                self._look_up(each.addresses, each)
            return
        if self._local.listeners and not is_injected:
            self._local.on_arrival(packet.addresses, packet.port.index)
        self._look_up(key, packet)

    def _receive_inner(self, port: Port, frame: bytes) -> None:
        """Look up the plain frame that remains once BIER's or a mode's header is removed."""
        is_ipv6 = frame[ETHERNET] >> 4 == 6
        tc = frame[ETHERNET] >> 1 & 7 if is_ipv6 else frame[ETHERNET + 1] >> 5
        end = (ipv6 if is_ipv6 else ipv4).end_of_packet(frame, ETHERNET)
        self._look_up_payload(Packet(port, frame, ETHERNET, 255, tc, is_ipv6, end or 0))

    def _receive_labelled(self, port: Port, frame: bytes, space: Space) -> None:
        if port.role is Role.EDGE:
            self._drops[Drop.LABEL_ON_EDGE] += 1
        elif len(frame) < ETHERNET + 4:
            self._drops[Drop.MALFORMED] += 1
        else:
            ttl, tc = frame[ETHERNET + 3], frame[ETHERNET + 2] >> 1 & 7
            self._look_up_labels(Packet(port, frame, start_of_payload(frame), ttl, tc), space)

    def _ipv4_key(self, frame: bytes, ip: int) -> Key | None:
        """Return the key of an IPv4 packet, or None if lsrd does not forward such a packet."""
        destination = frame[ip + 16 : ip + 20]
        if destination == _LIMITED_BROADCAST:
            packet = frame[ip : ipv4.end_of_packet(frame, ip) or ip]
            ours = bool(packet) and packet[9] == ipv4.UDP and self._broadcasts.admits(packet)
        elif destination[0] >> 4 == 14:
            ours = not destination.startswith(b"\xe0\0\0")
        else:
            return self._prefixes.match_packed(destination)
        return frame[ip + 12 : ip + 20] if ours else None

    def _look_up_labels(self, packet: Packet, space: Space) -> None:
        """Pop any reserved labels, and then look up the first other label or else the payload."""
        frame = packet.frame
        while packet.top < packet.payload:
            label = label_at(frame, packet.top)
            if frame[packet.top + 3] < packet.ttl:  # a pop never raises a TTL
                packet.ttl = frame[packet.top + 3]
            if label == X:
                message = frame[:ETHERNET] + with_ttl(frame[packet.top :], packet.ttl)
                self._listener.on_frame(packet.port.name, message)
                return
            packet.top += 4
            if label in _NEVER_AT_THE_BOTTOM and packet.top == packet.payload:
                self._drops[Drop.MALFORMED] += 1
                return
            if label == ROUTER_ALERT:
                if packet.is_echo():
                    self._replicator.deliver(packet)
                packet.is_alerted = True
            elif (key := lookup.label_key(label, space, self._entries, packet.pop_label)) is None:
                space = Space.UNICAST
            elif packet.top == packet.payload and not frame[packet.top - 2] & 1:
                self._drops[Drop.MALFORMED] += 1  # the stack is cut short, or too deep to pop
                return
            else:
                self._look_up(key, packet)
                return
        self._look_up_payload(packet)

    def _look_up_payload(self, packet: Packet) -> None:
        """Look up the IP packet whose last label has been popped."""
        if not packet.is_ip():
            self._drops[Drop.MALFORMED] += 1
            return
        packet.trim()
        packet.ttl = min(packet.ttl, packet.ip_ttl)
        find_key = keys.of_ipv6 if packet.is_ipv6 else self._ipv4_key
        if packet.is_to_loopback():
            self._replicator.deliver(packet)
        elif (key := find_key(packet.frame, packet.payload)) is not None:
            self._look_up(key, packet)
        elif not packet.is_ipv6 and ipv4.is_unicast(packet.destination):
            self._route_popped(packet)
        else:
            self._drops[Drop.NO_ENTRY] += 1

    def _look_up(self, key: Key, packet: Packet) -> None:
        """Execute the entry for a key. Without one, hold the packet and report it."""
        found = self._entries.get(key)
        if self._policy and isinstance(key, bytes | tuple) and self._is_denied(packet, found):
            self._drops[Drop.DENIED] += 1
            return
        if isinstance(key, bytes):
            from_edge = packet.port.role is Role.EDGE
            is_diverted = key in self._diverted and from_edge and not packet.is_injected
            if is_diverted and not (self._is_foreign(packet) or _has_wrong_sender(packet, found)):
                self._diverted[key](packet.frame[packet.payload :])
                return
            is_new_source = from_edge and found is None
            shared = self._entries.get(keys.group_of(key))
            found = lookup.match_flow(found, shared, from_edge, packet.passes_rpf)
            if is_new_source and (found or packet.ttl > 1) and self._is_foreign(packet):
                self._drop_on_edge(Drop.FOREIGN_SOURCE, packet)
                return
        if found is not None:
            self._execute(found, packet)
        elif packet.ttl <= 1:
            self._expire(packet)
        else:
            self._executed = None  # a held packet is not repeatable
            first = key not in self._held
            held = self._held.add(key, packet, len(packet.frame), packet.port.name)
            if self._limiter.allows(key, force=first and held):
                missing = Label(Space(key[0]), key[1]) if isinstance(key, tuple) else packet.flow
                assert missing, "a key that is no label was taken from an IP header"
                self._report(Drop.NO_ENTRY, missing, packet)

    def _is_denied(self, packet: Packet, found: CompiledEntry | None = None) -> bool:
        """Tell whether the policy forbids the IP packet inside. `found` says how to locate it."""
        if self._policy is None:
            return False
        if found and found.entry.function:
            flow = packet.flow_at(start_of_ip(packet.frame, packet.payload))
        elif packet.is_ip():
            return self._policy.denies(packet.port.name, packet.destination)
        elif found and found.entry.protection is Protection.HITLESS:
            flow = packet.flow_under_control_word
        else:
            return False
        return flow is not None and self._policy.denies(packet.port.name, flow.group.packed)

    def _is_foreign(self, packet: Packet) -> bool:
        """Tell whether a packet came in on another edge than the one that its source is behind."""
        return self._replicator.sources.match_packed(packet.source) != packet.port.name

    def _execute(self, found: CompiledEntry, packet: Packet) -> None:
        """Make the RPF and TTL checks, count the packet, and carry out the entry's action."""
        entry, action = found.entry, found.entry.action
        if self._executed is not None:
            self._executed.append((found, found.packets, found.bytes))
        if action in _LEFT_TO_THE_KERNEL:
            if not (packet.is_alerted and isinstance(entry.id, Label)):
                self._leave_to_kernel(entry, packet)
                return
            # Linux's own MPLS drops a frame with a Router Alert, so it is switched here.
            action = Action.FORWARD if entry.branches else Action.EXIT
        if not packet.passes_rpf(found):
            self._drop_and_report(Drop.WRONG_IN_BRANCH, entry.id, packet)
            return
        if entry.ttl_limit < packet.ttl:
            packet.ttl = entry.ttl_limit
        if found.is_ordinary and packet.ttl > 1:
            found.packets += 1
            found.bytes += len(packet.frame) - packet.payload
            if not self._replicator.replicate(found, packet):
                self._drop_and_report(Drop.NO_OUT_BRANCH, entry.id, packet)
        elif entry.bift:
            if plain := self._bier.switch(found, entry.bift, packet):
                self._receive_inner(BIER_PORT, plain)
        elif action is Action.FORWARD:
            self._forward(found, packet)
        elif action is Action.EXIT and packet.top < packet.payload:
            self._drops[Drop.BROKEN_LSP] += 1
        else:
            found.count(packet)
            if action in POPS and isinstance(entry.id, Label):
                self._look_up_labels(packet, Space.UNICAST)
            else:  # an entry for plain IP has no label to pop, so it ends here too
                self._replicator.deliver(packet)

    def _forward(self, found: CompiledEntry, packet: Packet) -> None:
        """Forward a packet that needs more than a copy on each branch."""
        entry = found.entry
        if packet.ttl <= 1:
            self._expire(packet)
            if isinstance(entry.id, Prefix) and packet.payload == ETHERNET:
                self._replicator.pass_to_kernel(packet)  # so that the kernel tells the sender
            return
        if entry.protection and (fault := self._merge(found, packet)):
            self._drops[fault] += 1
            return
        found.count(packet)
        if entry.function:
            if not self._functions.run(entry, packet):
                self._drop_and_report(Drop.NO_OUT_BRANCH, entry.id, packet)
            return
        strings = () if packet.port is BIER_PORT else found.bit_strings  # never back into BIER
        for piece in numbered(found, packet) if found.numbering else (packet,):
            if not (self._replicator.replicate(found, piece) or strings):
                self._drop_and_report(Drop.NO_OUT_BRANCH, entry.id, piece)
        for each in strings:
            self._bier.impose(self._entries.get((Space.UNICAST, each.label)), each, packet)

    def _merge(self, found: CompiledEntry, packet: Packet) -> Drop | None:
        """Mark a protected packet as redundant if the members get it from another tree.

        Return a reason only if the packet must be dropped on every branch.
        """
        if found.entry.protection is Protection.HITLESS and not packet.pop_control_word():
            return Drop.MALFORMED
        if found.merge:
            if not packet.is_ip():
                return Drop.MALFORMED
            if not found.merge.accepts(found.entry.id, packet):
                packet.is_redundant = True
                self._drops[Drop.REDUNDANT] += 1
        return None

    def _expire(self, packet: Packet) -> None:
        if packet.is_echo():  # an LSP is traced with pings whose TTL runs out
            self._replicator.deliver(packet)
            return
        self._drops[Drop.TTL_EXPIRED] += 1
        if packet.payload > ETHERNET and packet.is_unicast_ip() and self._limiter.allows_expiry():
            self._listener.on_ttl_expired(packet.port.name, packet.frame)

    def _route_popped(self, packet: Packet) -> None:
        """Have the kernel route a packet whose LSP ends here.

        If its TTL allows no further hop, the kernel's error would lack the labels.
        """
        has_expired = packet.ttl <= 1 and not self._listener.has_address(packet.destination)
        if has_expired and self._limiter.allows_expiry():
            self._listener.on_ttl_expired(packet.port.name, packet.frame)
        else:
            self._replicator.pass_to_kernel(packet)

    def _leave_to_kernel(self, entry: Entry, packet: Packet) -> None:
        # If the packet came with labels, the kernel has not seen it as IP.
        if packet.payload > ETHERNET and isinstance(entry.id, Prefix):
            self._route_popped(packet)
        if entry.action is Action.WATCH and self._limiter.allows(entry.id):
            self._report(Drop.NO_ENTRY, entry.id, packet)

    def _drop_and_report(self, reason: Drop, tree: TreeId, packet: Packet) -> None:
        """Count a drop, and report it at a limited rate."""
        if packet.port.role is Role.EDGE:
            self._drop_on_edge(reason, packet)
            return
        self._drops[reason] += 1
        if self._limiter.allows((tree, packet.port.name, packet.frame[6:12])):
            self._report(reason, tree, packet)

    def _drop_on_edge(self, reason: Drop, packet: Packet) -> None:
        self._drops[reason] += 1
        edge = packet.port.name
        if edge not in self._reporting_edges or packet.is_injected:
            return
        if self._limiter.allows((packet.addresses, edge, packet.frame[6:12])):
            assert packet.flow, "an edge takes only plain IP"
            self._report(reason, packet.flow, packet)

    def _report(self, reason: Drop, tree: TreeId, packet: Packet) -> None:
        flow = packet.flow or packet.flow_under_control_word
        self._listener.on_report(Report(reason, tree, packet.port.name, packet.frame[6:12], flow))


def _has_wrong_sender(packet: Packet, found: CompiledEntry | None) -> bool:
    """Tell whether an entry accepts a packet's interface, but only from another MAC."""
    if found is None or packet.passes_rpf(found):
        return False
    return any(each.interface == packet.port.name for each in found.entry.accepts or ())

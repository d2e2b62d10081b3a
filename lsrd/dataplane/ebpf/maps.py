"""Writes the forwarding table into the eBPF program's maps, and reads its counters back.

An entry's branches go into free slots of an array, and one map update then switches the entry over
to them. So the program, which takes no lock, never sees half a change. This module also renews the
leases without which the program stops forwarding after the daemon has died.
"""

import ctypes
import logging
import sys
import time
from collections import deque
from collections.abc import Collection, Iterable, Mapping
from dataclasses import dataclass
from ipaddress import ip_network

from lsrd.clock import Clock, Timer
from lsrd.dataplane.ebpf import bier, layout
from lsrd.dataplane.ebpf.libbpf import BpfObject, Map
from lsrd.forwarding import compiled
from lsrd.forwarding.bier import BIER_PORT
from lsrd.forwarding.drops import Drop
from lsrd.forwarding.entry import (
    LOCAL,
    POPS,
    Action,
    Address,
    Entry,
    Flow,
    InBranch,
    Label,
    Port,
    Prefix,
    Role,
    TreeId,
)
from lsrd.forwarding.local import Listeners
from lsrd.forwarding.plane import MAX_DIVERSIONS, Counters, PlaneLimits
from lsrd.forwarding.policy import Policy

log = logging.getLogger("lsrd.dataplane")

IN_ORDER_TIME = 0.1
"""The most seconds for which a new entry's packets are still punted, so that they do not overtake
earlier packets in the slow path. The program adds to it while the backlog is short.
"""
PREFIX_LEASE = 3.0
"""Seconds for which the kernel goes on labelling plain unicast after the daemon has died."""
MIN_TABLE_LEASE = 5.0
"""The fewest seconds for which all other forwarding goes on after the daemon has died.

With less, a daemon that is only busy could lose its table.
"""
GRACE = 0.1
"""Seconds before a freed slot is used again: far longer than any packet stays in the program."""

_SPARE_COUNTERS = 4096
_MIN_PUNT_TIMES = 512
_MAX_PAYLOAD = 0xFFFF
_PUNTS_ALL = layout.StoredEntry(flags=layout.ACCEPTS_ALL)


def load(limits: PlaneLimits, inherited: Iterable[Map] = ()) -> BpfObject:
    """Load the program, with the inherited maps, and others of the sizes that the limits give."""
    tables = dict.fromkeys(["labels", "flows", "prefixes"], limits.entries)
    tables["flows"] += MAX_DIVERSIONS  # a diverted flow takes a slot even without an entry
    tables |= dict.fromkeys(layout.PROTECTION_MAPS, max(limits.entries // 4, 1))
    arrays = {"branches": limits.branches, "counters": _counters(limits)}
    caches = {"punt_times": max(limits.entries // 16, _MIN_PUNT_TIMES)}
    return BpfObject(tables | arrays | caches, inherited)


def shared_in(array: Map) -> layout.Shared:
    """Return the `shared` map's one value, as a structure in shared memory."""
    return layout.Shared.from_buffer(array.memory(ctypes.sizeof(layout.Shared)))


def _counters(limits: PlaneLimits) -> int:
    return limits.entries + _SPARE_COUNTERS  # a removed entry's counter is not reused at once


class Slots:
    """Allocates runs of consecutive slots in an array that the program reads with no lock."""

    def __init__(self, clock: Clock, size: int) -> None:
        self._clock = clock
        self._taken = bytearray(size)
        self._freed: deque[tuple[float, range]] = deque()
        self._next = 0

    def take(self, count: int) -> range | None:
        """Return `count` consecutive free slots, or None if there is no such run."""
        while self._freed and self._freed[0][0] <= self._clock.time():
            self._mark(self._freed.popleft()[1], taken=False)
        for start in self._next, 0:
            if (first := self._taken.find(bytes(count), start)) >= 0:
                run = range(first, first + count)
                self._mark(run, taken=True)
                self._next = run.stop
                return run
        return None

    def free(self, run: range) -> None:
        self._freed.append((self._clock.time() + GRACE, run))

    def _mark(self, run: range, taken: bool) -> None:
        self._taken[run.start : run.stop] = bytes([taken]) * len(run)


class _NumberMap:
    """A map whose values are numbers, and which is set as a whole. Only changes are written."""

    def __init__(self, bpf_map: Map) -> None:
        self._map = bpf_map
        self._written: Mapping[bytes, int] = {}

    def replace(self, numbers: Mapping[bytes, int]) -> None:
        """Add long prefixes first, and delete them last, so that their packets see no change.

        A prefix's key starts with its length.
        """
        for key, number in sorted(numbers.items() - self._written.items(), reverse=True):
            self._map.put(key, layout.U32.pack(number))
        for key in sorted(self._written.keys() - numbers.keys()):
            self._map.delete(key)
        self._written = numbers


@dataclass(slots=True)
class _Installed:
    """An entry that is in the maps, with the slots that its counter and its branches occupy."""

    entry: Entry
    punt_until: int
    counter: range | None = None
    branches: range | None = None


class KernelTable:
    """The forwarding table in the program's maps.

    An entry whose branches do not fit is written as one that punts its packets to the slow path.
    """

    def __init__(self, bpf: BpfObject, clock: Clock, limits: PlaneLimits) -> None:
        names = "ports", "labels", "flows", "prefixes", "blocked"
        self._maps = {name: bpf[name] for name in names}
        self.shared = shared_in(bpf["shared"])
        self.shared.version = layout.VERSION
        self._branches = bpf["branches"].memory(layout.BRANCH.size)
        self._counters = bpf["counters"].memory(layout.COUNTER.size)
        self._branch_slots = Slots(clock, limits.branches)
        self._counter_slots = Slots(clock, _counters(limits))
        self._port_slots = Slots(clock, layout.MAX_PORTS)
        self._ports: dict[str, Port] = {}
        self._numbers: dict[str, int] = {}
        self.port_names: dict[int, str] = {}
        """The interfaces, by the port number that a punted frame carries in its mark."""
        self._installed: dict[TreeId, _Installed] = {}
        self._by_interface = compiled.EntriesByInterface[TreeId]()
        self._sources: Mapping[Prefix, str | None] = {}
        self._source_map = _NumberMap(bpf["sources"])
        self._homes: Mapping[Address, str] = {}
        self._listener_map = _NumberMap(bpf["listeners"])
        self._listened: Collection[int] = ()
        self._rules: dict[str | None, dict[Prefix, bool]] = {}
        self._policy_map = _NumberMap(bpf["policy"])
        self._blocks: set[tuple[Flow, str]] = set()
        self._diverted: set[TreeId] = set()
        self._reporting_edges: Collection[str] = ()
        self._shaped: Collection[str] = ()
        self._unbatched: frozenset[str] = frozenset()
        self._gathering: frozenset[str] = frozenset()
        self._warned = False
        self._renewal = Timer(clock, self._renew)
        self.set_table_lease(MIN_TABLE_LEASE)
        self.set_port(BIER_PORT)

    def set_table_lease(self, seconds: float) -> None:
        self._table_lease = max(seconds, MIN_TABLE_LEASE)
        self._renew()

    def close(self) -> None:
        self._renew()
        self._renewal.stop()

    def set_port(self, port: Port) -> None:
        before = self._ports.get(port.name)
        if before == port:
            return
        if before and before.index != port.index:
            self.remove_port(port.name)
        if port.name not in self._numbers:
            if (run := self._port_slots.take(1)) is None:
                raise OSError(f"over the limit of {layout.MAX_PORTS} interfaces")
            self._numbers[port.name], self.port_names[run.start] = run.start, port.name
            self.lease(port.name, None)
            self.shared.is_shaped[run.start] = port.name in self._shaped
        self._ports[port.name] = port
        if port.name in self._rules:
            self._write_policy()
        self._write_blocks_of(port, is_blocked=True)
        self._write_port(port)
        self._rewrite_for(port.name, Role.EDGE in (port.role, before and before.role))

    def remove_port(self, name: str) -> None:
        if port := self._ports.pop(name, None):
            self._maps["ports"].delete(layout.U32.pack(port.index))
            self.shared.port_cache[port.index % layout.PORT_CACHE] = 0
            self._write_blocks_of(port, is_blocked=False)
            number = self._numbers.pop(name)
            del self.port_names[number]
            self._port_slots.free(range(number, number + 1))
            if name in self._rules:
                self._write_policy()
            self._rewrite_for(name, port.role is Role.EDGE)

    def set_shaped(self, interfaces: Collection[str]) -> None:
        self._shaped = interfaces
        for name, number in self._numbers.items():
            self.shared.is_shaped[number] = name in interfaces

    def set_unbatched(self, interfaces: Iterable[str]) -> None:
        """Set the interfaces for which a batch is cut into packets before it is copied."""
        before, self._unbatched = self._unbatched, frozenset(interfaces)
        for name in before ^ self._unbatched:
            self._rewrite_for(name, has_sources=False)

    def set_gathering(self, interfaces: Iterable[str]) -> None:
        """Set the edges whose streams pass through the gathering device."""
        before, self._gathering = self._gathering, frozenset(interfaces)
        if before != self._gathering:
            self._write_ports()

    def lease(self, interface: str, seconds: float | None) -> None:
        if (number := self._numbers.get(interface)) is not None:
            self.shared.leases[number] = 0 if seconds is None else _from_now(seconds)

    def install(self, entry: Entry) -> None:
        fresh = _Installed(entry, _from_now(IN_ORDER_TIME))
        installed = self._installed.setdefault(entry.id, fresh)
        self._by_interface.replace(entry.id, None if installed is fresh else installed.entry, entry)
        installed.entry = entry
        if installed.counter is None and (run := self._counter_slots.take(1)):
            installed.counter = run
            layout.COUNTER.pack_into(self._counters, run.start * layout.COUNTER.size, 0, 0)
        before, installed.branches = installed.branches, None
        name, key = layout.tree_key(entry.id)
        is_for_python = entry.function or entry.id in self._diverted
        stored = _PUNTS_ALL if is_for_python else self._write(installed)
        self._maps[name].put(key, layout.ENTRY.pack(*stored))
        if before:
            self._branch_slots.free(before)

    def remove(self, tree: TreeId) -> None:
        if installed := self._installed.pop(tree, None):
            self._by_interface.replace(tree, installed.entry, None)
            name, key = layout.tree_key(tree)
            if tree not in self._diverted:
                self._maps[name].delete(key)
            if installed.branches:
                self._branch_slots.free(installed.branches)
            if installed.counter:
                self._counter_slots.free(installed.counter)

    def set_sources(self, sources: Mapping[Prefix, str | None]) -> None:
        self._sources = sources
        homes = {ip_network(address): edge for address, edge in self._homes.items()}
        self._source_map.replace(
            {
                layout.prefix_key(prefix, scope): self._index_of(name)
                for scope, edges in [(0, sources), (0, homes), (layout.OWN_ADDRESSES, homes)]
                for prefix, name in edges.items()
            }
        )

    def set_homes(self, homes: Mapping[Address, str]) -> None:
        if homes != self._homes:
            self._homes = homes
            self.set_sources(self._sources)

    def set_listeners(self, listeners: Listeners, filtered: Collection[int]) -> None:
        values: dict[bytes, int] = {}
        for tree, indexes in listeners.items():
            values |= {layout.flow_on_link(tree, index): index for index in indexes}
            needs_daemon = tree.group.version == 4 and indexes[0] in filtered
            values[layout.flow_on_link(tree, layout.ANY_LINK)] = 0 if needs_daemon else indexes[0]
        self._listener_map.replace(values)
        self._listened = {index for indexes in listeners.values() for index in indexes}
        self._write_ports()

    def set_policy(self, policy: Policy) -> None:
        self._rules = dict(policy.rules())
        self._write_policy()
        self._write_ports()

    def set_reporting_edges(self, interfaces: Collection[str]) -> None:
        self._reporting_edges = frozenset(interfaces)
        self._write_ports()

    def divert(self, flow: Flow, is_diverted: bool) -> None:
        """Set whether all of a flow's plain packets are punted, whatever its entry says."""
        (self._diverted.add if is_diverted else self._diverted.discard)(flow)
        name, key = layout.tree_key(flow)
        if installed := self._installed.get(flow):
            installed.punt_until = _from_now(IN_ORDER_TIME)
            self.install(installed.entry)
        elif is_diverted:
            self._maps[name].put(key, layout.ENTRY.pack(*_PUNTS_ALL))
        else:
            self._maps[name].delete(key)

    def block(self, flow: Flow, interface: str, is_blocked: bool) -> None:
        (self._blocks.add if is_blocked else self._blocks.discard)((flow, interface))
        self.shared.blocks = len(self._blocks)
        if port := self._ports.get(interface):
            self._write_block(flow, port, is_blocked)

    def set_broadcast_ports(self, ports: Collection[int]) -> None:
        bitmap = self.shared.broadcast_ports
        bitmap[:] = sum(1 << port for port in set(ports)).to_bytes(len(bitmap), "little")

    def counters(self, tree: TreeId) -> Counters:
        installed = self._installed.get(tree)
        if not (installed and installed.counter):
            return Counters()
        place = installed.counter.start * layout.COUNTER.size
        return Counters(*layout.COUNTER.unpack_from(self._counters, place))

    def drops(self) -> dict[Drop, int]:
        return dict(zip(layout.DROPS, self.shared.drops, strict=True))

    def _renew(self) -> None:
        self.shared.table_lease = _from_now(self._table_lease)
        self.shared.prefix_lease = _from_now(PREFIX_LEASE)
        self._renewal.start(PREFIX_LEASE / 4)

    def _index_of(self, interface: str | None) -> int:
        return port.index if (port := self._ports.get(interface or "")) else 0

    def _write_ports(self) -> None:
        for port in self._ports.values():
            self._write_port(port)

    def _write_port(self, port: Port) -> None:
        number, is_edge = self._numbers[port.name], port.role is Role.EDGE
        flags = (
            (None in self._rules or port.name in self._rules) * layout.HAS_POLICY
            | (port.name in self._reporting_edges) * layout.REPORTS_DROPS
            | (port.index in self._listened) * layout.HAS_LISTENERS
            | (port.name == LOCAL) * layout.IS_LOOPBACK
            | (port.name in self._gathering) * layout.GATHERS
        )
        stored = layout.StoredPort(port.index, number, is_edge, flags, port.mtu, port.mac)
        value = layout.PORT.pack(*stored)
        self._maps["ports"].put(layout.U32.pack(port.index), value)
        cached = int.from_bytes(value[:8], sys.byteorder)
        self.shared.port_cache[port.index % layout.PORT_CACHE] = cached

    def _write_blocks_of(self, port: Port, is_blocked: bool) -> None:
        for flow, interface in self._blocks:
            if interface == port.name:
                self._write_block(flow, port, is_blocked)

    def _write_block(self, flow: Flow, port: Port, is_blocked: bool) -> None:
        key = layout.flow_on_link(flow, port.index)
        if is_blocked:
            self._maps["blocked"].put(key, layout.U32.pack(1))
        else:
            self._maps["blocked"].delete(key)

    def _write_policy(self) -> None:
        scopes = {None: 0} | {name: number + 1 for name, number in self._numbers.items()}
        self._policy_map.replace(
            {
                layout.prefix_key(prefix, scopes[interface]): is_denied
                for interface, rules in self._rules.items()
                for prefix, is_denied in rules.items()
                if interface in scopes
            }
        )

    def _rewrite_for(self, interface: str, has_sources: bool) -> None:
        """Write again all that refers to an interface which has come, gone or changed."""
        if has_sources:
            self.set_sources(self._sources)
        for tree in self._by_interface.of(interface):
            self.install(self._installed[tree].entry)

    def _write(self, installed: _Installed) -> layout.StoredEntry:
        """Write an entry's branches to free slots, and return the map value that points to them."""
        entry = installed.entry
        accepts = [each for each in entry.accepts or () if each.interface in self._ports]
        copies = compiled.compile_branches(entry, self._ports)
        bits = bier.pack(entry, copies)
        run = installed.counter and self._branch_slots.take(len(accepts) + len(copies) + len(bits))
        if installed.counter is None or run is None:
            if not self._warned:
                self._warned = True
                log.warning(
                    "the kernel's table is full, so some trees are slow; raise limits.branches"
                )
            return _PUNTS_ALL
        installed.branches = run
        branches = [*map(self._in_branch, accepts), *map(self._out_branch, copies), *bits]
        size = layout.BRANCH.size
        self._branches[run.start * size : run.stop * size] = b"".join(branches)
        # A red or blue tree gets its entry before any packet, so none can be held for it.
        is_ever_held = not (isinstance(entry.id, Prefix) or entry.protection)
        stream = entry.id if compiled.numbers_packets(entry) else entry
        assert isinstance(stream, Flow | Entry)
        needs_singles = any(copy.port.name in self._unbatched for copy in copies)
        return layout.StoredEntry(
            punt_until=installed.punt_until * is_ever_held,
            counter=installed.counter.start,
            first=run.start,
            in_branches=len(accepts),
            out_branches=len(copies),
            max_payload=min(map(_max_payload, copies), default=_MAX_PAYLOAD),
            action=_action(entry),
            flags=_flags(entry),
            ttl_limit=entry.ttl_limit,
            protection=_protection(entry) | needs_singles * layout.NEEDS_SINGLES,
            label=layout.label_key(entry.id),
            owner=entry.owner.encode(),
            source=layout.pack_address(stream.source),
            group=layout.pack_address(stream.group),
        )

    def _in_branch(self, in_branch: InBranch) -> bytes:
        index = self._ports[in_branch.interface].index
        flags = bool(in_branch.mac) * layout.HAS_MAC
        branch = layout.StoredBranch(index, destination=in_branch.mac or b"", flags=flags)
        return layout.BRANCH.pack(*branch)

    def _out_branch(self, copy: compiled.CompiledBranch) -> bytes:
        port = copy.port
        branch = layout.StoredBranch(
            ifindex=port.index,
            resource=copy.resource,
            destination=copy.mac or b"",
            source=port.mac,
            ethertype=copy.ethertype,
            max_payload=_max_payload(copy),
            labels=copy.stack.to_bytes(4 * copy.depth),
            port=self._numbers[port.name],
            depth=copy.depth,
            flags=bool(copy.mac) * layout.HAS_MAC | copy.is_numbered * layout.IS_NUMBERED,
        )
        return layout.BRANCH.pack(*branch)


def _max_payload(copy: compiled.CompiledBranch) -> int:
    return min(max(0, copy.max_payload), _MAX_PAYLOAD)


def _flags(entry: Entry) -> int:
    return (
        (entry.accepts is None) * layout.ACCEPTS_ALL
        | entry.split_horizon * layout.SPLIT_HORIZON
        | compiled.skips_source_edge(entry) * layout.SKIPS_SOURCE_EDGE
        | entry.is_leased * layout.LEASED
        | entry.is_an_end * layout.IS_LEAF
        | any(not each.mac for each in entry.branches) * layout.USES_GROUP_MAC
        | any(not each.labels for each in entry.branches) * layout.SOME_PLAIN
        | compiled.is_egress(entry) * layout.ALL_PLAIN
    )


def _protection(entry: Entry) -> int:
    return (
        (layout.PROTECTIONS[entry.protection] if entry.protection else 0)
        | (layout.COLOURS[entry.colour] if entry.colour else 0)
        | compiled.merges_packets(entry) * layout.MERGES
        | compiled.numbers_packets(entry) * layout.NUMBERS
        | bool(entry.bift or compiled.bit_strings(entry)) * layout.HAS_BITS
    )


def _action(entry: Entry) -> int:
    """Return the number of the entry's action in the program.

    An entry for plain IP has no label to pop, so a pop becomes local delivery. A BIFT has the
    action LOCAL too, and the program recognises it by HAS_BITS.
    """
    ends_here = entry.action in POPS and not isinstance(entry.id, Label)
    return layout.ACTIONS.index(Action.LOCAL if ends_here or entry.bift else entry.action)


def _from_now(seconds: float) -> int:
    """Return the time that is `seconds` from now, on the clock of bpf_ktime_get_ns."""
    return time.monotonic_ns() + round(seconds * 1e9)

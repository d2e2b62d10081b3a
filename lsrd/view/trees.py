"""Works out which links each multicast tree uses, for `lsrd view` to draw.

An imaginary packet is followed from router to router, and each router's entry for it is found by
the forwarder's own look-up (`forwarding/lookup.py`). So this module knows no mode, and it follows a
copy through an LSP just as it does through a tree's own entries.
"""

from collections import defaultdict, deque
from collections.abc import Callable, Collection, Iterable, Mapping
from dataclasses import dataclass, field
from ipaddress import IPv4Address, ip_address
from math import inf
from typing import NamedTuple

from lsrd.core.host import IP_TUNNEL
from lsrd.forwarding import lookup
from lsrd.forwarding.entry import BIER, Protection, Space
from lsrd.view.cabling import CableEnd, Cabling
from lsrd.view.rates import Rate, Rates
from lsrd.view.router_state import Key, RouterState, Row, key_of

MAX_TREES = 64

_SPACES_ON_A_LINK = Space.UNICAST, Space.MULTICAST
"""A bare label is in one of these, by its ethertype, which `lsrd show trees` does not give."""

_OF_PROTECTION = "protection", "problem", "in_use", "carrying"

Labels = tuple[int, ...]
EntryRef = tuple[str, Key]
"""Identifies an entry in the network: its router, and its key there."""


@dataclass(frozen=True, slots=True)
class NetworkState:
    """A network at one moment."""

    cabling: Cabling
    states: Mapping[str, RouterState]
    """The state of each router whose daemon runs."""
    down: Collection[int]
    """The numbers of the links that are down."""
    route: Callable[[str, IPv4Address], Iterable[CableEnd]] = lambda node, address: ()
    """Returns the hops of an IP-in-IP packet, which only simulated routers send."""
    rates: Mapping[str, Rates] = field(default_factory=dict)
    """The rates at each lab router that answers. A replay counts packets on the links instead."""


class _Packet(NamedTuple):
    """The packet that is being followed, as it arrives at a router."""

    rate: float
    """The most packets a second of this tree that come this way, or `inf` if that is unknown."""
    labels: Labels = ()
    interface: str | None = None
    sender: str | None = None
    """The MAC address of the previous hop."""
    bits: frozenset[int] = frozenset()
    """The positions that are set in its BIER header."""

    def is_from(self, branches: list[Row] | None) -> bool:
        """Tell whether the packet came from the neighbour of one of these branches."""
        pairs = None if branches is None else [(b["interface"], b["mac"]) for b in branches]
        return lookup.passes_rpf(pairs, self.interface, self.sender)


def find_trees(network: NetworkState) -> tuple[list[Row], int]:
    """Return the first MAX_TREES trees, and the number of all trees."""
    groups: dict[str, dict[str | None, list[EntryRef]]] = defaultdict(lambda: defaultdict(list))
    for node, state in network.states.items():
        for key, row in state.entries.items():
            if row["group"] and row["in"] != []:
                groups[row["group"]][row["source"]].append((node, key))
    names: list[tuple[str | None, str]] = [
        (source, group)
        for group in sorted(groups, key=_number)
        for source in sorted(groups[group].keys() - {None}, key=_number) or {None}
    ]
    trees = [
        _TreeWalk(network, source, group, groups[group]).run()
        for source, group in names[:MAX_TREES]
    ]
    return trees, len(names)


def _number(address: str | None) -> int:
    return int(ip_address(address or 0))


class _TreeWalk:
    """Follows one source's packets to a group, or a shared tree that has no sender."""

    def __init__(
        self,
        network: NetworkState,
        source: str | None,
        group: str,
        refs: Mapping[str | None, list[EntryRef]],
    ) -> None:
        """`refs` has the group's entries, by the source that they name."""
        self._own, self._shared = refs[source], refs.get(None, [])
        self._is_only_source = len(refs.keys() - {None}) <= 1
        self._network = network
        self._cabling = network.cabling
        self._source, self._group = source, group
        self._host = network.cabling.by_address.get(source or "")
        from_host = self._cabling.reachable(self._host, network.down) if self._host else ()
        self._from_host = dict(from_host)
        """The path to each interface that gets the stream straight from its source."""
        self._copies: dict[tuple[CableEnd, Labels], Row] = {}
        self._seen: set[tuple[EntryRef, Labels, frozenset[int]]] = set()
        self._pending: deque[tuple[EntryRef, _Packet]] = deque()
        self._reached_links: set[int] = set()

    def run(self) -> Row:
        """Return the tree for the page, with each copy that crosses a link."""
        sent = [Rate()]
        for node, key in self._own:
            if key == (self._source, self._group) and (edge := self._edge_of((node, key))):
                rates = self._network.rates.get(node)
                sent.append(rates.of(key) if rates else Rate(inf))
                self._cross(self._from_host.get(edge, ()), (), sent[-1].packets)
                self._follow((node, key), _Packet(sent[-1].packets, (), edge.interface))
        # Entries that the source does not reach are drawn too: they wait for data, or lie beyond a
        # router that is not lsrd. But a shared tree's counters may be those of other sources.
        self._reached_links = {hop.link for hop, _ in self._copies}
        for refs, max_rate in (self._own, inf), (self._shared, 0):
            for ref in refs:
                self._follow(ref, _Packet(max_rate))
        copies, rate = list(self._copies.values()), max(sent)
        known = (each["rate"] for each in copies if each["rate"] is not None)
        packets = rate.packets if 0 < rate.packets < inf else max(known, default=rate.packets)
        return {
            "source": self._source,
            "sender": self._host and self._host.node,
            "origin": self._host and (self._host.link, self._host.side),
            "group": self._group,
            "mode": self._row(self._own[0])["owner"],
            "rate": _known(packets),
            "bits": rate.bits,
            "copies": copies,
            "protection": [
                {"node": node} | {key: row[key] for key in _OF_PROTECTION}
                for node, state in self._network.states.items()
                for row in state.protected
                if (row["source"], row["group"]) == (self._source, self._group)
            ],
        }

    def _row(self, ref: EntryRef) -> Row:
        return self._network.states[ref[0]].entries[ref[1]]

    def _edge_of(self, ref: EntryRef) -> CableEnd | None:
        """Return the edge interface on which an entry accepts packets, if it has one."""
        ends = self._cabling.ends[ref[0]]
        accepting = (ends.get(branch["interface"]) for branch in self._row(ref)["in"] or ())
        return next((end for end in accepting if end and end.is_edge), None)

    def _follow(self, ref: EntryRef, packet: _Packet) -> None:
        """Follow a packet from an entry to every entry that its copies reach, breadth first."""
        self._pending.append((ref, packet))
        while self._pending:
            ref, packet = self._pending.popleft()
            if (ref, packet.labels, packet.bits) not in self._seen:
                self._seen.add((ref, packet.labels, packet.bits))
                self._forward(ref, packet)

    def _forward(self, ref: EntryRef, packet: _Packet) -> None:
        """Send the packet on each out-branch of an entry, or look it up again after a pop."""
        node, row = ref[0], self._row(ref)
        rates = self._network.rates.get(node)
        # The counters of an LSP, or of a tree with several sources, include other streams.
        counts_only_ours = row["group"] and (row["source"] or self._is_only_source)
        if row["action"] in ("pop", "exit"):
            self._arrive(node, packet, Space.UNICAST)
        if "own_bit" in row:
            self._forward_by_bits(node, row, packet)
            return
        for each in row.get("bit_strings", ()):
            rate = rates.of(ref[1]).packets if rates else inf
            imposed = _Packet(rate, (each["label"],), bits=frozenset(each["bits"]))
            self._arrive(node, imposed, Space.UNICAST)
        for branch in row["out"]:
            labels = (*branch["labels"], *packet.labels)
            rate = rates.of_branch(row, branch).packets if rates else inf
            if rates and not counts_only_ours:
                rate = min(rate, packet.rate)
            if branch["interface"] == IP_TUNNEL:
                address = IPv4Address(bytes.fromhex(branch["mac"].replace(":", ""))[2:])
                self._cross(self._network.route(node, address), labels, rate, tunnelled=True)
                router = self._cabling.routers[str(address)]
                self._arrive(router, _Packet(rate, labels, IP_TUNNEL), Space.UNICAST)
            # Only an entry that accepts from anywhere sends a packet back the way it came.
            elif row["in"] is None or not packet.is_from([branch]):
                has_outer_label = len(labels) > 1 and labels[0] not in lookup.SPACE_UNDER
                tunnelled = not row["group"] or has_outer_label
                if end := self._cabling.ends[node].get(branch["interface"]):
                    self._send(end, branch["mac"], labels, rate, tunnelled)

    def _forward_by_bits(self, node: str, bift: Row, packet: _Packet) -> None:
        """Execute a BIFT. Its counters are those of all groups, so the packet keeps its rate."""
        if bift["own_bit"] in packet.bits:
            self._arrive(node, _Packet(packet.rate, (), BIER), Space.UNICAST)
        for branch in bift["out"]:
            end = self._cabling.ends[node].get(branch["interface"])
            if end and (bits := packet.bits.intersection(branch["bits"])):
                self._send(end, branch["mac"], tuple(branch["labels"]), packet.rate, False, bits)

    def _send(
        self,
        end: CableEnd,
        mac: str | None,
        labels: Labels,
        rate: float,
        tunnelled: bool,
        bits: frozenset[int] = frozenset(),
    ) -> None:
        """Record a copy on the links from an interface, and pass it to the routers that get it."""
        if end in self._from_host:
            return
        for far, path in self._cabling.reachable(end, self._network.down):
            if end.is_edge:
                if self._cabling.kinds[far.node] == "host":
                    self._cross(path, labels, rate)
            elif len(path) == 1 or mac in (None, far.mac):
                arrival = _Packet(rate, labels, far.interface, end.mac, bits)
                entry = self._arrive(far.node, arrival, *_SPACES_ON_A_LINK)
                self._cross(path, labels, rate, tunnelled, entry, bits)

    def _arrive(self, node: str, packet: _Packet, *spaces: Space) -> Row | None:
        """Look a packet up at a router, and queue and return the entry that accepts it."""

        def accepts(row: Row) -> bool:
            return row["group"] in (None, self._group) and packet.is_from(row["in"])

        entries = self._network.states[node].entries if node in self._network.states else {}
        flow = self._source, self._group
        for space in spaces:
            if found := lookup.find_entry(entries, packet.labels, space, flow, accepts):
                self._pending.append(((node, key_of(found[0])), packet._replace(labels=found[1])))
                return found[0]
        return None

    def _cross(
        self,
        path: Iterable[CableEnd],
        labels: Labels,
        rate: float,
        tunnelled: bool = False,
        entry: Row | None = None,
        bits: Collection[int] = (),
    ) -> None:
        """Record a copy on each hop of a path. The `entry` that takes it may give it a colour."""
        kind: Row = {"tunnelled": tunnelled} | ({"bits": sorted(bits)} if bits else {})
        if entry and entry["colour"]:
            is_standby = entry["protection"] == Protection.STANDBY
            kind |= {"colour": entry["colour"], "in_use": entry["in_use"] if is_standby else None}
        for hop in path:
            if hop.link not in self._reached_links:
                copy = {"link": hop.link, "side": hop.side, "labels": labels, "rate": _known(rate)}
                self._copies.setdefault((hop, labels), copy | kind)


def _known(rate: float) -> float | None:
    return None if rate == inf else rate

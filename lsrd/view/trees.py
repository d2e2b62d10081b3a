"""Finds each tree's links by following a packet through the routers' forwarding tables.

No mode is known here. So a copy is followed through an LSP as it is through a tree's own entries.
"""

from collections import defaultdict, deque
from collections.abc import Callable, Collection, Iterable, Mapping
from dataclasses import dataclass, field
from ipaddress import IPv4Address, ip_address
from math import inf
from typing import NamedTuple

from lsrd.core.host import IP_TUNNEL
from lsrd.forwarding import lookup
from lsrd.forwarding.entry import Space
from lsrd.view.cabling import Cabling, LinkEnd
from lsrd.view.rates import Rate, Rates
from lsrd.view.router_state import Key, RouterState, Row, key_of

MAX_TREES = 64

_SPACES_ON_A_LINK = Space.UNICAST, Space.MULTICAST
"""A bare label is in one of these, by its ethertype, which `lsrd show trees` does not give."""

Labels = tuple[int, ...]
Place = tuple[str, Key]
"""An entry: its router, and its key there."""


@dataclass(frozen=True, slots=True)
class NetworkState:
    """A network at one moment."""

    cabling: Cabling
    readings: Mapping[str, RouterState]
    """Of the daemons that run."""
    down: Collection[int]
    route: Callable[[str, IPv4Address], Iterable[LinkEnd]] = lambda node, end: ()
    """The hops of a packet that is wrapped in IP, which only simulated routers send."""
    rates: Mapping[str, Rates] = field(default_factory=dict)
    """Of the daemons of a lab that answer. A replay counts packets on the links instead."""


class _Packet(NamedTuple):
    rate: float
    """At most so many of the tree's packets come this way in a second. It is `inf` if unknown."""
    labels: Labels = ()
    interface: str | None = None
    sender: str | None = None
    """The MAC address."""

    def is_from(self, branches: list[Row] | None) -> bool:
        """Tell whether the packet came from the neighbour of one of these branches."""
        pairs = branches and [(each["interface"], each["mac"]) for each in branches]
        return lookup.passes_rpf(pairs, self.interface, self.sender)


def trees_on(ground: NetworkState) -> tuple[list[Row], int]:
    """The first few trees, and how many there are."""
    groups: dict[str, dict[str | None, list[Place]]] = defaultdict(lambda: defaultdict(list))
    for node, reading in ground.readings.items():
        for key, row in reading.entries.items():
            if row["group"] and row["in"] != []:
                groups[row["group"]][row["source"]].append((node, key))
    names: list[tuple[str | None, str]] = [
        (source, group)
        for group in sorted(groups, key=_number)
        for source in sorted(groups[group].keys() - {None}, key=_number) or {None}
    ]
    trees = [
        _Tree(ground, source, group, groups[group]).drawn() for source, group in names[:MAX_TREES]
    ]
    return trees, len(names)


def _number(address: str | None) -> int:
    return int(ip_address(address or 0))


class _Tree:
    """One source's way to a group; or without a source, a shared tree that has no sender."""

    def __init__(
        self,
        ground: NetworkState,
        source: str | None,
        group: str,
        places: Mapping[str | None, list[Place]],
    ) -> None:
        """`places` are the group's entries, by the source that they name."""
        self._own, self._shared = places[source], places.get(None, [])
        self._is_only_source = len(places.keys() - {None}) <= 1
        self._ground = ground
        self._cabling = ground.cabling
        self._source, self._group = source, group
        self._host = ground.cabling.owners.get(source or "")
        self._from_host = dict(ground.cabling.reach(self._host, ground.down)) if self._host else {}
        self._copies: dict[tuple[LinkEnd, Labels], Row] = {}
        self._seen: set[tuple[Place, Labels]] = set()
        self._pending: deque[tuple[Place, _Packet]] = deque()
        self._taken: set[int] = set()

    def drawn(self) -> Row:
        sent = [Rate()]
        for node, key in self._own:
            if key == (self._source, self._group) and (edge := self._edge_of((node, key))):
                rates = self._ground.rates.get(node)
                sent.append(rates.of_entry(key) if rates else Rate(inf))
                self._cross(self._from_host.get(edge, ()), (), sent[-1].packets)
                self._spread((node, key), _Packet(sent[-1].packets, (), edge.interface))
        # What the source does not reach is still drawn: it waits for data, or it lies beyond a
        # router that is not ours. But a shared tree's counters may be of other sources.
        self._taken = {hop.link for hop, _ in self._copies}
        for places, most in (self._own, inf), (self._shared, 0):
            for place in places:
                self._spread(place, _Packet(most))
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
        }

    def _row(self, place: Place) -> Row:
        return self._ground.readings[place[0]].entries[place[1]]

    def _edge_of(self, place: Place) -> LinkEnd | None:
        plugs = self._cabling.plugs[place[0]]
        ways = (plugs.get(way["interface"]) for way in self._row(place)["in"] or ())
        return next((plug for plug in ways if plug and plug.is_edge), None)

    def _spread(self, place: Place, packet: _Packet) -> None:
        self._pending.append((place, packet))
        while self._pending:
            place, packet = self._pending.popleft()
            if (place, packet.labels) not in self._seen:
                self._seen.add((place, packet.labels))
                self._forward(place, packet)

    def _forward(self, place: Place, packet: _Packet) -> None:
        node, row = place[0], self._row(place)
        rates = self._ground.rates.get(node)
        # The counters of an LSP, or of a tree with several sources, include other streams.
        counts_only_ours = row["group"] and (row["source"] or self._is_only_source)
        if row["action"] in ("pop", "exit"):
            self._arrive(node, packet, Space.UNICAST)
        for way in row["out"]:
            labels = (*way["labels"], *packet.labels)
            rate = rates.of_branch(row, way).packets if rates else inf
            if rates and not counts_only_ours:
                rate = min(rate, packet.rate)
            if way["interface"] == IP_TUNNEL:
                end = IPv4Address(bytes.fromhex(way["mac"].replace(":", ""))[2:])
                self._cross(self._ground.route(node, end), labels, rate, tunnelled=True)
                router = self._cabling.routers[str(end)]
                self._arrive(router, _Packet(rate, labels, IP_TUNNEL), Space.UNICAST)
            # Only an entry that accepts from anywhere sends a packet back the way it came.
            elif row["in"] is None or not packet.is_from([way]):
                tunnelled = not row["group"] or (
                    len(labels) > 1 and labels[0] not in lookup.SPACE_UNDER
                )
                if plug := self._cabling.plugs[node].get(way["interface"]):
                    self._send(plug, way["mac"], labels, rate, tunnelled)

    def _send(
        self, plug: LinkEnd, mac: str | None, labels: Labels, rate: float, tunnelled: bool
    ) -> None:
        if plug in self._from_host:
            return
        for far, path in self._cabling.reach(plug, self._ground.down):
            if plug.is_edge:
                if self._cabling.kinds[far.node] == "host":
                    self._cross(path, labels, rate)
            elif len(path) == 1 or mac in (None, far.mac):
                self._cross(path, labels, rate, tunnelled)
                arrival = _Packet(rate, labels, far.interface, plug.mac)
                self._arrive(far.node, arrival, *_SPACES_ON_A_LINK)

    def _arrive(self, node: str, packet: _Packet, *spaces: Space) -> None:
        def accepts(row: Row) -> bool:
            return row["group"] in (None, self._group) and packet.is_from(row["in"])

        entries = self._ground.readings[node].entries if node in self._ground.readings else {}
        flow = self._source, self._group
        for space in spaces:
            if found := lookup.find_entry(entries, packet.labels, space, flow, accepts):
                self._pending.append(((node, key_of(found[0])), packet._replace(labels=found[1])))
                return

    def _cross(
        self, path: Iterable[LinkEnd], labels: Labels, rate: float, tunnelled: bool = False
    ) -> None:
        for hop in path:
            if hop.link not in self._taken:
                copy = {"link": hop.link, "side": hop.side, "labels": labels, "rate": _known(rate)}
                self._copies.setdefault((hop, labels), copy | {"tunnelled": tunnelled})


def _known(rate: float) -> float | None:
    return None if rate == inf else rate

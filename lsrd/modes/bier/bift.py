"""Derives this router's Bit Index Forwarding Tables (BIFTs) from the domain and the routes.

A BFR-id's next hop is that of the unicast route to its router id (RFC 8279, section 6.3). Each set
has one forwarding entry, under this router's label for it. A route change rewrites only those.
"""

from collections.abc import Callable, Iterable, Iterator
from ipaddress import IPv4Address
from typing import NamedTuple

from lsrd.clock import Timer
from lsrd.core.protocol import Row
from lsrd.forwarding import bier
from lsrd.forwarding.entry import (
    MAX_SETS,
    Address,
    Bift,
    BitString,
    Branch,
    Entry,
    Label,
    Mac,
    Space,
)
from lsrd.modes.bier.advertisement import Advertisement
from lsrd.modes.bier.domain import Domain, bit_of
from lsrd.modes.bier.labels import LabelBlocks, SetName
from lsrd.modes.bier.settings import NAME, BierSettings, highest_id
from lsrd.services.neighbors.neighbor import Neighbor
from lsrd.trees.mode import Services

_WARNING_DELAY = 10.0
"""Seconds for which a BFR-id may have a route but no BIER next hop, without a warning."""
_LENGTH_CHANGE_DELAY = 2.0


class BfrNeighbor(NamedTuple):
    """A next hop that forwards BIER."""

    interface: str
    name: IPv4Address
    """Its router id, or the address under which the config lists it."""
    mac: Mac


class Bifts:
    """The BIFTs of all sets.

    `on_written` is called after each update, with whether the labels of this router's own bit
    string length have changed.
    """

    def __init__(
        self,
        services: Services,
        settings: BierSettings,
        domain: Domain,
        on_written: Callable[[bool], None],
    ) -> None:
        self._services = services
        self._host = host = services.host
        self._settings = settings
        self._domain = domain
        self._on_written = on_written
        self.labels = LabelBlocks(services, settings)
        self._advertised = Advertisement()
        self._length = settings.bit_string_length
        self._length_change = Timer(host.clock, self._change_length)
        self._tracked: dict[int, IPv4Address] = {}
        """The other routers, by BFR-id."""
        self._on_route = self._review_routes  # one object for all the addresses
        self._are_all_due = False
        self._adjacent = {each.id for each in services.neighbors.lsrs}
        self._known = 0
        """The routers that have a BFR-id, as `bit_of` gives them."""
        self._next_hops: dict[int, BfrNeighbor] = {}
        self._masks: dict[BfrNeighbor, int] = {}
        """The routers behind each neighbour."""
        self._entries: dict[SetName, Label] = {}
        self._due: set[int] = set()
        self._update = Timer(host.clock, self.update)
        self._warning = Timer(host.clock, self._warn_of_problems)
        self._problems: dict[int, str] = {}
        """Those that have had their warning."""
        self.reachable = 0
        """The routers to which this router can send."""
        services.neighbors.subscribe(lambda *_: self.review())

    @property
    def is_settled(self) -> bool:
        """Whether the BIFTs are up to date, and no next hop has yet to advertise its labels."""
        if self._update.running:
            return False
        lacking = (each for each in self._tracked if not self.reachable & bit_of(each))
        next_hops = (self._services.next_hops.resolve(self._tracked[a]).lsr for a in lacking)
        return not any(
            each and each.id in self._services.link_state.topology.links for each in next_hops
        )

    @property
    def length(self) -> int:
        """The bit string length that this router imposes."""
        return self._length

    def on_reload(self) -> None:
        """Impose a new length only once the other routers have had time to get labels for it."""
        if self._settings.bit_string_length == self._length:
            self._length_change.stop()
        elif not self._length_change.running:
            self._length_change.start(_LENGTH_CHANGE_DELAY if self._advertised.bfr_id else 0)
        self.review()
        self.update()

    def on_id(self, bfr_id: int) -> None:
        """Follow the route to the router that has an id now."""
        next_hops = self._services.next_hops
        if (old := self._tracked.pop(bfr_id, None)) and old not in self._tracked.values():
            next_hops.untrack(old, self._on_route)
        if router := self._domain.routers.get(bfr_id):
            self._known |= bit_of(bfr_id)
        else:
            self._known &= ~bit_of(bfr_id)
        if router and router != self._host.router_id:
            self._tracked[bfr_id] = router
            next_hops.track(router, self._on_route, warn=False)
        self._due.add(bfr_id)
        self.update_soon()

    def is_adjacent(self, router: IPv4Address) -> bool:
        return router in self._adjacent

    def review(self) -> None:
        """Choose every next hop again, since a neighbour or the config has changed."""
        self._adjacent = {each.id for each in self._services.neighbors.lsrs}
        if self._known:
            self._review_routes()

    def update_soon(self) -> None:
        if not self._update.running:
            self._update.start(0)

    def update(self) -> None:
        self._update.stop()
        due, self._due = self._due, set()
        if self._are_all_due:
            self._are_all_due = False
            due.update(self._tracked)
        chosen: dict[int, BfrNeighbor | None] = {}
        for bfr_id in due:
            router = self._tracked.get(bfr_id)
            self._set_next_hop(bfr_id, self._choose_next_hop(router, chosen) if router else None)
        own_sets = self._own_sets()
        sets = list(self._sets_in_use())
        self.labels.cover(sets)
        self._advertise()
        self._write_entries(sets)
        lacking = self._known & ~self.reachable & ~bit_of(self._domain.own_id)
        if (lacking or self._problems) and not self._warning.running:
            self._warning.start(_WARNING_DELAY)
        self._on_written(self._own_sets() != own_sets)

    def lengths(self) -> list[int]:
        """Return the bit string lengths that are in use in the domain."""
        has_own = self._domain.own_id or self._settings.routers
        own = [self._length, self._settings.bit_string_length] if has_own else []
        return sorted({*own, *self._domain.lengths})

    def bit_strings(self, routers: int) -> tuple[BitString, ...]:
        """Return the bit strings of the packets that this router sends to some routers."""
        length, strings = self._length, []
        for index, bits in _by_set(routers & ~bit_of(self._domain.own_id), length):
            if label := self._entries.get((length, index)):
                strings.append(BitString(label.value, bits))
        return tuple(strings) if self._domain.own_id else ()

    def copies(self, routers: int) -> Iterator[tuple[Branch, int]]:
        """Yield the branch and the bit string of each copy that takes a packet to some routers."""
        for label, bits in self.bit_strings(routers & self.reachable):
            if entry := self._host.table.get(Label(Space.UNICAST, label)):
                yield from bier.split(entry.branches, bits)

    def problem(self, bfr_id: int) -> str | None:
        """Return why this router cannot send to a BFR-id, if it cannot."""
        if bfr_id not in self._tracked or self.reachable & bit_of(bfr_id):
            return None
        router, length = self._tracked[bfr_id], self._length
        if all(bfr_id > highest_id(each) for each in self.lengths()):
            return f"{MAX_SETS} sets end below this id; choose a longer bit-string-length"
        resolution = self._services.next_hops.resolve(router)
        if resolution.hops and not resolution.adjacent and self._configured_hops(router):
            return f"the next hop toward {router} does not answer ARP"
        if why := self._services.next_hops.explain(router):
            return why
        if bfr_id > highest_id(length):
            return f"{MAX_SETS} sets of {length} bits end below this id"
        return f"the next hop toward {router} has no BIER labels; list it under bier.neighbors"

    def rows(self) -> Iterator[Row]:
        """Yield a row for each BFR-id of each bit string length (RFC 8279, section 6.4)."""
        for length in self.lengths():
            for bfr_id, router in sorted(self._domain.routers.items()):
                index, bit = bier.position(bfr_id, length)
                label = self._entries.get((length, index))
                entry = label and self._host.table.get(label)
                branch = next((a for a in entry.branches if a.bits & bit), None) if entry else None
                next_hop = self._next_hops.get(bfr_id) if branch else None
                rivals = ", ".join(map(str, self._domain.rivals_for(bfr_id)))
                yield {
                    "bfr_id": bfr_id,
                    "router_id": str(router),
                    "length": length,
                    "set": index,
                    "bit": bit.bit_length(),
                    "in_label": label and label.value,
                    "local": router == self._host.router_id,
                    "interface": branch and branch.interface,
                    "neighbor": next_hop and str(next_hop.name),
                    "out_label": branch and branch.labels[0],
                    "mask": branch and hex(branch.bits),
                    "problem": f"also the id of {rivals}" if rivals else self.problem(bfr_id),
                }

    def _change_length(self) -> None:
        self._length = self._settings.bit_string_length
        self._on_written(True)  # before the BIFTs of the old length go
        self.update()

    def _review_routes(self) -> None:
        self._are_all_due = True
        self.update_soon()

    def _sets_in_use(self) -> Iterator[SetName]:
        for length in self.lengths():
            yield from ((length, index) for index, _ in _by_set(self._known, length))

    def _own_sets(self) -> dict[SetName, Label]:
        return {name: label for name, label in self._entries.items() if name[0] == self._length}

    def _advertise(self) -> None:
        """Flood the labels, and also an id that another router has won, so that both warn."""
        has_range = any(each.mode == NAME for each in self._services.ranges)
        bfr_id = (self._settings.id or 0) if has_range else 0
        lengths = tuple(sorted({self._length, self._settings.bit_string_length})) if bfr_id else ()
        if (new := Advertisement(bfr_id, lengths, self.labels.blocks)) != self._advertised:
            self._advertised = new
            self._services.link_state.advertise(new.attributes())

    def _choose_next_hop(
        self, router: IPv4Address, chosen: dict[int, BfrNeighbor | None]
    ) -> BfrNeighbor | None:
        """Return the best BIER neighbour toward a router. `chosen` caches that for each route.

        Equal-cost next hops are ranked in one order for all ids. So two copies of a packet that
        have parted never meet again on one link.
        """
        route = id(self._services.next_hops.resolve(router))
        if route not in chosen:
            chosen[route] = min(self._ranked_hops(router), default=(None, None))[1]
        return chosen[route]

    def _set_next_hop(self, bfr_id: int, new: BfrNeighbor | None) -> None:
        if new == (old := self._next_hops.get(bfr_id)):
            return
        if old:
            del self._next_hops[bfr_id]
            if not (rest := self._masks[old] & ~bit_of(bfr_id)):
                del self._masks[old]
            else:
                self._masks[old] = rest
        if new:
            self._next_hops[bfr_id] = new
            self._masks[new] = self._masks.get(new, 0) | bit_of(bfr_id)

    def _ranked_hops(self, router: IPv4Address) -> Iterator[tuple[bool, BfrNeighbor]]:
        """Yield the BIER neighbours on the route to a router, each after whether it is stale."""
        for each in self._services.next_hops.resolve(router).adjacent:
            if isinstance(each, Neighbor) and self._has_advertised_labels(each):
                yield each.stale, BfrNeighbor(each.interface, each.id, each.mac)
        for interface, gateway in self._configured_hops(router):
            known = self._services.next_hops.routers_at(interface, gateway, may_guess=False)
            if mac := known[0].mac if known else self._host.mac_of(interface, gateway):
                yield False, BfrNeighbor(interface, gateway, mac)

    def _has_advertised_labels(self, neighbor: Neighbor) -> bool:
        """Tell whether link state gives a neighbour's labels. The config overrides it."""
        is_configured = any(map(neighbor.has_address, self._settings.neighbors))
        return neighbor.id in self._domain.advertisements and not is_configured

    def _configured_hops(self, router: IPv4Address) -> list[tuple[str, IPv4Address]]:
        if not (configured := self._settings.neighbors):
            return []
        resolution = self._services.next_hops.resolve(router)
        hops: Iterable[tuple[str, Address]] = ((a, b or router) for a, b in resolution.hops)
        return [
            (interface, gateway)
            for interface, gateway in hops
            if isinstance(gateway, IPv4Address) and gateway in configured
            if interface in self._host.interfaces and interface not in resolution.edges
        ]

    def _label_at(self, neighbor: BfrNeighbor, length: int, index: int) -> int | None:
        if configured := self._settings.neighbors.get(neighbor.name):
            return configured.label + index if length == self._settings.bit_string_length else None
        advertisement = self._domain.advertisements.get(neighbor.name)
        return advertisement.label_for(length, index) if advertisement else None

    def _write_entries(self, sets: list[SetName]) -> None:
        host, own_id = self._host, self._domain.own_id
        labels = {name: self.labels.label_of(name) for name in sets}
        before = self._entries
        self._entries = {name: Label(Space.UNICAST, n) for name, n in labels.items() if n}
        for label in set(before.values()).difference(self._entries.values()):
            host.table.remove(label)
        self.reachable = 0
        masks = sorted(self._masks.items())
        for (length, index), label in self._entries.items():
            shift, whole, branches = index * length, (1 << length) - 1, []
            for neighbor, routers in masks:
                bits = routers >> shift & whole
                if bits and (theirs := self._label_at(neighbor, length, index)):
                    branches.append(Branch(neighbor.interface, neighbor.mac, (theirs,), bits=bits))
                    if not own_id or length == self._length:
                        self.reachable |= bits << shift
            name = f"the BIFT of set {index}"
            bift = Bift(length, own_id, bit_of(own_id) >> shift & whole)
            branches = list(host.limit_fan_out(name, branches))
            host.install(name, Entry(label, None, tuple(branches), owner=NAME, bift=bift))

    def _warn_of_problems(self) -> None:
        """Warn once of the ids that have a route, but get no packets."""
        resolve = self._services.next_hops.resolve
        before, self._problems = self._problems, {}
        for bfr_id, router in self._tracked.items():
            is_alive = router in self._settings.routers or self._is_in_topology(bfr_id, router)
            if is_alive and resolve(router).hops and (why := self.problem(bfr_id)):
                self._problems[bfr_id] = why
        if new := [each for each in self._problems if each not in before]:
            more = f" and {len(new) - 1} more" if len(new) > 1 else ""
            text = f"BIER cannot reach the BFR-id {new[0]}{more}: {self._problems[new[0]]}"
            self._host.warn(NAME, text, id=new[0])

    def _is_in_topology(self, bfr_id: int, router: IPv4Address) -> bool:
        is_lacking = not self.reachable & bit_of(bfr_id)
        return is_lacking and router in self._services.link_state.topology.links


def _by_set(routers: int, length: int) -> Iterator[tuple[int, int]]:
    """Yield the index and the bit string of each set that has one of these routers."""
    for index in range(min(MAX_SETS, -(-routers.bit_length() // length))):
        if bits := routers >> index * length & (1 << length) - 1:
            yield index, bits

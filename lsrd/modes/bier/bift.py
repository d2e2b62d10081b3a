"""Writes this router's Bit Index Forwarding Tables (BIFTs; RFC 8279, section 6.4).

Each set has one forwarding entry, under this router's label for it. A route change rewrites only
those entries.
"""

from collections.abc import Callable, Iterator
from ipaddress import IPv4Address

from lsrd.clock import Timer
from lsrd.core.protocol import Row
from lsrd.forwarding import bier
from lsrd.forwarding.entry import MAX_SETS, Bift, BitString, Branch, Entry, Label, Space
from lsrd.modes.bier.advertisement import Advertisement, bit_of
from lsrd.modes.bier.domain import Domain
from lsrd.modes.bier.labels import LabelBlocks, SetName
from lsrd.modes.bier.routes import BitRoutes
from lsrd.modes.bier.settings import NAME, BierSettings, highest_id
from lsrd.trees.mode import Services

_WARNING_DELAY = 10.0
"""Seconds for which a BFR-id may have a route but no BIER next hop, without a warning."""
_LENGTH_CHANGE_DELAY = 2.0
"""Seconds that the other routers have to get labels for a new bit string length."""


class Bifts:
    """The BIFTs of all sets.

    `on_written` is called after each update, with whether `bit_strings` may now have other results.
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
        self.routes = BitRoutes(services, settings, domain, self.update_soon)
        self.length = settings.bit_string_length
        """The bit string length that this router imposes."""
        self.reachable = 0
        """The routers to which this router can send."""
        self._advertised = Advertisement()
        self._entries: dict[SetName, Label] = {}
        self._imposition: object = None
        """All that `bit_strings` depended on at the last update."""
        self._problems: dict[int, str] = {}
        """Those that have had their warning."""
        self._update = Timer(host.clock, self.update)
        self._length_change = Timer(host.clock, self._change_length)
        self._warning = Timer(host.clock, self._warn_of_problems)

    @property
    def is_settled(self) -> bool:
        """Whether the BIFTs are up to date, and no next hop has yet to advertise its labels."""
        if self._update.running or not self._domain.is_settled:
            return False
        next_hops = (self._services.next_hops.resolve(each).lsr for _, each in self._lacking())
        return not any(each and self._is_in_topology(each.id) for each in next_hops)

    def on_reload(self) -> None:
        if self._settings.bit_string_length == self.length:
            self._length_change.stop()
        elif not self._length_change.running:
            self._length_change.start(_LENGTH_CHANGE_DELAY if self._advertised.bfr_id else 0)
        self.routes.review()
        self.update()

    def update_soon(self) -> None:
        if not self._update.running:
            self._update.start(0)

    def update(self) -> None:
        self._update.stop()
        self.routes.update()
        domain = self._domain
        sets = [(a, index) for a in self.lengths() for index, _ in _by_set(domain.assigned, a)]
        self.labels.cover(sets)
        self._advertise()
        self._write_entries(sets)
        if (self._unreachable or self._problems) and not self._warning.running:
            self._warning.start(_WARNING_DELAY)
        own_sets = {name: label for name, label in self._entries.items() if name[0] == self.length}
        before, self._imposition = self._imposition, (own_sets, domain.own_id, domain.duplicates)
        self._on_written(self._imposition != before)

    def lengths(self) -> list[int]:
        """Return the bit string lengths that are in use in the domain."""
        has_own = self._domain.advertised_id or self._settings.routers
        own = [self.length, self._settings.bit_string_length] if has_own else []
        return sorted({*own, *self._domain.lengths})

    def bit_strings(self, routers: int) -> tuple[BitString, ...]:
        """Return the bit strings of the packets that this router sends to some routers."""
        own_id, strings = self._domain.own_id, []
        routers &= ~(bit_of(own_id) | self._domain.duplicates)
        for index, bits in _by_set(routers, self.length) if own_id else ():
            if label := self._entries.get((self.length, index)):
                strings.append(BitString(label.value, bits))
        return tuple(strings)

    def copies(self, routers: int) -> Iterator[tuple[Branch, int]]:
        """Yield the branch and the bit string of each copy that takes a packet to some routers."""
        for label, bits in self.bit_strings(routers & self.reachable):
            if entry := self._host.table.get(Label(Space.UNICAST, label)):
                yield from bier.split(entry.branches, bits)

    def problem(self, bfr_id: int) -> str | None:
        """Return why this router cannot send to a BFR-id, if it cannot."""
        if rivals := self._domain.rivals_for(bfr_id):
            return f"{' and '.join(map(str, rivals))} have the same id"
        if not self._unreachable & bit_of(bfr_id):
            return None
        length = self.length if self._domain.own_id else max(self.lengths(), default=self.length)
        if bfr_id > highest_id(length):
            return f"{MAX_SETS} sets of {length} bits end below it; raise bier.bit-string-length"
        return self.routes.explain(self._domain.routers[bfr_id])

    def rows(self) -> Iterator[Row]:
        """Yield a row for each BFR-id of each bit string length."""
        for length in self.lengths():
            for bfr_id in self._domain.ids():
                index, bit = bier.position(bfr_id, length)
                router, label = self._domain.routers.get(bfr_id), self._entries.get((length, index))
                entry = label and self._host.table.get(label)
                branch = next((a for a in entry.branches if a.bits & bit), None) if entry else None
                next_hop = self.routes.next_hop_of(bfr_id) if branch else None
                yield {
                    "bfr_id": bfr_id,
                    "router_id": router and str(router),
                    "length": length,
                    "set": index,
                    "bit": bit.bit_length(),
                    "in_label": label and label.value,
                    "local": router == self._host.router_id,
                    "interface": branch and branch.interface,
                    "neighbor": next_hop and str(next_hop.name),
                    "out_label": branch and branch.labels[0],
                    "mask": branch and hex(branch.bits),
                    "problem": self.problem(bfr_id),
                }

    def _change_length(self) -> None:
        self.length = self._settings.bit_string_length
        self._on_written(True)  # before the BIFTs of the old length go
        self.update()

    def _advertise(self) -> None:
        bfr_id = self._domain.advertised_id
        lengths = tuple(sorted({self.length, self._settings.bit_string_length})) if bfr_id else ()
        if (new := Advertisement(bfr_id, lengths, self.labels.blocks)) != self._advertised:
            self._advertised = new
            self._services.link_state.advertise(new.attributes())

    def _write_entries(self, sets: list[SetName]) -> None:
        host, own_id = self._host, self._domain.own_id
        labels = {name: self.labels.label_of(name) for name in sets}
        before = self._entries
        self._entries = {name: Label(Space.UNICAST, n) for name, n in labels.items() if n}
        for label in set(before.values()).difference(self._entries.values()):
            host.table.remove(label)
        self.reachable = 0
        masks = sorted(self.routes.masks.items())
        for (length, index), label in self._entries.items():
            shift, whole, branches = index * length, (1 << length) - 1, []
            for neighbor, routers in masks:
                bits = routers >> shift & whole
                if bits and (theirs := self.routes.label_at(neighbor, length, index)):
                    branches.append(Branch(neighbor.interface, neighbor.mac, (theirs,), bits=bits))
                    if not own_id or length == self.length:
                        self.reachable |= bits << shift
            name = f"the BIFT of set {index}"
            bift = Bift(length, own_id, bit_of(own_id) >> shift & whole)
            fitting = host.limit_fan_out(name, branches)
            host.install(name, Entry(label, None, fitting, owner=NAME, bift=bift))

    @property
    def _unreachable(self) -> int:
        return self._domain.assigned & ~self.reachable & ~bit_of(self._domain.own_id)

    def _lacking(self) -> Iterator[tuple[int, IPv4Address]]:
        """Yield the id and the router id of each router that this one cannot send to."""
        return ((each, self._domain.routers[each]) for each in bier.positions(self._unreachable))

    def _is_in_topology(self, router: IPv4Address) -> bool:
        return router in self._services.link_state.topology.links

    def _warn_of_problems(self) -> None:
        """Warn once of the routers that are alive and have a route, but get no packets."""
        before, self._problems = self._problems, {}
        for bfr_id, router in self._lacking():
            is_alive = router in self._settings.routers or self._is_in_topology(router)
            has_route = self._services.next_hops.resolve(router).hops
            if is_alive and has_route and (why := self.problem(bfr_id)):
                self._problems[bfr_id] = why
        if new := [each for each in self._problems if each not in before]:
            more = f" and {len(new) - 1} more" if len(new) > 1 else ""
            text = f"BIER cannot reach the BFR-id {new[0]}{more}: {self._problems[new[0]]}"
            self._host.warn(NAME, text, id=new[0])


def _by_set(routers: int, length: int) -> Iterator[tuple[int, int]]:
    """Yield the index and the bit string of each set that has one of these routers."""
    for index in range(min(MAX_SETS, -(-routers.bit_length() // length))):
        if bits := routers >> index * length & (1 << length) - 1:
            yield index, bits

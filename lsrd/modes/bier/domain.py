"""Keeps track of the BIER domain: which router has which BFR-id, and which labels.

It learns that from link state, and from the config for routers that are not lsrd.
"""

from collections.abc import Callable, Mapping
from ipaddress import IPv4Address

from lsrd.clock import Timer
from lsrd.forwarding.bier import positions
from lsrd.forwarding.drops import Drop
from lsrd.forwarding.entry import Address
from lsrd.modes.bier.advertisement import Advertisement, bit_of, read_directory
from lsrd.modes.bier.settings import NAME, BierSettings
from lsrd.trees.mode import Services

_SILENT = Advertisement()
_QUIET_TIME, _LONGEST_WAIT = 0.02, 0.5
"""The records are read once they have stopped changing for the first of these times, in seconds.

So a burst of records rewrites the BIFTs only once. The second time limits the wait.
"""


class Domain:
    """The BIER routers that this router knows, including itself.

    `changed` is called whenever ids or labels may have changed. It gets the BFR-ids that have got a
    new router or have lost theirs, as `bit_of` gives them.
    """

    def __init__(
        self, services: Services, settings: BierSettings, changed: Callable[[int], None]
    ) -> None:
        self._services = services
        self._host = services.host
        self._settings = settings
        self._changed = changed
        self.routers: dict[int, IPv4Address] = {}
        """The router that has each BFR-id. An id that several routers have is left out."""
        self.assigned = self.duplicates = 0
        """The ids of `routers`, and those that are left out, as `bit_of` gives them."""
        self.advertised_id = 0
        self._directory = read_directory(frozenset())
        self._configured: dict[int, IPv4Address] = {}
        self._contested: dict[int, tuple[IPv4Address, ...]] = {}
        """For each id that several routers claim, those of them that are reachable."""
        self._quiet = Timer(self._host.clock, self._read_records)
        self._longest_wait = Timer(self._host.clock, self._read_records)
        services.link_state.subscribe(self._review_contested)

    @property
    def is_settled(self) -> bool:
        """Whether the latest records have been read."""
        return not self._quiet.running

    @property
    def advertisements(self) -> Mapping[IPv4Address, Advertisement]:
        return self._directory.advertisements

    @property
    def lengths(self) -> list[int]:
        """The bit string lengths that other routers impose."""
        own = self.advertisements.get(self._host.router_id, _SILENT).lengths
        return sorted(a for a, routers in self._directory.lengths.items() if routers > (a in own))

    @property
    def own_id(self) -> int:
        """This router's BFR-id, or 0 if it has none or another router has it too."""
        return self.id_of(self._host.router_id)

    def id_of(self, router: IPv4Address) -> int:
        """Return a router's BFR-id, or 0 if it has none."""
        if router == self._host.router_id:
            claimed = self._settings.id or 0
        elif configured := self._settings.routers.get(router):
            claimed = configured.id
        else:
            claimed = self.advertisements.get(router, _SILENT).bfr_id
        return claimed if self.routers.get(claimed) == router else 0

    def rivals_for(self, bfr_id: int) -> tuple[IPv4Address, ...]:
        """Return the live routers that claim an id, if there are several."""
        return alive if len(alive := self._contested.get(bfr_id, ())) > 1 else ()

    def ids(self) -> list[int]:
        """Return the ids that one router or more has, in order."""
        return positions(self.assigned | self.duplicates)

    def ingresses_of(self, source: Address) -> tuple[IPv4Address, ...]:
        """Return the other BIER routers that have a source behind them, reachable or not."""
        found = self._services.link_state.edge_routers_of(source)
        for router, each in self._settings.routers.items():
            if any(source in prefix for prefix in each.sources):
                found.append(router)
        if isinstance(source, IPv4Address):
            found.append(source)  # a program on a router may send from its router id
        others = (each for each in dict.fromkeys(found) if each != self._host.router_id)
        return tuple(each for each in others if self.id_of(each))

    def load(self, has_range: bool) -> None:
        """Take the ids from the config. The router's own counts only if a range has the mode."""
        self._configured = {each.id: router for router, each in self._settings.routers.items()}
        if self._settings.id and has_range:
            self._configured[self._settings.id] = self._host.router_id
        if self._configured.get(self.advertised_id) != self._host.router_id:
            self.advertised_id = 0
        self._assign()

    def read_records_soon(self) -> None:
        """Note that the attributes of a record have changed."""
        self._quiet.start(_QUIET_TIME)
        if not self._longest_wait.running:
            self._longest_wait.start(_LONGEST_WAIT)

    def _read_records(self) -> None:
        self._quiet.stop()
        self._longest_wait.stop()
        records = frozenset(self._services.link_state.records)
        before, self._directory = self._directory, read_directory(records)
        for router in sorted(each.key.router for each in self._directory.faulty - before.faulty):
            why = f"{router} advertises a BIER id, bit string length or label that is not valid"
            self._host.refuse(Drop.BAD_MESSAGE, why)
        self._assign()

    def _assign(self) -> None:
        """Give each id the router whose record has it, unless the config or a rival disagrees."""
        directory, us = self._directory, self._host.router_id
        routers, assigned, duplicates = dict(directory.routers), directory.assigned, 0
        in_own_record = self.advertisements.get(us, _SILENT).bfr_id
        contested = {}
        for bfr_id in sorted({*directory.contested, *self._configured, in_own_record}):
            claims = tuple(each for each in directory.claims_to(bfr_id) if each != us)
            if (configured := self._configured.get(bfr_id)) and configured not in claims:
                claims += (configured,)
            if len(claims) > 1:
                claims = self._settle(bfr_id, claims)
                contested[bfr_id] = self._contested[bfr_id]
            if us in claims:
                self.advertised_id = bfr_id
            if len(claims) == 1:
                routers[bfr_id] = claims[0]
                assigned |= bit_of(bfr_id)
            else:
                routers.pop(bfr_id, None)
                assigned &= ~bit_of(bfr_id)
                duplicates |= bit_of(bfr_id) if claims else 0
        moved = sum(bit_of(a) for a, old in self.routers.items() if routers.get(a, old) != old)
        changed = moved | (assigned ^ self.assigned) | (duplicates ^ self.duplicates)
        self.routers, self.assigned, self.duplicates = routers, assigned, duplicates
        self._contested = contested
        self._changed(changed)

    def _settle(self, bfr_id: int, claims: tuple[IPv4Address, ...]) -> tuple[IPv4Address, ...]:
        """Return those of several claims to an id that count, and warn (RFC 8279, section 5).

        A dead router's record stays for an hour, and must not keep the id from its replacement.
        This router does not begin to advertise an id that a live router has.
        """
        us, reachable = self._host.router_id, self._services.link_state.topology.links
        configured = self._configured.get(bfr_id)
        alive = tuple(sorted(each for each in claims if each in reachable or each == configured))
        yields = len(alive) > 1 and us in alive and self.advertised_id != bfr_id
        if len(alive) > 1 and alive != self._contested.get(bfr_id):
            text = (
                f"{' and '.join(map(str, alive))} have the same BFR-id, {bfr_id}, so"
                f" {'this router cannot' if yields else 'none of them can'} use BIER;"
                " give each its own bier.id"
            )
            self._host.warn(NAME, text, id=bfr_id)
        self._contested[bfr_id] = alive
        return tuple(each for each in alive if not (yields and each == us))

    def _review_contested(self) -> None:
        if self._contested:
            self._assign()

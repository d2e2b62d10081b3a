"""Keeps track of the BIER domain: which router has which BFR-id, and which labels.

It learns that from link state, and from the config for routers that are not lsrd.
"""

from collections import Counter
from collections.abc import Callable
from ipaddress import IPv4Address

from lsrd.forwarding.bier import positions
from lsrd.forwarding.drops import Drop
from lsrd.forwarding.entry import Address
from lsrd.modes.bier.advertisement import Advertisement, read_advertisement
from lsrd.modes.bier.settings import NAME, BierSettings
from lsrd.services.linkstate.messages import Record
from lsrd.trees.mode import Services

_SILENT = Advertisement()


def bit_of(bfr_id: int) -> int:
    """Return the set of routers that has only this one.

    The mode keeps any set of routers as one long number, from which a bit string is a slice.
    """
    return 1 << bfr_id >> 1


class Domain:
    """The BIER routers that this router knows, including itself.

    `on_id` is called with each BFR-id that has got a new router, or has lost its router.
    """

    def __init__(
        self, services: Services, settings: BierSettings, on_id: Callable[[int], None]
    ) -> None:
        self._services = services
        self._host = services.host
        self._settings = settings
        self._on_id = on_id
        self.advertisements: dict[IPv4Address, Advertisement] = {}
        """Those of the other routers."""
        self.routers: dict[int, IPv4Address] = {}
        """The router that has each BFR-id. An id that several routers have is left out."""
        self.assigned = self.duplicates = 0
        """The ids of `routers`, and those that are left out, as `bit_of` gives them."""
        self.advertised_id = 0
        self._lengths: Counter[int] = Counter()
        self._configured: dict[int, IPv4Address] = {}
        self._claims: dict[int, tuple[IPv4Address, ...]] = {}
        """The routers whose records have each id."""
        self._contested: dict[int, tuple[IPv4Address, ...]] = {}
        """For each id that several routers claim, those of them that are reachable."""
        services.link_state.subscribe(self._review_contested)

    @property
    def lengths(self) -> list[int]:
        """The bit string lengths that other routers impose."""
        return sorted(+self._lengths)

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
        before = self._configured
        self._configured = {each.id: router for router, each in self._settings.routers.items()}
        if self._settings.id and has_range:
            self._configured[self._settings.id] = self._host.router_id
        if self._configured.get(self.advertised_id) != self._host.router_id:
            self.advertised_id = 0
        for bfr_id in before | self._configured:
            self._assign(bfr_id)

    def on_record(self, router: IPv4Address, record: Record | None) -> bool:
        """Take another router's first record. Return True if it says anything new of BIER."""
        new, has_fault = read_advertisement(record.attributes if record else ())
        if has_fault:
            why = f"{router} advertises a BIER id, bit string length or label that is not valid"
            self._host.refuse(Drop.BAD_MESSAGE, why)
        if new == (old := self.advertisements.get(router, _SILENT)):
            return False
        if new == _SILENT:
            del self.advertisements[router]
        else:
            self.advertisements[router] = new
        for length in old.lengths:
            self._lengths[length] -= 1
        for length in new.lengths:
            self._lengths[length] += 1
        if old.bfr_id:
            self._claims[old.bfr_id] = tuple(a for a in self._claims[old.bfr_id] if a != router)
        if new.bfr_id:
            self._claims[new.bfr_id] = (*self._claims.get(new.bfr_id, ()), router)
            self._assign(new.bfr_id)
        if old.bfr_id:
            self._assign(old.bfr_id)
        return True

    def _assign(self, bfr_id: int) -> None:
        claims = self._claims.get(bfr_id, ())
        if not claims:
            self._claims.pop(bfr_id, None)
        if (configured := self._configured.get(bfr_id)) and configured not in claims:
            claims += (configured,)
        if len(claims) > 1:
            claims = self._settle(bfr_id, claims)
        else:
            self._contested.pop(bfr_id, None)
        if configured and configured == self._host.router_id and configured in claims:
            self.advertised_id = bfr_id
        bit, before = bit_of(bfr_id), (self.routers.pop(bfr_id, None), self.duplicates)
        self.assigned &= ~bit
        self.duplicates = self.duplicates | bit if len(claims) > 1 else self.duplicates & ~bit
        if len(claims) == 1:
            self.routers[bfr_id] = claims[0]
            self.assigned |= bit
        if (self.routers.get(bfr_id), self.duplicates) != before:
            self._on_id(bfr_id)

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
        for bfr_id in list(self._contested):
            self._assign(bfr_id)

"""Originates this router's link-state records, floods those of others, and offers the topology.

The service is idle until this router's config needs it, or a record arrives from a router whose
config does. So a transit router needs no config, and a network that has no use for link state
sends none. It supplies `lsrd show linkstate`.
"""

from collections.abc import Callable, Collection, Iterable, Iterator, Mapping, Sequence
from functools import partial
from heapq import nlargest
from ipaddress import IPv4Address
from itertools import count

from lsrd.clock import Timer
from lsrd.core.batch import Batch, split_to_fit
from lsrd.core.host import Interface, periodic
from lsrd.core.message import LSR_OVERHEAD, Message
from lsrd.core.protocol import RouterContext, RoutingProtocol, Row
from lsrd.forwarding.drops import Drop
from lsrd.forwarding.entry import Address, Mac, Prefix, Role
from lsrd.services.linkstate.adjacency import Adjacency
from lsrd.services.linkstate.database import Database, Topology
from lsrd.services.linkstate.messages import (
    HOP_AGE,
    LARGEST_RECORD,
    LINK_SIZE,
    MAX_AGE,
    MAX_PARTS,
    MAX_SEQUENCE,
    RECORD_HEADER,
    WRAP_AGE,
    AgedRecord,
    Attribute,
    Contents,
    EdgePrefix,
    Link,
    LinkStateAck,
    LinkStateUpdate,
    Record,
    RecordFlag,
    RecordKey,
    Replacement,
    Version,
)
from lsrd.services.linkstate.settings import LinkStateSettings
from lsrd.services.neighbors.neighbor import Change, Neighbor
from lsrd.services.neighbors.service import Neighbors

MAX_PREFIXES = 1024
"""The most edge prefixes that one router advertises."""
REFRESH_AGE = MAX_AGE // 2
_AGEING_INTERVAL = 60.0
_ORIGINATION_DELAY = 0.1
"""Seconds from a change to the new record. It limits the rate of a flapping link's records."""
_NOTIFICATION_INTERVAL = 0.05
_LINGER = 30.0
"""Seconds for which flooding goes on once no router needs it, so that all of them learn that."""
_MOST_SUPERSEDED = 8
"""How often in a minute a router's earlier record may come back before a duplicate id is assumed.
"""

_Item = Link | EdgePrefix | Attribute


class LinkState(RoutingProtocol):
    name = "linkstate"
    settings_type = LinkStateSettings

    def __init__(self, router: RouterContext) -> None:
        self._router = router
        self._host = host = router.host
        self._settings = router.settings.section_of(LinkStateSettings)
        self._neighbors = router.get(Neighbors)
        self._generation: int | None = None
        """None while the service is idle."""
        self._update_numbers = count()
        """They start at the generation, so that an Ack from an earlier run matches no update."""
        self._database = Database(host.clock)
        self._adjacencies: dict[Neighbor, Adjacency] = {}
        self._topology: Topology | None = None
        self._subscribers: list[Callable[[], None]] = []
        self._record_subscribers: list[Callable[[Sequence[Replacement]], None]] = []
        self._attributes: tuple[Attribute, ...] = ()
        self._times_superseded = 0
        self._sources: Mapping[Prefix, str | None] = {}
        self._prefixes: list[EdgePrefix] = []
        """The prefixes of `_sources` that this router advertises."""
        self._origination = Timer(host.clock, self._originate)
        self._exchanges: Batch[None, None] = Batch(host.clock, lambda _: self._exchange())
        self._linger = Timer(host.clock, self._become_idle)
        self._ageing = periodic(host, lambda: _AGEING_INTERVAL, self._age)
        self._notifications: Batch[None, None] = Batch(
            host.clock, lambda _: self._notify(), lambda: _NOTIFICATION_INTERVAL
        )
        self._neighbors.subscribe(self._on_neighbor)
        self._neighbors.domain.link_state_reaches = self._reaches

    @property
    def topology(self) -> Topology:
        """The topology as it is known now. It has no routers while the service is idle."""
        if self._topology is None:
            self._topology = self._database.topology(self._host.router_id)
        return self._topology

    @property
    def records(self) -> Collection[Record]:
        """The newest records of all routers, including this one and those that are unreachable."""
        return self._database.records.values()

    @property
    def is_active(self) -> bool:
        """Whether some router needs link state, so that the service is running."""
        return self._generation is not None

    @property
    def is_settled(self) -> bool:
        """Whether this router has no record left to originate or to flood."""
        is_flooded = all(each.is_settled for each in self._adjacencies.values())
        return is_flooded and not self._origination.running

    def subscribe(self, changed: Callable[[], None]) -> None:
        """Call `changed` soon after `topology` may have changed, at most 20 times a second."""
        self._subscribers.append(changed)

    def subscribe_to_records(self, changed: Callable[[Sequence[Replacement]], None]) -> None:
        """Call `changed` at once whenever some of the `records` have been replaced."""
        self._record_subscribers.append(changed)

    def advertise(self, attributes: Iterable[Attribute]) -> None:
        """Set the attributes of this router's first record, in which they must all fit."""
        self._attributes = tuple(attributes)
        self._schedule_origination()

    def edge_routers_of(self, address: Address) -> list[IPv4Address]:
        """Return the routers, reachable or not, that list an address as behind their edges."""
        return self._database.edge_routers_of(address)

    def start(self) -> None:
        if self._generation is None and self._is_needed_here():
            self._become_active()
        self._schedule_origination()

    on_reload = start

    def on_interface_changed(self, interface: Interface) -> None:
        self._schedule_origination()

    def on_routes_changed(self) -> None:
        self._schedule_origination()

    def on_message(self, interface: Interface, mac: Mac, message: Message) -> None:
        assert isinstance(message, LinkStateUpdate | LinkStateAck)
        if self._generation is None:
            if not (isinstance(message, LinkStateUpdate) and _is_needed_by_any(message)):
                return
            self._become_active()
        sender = self._neighbors.sender(interface.name, mac)
        assert sender, "the router accepts these messages only from neighbours"
        self._adjacencies[sender].on_message(message)

    def tables(self) -> Mapping[str, Callable[[], Iterable[Row]]]:
        return {"linkstate": self._rows}

    def readiness(self) -> Mapping[str, str | None]:
        if self._generation is None:
            return {}
        return {"link state": f"{len(self.topology.links)} routers" if self.is_settled else None}

    def _is_needed_here(self) -> bool:
        ranges = self._router.settings.groups.values()
        return self._settings.always or any(each.needs_link_state for each in ranges)

    def _become_active(self) -> None:
        self._generation = self._host.random.getrandbits(32)
        self._update_numbers = count(self._generation)
        self._host.report("linkstate", "link state is flooded, as a router needs it", state="up")
        for neighbor in self._neighbors.lsrs:
            self._on_neighbor(neighbor, Change.UP)
        self._ageing.start()
        self._linger.start(_LINGER)
        self._schedule_origination()

    def _become_idle(self) -> None:
        if self._is_needed_here():  # a reload has just asked for it again
            return
        self._host.report("linkstate", "link state has stopped: no router needs it", state="down")
        for adjacency in self._adjacencies.values():
            adjacency.close()
        self._generation, self._adjacencies = None, {}
        records, self._database = self._database.records, Database(self._host.clock)
        self._announce([(record, None) for record in records.values()])
        self._origination.stop()
        self._ageing.stop()

    def _on_neighbor(self, neighbor: Neighbor, change: Change) -> None:
        if self._generation is None or not neighbor.floods:
            return
        if change is not Change.STALE and (old := self._adjacencies.pop(neighbor, None)):
            old.close()
        if change in (Change.UP, Change.RESTARTED):
            has_work = partial(self._exchanges.put, None, None)
            self._adjacencies[neighbor] = Adjacency(
                self._host,
                self._database,
                neighbor,
                self._generation,
                self._update_numbers,
                has_work,
            )
        self._schedule_origination()

    def _exchange(self) -> None:
        """Handle all the updates that have arrived, and then send what is queued.

        In a burst this runs once in a few milliseconds, so that updates are full and Acks are few.
        """
        replaced: list[Replacement] = []
        for adjacency in self._adjacencies.values():
            if received := adjacency.take_received():
                replaced += self._on_records(adjacency, received)
        self._announce(replaced)
        for adjacency in self._adjacencies.values():
            adjacency.send()

    def _on_records(self, sender: Adjacency, received: list[AgedRecord]) -> list[Replacement]:
        """Install and flood the newer of a neighbour's records (RFC 2328, section 13)."""
        database, held = self._database, self._database.records
        own, most = RecordKey.range_of(self._host.router_id), self._settings.max_records
        replaced: list[Replacement] = []
        onward: dict[RecordKey, AgedRecord] = {}
        theirs = []
        for record, age in received:
            known = held.get(key := record.key)
            if known is record or (known and known.version == record.version):
                theirs.append(key)
                continue
            is_own = own.start <= key < own.stop
            # A router that restarts while its numbers begin again must wait for that too.
            must_wait = is_own and record.version.sequence == MAX_SEQUENCE and age < WRAP_AGE
            if not (must_wait or database.is_newer(record)):
                if known and known.version > record.version:
                    sender.flood(database.aged([key]))
            elif age >= MAX_AGE:
                continue
            elif is_own or known or len(held) < most:
                database.put(record, age)
                replaced.append((known, record))
                onward[key] = record, age + HOP_AGE
                if known:
                    theirs.append(key)
                if is_own:
                    self._supersede(record)
            else:
                why = f"no room for the link state of {key.router}; raise linkstate.max-records"
                self._host.refuse(Drop.TABLE_FULL, why)
        sender.skip(theirs)
        self._flood(onward, sender)
        return replaced

    def _supersede(self, record: Record) -> None:
        """Replace a record of this router's from before its restart (RFC 2328, section 13.4)."""
        self._schedule_origination()
        self._times_superseded += record.key.part == 0
        if self._times_superseded > _MOST_SUPERSEDED:
            why = f"another router floods link state under our router id, {record.key.router}"
            self._host.refuse(Drop.BAD_MESSAGE, why)

    def _flood(self, records: dict[RecordKey, AgedRecord], sender: Adjacency | None = None) -> None:
        for adjacency in self._adjacencies.values() if records else ():
            if adjacency is not sender:
                adjacency.flood(records)

    def _announce(self, replaced: Sequence[Replacement]) -> None:
        if any(not (old and new) or old.contents != new.contents for old, new in replaced):
            self._on_topology_changed()
        for changed in self._record_subscribers if replaced else ():
            changed(replaced)

    def _schedule_origination(self) -> None:
        if self._generation is not None and not self._origination.running:
            self._origination.start(_ORIGINATION_DELAY)

    def _originate(self) -> None:
        """Flood each of this router's records that has changed, is old, or is from an earlier run.

        A part that is no longer needed is emptied, and then left to expire.
        """
        assert self._generation is not None
        parts = self._own_contents()
        for part in range(MAX_PARTS):
            key = RecordKey(self._host.router_id, part)
            known = self._database.records.get(key)
            contents = parts[part] if part < len(parts) else (RecordFlag(0), (), (), ())
            if known and known.version.sequence == MAX_SEQUENCE:
                if not (is_due := self._database.may_wrap(known)):
                    self._schedule_origination()
            elif known is None or known.version.generation != self._generation:
                is_due = known is not None or part < len(parts)
            else:
                is_old = part < len(parts) and self._database.age(key) >= REFRESH_AGE
                is_due = is_old or known.contents != contents
            if is_due:
                sequence = known.version.sequence % MAX_SEQUENCE + 1 if known else 1
                record = Record(key, Version(sequence, self._generation), *contents)
                self._database.put(record, 0)
                self._announce([(known, record)])
                self._flood(self._database.aged([key]))
                if sequence == MAX_SEQUENCE:
                    self._schedule_origination()

    def _own_contents(self) -> list[Contents]:
        """Return the contents of each of this router's records."""
        items: list[_Item] = [*self._attributes, *sorted(self._own_links()), *self._own_prefixes()]
        mtu = LSR_OVERHEAD + LARGEST_RECORD - RECORD_HEADER
        runs = list(split_to_fit(items, _item_size, mtu)) or [()]
        if len(runs) > MAX_PARTS:
            why = f"this router's links and edge prefixes fill more than {MAX_PARTS} records"
            self._host.refuse(Drop.TABLE_FULL, why)
        flags = RecordFlag.NEEDED if self._is_needed_here() else RecordFlag(0)
        return [
            (
                RecordFlag(0) if part else flags,
                tuple(each for each in run if isinstance(each, Link)),
                tuple(each for each in run if isinstance(each, EdgePrefix)),
                tuple(each for each in run if isinstance(each, Attribute)),
            )
            for part, run in enumerate(runs[:MAX_PARTS])
        ]

    def _own_links(self) -> Iterator[Link]:
        for neighbor in self._neighbors.lsrs:
            if settings := self._router.settings.interfaces.get(neighbor.interface):
                interface = self._host.interfaces[neighbor.interface]
                ends = self._host.address_on(interface), IPv4Address(neighbor.hello.address)
                yield Link(neighbor.id, interface.index, settings.cost, *ends, neighbor.stale)

    def _own_prefixes(self) -> list[EdgePrefix]:
        """Return the prefixes behind this router's edges, and the exceptions to them.

        Of too many, the longest are kept, so that no prefix is listed without its exceptions.
        """
        interfaces = self._host.interfaces.values()
        edges = frozenset(each.name for each in interfaces if each.role is Role.EDGE)
        sources = self._host.routes.sources(edges) if edges else {}
        if sources is not self._sources:
            if len(sources) > MAX_PREFIXES:
                why = f"link state lists {MAX_PREFIXES} of the {len(sources)} prefixes behind edges"
                self._host.refuse(Drop.TABLE_FULL, why)
            listed = nlargest(MAX_PREFIXES, sources, lambda a: (a.prefixlen, a.version, a))
            self._sources = sources
            self._prefixes = [EdgePrefix(each, sources[each] is not None) for each in listed[::-1]]
        return self._prefixes

    def _age(self) -> None:
        self._times_superseded = 0
        self._announce([(record, None) for record in self._database.remove_expired()])
        self._originate()

    def _on_topology_changed(self) -> None:
        self._topology = None
        self._notifications.put(None, None)
        if self._database.needed_by is not None or self._generation is None:
            self._linger.stop()
        elif not self._linger.running:
            self._linger.start(_LINGER)

    def _reaches(self, router: IPv4Address) -> bool:
        return router in self.topology.connected_to(self._host.router_id)

    def _notify(self) -> None:
        self._neighbors.review_domain()  # first, so that only a LAN's DR joins the new trees
        for changed in self._subscribers:
            changed()

    def _rows(self) -> Iterator[Row]:
        two_way = self.topology.links
        for router, parts in self._database.by_router():
            links = [link for part in parts for link in part.links]
            prefixes = [prefix for part in parts for prefix in part.prefixes]
            yield {
                "router_id": str(router),
                "reachable": router in two_way,
                "needs_it": parts[0].is_needed,
                "sequence": parts[0].version.sequence,
                "age": self._database.age(parts[0].key),
                "neighbors": [str(link.neighbor) for link in links],
                "costs": [link.cost for link in links],
                "stale": [str(link.neighbor) for link in links if link.is_stale],
                "prefixes": [str(prefix) for prefix, is_behind in prefixes if is_behind],
                "exceptions": [str(prefix) for prefix, is_behind in prefixes if not is_behind],
            }


def _is_needed_by_any(update: LinkStateUpdate) -> bool:
    return any(each.is_needed and age < MAX_AGE for each, age in update.records)


def _item_size(item: _Item) -> int:
    return LINK_SIZE if isinstance(item, Link) else item.size

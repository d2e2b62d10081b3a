"""Holds the newest record of every router, and derives the topology that they describe."""

from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass
from functools import cached_property
from ipaddress import IPv4Address
from types import MappingProxyType

from lsrd.clock import Clock
from lsrd.forwarding.entry import Address
from lsrd.forwarding.prefixes import PrefixMap
from lsrd.services.linkstate.messages import (
    HOP_AGE,
    MAX_AGE,
    MAX_SEQUENCE,
    WRAP_AGE,
    AgedRecord,
    EdgePrefix,
    Link,
    Record,
    RecordKey,
)


@dataclass(frozen=True, eq=False)
class Topology:
    """The routers that one router can reach, at one moment. It never changes."""

    links: Mapping[IPv4Address, tuple[Link, ...]]
    """Each router's links, by router id in rising order. Both ends of each link have listed it."""
    prefixes: Mapping[IPv4Address, tuple[EdgePrefix, ...]]

    def routers_of(self, address: Address) -> tuple[IPv4Address, ...]:
        """Return the routers whose own routes place an address behind one of their edges."""
        return tuple(router for router, routes in self._edge_routes if routes.match(address))

    def connected_to(self, start: IPv4Address) -> set[IPv4Address]:
        """Return the routers that one router reaches by links which neither end lists as stale."""
        live = {
            (a, link.neighbor) for a in self.links for link in self.links[a] if not link.is_stale
        }
        reached, waiting = {start}, [start]
        while waiting:
            router = waiting.pop()
            for other in {link.neighbor for link in self.links.get(router, ())} - reached:
                if (router, other) in live and (other, router) in live:
                    reached.add(other)
                    waiting.append(other)
        return reached

    @cached_property
    def _edge_routes(self) -> list[tuple[IPv4Address, PrefixMap[bool]]]:
        return [(router, PrefixMap(listed)) for router, listed in self.prefixes.items() if listed]


class Database:
    """The records that this router knows, including its own."""

    def __init__(self, clock: Clock) -> None:
        self._clock = clock
        self.records: dict[RecordKey, Record] = {}
        self._originated_at: dict[RecordKey, float] = {}
        self.needed_by: RecordKey | None = None
        """The key of one record that has `RecordFlag.NEEDED`, if any has."""

    def put(self, record: Record, age: int) -> None:
        key = record.key
        self.records[key] = record
        self._originated_at[key] = self._clock.time() - age
        if record.is_needed and self.needed_by is None:
            self.needed_by = key
        elif not record.is_needed and self.needed_by == key:
            self._find_a_need()

    def is_newer(self, record: Record) -> bool:
        """Tell whether a record should replace the stored one.

        The numbers begin again by way of `MAX_SEQUENCE`, as in RFC 2328, section 12.1.6. A record
        with that number replaces only one from the upper half of the numbers. Once it has had time
        to do so everywhere, it gives way to one from the lower half.
        """
        known, is_last = self.records.get(record.key), record.version.sequence == MAX_SEQUENCE
        if known is None:
            return not is_last
        if is_last and known.version.sequence <= MAX_SEQUENCE // 2:
            return False
        if self.may_wrap(known) and record.version.sequence <= MAX_SEQUENCE // 2:
            return True
        return record.version > known.version

    def may_wrap(self, known: Record) -> bool:
        return known.version.sequence == MAX_SEQUENCE and self.age(known.key) >= WRAP_AGE

    def age(self, key: RecordKey) -> int:
        return int(self._clock.time() - self._originated_at[key])

    def aged(self, keys: Iterable[RecordKey | None]) -> dict[RecordKey, AgedRecord]:
        """Return those of these records that are stored, each with the age to send it with."""
        stored = (key for key in keys if key in self.records)
        return {key: (self.records[key], self.age(key) + HOP_AGE) for key in stored}

    def remove_expired(self) -> list[Record]:
        """Remove the records that have reached `MAX_AGE`, and return them."""
        expired = [record for key, record in self.records.items() if self.age(key) >= MAX_AGE]
        for key in (record.key for record in expired):
            del self.records[key], self._originated_at[key]
        if self.needed_by not in self.records:
            self._find_a_need()
        return expired

    def edge_routers_of(self, address: Address) -> list[IPv4Address]:
        """Like `Topology.routers_of`, but with the routers that are not reachable too."""
        matches: dict[IPv4Address, list[tuple[int, bool]]] = {}
        for key, record in self.records.items():
            for prefix, is_behind_edge in record.prefixes:
                if address in prefix:
                    matches.setdefault(key.router, []).append((prefix.prefixlen, is_behind_edge))
        return sorted(router for router, found in matches.items() if max(found)[1])

    def by_router(self) -> Iterator[tuple[IPv4Address, list[Record]]]:
        """Yield each router's id and its records, in rising order."""
        parts: dict[IPv4Address, list[Record]] = {}
        for key in sorted(self.records):
            parts.setdefault(key.router, []).append(self.records[key])
        return iter(parts.items())

    def topology(self, start: IPv4Address) -> Topology:
        """Return the part of the network that is connected to the router `start`.

        A link counts only if the router at its far end lists a link back (RFC 2328, section 16.1).
        So the record of a dead router has no effect, although it stays until it expires.
        """
        parts = dict(self.by_router())
        listed = {router: [a for part in parts[router] for a in part.links] for router in parts}
        pairs = {(router, link.neighbor) for router in listed for link in listed[router]}
        links: dict[IPv4Address, tuple[Link, ...]] = {}
        reached = [start] if start in parts else []
        for router in reached:
            if router not in links:
                links[router] = tuple(a for a in listed[router] if (a.neighbor, router) in pairs)
                reached += (link.neighbor for link in links[router])
        routers = [router for router in parts if router in links]
        prefixes = {a: tuple(b for part in parts[a] for b in part.prefixes) for a in routers}
        ordered = {router: links[router] for router in routers}
        return Topology(MappingProxyType(ordered), MappingProxyType(prefixes))

    def _find_a_need(self) -> None:
        self.needed_by = next((key for key, each in self.records.items() if each.is_needed), None)

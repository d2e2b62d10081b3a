"""Answers the protocols' route look-ups in the daemon, such as the RPF next hop to a source.

The answers come from the kernel and are cached. When routes change, this module works out which
answers have changed, so that only the trees concerned are told.
"""

import time
from collections.abc import Collection, Iterable, Mapping
from ipaddress import ip_address
from typing import NamedTuple

from lsrd.core.host import NextHop, Routes
from lsrd.daemon.fib import (
    BestRoute,
    EdgePrefixes,
    Ipv4View,
    MainTable,
    PrefixIndex,
    host_key,
    prefix_of,
)
from lsrd.daemon.netlink import RT_TABLE_MAIN, RTN_LOCAL, PrefixKey, RouteLookup
from lsrd.forwarding.entry import Address, Prefix

MAX_WATCHED = 16384
"""The most addresses whose answers are cached. Beyond that, any route event may change any answer.
"""


class _Answer(NamedTuple):
    best: BestRoute | None = None
    key: PrefixKey | None = None
    """The prefix that matched."""
    is_recursive: bool = False
    """Whether the answer also depends on the route to a gateway."""


class LiveRoutes(Routes):
    """The `Routes` of a live router.

    The route to an address comes from the kernel's own look-up. So it follows policy rules, and is
    right even while the copy of the main table is far behind. The copy serves `table` and
    `sources`, and supplies the next best route when the kernel would use a link that has no
    carrier.

    Each address that has been looked up is watched. A route event marks some cached answers as
    stale, and `refresh` looks those up again.
    """

    def __init__(self, kernel: RouteLookup, main: MainTable) -> None:
        self._kernel = kernel
        self._main = main
        self._sources = EdgePrefixes(main)
        self._own: frozenset[Address] = frozenset()
        self._configured: Collection[str] = ()
        self._answers: dict[PrefixKey, _Answer] = {}
        self._watched = PrefixIndex(self._answers)
        self._recursive: set[PrefixKey] = set()
        self._stale: set[PrefixKey] = set()
        self._has_too_many = self._all_changed = self._needs_another_round = False
        self._changed: set[PrefixKey] = set()
        self._urgent: set[PrefixKey] = set()
        """Changed prefixes that concern a watched address. They are reported first."""
        self._matched: set[PrefixKey] = set()
        """The old and the new matching prefix of each changed answer. LSPs may wait for these."""

    def lookup(self, address: Address) -> tuple[NextHop, ...]:
        best = self._answer(address).best
        return best.hops if best else ()

    def metric(self, address: Address) -> int | None:
        best = self._answer(address).best
        return best.metric if best else None

    def table(self) -> Mapping[Prefix, tuple[NextHop, ...]]:
        return Ipv4View(self._main)

    def own_addresses(self, version: int = 4) -> Iterable[Address]:
        return sorted((each for each in self._own if each.version == version), key=int)

    def sources(self, edges: frozenset[str]) -> Mapping[Prefix, str | None]:
        return self._sources.behind(edges)

    def set_interfaces(self, configured: Collection[str], own: Iterable[Address]) -> None:
        """Set the interfaces that the config names, and this router's own addresses."""
        before, self._own, self._configured = self._own, frozenset(own), configured
        self._urgent.update(host_key(each.packed) for each in before ^ self._own)

    def invalidate(self, prefix: PrefixKey) -> None:
        """Mark as stale the answers that a change to this prefix, in any table, may affect."""
        self._stale.update(self._watched.inside(prefix), self._recursive)
        self._all_changed |= self._has_too_many

    def invalidate_all(self) -> None:
        """Mark every answer as stale, so that none is used again until it is rechecked."""
        self._stale.update(self._answers)
        self._all_changed |= self._has_too_many

    def recheck_all(self) -> None:
        """Invalidate all answers once this round of checks has ended, so that none starves."""
        self._needs_another_round = True

    @property
    def is_up_to_date(self) -> bool:
        has_doubts = self._stale or self._needs_another_round
        return not (has_doubts or self._matched or self._main.dirty)

    def refresh(self, seconds: float) -> None:
        """Spend up to this long on stale answers, and as long again on the main table."""
        if self._needs_another_round and not self._stale:
            self._needs_another_round = False
            self.invalidate_all()
        until = time.monotonic() + seconds
        while self._stale and time.monotonic() < until:
            self._recheck(self._stale.pop())
        while self._matched:
            self._refresh(key := self._matched.pop())
            if key in self._changed:
                self._changed.remove(key)
                self._urgent.add(key)
        until = time.monotonic() + seconds
        while self._main.dirty and time.monotonic() < until:
            self._refresh(self._main.dirty.pop())

    def refresh_affected(self, most: int) -> None:
        """Refresh up to `most` of the prefixes whose link or next-hop object has changed."""
        for _ in range(most):
            if self._main.has_affected:
                self._refresh(self._main.take_affected())

    def refresh_silently(self) -> None:
        """Refresh the whole table at start-up, without recording changes to report."""
        while self._main.dirty:
            self._refresh(self._main.dirty.pop())
        self._changed.clear()
        self._urgent.clear()

    @property
    def has_changes(self) -> bool:
        return bool(self._urgent or self._changed or self._all_changed)

    @property
    def backlog(self) -> int:
        """The number of unreported changes that concern no watched address."""
        return len(self._changed)

    def take_changes(self, others: int) -> Collection[Prefix] | None:
        """Return the prefixes whose routes have changed, or None if any may have.

        The result has all that concern a watched address, and up to `others` more.
        """
        taken, self._urgent = self._urgent, set()
        if not self._all_changed:
            taken.update(self._changed.pop() for _ in range(min(others, len(self._changed))))
            return [prefix_of(key) for key in taken]
        self._changed.clear()
        self._has_too_many = self._all_changed = False
        self._answers.clear()
        self._recursive.clear()
        self._stale.clear()
        return None

    def _answer(self, address: Address) -> _Answer:
        host = host_key(address.packed)
        if host in self._stale:
            self._stale.remove(host)
            self._recheck(host)
        if (answer := self._answers.get(host)) is None:
            answer = self._look_up(address)
            if len(self._answers) < MAX_WATCHED:
                self._cache(host, answer)
                self._watched.add(host)
            else:
                self._has_too_many = True
        return answer

    def _cache(self, host: PrefixKey, answer: _Answer) -> None:
        self._answers[host] = answer
        (self._recursive.add if answer.is_recursive else self._recursive.discard)(host)

    def _recheck(self, host: PrefixKey) -> None:
        before, answer = self._answers[host], self._look_up(ip_address(host[:-1]))
        self._cache(host, answer)
        if answer.best != before.best:
            self._urgent.add(host)
            self._matched.update(filter(None, (before.key, answer.key)))

    def _refresh(self, key: PrefixKey) -> None:
        if self._main.refresh(key):
            self._sources.update(key)
            self._changed.add(key)

    def _look_up(self, address: Address) -> _Answer:
        found = None if address in self._own else self._match(address)
        if found is None:
            return _Answer()
        key, best = found
        if address.version == 4 or not any(map(_has_an_ipv4_gateway, best.hops)):
            return _Answer(best, key)
        hops = tuple(way for hop in best.hops for way in self._toward_gateway(hop))
        return _Answer(BestRoute(best.metric, hops), key, is_recursive=True)

    def _match(self, address: Address) -> tuple[PrefixKey, BestRoute] | None:
        if address.is_multicast or address.is_unspecified:  # the kernel treats these specially
            return self._main.match(address.packed)
        if address.version == 6 and address.is_link_local:  # every link has a route for it
            return None
        found = self._kernel.match(address.packed)
        if found is None or found[1].type == RTN_LOCAL:
            return None
        key, route = found
        best = self._main.resolve(route)
        if best is None or not best.hops:
            return self._main.match(address.packed)
        if route.table == RT_TABLE_MAIN or any(h.interface in self._configured for h in best.hops):
            return key, best
        # A policy rule sends this machine's own traffic where no tree can go, such as into a VPN.
        return self._main.match(address.packed) or (key, best)

    def _toward_gateway(self, hop: NextHop) -> tuple[NextHop, ...]:
        """Look up the route to an IPv6 route's IPv4 gateway, which may be remote, as in 6PE."""
        gateway = hop.gateway if _has_an_ipv4_gateway(hop) else None
        best = self._look_up(gateway).best if gateway else None
        ways = best.hops if best else ()
        return tuple(NextHop(way.interface, way.gateway or hop.gateway) for way in ways) or (hop,)


def _has_an_ipv4_gateway(hop: NextHop) -> bool:
    return hop.gateway is not None and hop.gateway.version == 4

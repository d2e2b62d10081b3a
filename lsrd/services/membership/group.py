"""Keeps the state of one group on one link: its filter mode, source records and timers.

This is the router state machine of RFC 3376, section 6, with the rules for older hosts of section
7.3.2. MLD uses it too. LMQT is the RFC's Last Member Query Time.
"""

from collections.abc import Callable, Collection, Iterable
from enum import StrEnum
from typing import NamedTuple

from lsrd.clock import Clock, SoftState, Timer
from lsrd.forwarding.entry import Address
from lsrd.services.membership.messages import RecordType
from lsrd.services.membership.timer_values import VERSION_1_RESPONSE, TimerValues

_ROUNDING = 1e-6  # a timer that was just set to LMQT must not seem longer than LMQT


class FilterMode(StrEnum):
    INCLUDE = "include"
    EXCLUDE = "exclude"


class QueryActions(NamedTuple):
    """The queries that a record calls for: the RFC's "Send Q(G, sources)" and "Send Q(G)"."""

    sources: Collection[Address] = ()
    group: bool = False


class GroupState:
    """EXCLUDE (requested, excluded) while the group timer runs, or else INCLUDE (requested).

    `send_query` is called with a list of sources and the S flag. `expired` is called when a timer
    has expired.

    In a group with `mapped` sources, the group timer stands for the hosts that name no source, and
    they get those sources, except the ones that they all exclude. The hosts that name their sources
    are then served as in INCLUDE mode.
    """

    def __init__(
        self,
        clock: Clock,
        timers: TimerValues,
        send_query: Callable[[list[Address], bool], None],
        expired: Callable[[], None],
    ) -> None:
        self._timers = timers
        self._send_query = send_query
        self._expired = expired
        self.requested = SoftState[Address](clock, self._on_source_timer)
        self.excluded: set[Address] = set()
        self.mapped: tuple[Address, ...] = ()
        self._doubted: set[Address] = set()
        """The mapped sources that a host has excluded, and that no report has asked for since. Each
        has a source timer, at whose expiry it is excluded."""
        self._timer = Timer(clock, self._on_group_timer)
        self._lifetimes: dict[Address | None, float] = {}
        """The value that each source timer, or under None the group timer, was last started with. A
        timer that a query has lowered is left out."""
        self._older_hosts = SoftState[int](clock)
        self._retransmission = Timer(clock, self._transmit)
        self._group_queries_left = 0
        self._source_queries_left: dict[Address, int] = {}

    @property
    def mode(self) -> FilterMode:
        return FilterMode.EXCLUDE if self._timer.running else FilterMode.INCLUDE

    @property
    def any_source(self) -> bool:
        """Tell whether the link gets every source that is not in `excluded`."""
        return self._timer.running and not self.mapped

    @property
    def sources(self) -> Collection[Address]:
        """The sources that hosts have named, or that the mapping has named for them."""
        if self.mapped and self._timer.running:
            return {*self.requested, *self.mapped} - self.excluded
        return self.requested

    @property
    def version(self) -> int:
        """The Group Compatibility Mode."""
        return min([self._timers.settings.igmp_version, *self._older_hosts])

    @property
    def remaining(self) -> float:
        """Seconds until all of the group's state expires, if no host reports."""
        return max([self._timer.remaining, *map(self.requested.remaining, self.requested)])

    @property
    def _membership_interval(self) -> float:
        """The Group Membership Interval.

        While another router is the querier, it is extended for IGMPv1 hosts. They may take ten
        seconds to answer, even if this router takes over and asks for a faster answer.
        """
        timers = self._timers
        extra = VERSION_1_RESPONSE if timers.adopted and self.version == 1 else 0
        return timers.group_membership_interval + extra

    def wants(self, source: Address) -> bool:
        """Tell whether the link should get this source's traffic (section 6.3)."""
        return source not in self.excluded if self.any_source else source in self.sources

    def map_to(self, sources: tuple[Address, ...]) -> None:
        """Give these sources to the hosts that name none. With no sources, end the mapping."""
        if sources != self.mapped:
            self.mapped = sources
            self.excluded.intersection_update(sources or self.excluded)
            self._doubted.clear()

    def keep_only(self, sources: set[Address], any_source: bool) -> None:
        """End at once the memberships that are known to have no host, as if they had expired."""
        if not any_source:
            self.end_any_source()
        if not self.any_source:
            for source in set(self.requested) - sources - self._doubted:
                self.requested.drop(source)
                self._lifetimes.pop(source, None)
            # A report in EXCLUDE mode deletes the sources that other hosts have named.
            self._request(sources.difference(self.requested), self._membership_interval)

    def end_any_source(self) -> None:
        """Change to INCLUDE mode, as when the group timer expires (section 6.5)."""
        self._timer.stop()
        self._lifetimes.pop(None, None)
        self.excluded.clear()
        self._doubted.clear()
        self._group_queries_left = 0

    def on_record(self, kind: RecordType, sources: set[Address], version: int) -> QueryActions:
        """Apply a group record from a host of this version, and return the queries to send.

        While older hosts are present, some records are ignored or changed (section 7.3.2).
        """
        if version < 3 and kind is RecordType.IS_EX:
            self._older_hosts.hold(version, self._timers.group_membership_interval)
        if self.mapped:
            return self._apply_mapped(kind, sources)
        match self.version, kind:
            case (1 | 2, RecordType.BLOCK) | (1, RecordType.TO_IN):
                return QueryActions()
            case 1 | 2, RecordType.TO_EX:
                return self._apply(kind, set())
            case _:
                return self._apply(kind, sources)

    def query(self, actions: QueryActions) -> None:
        """Send the specific queries (section 6.6.3), except those that are already under way."""
        count, lmqt = self._timers.robustness, self._timers.last_member_query_time
        can_name_sources = self._timers.settings.igmp_version == 3
        sources = self._lower_source_timers(actions.sources if can_name_sources else (), lmqt)
        self._source_queries_left.update(dict.fromkeys(sources, count))
        if group := actions.group and self._lower_group_timer(lmqt):
            self._group_queries_left = count
        if sources or group:
            self._transmit()

    def on_query(self, sources: Collection[Address], lmqt: float) -> None:
        """Lower the timers for another router's query that has the S flag clear (section 6.6.1)."""
        if sources:
            self._lower_source_timers(sources, lmqt)
        else:
            self._lower_group_timer(lmqt)

    def extend_timers(self) -> None:
        """Restart the timers that were set for a shorter Query Interval than the link now has.

        They could otherwise expire before the new querier's next query.
        """
        lifetime = self._membership_interval
        short = [key for key, given in self._lifetimes.items() if given < lifetime]
        self._request({source for source in short if source is not None}, lifetime)
        if None in short:
            self._start_group_timer()
            for version in list(self._older_hosts):
                self._older_hosts.hold(version, self._timers.group_membership_interval)

    def clear(self) -> None:
        self._lifetimes.clear()
        self.requested.clear()
        self.excluded.clear()
        self._older_hosts.clear()
        self._timer.stop()
        self._retransmission.stop()

    def _apply(self, kind: RecordType, a: set[Address]) -> QueryActions:
        """Apply the tables of sections 6.4.1 and 6.4.2, reading INCLUDE (X) with an empty Y."""
        x, y = set(self.requested), set(self.excluded)
        gmi = self._membership_interval
        match self.mode, kind:
            case _, RecordType.IS_IN | RecordType.ALLOW:
                self._request(a, gmi)
            case mode, RecordType.TO_IN:
                self._request(a, gmi)
                return QueryActions(x - a, group=mode is FilterMode.EXCLUDE)
            case FilterMode.INCLUDE, RecordType.BLOCK:
                return QueryActions(x & a)
            case FilterMode.INCLUDE, RecordType.IS_EX:
                self._exclude(a - x, delete=x - a)
            case FilterMode.INCLUDE, RecordType.TO_EX:
                self._exclude(a - x, delete=x - a)
                return QueryActions(x & a)
            case FilterMode.EXCLUDE, RecordType.BLOCK:
                self._request(a - x - y, self._timer.remaining)
                return QueryActions(a - y)
            case FilterMode.EXCLUDE, RecordType.IS_EX:
                self._request(a - x - y, gmi)
                self._exclude(y & a, delete=x - a)
            case FilterMode.EXCLUDE, RecordType.TO_EX:
                self._request(a - x - y, self._timer.remaining)
                self._exclude(y & a, delete=x - a)
                return QueryActions(a - y)
        return QueryActions()

    def _apply_mapped(self, kind: RecordType, a: set[Address]) -> QueryActions:
        """Apply a record to a mapped group, keeping hosts that name sources apart from the rest."""
        unwanted = a.intersection(self.mapped) if self.version == 3 else set()  # section 7.3.2
        match kind:
            case RecordType.IS_EX | RecordType.TO_EX:
                if self.mode is FilterMode.INCLUDE:
                    self.excluded = unwanted.difference(self.requested)
                self.excluded &= unwanted
                self._doubted &= unwanted
                self._doubt(unwanted)
                self._start_group_timer()
                return QueryActions(self._doubted.copy() if kind is RecordType.TO_EX else ())
            case RecordType.BLOCK:
                if self.mode is FilterMode.EXCLUDE:
                    self._doubt(unwanted)
                return QueryActions(a.intersection(self.requested))
        actions = self._apply(kind, a)
        return actions._replace(group=False) if self.version == 1 else actions

    def _doubt(self, sources: set[Address]) -> None:
        """Exclude mapped sources once the other hosts have had the time to ask for them."""
        new, seconds = sources - self.excluded - self._doubted, self._timer.remaining
        self._doubted |= new
        if seconds:
            self._request({s for s in new if not self._source_timer_exceeds(s, seconds)}, seconds)

    def _request(self, sources: set[Address], lifetime: float) -> None:
        self.excluded -= sources
        for source in in_order(sources):
            self.requested.hold(source, lifetime)
            self._lifetimes[source] = lifetime

    def _exclude(self, sources: set[Address], delete: set[Address]) -> None:
        self.excluded = sources
        for source in delete:
            self.requested.drop(source)
            self._lifetimes.pop(source, None)
        self._start_group_timer()

    def _start_group_timer(self) -> None:
        self._lifetimes[None] = lifetime = self._membership_interval
        self._timer.start(lifetime)

    def _source_timer_exceeds(self, source: Address, seconds: float) -> bool:
        return source in self.requested and self.requested.remaining(source) > seconds + _ROUNDING

    def _lower_source_timers(self, sources: Iterable[Address], lmqt: float) -> list[Address]:
        lowered = [each for each in in_order(sources) if self._source_timer_exceeds(each, lmqt)]
        for source in lowered:
            self.requested.hold(source, lmqt)
            self._lifetimes.pop(source, None)
        return lowered

    def _lower_group_timer(self, lmqt: float) -> bool:
        if longer := self._timer.remaining > lmqt + _ROUNDING:
            self._timer.start(lmqt)
            self._lifetimes.pop(None, None)
        return longer

    def _transmit(self) -> None:
        """Send the pending queries. Those that a host has since answered get the S flag."""
        lmqt = self._timers.last_member_query_time
        pending = {s: n for s, n in self._source_queries_left.items() if s in self.requested}
        self._source_queries_left = {s: n - 1 for s, n in pending.items() if n > 1}
        for suppress in (True, False):
            if sources := [s for s in pending if self._source_timer_exceeds(s, lmqt) == suppress]:
                self._send_query(sources, suppress)
        if self._group_queries_left:
            self._group_queries_left -= 1
            answered = self._timer.remaining > lmqt + _ROUNDING
            # Before version 3 there is no S flag, so an answered query is not repeated.
            if self._timers.settings.igmp_version == 3 or not answered:
                self._send_query([], answered)
        if self._group_queries_left or self._source_queries_left:
            self._retransmission.start(self._timers.settings.last_member_interval)

    def _on_source_timer(self, source: Address) -> None:
        self._lifetimes.pop(source, None)
        if self.any_source or source in self._doubted:  # section 6.3
            self.excluded.add(source)
        self._doubted.discard(source)
        self._expired()

    def _on_group_timer(self) -> None:
        self.end_any_source()
        self._expired()


def in_order(addresses: Iterable[Address]) -> list[Address]:
    """Return addresses in sorted order.

    A set's order varies between runs, which would break a seeded simulation.
    """
    return sorted(addresses, key=int)

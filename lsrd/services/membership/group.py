"""One group on one link: its filter mode, sources and timers (RFC 3376, sections 6 and 7.3.2)."""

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


class Doubt(NamedTuple):
    """What a record may have left without listeners: "Send Q(G, sources)" and "Send Q(G)"."""

    sources: Collection[Address] = ()
    group: bool = False


class GroupState:
    """INCLUDE (requested), or while the group timer runs, EXCLUDE (requested, excluded)."""

    def __init__(
        self,
        clock: Clock,
        timer_values: TimerValues,
        send_query: Callable[[list[Address], bool], None],
        expired: Callable[[], None],
    ) -> None:
        """`send_query` takes sources and the S flag. `expired` is told when a timer ran out."""
        self._timer_values = timer_values
        self._send_query = send_query
        self._expired = expired
        self.requested = SoftState[Address](clock, self._on_source_timer)
        self.excluded: set[Address] = set()
        self._timer = Timer(clock, self._on_group_timer)
        self._lifetimes: dict[Address | None, float] = {}
        """What each source's timer, or (None) the group's, was set to, until a query lowers it."""
        self._older_hosts = SoftState[int](clock)
        self._retransmission = Timer(clock, self._transmit)
        self._group_queries_left = 0
        self._source_queries_left: dict[Address, int] = {}

    @property
    def mode(self) -> FilterMode:
        return FilterMode.EXCLUDE if self._timer.running else FilterMode.INCLUDE

    @property
    def version(self) -> int:
        """The Group Compatibility Mode."""
        return min([self._timer_values.settings.igmp_version, *self._older_hosts])

    @property
    def remaining(self) -> float:
        """Seconds until nothing is left, if no host reports."""
        return max([self._timer.remaining, *map(self.requested.remaining, self.requested)])

    @property
    def _membership_interval(self) -> float:
        """A version 1 host takes its ten seconds even if we take over and allow it fewer."""
        timer_values = self._timer_values
        extra = VERSION_1_RESPONSE if timer_values.adopted and self.version == 1 else 0
        return timer_values.group_membership_interval + extra

    def wants(self, source: Address) -> bool:
        """Section 6.3."""
        if self.mode is FilterMode.INCLUDE:
            return source in self.requested
        return source not in self.excluded

    def on_record(self, kind: RecordType, sources: set[Address], version: int) -> Doubt:
        """Take a record from a host of this version, minding older hosts (section 7.3.2)."""
        if version < 3 and kind is RecordType.IS_EX:
            self._older_hosts.hold(version, self._timer_values.group_membership_interval)
        match self.version, kind:
            case (1 | 2, RecordType.BLOCK) | (1, RecordType.TO_IN):
                return Doubt()
            case 1 | 2, RecordType.TO_EX:
                return self._apply(kind, set())
            case _:
                return self._apply(kind, sources)

    def query(self, doubt: Doubt) -> None:
        """Ask who still listens (section 6.6.3). What is being asked already is left to run."""
        count, lmqt = self._timer_values.robustness, self._timer_values.last_member_query_time
        can_name_sources = self._timer_values.settings.igmp_version == 3
        sources = self._lower_source_timers(doubt.sources if can_name_sources else (), lmqt)
        self._source_queries_left.update(dict.fromkeys(sources, count))
        if group := doubt.group and self._lower_group_timer(lmqt):
            self._group_queries_left = count
        if sources or group:
            self._transmit()

    def on_query(self, sources: Collection[Address], lmqt: float) -> None:
        """Another router asks, with the S flag clear (section 6.6.1)."""
        if sources:
            self._lower_source_timers(sources, lmqt)
        else:
            self._lower_group_timer(lmqt)

    def extend_timers(self) -> None:
        """Restart the timers that were set for a faster querier than the link has now.

        They could otherwise run out before the new querier asks again.
        """
        lifetime = self._membership_interval
        short = [key for key, given in self._lifetimes.items() if given < lifetime]
        self._request({source for source in short if source is not None}, lifetime)
        if None in short:
            self._start_group_timer()
            for version in list(self._older_hosts):
                self._older_hosts.hold(version, self._timer_values.group_membership_interval)

    def clear(self) -> None:
        self._lifetimes.clear()
        self.requested.clear()
        self.excluded.clear()
        self._older_hosts.clear()
        self._timer.stop()
        self._retransmission.stop()

    def _apply(self, kind: RecordType, a: set[Address]) -> Doubt:
        """The tables of 6.4.1 and 6.4.2, with INCLUDE (X) read as having an empty Y."""
        x, y = set(self.requested), set(self.excluded)
        gmi = self._membership_interval
        match self.mode, kind:
            case _, RecordType.IS_IN | RecordType.ALLOW:
                self._request(a, gmi)
            case mode, RecordType.TO_IN:
                self._request(a, gmi)
                return Doubt(x - a, group=mode is FilterMode.EXCLUDE)
            case FilterMode.INCLUDE, RecordType.BLOCK:
                return Doubt(x & a)
            case FilterMode.INCLUDE, RecordType.IS_EX:
                self._exclude(a - x, delete=x - a)
            case FilterMode.INCLUDE, RecordType.TO_EX:
                self._exclude(a - x, delete=x - a)
                return Doubt(x & a)
            case FilterMode.EXCLUDE, RecordType.BLOCK:
                self._request(a - x - y, self._timer.remaining)
                return Doubt(a - y)
            case FilterMode.EXCLUDE, RecordType.IS_EX:
                self._request(a - x - y, gmi)
                self._exclude(y & a, delete=x - a)
            case FilterMode.EXCLUDE, RecordType.TO_EX:
                self._request(a - x - y, self._timer.remaining)
                self._exclude(y & a, delete=x - a)
                return Doubt(a - y)
        return Doubt()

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

    def _outlasts(self, source: Address, seconds: float) -> bool:
        return source in self.requested and self.requested.remaining(source) > seconds + _ROUNDING

    def _lower_source_timers(self, sources: Iterable[Address], lmqt: float) -> list[Address]:
        lowered = [source for source in in_order(sources) if self._outlasts(source, lmqt)]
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
        lmqt = self._timer_values.last_member_query_time
        pending = {s: n for s, n in self._source_queries_left.items() if s in self.requested}
        self._source_queries_left = {s: n - 1 for s, n in pending.items() if n > 1}
        for suppress in (True, False):
            if sources := [s for s in pending if self._outlasts(s, lmqt) == suppress]:
                self._send_query(sources, suppress)
        if self._group_queries_left:
            self._group_queries_left -= 1
            answered = self._timer.remaining > lmqt + _ROUNDING
            if (
                self._timer_values.settings.igmp_version == 3 or not answered
            ):  # older ones have no S flag
                self._send_query([], answered)
        if self._group_queries_left or self._source_queries_left:
            self._retransmission.start(self._timer_values.settings.last_member_interval)

    def _on_source_timer(self, source: Address) -> None:
        self._lifetimes.pop(source, None)
        if self.mode is FilterMode.EXCLUDE:  # section 6.3
            self.excluded.add(source)
        self._expired()

    def _on_group_timer(self) -> None:
        self._lifetimes.pop(None, None)
        self.excluded.clear()  # section 6.5
        self._expired()


def in_order(addresses: Iterable[Address]) -> list[Address]:
    """A set's own order differs from run to run, and a seeded simulation must not."""
    return sorted(addresses, key=int)

"""Runs the router side of IGMP or MLD on one link: querier election, queries and the group table.

It also applies the edge's policy and `immediate-leave`, and enforces the limits on groups and
sources. Section numbers refer to RFC 3376; RFC 3810 has the same rules for MLD.
"""

from collections.abc import Callable, Collection, Iterable, Sequence
from functools import partial
from math import ceil
from typing import NamedTuple

from lsrd.clock import Clock, SoftState, Timer
from lsrd.core.host import Host, Interface
from lsrd.forwarding.drops import Drop
from lsrd.forwarding.entry import Address, AnySource, Flow
from lsrd.services.membership.group import FilterMode, GroupState, QueryActions, in_order
from lsrd.services.membership.messages import MldQuery, Query, Record, RecordType, native_version
from lsrd.services.membership.policy import EdgePolicy, Refusal
from lsrd.services.membership.roll_call import RESPONSE_TIME, RollCall
from lsrd.services.membership.settings import MldSettings, QuerierSettings
from lsrd.services.membership.timer_values import TimerValues
from lsrd.services.membership.tracking import HostId, HostTracker

_QUERY_OVERHEAD = {4: 36, 6: 76}
"""Bytes of a query before its sources, with IP and Router Alert, by IP version (section 4.1.8, and
RFC 3810, section 5.1.10).
"""
_REPLY_DELAY = 0.1
_QUICKEST_RESPONSE = 0.1  # the least Max Resp Time that IGMP can state
_LATE_ANSWER = 0.1
"""Seconds by which a host's answer may arrive after the query's Max Resp Time."""
_EXCLUDING = (RecordType.IS_EX, RecordType.TO_EX)


class _Filter(NamedTuple):
    any_source: bool = False
    sources: tuple[Address, ...] = ()
    excluded: frozenset[Address] = frozenset()
    size: int = 0
    """The sources that count toward the link's limit, which leaves out mapped ones."""

    @classmethod
    def of(cls, group: GroupState) -> "_Filter":
        sources, excluded = tuple(in_order(group.sources)), frozenset(group.excluded)
        return cls(group.any_source, sources, excluded, len(group.requested) + len(excluded))

    def trees(self, group: Address) -> list[Flow | AnySource]:
        if self.any_source:
            return [AnySource(group)]
        return [Flow(source, group) for source in self.sources]


class IgnoredJoins:
    """Remembers which joins on a link were ignored and why, for `lsrd trace` to report.

    Each is kept for as long as its membership would have lasted. At most `max-groups` are kept.
    Beyond that, the oldest is dropped.
    """

    def __init__(self, clock: Clock, timer_values: TimerValues) -> None:
        self._timer_values = timer_values
        self._joins: SoftState[tuple[Address, Refusal]] = SoftState(clock)

    def reason(self, group: Address) -> Refusal | None:
        return next((reason for reason in Refusal if (group, reason) in self._joins), None)

    def add(self, group: Address, reason: Refusal) -> None:
        self._joins.hold((group, reason), self._timer_values.group_membership_interval)
        while len(self._joins) > self._timer_values.settings.max_groups:
            self._joins.drop(next(iter(self._joins)))

    def drop(self, group: Address) -> None:
        for reason in Refusal:
            self._joins.drop((group, reason))

    def clear(self) -> None:
        self._joins.clear()


class Querier:
    """One link's membership state.

    Every router keeps it, but only the one with the lowest address sends queries.
    """

    def __init__(
        self,
        host: Host,
        settings: QuerierSettings,
        policy: EdgePolicy,
        interface: Interface,
        changed: Callable[[Address], None],
    ) -> None:
        self._host = host
        self._settings = settings
        self._policy = policy
        self._interface = interface
        self._changed = changed
        self._is_mld = isinstance(settings, MldSettings)
        self.timer_values = TimerValues(settings)
        self._next_query = Timer(host.clock, self._send_general_query)
        self._other_querier_present = Timer(host.clock, self.start)
        self._startup_queries_left = 0
        self._filters: dict[Address, _Filter] = {}
        """Each group's source filter, as last reported to `changed`."""
        self._sources = 0
        self._warned: set[str] = set()
        self.groups: dict[Address, GroupState] = {}
        self.ignored = IgnoredJoins(host.clock, self.timer_values)
        self._hosts: HostTracker | None = None
        """The link's hosts, if it has `immediate-leave`."""
        self._roll_call = RollCall(host.clock, partial(self._send, RESPONSE_TIME, suppress=True))
        answered = self.timer_values.startup_response_interval + _LATE_ANSWER
        self._learnt_at = host.clock.time() + answered
        """The time by which the hosts that joined before the start have had to report."""
        self._follow_immediate_leave()

    @property
    def elected(self) -> Address:
        """The address of the link's querier."""
        other = self.timer_values.adopted
        return other.address if other else self._address

    @property
    def version(self) -> int:
        """The version of the link's queries, in IGMP's numbering."""
        other = self.timer_values.adopted
        return other.version if other else self._settings.igmp_version

    @property
    def _address(self) -> Address:
        interface = self._interface
        return interface.link_local if self._is_mld else self._host.address_on(interface)

    def start(self) -> None:
        """Act as the querier, until a query arrives from a lower address."""
        self.timer_values.adopted = None
        self._other_querier_present.stop()
        self._startup_queries_left = self.timer_values.robustness
        self._send_general_query()

    def stop(self) -> None:
        self._next_query.stop()
        self._other_querier_present.stop()
        self.ignored.clear()
        for address, group in list(self.groups.items()):
            group.clear()
            self._update(address)

    def on_interface_changed(self, interface: Interface) -> None:
        before = self._address
        self._interface = interface
        if self._address != before:
            self.start()

    def on_reload(self) -> None:
        """If this router is the querier, query at once, so that no group keeps the old timers."""
        if self.timer_values.adopted is None:
            self.start()

    def apply_policy(self) -> None:
        """Apply a changed policy to the link's groups, and ask for the joins that it now allows."""
        response_time = self.timer_values.startup_response_interval
        if self._follow_immediate_leave():
            self._expect_untracked(self.groups, response_time + _LATE_ANSWER)
        for address, group in list(self.groups.items()):
            group.map_to(self._policy.mapped_sources(address))
            is_any_source = group.mode is FilterMode.EXCLUDE
            if refusal := self._policy.join_refusal(self._interface.name, address, is_any_source):
                self._ignore(address, refusal)
                (group.end_any_source if refusal is Refusal.NEEDS_SOURCE else group.clear)()
            self._update(address)
        self._send(response_time)

    def on_query(self, query: Query) -> None:
        if query.address == self._address:
            return
        if query.group is None and query.version != self._settings.igmp_version:  # section 7.3.1
            key, version = self._settings.key, native_version(query.version, query.address)
            self._warn(
                f"another router or a switch sends {key.upper()}v{version} queries; "
                f"set {key}.version to the oldest version among the link's routers"
            )
        # A snooping switch queries from 0.0.0.0, and takes no part in the election (RFC 4541,
        # section 2.1.1). Its queries lower no timer either, since it need not forward the answers.
        if query.address.is_unspecified:
            return
        self._elect(query)
        if query.group in self.groups and not query.suppress:
            # Hosts go by the query's Max Resp Time, whatever this router's own setting is.
            interval = query.response_time or self._settings.last_member_interval
            count = query.robustness or self.timer_values.robustness
            self.groups[query.group].on_query(query.sources, count * interval)

    def on_record(self, host: HostId, record: Record, version: int) -> None:
        address, kind = record.group, record.type
        is_leave = kind is RecordType.TO_IN and not record.sources
        if is_leave:
            self.ignored.drop(address)
        is_any_source = version < 3 or kind in _EXCLUDING
        if refusal := self._policy.join_refusal(self._interface.name, address, is_any_source):
            if not is_leave and kind is not RecordType.BLOCK:
                self._ignore(address, refusal)
            return
        group = self.groups.get(address) or self._admit_group(record)
        if group is None:
            return
        if group.mapped and kind in _EXCLUDING:
            record = record._replace(sources=tuple(s for s in record.sources if s in group.mapped))
        sources = self._admit_sources(group, record)
        doubt = group.on_record(kind, sources, version)
        had_older_hosts = self._hosts.older_hosts(address) if self._hosts else 0
        if self._hosts:
            listed = record.sources if kind is RecordType.BLOCK else tuple(in_order(sources))
            self._track(self._hosts, host, Record(kind, address, listed), version)
            doubt = _unsettled(doubt, self._hosts.wanted(address))
        self._update(address)
        if self.timer_values.adopted is None:
            group.query(doubt)
            self._query_what_has_ended(address, group, doubt)
            if self._hosts and version == 2 and self.version > 1:
                self._call_the_roll(self._hosts, record, had_older_hosts)

    def _ignore(self, group: Address, refusal: Refusal) -> None:
        self.ignored.add(group, refusal)
        self._policy.count(refusal)
        if refusal is Refusal.NEEDS_SOURCE:
            why = "names no source, which its mode needs; such joins are ignored"
            self._warn(f"a join of {group} {why}, unless ssm-map gives them one", refusal)

    def _follow_immediate_leave(self) -> bool:
        """Start or stop tracking hosts, as the config says. Return True if tracking starts."""
        is_on = self._policy.settings_of(self._interface.name).immediate_leave
        if starts := is_on and not self._hosts:
            self._hosts = HostTracker(self._host.clock, self.timer_values)
        elif not is_on:
            self._hosts = None
            self._roll_call.clear()
        return starts

    def _expect_untracked(self, groups: Iterable[Address], seconds: float) -> None:
        if self._hosts:
            for group in groups:
                self._hosts.expect_untracked(group, seconds)

    def _track(self, hosts: HostTracker, host: HostId, record: Record, version: int) -> None:
        """Track a host. If it leaves and all members are known, end what no host still wants."""
        kind, address, sources = record
        if not hosts.on_record(host, address, kind, sources, version):
            most, key = self._settings.max_tracked, f"{self._settings.key}.max-tracked"
            self._warn(f"more than {most} joins to track, so some leaves are slow; raise {key}")
        if kind in (RecordType.TO_IN, RecordType.BLOCK) and hosts.is_complete(address):
            group, wanted = self.groups[address], hosts.wanted(address)
            named = Record(RecordType.ALLOW, address, tuple(filter(None, wanted)))
            any_source = None in wanted or hosts.older_hosts(address) > 0
            group.keep_only(self._admit_sources(group, named), any_source)

    def _call_the_roll(self, hosts: HostTracker, record: Record, had_older_hosts: int) -> None:
        """Start a roll call when a group seems to have only one older host, or continue it."""
        group = record.group
        if hosts.older_hosts(group) != 1 or not hosts.is_complete(group):
            self._roll_call.end(group)
        elif had_older_hosts != 1:
            self._roll_call.start(group)
        elif record.type is RecordType.IS_EX:
            self._roll_call.on_answer(group)

    def _query_what_has_ended(
        self, address: Address, group: GroupState, doubt: QueryActions
    ) -> None:
        """Send one query about the memberships that have ended without the usual queries.

        The link's other routers and switches need it, and so does a host whose join was not heard.
        """
        if doubt.group and group.mode is FilterMode.INCLUDE:
            self._send(_QUICKEST_RESPONSE, address)
        ended = in_order(source for source in doubt.sources if source not in group.requested)
        if ended and self._settings.igmp_version == 3:
            self._send_specific_query(address, ended, False, _QUICKEST_RESPONSE)

    def _elect(self, query: Query) -> None:
        """Run the querier election on a received query (section 6.6.2)."""
        if int(query.address) < int(self._address):
            # Only General Queries refresh every membership, so only they restart the Other Querier
            # Present timer.
            if query.group is None or self.timer_values.adopted is None:
                self._adopt(query)
        elif query.group is None and self._next_query.remaining > _REPLY_DELAY:
            # Query soon, or the new router would act as the querier for a whole interval.
            self._next_query.start(_REPLY_DELAY)

    def _adopt(self, query: Query) -> None:
        """Stop querying, and adopt the timer values of the router that sent this query."""
        timer_values = self.timer_values
        before = timer_values.group_membership_interval
        timer_values.adopted = query
        self._next_query.stop()
        self._roll_call.clear()
        self._other_querier_present.start(timer_values.other_querier_present_interval)
        if timer_values.group_membership_interval > before:
            for group in self.groups.values():
                group.extend_timers()
            self._expect_untracked(self.groups, timer_values.group_membership_interval)

    def _send_general_query(self) -> None:
        timer_values = self.timer_values
        if self._startup_queries_left:
            self._startup_queries_left -= 1
            response_time = timer_values.startup_response_interval
        else:
            response_time = self._settings.response_interval
        starting = self._startup_queries_left > 0
        interval = timer_values.startup_query_interval if starting else timer_values.query_interval
        self._next_query.start(interval)
        self._send(response_time)

    def _send_specific_query(
        self, group: Address, sources: list[Address], suppress: bool, within: float | None = None
    ) -> None:
        room = max(1, (self._interface.mtu - _QUERY_OVERHEAD[group.version]) // len(group.packed))
        for first in range(0, len(sources) or 1, room):
            part = sources[first : first + room]
            self._send(within or self._settings.last_member_interval, group, part, suppress)

    def _send(
        self,
        response_time: float,
        group: Address | None = None,
        sources: Sequence[Address] = (),
        suppress: bool = False,
    ) -> None:
        response_time, kind = round(response_time, 1), MldQuery if self._is_mld else Query
        match self._settings.igmp_version:
            case 1:
                query = Query(self._address, version=1)
            case 2:
                query = kind(self._address, group, version=2, response_time=response_time)
            case _:
                query = kind(
                    self._address,
                    group,
                    tuple(sources),
                    response_time=response_time,
                    suppress=suppress,
                    robustness=self.timer_values.robustness,
                    interval=ceil(self.timer_values.query_interval),
                )
        self._host.send(self._interface.name, query, None)

    def _admit_group(self, record: Record) -> GroupState | None:
        """Create the state of a new group, if the record joins it and the link has room."""
        if record.type is RecordType.BLOCK or not (record.sources or record.type in _EXCLUDING):
            return None
        if len(self.groups) >= self._settings.max_groups:
            self._overflow(record, f"{self._settings.max_groups} groups", "max-groups")
            return None
        group = self.groups[record.group] = GroupState(
            self._host.clock,
            self.timer_values,
            send_query=partial(self._send_specific_query, record.group),
            expired=partial(self._update, record.group),
        )
        group.map_to(self._policy.mapped_sources(record.group))
        if (seconds := self._learnt_at - self._host.clock.time()) > 0:
            self._expect_untracked([record.group], seconds)
        is_open = not self._policy.join_refusal(self._interface.name, record.group, True)
        if is_open and self.ignored.reason(record.group):  # hosts may have joined meanwhile
            self.ignored.drop(record.group)
            self._expect_untracked([record.group], self.timer_values.response_interval)
        return group

    def _admit_sources(self, group: GroupState, record: Record) -> set[Address]:
        """Return the record's sources, without the new ones that exceed the limits."""
        known = {*group.requested, *group.excluded}
        old = known.intersection(record.sources)
        if record.type is RecordType.BLOCK and group.mode is FilterMode.INCLUDE:
            return old
        new = [source for source in dict.fromkeys(record.sources) if source not in known]
        staying = old if record.type in _EXCLUDING else known
        most, total = self._settings.max_sources, self._settings.max_total_sources
        room = max(0, most - len(staying))
        if len(new) > room:
            self._overflow(record, f"{most} sources of a group", "max-sources")
        total_room = max(0, total - self._sources + len(known) - len(staying))
        if min(len(new), room) > total_room:
            self._overflow(record, f"{total} sources in all", "max-total-sources")
        return old.union(new[: min(room, total_room)])

    def _update(self, address: Address) -> None:
        """Report any change to a group's source filter, and delete a group with no listener."""
        group = self.groups[address]
        old = self._filters.pop(address, _Filter())
        new = _Filter.of(group)
        if new.any_source or new.sources:
            self._filters[address] = new
        else:
            self.groups.pop(address).clear()
            if self._hosts:
                self._hosts.forget(address)
                self._roll_call.end(address)
        if new == old:  # most reports change nothing
            return
        self._sources += new.size - old.size
        before, now = old.trees(address), new.trees(address)
        for verb, trees, others in (("joined", now, set(before)), ("left", before, set(now))):
            for tree in trees:
                if tree not in others:
                    name = self._interface.name
                    source = tree.source if isinstance(tree, Flow) else None
                    about = {"source": source, "group": address, "interface": name}
                    self._host.report("join", f"{name} {verb} {tree}", action=verb, **about)
        self._changed(address)

    def _overflow(self, record: Record, what: str, key: str) -> None:
        self.ignored.add(record.group, Refusal.LIMIT)
        self._host.table.count(Drop.TABLE_FULL)
        section = self._settings.key
        self._warn(f"hosts report more than {what}, so some are ignored; raise {section}.{key}")

    def _warn(self, text: str, kind: str | None = None) -> None:
        """Log a warning, unless this text, or one of the same `kind`, has been logged already."""
        if (kind or text) not in self._warned:
            self._warned.add(kind or text)
            self._host.warn(self._settings.key, f"{self._interface.name}: {text}")


def _unsettled(doubt: QueryActions, wanted: Collection[Address | None]) -> QueryActions:
    """Return the queries without those that a tracked host is known to answer with a report."""
    sources = [source for source in doubt.sources if source not in wanted]
    return QueryActions(sources, doubt.group and None not in wanted)

"""Runs the host side of IGMP or MLD on one link: it reports changes, and answers queries.

Section numbers refer to RFC 3376; RFC 3810 has the same rules for MLD. As in the lightweight
protocols of RFC 5790, a group is wanted either from a list of sources or from all of them.
"""

from collections.abc import Callable, Iterable, Iterator
from itertools import islice
from math import ceil
from typing import NamedTuple

from lsrd.clock import SoftState, Timer
from lsrd.core.host import Host
from lsrd.forwarding.entry import Address
from lsrd.services.membership.group import in_order
from lsrd.services.membership.messages import MldReport, Query, Record, RecordType, Report
from lsrd.services.membership.settings import MldSettings, QuerierSettings
from lsrd.services.membership.timer_values import TimerValues

_UNSOLICITED_REPORT_INTERVAL = 1.0  # section 8.11
_REPORT_OVERHEAD = {4: 32, 6: 56}
"""Bytes of a report before its records, with IP and Router Alert, by IP version."""
_RECORD_OVERHEAD = 4
_GROUPS_PER_TURN = 32
"""The most groups that are reported at a time, so that thousands of them delay no Hello."""
_IN_TIME = 0.9
"""The share of a query's Max Resp Time that is used, so that the last answer arrives within it."""


class Reception(NamedTuple):
    """The reception state of one group (section 3.2). The default asks for nothing."""

    any_source: bool = False
    sources: frozenset[Address] = frozenset()

    def record(self, group: Address, including: RecordType, excluding: RecordType) -> Record:
        if self.any_source:
            return Record(excluding, group)
        return Record(including, group, tuple(in_order(self.sources)))


NOTHING, EVERYTHING = Reception(), Reception(any_source=True)


class _Pacer:
    """A queue of groups that are passed to `send` a few at a time, spread up to a deadline."""

    def __init__(self, host: Host, send: Callable[[list[Address]], None]) -> None:
        self._host = host
        self._send = send
        self._groups: dict[Address, object] = {}
        self._timer = Timer(host.clock, self._take_turn)
        self._deadline = 0.0

    def add(self, groups: Iterable[Address], within: float) -> None:
        self._groups |= dict.fromkeys(groups)
        deadline = self._host.clock.time() + within
        if self._groups and (not self._timer.running or deadline < self._deadline):
            self._deadline = deadline
            self._schedule()

    def clear(self) -> None:
        self._groups.clear()
        self._timer.stop()

    def _schedule(self) -> None:
        left = max(0.0, self._deadline - self._host.clock.time())
        turns = ceil(len(self._groups) / _GROUPS_PER_TURN)
        self._timer.start(self._host.random.uniform(0, left / turns))

    def _take_turn(self) -> None:
        turn = list(islice(self._groups, _GROUPS_PER_TURN))
        for group in turn:
            del self._groups[group]
        if self._groups:
            self._schedule()
        self._send(turn)


class HostSide:
    """This router as a group member on one interface, in one IP version.

    It never suppresses a report on hearing another host's, which helps a querier that tracks hosts.
    """

    def __init__(self, host: Host, settings: QuerierSettings, interface: str) -> None:
        self._host = host
        self._settings = settings
        self._interface = interface
        self._family = 6 if isinstance(settings, MldSettings) else 4
        self._timer_values = TimerValues(settings)
        self.groups: dict[Address, Reception] = {}
        self._repeats_left: dict[Address, dict[Address | None, int]] = {}
        """By group, how often the change of each source, or under None of the filter mode, is still
        to be reported."""
        self._changes = _Pacer(host, self._report_changes)
        self._repeats = _Pacer(host, self._report_changes)
        self._general_answers = _Pacer(host, self._answer_general_query)
        self._specific_answers = SoftState[Address](host.clock, self._answer_specific_query)
        self._queried_sources: dict[Address, set[Address]] = {}
        """The sources that each pending answer is about. With none, it is about the whole group."""
        self._older_queriers = SoftState[int](host.clock)

    @property
    def version(self) -> int:
        """The Host Compatibility Mode (section 7.2.1), in IGMP's numbering."""
        return min([self._settings.igmp_version, *self._older_queriers])

    def listen(self, group: Address, new: Reception) -> None:
        """Set a group's reception state, and report any change (section 5.1)."""
        old = self.groups.pop(group, NOTHING)
        if new != NOTHING:
            self.groups[group] = new
        if new == old or (self.version < 3 and NOTHING not in (old, new)):
            return
        changed: Iterable[Address | None] = old.sources ^ new.sources
        if self.version < 3 or old.any_source != new.any_source:
            changed = [None]
            self._repeats_left.pop(group, None)
        repeats = self._repeats_left.setdefault(group, {})
        repeats |= dict.fromkeys(changed, self._timer_values.robustness)
        self._changes.add([group], 0.0)

    def on_query(self, query: Query) -> None:
        """Schedule the answer to a query (section 5.2)."""
        self._timer_values.adopted, before = query, self.version
        if query.version < 3:  # section 8.12
            self._older_queriers.hold(query.version, self._timer_values.group_membership_interval)
        if self.version != before:  # the querier has understood nothing that was sent so far
            self._changes.add(self._restart_changes(), 0.0)
        within = _IN_TIME * query.response_time
        if query.group is None:
            self._general_answers.add(self.groups, within)
        elif query.group in self.groups:
            self._schedule_answer(query.group, set(query.sources), within)

    def leave_all(self) -> None:
        """Leave every group now, and stop."""
        groups = in_order({*self.groups, *self._repeats_left})
        self.stop()
        self._send(Record(RecordType.TO_IN, group) for group in groups)

    def stop(self) -> None:
        self.groups.clear()
        self._repeats_left.clear()
        for queue in self._changes, self._repeats, self._general_answers, self._specific_answers:
            queue.clear()

    def _restart_changes(self) -> list[Address]:
        self._repeats_left = {group: {None: 1} for group in self.groups}
        return list(self.groups)

    def _schedule_answer(self, group: Address, sources: set[Address], within: float) -> None:
        delay = self._host.random.uniform(0, within)
        if group in self._specific_answers:
            delay = min(delay, self._specific_answers.remaining(group))
            earlier = self._queried_sources[group]
            sources = sources | earlier if sources and earlier else set()
        is_too_long = len(sources) > self._settings.max_sources
        self._queried_sources[group] = set() if is_too_long or self.version < 3 else sources
        self._specific_answers.hold(group, delay)

    def _answer_general_query(self, groups: list[Address]) -> None:
        self._send(self._current_state(group) for group in groups if group in self.groups)

    def _answer_specific_query(self, group: Address) -> None:
        queried, state = self._queried_sources.pop(group), self.groups.get(group, NOTHING)
        if not queried:
            self._answer_general_query([group])
        elif wanted := queried if state.any_source else queried & state.sources:
            self._send([Record(RecordType.IS_IN, group, tuple(in_order(wanted)))])

    def _current_state(self, group: Address) -> Record:
        return self.groups[group].record(group, RecordType.IS_IN, RecordType.IS_EX)

    def _report_changes(self, groups: list[Address]) -> None:
        self._send([record for group in groups for record in self._next_change(group)])
        unfinished = (group for group in groups if group in self._repeats_left)
        self._repeats.add(unfinished, _UNSOLICITED_REPORT_INTERVAL)

    def _next_change(self, group: Address) -> Iterator[Record]:
        """Yield a group's state-change records, and count them as sent once."""
        repeats, state = self._repeats_left.pop(group, {}), self.groups.get(group, NOTHING)
        sent: list[Address | None] = [None] if None in repeats else list(repeats)
        if None in repeats:
            yield state.record(group, RecordType.TO_IN, RecordType.TO_EX)
        else:
            changed = set(filter(None, repeats))
            allowed, blocked = changed & state.sources, changed - state.sources
            for kind, sources in (RecordType.ALLOW, allowed), (RecordType.BLOCK, blocked):
                if sources:
                    yield Record(kind, group, tuple(in_order(sources)))
        repeats |= {key: repeats[key] - 1 for key in sent}
        if left := {key: count for key, count in repeats.items() if count}:
            self._repeats_left[group] = left

    def _send(self, records: Iterable[Record]) -> None:
        interface, version = self._host.interfaces[self._interface], self.version
        kind = MldReport if self._family == 6 else Report
        address = interface.link_local if self._family == 6 else self._host.address_on(interface)
        room = interface.mtu - _REPORT_OVERHEAD[self._family]
        for part in _packed(records, room) if version == 3 else _one_by_one(records, version):
            self._host.send(self._interface, kind(address, part, version), None)


def _packed(records: Iterable[Record], room: int) -> Iterator[tuple[Record, ...]]:
    """Yield the records in runs of at most `room` bytes, splitting long ones (section 4.2.16)."""
    run: list[Record] = []
    used = 0
    for kind, group, sources in records:
        width = len(group.packed)
        most = max(1, (room - _RECORD_OVERHEAD) // width - 1)
        for first in range(0, len(sources) or 1, most):
            part = sources[first : first + most]
            size = _RECORD_OVERHEAD + width * (1 + len(part))
            if run and used + size > room:
                yield tuple(run)
                run, used = [], 0
            run.append(Record(kind, group, part))
            used += size
    if run:
        yield tuple(run)


def _one_by_one(records: Iterable[Record], version: int) -> Iterator[tuple[Record, ...]]:
    """Turn each record into an older version's Report or Leave. IGMPv1 has no Leave."""
    for kind, group, sources in records:
        if kind is not RecordType.TO_IN or sources:
            yield (Record(RecordType.IS_EX, group),)
        elif version == 2:
            yield (Record(RecordType.TO_IN, group),)

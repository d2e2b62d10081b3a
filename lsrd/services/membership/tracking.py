"""Tracks which hosts on a link want each group and source, for `immediate-leave`.

This is explicit tracking (RFC 6636, section 3). A stream may stop at a host's leave only if no
other host can want it, so the tracker also records when there may be hosts that it does not know.

IGMPv1, IGMPv2 and MLDv1 hosts suppress their report when they hear another's. Such a host may be
heard only when it joins, so it stays tracked for as long as any of them reports the group.
"""

from collections.abc import Collection
from dataclasses import dataclass, field
from math import inf
from typing import NamedTuple

from lsrd.clock import Clock
from lsrd.forwarding.entry import Address, Mac
from lsrd.services.membership.messages import RecordType
from lsrd.services.membership.timer_values import TimerValues

_SPLIT_RECORD = 0.1
"""Seconds within which a host's TO_IN records are taken as the parts of one long list."""


class HostId(NamedTuple):
    """Identifies a host. Several hosts may report from 0.0.0.0, and several may share a MAC."""

    address: Address
    mac: Mac


@dataclass(slots=True)
class _Members:
    """The tracked hosts of one group. All times are deadlines."""

    wanting: dict[Address | None, dict[HostId, float]] = field(default_factory=dict)
    """By source, or under None for any source, the version 3 hosts in the order of their expiry."""
    older: set[HostId] = field(default_factory=set)
    older_until: float = -inf
    untracked_until: float = -inf
    """Until then, the group may have members that are not listed here."""


class HostTracker:
    """The hosts of one link. It holds at most `max-tracked` pairs of a host and a stream."""

    def __init__(self, clock: Clock, timer_values: TimerValues) -> None:
        self._clock = clock
        self._timer_values = timer_values
        self._groups: dict[Address, _Members] = {}
        self._size = 0

    def expect_untracked(self, group: Address, seconds: float) -> None:
        """Note that the group may have unknown members, who will report within this time."""
        members = self._groups.setdefault(group, _Members())
        members.untracked_until = max(members.untracked_until, self._clock.time() + seconds)

    def on_record(
        self,
        host: HostId,
        group: Address,
        kind: RecordType,
        sources: Collection[Address],
        version: int,
    ) -> bool:
        """Apply a host's group record. Return False if there is no room to track the host.

        A host in EXCLUDE mode is taken to want every source. IS_IN only adds to a host's sources,
        because it may answer a query about some of them.
        """
        members, now = self._groups.setdefault(group, _Members()), self._clock.time()
        until = now + self._timer_values.group_membership_interval
        self._expire(members, now)
        if version < 3 or kind is RecordType.TO_IN:
            self._remove_older(members, [host])
        joined: Collection[Address | None] = sources
        if kind is RecordType.BLOCK:
            joined = ()
            self._remove(members, host, sources)
        elif kind in (RecordType.IS_EX, RecordType.TO_EX):
            joined = [None]
            self._remove(members, host, list(members.wanting))
        elif kind is RecordType.TO_IN:
            recent = until - _SPLIT_RECORD if sources else inf
            old = [s for s, hosts in members.wanting.items() if hosts.get(host, inf) < recent]
            self._remove(members, host, [None, *old])
        if version < 3 and joined:
            is_tracked = self._add_older(members, host, until)
        else:
            is_tracked = all(self._add(members, host, source, until) for source in joined)
        if not is_tracked:
            members.untracked_until = until
        return is_tracked

    def is_complete(self, group: Address) -> bool:
        """Tell whether every member of the group is tracked."""
        return self._clock.time() >= self._groups[group].untracked_until

    def older_hosts(self, group: Address) -> int:
        """Return how many older hosts may remain. They need not send a leave when they go."""
        return len(self._groups[group].older) if group in self._groups else 0

    def wanted(self, group: Address) -> Collection[Address | None]:
        """Return the sources that version 3 hosts want, with None for any source."""
        return self._groups[group].wanting.keys()

    def forget(self, group: Address) -> None:
        if members := self._groups.pop(group, None):
            self._expire(members, inf)

    def _add(self, members: _Members, host: HostId, source: Address | None, until: float) -> bool:
        self._remove(members, host, [source])
        if has_room := self._size < self._timer_values.settings.max_tracked:
            members.wanting.setdefault(source, {})[host] = until
            self._size += 1
        return has_room

    def _add_older(self, members: _Members, host: HostId, until: float) -> bool:
        members.older_until = until
        if self._clock.time() < members.untracked_until:  # this report may suppress theirs
            members.untracked_until = until
        if has_room := self._size < self._timer_values.settings.max_tracked:
            members.older.add(host)
            self._size += 1
        return has_room

    def _remove(self, members: _Members, host: HostId, sources: Collection[Address | None]) -> None:
        for source in sources:
            if host in (hosts := members.wanting.get(source, {})):
                del hosts[host]
                self._size -= 1
                if not hosts:
                    del members.wanting[source]

    def _remove_older(self, members: _Members, hosts: Collection[HostId]) -> None:
        before = len(members.older)
        members.older.difference_update(hosts)
        self._size -= before - len(members.older)

    def _expire(self, members: _Members, now: float) -> None:
        if members.older_until <= now:
            self._remove_older(members, list(members.older))
        for source, hosts in list(members.wanting.items()):
            while hosts and hosts[oldest := next(iter(hosts))] <= now:
                self._remove(members, oldest, [source])

"""Remembers which IGMP and MLD joins on a link were ignored and why, for `lsrd trace` to report."""

from enum import StrEnum

from lsrd.clock import Clock, SoftState
from lsrd.forwarding.entry import Address
from lsrd.services.membership.timer_values import TimerValues


class IgnoreReason(StrEnum):
    NEEDS_SOURCE = "needs-source"
    """The group is source-specific, and the join names no source (RFC 4604)."""
    BOUNDARY = "boundary"
    """The interface is a boundary for the group's scope."""
    LIMIT = "limit"
    """The link has as many groups or sources as the config allows."""


class IgnoredJoins:
    """The ignored joins of one link. Each is kept for as long as its membership would have lasted.

    At most `max-groups` are kept. Beyond that, the oldest is dropped.
    """

    def __init__(self, clock: Clock, timer_values: TimerValues) -> None:
        self._timer_values = timer_values
        self._joins = SoftState[tuple[Address, IgnoreReason]](clock)

    def reason(self, group: Address) -> IgnoreReason | None:
        return next((reason for reason in IgnoreReason if (group, reason) in self._joins), None)

    def add(self, group: Address, reason: IgnoreReason) -> None:
        self._joins.hold((group, reason), self._timer_values.group_membership_interval)
        while len(self._joins) > self._timer_values.settings.max_groups:
            self._joins.drop(next(iter(self._joins)))

    def drop(self, group: Address) -> None:
        for reason in IgnoreReason:
            self._joins.drop((group, reason))

    def clear(self) -> None:
        self._joins.clear()

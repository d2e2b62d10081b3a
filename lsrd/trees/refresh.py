"""Paces the refreshes of soft state, so that their rate is bounded however many trees there are.

The functions give the refresh interval for a table of a given size, and the hold time to advertise
with it. `TableWalk` spreads one pass over a table across that interval.
"""

from collections import deque
from collections.abc import Callable, Iterable
from math import ceil
from typing import Generic, TypeVar

from lsrd.clock import Clock, Timer
from lsrd.trees.joins.settings import JoinSettings

T = TypeVar("T")

RATE = 250
"""The most refreshes a second from one table. A table too large for this rate is refreshed less
often than `join-interval`.
"""
_TURN = 125
"""Items that a `TableWalk` visits at one time."""
_LONGEST_STALL = 12.0
"""The longest stall of a daemon, in seconds, that a hold time allows for. A longer hold time would
keep copies flowing to a dead router for too long.
"""


def refresh_interval(settings: JoinSettings, size: int) -> float:
    """Return the time between two refreshes of an item, in a table of this size."""
    return max(settings.join_interval, size / RATE)


def hold_time(interval: float, grace_time: float) -> int:
    """Return how long another router should keep state that is refreshed at this interval.

    The result outlasts two lost refreshes, and also a daemon that stalls within its `grace_time`.
    """
    return ceil(max(3.5 * interval, interval + min(grace_time, _LONGEST_STALL)))


def longest_hold_time(settings: JoinSettings) -> float:
    """Return a time within which even a full table is refreshed."""
    return refresh_interval(settings, settings.max_trees) + settings.hold_time


class TableWalk(Generic[T]):
    """Visits every item of a table, at `RATE` items a second. A small table is visited at once.

    An item may have left the table before its turn comes, and `visit` must allow for that.
    """

    def __init__(
        self, clock: Clock, items: Callable[[], Iterable[T]], visit: Callable[[T], object]
    ) -> None:
        self._items = items
        self._visit = visit
        self._pending: deque[T] = deque()
        self._timer = Timer(clock, self._take_turn)

    def effective_size(self, size: int) -> int:
        """Return the table size to pass to `refresh_interval`.

        That is at least the number of items left in the current pass, because the pass takes no
        less time if the table has shrunk.
        """
        return max(size, len(self._pending))

    def start(self) -> None:
        """Begin a pass over the table, unless one is under way."""
        if not self._pending:
            self._pending.extend(self._items())
            self._take_turn()

    def _take_turn(self) -> None:
        turn = [self._pending.popleft() for _ in range(min(_TURN, len(self._pending)))]
        if self._pending:
            self._timer.start(_TURN / RATE)
        for item in turn:
            self._visit(item)

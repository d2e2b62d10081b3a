"""Bounds the work of refreshing soft state, however many trees a router has."""

from collections import deque
from collections.abc import Callable, Iterable
from math import ceil
from typing import Generic, TypeVar

from lsrd.clock import Clock, Timer
from lsrd.trees.joins.settings import JoinSettings

T = TypeVar("T")

RATE = 250
"""Refreshes a second of one table. A larger table is refreshed less often than `join-interval`."""
_TURN = 125
_LONGEST_STALL = 12.0
"""Seconds. State that outlasted a longer stall would send a dead router copies for too long."""


def refresh_interval(settings: JoinSettings, size: int) -> float:
    """Return the time between two refreshes of an item, in a table of this size."""
    return max(settings.join_interval, size / RATE)


def hold_time(interval: float, grace_time: float) -> int:
    """Return how long another router should keep what is refreshed at this interval.

    It outlasts two lost refreshes, and also a daemon that stalls within its `grace_time`.
    """
    return ceil(max(3.5 * interval, interval + min(grace_time, _LONGEST_STALL)))


def longest_hold_time(settings: JoinSettings) -> float:
    """Return a time within which even a full table is refreshed."""
    return refresh_interval(settings, settings.max_trees) + settings.hold_time


class TableWalk(Generic[T]):
    """Visits every item of a table, at `RATE`. A small table is done at once.

    By its turn an item may have left the table, which `visit` must allow for.
    """

    def __init__(
        self, clock: Clock, items: Callable[[], Iterable[T]], visit: Callable[[T], object]
    ) -> None:
        self._items = items
        self._visit = visit
        self._rest: deque[T] = deque()
        self._timer = Timer(clock, self._take_turn)

    def effective_size(self, size: int) -> int:
        """Return the table's size for `refresh_interval`. It counts the rest of this pass, which
        takes no less time if the table has shrunk."""
        return max(size, len(self._rest))

    def start(self) -> None:
        """Begin a pass over the table, unless one is under way."""
        if not self._rest:
            self._rest.extend(self._items())
            self._take_turn()

    def _take_turn(self) -> None:
        turn = [self._rest.popleft() for _ in range(min(_TURN, len(self._rest)))]
        if self._rest:
            self._timer.start(_TURN / RATE)
        for item in turn:
            self._visit(item)

"""Implements the simulator's clock: a queue of timed callbacks, run in order without waiting."""

from collections.abc import Callable
from heapq import heappop, heappush
from itertools import count
from typing import Any


class _Call(list[Any]):
    """A callback's time, its place in the order of scheduling, and the callback or None.

    It is a list so that the heap compares, and the clock creates, one without running Python code.
    """

    __slots__ = ()

    def cancel(self) -> None:
        self[2] = None


class VirtualClock:
    """A discrete-event clock. Callbacks due at the same time run in the order of scheduling."""

    def __init__(self) -> None:
        self._now = 0.0
        self._order = count()
        self._queue: list[_Call] = []

    def time(self) -> float:
        return self._now

    def call_at(self, when: float, callback: Callable[[], object], /) -> _Call:
        call = _Call((when if when > self._now else self._now, next(self._order), callback))
        heappush(self._queue, call)
        return call

    def run(self, seconds: float) -> None:
        """Advance the time, and run every callback that falls due."""
        end = self._now + seconds
        queue = self._queue
        while queue and queue[0][0] <= end:
            self._now, _, callback = heappop(queue)
            if callback is not None:
                callback()
        self._now = end

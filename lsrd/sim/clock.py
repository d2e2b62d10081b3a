"""Implements the simulator's clock: a queue of timed callbacks, run in order without waiting."""

from collections.abc import Callable
from heapq import heappop, heappush
from itertools import count


class _Call:
    __slots__ = ("callback",)

    def __init__(self, callback: Callable[[], object]) -> None:
        self.callback: Callable[[], object] | None = callback

    def cancel(self) -> None:
        self.callback = None


class VirtualClock:
    """A discrete-event clock. Callbacks due at the same time run in the order of scheduling."""

    def __init__(self) -> None:
        self._now = 0.0
        self._order = count()
        self._queue: list[tuple[float, int, _Call]] = []

    def time(self) -> float:
        return self._now

    def call_at(self, when: float, callback: Callable[[], object], /) -> _Call:
        call = _Call(callback)
        heappush(self._queue, (max(when, self._now), next(self._order), call))
        return call

    def run(self, seconds: float) -> None:
        """Advance the time, and run every callback that falls due."""
        end = self._now + seconds
        queue = self._queue
        while queue and queue[0][0] <= end:
            self._now, _, call = heappop(queue)
            if call.callback is not None:
                call.callback()
        self._now = end

"""Implements the simulator's clock: a queue of timed callbacks, run in order without waiting.

Work may also be put off, and made up later as if it had been done on time. `shortcut` needs that.
"""

from bisect import bisect_left
from collections.abc import Callable, Iterable
from functools import partial
from heapq import heappop, heappush
from itertools import count
from math import inf
from typing import Any, TypeVar

T = TypeVar("T")

Moment = tuple[float, float, float, int]
"""The start of a callback: its time, turn and number, and a turn kept for work that it puts off.

A turn orders the callbacks of one time. It equals the callback's number, unless `make_up` has
scheduled the callback later than it should have been.
"""


class _Call(list[Any]):
    """A callback's time, its turn among those of that time, a unique number, and the callback.

    It is a list so that the heap compares, and the clock creates, one without running Python code.
    """

    __slots__ = ()

    def cancel(self) -> None:
        self[3] = None


class VirtualClock:
    """A discrete-event clock. Callbacks due at the same time run in the order of scheduling."""

    def __init__(self) -> None:
        self._now = 0.0
        self._numbers = count(1)
        self._queue: list[_Call] = []
        self._running = _Call((0.0, 0, 0, None))
        self.history: list[Moment] = []
        """The callbacks that have run while work was put off."""
        self._remembers_until = -inf
        """Callbacks enter the history up to this time."""
        self._past_turn = 0
        """Within `make_up`, the turn that new callbacks get. Otherwise it is 0."""
        self._batch: list[Any] = []
        self._batch_time: float | None = None
        """The time of the latest batch, while items may still be added to it."""

    def time(self) -> float:
        return self._now

    def call_at(self, when: float, callback: Callable[[], object], /) -> _Call:
        number, now = next(self._numbers), self._now
        call = _Call((when if when > now else now, self._past_turn or number, number, callback))
        heappush(self._queue, call)
        if when == self._batch_time:
            self._batch_time = None
        return call

    def batch_at(self, when: float, handle: Callable[[list[T]], object]) -> list[T]:
        """Return a list to which one item may be added now, and which `handle` gets at that time.

        Items that would follow one another in the queue share a list, and so one place in the heap.
        Every call must give the same `handle`.
        """
        if when != self._batch_time or when <= self._now:
            self._batch = []
            self.call_at(when, partial(handle, self._batch))
            self._batch_time = when if self._remembers_until < self._now else None
        return self._batch

    def run(self, seconds: float) -> None:
        """Advance the time, and run every callback that falls due."""
        end = self._now + seconds
        queue = self._queue
        while queue and queue[0][0] <= end:
            self._running = now, turn, number, callback = heappop(queue)
            if callback is not None:
                self._now = now
                if now <= self._remembers_until:
                    self.history.append((now, turn, number, next(self._numbers)))
                callback()
        self._now, self._running = end, _Call((end, inf, inf, None))

    def put_off(self, until: float) -> Moment:
        """Return the present moment, for work that `make_up` may have to do in its place.

        The running callback must not have scheduled anything yet. The work, with all that it would
        schedule, must be over by `until`, and is not to be made up after that time.
        """
        if until > self._remembers_until:
            self._remembers_until = until
        self._batch_time = None
        history, running = self.history, self._running
        if not history or history[-1][2] != running[2]:
            history.append((running[0], running[1], running[2], next(self._numbers)))
        return history[-1]

    def was_scheduled_before(self, moment: Moment) -> bool:
        """Tell whether the running callback has its turn before all that a moment has led to."""
        return bool(self._running[1] < moment[3])

    def forget_before(self, moment: Moment) -> None:
        """Trim the history, since no work from before this moment will be made up."""
        del self.history[: bisect_left(self.history, moment)]

    def make_up(self, work: Iterable[tuple[Moment, Callable[[], object]]]) -> None:
        """Go back in time and do work that was put off, with all that it schedules up to now.

        What it schedules for later gets the turn that it would have had: after all that earlier
        callbacks have scheduled, and before all that later ones have.
        """
        present, queue, history = self._now, self._queue, self.history
        last = self.put_off(present)[:3]
        self._queue = past = sorted(_Call((*moment[:3], callback)) for moment, callback in work)
        while past and (place := tuple(past[0][:3])) <= last:
            self._now, _, _, callback = heappop(past)
            self._past_turn = history[bisect_left(history, place)][3]
            callback()
        for call in past:
            heappush(queue, call)
        self._now, self._queue, self._past_turn, self._remembers_until = present, queue, 0, -inf
        history.clear()

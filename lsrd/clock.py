"""Provides the protocols' timers: one-shot, periodic, retrying with back-off, and soft state.

A router never reads the system's clock. Each timer is given a `Clock`, which is the asyncio loop in
the daemon and virtual time in the simulator.
"""

from collections.abc import Callable, Hashable, Iterator
from random import Random
from typing import Generic, Protocol, TypeVar

K = TypeVar("K", bound=Hashable)


class Handle(Protocol):
    """A scheduled callback, which can be cancelled."""

    def cancel(self) -> None: ...


class Clock(Protocol):
    """Tells the time in seconds from an arbitrary start, and schedules callbacks."""

    def time(self) -> float: ...

    def call_at(self, when: float, callback: Callable[[], object], /) -> Handle: ...


class Timer:
    """Calls back once. Starting a running timer moves its deadline."""

    __slots__ = ("_armed_for", "_callback", "_clock", "_deadline", "_handle")

    def __init__(self, clock: Clock, callback: Callable[[], object]) -> None:
        self._clock = clock
        self._callback = callback
        self._handle: Handle | None = None
        self._deadline = self._armed_for = 0.0

    @property
    def running(self) -> bool:
        return self._handle is not None

    @property
    def remaining(self) -> float:
        return max(0.0, self._deadline - self._clock.time()) if self.running else 0.0

    def start(self, delay: float) -> None:
        self._deadline = self._clock.time() + delay
        # Most restarts are refreshes. They leave the callback scheduled, and `_fire` re-arms it.
        if self._handle is None or self._deadline < self._armed_for:
            self._arm()

    def stop(self) -> None:
        if self._handle is not None:
            self._handle.cancel()
            self._handle = None

    def _arm(self) -> None:
        if self._handle is not None:
            self._handle.cancel()
        self._armed_for = self._deadline
        self._handle = self._clock.call_at(self._deadline, self._fire)

    def _fire(self) -> None:
        self._handle = None
        if self._deadline > self._armed_for:
            self._arm()
        else:
            self._callback()


class Periodic:
    """Calls back repeatedly, each time up to a tenth early so that routers do not synchronise.

    `interval` is called for each period, so a reloaded config applies from the next one.
    """

    __slots__ = ("_callback", "_interval", "_random", "_timer")

    def __init__(
        self,
        clock: Clock,
        random: Random,
        interval: Callable[[], float],
        callback: Callable[[], object],
    ) -> None:
        self._random = random
        self._interval = interval
        self._callback = callback
        self._timer = Timer(clock, self._fire)

    @property
    def running(self) -> bool:
        return self._timer.running

    def start(self) -> None:
        self._timer.start(self._interval() * self._random.uniform(0.9, 1.0))

    def stop(self) -> None:
        self._timer.stop()

    def run_if(self, is_wanted: bool) -> None:
        """Begin a new period if `is_wanted` is true, and otherwise stop."""
        if is_wanted:
            self.start()
        else:
            self.stop()

    def _fire(self) -> None:
        self.start()
        self._callback()


class Retry:
    """Makes an attempt at once, and repeats it with exponential back-off until it is stopped."""

    __slots__ = ("_attempt", "_longest", "_pause", "_timer")

    def __init__(self, clock: Clock, attempt: Callable[[], object]) -> None:
        self._attempt = attempt
        self._timer = Timer(clock, self._fire)
        self._pause = self._longest = 0.0

    @property
    def running(self) -> bool:
        return self._timer.running

    def start(self, first_pause: float, longest_pause: float) -> None:
        self._pause, self._longest = first_pause, longest_pause
        self._fire()

    def stop(self) -> None:
        self._timer.stop()

    def _fire(self) -> None:
        self._timer.start(min(self._pause, self._longest))
        self._pause = min(2 * self._pause, self._longest)
        self._attempt()


class SoftState(Generic[K]):
    """A set of keys that expire unless they are refreshed. It iterates oldest key first."""

    __slots__ = ("_clock", "_expired", "_timers")

    def __init__(self, clock: Clock, expired: Callable[[K], object] | None = None) -> None:
        self._clock = clock
        self._expired = expired
        self._timers: dict[K, Timer] = {}

    def __contains__(self, key: object) -> bool:
        return key in self._timers

    def __iter__(self) -> Iterator[K]:
        return iter(self._timers)

    def __len__(self) -> int:
        return len(self._timers)

    def hold(self, key: K, lifetime: float) -> bool:
        """Add or refresh a key, to expire in `lifetime` seconds. Return True if it is new."""
        timer = self._timers.get(key)
        new = timer is None
        if timer is None:
            timer = self._timers[key] = Timer(self._clock, lambda: self._expire(key))
        timer.start(lifetime)
        return new

    def remaining(self, key: K) -> float:
        return self._timers[key].remaining

    def drop(self, key: K) -> bool:
        """Remove a key without calling `expired`. Return True if it was there."""
        timer = self._timers.pop(key, None)
        if timer is not None:
            timer.stop()
        return timer is not None

    def clear(self) -> None:
        for key in list(self._timers):
            self.drop(key)

    def _expire(self, key: K) -> None:
        del self._timers[key]
        if self._expired is not None:
            self._expired(key)

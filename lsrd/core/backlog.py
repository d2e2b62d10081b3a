"""Spreads work on a large table over several turns of the event loop.

This lets the router handle Hellos and other messages while it updates thousands of trees.
"""

from collections.abc import Callable, Hashable, Iterable
from itertools import islice
from typing import Generic, TypeVar

from lsrd.clock import Clock, Handle

K = TypeVar("K", bound=Hashable)

KEYS_PER_TURN = 256
"""Updating one tree takes about 0.1 ms."""


class Backlog(Generic[K]):
    """A queue of keys, each of which is passed to `work` once, however often it was added.

    The first turn runs immediately, so a small table never waits. `work` must tolerate a key whose
    tree was removed while the key was queued.
    """

    __slots__ = ("_clock", "_keys", "_next_turn", "_work")

    def __init__(self, clock: Clock, work: Callable[[K], object]) -> None:
        self._clock = clock
        self._work = work
        self._keys: dict[K, None] = {}
        self._next_turn: Handle | None = None

    def add(self, keys: Iterable[K]) -> None:
        for key in keys:
            self._keys[key] = None
        if self._keys and self._next_turn is None:
            self._take_turn()

    def clear(self) -> None:
        self._keys.clear()
        if self._next_turn is not None:
            self._next_turn.cancel()
            self._next_turn = None

    def _take_turn(self) -> None:
        self._next_turn = None
        turn = list(islice(self._keys, KEYS_PER_TURN))
        for key in turn:
            del self._keys[key]
        if self._keys:
            self._next_turn = self._clock.call_at(self._clock.time(), self._take_turn)
        for key in turn:
            self._work(key)

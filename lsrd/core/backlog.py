"""Spreads work on a large table over several turns of the event loop.

This lets the router handle Hellos and other messages while it updates thousands of trees.
"""

from collections.abc import Callable, Hashable, Iterable
from itertools import islice
from typing import Generic, TypeVar

from lsrd.clock import Clock, Timer

K = TypeVar("K", bound=Hashable)

KEYS_PER_TURN = 256
"""Updating one tree takes about 0.1 ms."""


class Backlog(Generic[K]):
    """A queue of keys, each of which is passed to `work` once, however often it was added.

    The first turn runs immediately, so a small table never waits. `work` must tolerate a key whose
    tree was removed while the key was queued.
    """

    def __init__(self, clock: Clock, work: Callable[[K], object]) -> None:
        self._work = work
        self._keys: dict[K, None] = {}
        self._timer = Timer(clock, self._take_turn)

    def add(self, keys: Iterable[K]) -> None:
        self._keys.update(dict.fromkeys(keys))
        if self._keys and not self._timer.running:
            self._take_turn()

    def clear(self) -> None:
        self._keys.clear()
        self._timer.stop()

    def _take_turn(self) -> None:
        turn = list(islice(self._keys, KEYS_PER_TURN))
        for key in turn:
            del self._keys[key]
        if self._keys:
            self._timer.start(0)
        for key in turn:
            self._work(key)

"""Work on a whole table, done in turns, so that Hellos and other messages pass between them."""

from collections.abc import Callable, Hashable, Iterable
from itertools import islice
from typing import Generic, TypeVar

from lsrd.clock import Clock, Timer

K = TypeVar("K", bound=Hashable)

KEYS_PER_TURN = 256
"""Items at a time. A tree takes about 0.1 ms."""


class Backlog(Generic[K]):
    """The first turn is taken at once, so a small table never waits. A key waits only once.

    By its turn a key may have lost its meaning, which `work` must allow for.
    """

    def __init__(self, clock: Clock, work: Callable[[K], object]) -> None:
        self._work = work
        self._keys: dict[K, None] = {}
        self._timer = Timer(clock, self._take_turn)

    def add(self, keys: Iterable[K]) -> None:
        self._keys.update(dict.fromkeys(keys))
        if not self._timer.running:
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

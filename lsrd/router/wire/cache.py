"""Remembers the latest frames and messages, since most are sent again and again."""

from collections import OrderedDict
from collections.abc import Callable, Hashable
from typing import Generic, TypeVar

CACHE_BYTES = 128 * 1024
"""Of frames remembered in each direction: some 1,800 Hellos."""

K = TypeVar("K", bound=Hashable)
V = TypeVar("V")


class Cache(Generic[K, V]):
    """A function that remembers its latest results, up to `CACHE_BYTES` of their frames."""

    def __init__(self, function: Callable[[K], V], size: Callable[[K, V], int]) -> None:
        self._function = function
        self._size = size
        self._results: OrderedDict[K, V] = OrderedDict()
        self._used = 0

    def __call__(self, key: K) -> V:
        if key in self._results:
            self._results.move_to_end(key)
            return self._results[key]
        result = self._results[key] = self._function(key)
        self._used += self._size(key, result)
        while self._used > CACHE_BYTES:
            self._used -= self._size(*self._results.popitem(last=False))
        return result

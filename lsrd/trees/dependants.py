"""Tracks the route to an address once, on behalf of all the trees or streams that depend on it.

The next-hop tracker then has one callback for each address, such as a core or a source, and not one
for each tree.
"""

from collections.abc import Callable, Hashable, Iterable
from functools import partial
from typing import Generic, TypeVar

from lsrd.forwarding.entry import Address
from lsrd.services.nexthops.service import NextHops

K = TypeVar("K", bound=Hashable)


class RouteDependants(Generic[K]):
    """Maps each tracked address to its dependants, which are keys such as groups or flows.

    When the next hop toward an address changes, `changed` is called with the keys of that address.
    """

    def __init__(self, next_hops: NextHops, changed: Callable[[Iterable[K]], None]) -> None:
        self._next_hops = next_hops
        self._changed = changed
        self._keys: dict[Address, dict[K, None]] = {}
        self._callbacks: dict[Address, Callable[[], None]] = {}

    def add(self, address: Address, key: K) -> None:
        if address not in self._keys:
            keys = self._keys[address] = {}
            self._callbacks[address] = partial(self._changed, keys)
            self._next_hops.track(address, self._callbacks[address])
        self._keys[address][key] = None

    def remove(self, address: Address, key: K) -> None:
        del self._keys[address][key]
        if not self._keys[address]:
            del self._keys[address]
            self._next_hops.untrack(address, self._callbacks.pop(address))

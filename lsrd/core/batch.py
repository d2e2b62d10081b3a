"""Helps a protocol send many items, such as Prunes, in few messages.

`Batch` collects the items of a burst, and `split_to_fit` cuts a list into parts that fit an MTU.
"""

from collections.abc import Callable, Hashable, Iterable, Iterator
from itertools import islice
from typing import Generic, TypeVar

from lsrd.clock import Clock, Timer
from lsrd.core.message import LSR_OVERHEAD
from lsrd.forwarding.entry import Flow

K = TypeVar("K", bound=Hashable)
V = TypeVar("V")

BATCH_WINDOW = 0.005
"""The default number of seconds between two messages of a burst."""
_MAX_ITEMS = 1024
"""The most items that are sent at a time, so that a burst does not delay Hellos."""


class Batch(Generic[K, V]):
    """Sends a first item without delay, and then collects items for one window at a time.

    Only the latest value of a key is sent, so an older Prune can never overtake a Graft.
    """

    def __init__(
        self,
        clock: Clock,
        send: Callable[[dict[K, V]], None],
        window: Callable[[], float] = lambda: BATCH_WINDOW,
    ) -> None:
        self._send = send
        self._window = window
        self._items: dict[K, V] = {}
        self._timer = Timer(clock, self._send_some)

    def put(self, key: K, value: V) -> None:
        """Queue an item, replacing any queued value for the same key."""
        self._items[key] = value
        if not self._timer.running:
            self._timer.start(0)  # as soon as the current event has been handled

    def flush(self) -> None:
        """Send all queued items now."""
        while self._items:
            self._send_some()

    def cancel(self) -> None:
        """Discard all queued items."""
        self._items.clear()
        self._timer.stop()

    def _send_some(self) -> None:
        if len(self._items) <= _MAX_ITEMS:
            items, self._items = self._items, {}
        else:
            items = {key: self._items.pop(key) for key in list(islice(self._items, _MAX_ITEMS))}
        if items:
            self._timer.start(self._window())
            self._send(items)


def flow_item_size(flow: Flow) -> int:
    """Return the bytes that one (S, G) takes in a message's list."""
    return 4 + flow.source.max_prefixlen // 4


def split_to_fit(items: Iterable[V], size: Callable[[V], int], mtu: int) -> Iterator[tuple[V, ...]]:
    """Yield the items in order, in runs that each fit one `LsrMessage` within this MTU."""
    run: list[V] = []
    used = LSR_OVERHEAD
    for item in items:
        used += (needed := size(item))
        if used > mtu and run:
            yield tuple(run)
            run, used = [], LSR_OVERHEAD + needed
        run.append(item)
    if run:
        yield tuple(run)

"""Many items in few messages: gathering a burst, and cutting a list to fit a link."""

from collections.abc import Callable, Hashable, Iterable, Iterator
from itertools import islice
from typing import Generic, TypeVar

from lsrd.clock import Clock, Timer
from lsrd.core.message import LSR_OVERHEAD
from lsrd.forwarding.entry import Flow

K = TypeVar("K", bound=Hashable)
V = TypeVar("V")

BATCH_WINDOW = 0.005
"""Seconds between two messages of a burst, where no setting says otherwise."""
_MOST = 1024
"""Items that go at a time, so that a burst holds up no Hello."""


class Batch(Generic[K, V]):
    """A lone item goes at once, and what follows it within the window goes together.

    Only the latest value for a key goes, so a Graft can never be overtaken by an older Prune.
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
        self._items[key] = value
        if not self._timer.running:
            self._timer.start(0)  # when the event in hand has been dealt with

    def flush(self) -> None:
        while self._items:
            self._send_some()

    def cancel(self) -> None:
        self._items.clear()
        self._timer.stop()

    def _send_some(self) -> None:
        if len(self._items) <= _MOST:
            items, self._items = self._items, {}
        else:
            items = {key: self._items.pop(key) for key in list(islice(self._items, _MOST))}
        if items:
            self._timer.start(self._window())
            self._send(items)


def flow_item_size(flow: Flow) -> int:
    """The bytes that an (S, G) takes in any message's list."""
    return 4 + flow.source.max_prefixlen // 4


def split_to_fit(items: Iterable[V], size: Callable[[V], int], mtu: int) -> Iterator[tuple[V, ...]]:
    """The items in order, in runs that each fit one `LsrMessage` on a link with this MTU."""
    run: list[V] = []
    used = LSR_OVERHEAD
    for item in items:
        if run and used + size(item) > mtu:
            yield tuple(run)
            run, used = [], LSR_OVERHEAD
        run.append(item)
        used += size(item)
    if run:
        yield tuple(run)

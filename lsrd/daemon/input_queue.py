"""Frames for the router, taken in turns, so that no sender can keep another's waiting."""

import asyncio
from collections import deque
from collections.abc import Callable, Hashable
from dataclasses import dataclass, field

MAX_BYTES = 1 << 20
"""That may wait in one queue."""
SLICE = 0.005
"""Seconds that one queue is served for, before all others and all timers have their turn."""

_LEAST_SIZE = 256  # that a frame counts for, which bounds their number too
_REST = 3  # times as long as it was served, for a queue that has overflowed


@dataclass(slots=True)
class _Queue:
    interface: str
    frames: deque[bytes] = field(default_factory=deque)
    size: int = 0
    has_overflowed: bool = False


class InputQueue:
    """A frame is handled at once while the daemon keeps up. Otherwise it waits, undecoded."""

    def __init__(self, handle: Callable[[str, bytes], None]) -> None:
        self._handle = handle
        self._loop = asyncio.get_running_loop()
        self._queues: dict[Hashable, _Queue] = {}
        self._busy_until = 0.0
        """Ahead of the clock while more than half of the time goes on frames that did not wait."""

    def put(self, interface: str, sender: Hashable, frame: bytes) -> bool:
        """False if the sender's queue is full."""
        key, now = (interface, sender), self._loop.time()
        queue = self._queues.get(key)
        if not self._queues and self._busy_until < now + SLICE:
            self._handle(interface, frame)
            self._busy_until = max(self._busy_until, now) + 2 * (self._loop.time() - now)
            return True
        if queue is None:
            queue = self._queues[key] = _Queue(interface)
            self._loop.call_soon(self._serve, key, queue)
        if queue.size + _size(frame) > MAX_BYTES:
            queue.has_overflowed = True
            return False
        queue.frames.append(frame)
        queue.size += _size(frame)
        return True

    def discard(self, interface: str) -> None:
        """Its link has gone, so what was said on it no longer holds."""
        for queue in self._queues.values():
            if queue.interface == interface:
                queue.frames.clear()
                queue.size = 0

    def _serve(self, key: Hashable, queue: _Queue) -> None:
        start = self._loop.time()
        try:
            while queue.frames and self._loop.time() < start + SLICE:
                frame = queue.frames.popleft()
                queue.size -= _size(frame)
                self._handle(queue.interface, frame)
        finally:
            if queue.frames:  # the rest goes on emptying the sockets, which others share
                rest = _REST * (self._loop.time() - start) * queue.has_overflowed
                queue.has_overflowed = False
                self._loop.call_later(rest, self._serve, key, queue)
            else:
                del self._queues[key]


def _size(frame: bytes) -> int:
    return max(len(frame), _LEAST_SIZE)

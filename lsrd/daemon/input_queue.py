"""Queues the control frames that the daemon receives, and hands them to the router fairly.

Each sender has its own bounded queue, and the queues are served round-robin. So a neighbour that
floods the router cannot delay the messages of another.
"""

import asyncio
from collections import deque
from collections.abc import Callable, Hashable
from dataclasses import dataclass, field

MAX_BYTES = 1 << 20
"""The most bytes that may wait in one queue."""
SLICE = 0.005
"""Seconds that one queue is served for, before the other queues and the timers have their turn."""

_MIN_FRAME_COST = 256  # the fewest bytes that a frame counts for, to bound the number of frames
_PENALTY = 3  # a queue that has overflowed pauses for this multiple of the time it was served


@dataclass(slots=True)
class _Queue:
    interface: str
    frames: deque[bytes] = field(default_factory=deque)
    size: int = 0
    has_overflowed: bool = False


class InputQueue:
    """Handles a frame at once while the daemon keeps up, and otherwise queues it undecoded."""

    def __init__(self, handle: Callable[[str, bytes], None]) -> None:
        self._handle = handle
        self._loop = asyncio.get_running_loop()
        self._queues: dict[Hashable, _Queue] = {}
        self._busy_until = 0.0
        """A measure of load. It gets ahead of the clock while frames that are handled without
        queueing take more than half of the daemon's time.
        """

    def put(self, interface: str, sender: Hashable, frame: bytes) -> bool:
        """Handle or queue a frame. Return False if it is dropped because its queue is full."""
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
        """Drop the waiting frames of an interface that has gone down, since they are now stale."""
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
            if queue.frames:  # the pause is spent on draining the sockets, which all senders share
                pause = _PENALTY * (self._loop.time() - start) * queue.has_overflowed
                queue.has_overflowed = False
                self._loop.call_later(pause, self._serve, key, queue)
            else:
                del self._queues[key]


def _size(frame: bytes) -> int:
    return max(len(frame), _MIN_FRAME_COST)

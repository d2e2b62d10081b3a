"""Simulates the HTB queues with which the daemon enforces bandwidth reservations on an interface.

Each class has a guaranteed rate and a queue, and may borrow what the link has left.
"""

from collections import deque
from collections.abc import Callable
from math import inf
from random import Random

from lsrd.clock import Handle
from lsrd.forwarding.resources import UNRESERVED, ClassRate, Shape
from lsrd.sim.clock import VirtualClock

_TAIL = 32
"""A full queue drops a random one of this many frames at its tail. If it always dropped the very
last, streams with exact periods would fall into step, and one of them could lose everything.
"""


class _Bucket:
    """The token bucket of one class.

    As in HTB, the class may send whenever its tokens are not negative. `ready_at` is the time from
    which that is so.
    """

    __slots__ = ("ready_at", "share")

    def __init__(self, share: ClassRate) -> None:
        self.share = share
        self.ready_at = -inf

    def charge(self, size: int, now: float) -> None:
        byte_time = 8 / self.share.rate
        self.ready_at = max(self.ready_at, now - self.share.burst * byte_time) + size * byte_time


class VirtualShaper:
    """The classes and queues of one outgoing interface. `emit` puts a frame on the link."""

    def __init__(
        self, clock: VirtualClock, random: Random, shape: Shape, emit: Callable[[bytes], None]
    ) -> None:
        self._clock = clock
        self._random = random
        self._emit = emit
        self._link = _Bucket(ClassRate(shape.capacity))
        self._buckets: dict[int, _Bucket] = {}
        self._queues: dict[int, deque[bytes]] = {}
        """The non-empty queues by class, with the one that has waited longest for a turn first."""
        self._backlog = 0
        self._wake: Handle | None = None
        self.reshape(shape)

    @property
    def empty_at(self) -> float:
        """The time by which the waiting frames will have left, at the link's rate."""
        start = max(self._clock.time(), self._link.ready_at)
        return start + 8 * self._backlog / self._link.share.rate

    def reshape(self, shape: Shape) -> int:
        """Apply new classes and rates. Return the number of frames lost with removed classes."""
        shares = shape.shares
        self._length = shape.queue_length
        self._link.share = ClassRate(shape.capacity)
        self._buckets = {each: self._buckets.get(each) or _Bucket(shares[each]) for each in shares}
        for context, bucket in self._buckets.items():
            bucket.share = shares[context]
        lost = sum(self._drop(context) for context in self._queues.keys() - shares.keys())
        self._serve()
        return lost

    def hold_unreserved(self, until: float) -> None:
        """Hold back unreserved traffic until the frames queued before the shaper have left."""
        self._link.ready_at = self._buckets[UNRESERVED].ready_at = until

    def clear(self) -> int:
        """Drop all waiting frames, and return their number."""
        return sum(self._drop(context) for context in list(self._queues))

    def offer(self, frame: bytes, resource: int) -> bool:
        """Queue a frame in its class. Return False if the class was full and lost a frame."""
        context = resource if resource in self._buckets else UNRESERVED
        queue = self._queues.setdefault(context, deque())
        queue.append(frame)
        self._backlog += len(frame)
        if len(queue) > self._length:
            place = -1 - self._random.randrange(_TAIL)
            self._backlog -= len(queue[place])
            del queue[place]
            return False
        if len(queue) == 1:
            self._serve()
        return True

    def _drop(self, context: int) -> int:
        queue = self._queues.pop(context)
        self._backlog -= sum(map(len, queue))
        return len(queue)

    def _serve(self) -> None:
        if self._wake:
            self._wake.cancel()
        now, buckets = self._clock.time(), self._buckets
        while self._queues:
            within_rate = [each for each in self._queues if buckets[each].ready_at <= now]
            if not within_rate and self._link.ready_at > now:
                soonest = min(
                    self._link.ready_at, *(buckets[each].ready_at for each in self._queues)
                )
                self._wake = self._clock.call_at(soonest, self._serve)
                return
            context = min(within_rate or self._queues, key=lambda each: buckets[each].share.rank)
            queue = self._queues.pop(context)
            frame = queue.popleft()
            if queue:
                self._queues[context] = queue
            self._backlog -= len(frame)
            self._link.charge(len(frame), now)
            if within_rate:  # borrowed bandwidth is charged only to the link
                buckets[context].charge(len(frame), now)
            self._emit(frame)

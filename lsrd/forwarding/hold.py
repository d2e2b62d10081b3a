"""Holds a new stream's first packets until a protocol installs their forwarding entry.

The forwarder queues each packet that matches no entry, and releases the queue in order when the
entry arrives. So a mode that builds its trees on demand loses nothing. The queues are limited in
packets, in bytes and in time.
"""

from collections import Counter, deque
from collections.abc import Hashable, Iterator
from typing import Generic, NamedTuple, TypeVar

from lsrd.clock import Clock, SoftState
from lsrd.forwarding.drops import Drop
from lsrd.forwarding.plane import PlaneLimits

K = TypeVar("K", bound=Hashable)
P = TypeVar("P")

_SHARE = 7
"""An interface may use up to this multiple of the space that is still free.

So a flood on one interface cannot fill the hold queue.
"""


class _Slot(NamedTuple):
    """When a held packet expires, and what it counts against the limits."""

    deadline: float
    size: int
    interface: str


class HoldQueue(Generic[K, P]):
    """A queue of packets for each tree.

    When a limit is reached the newest packet is dropped, so that a stream keeps its beginning.
    """

    def __init__(self, clock: Clock, limits: PlaneLimits, drops: Counter[Drop]) -> None:
        self._clock = clock
        self._limits = limits
        self._drops = drops
        self._queues: dict[K, deque[tuple[_Slot, P]]] = {}
        self._oldest: SoftState[K] = SoftState(clock, self._expire)
        self._packets = self._bytes = 0
        self._packets_of: Counter[str] = Counter()
        self._bytes_of: Counter[str] = Counter()

    def __contains__(self, tree: K) -> bool:
        return tree in self._queues

    def __iter__(self) -> Iterator[K]:
        return iter(self._queues)

    def add(self, tree: K, packet: P, size: int, interface: str) -> bool:
        """Queue a packet. If that would exceed a limit, count a drop and return False."""
        limits = self._limits
        if (
            self._packets_of[interface] >= _SHARE * (limits.hold_packets - self._packets)
            or self._bytes_of[interface] > _SHARE * (limits.hold_bytes - self._bytes - size)
            or len(self._queues.get(tree, ())) >= limits.hold_packets_per_tree
        ):
            self._drops[Drop.HOLD_FULL] += 1
            return False
        if tree not in self._queues:
            self._queues[tree] = deque()
            self._oldest.hold(tree, limits.hold_time)
        slot = _Slot(self._clock.time() + limits.hold_time, size, interface)
        self._queues[tree].append((slot, packet))
        self._count(slot, 1)
        return True

    def prolong(self, tree: K, seconds: float) -> None:
        """Let no packet that waits for this tree expire until `seconds` from now."""
        if tree in self._queues:
            self._oldest.hold(tree, max(seconds, self._oldest.remaining(tree)))

    def take(self, tree: K) -> list[P]:
        """Remove and return all the packets that wait for a tree, oldest first."""
        self._oldest.drop(tree)
        queue = self._queues.pop(tree, None)
        return [self._pop(queue) for _ in range(len(queue))] if queue else []

    def _pop(self, queue: deque[tuple[_Slot, P]]) -> P:
        slot, packet = queue.popleft()
        self._count(slot, -1)
        return packet

    def _count(self, slot: _Slot, sign: int) -> None:
        self._packets += sign
        self._bytes += sign * slot.size
        self._packets_of[slot.interface] += sign
        self._bytes_of[slot.interface] += sign * slot.size

    def _expire(self, tree: K) -> None:
        queue = self._queues[tree]
        now = max(self._clock.time(), queue[0][0].deadline)  # a timer may fire a little early
        while queue and queue[0][0].deadline <= now:
            self._pop(queue)
            self._drops[Drop.HOLD_EXPIRED] += 1
        if queue:
            self._oldest.hold(tree, queue[0][0].deadline - now)
        else:
            del self._queues[tree]

"""Records what the network does with one test datagram, so that `shortcut` can repeat it.

A recording has the links that the datagram crossed, the entries that counted it, and the sockets
that got it. It is invalid if the next datagram might fare differently, because of a drop, a queue,
loss or jitter, a fragment, a route of the kernel, or an entry or node that keeps state of its own.
"""

from collections.abc import Callable, Hashable, Sequence
from functools import partial, reduce
from operator import add
from typing import NamedTuple

from lsrd.forwarding.compiled import CompiledEntry
from lsrd.scenario.delivery import Member, Stream
from lsrd.sim.links import Medium, VirtualPort
from lsrd.sim.meter import Journey
from lsrd.traffic import ProbePayload


class Hop(NamedTuple):
    """A frame on a link. Step 0 of a recording is the sending, and step N ends the Nth hop."""

    after_step: int
    port: VirtualPort
    size: int
    delay: float
    conditions: object


class Count(NamedTuple):
    """The step at which an entry has counted the datagram, and the bytes."""

    step: int
    entry: CompiledEntry
    size: int


class Recording:
    """The path of one datagram. It is the medium's `recording` during each step."""

    def __init__(
        self,
        medium: Medium,
        stream: Stream,
        journey: Journey,
        on_visit: Callable[[Hashable, "Recording"], None],
    ) -> None:
        """`on_visit` is told of each node, and each node's entry, that the datagram reaches."""
        self.stream, self.sequence, self.journey = stream, stream.sent - 1, journey
        self.hops: list[Hop] = []
        self.counted: dict[Hashable, Count] = {}
        """Each entry that has counted the datagram, by its plane and its tree."""
        self.deliveries: dict[Member, int] = {}
        """The step at which each socket got the datagram."""
        self.is_invalid = False
        self.steps_to_come = 1
        self._medium, self._on_visit, self._step = medium, on_visit, 0
        probe = ProbePayload(stream.number, self.sequence, stream.times[-1])
        self._payload = probe.encode(stream.size)

    def invalidate(self) -> None:
        self.is_invalid = True
        self.counted.clear()  # or it would keep entries that have left their tables

    def take_step(self, step: int, action: Callable[[], None]) -> None:
        self._step, self._medium.recording = step, self
        action()
        self._medium.recording = None
        self.steps_to_come -= 1

    def follow(
        self, port: VirtualPort, frame: bytes, arrive: Callable[[], None]
    ) -> Callable[[], None]:
        """Note a frame that a port has sent, and return what is to be called when it arrives."""
        if self.is_invalid or not frame.endswith(self._payload):
            self.invalidate()
            return arrive
        self.hops.append(Hop(self._step, port, len(frame), port.delay, port.conditions))
        self.steps_to_come += 1
        return partial(self.take_step, len(self.hops), arrive)

    def note_host(self, host: Hashable) -> None:
        self._on_visit(host, self)

    def note_router(self, plane: Hashable, counted: Sequence[tuple[CompiledEntry, int]]) -> None:
        """Note the result of `Forwarder.receive_repeatable`."""
        if not counted:
            self.invalidate()
        self._on_visit(plane, self)
        for found, size in counted:
            if (place := (plane, found.entry.id)) in self.counted:
                self.invalidate()
            if not self.is_invalid:
                self.counted[place] = Count(self._step, found, size)
                self._on_visit(place, self)

    def note_delivery(self, member: Member) -> None:
        if member in self.deliveries:
            self.invalidate()
        self.deliveries[member] = self._step

    def time_of_step(self, step: int, sent: float) -> float:
        """Return when a datagram takes a step, with the rounding of the links' own sums."""
        delays = []
        while step:
            step, _, _, delay, _ = self.hops[step - 1]
            delays.append(delay)
        return reduce(add, reversed(delays), sent)

    def times_of_steps(self, sent: list[float]) -> list[list[float]]:
        """Return `time_of_step` for every step, and for many datagrams."""
        times = [sent]
        sums: dict[tuple[int, float], list[float]] = {}  # steps with the same delays share a list
        for after_step, _, _, delay, _ in self.hops:
            before = times[after_step]
            if (key := (id(before), delay)) not in sums:
                sums[key] = [each + delay for each in before]
            times.append(sums[key])
        return times

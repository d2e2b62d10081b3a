"""Lets a stream's datagrams repeat the path of an earlier one, instead of going hop by hop.

It is a flow cache for the whole network. Once the routers have forwarded one datagram under a
`Recording`, later ones are put off, and not sent at all. Before anything could notice that, the
shortcut catches up. Those that would have arrived by then are counted in bulk. Those that would be
in flight are really sent, at their own times in the past, and go on hop by hop. So every result is
what it is without the shortcut.

Three things could notice: a protocol that changes a data plane on the way, a socket that gets
another datagram of the stream, and the caller of `run`. Links, taps and sockets change only between
runs. A protocol that only reads a counter is told what it would be by now.
"""

from bisect import bisect_left
from collections import defaultdict
from collections.abc import Callable, Hashable
from dataclasses import dataclass, field
from functools import partial
from typing import Any

from lsrd.forwarding.entry import TreeId
from lsrd.forwarding.forwarder import Forwarder
from lsrd.forwarding.plane import Counters
from lsrd.scenario.delivery import Member, Stream
from lsrd.sim.clock import Moment
from lsrd.sim.links import Medium
from lsrd.sim.meter import Meter
from lsrd.sim.recording import Recording
from lsrd.traffic import ProbePayload

RECORDING_INTERVAL = 8
"""A stream that has no good recording records one datagram in this many."""

_HISTORY = 4096
"""Datagrams that have arrived are counted whenever the clock's history has grown by this much."""
_ROUNDED_UP = 1 + 1e-12
"""A factor that covers the rounding of a time to which the delays of many links are added."""
_HARMLESS = frozenset(("broadcast_ports", "drops", "lease", "set_table_lease", "tree_in_use"))
"""The parts of a data plane that neither change a recorded path nor show its datagrams."""

Emit = Callable[[Stream, int, int], None]
"""Really sends a datagram, given its stream, its sequence number and its IP identification."""


@dataclass(slots=True)
class _Sender:
    """One stream's recording, and the datagrams that it has put off."""

    recording: Recording
    emit: Emit
    checked_in_run: int = 0
    duration: float = 0.0
    """The time from the sending to the last step."""
    put_off: list[tuple[Moment, int, int]] = field(default_factory=list)
    """Each datagram's moment, sequence number and IP identification."""

    def ends(self, sent: float) -> float:
        """Return a time by which a datagram has surely gone the whole way."""
        return (sent + self.duration) * _ROUNDED_UP


class Shortcut:
    """Decides for each test datagram of a network whether it is sent, recorded or put off."""

    def __init__(self, medium: Medium, meter: Meter, is_wanted: bool) -> None:
        self.medium = medium
        self.repeated = 0
        """The number of datagrams that have been counted in bulk."""
        self._clock, self._meter = medium.clock, meter
        self._is_wanted, self._is_on = is_wanted, False
        self._runs, self._end_of_run = 0, 0.0
        self._history_limit = _HISTORY
        self._senders: dict[int, _Sender] = {}
        self._behind: dict[int, _Sender] = {}
        """The senders that have put datagrams off. Both tables are by stream number."""
        self._visits: defaultdict[Hashable, dict[int, Recording]] = defaultdict(dict)
        """By node, and by a node's entry, each stream's latest recording that has been there."""

    def run(self, seconds: float) -> None:
        """Run the clock, and leave no datagram put off."""
        self._runs += 1
        self._end_of_run = self._clock.time() + seconds
        self._is_on = self._is_wanted and self.medium.taps in ([], [self._meter.count])
        self._clock.run(seconds)
        self._is_on = False
        self._catch_up()

    def send(self, stream: Stream, sequence: int, identification: int, emit: Emit) -> None:
        """Send the datagram whose time a stream has just noted, or put it off."""
        number, now = stream.number, stream.times[sequence]
        if sender := self._behind.get(number) or self._ready_sender(number, now):
            self._behind[number] = sender
            sender.put_off.append((self._clock.put_off(sender.ends(now)), sequence, identification))
            if len(self._clock.history) > self._history_limit:
                self._trim_history()
            return
        journey = self._meter.follow(stream, sequence, now)
        if (
            self._is_on
            and (sequence + 1) % RECORDING_INTERVAL == 0
            and self._lacks_recording(number)
        ):
            recording = Recording(self.medium, stream, journey, self._note_visit)
            self._senders[number] = _Sender(recording, emit)
            recording.take_step(0, partial(emit, stream, sequence, identification))
        else:
            emit(stream, sequence, identification)

    def before_change(self, node: Hashable) -> None:
        """Catch up and drop the recordings that have been at a node, which may now change."""
        if recordings := self._visits.pop(node, None):
            if any(self._sender_behind(each) for each in recordings.values()):
                self._catch_up()
            for each in recordings.values():
                each.invalidate()

    def uncounted(self, plane: Hashable, tree: TreeId) -> Counters:
        """Return what an entry would have counted by now of the datagrams that are put off."""
        packets = size = 0
        for recording in self._visits.get((plane, tree), {}).values() if self._behind else ():
            if sender := self._sender_behind(recording):
                count = recording.counted[plane, tree]
                if (reached := self._have_reached(sender, count.step)) is None:
                    self._catch_up()
                    return Counters()
                packets, size = packets + reached, size + reached * count.size
        return Counters(packets, size)

    def before_delivery(self, member: Member, payload: bytes) -> None:
        """Catch up if a datagram that was put off may have reached a socket before this one."""
        datagram = ProbePayload.identity_at(payload, 0) if self._behind else None
        if datagram and (sender := self._behind.get(datagram[0])):
            step = sender.recording.deliveries.get(member)
            if step is not None and self._have_reached(sender, step) != 0:
                self._catch_up()

    def _have_reached(self, sender: _Sender, step: int) -> int | None:
        """Return how many datagrams that are put off would have taken a step by now.

        None means that one is due at this very time, and that only catching up tells its turn.
        """
        put_off, now = sender.put_off, self._clock.time()

        def time_of(datagram: tuple[Moment, int, int]) -> float:
            return sender.recording.time_of_step(step, datagram[0][0])

        count = bisect_left(put_off, now, key=time_of)
        if count < len(put_off) and time_of(put_off[count]) == now:
            return count if self._clock.was_scheduled_before(put_off[count][0]) else None
        return count

    def _note_visit(self, place: Hashable, recording: Recording) -> None:
        if not recording.is_invalid:  # or a slow copy could displace its stream's next recording
            self._visits[place][recording.stream.number] = recording

    def _lacks_recording(self, number: int) -> bool:
        return number not in self._senders or self._senders[number].recording.is_invalid

    def _sender_behind(self, recording: Recording) -> _Sender | None:
        """Return the sender that has put datagrams off by this recording, if there is one."""
        sender = self._behind.get(recording.stream.number)
        return sender if sender and sender.recording is recording else None

    def _ready_sender(self, number: int, now: float) -> _Sender | None:
        """Return a stream's sender if a datagram can repeat its recording within this run."""
        if not self._is_on or self._lacks_recording(number):
            return None
        sender = self._senders[number]
        recording = sender.recording
        if recording.steps_to_come:
            return None
        sender.duration = sender.duration or max(recording.times_of_steps([0.0]))[0]
        if sender.ends(now) >= self._end_of_run:
            return None
        if sender.checked_in_run != self._runs:
            if any(hop.port.conditions != hop.conditions for hop in recording.hops):
                recording.invalidate()
                return None
            if self._meter.finished_before(recording.stream, now) < recording.sequence:
                return None
            sender.checked_in_run = self._runs
        return sender

    def _catch_up(self) -> None:
        """Count or send every datagram that was put off.

        All streams catch up together, since their frames must take turns with one another.
        """
        if not self._behind:
            return
        for sender in list(self._behind.values()):
            self._count_arrived(sender)
        work = []
        for sender in self._behind.values():
            work += [(at, partial(self._emit, sender, *rest)) for at, *rest in sender.put_off]
            sender.put_off.clear()
        self._behind.clear()
        recording, self.medium.recording = self.medium.recording, None
        self._clock.make_up(work)
        self.medium.recording = recording

    def _emit(self, sender: _Sender, sequence: int, identification: int) -> None:
        self._meter.follow(sender.recording.stream, sequence, self._clock.time())
        sender.emit(sender.recording.stream, sequence, identification)

    def _trim_history(self) -> None:
        for sender in list(self._behind.values()):
            self._count_arrived(sender)
        self._clock.forget_before(min(each.put_off[0][0] for each in self._behind.values()))
        self._history_limit = 2 * len(self._clock.history) + _HISTORY

    def _count_arrived(self, sender: _Sender) -> None:
        """Do all that the datagrams would have done which have gone the whole way by now."""
        recording, put_off, now = sender.recording, sender.put_off, self._clock.time()
        count = bisect_left(put_off, now, key=lambda each: sender.ends(each[0][0]))
        if not count:
            return
        stream, first = recording.stream, put_off[0][1]
        del put_off[:count]
        if not put_off:
            del self._behind[stream.number]
        self.repeated += count
        for _, found, size in recording.counted.values():
            found.packets += count
            found.bytes += count * size
        for hop in recording.hops if self.medium.taps else ():
            self._meter.add_data(hop.port, count, count * hop.size)
        self._meter.follow(stream, first + count - 1, now, like=recording.journey)
        times = recording.times_of_steps(stream.times[first : first + count].tolist())
        source, stamps = str(stream.source), ProbePayload.stamps(times[0])
        for member, step in recording.deliveries.items():
            member.tally.add_series(source, stream.number, first, stamps, times[step])


class WatchedPlane:
    """A forwarder as its router uses it. Any use not known to be harmless counts as a change."""

    def __init__(self, forwarder: Forwarder, shortcut: Shortcut) -> None:
        self._forwarder = forwarder
        self._shortcut = shortcut

    def counters(self, tree: TreeId) -> Counters:
        packets, size = self._shortcut.uncounted(self, tree)
        counted = self._forwarder.counters(tree)
        return Counters(counted.packets + packets, counted.bytes + size) if packets else counted

    def __getattr__(self, name: str) -> Any:
        if name not in _HARMLESS:
            self._shortcut.before_change(self)
        return getattr(self._forwarder, name)

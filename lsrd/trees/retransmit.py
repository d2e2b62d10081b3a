"""Soft state at another router that acknowledges it: repeat until answered, and then refresh.

A tree's request is an `Retransmitter`. All the requests to one router share a window, a measured
time-out and one verdict on whether that router is alive. So a busy or distant router slows its
trees down, and none of them gives up on it.
"""

from collections import OrderedDict
from collections.abc import Callable, Hashable
from math import ceil, inf

from lsrd.clock import SoftState, Timer
from lsrd.core.backlog import Backlog
from lsrd.core.host import Host
from lsrd.core.round_trip import RoundTrip
from lsrd.trees.joins.settings import JoinSettings
from lsrd.trees.refresh import hold_time, longest_hold_time, refresh_interval

WINDOW = 256
"""Requests to one router that may await their answers at a time. Refreshes have as many places
again, so that a burst of new requests cannot keep them waiting."""
STALLED_WINDOW = 8
"""The same after a time-out, until that router answers again."""

_PATIENCE = 20
"""Times `join-retry`: the shortest silence after which a router counts as unreachable."""
_TIMEOUTS_OF_PATIENCE = 3
_PROBE_PAUSE = 5
"""Times `join-retry`: the pause between two probes of a router that does not answer."""
_MEMORY = 30.0
"""Seconds for which the round trip to a router is remembered after its last request has ended."""
_MAX_REMEMBERED = 4096
_EARLY = 1e-6
"""Seconds by which a timer may fire before its deadline."""


class RetransmitterTable:
    """The requests of one kind that a mode has, by the router that they go to.

    `grace_time` says how long this router may stall before the others drop its state.
    """

    def __init__(self, host: Host, settings: JoinSettings, grace_time: Callable[[], float]) -> None:
        self.host = host
        self.settings = settings
        self.grace_time = grace_time
        self.size = 0
        self._peers: dict[Hashable, _Peer] = {}
        self._idle: SoftState[Hashable] = SoftState(host.clock, self._peers.pop)

    @property
    def longest_rto(self) -> float:
        """Of all the routers that answer. It is the best guess for one that has not been asked."""
        timeouts = (each.timeout for each in self._peers.values() if each.members)
        return max(timeouts, default=self.settings.join_retry)

    def enrol(self, retransmitter: "Retransmitter", address: Hashable) -> "_Peer":
        if (peer := self._peers.get(address)) is None:
            peer = self._peers[address] = _Peer(self, address, self.longest_rto)
        if not peer.members:
            self._idle.drop(address)
        peer.members[retransmitter] = None
        self.size += 1
        return peer

    def dismiss(self, retransmitter: "Retransmitter", peer: "_Peer") -> None:
        peer.remove(retransmitter)
        self.size -= 1
        if peer.members:
            return
        if peer.round_trip.is_measured and len(self._idle) < _MAX_REMEMBERED:
            self._idle.hold(peer.address, _MEMORY)
        else:
            del self._peers[peer.address]


class Retransmitter:
    """One request. `send` sends it, and must put `hold_time` in it.

    `silent` is called when it has gone unanswered for too long, or its router has stopped
    answering any request, and again whenever an attempt after that has failed.
    """

    __slots__ = (
        "_answered_at",
        "_failures",
        "_first_sent",
        "_interval",
        "_is_outdated",
        "_peer",
        "_retransmitters",
        "_send",
        "_sends",
        "_silent",
        "_timer",
        "asked_at",
        "has_timed_out",
        "hold_time",
        "is_acked",
        "is_established",
        "last_sent",
    )

    def __init__(
        self,
        retransmitters: RetransmitterTable,
        send: Callable[[], None],
        silent: Callable[[], None],
    ) -> None:
        self.hold_time = retransmitters.settings.hold_time
        """For how long the other router is asked to keep the state."""
        self.has_timed_out = False
        self.is_established = False
        """Whether it has been answered, so that its attempts are refreshes."""
        self.is_acked = False
        """Whether the latest attempt has been answered, and the next is not yet due."""
        self.asked_at = self.last_sent = 0.0
        self._retransmitters = retransmitters
        self._send = send
        self._silent = silent
        self._peer: _Peer | None = None
        self._timer = Timer(retransmitters.host.clock, self.send_now)
        self._is_outdated = False
        self._sends = self._failures = 0
        self._first_sent = self._answered_at = self._interval = 0.0

    @property
    def is_measured(self) -> bool:
        """Whether the round trip to its router is known. If not, silence may only mean distance."""
        return bool(self._peer and self._peer.round_trip.is_measured)

    @property
    def was_sent(self) -> bool:
        """Whether its router may have heard of it. If not, it still waits for the window."""
        return self.is_established or self._sends > 0

    @property
    def has_expired(self) -> bool:
        """Whether it has had no answer for its hold time."""
        return self._now > self._answered_at + self.hold_time

    def start(self, address: Hashable) -> None:
        """Send the request to this router as soon as its window has room."""
        if self._peer is None or self._peer.address != address:
            self.stop()
            self._peer = self._retransmitters.enrol(self, address)
            self.asked_at = self._answered_at = self._now
        self._failures, self._is_outdated = 0, True
        self.send_now()

    def send_now(self) -> None:
        """Make the next attempt without waiting any longer."""
        if self._peer:
            if self.is_acked:
                self.is_acked, self.asked_at, self._sends = False, self._now, 0
            self._timer.stop()
            self._peer.queue(self, is_a_repeat=self._failures > 0)

    def refresh_soon(self) -> None:
        """Refresh within `join-interval`, even in a table so large that it would take longer."""
        if self.is_acked:
            self._timer.start(
                min(self._timer.remaining, self._retransmitters.settings.join_interval)
            )

    def on_ack(self, is_new: bool = False) -> None:
        """One that comes unasked does not put the refresh off, since the other side needs it.

        `is_new` says that it differs from the last. It then repeats no earlier answer, and so
        tells nothing of the round trip.
        """
        if (peer := self._peer) is None:
            return
        self.has_timed_out = False
        if self.is_acked:
            if not is_new:
                self._on_duplicate(peer)
        elif self._sends and not self._is_outdated:
            if self._sends == 1:  # or else it is unknown which attempt has been answered
                peer.on_first_answer(self.last_sent)
            self.is_acked = self.is_established = True
            self._answered_at, self._failures = self._now, 0
            is_stretched = self._interval > self._retransmitters.settings.join_interval
            share = self._retransmitters.host.random.uniform(0.5 if is_stretched else 0.9, 1.0)
            self._timer.start(share * self._interval)
            peer.release(self)
        peer.on_heard(self)

    def on_nak(self) -> None:
        """The router has answered, but not with yes. The request is repeated, with back-off."""
        if peer := self._peer:
            if peer.land(self):
                self._back_off(peer, waited=0.0)
            peer.on_heard(self)

    def on_state_lost(self) -> None:
        """The router has lost this state. If a refresh found that out, it may have lost all."""
        if self._peer and self.is_established and not self.is_acked:
            self._peer.refresh_all()

    def stop(self) -> None:
        peer, self._peer = self._peer, None
        self.has_timed_out = self.is_established = self.is_acked = False
        self._sends = 0
        self._timer.stop()
        if peer:
            self._retransmitters.dismiss(self, peer)

    def transmit(self, peer: "_Peer") -> None:
        self.last_sent, self._is_outdated = self._now, False
        if not self._sends:
            self._first_sent, self._interval = self.last_sent, inf
        self._sends += 1
        # Any of the attempts may be the one that arrives, so the shortest interval counts.
        interval = peer.interval
        self._interval = min(self._interval, interval)
        usual = hold_time(interval, self._retransmitters.grace_time())
        self.hold_time = max(usual, ceil(2 * (interval + peer.round_trip.mean)))
        if peer.is_crowded:  # the table is growing, and the first refresh may be late
            self.hold_time = max(
                self.hold_time, ceil(longest_hold_time(self._retransmitters.settings))
            )
        self._send()

    def on_timeout(self, peer: "_Peer") -> None:
        self._back_off(peer, waited=peer.timeout)
        if self.has_timed_out or self._now >= self._first_sent + peer.patience:
            self.give_up()

    def give_up(self) -> None:
        self.has_timed_out = True
        self._silent()

    @property
    def _now(self) -> float:
        return self._retransmitters.host.clock.time()

    def _back_off(self, peer: "_Peer", waited: float) -> None:
        pause = min(peer.timeout * 2 ** min(self._failures, 16), peer.interval)
        self._failures += 1
        self._timer.start(max(0.0, pause - waited))

    def _on_duplicate(self, peer: "_Peer") -> None:
        """Learn from a further answer, which shows that the time-out was too short.

        The round trip is at least the time since the last attempt. It is at most the time from the
        first attempt to the first answer, but that may include an outage, and so is no measure.
        The refresh waits for the answers that may still come, or it would take one for its own.
        """
        at_most = self._answered_at - self._first_sent
        drained = self.last_sent + min(1.25 * at_most, 0.9 * self.hold_time) - self._now
        if self._sends > 1 and drained >= 0:
            peer.round_trip.raise_to(min(self._now - self.last_sent, at_most))
            self._timer.start(max(self._timer.remaining, drained))


class _Peer:
    """Paces the requests to one router, and judges whether that router is alive."""

    def __init__(self, retransmitters: RetransmitterTable, address: Hashable, guess: float) -> None:
        self.address = address
        self.round_trip = RoundTrip()
        self.members: OrderedDict[Retransmitter, None] = OrderedDict()
        """All its requests, the one that was sent longest ago first."""
        self._retransmitters = retransmitters
        self._settings = retransmitters.settings
        self._clock = clock = retransmitters.host.clock
        self._guess = guess
        self._queues: list[OrderedDict[Retransmitter, None]] = [OrderedDict() for _ in range(3)]
        """Refreshes go first, so that running trees never wait; then new requests; then repeats."""
        self._in_flight: OrderedDict[Retransmitter, None] = OrderedDict()
        self._is_stalled = self._is_silent = False
        self._waiting_since: float | None = None
        """When the first request after its latest answer was sent."""
        self._heard_at = self._newest_answered = self._refreshed_at = -inf
        self._expiry = Timer(clock, self._expire)
        self._watch = Timer(clock, self._check)
        self._verdicts = Backlog(clock, self._tell_of_silence)

    @property
    def timeout(self) -> float:
        return max(self._settings.join_retry, self.round_trip.timeout)

    @property
    def patience(self) -> float:
        timeout = self.timeout if self.round_trip.is_measured else self._guess
        return max(_PATIENCE * self._settings.join_retry, _TIMEOUTS_OF_PATIENCE * timeout)

    @property
    def interval(self) -> float:
        """Between refreshes. They may fill half of the window, which matters on a long path."""
        by_window = 2 * len(self.members) * self.round_trip.mean / WINDOW
        return max(refresh_interval(self._settings, self._retransmitters.size), by_window)

    @property
    def is_crowded(self) -> bool:
        """Whether new requests wait for a window that is full."""
        return bool(self._queues[1]) and len(self._in_flight) >= WINDOW

    def queue(self, retransmitter: Retransmitter, is_a_repeat: bool) -> None:
        self.release(retransmitter)
        self._queues[0 if retransmitter.is_established else 1 + is_a_repeat][retransmitter] = None
        self._send_some()

    def land(self, retransmitter: Retransmitter) -> bool:
        """Free a request's place in the window. Return False if it had none."""
        had_one = retransmitter in self._in_flight
        self._in_flight.pop(retransmitter, None)
        return had_one

    def release(self, retransmitter: Retransmitter) -> None:
        for each in self._in_flight, *self._queues:
            each.pop(retransmitter, None)

    def remove(self, retransmitter: Retransmitter) -> None:
        self.release(retransmitter)
        del self.members[retransmitter]
        if not self.members:
            self._is_stalled = self._is_silent = False
            self._waiting_since = None
            self._expiry.stop()
            self._watch.stop()
        elif any(self._queues):  # not from within this call: the next ones may be ending too
            self._expiry.start(0)

    def on_first_answer(self, sent_at: float) -> None:
        """A request that was sent only once has been answered."""
        self.round_trip.add(self._clock.time() - sent_at)
        self._newest_answered = max(self._newest_answered, sent_at)

    def on_heard(self, retransmitter: Retransmitter) -> None:
        was_silent = self._is_silent
        self._is_stalled = self._is_silent = False
        self._waiting_since, self._heard_at = None, self._clock.time()
        self._watch.start(self._settings.join_interval)
        if was_silent:
            self._wake(lambda each: each is not retransmitter and each.has_timed_out)
        self._send_some()

    def refresh_all(self) -> None:
        """Refresh every request now, but at most once in a `join-interval`."""
        now, interval = self._clock.time(), self._settings.join_interval
        if now >= self._refreshed_at + interval:
            self._refreshed_at = now
            self._wake(lambda each: each.is_established)

    def _wake(self, is_due: Callable[[Retransmitter], bool]) -> None:
        for each in [each for each in self.members if is_due(each)]:
            if each not in self._in_flight:
                each.send_now()

    def _send_some(self) -> None:
        window = STALLED_WINDOW if self._is_stalled else WINDOW
        for queue, room in zip(self._queues, (2 * window, window, window), strict=True):
            while queue and len(self._in_flight) < room:
                retransmitter, _ = queue.popitem(last=False)
                self._in_flight[retransmitter] = None
                self.members.move_to_end(retransmitter)
                retransmitter.transmit(self)
        if self._in_flight:
            now = self._clock.time()
            self._expiry.start(max(0.0, self._deadline(next(iter(self._in_flight))) - now))
            if self._waiting_since is None:
                self._waiting_since = now
                self._watch.start(self._probe_pause)

    def _deadline(self, retransmitter: Retransmitter) -> float:
        """While the router answers older requests, a newer one is waiting in its queue."""
        is_overtaken = retransmitter.last_sent < self._newest_answered
        return max(retransmitter.last_sent, -inf if is_overtaken else self._heard_at) + self.timeout

    def _expire(self) -> None:
        now = self._clock.time() + _EARLY
        overdue = [each for each in self._in_flight if self._deadline(each) <= now]
        if overdue and now >= self._heard_at + self.timeout:
            self._is_stalled = True
        for each in overdue:
            if self.land(each):  # the owner of an earlier one may have ended it
                each.on_timeout(self)
        self._send_some()

    @property
    def _probe_pause(self) -> float:
        return max(_PROBE_PAUSE * self._settings.join_retry, self.timeout)

    def _check(self) -> None:
        """Refresh one request early, to learn whether the router answers at all.

        That keeps one unanswered request from condemning the others, and it notices the router's
        failure and its return sooner than the refreshes of a large table would.
        """
        now, since = self._clock.time() + _EARLY, self._waiting_since
        self._watch.start(self._probe_pause)
        self._is_silent = self._is_silent or (since is not None and now >= since + self.patience)
        idle = (each for each in self.members if each not in self._in_flight)
        if probe := next((each for each in idle if each.is_acked or self._is_silent), None):
            probe.send_now()
        if self._is_silent:
            before = now - self.patience
            self._verdicts.add(
                [
                    each
                    for each in self.members
                    if not each.has_timed_out and (each.is_established or each.asked_at <= before)
                ]
            )

    def _tell_of_silence(self, retransmitter: Retransmitter) -> None:
        if self._is_silent and retransmitter in self.members and not retransmitter.has_timed_out:
            retransmitter.give_up()

"""Retransmits a request until another router acknowledges it, and then refreshes it periodically.

CBT joins, ERM joins and Registers all create soft state at another router in this way. Each request
has one `Retransmitter`. As on a TCP connection, all requests to one peer share a send window and a
retransmission time-out (RTO) that follows the measured round-trip time (RFC 6298). They also share
one decision on whether the peer is dead. A busy or distant peer therefore slows its trees down, but
none of them gives up on it.
"""

from collections import OrderedDict
from collections.abc import Callable, Hashable
from math import ceil, inf

from lsrd.clock import SoftState, Timer
from lsrd.core.backlog import Backlog
from lsrd.core.round_trip import RoundTrip
from lsrd.trees.joins.settings import JoinSettings
from lsrd.trees.mode import Services
from lsrd.trees.refresh import hold_time, longest_hold_time, refresh_interval

WINDOW = 256
"""The most unacknowledged requests to one peer. Refreshes may fill twice this window, so that a
burst of new requests cannot delay them.
"""
STALLED_WINDOW = 8
"""The window after an RTO has expired, until the peer replies again."""

_DEAD_RETRIES = 20
"""The shortest silence after which a peer counts as dead, in multiples of `join-retry`."""
_DEAD_RTOS = 3
"""The same minimum, in multiples of the RTO. The longer of the two applies."""
_PROBE_PAUSE = 5
"""The pause between two probes of a silent peer, in multiples of `join-retry`."""
_RTT_CACHE_TIME = 30.0
"""Seconds for which a peer's round-trip time is kept after the last request to it has ended."""
_MAX_CACHED_RTTS = 4096
_TIMER_SLACK = 1e-6
"""Seconds by which a timer may fire before its deadline."""


class RetransmitterTable:
    """Holds the per-peer state that one mode's requests of one kind share."""

    def __init__(self, services: Services, settings: JoinSettings) -> None:
        self.host = host = services.host
        self.settings = settings
        self.neighbors = services.neighbors
        self.size = 0
        self._peers: dict[Hashable, _Peer] = {}
        self._idle: SoftState[Hashable] = SoftState(host.clock, self._peers.pop)

    @property
    def longest_rto(self) -> float:
        """The longest RTO among the peers in use. It is the best guess for a new peer."""
        timeouts = (each.timeout for each in self._peers.values() if each.requests)
        return max(timeouts, default=self.settings.join_retry)

    def attach(self, request: "Retransmitter", address: Hashable) -> "_Peer":
        """Add a request to the peer with this address, and return that peer."""
        if (peer := self._peers.get(address)) is None:
            peer = self._peers[address] = _Peer(self, address, self.longest_rto)
        if not peer.requests:
            self._idle.drop(address)
        peer.requests[request] = None
        self.size += 1
        return peer

    def detach(self, request: "Retransmitter", peer: "_Peer") -> None:
        """Remove a request from its peer. An idle peer is kept for a while, for its RTT."""
        peer.remove(request)
        self.size -= 1
        if peer.requests:
            return
        if peer.round_trip.is_measured and len(self._idle) < _MAX_CACHED_RTTS:
            self._idle.hold(peer.address, _RTT_CACHE_TIME)
        else:
            del self._peers[peer.address]


class Retransmitter:
    """Sends one request until it is acknowledged, and then refreshes it.

    The `send` callback must send the request with the current `hold_time`. The `timed_out` callback
    is called when this request has gone unacknowledged for the dead interval, or when the peer has
    stopped replying to all requests. It is called again after each further attempt that fails.
    """

    __slots__ = (
        "_acked_at",
        "_backoffs",
        "_first_sent",
        "_interval",
        "_is_outdated",
        "_peer",
        "_send",
        "_table",
        "_timed_out",
        "_timer",
        "_transmissions",
        "has_timed_out",
        "hold_time",
        "is_acked",
        "is_established",
        "last_sent",
        "started_at",
    )

    def __init__(
        self, table: RetransmitterTable, send: Callable[[], None], timed_out: Callable[[], None]
    ) -> None:
        self.hold_time = table.settings.hold_time
        """Seconds for which the peer is asked to keep the state."""
        self.has_timed_out = False
        self.is_established = False
        """Whether the request has ever been acknowledged, so that later attempts are refreshes."""
        self.is_acked = False
        """Whether the latest attempt has been acknowledged, and the next refresh is not yet due."""
        self.started_at = self.last_sent = 0.0
        self._table = table
        self._send = send
        self._timed_out = timed_out
        self._peer: _Peer | None = None
        self._timer = Timer(table.host.clock, self.send_now)
        self._is_outdated = False
        self._transmissions = self._backoffs = 0
        self._first_sent = self._acked_at = self._interval = 0.0

    @property
    def is_measured(self) -> bool:
        """Whether the peer's RTT is known. If it is not, a silent peer may only be far away."""
        return bool(self._peer and self._peer.round_trip.is_measured)

    @property
    def was_sent(self) -> bool:
        """Whether the peer may have received the request. If not, it still waits for the window."""
        return self.is_established or self._transmissions > 0

    @property
    def has_expired(self) -> bool:
        """Whether a whole hold time has passed without an acknowledgement."""
        return self._now > self._acked_at + self.hold_time

    def start(self, address: Hashable) -> None:
        """Send the request to the peer with this address, as soon as the window has room."""
        if self._peer is None or self._peer.address != address:
            self.stop()
            self._peer = self._table.attach(self, address)
            self.started_at = self._acked_at = self._now
        self._backoffs, self._is_outdated = 0, True
        self.send_now()

    def send_now(self) -> None:
        """Queue the next attempt now, without waiting for the back-off or the refresh timer."""
        if self._peer:
            if self.is_acked:
                self.is_acked, self.started_at, self._transmissions = False, self._now, 0
            self._timer.stop()
            self._peer.queue(self, is_retransmission=self._backoffs > 0)

    def refresh_soon(self) -> None:
        """Refresh within `join-interval`, even in a large table that is refreshed less often."""
        if self.is_acked:
            self._timer.start(min(self._timer.remaining, self._table.settings.join_interval))

    def on_ack(self, is_new: bool = False) -> None:
        """Handle an acknowledgement from the peer.

        An unsolicited acknowledgement does not postpone the refresh, because the peer's hold timer
        still runs. Set `is_new` if the contents differ from those of the last one: it is then no
        duplicate, and says nothing about the RTT.
        """
        if (peer := self._peer) is None:
            return
        self.has_timed_out = False
        if self.is_acked:
            if not is_new:
                self._on_duplicate_ack(peer)
        elif self._transmissions and not self._is_outdated:
            if self._transmissions == 1:  # Karn's rule: a retransmission gives no RTT sample
                peer.on_rtt_sample(self.last_sent)
            self.is_acked = self.is_established = True
            self._acked_at, self._backoffs = self._now, 0
            is_stretched = self._interval > self._table.settings.join_interval
            share = self._table.host.random.uniform(0.5 if is_stretched else 0.9, 1.0)
            self._timer.start(share * self._interval)
            peer.dequeue(self)
        peer.on_reply(self)

    def on_nak(self) -> None:
        """Handle a reply that refuses the request. The request is retransmitted with back-off."""
        if peer := self._peer:
            if peer.remove_in_flight(self):
                self._back_off(peer, waited=0.0)
            peer.on_reply(self)

    def on_state_lost(self) -> None:
        """Handle a reply which shows that the peer has lost this request's state.

        If a refresh found that out, the peer may have lost all its state, so every request is
        refreshed.
        """
        if self._peer and self.is_established and not self.is_acked:
            self._peer.refresh_all()

    def stop(self) -> None:
        """Stop retransmitting and refreshing. Nothing is sent to the peer."""
        peer, self._peer = self._peer, None
        self.has_timed_out = self.is_established = self.is_acked = False
        self._transmissions = 0
        self._timer.stop()
        if peer:
            self._table.detach(self, peer)

    def transmit(self, peer: "_Peer") -> None:
        """Compute the hold time and send the request.

        The peer calls this when its window has room.
        """
        self.last_sent, self._is_outdated = self._now, False
        if not self._transmissions:
            self._first_sent, self._interval = self.last_sent, inf
        self._transmissions += 1
        # Any of the attempts may be the one that arrives, so the shortest interval counts.
        interval = peer.interval
        self._interval = min(self._interval, interval)
        # The grace time is how long this daemon may stall before other routers drop its state.
        usual = hold_time(interval, self._table.neighbors.grace_time)
        self.hold_time = max(usual, ceil(2 * (interval + peer.round_trip.mean)))
        if peer.is_window_full:  # the table is growing, and the first refresh may be late
            self.hold_time = max(self.hold_time, ceil(longest_hold_time(self._table.settings)))
        self._send()

    def on_timeout(self, peer: "_Peer") -> None:
        self._back_off(peer, waited=peer.timeout)
        if self.has_timed_out or self._now >= self._first_sent + peer.dead_interval:
            self.report_timeout()

    def report_timeout(self) -> None:
        self.has_timed_out = True
        self._timed_out()

    @property
    def _now(self) -> float:
        return self._table.host.clock.time()

    def _back_off(self, peer: "_Peer", waited: float) -> None:
        pause = min(peer.timeout * 2 ** min(self._backoffs, 16), peer.interval)
        self._backoffs += 1
        self._timer.start(max(0.0, pause - waited))

    def _on_duplicate_ack(self, peer: "_Peer") -> None:
        """Raise the RTT estimate after a duplicate acknowledgement, which shows a spurious RTO.

        The RTT is at least the time since the last attempt. It is at most the time from the first
        attempt to the first acknowledgement, but that may include an outage, and so is no sample.
        The refresh is postponed until all duplicates can have arrived, or one of them would seem to
        acknowledge it.
        """
        at_most = self._acked_at - self._first_sent
        drained = self.last_sent + min(1.25 * at_most, 0.9 * self.hold_time) - self._now
        if self._transmissions > 1 and drained >= 0:
            peer.round_trip.raise_to(min(self._now - self.last_sent, at_most))
            self._timer.start(max(self._timer.remaining, drained))


class _Peer:
    """Paces the requests to one router, and decides whether that router is dead."""

    def __init__(self, table: RetransmitterTable, address: Hashable, initial_rto: float) -> None:
        self.address = address
        self.round_trip = RoundTrip()
        self.requests: OrderedDict[Retransmitter, None] = OrderedDict()
        """All requests to this peer, the least recently sent first."""
        self._table = table
        self._settings = table.settings
        self._clock = clock = table.host.clock
        self._initial_rto = initial_rto
        self._queues: list[OrderedDict[Retransmitter, None]] = [OrderedDict() for _ in range(3)]
        """The requests that wait for the window, by priority: refreshes, so that running trees
        never wait; then new requests; then retransmissions."""
        self._in_flight: OrderedDict[Retransmitter, None] = OrderedDict()
        self._is_stalled = self._is_dead = False
        self._waiting_since: float | None = None
        """When the first request after the peer's latest reply was sent."""
        self._last_reply_at = self._newest_acked = self._refreshed_at = -inf
        self._rto_timer = Timer(clock, self._on_rto)
        self._probe_timer = Timer(clock, self._probe)
        self._to_notify = Backlog(clock, self._notify_if_dead)

    @property
    def timeout(self) -> float:
        """The RTO, which is never shorter than `join-retry`."""
        return max(self._settings.join_retry, self.round_trip.timeout)

    @property
    def dead_interval(self) -> float:
        """Seconds without a reply after which the peer counts as dead."""
        timeout = self.timeout if self.round_trip.is_measured else self._initial_rto
        return max(_DEAD_RETRIES * self._settings.join_retry, _DEAD_RTOS * timeout)

    @property
    def interval(self) -> float:
        """Seconds between refreshes.

        Refreshes may use at most half of the window, which limits their rate on a long path.
        """
        by_window = 2 * len(self.requests) * self.round_trip.mean / WINDOW
        return max(refresh_interval(self._settings, self._table.size), by_window)

    @property
    def is_window_full(self) -> bool:
        """Whether the window is full and new requests are waiting."""
        return bool(self._queues[1]) and len(self._in_flight) >= WINDOW

    def queue(self, request: Retransmitter, is_retransmission: bool) -> None:
        self.dequeue(request)
        self._queues[0 if request.is_established else 1 + is_retransmission][request] = None
        self._send_some()

    def remove_in_flight(self, request: Retransmitter) -> bool:
        """Free a request's place in the window. Return False if it was not in flight."""
        was_in_flight = request in self._in_flight
        self._in_flight.pop(request, None)
        return was_in_flight

    def dequeue(self, request: Retransmitter) -> None:
        """Take a request out of the window and out of every queue."""
        for each in self._in_flight, *self._queues:
            each.pop(request, None)

    def remove(self, request: Retransmitter) -> None:
        self.dequeue(request)
        del self.requests[request]
        if not self.requests:
            self._is_stalled = self._is_dead = False
            self._waiting_since = None
            self._rto_timer.stop()
            self._probe_timer.stop()
        elif any(self._queues):
            # Send later, since the caller may be about to stop the queued requests too.
            self._rto_timer.start(0)

    def on_rtt_sample(self, sent_at: float) -> None:
        """Take an RTT sample from a request that was acknowledged after a single transmission."""
        self.round_trip.add(self._clock.time() - sent_at)
        self._newest_acked = max(self._newest_acked, sent_at)

    def on_reply(self, request: Retransmitter) -> None:
        """Note that the peer is alive. If it had been dead, resend the requests that timed out."""
        was_dead = self._is_dead
        self._is_stalled = self._is_dead = False
        self._waiting_since, self._last_reply_at = None, self._clock.time()
        self._probe_timer.start(self._settings.join_interval)
        if was_dead:
            self._resend(lambda each: each is not request and each.has_timed_out)
        self._send_some()

    def refresh_all(self) -> None:
        """Refresh every established request now, but do so at most once in a `join-interval`."""
        now, interval = self._clock.time(), self._settings.join_interval
        if now >= self._refreshed_at + interval:
            self._refreshed_at = now
            self._resend(lambda each: each.is_established)

    def _resend(self, is_due: Callable[[Retransmitter], bool]) -> None:
        for each in [each for each in self.requests if is_due(each)]:
            if each not in self._in_flight:
                each.send_now()

    def _send_some(self) -> None:
        window = STALLED_WINDOW if self._is_stalled else WINDOW
        for queue, limit in zip(self._queues, (2 * window, window, window), strict=True):
            while queue and len(self._in_flight) < limit:
                request, _ = queue.popitem(last=False)
                self._in_flight[request] = None
                self.requests.move_to_end(request)
                request.transmit(self)
        if self._in_flight:
            now = self._clock.time()
            self._rto_timer.start(max(0.0, self._deadline(next(iter(self._in_flight))) - now))
            if self._waiting_since is None:
                self._waiting_since = now
                self._probe_timer.start(self._probe_pause)

    def _deadline(self, request: Retransmitter) -> float:
        """Return when a request's RTO expires.

        While the peer is acknowledging older requests, this one is probably still in the peer's
        input queue, so each reply restarts the RTO.
        """
        is_overtaken = request.last_sent < self._newest_acked
        restarted_at = -inf if is_overtaken else self._last_reply_at
        return max(request.last_sent, restarted_at) + self.timeout

    def _on_rto(self) -> None:
        now = self._clock.time() + _TIMER_SLACK
        overdue = [each for each in self._in_flight if self._deadline(each) <= now]
        if overdue and now >= self._last_reply_at + self.timeout:
            self._is_stalled = True
        for each in overdue:
            if self.remove_in_flight(each):  # an earlier time-out callback may have stopped it
                each.on_timeout(self)
        self._send_some()

    @property
    def _probe_pause(self) -> float:
        return max(_PROBE_PAUSE * self._settings.join_retry, self.timeout)

    def _probe(self) -> None:
        """Send one request early as a probe, and declare the peer dead if it has long been silent.

        The probe keeps one ignored request from making the whole peer seem dead. It also detects
        the peer's failure and its return sooner than the slow refreshes of a large table would.
        """
        now, since = self._clock.time() + _TIMER_SLACK, self._waiting_since
        self._probe_timer.start(self._probe_pause)
        self._is_dead = self._is_dead or (since is not None and now >= since + self.dead_interval)
        idle = (each for each in self.requests if each not in self._in_flight)
        if probe := next((each for each in idle if each.is_acked or self._is_dead), None):
            probe.send_now()
        if self._is_dead:
            before = now - self.dead_interval
            overdue = (r for r in self.requests if r.is_established or r.started_at <= before)
            self._to_notify.add([each for each in overdue if not each.has_timed_out])

    def _notify_if_dead(self, request: Retransmitter) -> None:
        if self._is_dead and request in self.requests and not request.has_timed_out:
            request.report_timeout()

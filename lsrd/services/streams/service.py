"""Reads each tree's counters in rounds, and derives its rates and the `stream` events from them."""

from collections import OrderedDict
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import islice
from typing import NamedTuple

from lsrd.clock import Timer
from lsrd.core.protocol import RouterContext, RoutingProtocol
from lsrd.forwarding.entry import Flow, TreeId
from lsrd.forwarding.plane import Counters
from lsrd.forwarding.totals import Stream
from lsrd.services.membership.service import Membership
from lsrd.services.neighbors.service import Neighbors
from lsrd.services.streams.settings import StreamSettings

STEPS_PER_TURN, PAUSE = 250, 0.1
"""A round pauses after this many entries, so a large table takes longer but costs no more CPU."""
MAX_STOPPED = 16384
"""The most stopped streams that are remembered. One that is forgotten resumes without an event."""
LONGEST_GAP = 30.0
"""The longest time between a stream's packets that may be taken for its normal pace."""

_ROUNDING = 1e-6


class Rates(NamedTuple):
    """What an entry accepted in each second between its last two samples."""

    packets: float
    bits: float


@dataclass(slots=True)
class _Sample:
    """The last reading of an entry's counters. It changes in place, as addresses hash slowly."""

    time: float
    counters: Counters
    rates: Rates | None = None


@dataclass(slots=True)
class _Heard:
    """The last round in which a stream had new packets, and the length of any gap before it."""

    time: float
    gap: float = 0.0


class StreamMonitor(RoutingProtocol):
    """Samples the counters of all entries but those of unicast LSPs.

    It draws no random number, not even for its timer, so that it cannot change a simulation.
    """

    name = "streams"
    settings_type = StreamSettings

    def __init__(self, router: RouterContext) -> None:
        self._router = router
        self._host = router.host
        self._settings = router.settings.section_of(StreamSettings)
        self._membership = router.get(Membership)
        self._neighbors = router.get(Neighbors)
        self._timer = Timer(router.host.clock, self._take_turn)
        self._round: Iterator[bool] | None = None
        self._round_began = self._last_round_began = 0.0
        self._samples: dict[TreeId, _Sample] = {}
        self._flowing: dict[Stream, _Heard] = {}
        self._stopped: OrderedDict[Stream, _Heard] = OrderedDict()

    def start(self) -> None:
        self._timer.start(self._settings.sample_interval)

    def stop(self) -> None:
        self._timer.stop()

    def on_reload(self) -> None:
        self._timer.start(min(self._timer.remaining, self._settings.sample_interval))

    def rates(self, tree: TreeId) -> Rates | None:
        """Return an entry's rates, or None if it has not been sampled twice."""
        sample = self._samples.get(tree)
        return sample.rates if sample else None

    def _take_turn(self) -> None:
        now = self._host.clock.time()
        if self._round is None:
            self._round, self._round_began = self._steps(), now
        if sum(islice(self._round, STEPS_PER_TURN)) == STEPS_PER_TURN:
            self._timer.start(PAUSE)
        else:
            self._round, self._last_round_began = None, self._round_began
            self._timer.start(max(PAUSE, self._round_began + self._settings.sample_interval - now))

    def _steps(self) -> Iterator[bool]:
        """Run one round, and yield True after each step. The table may change at any such point."""
        table, began = self._host.table, self._round_began
        forwarded: set[Stream] = set()
        for tree in list(table.stream_totals.trees):
            if entry := table.get(tree):
                has_new_packets = self._sample(tree)
                if entry.group and has_new_packets:
                    self._on_packets((entry.source, entry.group))
                elif entry.group and entry.has_copies:
                    forwarded.add((entry.source, entry.group))
            yield True
        for tree in [tree for tree, sample in self._samples.items() if sample.time < began]:
            del self._samples[tree]
        silent = [each for each in self._flowing.items() if each[1].time < began]
        groups = (group for (_, group), heard in self._flowing.items() if heard.time == began)
        groups_heard = set(groups) if any(source is None for (source, _), _ in silent) else set()
        for stream, heard in silent:
            source, group = stream
            is_replaced = source is None and group in groups_heard  # by entries for its sources
            if stream in forwarded or (not is_replaced and self._is_expected_on_an_edge(stream)):
                self._on_silence(stream, heard)
            else:  # this router has pruned it
                del self._flowing[stream]
            yield True

    def _sample(self, tree: TreeId) -> bool:
        """Read an entry's counters, and tell whether it has had packets since the last reading."""
        now, counters = self._host.clock.time(), self._host.table.plane.counters(tree)
        sample = self._samples.get(tree)
        if sample:
            packets = counters.packets - sample.counters.packets
            size, seconds = counters.bytes - sample.counters.bytes, now - sample.time
            if packets >= 0 and size >= 0:  # otherwise the entry was removed and made again
                sample.time, sample.counters = now, counters
                sample.rates = Rates(packets / seconds, 8 * size / seconds)
                return packets > 0
        self._samples[tree] = _Sample(now, counters)
        return counters.packets > 0

    def _on_packets(self, stream: Stream) -> None:
        now, heard = self._round_began, self._flowing.get(stream)
        if heard is None:
            heard = self._flowing[stream] = self._stopped.pop(stream, _Heard(now))
            if heard.time < now:
                self._report(stream, "resumed", now - heard.time)
        if heard.time < now:  # otherwise it is new, or another of its entries had packets too
            heard.gap = now - heard.time if heard.time < self._last_round_began else 0.0
            heard.time = now

    def _on_silence(self, stream: Stream, heard: _Heard) -> None:
        """Report a stop. A slow stream gets more time, or it would stop after every packet."""
        silence = self._round_began - heard.time
        if silence + _ROUNDING >= max(self._settings.stop_time, 2 * min(heard.gap, LONGEST_GAP)):
            self._stopped[stream] = self._flowing.pop(stream)
            if len(self._stopped) > MAX_STOPPED:
                self._stopped.popitem(last=False)
            self._report(stream, "stopped", silence)

    def _is_expected_on_an_edge(self, stream: Stream) -> bool:
        """Tell whether hosts wait for a stream here, or its source sends here without being asked.

        Then this router has not caused the silence by a Prune, although no entry has a branch.
        """
        source, group = stream
        if source is None:
            members, edges = self._membership.interfaces_in(group), []
        else:
            members = self._membership.interfaces_wanting(Flow(source, group))
            edges = self._host.edges_toward(source)
        configured = filter(None, map(self._router.settings.interfaces.get, edges))
        is_pushed = any(not (each.pim or each.upstream) for each in configured)
        return is_pushed or any(name in self._neighbors.lans for name in members)

    def _report(self, stream: Stream, state: str, silence: float) -> None:
        source, group = stream
        text = f"({source or '*'}, {group}) has {state} after {silence:.1f} s without a packet"
        about = {"source": source, "group": group, "silent_ms": round(1000 * silence)}
        self._host.report("stream", text, state=state, **about)

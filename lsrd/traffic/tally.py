"""Counts the loss, duplicates, reordering and delay of the test datagrams that a listener receives.

The caller passes in each time of arrival, so this works in real and in virtual time.
"""

import re
from bisect import bisect_left
from collections.abc import Iterator
from dataclasses import dataclass, field
from functools import reduce
from math import inf
from operator import add, sub
from typing import Any, NamedTuple

from lsrd.traffic.probe import ProbePayload
from lsrd.units import milliseconds

MAX_STREAMS = 65536
MAX_STALLS = 256

_BLOCK = 1024  # sequence numbers to a bitmap
_LEAST_RISE = 1e-6  # more than a rounding error
_ZEROS = re.compile("0+")


class Stall(NamedTuple):
    """A datagram that was held up on its way, by more than the time between two datagrams."""

    sequence: int
    seconds: float
    """By how much its delay exceeded both the delay before it, and that once it had arrived."""


class _DelayJump(NamedTuple):
    """A jump in the delay. It was a stall if the delay falls again, and a longer path if not."""

    sequence: int
    arrival: float
    delay: float
    delay_before: float
    interval: float


@dataclass(slots=True, eq=False)
class StreamTally:
    """What one listener has received of one run of one sender. Times are in seconds."""

    source: str
    first: int
    last: int
    """The lowest and the highest sequence number."""
    first_arrival: float
    last_arrival: float
    received: int = 0
    """The number of distinct datagrams, however many copies of each arrived."""
    duplicates: int = 0
    reordered: int = 0
    """The number that arrived after one that was sent later (RFC 4737)."""
    longest_gap: float = 0.0
    min_delay: float = inf
    max_delay: float = -inf
    last_delay: float = 0.0
    stalls: list[Stall] = field(default_factory=list, repr=False)
    """The longest stalls, up to `MAX_STALLS`, in no order."""
    _rise: _DelayJump | None = field(default=None, repr=False)
    _times_of_last: tuple[float, float] = field(default=(0.0, 0.0), repr=False)
    """When datagram `last` was sent, and when it arrived."""
    _delay_before_skip: float = field(default=0.0, repr=False)
    """The delay before the sequence numbers last skipped ahead."""
    _total_delay: float = field(default=0.0, repr=False)
    _seen: dict[int, int] = field(default_factory=dict, repr=False)

    def __contains__(self, sequence: int) -> bool:
        block, bit = divmod(sequence, _BLOCK)
        return bool(self._seen.get(block, 0) >> bit & 1)

    def gaps(self, numbers: range) -> Iterator[range]:
        """Yield each run of these sequence numbers that has not arrived."""
        first = numbers.start // _BLOCK
        blocks = (self._seen.get(each, 0) for each in range(first, numbers.stop // _BLOCK + 1))
        bits = "".join(f"{block:0{_BLOCK}b}"[::-1] for block in blocks)
        base = first * _BLOCK
        for run in _ZEROS.finditer(bits, numbers.start - base, numbers.stop - base):
            yield range(base + run.start(), base + run.end())

    @property
    def lost(self) -> int:
        """The number missing between `first` and `last`. A listener cannot know of any others."""
        return self.last - self.first + 1 - self.received

    @property
    def mean_delay(self) -> float:
        return self._total_delay / self.received

    def add(self, probe: ProbePayload, now: float) -> bool:
        """Count a datagram, and tell whether it is new."""
        if probe.sequence in self:
            self.duplicates += 1
            return False
        block, bit = divmod(probe.sequence, _BLOCK)
        self._seen[block] = self._seen.get(block, 0) | 1 << bit
        self.received += 1
        if self._rise or now - probe.sent > self.last_delay + _LEAST_RISE:
            self._watch_for_a_stall(probe.sequence, probe.sent, now)
        if probe.sequence >= self.last:
            if probe.sequence > self.last + 1:
                self._delay_before_skip = self.last_delay
            self._times_of_last = probe.sent, now
        self.reordered += probe.sequence < self.last
        self.first, self.last = min(self.first, probe.sequence), max(self.last, probe.sequence)
        self.longest_gap = max(self.longest_gap, now - self.last_arrival)
        self.last_arrival = now
        delay = self.last_delay = now - probe.sent
        self.min_delay, self.max_delay = min(self.min_delay, delay), max(self.max_delay, delay)
        self._total_delay += delay
        return True

    def add_series(self, first: int, sent: list[float], arrivals: list[float]) -> None:
        """Do exactly what `add` would for consecutive datagrams, from a `first` beyond `last`.

        They must all have taken the same time.
        """
        end = first + len(sent)
        if self._rise or arrivals[0] - sent[0] > self.last_delay + _LEAST_RISE:
            self._watch_for_a_stall(first, sent[0], arrivals[0])
        if first > self.last + 1:
            self._delay_before_skip = self.last_delay
        self._times_of_last = sent[-1], arrivals[-1]
        if self._rise and (later := bisect_left(sent, self._rise.arrival, 1)) < len(sent):
            self._judge(self._rise, arrivals[later] - sent[later])
        for block in range(first // _BLOCK, (end - 1) // _BLOCK + 1):
            low, high = max(first - block * _BLOCK, 0), min(end - block * _BLOCK, _BLOCK)
            self._seen[block] = self._seen.get(block, 0) | (1 << high) - (1 << low)
        self.received += len(sent)
        gaps = map(sub, arrivals, [self.last_arrival, *arrivals])
        self.longest_gap = max(self.longest_gap, max(gaps))
        delays = list(map(sub, arrivals, sent))
        self.last, self.last_arrival, self.last_delay = end - 1, arrivals[-1], delays[-1]
        self.min_delay = min(self.min_delay, min(delays))
        self.max_delay = max(self.max_delay, max(delays))
        self._total_delay = reduce(add, delays, self._total_delay)  # `sum` may round differently

    def _watch_for_a_stall(self, sequence: int, sent: float, arrival: float) -> None:
        """Compare a datagram's delay with that of datagram `last`."""
        delay, (last_sent, last_arrival) = arrival - sent, self._times_of_last
        if self._rise and sent >= self._rise.arrival:
            self._judge(self._rise, delay)
        if self._rise:
            if delay > self._rise.delay:  # a routing loop lets the oldest out last
                self._rise = self._rise._replace(sequence=sequence, delay=delay)
        elif sequence != self.last:
            interval, before = (sent - last_sent) / (sequence - self.last), last_arrival - last_sent
            if sequence < self.last:  # it may only have been overtaken on a shorter path
                before = max(before, self._delay_before_skip)
            if delay - before > interval > 0:
                self._rise = _DelayJump(sequence, arrival, delay, before, interval)

    def _judge(self, rise: _DelayJump, delay_after: float) -> None:
        self._rise = None
        if (seconds := rise.delay - max(rise.delay_before, delay_after)) > rise.interval:
            self.stalls.append(Stall(rise.sequence, seconds))
            if len(self.stalls) > MAX_STALLS:
                self.stalls.remove(min(self.stalls, key=lambda stall: stall.seconds))

    def report(self) -> dict[str, Any]:
        return {
            "source": self.source,
            "first": self.first,
            "last": self.last,
            "received": self.received,
            "lost": self.lost,
            "duplicates": self.duplicates,
            "reordered": self.reordered,
            "delay_ms": {
                "min": milliseconds(self.min_delay),
                "mean": milliseconds(self.mean_delay),
                "max": milliseconds(self.max_delay),
            },
            "longest_gap_ms": milliseconds(self.longest_gap),
        }


class ListenerTally:
    """What one listener has received, of all streams."""

    def __init__(self) -> None:
        self.streams: dict[tuple[str, int], StreamTally] = {}
        """The tallies by source and stream number, in the order of their first arrivals."""
        self.received = 0
        self.foreign = 0
        """The number of datagrams that are not test traffic."""

    @property
    def lost(self) -> int:
        return sum(stream.lost for stream in self.streams.values())

    @property
    def duplicates(self) -> int:
        return sum(stream.duplicates for stream in self.streams.values())

    @property
    def reordered(self) -> int:
        return sum(stream.reordered for stream in self.streams.values())

    def add(self, source: str, payload: bytes, now: float) -> None:
        probe = ProbePayload.decode(payload)
        if probe and (stream := self._stream(source, probe, now)):
            self.received += stream.add(probe, now)
        else:
            self.foreign += 1

    def add_series(
        self, source: str, number: int, first: int, sent: list[float], arrivals: list[float]
    ) -> None:
        """Count consecutive datagrams of the stream `number`, later than all that it has had."""
        if stream := self._stream(source, ProbePayload(number, first, sent[0]), arrivals[0]):
            stream.add_series(first, sent, arrivals)
            self.received += len(sent)
        else:
            self.foreign += len(sent)

    def report(self) -> dict[str, Any]:
        return {
            "received": self.received,
            "lost": self.lost,
            "duplicates": self.duplicates,
            "reordered": self.reordered,
            "foreign": self.foreign,
            "senders": [stream.report() for stream in self.streams.values()],
        }

    def _stream(self, source: str, probe: ProbePayload, now: float) -> StreamTally | None:
        key = source, probe.stream
        if key not in self.streams and len(self.streams) < MAX_STREAMS:
            self.streams[key] = StreamTally(source, probe.sequence, probe.sequence, now, now)
        return self.streams.get(key)

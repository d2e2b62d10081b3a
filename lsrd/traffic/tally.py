"""Counts the loss, duplicates, reordering and delay of the test datagrams that a listener receives.

The caller passes in each time of arrival, so this works in real and in virtual time.
"""

import re
from collections.abc import Iterator
from dataclasses import dataclass, field
from functools import reduce
from math import inf
from operator import add, sub
from typing import Any

from lsrd.traffic.probe import ProbePayload

MAX_STREAMS = 65536

_BLOCK = 1024  # sequence numbers to a bitmap
_ZEROS = re.compile("0+")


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
        self.reordered += probe.sequence < self.last
        self.first, self.last = min(self.first, probe.sequence), max(self.last, probe.sequence)
        self.longest_gap = max(self.longest_gap, now - self.last_arrival)
        self.last_arrival = now
        delay = self.last_delay = now - probe.sent
        self.min_delay, self.max_delay = min(self.min_delay, delay), max(self.max_delay, delay)
        self._total_delay += delay
        return True

    def add_series(self, first: int, sent: list[float], arrivals: list[float]) -> None:
        """Do exactly what `add` would for consecutive datagrams, from a `first` beyond `last`."""
        end = first + len(sent)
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


def milliseconds(seconds: float) -> float:
    """Convert seconds to milliseconds, rounded to the microsecond."""
    return round(seconds * 1000, 3)

"""Finds the periods in which `lsrd listen` received nothing, and reports them.

Loss is counted from gaps in sequence numbers, so it cannot show a stream that came late, stopped or
never came. This module finds those cases from the times of arrival.
"""

from collections.abc import Collection, Iterator
from typing import Any

from lsrd.traffic.tally import ListenerTally, StreamTally
from lsrd.units import milliseconds

_LEAST_SILENCE = 0.5
_MISSED_DATAGRAMS = 3
"""A stream is silent once this many datagrams are overdue, and `_LEAST_SILENCE` has passed."""


class SilenceReport:
    """Compares a listener's tally with the times at which the listener began and ended."""

    def __init__(
        self, tally: ListenerTally, start: float, end: float, sources: Collection[str]
    ) -> None:
        """`sources` are those that the listener's source filter includes."""
        self._tally = tally
        self._start, self._end = start, end
        heard = {stream.source for stream in tally.streams.values()}
        self._unheard = [source for source in dict.fromkeys(sources) if source not in heard]
        self._restart_gaps: dict[StreamTally, float] = {}
        """For a stream whose source later started another, the pause between the two."""
        latest: dict[str, StreamTally] = {}
        for stream in tally.streams.values():
            earlier, latest[stream.source] = latest.get(stream.source), stream
            if earlier and earlier.last_arrival <= stream.first_arrival:
                self._restart_gaps[earlier] = stream.first_arrival - earlier.last_arrival

    def report(self) -> dict[str, Any]:
        """Return the tally's report, with the silences added."""
        report, streams = self._tally.report(), self._tally.streams.values()
        for row, stream in zip(report["senders"], streams, strict=True):
            gap = self._restart_gaps.get(stream)
            row["waited_ms"] = milliseconds(self._wait(stream))
            row["silent_ms"] = milliseconds(self._silence(stream))
            row["silent"] = self._is_silent(stream)
            row["restart_gap_ms"] = None if gap is None else milliseconds(gap)
        silence = min(map(self._silence, streams), default=self._end - self._start)
        return report | {
            "silent": not streams or bool(self._unheard) or any(map(self._is_silent, streams)),
            "silent_ms": milliseconds(silence),
            "unheard": self._unheard,
        }

    def notes(self) -> Iterator[str]:
        """Yield a sentence for each silence."""
        listened = _seconds(self._end - self._start)
        if not self._tally.streams and not self._unheard:
            what = "nothing from lsrd send" if self._tally.foreign else "nothing"
            yield f"{what} came in {listened}"
        for source in self._unheard:
            yield f"nothing came from {source} in {listened}"
        for stream in self._tally.streams.values():
            name = f"the stream from {stream.source}"
            if stream.first and self._wait(stream) > _threshold(stream):
                wait = _seconds(self._wait(stream))
                yield f"{name} came only after {wait}, and without its first {stream.first} numbers"
            if (gap := self._restart_gaps.get(stream)) is not None:
                yield f"{name} was silent for {_seconds(gap)}, and then its sender started again"
            elif self._is_silent(stream):
                yield f"{name} has been silent for {_seconds(self._silence(stream))}"

    def _wait(self, stream: StreamTally) -> float:
        return max(0.0, stream.first_arrival - self._start)

    def _silence(self, stream: StreamTally) -> float:
        return max(0.0, self._end - stream.last_arrival)

    def _is_silent(self, stream: StreamTally) -> bool:
        return stream not in self._restart_gaps and self._silence(stream) > _threshold(stream)


def _threshold(stream: StreamTally) -> float:
    interval = (stream.last_arrival - stream.first_arrival) / max(1, stream.last - stream.first)
    return max(_LEAST_SILENCE, _MISSED_DATAGRAMS * interval)


def _seconds(seconds: float) -> str:
    return f"{seconds:.1f} s" if seconds < 10 else f"{seconds:.0f} s"

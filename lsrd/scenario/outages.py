"""Finds a member's outages, and tells whether any working path led to it during each.

An outage is a time in which a stream did not reach a member: its datagrams were lost, or after a
fault a router held them back until the tree was mended. Outages are worked out afterward, from the
member's tally.
"""

from collections.abc import Iterable, Iterator
from typing import NamedTuple

from lsrd.scenario.delivery import Member, Stream

_Span = tuple[float, float, int]
"""A start, an end, and the number of datagrams lost between them."""


class Outage(NamedTuple):
    """One interruption of a stream. Times are in seconds, on the sender's side."""

    start: float
    """When the first datagram that was lost or held back was sent."""
    duration: float
    lost: int
    reachable: bool
    """False if, at some moment of the outage, no working path led from the source to the member."""
    restored: bool
    """False if it lasted until the stream ended or the member left, and so may have gone on."""


def outages_of(member: Member) -> list[Outage]:
    """Return a member's outages in all of its streams, in the order of their starts."""
    return sorted(each for stream in member.wanted() for each in _in(stream, member))


def _in(stream: Stream, member: Member) -> Iterator[Outage]:
    heard, history = member.heard(stream), member.history
    in_flight = heard.max_delay if heard else 0.0  # a fault also hits what was sent before it
    for start, end, lost in _merged(
        _interruptions(stream, member, history.first_fault - in_flight)
    ):
        is_reachable = history.connects(stream.host, member.host, start, end + in_flight)
        is_restored = bool(heard and stream.times[heard.last] >= end)
        yield Outage(start, end - start, lost, is_reachable, is_restored)


def _interruptions(stream: Stream, member: Member, first_fault: float) -> Iterator[_Span]:
    """Yield each run of losses, and each stall. Before a fault, a stall is only jitter or load."""
    times, heard = stream.times, member.heard(stream)
    for gap in member.gaps(stream):
        if not member.was_joining(stream, gap):
            end = times[gap.stop] if gap.stop < stream.sent else times[-1] + 1 / stream.rate
            yield times[gap.start], min(end, member.left), len(gap)
    for sequence, seconds in heard.stalls if heard else ():
        if times[sequence] >= first_fault:
            yield times[sequence], times[sequence] + seconds, 0


def _merged(spans: Iterable[_Span]) -> list[_Span]:
    """Join the spans that overlap or touch."""
    merged: list[_Span] = []
    for start, end, lost in sorted(spans):
        if merged and start <= merged[-1][1]:
            first, last, earlier = merged.pop()
            start, end, lost = first, max(last, end), earlier + lost
        merged.append((start, end, lost))
    return merged

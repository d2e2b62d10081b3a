"""Counts the delivery of a scenario's test traffic, in the simulator and in a lab.

A `Stream` records when a host sent each datagram. A `Member` is a socket that has joined a group,
and works out which datagrams it should have got, and which were lost or duplicated.
"""

from array import array
from bisect import bisect_left
from collections.abc import Iterator
from dataclasses import dataclass, field
from math import inf

from lsrd import traffic
from lsrd.forwarding.entry import Address
from lsrd.scenario.failures import FaultHistory

BRIEF_STAY = 1.0
"""A member that expects a stream for fewer seconds than this may leave before any can come."""


@dataclass(eq=False, slots=True)
class Stream:
    """Numbered datagrams from one host to one group."""

    host: str
    source: Address
    group: Address
    port: int
    rate: float
    count: float
    size: int
    ttl: int
    number: int = 0
    """The id that its datagrams carry, which tells it from the host's other streams."""
    times: "array[float]" = field(default_factory=lambda: array("d"), repr=False)
    """The time at which each datagram was sent, by sequence number."""
    receiver: "Member | None" = field(default=None, repr=False)
    """The receiving socket of a unicast stream, whose `group` is then that host's address."""

    @property
    def sent(self) -> int:
        return len(self.times)

    @property
    def running(self) -> bool:
        return self.sent < self.count

    def stop(self) -> None:
        self.count = 0


@dataclass(eq=False, slots=True)
class Member:
    """One socket on a host. It expects each datagram that was sent while it was joined."""

    host: str
    group: Address
    port: int
    source: Address | None
    joined: float
    streams: list[Stream] = field(repr=False)
    """The network's own list of the group's streams, which grows as they start."""
    history: FaultHistory = field(repr=False)
    left: float = inf
    is_drawn: bool = False
    """Whether a workload opened the socket, and so may close it."""
    tally: traffic.ListenerTally = field(default_factory=traffic.ListenerTally, repr=False)

    @property
    def expected(self) -> int:
        return sum(len(self._expected_range(stream)) for stream in self.wanted())

    @property
    def delivered(self) -> int:
        return self.expected - sum(len(gap) for each in self.wanted() for gap in self.gaps(each))

    @property
    def duplicates(self) -> int:
        return self.tally.duplicates

    def wanted(self) -> Iterator[Stream]:
        """Yield the streams whose group, port and source this socket has asked for."""
        return (stream for stream in self.streams if self.wants(stream))

    def wants(self, stream: Stream) -> bool:
        is_ours = stream.group == self.group and stream.port == self.port
        return is_ours and self.source in (None, stream.source)

    def heard(self, stream: Stream) -> traffic.StreamTally | None:
        """Return the tally of what has arrived of a stream, or None if nothing has."""
        return self.tally.streams.get((str(stream.source), stream.number))

    def gaps(self, stream: Stream) -> list[range]:
        """Return each run of sequence numbers that were expected and have not arrived."""
        heard, due = self.heard(stream), self._expected_range(stream)
        return list(heard.gaps(due)) if heard else [due] * bool(due)

    def missing(self, stream: Stream) -> list[int]:
        """Return the sequence numbers that were expected and have not arrived."""
        return [sequence for gap in self.gaps(stream) for sequence in gap]

    def was_joining(self, stream: Stream, gap: range) -> bool:
        """Tell whether a gap was only the wait for the member's branch, while a path led to it."""
        first, last = stream.times[gap[0]], stream.times[gap[-1]]
        if heard := self.heard(stream):
            was_waiting = gap.start < heard.first and stream.times[0] < self.joined
        else:
            was_waiting = self.left < first + BRIEF_STAY
        return was_waiting and self.history.connects(stream.host, self.host, first, last)

    @property
    def missed_while_joining(self) -> int:
        """The number of expected datagrams lost while the member's branch was being built."""
        gaps = ((stream, gap) for stream in self.wanted() for gap in self.gaps(stream))
        return sum(len(gap) for stream, gap in gaps if self.was_joining(stream, gap))

    @property
    def join_time(self) -> float | None:
        """The wait for the first datagram of a stream that ran at the join, if one has come."""
        heard = ((stream, self.heard(stream)) for stream in self.wanted())
        firsts = (each.first_arrival for s, each in heard if each and s.times[0] < self.joined)
        return min((first - self.joined for first in firsts), default=None)

    def awaited_since(self) -> float | None:
        """Return the send time of the first datagram that may still be in flight, if there is one.

        Such a datagram was sent while the socket was joined, and no later one of its stream has
        arrived. If several streams have one, the latest of their times is returned.
        """
        times = []
        for stream in self.wanted():
            heard = self.heard(stream)
            first = max(bisect_left(stream.times, self.joined), heard.last + 1 if heard else 0)
            if first < bisect_left(stream.times, self.left):
                times.append(stream.times[first])
        return max(times, default=None)

    def longest_gap(self, stream: Stream) -> float:
        """Return the longest time for which datagrams were expected and none arrived.

        That may be between two arrivals, before the first, or after the last.
        """
        heard, due, times = self.heard(stream), self._expected_range(stream), stream.times
        if not (heard and due):
            return times[due[-1]] - times[due[0]] if due else 0.0
        ends = times[heard.first] - times[due[0]], times[due[-1]] - times[heard.last]
        return max(heard.longest_gap, *ends)

    def _expected_range(self, stream: Stream) -> range:
        heard = self.heard(stream)
        in_flight = heard.last_delay if heard else 0.0  # the member left before these could arrive
        times = stream.times
        return range(bisect_left(times, self.joined), bisect_left(times, self.left - in_flight))

"""Streams and members: what was sent, who should have got it, and who did."""

from array import array
from bisect import bisect_left
from collections.abc import Iterator
from dataclasses import dataclass, field
from math import inf

from lsrd import traffic
from lsrd.forwarding.entry import Address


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
    """What its datagrams carry, to tell it from the host's other streams."""
    times: "array[float]" = field(default_factory=lambda: array("d"), repr=False)
    """When each was sent."""
    receiver: "Member | None" = field(default=None, repr=False)
    """Of a unicast stream, whose `group` is that host's address."""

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
    """One socket on a host. A datagram is expected if it was sent while the socket was joined."""

    host: str
    group: Address
    port: int
    source: Address | None
    joined: float
    streams: list[Stream] = field(repr=False)
    """All of the network's, as they come."""
    left: float = inf
    tally: traffic.ListenerTally = field(default_factory=traffic.ListenerTally, repr=False)

    @property
    def expected(self) -> int:
        return sum(len(self._due(stream)) for stream in self.wanted())

    @property
    def delivered(self) -> int:
        return self.expected - sum(len(self.missing(stream)) for stream in self.wanted())

    @property
    def duplicates(self) -> int:
        return self.tally.duplicates

    def wanted(self) -> Iterator[Stream]:
        return (stream for stream in self.streams if self.wants(stream))

    def wants(self, stream: Stream) -> bool:
        is_ours = stream.group == self.group and stream.port == self.port
        return is_ours and self.source in (None, stream.source)

    def heard(self, stream: Stream) -> traffic.StreamTally | None:
        return self.tally.streams.get((str(stream.source), stream.number))

    def missing(self, stream: Stream) -> list[int]:
        """The sequence numbers that were expected and have not come."""
        heard = self.heard(stream) or ()
        return [sequence for sequence in self._due(stream) if sequence not in heard]

    @property
    def missed_while_joining(self) -> int:
        """The expected datagrams that it lost because its branch was still being built.

        They are those before its first, in each stream that was already running when it joined.
        """
        return sum(
            sum(sequence < heard.first for sequence in self.missing(stream))
            for stream in self.wanted()
            if (heard := self.heard(stream)) and stream.times[0] < self.joined
        )

    def awaited_since(self) -> float | None:
        """When the first datagram was sent that may still be on its way, if there is one.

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
        """Between arrivals, or before the first or after the last, while datagrams were due."""
        heard, due, times = self.heard(stream), self._due(stream), stream.times
        if not (heard and due):
            return times[due[-1]] - times[due[0]] if due else 0.0
        ends = times[heard.first] - times[due[0]], times[due[-1]] - times[heard.last]
        return max(heard.longest_gap, *ends)

    def _due(self, stream: Stream) -> range:
        heard = self.heard(stream)
        under_way = heard.last_delay if heard else 0.0  # what the member left too early for
        times = stream.times
        return range(bisect_left(times, self.joined), bisect_left(times, self.left - under_way))

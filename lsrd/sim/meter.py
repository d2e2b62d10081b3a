"""Counts what crosses the simulator's links, for the figures in a simulation's result.

It counts control messages by kind, and data frames by link. It also follows test datagrams, and
counts their copies on each core link, which gives a tree's cost and link stress.
"""

from collections import Counter, defaultdict, deque
from dataclasses import dataclass, field
from functools import lru_cache
from math import inf, nextafter

from lsrd.forwarding import ipv4, ipv6
from lsrd.forwarding.entry import Role
from lsrd.forwarding.mpls import ETHERNET, start_of_ip
from lsrd.scenario.delivery import Stream
from lsrd.sim.links import ControlFrame, Payload, VirtualPort
from lsrd.sim.overhead import Overhead
from lsrd.sim.tunnel import is_ip_in_ip
from lsrd.sim.udp_packets import FRAGMENT, UDP
from lsrd.topology.model import Link
from lsrd.traffic import ProbePayload

Datagram = tuple[int, int]
"""Identifies a test datagram: its stream's number, and its sequence number."""

_LABEL, _FRAGMENT_HEADER = 4, 8


@dataclass(slots=True)
class Journey:
    """The copies of one datagram in the network."""

    ends: float
    """The arrival time of the last of the copies that have been made so far."""
    copies: Counter[Link] = field(default_factory=Counter)


class Meter:
    """The counters of one network. `count` is a tap on every link."""

    def __init__(self) -> None:
        self.messages: Counter[str] = Counter()
        """Control messages by kind, counted once for each router or host that sent or relayed one.
        """
        self.load: dict[VirtualPort, list[int]] = defaultdict(lambda: [0, 0])
        """The data frames that each port has sent, and their bytes."""
        self.overhead: Overhead | None = None
        """If set, this counts the bytes of the control messages."""
        self._journeys: dict[Datagram, Journey] = {}
        self._followed: dict[int, deque[Datagram]] = defaultdict(deque)
        """By stream, its latest finished datagram and all later ones."""

    @property
    def frames(self) -> Counter[Link]:
        """Data frames by link, in both directions."""
        frames: Counter[Link] = Counter()
        for port, (count, _) in self.load.items():
            frames[port.attachment.link] += count
        return frames

    def add_data(self, port: VirtualPort, frames: int, size: int) -> None:
        """Count data frames that a port has sent, of `size` bytes in all."""
        load = self.load[port]
        load[0] += frames
        load[1] += size

    def follow(
        self, stream: Stream, sequence: int, now: float, like: Journey | None = None
    ) -> Journey:
        """Follow a datagram that is about to be sent, or note one that has gone `like` another."""
        journey = self._journeys[stream.number, sequence] = like or Journey(now)
        self._followed[stream.number].append((stream.number, sequence))
        self.finished_before(stream, now)
        return journey

    def finished_before(self, stream: Stream, now: float) -> int:
        """Return the latest datagram that had finished before now, or else the first.

        Earlier ones are forgotten, except for the first.
        """
        followed, journeys = self._followed[stream.number], self._journeys
        while len(followed) > 1 and journeys[followed[0]].ends < now > journeys[followed[1]].ends:
            if (oldest := followed.popleft())[1]:
                del journeys[oldest]
        return followed[0][1] if followed else 0

    def first_copies(self, stream: Stream) -> Counter[Link]:
        """Return how often the stream's first datagram crossed each core link."""
        return self._journeys.get((stream.number, 0), Journey(0)).copies

    def last_copies(self, stream: Stream, now: float) -> Counter[Link] | None:
        """Return how often the latest finished datagram, if any, crossed each core link.

        A datagram counts as finished once it, and every earlier one, has no copy in flight.
        """
        oldest = self.finished_before(stream, nextafter(now, inf))
        journey = self._journeys.get((stream.number, oldest), Journey(now))
        return journey.copies if journey.ends <= now else None

    def note_delay(self, frame: bytes, until: float) -> None:
        """Record that a queue or a link holds a copy of a datagram until this time."""
        journey = self._journeys.get(datagram_in(frame)) if self._journeys else None
        if journey and until > journey.ends:
            journey.ends = until

    def count(self, port: VirtualPort, payload: Payload) -> None:
        attachment = port.attachment
        if isinstance(payload, ControlFrame):
            # A LAN switch that passes a message on is not its sender.
            if payload.source == attachment.mac and not payload.is_continuation:
                for kind in payload.message.kinds():
                    self.messages[kind] += 1
                if self.overhead:
                    self.overhead.count(payload)
            return
        self.add_data(port, 1, len(payload))
        if attachment.role is Role.CORE and (datagram := datagram_in(payload)) in self._journeys:
            self._journeys[datagram].copies[attachment.link] += 1


@lru_cache(maxsize=1)  # `count` and `note_delay` ask about the same frame in turn
def datagram_in(frame: bytes) -> Datagram:
    """Return which test datagram a frame holds, or (-1, -1) for any other frame."""
    try:
        return ProbePayload.identity_at(frame, _start_of_udp(frame) + UDP.size) or (-1, -1)
    except IndexError:  # a label is switched whatever lies beneath it
        return -1, -1


def _start_of_udp(frame: bytes) -> int:
    ip = ETHERNET
    if frame[12] == 0x88:
        ip += _LABEL
        while not frame[ip - 2] & 1:
            ip += _LABEL
        ip = start_of_ip(frame, ip)
    if is_ip_in_ip(frame[ip : ip + ipv4.HEADER]):
        ip += ipv4.HEADER
    if frame[ip] >> 4 == 4:
        return ip + ipv4.HEADER
    return ip + ipv6.HEADER + _FRAGMENT_HEADER * (frame[ip + 6] == FRAGMENT)

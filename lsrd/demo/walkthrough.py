"""Plays the events of `lsrd demo`, and writes its explanation.

Two hosts join a group, a source streams to it, and a third host joins late. The election, flood,
prune and graft that the demo describes are then read from the captured frames.
"""

from collections.abc import Iterable, Iterator
from typing import NamedTuple, TypeVar

from lsrd.core.message import Message
from lsrd.demo.backend import Backend
from lsrd.errors import Failure
from lsrd.forwarding import ipv4, mpls
from lsrd.lab.capture import CapturedFrame
from lsrd.router import wire
from lsrd.router.wire.dissect import dissect
from lsrd.scenario.delivery import Member
from lsrd.scenario.network import GROUP
from lsrd.services.blac.messages import Assignment, BlacAddress, Request
from lsrd.services.membership.messages import Report
from lsrd.topology.sketch import from_sketch
from lsrd.traffic import ProbePayload

TOPOLOGY = from_sketch(
    "r1-r2-r3 r4-r5-r6 r1-r4 r2-r5 r3-r6 r2-r4 src-r4 r2-ann r1-bob r6-late r3-idle", "demo"
)
PICTURE = """\
        bob     ann     idle
         |       |       |
        r1 ---- r2 ---- r3
         |     / |       |
         |   /   |       |
 src -- r4 ---- r5 ---- r6 -- late"""

RATE = 100
DATAGRAMS = 200
_DELIVERY_TIMEOUT = 3.0

M = TypeVar("M", bound=Message)


class Step(NamedTuple):
    """One line of the explanation."""

    title: str
    text: str


class Walkthrough:
    """One run of the demo. Creating it plays the events, and its methods analyse the frames."""

    def __init__(self, backend: Backend) -> None:
        net = backend.network
        self.members = [net.join("ann"), net.join("bob")]
        net.run_until(lambda: net.show("r1", "groups") and net.show("r2", "groups"))
        self._stream = net.stream("src", count=DATAGRAMS, rate=RATE)
        net.run_until(lambda: self._stream.sent >= DATAGRAMS // 2)
        self._joined = net.now
        late = net.join("late")
        self.members.append(late)
        net.run_until(lambda: not self._stream.running)
        deadline = net.now + _DELIVERY_TIMEOUT
        net.run_until(lambda: net.now > deadline or not any(map(self.missing, self.members)))
        net.drain(0.1)  # gives any duplicates time to arrive
        self.frames = backend.frames()
        self._names = {address: name for name, address in net.plan.router_ids.items()}

    def due(self, member: Member) -> range:
        """Return the sequence numbers that a member should have received.

        The late member cannot have what was sent before its branch was grafted.
        """
        heard = member.heard(self._stream)
        return range(heard.first if heard and member.joined >= self._joined else 0, DATAGRAMS)

    def missing(self, member: Member) -> int:
        """Return how many of the datagrams that are due to a member have not reached it."""
        heard = member.heard(self._stream) or ()
        return sum(number not in heard for number in self.due(member))

    def reaching(self, host: str) -> int:
        """Return how many datagrams crossed the link to a host, whether or not it listens."""
        return sum(frame.receiver == host for frame, _ in self._data())

    def steps(self) -> Iterator[Step]:
        """Yield the explanation of the run, a line at a time."""
        adverts, prunes = self._messages(BlacAddress), self._messages(Message, "Prune")
        blac = self._names[adverts[-1][1].origin]
        candidates = len({advert.origin for _, advert in adverts})
        outcome = f"{blac} was elected to assign labels (the BLAC)"
        yield Step("election", f"{candidates} candidates; {outcome}")

        ingress = self._names[self._messages(Request)[0][1].origin]
        flow, label = self._messages(Assignment)[0][1].bindings[0]
        yield Step("label", f"{ingress} held the first datagram; {blac} gave {flow} label {label}")

        yield Step("flood", f"that datagram took {len(self._copies(0))} hops, to every router")
        before = self._copies(DATAGRAMS // 2 - 10)
        yield Step("prune", f"{len(prunes)} Prunes cut the tree down to {_hops(before)}")

        reports = [frame for frame, _ in self._messages(Report) if frame.sender == "late"]
        arrivals = [frame for frame, _ in self._data() if frame.receiver == "late"]
        if not arrivals:
            raise Failure("the late member got nothing")
        wait = 1000 * (arrivals[0].time - reports[0].time)
        grafts = _hops(f for f, _ in self._messages(Message, "Graft") if f.time >= self._joined)
        yield Step("late join", f"Grafts went {grafts}; data came {wait:.0f} ms after the report")

        frame = self._copies(DATAGRAMS - 1)[-1]
        meaning = "label Z says that a multicast tree's label follows"
        yield Step("a frame", f"on {_hops([frame])}, where {meaning}:")
        yield Step("", dissect(frame.data).summary())

    def _messages(self, base: type[M], kind: str = "") -> list[tuple[CapturedFrame, M]]:
        """Return the messages of a class, or only those of one `kind`, each with its frame."""
        control = ((f, wire.decode(f.data)) for f in self.frames if _probe_in(f.data) is None)
        found = [(f, m) for f, m in control if isinstance(m, base) and kind in ("", *m.kinds())]
        if not found:
            raise Failure(f"no {kind or base.__name__} was seen on any link")
        return found

    def _data(self) -> Iterator[tuple[CapturedFrame, ProbePayload]]:
        return ((frame, probe) for frame in self.frames if (probe := _probe_in(frame.data)))

    def _copies(self, number: int) -> list[CapturedFrame]:
        """Return the labelled frames that carried the datagram with this sequence number."""
        labelled = (each for each in self._data() if mpls.is_labelled(each[0].data))
        return [frame for frame, probe in labelled if probe.sequence == number]


def _probe_in(frame: bytes) -> ProbePayload | None:
    """Return the test datagram that a frame carries to the demo's group, if it carries one."""
    ip = mpls.end_of_stack(frame) if mpls.is_labelled(frame) else mpls.ETHERNET
    if ip is None or frame[ip + 16 : ip + 20] != GROUP.packed:
        return None
    return ProbePayload.decode(frame[ip + ipv4.HEADER + 8 :])


def _hops(frames: Iterable[CapturedFrame]) -> str:
    return ", ".join(dict.fromkeys(f"{frame.sender}>{frame.receiver}" for frame in frames))

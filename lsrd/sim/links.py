"""Simulates links and LAN switches, with delay, jitter, bandwidth, queues, loss and failures.

Each end of a link is a `VirtualPort`. Data crosses it as real frames, and control messages as
objects. Taps see all that is sent, for counters, traces and captures.
"""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial
from math import inf
from random import Random
from typing import TYPE_CHECKING, NamedTuple

from lsrd.core.message import Message
from lsrd.forwarding import mpls
from lsrd.forwarding.entry import Address, Mac
from lsrd.forwarding.resources import Shape
from lsrd.sim.clock import VirtualClock
from lsrd.sim.shaper import VirtualShaper
from lsrd.topology.model import NodeKind
from lsrd.topology.plan import Attachment, Plan

if TYPE_CHECKING:
    from lsrd.sim.recording import Recording

TCP_MSS = 1460
"""The most bytes of a TCP stream in one frame, in a capture and in the count of overhead."""
QUEUE_BYTES = 1 << 20
"""The most bytes of data that may wait to leave by one port. Further frames are dropped."""


class ControlFrame(NamedTuple):
    """A control message on a link. It takes no bandwidth, as if it had a priority queue."""

    message: Message
    source: Mac
    destination: Mac | None
    frame: bytes | None
    """The encoded frame, if the network encodes messages, as it does for a capture."""
    is_continuation: bool = False
    """Whether this is the second or a later frame of a long message."""
    labels: tuple[int, ...] = ()
    """The label stack, if the message travels inside an LSP."""


class TcpSegment(NamedTuple):
    """A message on a TCP connection, with the number of bytes sent and received before it."""

    message: Message
    local: Address
    local_port: int
    remote: Address
    remote_port: int
    sent: int
    received: int


Payload = bytes | ControlFrame
"""What crosses a link: the bytes of a data frame, or a control message."""
Tap = Callable[["VirtualPort", Payload], None]
"""Is called with the sending port and the payload, for everything that is put on a link."""


def bytes_of(payload: Payload) -> bytes:
    """Return the frame's bytes. A control message has them only if the network has a capture."""
    frame = payload.frame if isinstance(payload, ControlFrame) else payload
    assert frame is not None, "only a network with a capture encodes its messages"
    return frame


@dataclass(slots=True)
class Medium:
    """The clock, defaults, taps and drop counters that all links of a network share."""

    clock: VirtualClock
    random: Random
    delay: float
    bandwidth: float | None
    loss: float
    jitter: float = 0.0
    """The delay, bandwidth, loss and jitter apply to a link that has no figure of its own."""
    encode: Callable[[Message, Mac, Mac | None], bytes] | None = None
    encode_segment: Callable[[TcpSegment, Mac, Mac], tuple[list[bytes], int]] | None = None
    taps: list[Tap] = field(default_factory=list)
    """Each tap sees all that is put on a link, even if it is then lost."""
    lost: int = 0
    overflowed: int = 0
    silenced: int = 0
    """Frames that were sent into a link that had failed silently."""
    busy_until: float = 0.0
    """The time by which all data that is now in flight will have arrived."""
    on_delayed: Callable[[bytes, float], None] | None = None
    recording: "Recording | None" = None
    """Is set while a node handles a datagram that is being recorded."""

    def note_in_flight(self, frame: bytes, until: float) -> None:
        """Record that a queue or a link holds this data frame until the given time."""
        if until > self.busy_until:
            self.busy_until = until
        if self.on_delayed:
            self.on_delayed(frame, until)


def _ignore(port: "VirtualPort", payload: Payload) -> None:
    """Receive as a node that nobody has started."""


class VirtualPort:
    """One end of a link. Its node sets `receive`, which is called with each arrival."""

    __slots__ = (
        "_busy_until",
        "_epoch",
        "_medium",
        "_shaper",
        "attachment",
        "impairment",
        "is_silent",
        "is_up",
        "peer",
        "receive",
        "recordable",
    )
    peer: "VirtualPort"
    receive: Callable[["VirtualPort", Payload], None]
    recordable: Callable[["VirtualPort", Payload], None]
    """A copy of the node's own `receive`, which reports all its effects to a recording. A node or a
    caller that sets only `receive` keeps the shortcut off this port."""

    def __init__(self, medium: Medium, attachment: Attachment) -> None:
        self.attachment = attachment
        self.impairment = attachment.link.impairment
        """The link's own figures for the frames that this end sends."""
        self.is_up = True
        self.is_silent = False
        """Whether the link drops every frame that this end sends, while it keeps its carrier."""
        self.receive = self.recordable = _ignore
        self._medium = medium
        self._busy_until = 0.0
        self._epoch = 0
        self._shaper: VirtualShaper | None = None

    def __str__(self) -> str:
        return f"{self.attachment.node}:{self.attachment.name}"

    @property
    def now(self) -> float:
        return self._medium.clock.time()

    @property
    def delay(self) -> float:
        own = self.impairment.delay
        return self._medium.delay if own is None else own

    @property
    def is_two_way(self) -> bool:
        """Whether frames cross the link in both directions, as TCP needs them to."""
        return self.is_up and not (self.is_silent or self.peer.is_silent)

    @property
    def conditions(self) -> object:
        """All that decides what becomes of a frame, or None if the next may fare differently."""
        medium, peer, (_, jitter, loss) = self._medium, self.peer, self.impairment
        has_queue = self._shaper or self.attachment.link.bandwidth or medium.bandwidth
        jitter = medium.jitter if jitter is None else jitter
        loss = medium.loss if loss is None else loss
        if has_queue or jitter or loss or self.is_silent or not self.is_up:
            return None
        return (self._epoch, self.delay, peer.receive) if peer.receive is peer.recordable else None

    def tap_segment(self, segment: TcpSegment) -> int:
        """Show the taps a TCP segment, which `tcp` delivers by itself.

        Return its length in bytes, or 0 if messages are not encoded.
        """
        macs, encode = (self.attachment.mac, self.peer.attachment.mac), self._medium.encode_segment
        frames, length = encode(segment, *macs) if encode else ([b""], 0)
        for number, frame in enumerate(frames):
            tapped = ControlFrame(segment.message, *macs, frame or None, is_continuation=number > 0)
            for tap in self._medium.taps:
                tap(self, tapped)
        return length

    def set_up(self, up: bool) -> None:
        self.is_up = up
        self._epoch += 1  # frames in flight are lost
        self._busy_until = 0.0
        if self._shaper:
            self._shaper.clear()

    def set_silent(self, silent: bool) -> None:
        if silent:
            self._epoch += 1  # frames in flight are lost
        self.is_silent = silent

    def shape(self, shape: Shape | None) -> None:
        """Set up, change or remove the port's shaper.

        A link that has nothing reserved, and is no faster than its capacity, needs none.
        """
        medium = self._medium
        bandwidth = self.attachment.link.bandwidth or medium.bandwidth or inf
        if self._shaper and shape:
            medium.overflowed += self._shaper.reshape(shape)
        elif self._shaper:
            medium.overflowed += self._shaper.clear()
            self._shaper = None
        elif shape and (shape.reserved or shape.capacity + 1 <= bandwidth):
            self._shaper = VirtualShaper(medium.clock, medium.random, shape, self._put_on_the_link)
            if self._busy_until > self.now:  # or the old backlog would delay every class for good
                self._shaper.hold_unreserved(self._busy_until)
                self._busy_until = 0.0

    def send_message(
        self, message: Message, destination: Mac | None = None, labels: tuple[int, ...] = ()
    ) -> None:
        """Send a control message to one MAC, or with None to everyone on the link."""
        source, encode = self.attachment.mac, self._medium.encode
        frame = mpls.pushed(encode(message, source, destination), labels) if encode else None
        if self.is_up:
            self._put_on_the_link(ControlFrame(message, source, destination, frame, False, labels))

    def send(self, payload: Payload, resource: int = 0) -> None:
        """Send a payload. `resource` is the shaper's class for a data frame."""
        if self._medium.recording and not self.conditions:
            self._medium.recording.invalidate()
        if not self.is_up:
            return
        if not self._shaper or isinstance(payload, ControlFrame):
            self._put_on_the_link(payload)
        elif self._shaper.offer(payload, resource):
            self._medium.note_in_flight(payload, self._shaper.empty_at)
        else:
            self._medium.overflowed += 1

    def _put_on_the_link(self, payload: Payload) -> None:
        medium, link = self._medium, self.attachment.link
        leaves = now = medium.clock.time()
        if (bandwidth := link.bandwidth or medium.bandwidth) and isinstance(payload, bytes):
            if (self._busy_until - now) * bandwidth > 8 * QUEUE_BYTES:
                medium.overflowed += 1
                return
            leaves = self._busy_until = max(now, self._busy_until) + 8 * len(payload) / bandwidth
        for tap in medium.taps:
            tap(self, payload)
        if self.is_silent:
            medium.silenced += 1
            return
        delay, jitter, loss = self.impairment
        loss = medium.loss if loss is None else loss
        if loss and medium.random.random() < loss:
            medium.lost += 1
            return
        arrives = leaves + (medium.delay if delay is None else delay)
        if jitter := medium.jitter if jitter is None else jitter:
            arrives = max(leaves, arrives + medium.random.uniform(-jitter, jitter))
        if isinstance(payload, ControlFrame):  # routers send many of these at the same moment
            medium.clock.batch_at(arrives, self._arrive_in_turn).append(
                (self, payload, self._epoch)
            )
            return
        arrive: Callable[[], None] = partial(self._arrive, payload, self._epoch)
        medium.note_in_flight(payload, arrives)
        if medium.recording:
            arrive = medium.recording.follow(self, payload, arrive)
        medium.clock.call_at(arrives, arrive)

    @staticmethod
    def _arrive_in_turn(frames: list[tuple["VirtualPort", ControlFrame, int]]) -> None:
        for port, frame, epoch in frames:
            if epoch == port._epoch:
                port.peer.receive(port.peer, frame)

    def _arrive(self, payload: Payload, epoch: int) -> None:
        if epoch == self._epoch:
            self.peer.receive(self.peer, payload)


class LanSwitch:
    """A learning switch that floods multicast."""

    def __init__(self, medium: Medium, ports: list[VirtualPort]) -> None:
        self._medium = medium
        self._ports = ports
        self._mac_table: dict[Mac, VirtualPort] = {}
        for port in ports:
            port.receive = port.recordable = self._receive

    def _receive(self, arrival: VirtualPort, payload: Payload) -> None:
        if isinstance(payload, ControlFrame):
            source, destination = payload.source, payload.destination
        else:
            source, destination = payload[6:12], payload[:6]
        self._mac_table[source] = arrival
        known = self._mac_table.get(destination) if destination else None
        if self._medium.recording and destination and not (known or destination[0] & 1):
            self._medium.recording.invalidate()  # the switch may yet learn the address
        for port in [known] if known else self._ports:
            if port is not arrival:
                port.send(payload)


def build_ports(plan: Plan, medium: Medium) -> dict[str, dict[str, VirtualPort]]:
    """Connect a plan's ports and LAN switches, and return the ports by node and interface."""
    ports = {
        node: {name: VirtualPort(medium, each) for name, each in interfaces.items()}
        for node, interfaces in plan.interfaces.items()
    }
    for link in plan.topology.links:
        a, b = (ports[end.node][end.interface] for end in link.ends)
        a.peer, b.peer = b, a
    for lan in plan.nodes_of(NodeKind.LAN):
        LanSwitch(medium, list(ports[lan].values()))
    return ports

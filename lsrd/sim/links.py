"""Links and LANs in virtual time: delay, bandwidth, loss, and going down."""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial
from math import inf
from random import Random
from typing import NamedTuple

from lsrd.core.message import Message
from lsrd.forwarding import mpls
from lsrd.forwarding.entry import Address, Mac
from lsrd.forwarding.resources import Shape
from lsrd.sim.clock import VirtualClock
from lsrd.sim.shaper import VirtualShaper
from lsrd.topology.model import NodeKind
from lsrd.topology.plan import Attachment, Plan

QUEUE_BYTES = 1 << 20
"""Of data, waiting to leave by one port. More is dropped."""


class ControlFrame(NamedTuple):
    """A control message on its way. It takes no bandwidth, as if it had a priority queue."""

    message: Message
    source: Mac
    destination: Mac | None
    frame: bytes | None
    """Its bytes, if the network encodes messages."""
    is_continuation: bool = False
    """A further frame of a long message."""
    labels: tuple[int, ...] = ()
    """Of the LSP that it is in."""


class TcpSegment(NamedTuple):
    """A message on a TCP connection, with the bytes that have gone each way before it."""

    message: Message
    local: Address
    local_port: int
    remote: Address
    remote_port: int
    sent: int
    heard: int


Payload = bytes | ControlFrame
Tap = Callable[["VirtualPort", Payload], None]


def bytes_of(payload: Payload) -> bytes:
    frame = payload.frame if isinstance(payload, ControlFrame) else payload
    assert frame is not None, "only a network with a capture encodes its messages"
    return frame


@dataclass(slots=True)
class Medium:
    """What all links share."""

    clock: VirtualClock
    random: Random
    delay: float
    bandwidth: float | None
    loss: float
    """These three hold for a link that has no figure of its own."""
    encode: Callable[[Message, Mac, Mac | None], bytes] | None = None
    encode_segment: Callable[[TcpSegment, Mac, Mac], tuple[list[bytes], int]] | None = None
    taps: list[Tap] = field(default_factory=list)
    """Each sees all that is put on a link, lost later or not."""
    lost: int = 0
    overflowed: int = 0
    silenced: int = 0
    """Frames that were sent into a link that had failed silently."""
    busy_until: float = 0.0
    """When the last data that is on a link will have arrived."""
    on_delayed: Callable[[bytes, float], None] = lambda frame, until: None

    def keep(self, frame: bytes, until: float) -> None:
        """A queue or a link holds this frame of data until then."""
        self.busy_until = max(self.busy_until, until)
        self.on_delayed(frame, until)


class VirtualPort:
    """One end of a link."""

    __slots__ = (
        "_busy_until",
        "_era",
        "_medium",
        "_shaper",
        "attachment",
        "is_silent",
        "is_up",
        "peer",
        "receive",
    )
    peer: "VirtualPort"
    receive: Callable[["VirtualPort", Payload], None]

    def __init__(self, medium: Medium, attachment: Attachment) -> None:
        self.attachment = attachment
        self.is_up = True
        self.is_silent = False
        """Whether the link drops every frame that this end sends, while it keeps its carrier."""
        self.receive = lambda port, payload: None
        self._medium = medium
        self._busy_until = 0.0
        self._era = 0
        self._shaper: VirtualShaper | None = None

    def __str__(self) -> str:
        return f"{self.attachment.node}:{self.attachment.name}"

    @property
    def now(self) -> float:
        return self._medium.clock.time()

    @property
    def delay(self) -> float:
        own = self.attachment.link.delay
        return self._medium.delay if own is None else own

    @property
    def is_two_way(self) -> bool:
        """Whether frames cross the link in both directions, as TCP needs them to."""
        return self.is_up and not (self.is_silent or self.peer.is_silent)

    def show(self, segment: TcpSegment) -> int:
        """Let the taps see what travels by other means. Return its length, if it is encoded."""
        macs, encode = (self.attachment.mac, self.peer.attachment.mac), self._medium.encode_segment
        frames, length = encode(segment, *macs) if encode else ([b""], 0)
        for number, frame in enumerate(frames):
            for tap in self._medium.taps:
                tap(
                    self,
                    ControlFrame(segment.message, *macs, frame or None, is_continuation=number > 0),
                )
        return length

    def set_up(self, up: bool) -> None:
        self.is_up = up
        self._era += 1  # what is on its way is lost
        self._busy_until = 0.0
        if self._shaper:
            self._shaper.clear()

    def set_silent(self, silent: bool) -> None:
        if silent:
            self._era += 1  # what is on its way is lost
        self.is_silent = silent

    def shape(self, shape: Shape | None) -> None:
        """A link that has nothing reserved, and is no faster than its capacity, needs no shaper."""
        medium = self._medium
        bandwidth = self.attachment.link.bandwidth or medium.bandwidth or inf
        if self._shaper and shape:
            medium.overflowed += self._shaper.reshape(shape)
        elif self._shaper:
            medium.overflowed += self._shaper.clear()
            self._shaper = None
        elif shape and (shape.reserved or shape.capacity + 1 <= bandwidth):
            self._shaper = VirtualShaper(medium.clock, medium.random, shape, self._put_on_the_link)
            if self._busy_until > self.now:  # or that queue would stand before every class for good
                self._shaper.hold_unreserved(self._busy_until)
                self._busy_until = 0.0

    def send_message(
        self, message: Message, destination: Mac | None = None, labels: tuple[int, ...] = ()
    ) -> None:
        source, encode = self.attachment.mac, self._medium.encode
        frame = mpls.pushed(encode(message, source, destination), labels) if encode else None
        self.send(ControlFrame(message, source, destination, frame, labels=labels))

    def send(self, payload: Payload, resource: int = 0) -> None:
        if not self.is_up:
            return
        if not self._shaper or isinstance(payload, ControlFrame):
            self._put_on_the_link(payload)
        elif self._shaper.offer(payload, resource):
            self._medium.keep(payload, self._shaper.empty_at)
        else:
            self._medium.overflowed += 1

    def _put_on_the_link(self, payload: Payload) -> None:
        medium, link = self._medium, self.attachment.link
        leaves = now = medium.clock.time()
        if isinstance(payload, bytes) and (bandwidth := link.bandwidth or medium.bandwidth):
            if (self._busy_until - now) * bandwidth > 8 * QUEUE_BYTES:
                medium.overflowed += 1
                return
            leaves = self._busy_until = max(now, self._busy_until) + 8 * len(payload) / bandwidth
        for tap in medium.taps:
            tap(self, payload)
        if self.is_silent:
            medium.silenced += 1
            return
        loss = medium.loss if link.loss is None else link.loss
        if loss and medium.random.random() < loss:
            medium.lost += 1
            return
        delay = self.delay
        if isinstance(payload, bytes):
            medium.keep(payload, leaves + delay)
        medium.clock.call_at(leaves + delay, partial(self._arrive, payload, self._era))

    def _arrive(self, payload: Payload, era: int) -> None:
        if era == self._era:
            self.peer.receive(self.peer, payload)


class Lan:
    """A learning switch that floods multicast."""

    def __init__(self, ports: list[VirtualPort]) -> None:
        self._ports = ports
        self._stations: dict[Mac, VirtualPort] = {}
        for port in ports:
            port.receive = self._receive

    def _receive(self, arrival: VirtualPort, payload: Payload) -> None:
        if isinstance(payload, ControlFrame):
            source, destination = payload.source, payload.destination
        else:
            source, destination = payload[6:12], payload[:6]
        self._stations[source] = arrival
        known = self._stations.get(destination) if destination else None
        for port in [known] if known else self._ports:
            if port is not arrival:
                port.send(payload)


def build_ports(plan: Plan, medium: Medium) -> dict[str, dict[str, VirtualPort]]:
    """Wire a whole plan. The jacks are by node and interface."""
    ports = {
        node: {name: VirtualPort(medium, each) for name, each in interfaces.items()}
        for node, interfaces in plan.interfaces.items()
    }
    for link in plan.topology.links:
        a, b = (ports[end.node][end.interface] for end in link.ends)
        a.peer, b.peer = b, a
    for lan in plan.nodes_of(NodeKind.LAN):
        Lan(list(ports[lan].values()))
    return ports

"""The messages about trees on their way out, with a queue for each router that gets many."""

from collections import deque
from dataclasses import dataclass, field
from ipaddress import IPv4Address
from math import inf
from typing import NamedTuple

from lsrd.clock import SoftState, Timer
from lsrd.core.batch import BATCH_WINDOW
from lsrd.core.host import Host
from lsrd.core.message import LSR_OVERHEAD, GroupMessage
from lsrd.forwarding.drops import Drop
from lsrd.forwarding.entry import Mac
from lsrd.services.bundles.messages import Bundle, BundleType, bundled_size

BURST = 64
"""Messages to one router that go at once within a second. More than that are queued."""
FRAME_RATE = 2000
"""Frames a second from one queue."""
MAX_QUEUED = 1 << 16
"""Messages in all queues."""

_PERIOD = 1.0
_TRUST = 3.0
"""Seconds that an acceptance holds. It is short, since an older release may replace that router."""
_LONGEST_BUNDLE = 1280
"""Bytes. It leaves room for the links further along an LSP, whose MTUs are unknown."""
_BUNDLE_HEADER = 32
_MAX_TAKERS = 4096


class SendPath(NamedTuple):
    """How frames get to the next router that reads them."""

    receiver: IPv4Address
    interface: str
    mac: Mac | None
    labels: tuple[int, ...] = ()


@dataclass(slots=True)
class _Lane:
    """The traffic of one mode on one path."""

    count: int = 0
    """Of its messages in the current period."""
    is_busy: bool = False
    has_offered: bool = False
    served_at: float = -inf
    queue: deque[GroupMessage] = field(default_factory=deque)


class BundleOutbox:
    """A router that is sent few messages gets each at once, in a frame of its own.

    Only a router that has accepted an offer is sent bundles. Older releases ignore the offer.
    """

    def __init__(self, host: Host) -> None:
        self._host = host
        self._lanes: dict[tuple[SendPath, str], _Lane] = {}
        self._queued: dict[tuple[SendPath, str], _Lane] = {}
        self._size = 0
        self._takers: SoftState[IPv4Address] = SoftState(host.clock)
        self._sending = Timer(host.clock, self._send_some)
        self._period = Timer(host.clock, self._end_period)

    def put(self, path: SendPath, message: GroupMessage) -> None:
        key = path, message.mode
        lane = self._lanes.get(key) or self._lanes.setdefault(key, _Lane())
        lane.count += 1
        if not self._period.running:
            self._period.start(_PERIOD)
        if not (lane.is_busy or lane.queue or lane.count > BURST):
            self._transmit(path, message)
        elif self._size >= MAX_QUEUED:
            why = f"messages to {path.receiver} come faster than they can be sent"
            self._host.refuse(Drop.OVERRUN, why)
        else:
            lane.queue.append(message)
            self._queued[key] = lane
            self._size += 1
            if not self._sending.running:
                self._sending.start(BATCH_WINDOW)

    def on_acceptance(self, router: IPv4Address) -> None:
        if router in self._takers or len(self._takers) < _MAX_TAKERS:
            self._takers.hold(router, _TRUST)

    def flush(self) -> None:
        """Send everything now, because the router is stopping."""
        for (path, _), lane in self._queued.items():
            while lane.queue:
                self._send_frame(path, lane)

    def _send_some(self) -> None:
        now = self._host.clock.time()
        for key, lane in list(self._queued.items()):
            path = key[0]
            if lane.queue and not lane.has_offered:
                lane.has_offered = True
                self._transmit(path, self._bundle(path, lane.queue[0], BundleType.OFFER))
            frames, lane.served_at = round(min(BURST, (now - lane.served_at) * FRAME_RATE)), now
            while frames and lane.queue:
                self._send_frame(path, lane)
                frames -= 1
            if not lane.queue:
                del self._queued[key]
        if self._queued:
            self._sending.start(BATCH_WINDOW)

    def _send_frame(self, path: SendPath, lane: _Lane) -> None:
        messages = [lane.queue.popleft()]
        interface = self._host.interfaces.get(path.interface)
        if interface and path.receiver in self._takers:
            room = min(interface.mtu, _LONGEST_BUNDLE) - LSR_OVERHEAD - _BUNDLE_HEADER
            room -= bundled_size(messages[0])
            while lane.queue and (room := room - bundled_size(lane.queue[0])) >= 0:
                messages.append(lane.queue.popleft())
        self._size -= len(messages)
        first = messages[0]
        if len(messages) > 1:
            self._transmit(path, self._bundle(path, first, BundleType.MESSAGES, *messages))
        else:
            self._transmit(path, first)

    def _bundle(
        self, path: SendPath, first: GroupMessage, purpose: BundleType, *messages: GroupMessage
    ) -> Bundle:
        us = self._host.router_id
        return Bundle(us, path.receiver, first.mode, first.group, purpose, messages)

    def _transmit(self, path: SendPath, message: GroupMessage) -> None:
        if path.interface in self._host.interfaces:
            self._host.send(path.interface, message, path.mac, path.labels)
        else:
            self._host.table.count(Drop.NO_ROUTE)

    def _end_period(self) -> None:
        self._lanes = {key: lane for key, lane in self._lanes.items() if lane.count or lane.queue}
        for lane in self._lanes.values():
            lane.is_busy, lane.count, lane.has_offered = lane.count > BURST, 0, False
        if self._lanes:
            self._period.start(_PERIOD)

"""Rate-limits outgoing control messages for each receiver, and bundles those that have to queue.

A receiver that is sent few messages gets each at once, in its own frame. Beyond `BURST` messages a
second they are queued, and sent at `FRAME_RATE`.
"""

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
"""The most messages to one router in a second that are sent without queueing."""
FRAME_RATE = 2000
"""The most frames a second from one queue."""
MAX_QUEUED = 1 << 16
"""The most messages in all queues together."""

_PERIOD = 1.0
_ACCEPTANCE_LIFETIME = 3.0
"""Seconds for which an acceptance is valid. It is short, because the router may be replaced by an
older release.
"""
_LONGEST_BUNDLE = 1280
"""The most bytes in a bundle. It allows for the unknown MTUs of later links on an LSP."""
_BUNDLE_HEADER = 32
_MAX_ACCEPTING = 4096


class SendPath(NamedTuple):
    """The next router that reads a message, and the interface, MAC and labels that lead to it."""

    receiver: IPv4Address
    interface: str
    mac: Mac | None
    labels: tuple[int, ...] = ()


@dataclass(slots=True)
class _Channel:
    """The queue and the rate of one mode's messages on one path."""

    count: int = 0
    """The number of messages in the current period."""
    is_busy: bool = False
    has_offered: bool = False
    served_at: float = -inf
    queue: deque[GroupMessage] = field(default_factory=deque)


class BundleOutbox:
    """The send queues of one router.

    A receiver gets bundles only after it has accepted an offer. Older releases ignore the offer.
    """

    def __init__(self, host: Host) -> None:
        self._host = host
        self._channels: dict[tuple[SendPath, str], _Channel] = {}
        self._queued: dict[tuple[SendPath, str], _Channel] = {}
        self._size = 0
        self._accepting: SoftState[IPv4Address] = SoftState(host.clock)
        self._sending = Timer(host.clock, self._send_some)
        self._period = Timer(host.clock, self._end_period)

    def put(self, path: SendPath, message: GroupMessage) -> None:
        key = path, message.mode
        channel = self._channels.get(key) or self._channels.setdefault(key, _Channel())
        channel.count += 1
        if not self._period.running:
            self._period.start(_PERIOD)
        if not (channel.is_busy or channel.queue or channel.count > BURST):
            self._transmit(path, message)
        elif self._size >= MAX_QUEUED:
            why = f"messages to {path.receiver} come faster than they can be sent"
            self._host.refuse(Drop.OVERRUN, why)
        else:
            channel.queue.append(message)
            self._queued[key] = channel
            self._size += 1
            if not self._sending.running:
                self._sending.start(BATCH_WINDOW)

    def on_acceptance(self, router: IPv4Address) -> None:
        if router in self._accepting or len(self._accepting) < _MAX_ACCEPTING:
            self._accepting.hold(router, _ACCEPTANCE_LIFETIME)

    def flush(self) -> None:
        """Send everything now, because the router is stopping."""
        for (path, _), channel in self._queued.items():
            while channel.queue:
                self._send_frame(path, channel)

    def _send_some(self) -> None:
        now = self._host.clock.time()
        for key, channel in list(self._queued.items()):
            path = key[0]
            if channel.queue and not channel.has_offered:
                channel.has_offered = True
                self._transmit(path, self._bundle(path, channel.queue[0], BundleType.OFFER))
            frames = round(min(BURST, (now - channel.served_at) * FRAME_RATE))
            channel.served_at = now
            while frames and channel.queue:
                self._send_frame(path, channel)
                frames -= 1
            if not channel.queue:
                del self._queued[key]
        if self._queued:
            self._sending.start(BATCH_WINDOW)

    def _send_frame(self, path: SendPath, channel: _Channel) -> None:
        messages = [channel.queue.popleft()]
        interface = self._host.interfaces.get(path.interface)
        if interface and path.receiver in self._accepting:
            room = min(interface.mtu, _LONGEST_BUNDLE) - LSR_OVERHEAD - _BUNDLE_HEADER
            room -= bundled_size(messages[0])
            while channel.queue and (room := room - bundled_size(channel.queue[0])) >= 0:
                messages.append(channel.queue.popleft())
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
        channels = self._channels.items()
        self._channels = {key: each for key, each in channels if each.count or each.queue}
        for channel in self._channels.values():
            channel.is_busy, channel.count, channel.has_offered = channel.count > BURST, 0, False
        if self._channels:
            self._period.start(_PERIOD)

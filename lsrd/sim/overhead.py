"""Counts the packets and bytes of control messages, at the size that they have on the wire.

The simulator passes messages as objects, so their sizes come from the real encoders. Those need
Scapy, which is slow, so messages of the same shape are encoded only once.
"""

from collections import defaultdict
from dataclasses import fields, is_dataclass
from enum import Enum
from ipaddress import IPv4Address, IPv4Network, IPv6Address, IPv6Network
from typing import Any, NamedTuple

from lsrd.core.message import Message
from lsrd.services.ldp.messages import Pdu
from lsrd.sim.links import TCP_MSS, ControlFrame

_LABEL = 4
_TCP_HEADERS = 14 + 20 + 20
_MAX_SHAPES = 65536
_ANY_MAC = bytes(6)
_KEEPALIVE = "LdpKeepAlive"


class PacketKind(NamedTuple):
    """A kind of control packet. An LDP PDU or a bundle is one packet, whatever it holds."""

    protocol: str
    kind: str


class Volume(NamedTuple):
    """An amount of traffic."""

    packets: int = 0
    bytes: int = 0

    def since(self, earlier: "Volume") -> "Volume":
        return Volume(self.packets - earlier.packets, self.bytes - earlier.bytes)


class Overhead:
    """The control traffic of one network. Bytes count from the start of the Ethernet header."""

    def __init__(self) -> None:
        from lsrd.core.codec import StreamCodec
        from lsrd.router import wire  # imported late, since Scapy is slow to load
        from lsrd.router.wire.registry import CODECS

        self._encode = wire.encode
        self._writers = {c.message: c.write for c in CODECS if isinstance(c, StreamCodec)}
        self._sizes: dict[object, int] = {}
        self._sent: dict[tuple[str, str], list[int]] = defaultdict(lambda: [0, 0])
        self._latest: tuple[Message | None, Volume] = None, Volume()
        """The last message and its size, since a router floods one object on all of its links."""

    def totals(self) -> dict[PacketKind, Volume]:
        """Return what has been sent so far, counted once for each hop."""
        return {PacketKind(*kind): Volume(*sent) for kind, sent in sorted(self._sent.items())}

    def count(self, sent: ControlFrame) -> None:
        message = sent.message
        totals = self._sent[message.protocol, kind_of(message)]
        if sent.frame is not None and type(message) not in self._writers:
            packets, size = 1, len(sent.frame)
        else:
            if message is not self._latest[0]:
                self._latest = message, self._measure(message)
            packets, size = self._latest[1]
            size += _LABEL * len(sent.labels)
        totals[0] += packets
        totals[1] += size

    def _measure(self, message: Message) -> Volume:
        if write := self._writers.get(type(message)):
            size = len(write(message))
            segments = -(-size // TCP_MSS)
            return Volume(segments, size + segments * _TCP_HEADERS)
        if (shape := _shape_of(message)) not in self._sizes:
            if len(self._sizes) >= _MAX_SHAPES:
                self._sizes.clear()
            self._sizes[shape] = len(self._encode(message, _ANY_MAC, _ANY_MAC))
        return Volume(1, self._sizes[shape])


def kind_of(message: Message) -> str:
    """Return a packet's kind. A PDU that only keeps its session alive has a kind of its own."""
    is_keepalive = isinstance(message, Pdu) and message.kinds() == [_KEEPALIVE]
    return _KEEPALIVE if is_keepalive else type(message).__name__


def _shape_of(value: Any) -> object:
    """Return all that can decide the encoded size of a value: its types, lengths and flags."""
    match value:
        case IPv4Address() | IPv6Address() | float():
            return type(value)
        case None | bool() | Enum() | str():
            return value
        case int():
            return "number", (value.bit_length() + 7) // 8
        case bytes():
            return "bytes", len(value)
        case IPv4Network() | IPv6Network():
            return type(value), value.prefixlen
        case tuple() | list() | frozenset():
            return type(value), *map(_shape_of, value)
    if is_dataclass(value):
        return type(value), *(_shape_of(getattr(value, each.name)) for each in fields(value))
    return repr(value)

"""Defines the Scapy layer for the header of lsrd's own messages, and the registry of their types.

A message that no RFC defines is sent as label X / IP / UDP / LSR header / body. The other modules
of this package define the bodies, and register each with `lsr_type`.
"""

# ruff: noqa: RUF012

from collections.abc import Callable
from typing import Any, TypeVar

from scapy.fields import ByteField, ShortField, StrFixedLenField, XShortEnumField
from scapy.layers.inet import IP, UDP
from scapy.packet import Packet, Raw, bind_bottom_up, bind_layers, bind_top_down

from lsrd_codecs.shim import Shim, X

LSR_PORT = 50456
MAGIC = b"LSR"
VERSION = 1

_NETWORK_CONTROL = 6  # as a traffic class, and as an IP precedence
_LONGEST_SUMMARY = 4  # items
_OWNERS: dict[int, str] = {}

Body = TypeVar("Body", bound=type[Packet])


class LSR(Packet):
    """The header. `type` and `len` are filled in automatically, and `len` counts the header too."""

    name = "LSR"
    show_summary = False
    fields_desc = [
        StrFixedLenField("magic", MAGIC, len(MAGIC)),
        ByteField("version", VERSION),
        XShortEnumField("type", 0, {}),
        ShortField("len", None),
    ]

    @classmethod
    def dispatch_hook(cls, _pkt: bytes = b"", *args: Any, **kwargs: Any) -> type[Packet]:
        """Return `Raw` unless the magic is there, since any application may use the same port."""
        return cls if not _pkt or _pkt.startswith(MAGIC) else Raw

    def post_build(self, pkt: bytes, pay: bytes) -> bytes:
        if self.len is None:
            pkt = pkt[:-2] + (len(pkt) + len(pay)).to_bytes(2)
        return pkt + pay

    def extract_padding(self, s: bytes) -> tuple[bytes, bytes]:
        length = max(0, self.len - 8)
        return s[:length], s[length:]

    def guess_payload_class(self, payload: bytes) -> type[Packet]:
        return super().guess_payload_class(payload) if self.version == VERSION else Raw

    def mysummary(self) -> str:
        return self.sprintf("LSR version %version% type %type%")


class LSRBody(Packet):
    """The base of message bodies. A subclass needs only a name and fields, and gets its summary."""

    def mysummary(self) -> str:
        ip = self.underlayer
        while ip is not None and not isinstance(ip, IP):
            ip = ip.underlayer
        words = [self.name] if ip is None else [f"{ip.src} > {ip.dst}", self.name]
        for field in self.fields_desc:
            value = self.getfieldval(field.name)
            if isinstance(value, list) and field.holds_packets:
                words.append(_listed(value))
            elif field.name not in ("reserved", "family"):
                words.append(f"{field.name} {field.i2repr(self, value)}")
        return " ".join(filter(None, words))


def lsr_type(number: int) -> Callable[[Body], Body]:
    """Return a decorator that registers a body's type: a byte for protocol, and one for message."""

    def bind(body: Body) -> Body:
        field = LSR.type
        name = f"{body.__module__}.{body.__qualname__}"  # a module may be loaded again
        if (owner := _OWNERS.setdefault(number, name)) != name:
            raise ValueError(f"LSR message type {number:#06x} is already {owner}")
        field.i2s[number], field.s2i[body._name] = body._name, number
        bind_layers(LSR, body, type=number)
        return body

    return bind


def protocol_of(body: type[Packet]) -> str:
    """Return a body's protocol name, for display filters and `lsrd decode`.

    It is the name of the body's module, or for a plug-in's `wire` module the name of its package.
    """
    return body.__module__.removesuffix(".wire").rpartition(".")[2].removeprefix("lsrd_")


def under_x(body: Packet, src: str, dst: str = "255.255.255.255", ttl: int = 255) -> Packet:
    """Return a message under label X, without Ethernet, from a router id to another or to all."""
    shim = Shim(label=X, cos=_NETWORK_CONTROL, ttl=ttl)
    ip = IP(src=src, dst=dst, tos=_NETWORK_CONTROL << 5, id=0, flags="DF", ttl=255)
    return shim / ip / UDP() / LSR() / body


def _listed(items: list[Packet]) -> str:
    shown = ", ".join(item.summary() for item in items[:_LONGEST_SUMMARY])
    more = len(items) - _LONGEST_SUMMARY
    return f"{shown} and {more} more" if more > 0 else shown


bind_top_down(UDP, LSR, sport=LSR_PORT, dport=LSR_PORT)
bind_bottom_up(UDP, LSR, dport=LSR_PORT)

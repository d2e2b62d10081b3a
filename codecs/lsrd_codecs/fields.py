"""Defines the Scapy fields of lsrd's own messages: times, addresses, text and lists.

A mode in another package builds its messages from these too.
"""

# ruff: noqa: RUF012

from ipaddress import IPv4Address, ip_address
from typing import Any

from scapy.fields import (
    ByteEnumField,
    Field,
    FieldListField,
    PacketListField,
    ScalingField,
    StrField,
    X3BytesField,
)
from scapy.packet import Packet
from scapy.volatile import RandIP

IPV4, IPV6 = 1, 2  # IANA's address family numbers, as PIM and LDP use them
ADDRESS_SIZES = {IPV4: 4, IPV6: 16}
_MAPPED = bytes(10) + b"\xff\xff"  # RFC 4291, section 2.5.5.2


def always_summarise(layer: Packet) -> tuple[int, str, list[type[Packet]]]:
    """Include a layer in a summary. Scapy asks only the topmost layers to describe themselves."""
    _, rest, needed = layer.payload._do_summary()
    return 1, " / ".join(filter(None, (layer.mysummary(), rest))), needed


class SecondsField(ScalingField):
    """Seconds, carried as 32 bits of milliseconds."""

    def __init__(self, name: str, default: float) -> None:
        super().__init__(name, default, scaling=0.001, unit="s", fmt="!I")

    def i2repr(self, pkt: Packet | None, x: float) -> str:
        return f"{x:.10g}s" if isinstance(x, int | float) else repr(x)


class ItemListField(PacketListField):
    """Items up to the end of the message, without Scapy's default limit of 100."""

    def __init__(self, name: str, item: type[Packet]) -> None:
        super().__init__(name, [], item, max_count=0xFFFF // len(item()))


class ListItem(Packet):
    """A layer that is an item of a list, so that the bytes after it are not its payload."""

    def extract_padding(self, s: bytes) -> tuple[bytes, bytes]:
        return b"", s


class FamilyField(ByteEnumField):
    """An address family of one byte. If it is None, it is that of the packet's field `of`."""

    __slots__ = ("of",)

    def __init__(self, name: str, of: str = "group") -> None:
        super().__init__(name, None, {IPV4: "IPv4", IPV6: "IPv6"})
        self.of = of

    def i2m(self, pkt: Packet | None, x: Any) -> int:
        if x is None:
            return IPV6 if pkt is not None and ":" in str(getattr(pkt, self.of)) else IPV4
        return int(x)


class AddressField(Field[str, bytes]):
    """An address as text, 4 or 16 bytes long by the packet's `family`. It never asks the DNS.

    Where the family is IPv6, an IPv4 address is written as ::ffff:a.b.c.d.
    """

    def __init__(self, name: str, default: str = "0.0.0.0") -> None:
        super().__init__(name, default, "4s")

    def addfield(self, pkt: Packet, s: bytes, val: str | None) -> bytes:
        packed = ip_address(val or 0).packed
        if len(packed) == 4 and pkt.get_field("family").i2m(pkt, pkt.family) == IPV6:
            return s + _MAPPED + packed
        return s + packed

    def getfield(self, pkt: Packet, s: bytes) -> tuple[bytes, str]:
        size = ADDRESS_SIZES.get(pkt.family)
        if size is None or len(s) < size:
            raise ValueError(f"no address of family {pkt.family} in {len(s)} bytes")
        return s[size:], str(ip_address(s[:size]))

    def i2repr(self, pkt: Packet | None, x: str) -> str:
        return str(x)

    def randval(self) -> Any:
        return RandIP()


class TextField(StrField):
    """Text of up to 255 bytes, after one byte that gives its length."""

    def addfield(self, pkt: Packet, s: bytes, val: bytes | None) -> bytes:
        text = self.i2m(pkt, val)
        return s + bytes((len(text),)) + text

    def getfield(self, pkt: Packet, s: bytes) -> tuple[bytes, bytes]:
        if len(s) <= s[0]:
            raise ValueError(f"no text of {s[0]} bytes in {len(s) - 1}")
        return s[1 + s[0] :], s[1 : 1 + s[0]]

    def i2repr(self, pkt: Packet | None, x: bytes) -> str:
        return repr(self.i2m(pkt, x))[2:-1]


class RouterField(AddressField):
    """A router id, which is IPv4 whatever the group is."""

    def addfield(self, pkt: Packet, s: bytes, val: str | None) -> bytes:
        return s + IPv4Address(val or 0).packed

    def getfield(self, pkt: Packet, s: bytes) -> tuple[bytes, str]:
        return s[4:], str(IPv4Address(s[:4]))


class AddressListField(FieldListField):
    """Addresses up to the end of the message."""

    def __init__(self, name: str, kind: type[AddressField] = AddressField) -> None:
        super().__init__(name, [], kind("address"), max_count=0xFFFF // 4)


def about_a_group(mode: str) -> list[Any]:
    """Return the fields with which a message about a group begins: mode, family and group.

    A receiver uses such a message only if it has the same mode for the group.
    """
    return [
        TextField("mode", mode.encode()),
        FamilyField("family"),
        AddressField("group", "239.1.1.1"),
    ]


class Flow(ListItem):
    """An (S, G) in a list."""

    name = "Flow"
    fields_desc = [
        FamilyField("family"),
        X3BytesField("reserved", 0),
        AddressField("source", "0.0.0.0"),
        AddressField("group", "255.255.255.255"),
    ]

    def mysummary(self) -> str:
        return f"({self.source}, {self.group})"

"""Defines the base classes and the Scapy fields that the layers of LDP and LSP ping are built from.

`Item` picks the layer for a message, a TLV or a FEC element by its type, and `ItemsField` parses a
list of them. The other fields hold addresses and prefixes of either family.
"""

from collections.abc import Callable
from contextlib import suppress
from ipaddress import ip_address, ip_interface
from typing import Any, ClassVar

from scapy.fields import Field, PacketListField, ShortEnumField
from scapy.packet import Packet, Raw
from scapy.volatile import RandIP

from lsrd_codecs.fields import ADDRESS_SIZES, IPV4, IPV6, AddressField

HEADER = 4
"""The bytes that a length field does not count, in a PDU, a message and a TLV alike."""


def framed_size(s: bytes) -> int:
    """Return the whole size of the PDU, message or TLV that `s` starts with."""
    return HEADER + int.from_bytes(s[2:HEADER])


def with_length(layer: Packet, built: bytes) -> bytes:
    """Return a built layer with its length filled in, unless the user has set one."""
    if layer.len is not None:
        return built
    return built[:2] + (len(built) - HEADER).to_bytes(2) + built[HEADER:]


class UncachedPacket(Packet):
    """A layer that is always built from its fields, since Scapy's cache misses nested changes."""

    def post_dissect(self, s: bytes) -> bytes:
        self.raw_packet_cache = None
        return s


class Item(UncachedPacket):
    """The base of messages, TLVs and FEC elements.

    Each of those three is a subclass with its own `by_type` registry, and holds an item of any type
    as bytes. To add a type, subclass one of them and give its `type` field a default.
    """

    by_type: ClassVar[dict[int, type["Item"]]]
    type_size: ClassVar[int] = 2
    type_mask: ClassVar[int] = 0xFFFF
    fixed_size: ClassVar[int] = 0
    """The size in bytes of an item that has no length field, if that is always the same."""

    @classmethod
    def register_variant(cls) -> None:
        for field in cls.fields_desc:
            if field.name == "type" and field.default:
                cls.by_type.setdefault(field.default, cls)

    @classmethod
    def layer_for(cls, s: bytes) -> type["Item"]:
        return cls.by_type.get(int.from_bytes(s[: cls.type_size]) & cls.type_mask, cls)

    @classmethod
    def size(cls, s: bytes) -> int:
        """Return the size of the item that `s` starts with."""
        return cls.fixed_size or framed_size(s)

    @classmethod
    def read(cls, s: bytes) -> Packet:
        """Parse one whole item, with the most specific layer that takes exactly its bytes."""
        for layer in cls.layer_for(s), cls:
            with suppress(Exception):  # whatever a field happens to raise when its bytes run out
                item = layer(s)
                if not item.payload and item.is_complete():
                    return item
        return Raw(s)

    def is_complete(self) -> bool:
        """Tell whether every field was present. Scapy leaves missing ones at their defaults."""
        return all(
            field.name in self.fields or field.default in (b"", []) for field in self.fields_desc
        )


class ItemsField(PacketListField):
    """A list of items, each delimited by its own size. A truncated item comes last, as Raw."""

    __slots__ = ["item"]

    def __init__(
        self, name: str, item: type[Item], length_from: Callable[[Packet], int] | None = None
    ) -> None:
        super().__init__(name, [], item, length_from=length_from)
        self.item = item

    def getfield(self, pkt: Packet, s: bytes) -> tuple[bytes, list[Packet]]:  # type: ignore[override]
        end = max(self.length_from(pkt), 0) if self.length_from else len(s)
        items, s, rest = [], s[:end], s[end:]
        while s:
            size = self.item.size(s)
            items.append(self.item.read(s[:size]) if size <= len(s) else Raw(s))
            s = s[size:]
        return rest, items


class ShortFamilyField(ShortEnumField):
    """An address family of two bytes. If it is None, it is taken from the field named `of`."""

    __slots__ = ["of"]

    def __init__(self, name: str, of: str) -> None:
        super().__init__(name, None, {IPV4: "IPv4", IPV6: "IPv6"})
        self.of = of

    def i2m(self, pkt: Packet | None, x: Any) -> int:
        if x is None:
            return IPV6 if ":" in str(getattr(pkt, self.of)) else IPV4
        return int(x)


class PrefixField(AddressField):
    """Text such as 10.1.0.0/16, carried as a length in bits and only the bytes that it covers."""

    def addfield(self, pkt: Packet, s: bytes, val: str | None) -> bytes:
        prefix = ip_interface(val or 0)
        bits = prefix.network.prefixlen
        return s + bytes([bits]) + prefix.ip.packed[: (bits + 7) // 8]

    def getfield(self, pkt: Packet, s: bytes) -> tuple[bytes, str]:
        end = 1 + (s[0] + 7) // 8
        address = s[1:end].ljust(ADDRESS_SIZES[pkt.family], b"\0")
        return s[end:], str(ip_interface(f"{ip_address(address)}/{s[0]}"))


class AddressesField(Field[list[str], bytes]):
    """Addresses as text, up to the end of the TLV. They are IPv4 unless the TLV has a `family`."""

    islist = 1

    def __init__(self, name: str) -> None:
        super().__init__(name, [])

    def any2i(self, pkt: Packet | None, x: Any) -> list[str]:
        return [str(each) for each in (x if isinstance(x, list | tuple) else [x])]

    def addfield(self, pkt: Packet, s: bytes, val: list[str] | None) -> bytes:
        return s + b"".join(ip_address(each).packed for each in val or ())

    def getfield(self, pkt: Packet, s: bytes) -> tuple[bytes, list[str]]:
        size = ADDRESS_SIZES[pkt.fields.get("family", IPV4)]
        if len(s) % size:
            raise ValueError(f"{len(s)} bytes are no list of {size}-byte addresses")
        return b"", [str(ip_address(s[at : at + size])) for at in range(0, len(s), size)]

    def randval(self) -> Any:
        return [RandIP()]


def summaries(items: list[Packet], separator: str = " ") -> str:
    return separator.join(str(item.mysummary() or item.name) for item in items)

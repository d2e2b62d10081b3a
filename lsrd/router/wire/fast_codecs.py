"""Encodes and decodes the bodies of per-group control messages quickly, without Scapy packets.

Scapy takes several hundred microseconds for a body, and every tree has messages of its own. Each
fast codec is derived from the message's Scapy layer, which remains the only definition of the
format.
"""

from collections.abc import Callable
from ipaddress import IPv4Address
from typing import Any, NamedTuple

from scapy.fields import BitField, ByteEnumField, ByteField, IntField

from lsrd.core.codec import ADDRESS_SIZES, FAMILIES, LsrCodec
from lsrd_codecs import fields

_MODULES = {f"lsrd_codecs.{name}" for name in ("batching", "cbt", "erm", "rendezvous", "shared")}
"""The modules whose layers get a fast codec. Their conversions accept an address as bytes."""
_MAPPED = bytes(10) + b"\xff\xff"
_ROUTER_SIZE = 4

_Values = dict[str, Any]


class _Step(NamedTuple):
    """Encodes and decodes one field, or one byte of flags. Both functions take the address size."""

    write: Callable[[Any, int], bytes]
    """Returns the field's bytes for a message."""
    read: Callable[[bytes, int, int, _Values], int]
    """Adds the field at an offset to the values, and returns the offset of the next field."""


class FastCodec:
    """Encodes and decodes one kind of message body: mode, address family, then the fields."""

    def __init__(self, steps: list[_Step]) -> None:
        self._steps = steps

    def write(self, message: Any) -> bytes:
        mode, family = message.mode.encode(), FAMILIES[message.group.version]
        size = ADDRESS_SIZES[family]
        parts = [step.write(message, size) for step in self._steps]
        return b"".join([len(mode).to_bytes(), mode, family.to_bytes(), *parts])

    def read(self, data: bytes) -> _Values | None:
        """Return the fields before their conversions, or None if the body does not fit."""
        at = data[0] + 2
        if at > len(data) or (size := ADDRESS_SIZES.get(data[at - 1])) is None:
            return None
        values: _Values = {"mode": data[1 : at - 1]}
        for step in self._steps:
            at = step.read(data, at, size, values)
        return values if at == len(data) else None


def fast_codec_for(codec: LsrCodec) -> FastCodec | None:
    """Derive a fast codec from a codec's layer.

    Return None if the message must go through Scapy.
    """
    if codec.layer.__module__ not in _MODULES:
        return None
    mode, _family, *rest = codec.layer.fields_desc
    assert isinstance(mode, fields.TextField), "these layers all begin with `about_a_group`"
    steps: list[_Step] = []
    flags: list[str] = []
    for field in rest:
        if type(field) is not BitField:
            steps.append(_STEPS[type(field)](field))
            continue
        flags += [field.name] * field.size
        if len(flags) == 8:
            steps.append(_flags(flags))
            flags = []
    return FastCodec(steps)


def _number(field: Any) -> _Step:
    name, length = field.name, int(field.sz)

    def read(data: bytes, at: int, size: int, values: _Values) -> int:
        values[name] = int.from_bytes(data[at : at + length])
        return at + length

    return _Step(lambda message, size: int(getattr(message, name)).to_bytes(length), read)


def _seconds(field: Any) -> _Step:
    name, length = field.name, int(field.sz)

    def read(data: bytes, at: int, size: int, values: _Values) -> int:
        values[name] = int.from_bytes(data[at : at + length]) / 1000
        return at + length

    return _Step(lambda message, size: round(1000 * getattr(message, name)).to_bytes(length), read)


def _flags(names: list[str]) -> _Step:
    """Return the step for one byte of flags. `names` has a name for each bit, the highest first."""
    masks = {name: 0x80 >> place for place, name in enumerate(names) if name != "reserved"}

    def write(message: Any, size: int) -> bytes:
        return sum(mask for name, mask in masks.items() if getattr(message, name)).to_bytes()

    def read(data: bytes, at: int, size: int, values: _Values) -> int:
        byte = int.from_bytes(data[at : at + 1])
        for name, mask in masks.items():
            values[name] = bool(byte & mask)
        return at + 1

    return _Step(write, read)


def _address(field: Any) -> _Step:
    name, fixed = field.name, _ROUTER_SIZE * isinstance(field, fields.RouterField)

    def read(data: bytes, at: int, size: int, values: _Values) -> int:
        end = at + (fixed or size)
        values[name] = data[at:end]
        return end

    return _Step(lambda message, size: _packed(getattr(message, name), fixed or size), read)


def _addresses(field: Any) -> _Step:
    name, fixed = field.name, _ROUTER_SIZE * isinstance(field.field, fields.RouterField)

    def write(message: Any, size: int) -> bytes:
        return b"".join([_packed(each, fixed or size) for each in getattr(message, name)])

    def read(data: bytes, at: int, size: int, values: _Values) -> int:
        size = fixed or size
        values[name] = items = [data[start : start + size] for start in range(at, len(data), size)]
        return at + size * len(items)

    return _Step(write, read)


def _rest(field: Any) -> _Step:
    """Return the step for the messages inside a bundle, which the caller appends and splits."""

    def read(data: bytes, at: int, size: int, values: _Values) -> int:
        values[field.name] = data[at:]
        return max(at, len(data))

    return _Step(lambda message, size: b"", read)


def _packed(address: IPv4Address, size: int) -> bytes:
    packed = address.packed
    return packed if len(packed) >= size else _MAPPED + packed


_STEPS: dict[type, Callable[[Any], _Step]] = {
    IntField: _number,
    ByteField: _number,
    ByteEnumField: _number,
    fields.SecondsField: _seconds,
    fields.AddressField: _address,
    fields.RouterField: _address,
    fields.AddressListField: _addresses,
    fields.ItemListField: _rest,
}

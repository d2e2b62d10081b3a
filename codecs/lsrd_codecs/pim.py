"""Defines Scapy layers for the PIM Hello (RFC 7761, section 4.9.2) and lsrd's private Hello option.

Scapy's PIM header and its common options are used as they are. Its option list is replaced, because
it tells options apart by the low byte of their type, and loses its place after an unknown one.
"""

# ruff: noqa: RUF012

import struct

from scapy.contrib import pim
from scapy.fields import (
    FieldLenField,
    FlagsField,
    IPField,
    PacketListField,
    ShortField,
    StrFixedLenField,
    XStrLenField,
)
from scapy.packet import Packet, Raw, bind_bottom_up, split_bottom_up

_PRIVATE_TYPE = 65456
_SIGNATURE = b"lsrd"  # anyone may use a private type, so the value starts with this
_PRIVATE_LENGTH = 12
_TYPE_AND_LENGTH = struct.Struct("!HH")

_STANDARD: dict[tuple[int, int], type[Packet]] = {
    (1, 2): pim.PIMv2HelloHoldtime,
    (2, 4): pim.PIMv2HelloLANPruneDelay,
    (19, 4): pim.PIMv2HelloDRPriority,
    (20, 4): pim.PIMv2HelloGenerationID,
    (21, 4): pim.PIMv2HelloStateRefresh,
}


class PIMHelloOption(Packet):
    """Any option, with its value as bytes."""

    name = "PIMv2 Hello Options : Other"
    fields_desc = [
        ShortField("type", 0),
        FieldLenField("length", None, length_of="value"),
        XStrLenField("value", b"", length_from=lambda option: option.length),
    ]


class PIMHelloLSRD(Packet):
    """Marks the sender as an lsrd router, and gives its router id and its capabilities."""

    name = "PIMv2 Hello Options : lsrd"
    fields_desc = [
        ShortField("type", _PRIVATE_TYPE),
        FieldLenField("length", None, length_of="extra", adjust=lambda _, n: n + _PRIVATE_LENGTH),
        StrFixedLenField("signature", _SIGNATURE, len(_SIGNATURE)),
        IPField("router_id", "0.0.0.0"),
        FlagsField("abilities", 1, 32, ["floods", "labelled_joins", "edge", "mldp"]),
        XStrLenField("extra", b"", length_from=lambda option: option.length - _PRIVATE_LENGTH),
    ]


class _OptionListField(PacketListField):
    """A list of options, each delimited by its own length. A truncated one comes last, as Raw."""

    def getfield(self, pkt: Packet, s: bytes) -> tuple[bytes, list[Packet]]:  # type: ignore[override]
        options = []
        while len(s) >= _TYPE_AND_LENGTH.size:
            kind, length = _TYPE_AND_LENGTH.unpack_from(s)
            end = _TYPE_AND_LENGTH.size + length
            if end > len(s):
                break
            options.append(_layer_for(kind, s[_TYPE_AND_LENGTH.size : end])(s[:end]))
            s = s[end:]
        return b"", [*options, Raw(s)] if s else options


def _layer_for(kind: int, value: bytes) -> type[Packet]:
    if kind == _PRIVATE_TYPE and len(value) >= _PRIVATE_LENGTH and value.startswith(_SIGNATURE):
        return PIMHelloLSRD
    return _STANDARD.get((kind, len(value)), PIMHelloOption)


class PIMHello(pim.PIMv2Hello):
    """Replaces Scapy's PIMv2Hello. `packet[PIMv2Hello]` still finds it."""

    name = "PIMv2 Hello Options"
    match_subclass = True
    fields_desc = [_OptionListField("option", [], PIMHelloOption)]

    def mysummary(self) -> str:
        words = ["PIM Hello"]
        for option in self.option:
            if isinstance(option, pim.PIMv2HelloHoldtime):
                words.append(f"hold {option.holdtime}s")
            elif isinstance(option, PIMHelloLSRD):
                words.append(f"router-id {option.router_id}")
        return " ".join(words)


split_bottom_up(pim.PIMv2Hdr, pim.PIMv2Hello, type=0)
bind_bottom_up(pim.PIMv2Hdr, PIMHello, type=0)

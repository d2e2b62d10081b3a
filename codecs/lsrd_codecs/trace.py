"""Defines Scapy layers for the messages of `lsrd trace`, which follows a stream to its source.

A request asks one router about the stream. The reply has that router's upstream, labels and
counters, and a third message explains, as text, why a router has no upstream neighbour.
"""

# ruff: noqa: RUF012

from typing import Any

from scapy.fields import BitField, ByteEnumField, ByteField, IntEnumField, IntField, LongField

from lsrd_codecs.fields import (
    AddressField,
    AddressListField,
    RouterField,
    TextField,
    about_a_group,
)
from lsrd_codecs.lsr import LSRBody, lsr_type

_NO_LABEL = 0xFFFFFFFF
_ABOVE = "lsr", "source", "no-route", "plain-pim", "stranger", "gone", "no-edge", "unresolved"


def _about_a_stream() -> list[Any]:
    return [
        *about_a_group("dense"),
        AddressField("source"),
        IntField("number", 0),
        ByteField("position", 0),
    ]


def _label(name: str) -> IntEnumField:
    return IntEnumField(name, _NO_LABEL, {_NO_LABEL: "none"})


@lsr_type(0x0901)
class TraceRequest(LSRBody):
    name = "Trace_Request"
    fields_desc = [
        *_about_a_stream(),
        BitField("reserved", 0, 5),
        BitField("is_coloured", 0, 1),
        BitField("past_root", 0, 1),
        BitField("in_lsp", 0, 1),
        RouterField("child"),
        _label("label"),
        RouterField("sought"),
        RouterField("upstream"),
        AddressListField("path", RouterField),
    ]


@lsr_type(0x0902)
class TraceReply(LSRBody):
    name = "Trace_Reply"
    fields_desc = [
        *_about_a_stream(),
        BitField("lacks_lsp", 0, 1),
        BitField("awaits_label", 0, 1),
        BitField("is_flooded", 0, 1),
        BitField("has_entry", 0, 1),
        BitField("is_two_way", 0, 1),
        BitField("is_root", 0, 1),
        BitField("is_transit", 0, 1),
        BitField("is_tunnelled", 0, 1),
        ByteEnumField("above", 0, dict(enumerate(_ABOVE))),
        RouterField("next_hop"),
        RouterField("toward"),
        TextField("in_interface", b""),
        IntField("in_mtu", 0),
        _label("in_label"),
        TextField("out_interface", b""),
        IntField("out_mtu", 0),
        _label("outer_label"),
        _label("out_label"),
        LongField("packets", 0),
        LongField("octets", 0),
        LongField("ttl_expired", 0),
        LongField("too_big", 0),
        AddressListField("path", RouterField),
    ]


@lsr_type(0x0903)
class TraceReason(LSRBody):
    name = "Trace_Reason"
    fields_desc = [
        *_about_a_stream(),
        TextField("text", b""),
        AddressListField("path", RouterField),
    ]

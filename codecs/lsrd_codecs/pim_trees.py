"""Defines Scapy layers for PIM's Join/Prune, Register, Register-Stop, Assert and other messages.

Scapy's own Join/Prune cannot read join attributes (RFC 5384), in one of which lsrd sends its label.
It also stops at 100 groups.
"""

# ruff: noqa: RUF012

from collections.abc import Callable
from typing import Any

from scapy.contrib import pim
from scapy.fields import (
    AnyField,
    BitField,
    ByteEnumField,
    ByteField,
    FieldLenField,
    IntField,
    IPField,
    PacketField,
    PacketListField,
    ShortField,
    XByteField,
    XShortField,
    XStrLenField,
)
from scapy.layers.igmp import IGMP
from scapy.layers.inet import IP
from scapy.layers.inet6 import IPv6
from scapy.packet import Packet, bind_bottom_up, bind_layers, split_bottom_up
from scapy.utils import checksum

from lsrd_codecs.fields import AddressField, ListItem

LABEL_ATTRIBUTE = 63
"""No attribute type is for private use, so lsrd takes the last, and sends it only to lsrd."""

_WITH_ATTRIBUTES = 1
_MAX_COUNT = 0xFFFF
_PIM_V1 = 0x14
_RP_REACHABLE = 4


def _family() -> ByteEnumField:
    return ByteEnumField("family", 1, {1: "IPv4", 2: "IPv6"})


def _unicast(name: str) -> list[AnyField]:
    """Return the fields of an Encoded-Unicast address (RFC 7761, section 4.9.1)."""
    return [_family(), ByteField("encoding", 0), AddressField(name, "0.0.0.0")]


def _group() -> list[AnyField]:
    """Return the fields of an Encoded-Group address (RFC 7761, section 4.9.1)."""
    return [
        _family(),
        ByteField("encoding", 0),
        BitField("bidirectional", 0, 1),
        BitField("reserved", 0, 6),
        BitField("admin_scope", 0, 1),
        ByteField("mask_len", 32),
        AddressField("group", "232.0.0.1"),
    ]


def _counted(name: str, item: type[Packet], count: str) -> PacketListField:
    return PacketListField(
        name, [], item, count_from=lambda packet: packet.getfieldval(count), max_count=_MAX_COUNT
    )


class PIMJoinAttribute(ListItem):
    """Any attribute, with its value as bytes. All but the last of a source need `end=0`."""

    name = "PIM Join Attribute"
    fields_desc = [
        BitField("transitive", 0, 1),
        BitField("end", 1, 1),
        BitField("type", 0, 6),
        FieldLenField("length", None, length_of="value", fmt="B"),
        XStrLenField("value", b"", length_from=lambda attribute: attribute.length),
    ]


class PIMLabelAttribute(ListItem):
    """The label that the sender of a Join wants on its copies."""

    name = "PIM Label Attribute"
    fields_desc = [
        BitField("transitive", 0, 1),
        BitField("end", 1, 1),
        BitField("type", LABEL_ATTRIBUTE, 6),
        ByteField("length", 4),
        BitField("reserved", 0, 12),
        BitField("label", 16, 20),
    ]


def _next_attribute(
    source: Packet, earlier: list[Packet], last: Packet | None, rest: bytes
) -> type[Packet] | None:
    if source.encoding != _WITH_ATTRIBUTES or not rest or (last and getattr(last, "end", True)):
        return None
    is_label = rest[0] & 0x3F == LABEL_ATTRIBUTE and rest[1:2] == b"\4"
    return PIMLabelAttribute if is_label else PIMJoinAttribute


class _EncodingField(ByteField):
    """The encoding type. If it is None, it is 1 for a source with attributes and otherwise 0."""

    def i2m(self, pkt: Packet | None, x: int | None) -> int:
        return int(pkt is not None and bool(pkt.attributes)) if x is None else x


class PIMSource(ListItem):
    name = "PIM Source"
    fields_desc = [
        _family(),
        _EncodingField("encoding", None),
        BitField("reserved", 0, 5),
        BitField("sparse", 1, 1),
        BitField("wildcard", 0, 1),
        BitField("rpt", 0, 1),
        ByteField("mask_len", 32),
        AddressField("source", "0.0.0.0"),
        PacketListField("attributes", [], next_cls_cb=_next_attribute, max_count=_MAX_COUNT),  # type: ignore[arg-type]
    ]


class PIMGroup(ListItem):
    name = "PIM Group"
    fields_desc = _group()


class PIMGroupSet(ListItem):
    name = "PIM Group Set"
    fields_desc = [
        *_group(),
        FieldLenField("num_joins", None, count_of="joins"),
        FieldLenField("num_prunes", None, count_of="prunes"),
        _counted("joins", PIMSource, "num_joins"),
        _counted("prunes", PIMSource, "num_prunes"),
    ]


class PIMJoinPrune(Packet):
    """A Join/Prune (RFC 7761, 4.9.5). PIM-DM's Graft and Graft-Ack have the same body."""

    name = "PIM Join/Prune"
    fields_desc = [
        *_unicast("upstream"),
        ByteField("reserved", 0),
        FieldLenField("num_groups", None, count_of="groups", fmt="B"),
        ShortField("holdtime", 210),
        _counted("groups", PIMGroupSet, "num_groups"),
    ]

    def mysummary(self) -> str:
        return f"PIM Join/Prune to {self.upstream}"


class PIMRegister(Packet):
    name = "PIM Register"
    fields_desc = [BitField("border", 0, 1), BitField("null", 0, 1), BitField("reserved", 0, 30)]

    def guess_payload_class(self, payload: bytes) -> type[Packet]:
        return IPv6 if payload[0] >> 4 == 6 else IP


class PIMRegisterStop(Packet):
    name = "PIM Register-Stop"
    fields_desc = [PacketField("group", PIMGroup(), PIMGroup), *_unicast("source")]


class PIMAssert(Packet):
    name = "PIM Assert"
    fields_desc = [
        PacketField("group", PIMGroup(), PIMGroup),
        *_unicast("source"),
        BitField("rpt", 0, 1),
        BitField("preference", 0, 31),
        IntField("metric", 0),
    ]

    def mysummary(self) -> str:
        stream = f"({self.source}, {self.group.group})"
        return f"PIM Assert {stream} {'rpt ' * self.rpt}metric {self.preference}/{self.metric}"


class PIMBootstrapRP(ListItem):
    name = "PIM Bootstrap RP"
    fields_desc = [
        *_unicast("rp"),
        ShortField("holdtime", 150),
        ByteField("priority", 0),
        ByteField("reserved", 0),
    ]


class PIMBootstrapGroup(ListItem):
    name = "PIM Bootstrap Group"
    fields_desc = [
        *_group(),
        FieldLenField("rp_count", None, count_of="rps", fmt="B"),
        FieldLenField("fragment_rp_count", None, count_of="rps", fmt="B"),
        ShortField("reserved2", 0),
        _counted("rps", PIMBootstrapRP, "fragment_rp_count"),
    ]


class PIMBootstrap(Packet):
    name = "PIM Bootstrap"
    fields_desc = [
        XShortField("fragment_tag", 0),
        ByteField("hash_mask_len", 30),
        ByteField("priority", 0),
        *_unicast("bsr"),
        PacketListField("groups", [], PIMBootstrapGroup, max_count=_MAX_COUNT),
    ]


class PIMCandidateRP(Packet):
    name = "PIM Candidate-RP-Advertisement"
    fields_desc = [
        FieldLenField("prefix_count", None, count_of="groups", fmt="B"),
        ByteField("priority", 0),
        ShortField("holdtime", 150),
        *_unicast("rp"),
        _counted("groups", PIMGroup, "prefix_count"),
    ]


class PIMv1(Packet):
    """The header of PIM version 1, which is sent as a type of IGMP. Most bodies stay bytes."""

    name = "PIMv1"
    fields_desc = [
        XByteField("type", _PIM_V1),
        ByteEnumField("code", _RP_REACHABLE, {_RP_REACHABLE: "RP-Reachable"}),
        XShortField("chksum", None),
        BitField("version", 1, 4),
        BitField("reserved", 0, 28),
    ]

    @classmethod
    def dispatch_hook(cls, _pkt: bytes | None = None, *args: Any, **kwargs: Any) -> type[Packet]:
        igmp: Callable[[bytes], type[Packet]] = IGMP.dispatch_hook
        return igmp(_pkt) if _pkt and _pkt[0] != _PIM_V1 else cls

    def post_build(self, pkt: bytes, pay: bytes) -> bytes:
        whole = pkt + pay
        if self.chksum is None:
            return whole[:2] + checksum(whole).to_bytes(2) + whole[4:]
        return whole


class PIMv1RPReachable(Packet):
    name = "PIMv1 RP-Reachable"
    fields_desc = [
        IPField("group_address", "0.0.0.0"),
        IPField("mask", "255.255.255.255"),
        IPField("rp", "0.0.0.0"),
        ShortField("reserved", 0),
        ShortField("holdtime", 270),
    ]


split_bottom_up(pim.PIMv2Hdr, pim.PIMv2JoinPrune, type=3)
bind_layers(pim.PIMv2Hdr, PIMRegister, type=1)
bind_layers(pim.PIMv2Hdr, PIMRegisterStop, type=2)
bind_layers(pim.PIMv2Hdr, PIMJoinPrune, type=3)
bind_layers(pim.PIMv2Hdr, PIMBootstrap, type=4)
bind_layers(pim.PIMv2Hdr, PIMAssert, type=5)
bind_bottom_up(pim.PIMv2Hdr, PIMJoinPrune, type=6)
bind_bottom_up(pim.PIMv2Hdr, PIMJoinPrune, type=7)
bind_layers(pim.PIMv2Hdr, PIMCandidateRP, type=8)
bind_layers(PIMv1, PIMv1RPReachable, code=_RP_REACHABLE)
bind_layers(IP, PIMv1, frag=0, proto=2)
IP.payload_guess.insert(0, IP.payload_guess.pop())  # ahead of IGMP, to which it hands the rest

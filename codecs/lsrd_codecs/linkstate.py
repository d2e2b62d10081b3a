"""Defines Scapy layers for link state: the records in which routers list their links and prefixes,
the update that floods them, and its acknowledgement.
"""

# ruff: noqa: RUF012

from scapy.fields import (
    ByteEnumField,
    ByteField,
    FieldLenField,
    FieldListField,
    FlagsField,
    IntField,
    PacketListField,
    ShortField,
    ThreeBytesField,
    XIntField,
    XStrLenField,
)

from lsrd_codecs.fields import AddressField, FamilyField, ItemListField, ListItem, RouterField
from lsrd_codecs.lsr import LSRBody, lsr_type

_MOST_ITEMS = 0xFFFF


class LinkStateLink(ListItem):
    name = "Link"
    fields_desc = [
        RouterField("neighbor"),
        IntField("interface", 0),
        RouterField("address"),
        RouterField("neighbor_address"),
        FlagsField("flags", 0, 8, ["stale"]),
        ThreeBytesField("cost", 1),
    ]

    def mysummary(self) -> str:
        return self.sprintf("%neighbor% cost %cost%")


class LinkStatePrefix(ListItem):
    name = "Edge prefix"
    fields_desc = [
        FamilyField("family", of="prefix"),
        FlagsField("flags", 0, 8, ["exception"]),
        ByteField("length", 0),
        AddressField("prefix"),
    ]

    def mysummary(self) -> str:
        return self.sprintf("%prefix%/%length%")


class LinkStateAttribute(ListItem):
    name = "Attribute"
    fields_desc = [
        ByteEnumField("type", 0, {1: "BFR-id", 2: "BIER labels"}),
        FieldLenField("length", None, length_of="value", fmt="B"),
        XStrLenField("value", b"", length_from=lambda a: a.length),
    ]


class LinkStateRecord(ListItem):
    name = "Record"
    fields_desc = [
        RouterField("router"),
        ByteField("part", 0),
        IntField("sequence", 1),
        XIntField("generation", 0),
        FlagsField("flags", 0, 8, ["needed"]),
        ShortField("age", 0),
        FieldLenField("link_count", None, count_of="links"),
        FieldLenField("prefix_count", None, count_of="prefixes"),
        FieldLenField("attribute_count", None, count_of="attributes"),
        PacketListField(
            "links", [], LinkStateLink, count_from=lambda a: a.link_count, max_count=_MOST_ITEMS
        ),
        PacketListField(
            "prefixes",
            [],
            LinkStatePrefix,
            count_from=lambda a: a.prefix_count,
            max_count=_MOST_ITEMS,
        ),
        PacketListField(
            "attributes",
            [],
            LinkStateAttribute,
            count_from=lambda a: a.attribute_count,
            max_count=_MOST_ITEMS,
        ),
    ]

    def mysummary(self) -> str:
        return self.sprintf("%router% part %part% sequence %sequence%")


@lsr_type(0x0B01)
class LinkStateUpdate(LSRBody):
    name = "Link_State_Update"
    fields_desc = [
        XIntField("generation", 0),
        IntField("number", 0),
        ItemListField("records", LinkStateRecord),
    ]


@lsr_type(0x0B02)
class LinkStateAck(LSRBody):
    name = "Link_State_Ack"
    fields_desc = [
        XIntField("generation", 0),
        FieldListField("numbers", [], IntField("number", 0), max_count=_MOST_ITEMS),
    ]

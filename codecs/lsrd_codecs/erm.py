"""Defines Scapy layers for the messages of the three edge-router multicast (ERM) modes.

Some are named in the ERM paper. The others are messages that that paper implies but does not name.
"""

# ruff: noqa: RUF012

from typing import Any

from scapy.fields import BitField, ByteEnumField, ByteField, IntField

from lsrd_codecs.fields import (
    AddressField,
    AddressListField,
    RouterField,
    SecondsField,
    about_a_group,
)
from lsrd_codecs.lsr import LSRBody, lsr_type


def _about_a_tree(mode: str = "erm2") -> list[Any]:
    """Return the fields that name a tree. In mode `erm` the source is the RP."""
    return [*about_a_group(mode), AddressField("source")]


@lsr_type(0x0801)
class ERMJoin(LSRBody):
    name = "JOIN"
    fields_desc = [
        *_about_a_tree(),
        IntField("label", 16),
        SecondsField("hold_time", 7),
        BitField("reserved", 0, 5),
        BitField("insists", 0, 1),
        BitField("renews", 0, 1),
        BitField("by_hops", 0, 1),
    ]


@lsr_type(0x0802)
class ERMJoinAck(LSRBody):
    name = "JOIN-ACK"
    fields_desc = [
        *_about_a_tree(),
        IntField("label", 16),
        ByteEnumField("verdict", 0, {0: "accepted", 1: "off-tree", 2: "stressed"}),
        AddressListField("path", RouterField),
    ]


@lsr_type(0x0803)
class ERMPrune(LSRBody):
    name = "ERM_PRUNE"  # a display filter could not tell PRUNE from dense mode's Prune
    fields_desc = [*_about_a_tree(), IntField("label", 0), ByteField("by_hops", 0)]


@lsr_type(0x0804)
class ERMFlood(LSRBody):
    name = "FLOOD"
    fields_desc = [*_about_a_tree("erm-dense"), SecondsField("lifetime", 7)]


@lsr_type(0x0805)
class ERMQuery(LSRBody):
    name = "QUERY"
    fields_desc = [*about_a_group("erm2"), SecondsField("hold_time", 7), AddressListField("known")]


@lsr_type(0x0806)
class ERMAnswer(LSRBody):
    name = "ANSWER"
    fields_desc = [*_about_a_tree(), AddressListField("candidates", RouterField)]


@lsr_type(0x0807)
class ERMAdd(LSRBody):
    name = "ADD"
    fields_desc = [
        *_about_a_tree(),
        RouterField("root"),
        SecondsField("hold_time", 7),
        AddressListField("routers", RouterField),
    ]


@lsr_type(0x0808)
class ERMSubtract(LSRBody):
    name = "SUBTRACT"
    fields_desc = _about_a_tree()


@lsr_type(0x0809)
class ERMDistance(LSRBody):
    name = "DISTANCE"
    fields_desc = [*about_a_group("erm2"), ByteField("is_a_reply", 0)]

"""Defines Scapy layers for Reverse_Path, the message of broadcast mode.

In it a router tells a neighbour about its routes to sources. The neighbour needs that for reverse
path broadcasting (RPB) or extended RPF, which avoid copies that would fail the RPF check.
"""

# ruff: noqa: RUF012

from scapy.fields import BitField, ByteField

from lsrd_codecs.fields import AddressField, FamilyField, Flow, ItemListField, SecondsField
from lsrd_codecs.lsr import LSRBody, lsr_type


class SourcePath(Flow):
    """The sender's route to a source: its hop count, and whether the receiver is its next hop."""

    name = "Source path"
    fields_desc = [
        FamilyField("family"),
        BitField("reserved", 0, 15),
        BitField("through_you", 0, 1),
        ByteField("hops", 255),
        AddressField("source", "0.0.0.0"),
        AddressField("group", "255.255.255.255"),
    ]

    def mysummary(self) -> str:
        return f"{self.source} {self.hops} hops" + (" through you" if self.through_you else "")


@lsr_type(0x0301)
class ReversePath(LSRBody):
    name = "Reverse_Path"
    fields_desc = [SecondsField("lifetime", 3.5), ItemListField("paths", SourcePath)]

"""Defines Scapy layers for the messages of the BLAC, the router that assigns domain-wide labels.

These are the four messages of section 3 of the BLAC paper: the BLAC's announcement, and the
request, assignment and release of a label. Each binding names an (S, G), as section 4 asks.
"""

# ruff: noqa: RUF012

from scapy.fields import BitField, ByteField, X3BytesField, XIntField

from lsrd_codecs.fields import AddressField, FamilyField, Flow, ItemListField, SecondsField
from lsrd_codecs.lsr import LSRBody, lsr_type


class Binding(Flow):
    """An (S, G) and its label. A broadcast tree's group is 255.255.255.255."""

    name = "Binding"
    fields_desc = [
        FamilyField("family"),
        BitField("reserved", 0, 4),
        BitField("label", 0, 20),
        AddressField("source", "0.0.0.0"),
        AddressField("group", "255.255.255.255"),
    ]

    def mysummary(self) -> str:
        return super().mysummary() + (f" label {self.label}" if self.label else "")


@lsr_type(0x0101)
class BLACAddress(LSRBody):
    """Announces the BLAC or a candidate, whose address is the packet's IP source."""

    name = "BLAC_Address"
    fields_desc = [
        ByteField("priority", 128),
        X3BytesField("reserved", 0),
        XIntField("generation", 0),
        SecondsField("interval", 1),
    ]


@lsr_type(0x0102)
class BroadcastLabelRequest(LSRBody):
    """Asks the BLAC for labels. Each binding has the label that the ingress prefers, or 0."""

    name = "Broadcast_Label_Request"
    fields_desc = [ItemListField("bindings", Binding)]


@lsr_type(0x0103)
class BroadcastLabelAssignment(LSRBody):
    name = "Broadcast_Label_Assignment"
    fields_desc = [SecondsField("lease", 30), ItemListField("bindings", Binding)]


@lsr_type(0x0104)
class BroadcastLabelRelease(LSRBody):
    name = "Broadcast_Label_Release"
    fields_desc = [ItemListField("bindings", Binding)]

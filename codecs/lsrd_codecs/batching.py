"""Defines Scapy layers for lsrd's Bundle, which carries many control messages in one frame.

A router bundles the messages that queue up for one receiver. No RFC defines this message.
"""

# ruff: noqa: RUF012

from contextlib import suppress

from scapy.fields import ByteEnumField, ByteField, FieldLenField, XShortField, XStrLenField
from scapy.packet import Packet

from lsrd_codecs.fields import ItemListField, ListItem, RouterField, about_a_group
from lsrd_codecs.lsr import LSR, LSRBody, lsr_type


class BundledMessage(ListItem):
    """A message's body, with the fields that its own IP and LSR headers would have had."""

    name = "Bundled message"
    fields_desc = [
        RouterField("origin"),
        RouterField("destination"),
        ByteField("ttl", 255),
        XShortField("type", 0),
        FieldLenField("length", None, length_of="body"),
        XStrLenField("body", b"", length_from=lambda item: item.length),
    ]

    def message(self) -> Packet:
        """Return the body as the layer of its type."""
        return LSR(type=self.type).guess_payload_class(self.body)(self.body)

    def mysummary(self) -> str:
        with suppress(Exception):  # whatever a field happens to raise when its bytes run out
            return f"({self.message().summary()})"
        return self.sprintf("(type %type%)")


@lsr_type(0x0A01)
class Bundle(LSRBody):
    name = "Bundle"
    fields_desc = [
        *about_a_group("erm"),
        ByteEnumField("purpose", 0, {0: "messages", 1: "offer", 2: "acceptance"}),
        ItemListField("messages", BundledMessage),
    ]

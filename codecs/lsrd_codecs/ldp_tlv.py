"""Defines Scapy layers for LDP's generic TLV, and for its FEC, address, label and status TLVs.

The formats are those of RFC 5036, sections 3.3, 3.4 and 3.5.1.
"""

# ruff: noqa: RUF012

from scapy.fields import (
    AnyField,
    BitEnumField,
    BitField,
    ByteField,
    IntField,
    ShortField,
    XBitField,
    XIntField,
    XShortField,
    XStrField,
)

from lsrd_codecs.ldp_fec import FECElement
from lsrd_codecs.ldp_fields import (
    AddressesField,
    Item,
    ItemsField,
    ShortFamilyField,
    summaries,
    with_length,
)

STATUS_CODES = {
    0x00: "success",
    0x01: "bad LDP identifier",
    0x02: "bad protocol version",
    0x03: "bad PDU length",
    0x04: "unknown message type",
    0x05: "bad message length",
    0x06: "unknown TLV",
    0x07: "bad TLV length",
    0x08: "malformed TLV value",
    0x09: "hold timer expired",
    0x0A: "shutdown",
    0x0B: "loop detected",
    0x0C: "unknown FEC",
    0x0D: "no route",
    0x0E: "no label resources",
    0x0F: "label resources available",
    0x10: "session rejected: no hello",
    0x11: "session rejected: advertisement mode",
    0x12: "session rejected: max PDU length",
    0x13: "session rejected: label range",
    0x14: "keepalive timer expired",
    0x15: "label request aborted",
    0x16: "missing message parameters",
    0x17: "unsupported address family",
    0x18: "session rejected: bad keepalive time",
    0x19: "internal error",
    0x2E: "unsupported capability",
    0x40: "LDP MP status",
    0x04000001: "bad explicit routing TLV",
    0x04000002: "bad strict node",
    0x04000003: "bad loose node",
    0x04000004: "bad initial ER hop",
    0x04000005: "resource unavailable",
    0x04000006: "traffic parameters unavailable",
    0x04000007: "LSP preempted",
    0x04000008: "modify request not supported",
}


def tlv(kind: int, *value: AnyField, u: int = 0) -> list[AnyField]:
    """Return a TLV's fields.

    If a receiver does not know it, `u` says skip it and `f` forward it.
    """
    header = BitField("u", u, 1), BitField("f", 0, 1), XBitField("type", kind, 14)
    return [*header, ShortField("len", None), *value]


class LDPTLV(Item):
    """Any TLV, with its value as bytes."""

    name = "LDP TLV"
    by_type = {}
    type_mask = 0x3FFF
    fields_desc = tlv(0, XStrField("value", b""))

    def post_build(self, pkt: bytes, pay: bytes) -> bytes:
        return with_length(self, pkt) + pay

    def mysummary(self) -> str:
        return f"TLV {self.type:#06x}" if type(self) is LDPTLV else str(self.name)


class FECTLV(LDPTLV):
    name = "FEC"
    fields_desc = tlv(0x0100, ItemsField("elements", FECElement))

    def mysummary(self) -> str:
        return summaries(self.elements, ", ")


class AddressListTLV(LDPTLV):
    name = "Address List"
    fields_desc = tlv(
        0x0101, ShortFamilyField("family", of="addresses"), AddressesField("addresses")
    )

    def mysummary(self) -> str:
        return ", ".join(self.addresses)


class HopCountTLV(LDPTLV):
    name = "Hop Count"
    fields_desc = tlv(0x0103, ByteField("hops", 1))

    def mysummary(self) -> str:
        return f"hops {self.hops}"


class PathVectorTLV(LDPTLV):
    name = "Path Vector"
    fields_desc = tlv(0x0104, AddressesField("lsr_ids"))

    def mysummary(self) -> str:
        return f"path {', '.join(self.lsr_ids)}"


class GenericLabelTLV(LDPTLV):
    """A label, in the low 20 bits. That follows the text of section 3.4.2.1, and not its figure."""

    name = "Generic Label"
    fields_desc = tlv(0x0200, IntField("label", 3))

    def mysummary(self) -> str:
        return f"label {self.label}"


class ATMLabelTLV(LDPTLV):
    name = "ATM Label"
    fields_desc = tlv(
        0x0201,
        BitField("reserved", 0, 2),
        BitEnumField("significant", 0, 2, {0: "both", 1: "VPI", 2: "VCI"}),
        BitField("vpi", 0, 12),
        ShortField("vci", 0),
    )


class FrameRelayLabelTLV(LDPTLV):
    name = "Frame Relay Label"
    fields_desc = tlv(
        0x0202,
        BitField("reserved", 0, 7),
        BitEnumField("width", 0, 2, {0: "10 bits", 2: "23 bits"}),
        BitField("dlci", 0, 23),
    )


class StatusTLV(LDPTLV):
    name = "Status"
    fields_desc = tlv(
        0x0300,
        BitField("fatal", 0, 1),
        BitField("forward", 0, 1),
        BitEnumField("status", 0, 30, STATUS_CODES),
        IntField("message_id", 0),
        XShortField("message_type", 0),
    )

    def mysummary(self) -> str:
        return self.sprintf("%status%") + (" (fatal)" if self.fatal else "")


class ExtendedStatusTLV(LDPTLV):
    name = "Extended Status"
    fields_desc = tlv(0x0301, XIntField("code", 0))


class ReturnedPDUTLV(LDPTLV):
    name = "Returned PDU"
    fields_desc = tlv(0x0302, XStrField("value", b""))


class ReturnedMessageTLV(LDPTLV):
    name = "Returned Message"
    fields_desc = tlv(0x0303, XStrField("value", b""))


class ReturnedTLVsTLV(LDPTLV):
    """The TLVs that caused a Notification (RFC 5561, section 8)."""

    name = "Returned TLVs"
    fields_desc = tlv(0x0304, XStrField("value", b""), u=1)


class RequestIDTLV(LDPTLV):
    name = "Label Request Message ID"
    fields_desc = tlv(0x0600, IntField("request_id", 0))

    def mysummary(self) -> str:
        return f"request {self.request_id}"

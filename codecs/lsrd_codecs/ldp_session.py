"""Defines Scapy layers for the TLVs of LDP's Hello, Initialization and Capability messages.

The formats are those of RFC 5036, sections 3.5.2 and 3.5.3, and RFC 5561.
"""

# ruff: noqa: RUF012

from scapy.fields import (
    AnyField,
    BitEnumField,
    BitField,
    BitFieldLenField,
    ByteField,
    IntField,
    IP6Field,
    IPField,
    ShortField,
    XStrField,
)

from lsrd_codecs.ldp_fields import Item, ItemsField
from lsrd_codecs.ldp_tlv import LDPTLV, tlv

CAPABILITIES = {
    0x0506: "dynamic-announcement",
    0x0507: "upstream-labels",
    0x0508: "p2mp",
    0x0509: "mp2mp",
    0x050A: "make-before-break",
    0x050B: "typed-wildcard",
    0x050C: "multi-topology",
    0x050D: "state-advertisement-control",
    0x050F: "targeted-application",
    0x0603: "unrecognized-notification",
    0x0700: "iccp",
    0x0902: "hsmp",
    0x0972: "node-protection",
    0x0974: "egress-protection",
}


class HelloParametersTLV(LDPTLV):
    name = "Common Hello Parameters"
    fields_desc = tlv(
        0x0400,
        ShortField("hold_time", 15),
        BitField("targeted", 0, 1),
        BitField("request_targeted", 0, 1),
        BitField("reserved", 0, 14),
    )

    def mysummary(self) -> str:
        return f"hold {self.hold_time}s" + (" targeted" if self.targeted else "")


class IPv4TransportTLV(LDPTLV):
    name = "IPv4 Transport Address"
    fields_desc = tlv(0x0401, IPField("address", "0.0.0.0"))

    def mysummary(self) -> str:
        return f"transport {self.address}"


class ConfigurationSequenceTLV(LDPTLV):
    name = "Configuration Sequence Number"
    fields_desc = tlv(0x0402, IntField("sequence", 0))

    def mysummary(self) -> str:
        return f"configuration {self.sequence}"


class IPv6TransportTLV(LDPTLV):
    name = "IPv6 Transport Address"
    fields_desc = tlv(0x0403, IP6Field("address", "::"))

    def mysummary(self) -> str:
        return f"transport {self.address}"


class SessionParametersTLV(LDPTLV):
    name = "Common Session Parameters"
    fields_desc = tlv(
        0x0500,
        ShortField("version", 1),
        ShortField("keepalive", 180),
        BitField("on_demand", 0, 1),
        BitField("loop_detection", 0, 1),
        BitField("reserved", 0, 6),
        ByteField("path_limit", 0),
        ShortField("max_pdu", 0),
        IPField("lsr_id", "0.0.0.0"),
        ShortField("label_space", 0),
    )

    def mysummary(self) -> str:
        discipline = "on demand" if self.on_demand else "unsolicited"
        return f"to {self.lsr_id}:{self.label_space} keepalive {self.keepalive}s {discipline}"


class _LabelRange(Item):
    by_type = {}
    fixed_size = 8


class ATMLabelRange(_LabelRange):
    name = "ATM Label Range"
    fields_desc = [
        BitField("reserved1", 0, 4),
        BitField("min_vpi", 0, 12),
        ShortField("min_vci", 0),
        BitField("reserved2", 0, 4),
        BitField("max_vpi", 0, 12),
        ShortField("max_vci", 0),
    ]


class FrameRelayLabelRange(_LabelRange):
    name = "Frame Relay Label Range"
    fields_desc = [
        BitField("reserved1", 0, 7),
        BitEnumField("width", 0, 2, {0: "10 bits", 2: "23 bits"}),
        BitField("min_dlci", 0, 23),
        BitField("reserved2", 0, 9),
        BitField("max_dlci", 0, 23),
    ]


def _circuits(merges: list[str], label_range: type[_LabelRange]) -> list[AnyField]:
    return [
        BitEnumField("merge", 0, 2, dict(enumerate(merges))),
        BitFieldLenField("range_count", None, 4, count_of="ranges"),
        BitField("unidirectional", 0, 1),
        BitField("reserved", 0, 25),
        ItemsField("ranges", label_range),
    ]


class ATMSessionTLV(LDPTLV):
    name = "ATM Session Parameters"
    fields_desc = tlv(0x0501, *_circuits(["no", "VP", "VC", "VP and VC"], ATMLabelRange))


class FrameRelaySessionTLV(LDPTLV):
    name = "Frame Relay Session Parameters"
    fields_desc = tlv(0x0502, *_circuits(["no", "yes"], FrameRelayLabelRange))


class CapabilityTLV(LDPTLV):
    """Announces or withdraws the capability that its `type` names (RFC 5561, section 3)."""

    name = "Capability Parameter"
    fields_desc = tlv(
        0x0506, BitField("announced", 1, 1), BitField("reserved", 0, 7), XStrField("data", b""), u=1
    )

    def mysummary(self) -> str:
        return ("+" if self.announced else "-") + CAPABILITIES.get(self.type, f"{self.type:#06x}")


LDPTLV.by_type.update(dict.fromkeys(CAPABILITIES, CapabilityTLV))

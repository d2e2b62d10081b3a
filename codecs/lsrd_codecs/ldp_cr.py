"""Defines Scapy layers for the TLVs of CR-LDP, such as explicit routes (RFC 3212, section 4)."""

from scapy.fields import (
    AnyField,
    BitEnumField,
    BitField,
    ByteEnumField,
    ByteField,
    FlagsField,
    IEEEFloatField,
    IP6Field,
    IPField,
    ShortField,
    XIntField,
)

from lsrd_codecs.ldp_fields import ItemsField, summaries
from lsrd_codecs.ldp_tlv import LDPTLV, tlv


class ExplicitRouteTLV(LDPTLV):
    name = "Explicit Route"
    fields_desc = tlv(0x0800, ItemsField("hops", LDPTLV))

    def mysummary(self) -> str:
        return f"via {summaries(self.hops, ', ')}"


def _hop(kind: int, reserved: int, *node: AnyField) -> list[AnyField]:
    return tlv(kind, BitField("loose", 0, 1), BitField("reserved", 0, reserved), *node)


def _hop_summary(hop: LDPTLV, node: str) -> str:
    return f"{node} (loose)" if hop.loose else node


class IPv4HopTLV(LDPTLV):
    name = "IPv4 Prefix ER-Hop"
    fields_desc = _hop(0x0801, 23, ByteField("prefix_len", 32), IPField("address", "0.0.0.0"))

    def mysummary(self) -> str:
        return _hop_summary(self, f"{self.address}/{self.prefix_len}")


class IPv6HopTLV(LDPTLV):
    name = "IPv6 Prefix ER-Hop"
    fields_desc = _hop(0x0802, 23, ByteField("prefix_len", 128), IP6Field("address", "::"))

    def mysummary(self) -> str:
        return _hop_summary(self, f"{self.address}/{self.prefix_len}")


class ASHopTLV(LDPTLV):
    name = "Autonomous System ER-Hop"
    fields_desc = _hop(0x0803, 15, ShortField("number", 0))

    def mysummary(self) -> str:
        return _hop_summary(self, f"AS {self.number}")


class LSPHopTLV(LDPTLV):
    name = "LSPID ER-Hop"
    fields_desc = _hop(0x0804, 15, ShortField("number", 0), IPField("ingress", "0.0.0.0"))

    def mysummary(self) -> str:
        return _hop_summary(self, f"LSP {self.number} of {self.ingress}")


class TrafficParametersTLV(LDPTLV):
    """The traffic of a CR-LSP. Rates are in bytes a second, and bursts in bytes."""

    name = "Traffic Parameters"
    fields_desc = tlv(
        0x0810,
        FlagsField("negotiable", 0, 8, ["pdr", "pbs", "cdr", "cbs", "ebs", "weight"]),
        ByteEnumField("frequency", 0, {0: "unspecified", 1: "frequent", 2: "very frequent"}),
        ByteField("reserved", 0),
        ByteField("weight", 0),
        *(IEEEFloatField(name, 0) for name in ("pdr", "pbs", "cdr", "cbs", "ebs")),
    )


class PreemptionTLV(LDPTLV):
    name = "Preemption"
    fields_desc = tlv(
        0x0820,
        ByteField("setup_priority", 4),
        ByteField("holding_priority", 4),
        ShortField("reserved", 0),
    )


class LSPIDTLV(LDPTLV):
    """Identifies a CR-LSP. Its length is 8, as in the figure of section 4.5, whose text says 4."""

    name = "LSPID"
    fields_desc = tlv(
        0x0821,
        BitField("reserved", 0, 12),
        BitEnumField("action", 0, 4, {0: "set up", 1: "modify"}),
        ShortField("number", 0),
        IPField("ingress", "0.0.0.0"),
    )

    def mysummary(self) -> str:
        return f"LSP {self.number} of {self.ingress}"


class ResourceClassTLV(LDPTLV):
    name = "Resource Class"
    fields_desc = tlv(0x0822, XIntField("colors", 0))


class RoutePinningTLV(LDPTLV):
    name = "Route Pinning"
    fields_desc = tlv(0x0823, BitField("pinned", 1, 1), BitField("reserved", 0, 31))

"""Defines Scapy layers for LDP's wildcard, prefix and CR-LSP FEC elements.

The formats are those of RFC 5036, section 3.4.1, and RFC 3212, section 4.10.
"""

# ruff: noqa: RUF012

from scapy.fields import ByteField, XStrField

from lsrd_codecs.ldp_fields import Item, PrefixField, ShortFamilyField


class FECElement(Item):
    """Any FEC element.

    It has no length field, so one of an unknown type takes the rest of the TLV.
    """

    name = "FEC Element"
    by_type = {}
    fields_desc = [ByteField("type", 0), XStrField("value", b"")]
    type_size = 1

    @classmethod
    def size(cls, s: bytes) -> int:
        layer = cls.layer_for(s)
        return len(s) if layer is FECElement else layer.fixed_size or layer.size(s)

    def mysummary(self) -> str:
        return f"FEC type {self.type}"


class WildcardFEC(FECElement):
    name = "Wildcard FEC Element"
    fields_desc = [ByteField("type", 1)]
    fixed_size = 1

    def mysummary(self) -> str:
        return "wildcard"


class PrefixFEC(FECElement):
    name = "Prefix FEC Element"
    fields_desc = [
        ByteField("type", 2),
        ShortFamilyField("family", of="prefix"),
        PrefixField("prefix", "0.0.0.0/0"),
    ]

    @classmethod
    def size(cls, s: bytes) -> int:
        return 4 + (int.from_bytes(s[3:4]) + 7) // 8

    def mysummary(self) -> str:
        return str(self.prefix)


class CRLSPFEC(FECElement):
    """Refers to the LSP that the message's LSPID TLV names."""

    name = "CR-LSP FEC Element"
    fields_desc = [ByteField("type", 4)]
    fixed_size = 1

    def mysummary(self) -> str:
        return "CR-LSP"

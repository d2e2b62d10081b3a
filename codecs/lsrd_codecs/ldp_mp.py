"""Defines Scapy layers for multipoint LDP (mLDP): its FEC elements, opaque values and status TLV.

Section numbers are those of RFC 6388. The opaque values for in-band signalling are from RFC 6826.
"""

# ruff: noqa: RUF012

from ipaddress import ip_address

from scapy.fields import (
    AnyField,
    ByteEnumField,
    ByteField,
    FieldLenField,
    IntField,
    IP6Field,
    IPField,
    ShortField,
    XStrField,
)
from scapy.packet import Packet

from lsrd_codecs.fields import AddressField
from lsrd_codecs.ldp_fec import FECElement
from lsrd_codecs.ldp_fields import Item, ItemsField, ShortFamilyField, summaries
from lsrd_codecs.ldp_tlv import LDPTLV, tlv

_EXTENDED = 255


def _element(kind: int, *value: AnyField) -> list[AnyField]:
    return [ByteField("type", kind), ShortField("len", None), *value]


class _Element(Item):
    """An element with a type of one byte, a length of two bytes, and a value."""

    type_size = 1

    @classmethod
    def length_at(cls, s: bytes) -> int:
        return 1

    @classmethod
    def size(cls, s: bytes) -> int:
        at = cls.length_at(s)
        return at + 2 + int.from_bytes(s[at : at + 2])

    def post_build(self, pkt: bytes, pay: bytes) -> bytes:
        if self.len is None:
            at = self.length_at(pkt)
            pkt = pkt[:at] + len(pkt[at + 2 :]).to_bytes(2) + pkt[at + 2 :]
        return pkt + pay


class OpaqueValue(_Element):
    """Any element of an opaque value, as bytes (section 2.3)."""

    name = "Opaque Value"
    by_type = {}
    fields_desc = _element(0, XStrField("value", b""))

    @classmethod
    def length_at(cls, s: bytes) -> int:
        return 3 if s[0] == _EXTENDED else 1

    def mysummary(self) -> str:
        return f"opaque {bytes(self).hex()}"


class ExtendedOpaqueValue(OpaqueValue):
    name = "Extended Opaque Value"
    fields_desc = [
        ByteField("type", _EXTENDED),
        ShortField("extended_type", 0),
        ShortField("len", None),
        XStrField("value", b""),
    ]


class GenericLSPID(OpaqueValue):
    """A number that identifies an LSP at its root (section 2.3.1)."""

    name = "Generic LSP Identifier"
    fields_desc = _element(1, IntField("lsp_id", 0))

    def mysummary(self) -> str:
        return f"id {self.lsp_id}"


class TransitIPv4Source(OpaqueValue):
    """The IPv4 (S, G) that an LSP carries (RFC 6826, section 3.1)."""

    name = "Transit IPv4 Source"
    fields_desc = _element(3, IPField("source", "0.0.0.0"), IPField("group", "0.0.0.0"))

    def mysummary(self) -> str:
        return f"({self.source}, {self.group})"


class TransitIPv6Source(TransitIPv4Source):
    """The IPv6 (S, G) that an LSP carries (RFC 6826, section 3.2)."""

    name = "Transit IPv6 Source"
    fields_desc = _element(4, IP6Field("source", "::"), IP6Field("group", "::"))


class _RootField(AddressField):
    """An address as text, carried after its length in bytes."""

    def addfield(self, pkt: Packet, s: bytes, val: str | None) -> bytes:
        packed = ip_address(val or 0).packed
        return s + bytes([len(packed)]) + packed

    def getfield(self, pkt: Packet, s: bytes) -> tuple[bytes, str]:
        end = 1 + s[0]
        return s[end:], str(ip_address(s[1:end]))


def _multipoint(kind: int) -> list[AnyField]:
    return [
        ByteField("type", kind),
        ShortFamilyField("family", of="root"),
        _RootField("root", "0.0.0.0"),
        FieldLenField("len", None, length_of="opaque"),
        ItemsField("opaque", OpaqueValue, length_from=lambda fec: fec.len),
    ]


class P2MPFEC(FECElement):
    """Names a P2MP LSP by its root and its opaque value (section 2.2)."""

    name = "P2MP FEC Element"
    fields_desc = _multipoint(6)

    @classmethod
    def size(cls, s: bytes) -> int:
        at = 4 + int.from_bytes(s[3:4])
        return at + 2 + int.from_bytes(s[at : at + 2])

    def mysummary(self) -> str:
        kind = str(self.name).removesuffix(" FEC Element")
        return f"{kind} {self.root} {summaries(self.opaque)}".rstrip()


class MP2MPUpFEC(P2MPFEC):
    """Names the direction toward the root of an MP2MP LSP (section 3.2)."""

    name = "MP2MP-up FEC Element"
    fields_desc = _multipoint(7)


class MP2MPDownFEC(P2MPFEC):
    name = "MP2MP-down FEC Element"
    fields_desc = _multipoint(8)


class MPStatus(_Element):
    """Any element of an MP Status TLV, as bytes (section 5.1)."""

    name = "MP Status Value"
    by_type = {}
    fields_desc = _element(0, XStrField("value", b""))

    def mysummary(self) -> str:
        return f"MP status type {self.type}"


class MBBStatus(MPStatus):
    """The request or the acknowledgement of make-before-break (section 8.2)."""

    name = "MBB Status"
    fields_desc = _element(1, ByteEnumField("code", 1, {1: "request", 2: "ack"}))

    def mysummary(self) -> str:
        return self.sprintf("MBB %code%")


class MPStatusTLV(LDPTLV):
    """The status of a multipoint LSP (section 5)."""

    name = "LDP MP Status"
    fields_desc = tlv(0x096F, ItemsField("elements", MPStatus), u=1)

    def mysummary(self) -> str:
        return summaries(self.elements)

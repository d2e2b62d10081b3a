"""Defines Scapy layers for LSP ping's echo request and reply, and for their TLVs and FECs.

The formats are those of RFC 8029, section 3, and RFC 6425, sections 3.1 to 3.3, with the older
Downstream Mapping of RFC 4379. Unlike LDP's, these TLVs are padded to a multiple of four bytes.
"""

# ruff: noqa: RUF012

from collections.abc import Callable
from ipaddress import ip_address, ip_interface
from typing import Any

from scapy.fields import (
    AnyField,
    BitField,
    ByteEnumField,
    ByteField,
    Field,
    FieldLenField,
    FlagsField,
    IntField,
    ShortField,
    X3BytesField,
    XByteField,
    XIntField,
    XLongField,
    XStrField,
    XStrLenField,
)
from scapy.layers.inet import UDP
from scapy.packet import Packet, Raw, bind_bottom_up, bind_top_down

from lsrd_codecs.fields import AddressField, ItemListField, ListItem
from lsrd_codecs.ldp_fields import (
    Item,
    ItemsField,
    ShortFamilyField,
    UncachedPacket,
    framed_size,
    summaries,
    with_length,
)

ECHO_PORT = 3503

_HEADER = 32
_REPLY_MODES = {1: "none", 2: "UDP", 3: "UDP with Router Alert", 4: "control channel"}
RETURN_CODES = {  # section 3.1
    0: "none",
    1: "malformed request",
    2: "TLV not understood",
    3: "egress",
    4: "no mapping",
    5: "downstream mismatch",
    6: "upstream interface unknown",
    8: "label switched",
    9: "no MPLS forwarding",
    10: "wrong label",
    11: "no label entry",
    12: "protocol not on interface",
    13: "premature termination",
    14: "see downstream mapping",
    15: "label switched with FEC change",
}
_ADDRESS_TYPES = {1: "IPv4", 2: "IPv4 unnumbered", 3: "IPv6", 4: "IPv6 unnumbered"}
_MULTIPATH_TYPES = {0: "none", 2: "addresses", 4: "ranges", 8: "address mask", 9: "label mask"}
_ADDRESS_SIZES = {1: 4, 2: 4, 3: 16, 4: 16}
_INTERFACE_SIZES = {1: 4, 2: 4, 3: 16, 4: 4}


class _PaddingField(Field[bytes | None, bytes]):
    """A TLV's padding, or None for the usual zeros. `PaddedItem` reads and writes it."""

    def addfield(self, pkt: Packet, s: bytes, val: bytes | None) -> bytes:
        return s

    def getfield(self, pkt: Packet, s: bytes) -> tuple[bytes, bytes | None]:
        return s, pkt.fields[self.name]

    def randval(self) -> Any:
        return None


def tlv(kind: int, *value: AnyField) -> list[AnyField]:
    """Return the fields of a TLV: its type, its length, the given fields, and its padding."""
    header = ShortField("type", kind), ShortField("len", None)
    return [*header, *value, _PaddingField("padding", None)]


class PaddedItem(Item):
    """A TLV or a sub-TLV. Its length leaves out its padding."""

    fields_desc = tlv(0, XStrField("value", b""))

    @classmethod
    def size(cls, s: bytes) -> int:
        """Return the size with the padding, which the last TLV of a message may lack."""
        size = framed_size(s)
        return max(size, min(size + -size % 4, len(s)))

    def pre_dissect(self, s: bytes) -> bytes:
        end = framed_size(s)
        padding = s[end : self.size(s)]
        self.fields["padding"] = None if padding == bytes(-end % 4) else padding
        return s[:end] + s[end + len(padding) :]

    def post_build(self, pkt: bytes, pay: bytes) -> bytes:
        padding = bytes(-len(pkt) % 4) if self.padding is None else self.padding
        return with_length(self, pkt) + padding + pay

    def mysummary(self) -> str:
        return f"{self.name} {self.type}" if "value" in self.fieldtype else str(self.name)


class SizedAddressField(AddressField):
    """An address as text. `size_from` tells from other fields whether it has 4 bytes or 16."""

    __slots__ = ["size_from"]

    def __init__(self, name: str, size_from: Callable[[Packet], int], default: str = "0.0.0.0"):
        super().__init__(name, default)
        self.size_from = size_from

    def addfield(self, pkt: Packet, s: bytes, val: str | None) -> bytes:
        return s + ip_address(val or 0).packed

    def getfield(self, pkt: Packet, s: bytes) -> tuple[bytes, str]:
        size = self.size_from(pkt)
        if len(s) < size:
            raise ValueError(f"no address of {size} bytes in {len(s)}")
        return s[size:], str(ip_address(s[:size]))


class WholePrefixField(SizedAddressField):
    """Text such as 10.1.0.0/16, carried as a whole address and then a length in bits."""

    def addfield(self, pkt: Packet, s: bytes, val: str | None) -> bytes:
        prefix = ip_interface(val or 0)
        return s + prefix.ip.packed + bytes([prefix.network.prefixlen])

    def getfield(self, pkt: Packet, s: bytes) -> tuple[bytes, str]:
        rest, address = super().getfield(pkt, s)
        return rest[1:], str(ip_interface(f"{address}/{rest[0]}"))


# The FECs with which a request names the LSP that it tests (RFC 8029, 3.2; RFC 6425, 3.1.2)


class EchoFEC(PaddedItem):
    """Any sub-TLV of a Target FEC Stack, with its value as bytes."""

    name = "FEC type"
    by_type = {}


class EchoIPv4FEC(EchoFEC):
    name = "LDP IPv4 prefix"
    fields_desc = tlv(1, WholePrefixField("prefix", lambda _: 4, "0.0.0.0/0"))

    def mysummary(self) -> str:
        return str(self.prefix)


class EchoIPv6FEC(EchoIPv4FEC):
    name = "LDP IPv6 prefix"
    fields_desc = tlv(2, WholePrefixField("prefix", lambda _: 16, "::/0"))


class EchoGenericFEC(EchoIPv4FEC):
    """A prefix, from a sender that does not know which protocol bound its label (3.2.15)."""

    name = "Generic IPv4 prefix"
    fields_desc = tlv(14, WholePrefixField("prefix", lambda _: 4, "0.0.0.0/0"))


class EchoNilFEC(EchoFEC):
    """The placeholder for a reserved label (section 3.2.17)."""

    name = "Nil FEC"
    fields_desc = tlv(16, BitField("label", 0, 20), BitField("reserved", 0, 12))


class _RootLengthField(ByteField):
    """The length of the root's address. If it is None, it is computed from `root`."""

    def i2m(self, pkt: Packet | None, x: Any) -> int:
        return len(ip_address(pkt.root).packed) if x is None and pkt is not None else int(x)


def _multipoint(kind: int) -> list[AnyField]:
    return tlv(
        kind,
        ShortFamilyField("family", of="root"),
        _RootLengthField("root_len", None),
        SizedAddressField("root", lambda fec: fec.root_len),
        FieldLenField("opaque_len", None, length_of="opaque"),
        XStrLenField("opaque", b"", length_from=lambda fec: fec.opaque_len),
    )


class EchoP2MPFEC(EchoFEC):
    """An mLDP P2MP LSP. `opaque` is the whole opaque value, with its types and lengths."""

    name = "P2MP"
    fields_desc = _multipoint(19)

    def is_complete(self) -> bool:
        sizes = (self.family, self.root_len) in ((1, 4), (2, 16))
        return super().is_complete() and sizes and self.opaque_len == len(self.opaque)

    def mysummary(self) -> str:
        return f"{self.name} root {self.root} opaque {self.opaque.hex()}"


class EchoMP2MPFEC(EchoP2MPFEC):
    name = "MP2MP"
    fields_desc = _multipoint(20)


# The message and its TLVs


def _addresses() -> list[SizedAddressField]:
    """Return the address and interface fields. An unnumbered interface 7 reads as 0.0.0.7."""
    return [
        SizedAddressField("address", lambda each: _ADDRESS_SIZES[each.address_type]),
        SizedAddressField("interface", lambda each: _INTERFACE_SIZES[each.address_type]),
    ]


class EchoTLV(PaddedItem):
    """Any TLV, with its value as bytes."""

    name = "TLV"
    by_type = {}


class TargetFECStackTLV(EchoTLV):
    """The FECs to be checked. The first is that of the top label."""

    name = "Target FEC Stack"
    fields_desc = tlv(1, ItemsField("fecs", EchoFEC))

    def mysummary(self) -> str:
        return summaries(self.fecs, ", ")


class PadTLV(EchoTLV):
    name = "Pad"
    fields_desc = tlv(3, ByteEnumField("action", 1, {1: "drop", 2: "copy"}), XStrField("pad", b""))


class VendorTLV(EchoTLV):
    name = "Vendor Enterprise Number"
    fields_desc = tlv(5, IntField("vendor", 0))


class ReceivedLabel(ListItem):
    name = "Received Label"
    fields_desc = [
        BitField("label", 16, 20),
        BitField("cos", 0, 3),
        BitField("s", 1, 1),
        ByteField("ttl", 255),
    ]


class InterfaceStackTLV(EchoTLV):
    """The interface on which the request arrived, and its labels (section 3.7)."""

    name = "Interface and Label Stack"
    fields_desc = tlv(
        7,
        ByteEnumField("address_type", 1, _ADDRESS_TYPES),
        X3BytesField("reserved", 0),
        *_addresses(),
        ItemListField("labels", ReceivedLabel),
    )

    def is_complete(self) -> bool:
        return super().is_complete() and not self.len % 4


class ErroredTLV(PaddedItem):
    """A TLV that the responder did not understand, with its value as bytes."""

    name = "TLV"
    by_type = {}


class ErroredTLVsTLV(EchoTLV):
    name = "Errored TLVs"
    fields_desc = tlv(9, ItemsField("tlvs", ErroredTLV))

    def mysummary(self) -> str:
        return f"errored: {summaries(self.tlvs, ', ')}"


class ReplyTOSTLV(EchoTLV):
    name = "Reply TOS Byte"
    fields_desc = tlv(10, XByteField("tos", 0), X3BytesField("reserved", 0))


class Responder(PaddedItem):
    """Any sub-TLV of a P2MP Responder Identifier, with its value as bytes."""

    name = "responder type"
    by_type = {}


class IPv4NodeResponder(Responder):
    """Asks only the router with this address to answer."""

    name = "IPv4 Node Address"
    fields_desc = tlv(3, SizedAddressField("address", lambda _: 4))

    def mysummary(self) -> str:
        return f"responder {self.address}"


class IPv6NodeResponder(IPv4NodeResponder):
    name = "IPv6 Node Address"
    fields_desc = tlv(4, SizedAddressField("address", lambda _: 16, "::"))


class IPv4EgressResponder(Responder):
    """Asks each router on the path to this address to answer. Only RSVP-TE knows that path."""

    name = "IPv4 Egress Address"
    fields_desc = tlv(1, SizedAddressField("address", lambda _: 4))


class IPv6EgressResponder(IPv4EgressResponder):
    name = "IPv6 Egress Address"
    fields_desc = tlv(2, SizedAddressField("address", lambda _: 16, "::"))


class ResponderTLV(EchoTLV):
    name = "P2MP Responder Identifier"
    fields_desc = tlv(11, ItemsField("responders", Responder))

    def mysummary(self) -> str:
        return summaries(self.responders, ", ")


class JitterTLV(EchoTLV):
    name = "Echo Jitter"
    fields_desc = tlv(12, IntField("milliseconds", 0))

    def mysummary(self) -> str:
        return f"jitter {self.milliseconds}ms"


class DownstreamDetail(PaddedItem):
    """Any sub-TLV of a Downstream Detailed Mapping, with its value as bytes."""

    name = "detail"
    by_type = {}


class DownstreamLabel(ReceivedLabel):
    name = "Downstream Label"
    fields_desc = [*ReceivedLabel.fields_desc[:-1], ByteField("protocol", 3)]  # 3 is LDP


class DownstreamLabels(DownstreamDetail):
    """The labels toward the downstream router, including any implicit null (section 3.4.1.2)."""

    name = "Label Stack"
    fields_desc = tlv(2, ItemListField("labels", DownstreamLabel))

    def is_complete(self) -> bool:
        return super().is_complete() and not self.len % 4

    def mysummary(self) -> str:
        return " ".join(["label", *(str(each.label) for each in self.labels)])


class DownstreamMultipath(DownstreamDetail):
    """The addresses or labels with which a request takes this next hop (section 3.4.1.1)."""

    name = "Multipath Data"
    fields_desc = tlv(
        1,
        ByteEnumField("multipath_type", 0, _MULTIPATH_TYPES),
        FieldLenField("multipath_len", None, length_of="multipath"),
        ByteField("reserved", 0),
        XStrLenField("multipath", b"", length_from=lambda each: each.multipath_len),
    )

    def is_complete(self) -> bool:
        return super().is_complete() and self.multipath_len == len(self.multipath)


def _next_hop() -> list[AnyField]:
    """Return the fields with which both kinds of downstream mapping begin."""
    return [
        ShortField("mtu", 1500),
        ByteEnumField("address_type", 1, _ADDRESS_TYPES),
        FlagsField("flags", 0, 8, "NI"),
        *_addresses(),
    ]


class DownstreamMappingTLV(EchoTLV):
    """The TLV that `DownstreamTLV` replaces, which many routers still send (RFC 4379, 3.3)."""

    name = "Downstream Mapping"
    fields_desc = tlv(
        2,
        *_next_hop(),
        ByteEnumField("multipath_type", 0, _MULTIPATH_TYPES),
        ByteField("depth_limit", 0),
        FieldLenField("multipath_len", None, length_of="multipath"),
        XStrLenField("multipath", b"", length_from=lambda each: each.multipath_len),
        ItemListField("labels", DownstreamLabel),
    )

    def is_complete(self) -> bool:
        has_whole_labels = super().is_complete() and not (self.len - self.multipath_len) % 4
        return has_whole_labels and self.multipath_len == len(self.multipath)

    def mysummary(self) -> str:
        labels = (f"label {each.label}" for each in self.labels)
        return " ".join(["downstream", self.address, *labels])


class DownstreamTLV(EchoTLV):
    name = "Downstream Detailed Mapping"
    fields_desc = tlv(
        20,
        *_next_hop(),
        ByteEnumField("code", 0, RETURN_CODES),
        ByteField("subcode", 0),
        FieldLenField("details_len", None, length_of="details"),
        ItemsField("details", DownstreamDetail, lambda each: each.details_len),
    )

    def mysummary(self) -> str:
        return f"downstream {self.address} {summaries(self.details)}".rstrip()


class MPLSEcho(UncachedPacket):
    """An echo request or reply. Its times are NTP's: 32 bits of seconds, and 32 of a fraction."""

    name = "MPLS Echo"
    fields_desc = [
        ShortField("version", 1),
        FlagsField("flags", 0, 16, "VTR"),
        ByteEnumField("type", 1, {1: "request", 2: "reply"}),
        ByteEnumField("reply_mode", 2, _REPLY_MODES),
        ByteEnumField("code", 0, RETURN_CODES),
        ByteField("subcode", 0),
        XIntField("handle", 0),
        IntField("sequence", 1),
        XLongField("sent", 0),
        XLongField("received", 0),
        ItemsField("tlvs", EchoTLV),
    ]

    @classmethod
    def dispatch_hook(cls, _pkt: bytes = b"", *args: Any, **kwargs: Any) -> type[Packet]:
        return Raw if 0 < len(_pkt) < _HEADER else cls

    def mysummary(self) -> str:
        head = self.sprintf("MPLS Echo %type% %sequence%" + " %code%" * bool(self.code))
        return f"{head} {summaries(self.tlvs)}".rstrip()


bind_top_down(UDP, MPLSEcho, sport=ECHO_PORT, dport=ECHO_PORT)
bind_bottom_up(UDP, MPLSEcho, dport=ECHO_PORT)
bind_bottom_up(UDP, MPLSEcho, sport=ECHO_PORT)

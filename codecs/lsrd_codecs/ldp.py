"""Defines Scapy layers for LDP's PDU and its messages (RFC 5036, sections 3.1 and 3.5).

Scapy's own LDP builds prefixes wrongly and loses optional TLVs. Here a message is a list of TLVs,
so any message can be built, valid or not, and whatever is read is written back the same.
"""

# ruff: noqa: RUF012

from typing import Any

from scapy.fields import AnyField, BitField, IntField, IPField, ShortField, XBitField, XStrField
from scapy.layers.inet import TCP, UDP
from scapy.packet import Packet, Raw, bind_bottom_up, bind_layers, bind_top_down

from lsrd_codecs.ldp_fields import (
    HEADER,
    Item,
    ItemsField,
    UncachedPacket,
    framed_size,
    summaries,
    with_length,
)
from lsrd_codecs.ldp_tlv import LDPTLV

LDP_PORT = 646

_VERSION = 1
_IDENTIFIER = 6


def _header(kind: int) -> list[AnyField]:
    return [
        BitField("u", 0, 1),
        XBitField("type", kind, 15),
        ShortField("len", None),
        IntField("id", 0),
    ]


def _message(kind: int) -> list[AnyField]:
    return [*_header(kind), ItemsField("tlvs", LDPTLV)]


class LDPMessage(Item):
    """Any message, with its parameters as bytes, since a vendor's need not be TLVs."""

    name = "LDP Message"
    by_type = {}
    type_mask = 0x7FFF
    fields_desc = [*_header(0), XStrField("value", b"")]

    def post_build(self, pkt: bytes, pay: bytes) -> bytes:
        return with_length(self, pkt) + pay

    def mysummary(self) -> str:
        if type(self) is LDPMessage:
            return f"message {self.type:#06x}"
        return f"{self.name} {summaries(self.tlvs)}".rstrip()


class LDPNotification(LDPMessage):
    name = "Notification"
    fields_desc = _message(0x0001)


class LDPHello(LDPMessage):
    name = "Hello"
    fields_desc = _message(0x0100)


class LDPInitialization(LDPMessage):
    name = "Initialization"
    fields_desc = _message(0x0200)


class LDPKeepAlive(LDPMessage):
    name = "KeepAlive"
    fields_desc = _message(0x0201)


class LDPCapability(LDPMessage):
    """Announces or withdraws capabilities during a session (RFC 5561, section 4)."""

    name = "Capability"
    fields_desc = _message(0x0202)


class LDPAddress(LDPMessage):
    name = "Address"
    fields_desc = _message(0x0300)


class LDPAddressWithdraw(LDPMessage):
    name = "Address Withdraw"
    fields_desc = _message(0x0301)


class LDPLabelMapping(LDPMessage):
    name = "Label Mapping"
    fields_desc = _message(0x0400)


class LDPLabelRequest(LDPMessage):
    name = "Label Request"
    fields_desc = _message(0x0401)


class LDPLabelWithdraw(LDPMessage):
    name = "Label Withdraw"
    fields_desc = _message(0x0402)


class LDPLabelRelease(LDPMessage):
    name = "Label Release"
    fields_desc = _message(0x0403)


class LDPLabelAbort(LDPMessage):
    name = "Label Abort"
    fields_desc = _message(0x0404)


class LDP(UncachedPacket):
    """An LDP PDU. The next PDU in the same TCP segment is its payload."""

    name = "LDP"
    fields_desc = [
        ShortField("version", _VERSION),
        ShortField("len", None),
        IPField("lsr_id", "0.0.0.0"),
        ShortField("label_space", 0),
        ItemsField("messages", LDPMessage, length_from=lambda pdu: pdu.len - _IDENTIFIER),
    ]

    @classmethod
    def dispatch_hook(cls, _pkt: bytes | None = None, *args: Any, **kwargs: Any) -> type[Packet]:
        """Return `Raw` for a TCP segment that begins in the middle of a PDU."""
        if _pkt and (len(_pkt) < HEADER + _IDENTIFIER or int.from_bytes(_pkt[:2]) != _VERSION):
            return Raw
        return cls

    @classmethod
    def tcp_reassemble(cls, data: bytes, *_: Any) -> Packet | None:
        """Return the PDUs once the data ends where a PDU does, for `sniff(session=TCPSession)`."""
        end = 0
        while end < len(data):
            end += framed_size(data[end : end + HEADER])
        return cls(data) if end == len(data) else None

    def post_build(self, pkt: bytes, pay: bytes) -> bytes:
        return with_length(self, pkt) + pay

    def mysummary(self) -> Any:
        text = f"LDP {self.lsr_id}:{self.label_space} {summaries(self.messages, '; ')}"
        return text.rstrip(), [LDP]  # the list makes Scapy summarise earlier PDUs too


bind_layers(LDP, LDP)
for _transport in UDP, TCP:
    bind_bottom_up(_transport, LDP, dport=LDP_PORT)
    bind_bottom_up(_transport, LDP, sport=LDP_PORT)
bind_top_down(UDP, LDP, sport=LDP_PORT, dport=LDP_PORT)
bind_top_down(TCP, LDP, dport=LDP_PORT)

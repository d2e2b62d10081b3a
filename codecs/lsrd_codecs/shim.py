"""Defines the Scapy layer for an MPLS label (RFC 3032), and lsrd's reserved labels X, Y and Z.

Those three are from the BLAC paper (Samadian-Barzoki et al.). The control word that a hitless
stream has under its label is here too.
"""

# ruff: noqa: RUF012

from scapy.contrib.mpls import MPLS
from scapy.fields import BitEnumField, BitField, ByteField
from scapy.layers.inet import IP
from scapy.layers.inet6 import IPv6
from scapy.layers.l2 import CookedLinux, Ether
from scapy.packet import Packet, bind_bottom_up, split_bottom_up

from lsrd_codecs.bier import BIER, NIBBLE
from lsrd_codecs.fields import always_summarise

X = 4
"""Marks a control message between routers."""
Y = 5
"""Goes above the label of a broadcast tree."""
Z = 6
"""Goes above the label of a multicast tree."""

_NAMES = {0: "IPv4-null", 1: "router-alert", 2: "IPv6-null", X: "X", Y: "Y", Z: "Z"}


class ControlWord(Packet):
    """The number of a hitless stream's packet (RFC 8964, section 4.2.1)."""

    name = "Control word"
    fields_desc = [BitField("zero", 0, 4), BitField("sequence", 0, 28)]

    def guess_payload_class(self, payload: bytes) -> type[Packet]:
        return _multicast_layer(payload) or self.default_payload_class(payload)

    def mysummary(self) -> str:
        return self.sprintf("sequence %sequence%")

    _do_summary = always_summarise


def _multicast_layer(packet: bytes) -> type[Packet] | None:
    """Return the layer of what begins as an IP multicast packet does.

    That tells a hitless stream from an Ethernet pseudowire, whose control word also begins with 0.
    """
    if len(packet) >= 20 and packet[0] >> 4 == 4 and packet[16] >> 4 == 0xE:
        return IP
    return IPv6 if len(packet) >= 40 and packet[0] >> 4 == 6 and packet[24] == 0xFF else None


class Shim(MPLS):
    """Scapy's MPLS, with names for reserved labels and a default TTL of 255.

    `packet[MPLS]` still finds it.
    """

    name = "MPLS"
    match_subclass = True
    fields_desc = [
        BitEnumField("label", 16, 20, _NAMES),
        BitField("cos", 0, 3),
        BitField("s", 1, 1),  # cleared by stacking another shim on this one
        ByteField("ttl", 255),
    ]

    def guess_payload_class(self, payload: bytes) -> type[Packet]:
        if self.s and _multicast_layer(payload[4:]) and payload[0] >> 4 == 0:
            return ControlWord
        if self.s and payload and payload[0] >> 4 == NIBBLE:  # Scapy would choose its own BIER
            return BIER if BIER.begins(payload) else self.default_payload_class(payload)
        guess: type[Packet] = super().guess_payload_class(payload)  # type: ignore[no-untyped-call]
        return Shim if guess is MPLS else guess

    def mysummary(self) -> str:
        return self.sprintf("MPLS %label%")

    _do_summary = always_summarise


split_bottom_up(Ether, MPLS, type=0x8847)
for _ethertype in (0x8847, 0x8848):
    bind_bottom_up(Ether, Shim, type=_ethertype)
    bind_bottom_up(CookedLinux, Shim, proto=_ethertype)  # as `tcpdump -i any` captures

"""Defines the Scapy layer for an MPLS label (RFC 3032), and lsrd's reserved labels X, Y and Z.

Those three are from the BLAC paper (Samadian-Barzoki et al.).
"""

# ruff: noqa: RUF012

from scapy.contrib.mpls import MPLS
from scapy.fields import BitEnumField, BitField, ByteField
from scapy.layers.l2 import CookedLinux, Ether
from scapy.packet import Packet, bind_bottom_up, split_bottom_up

X = 4
"""Marks a control message between routers."""
Y = 5
"""Goes above the label of a broadcast tree."""
Z = 6
"""Goes above the label of a multicast tree."""

_NAMES = {0: "IPv4-null", 1: "router-alert", 2: "IPv6-null", X: "X", Y: "Y", Z: "Z"}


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
        guess: type[Packet] = super().guess_payload_class(payload)  # type: ignore[no-untyped-call]
        return Shim if guess is MPLS else guess

    def mysummary(self) -> str:
        return self.sprintf("MPLS %label%")

    def _do_summary(self) -> tuple[int, str, list[type[Packet]]]:
        # Scapy asks only the topmost layers to describe themselves, and labels always matter.
        _, rest, needed = self.payload._do_summary()
        return 1, " / ".join(filter(None, (self.mysummary(), rest))), needed


split_bottom_up(Ether, MPLS, type=0x8847)
for _ethertype in (0x8847, 0x8848):
    bind_bottom_up(Ether, Shim, type=_ethertype)
    bind_bottom_up(CookedLinux, Shim, proto=_ethertype)  # as `tcpdump -i any` captures

"""Defines the Scapy layer for the BIER header (RFC 8296, section 2), after its label.

Scapy has a layer of that name too, whose length codes and protocol numbers are not the RFC's.
"""

# ruff: noqa: RUF012

from typing import Any

from scapy.fields import BitEnumField, BitField, Field, ShortField
from scapy.layers.inet import IP
from scapy.layers.inet6 import IPv6
from scapy.packet import Packet, bind_layers
from scapy.volatile import RandChoice

from lsrd_codecs.fields import always_summarise

NIBBLE = 0b0101
_LENGTHS = {code: 32 << code for code in range(1, 8)}
_FIXED_HEADER = 8
_PROTOCOLS = {1: "MPLS", 2: "upstream-assigned MPLS", 3: "Ethernet", 4: "IPv4", 5: "OAM", 6: "IPv6"}
_LONGEST_SUMMARY = 8


class BitStringField(Field[list[int], bytes]):
    """The positions that are set. Position 1 is the lowest bit of the last byte."""

    islist = 1

    def __init__(self, name: str) -> None:
        super().__init__(name, [])

    def addfield(self, pkt: Packet, s: bytes, val: list[int] | None) -> bytes:
        length = _LENGTHS.get(pkt.bsl, 0)
        if any(not 1 <= position <= length for position in val or ()):
            raise ValueError(f"with bsl={pkt.bsl}, a bit's position is from 1 to {length}")
        return s + sum(1 << position - 1 for position in set(val or ())).to_bytes(length // 8)

    def getfield(self, pkt: Packet, s: bytes) -> tuple[bytes, list[int]]:
        size = _LENGTHS.get(pkt.bsl, 0) // 8
        if not 0 < size <= len(s):
            raise ValueError(f"no bit string of length code {pkt.bsl} in {len(s)} bytes")
        digits = reversed(f"{int.from_bytes(s[:size]):b}")
        return s[size:], [position for position, digit in enumerate(digits, 1) if digit == "1"]

    def randval(self) -> Any:
        return RandChoice([], [1], [2, 64])


class BIER(Packet):
    """`bsl` is the code of the bit string's length: 1 for 64 bits, and 3 for the default of 256."""

    name = "BIER"
    fields_desc = [
        BitField("nibble", NIBBLE, 4),
        BitField("version", 0, 4),
        BitEnumField("bsl", 3, 4, {code: f"{bits} bits" for code, bits in _LENGTHS.items()}),
        BitField("entropy", 0, 20),
        BitField("oam", 0, 2),
        BitField("reserved", 0, 2),
        BitField("dscp", 0, 6),
        BitEnumField("proto", 4, 6, _PROTOCOLS),
        ShortField("bfir_id", 1),
        BitStringField("bits"),
    ]

    @staticmethod
    def begins(data: bytes) -> bool:
        """Tell whether some bytes begin with a whole header of version 0."""
        length = _LENGTHS.get(data[1] >> 4) if len(data) > 1 and data[0] == NIBBLE << 4 else None
        return length is not None and len(data) >= _FIXED_HEADER + length // 8

    @staticmethod
    def summary_of(bfir_id: int, bits: list[int]) -> str:
        listed = ",".join(map(str, bits[:_LONGEST_SUMMARY])) or "none"
        more = f" and {len(bits) - _LONGEST_SUMMARY} more" if len(bits) > _LONGEST_SUMMARY else ""
        return f"BIER from {bfir_id} bits {listed}{more}"

    def mysummary(self) -> str:
        return self.summary_of(self.bfir_id, self.bits)

    _do_summary = always_summarise


bind_layers(BIER, IP, proto=4)
bind_layers(BIER, IPv6, proto=6)

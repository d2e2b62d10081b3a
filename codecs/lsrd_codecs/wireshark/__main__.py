"""Regenerates the message tables in the Wireshark dissector, `lsrd.lua`, from the Scapy layers."""

from lsrd_codecs.wireshark import DISSECTOR
from lsrd_codecs.wireshark.tables import regenerated

DISSECTOR.write_text(regenerated(DISSECTOR.read_text()))
print(DISSECTOR)

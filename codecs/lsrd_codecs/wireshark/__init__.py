"""Holds `lsrd.lua`, the Wireshark dissector for lsrd's messages, and gives its path.

The dissector's message tables are generated from the Scapy layers. Run `python -m
lsrd_codecs.wireshark` after changing a layer.
"""

from pathlib import Path

DISSECTOR = Path(__file__).with_name("lsrd.lua")

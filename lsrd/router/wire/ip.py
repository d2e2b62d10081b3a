"""The IPv4 header of a control message, read on bytes."""

from ipaddress import IPv4Address

from lsrd.core.codec import Ipv4Packet, verify_checksum
from lsrd.core.message import Malformed
from lsrd.forwarding import ipv4


def ip_protocol_of(packet: bytes) -> int:
    if ipv4.end_of_packet(packet, 0) is None:
        raise Malformed("truncated IP packet, or not IPv4")
    return packet[9]


def is_fragment(packet: bytes) -> bool:
    return bool(ipv4.fragment_field(packet) & (ipv4.MORE_FRAGMENTS | ipv4.FRAGMENT_OFFSET))


def read_ipv4(packet: bytes) -> Ipv4Packet:
    start, end = ipv4.header_length(packet), ipv4.end_of_packet(packet, 0)
    verify_checksum("IP", packet[:start])
    if is_fragment(packet):
        raise Malformed("an IP fragment")
    return Ipv4Packet(IPv4Address(packet[12:16]), IPv4Address(packet[16:20]), packet[start:end])

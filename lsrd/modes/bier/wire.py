"""Encodes and decodes a Join/Prune inside BIER: a label, the BIER header, IP and PIM."""

from ipaddress import IPv6Address

from lsrd.core.codec import BierCodec, ip_protocol_of, read_ipv4
from lsrd.core.message import Malformed
from lsrd.forwarding import bier, ipv4, ipv6, mpls
from lsrd.forwarding.entry import ETH_MPLS
from lsrd.modes.bier.messages import BierJoinPrune
from lsrd.services.neighbors import packets
from lsrd.services.neighbors.packets import PimPacket
from lsrd.services.pim.messages import JoinPrune
from lsrd.services.pim.wire import read_join_prune, write_join_prune

_NETWORK_CONTROL = 6


def _addressed(message: JoinPrune) -> PimPacket:
    """Address a message for one ingress to its router id, as freeRtr does."""
    packet = write_join_prune(message)
    is_for_all = message.upstream.is_unspecified
    return packet if is_for_all else packet._replace(destination=message.upstream)


_PIM, _ = packets.pim_codecs(packets.JOIN_PRUNE, JoinPrune, _addressed, read_join_prune)


def _write(message: BierJoinPrune) -> bytes:
    shim = message.label << 12 | _NETWORK_CONTROL << 9 | mpls.BOTTOM | message.ttl
    protocol = bier.IPV4 if message.contents.address.version == 4 else bier.IPV6
    header = bier.fixed_header(message.length, protocol, message.bfir_id)
    bits, packet = message.bits.to_bytes(message.length // 8), bytes(_PIM.write(message.contents))
    return ETH_MPLS.to_bytes(2) + shim.to_bytes(4) + header + bits + packet


def _read(packet: bytes) -> BierJoinPrune | None:
    if (header := bier.parse(packet, 4)) is None:
        raise Malformed("a BIER header that is truncated, or has a bad version or length")
    pim = _read_pim(header.protocol, packet[header.end :])
    if pim is None:  # RFC 9739, section 3.1
        return None
    if not header.bfir_id:
        raise Malformed("a Join/Prune in BIER from the BFR-id 0")
    contents = read_join_prune(pim, is_on_a_link=False)
    label, ttl = mpls.label_at(packet, 0), packet[3]
    return BierJoinPrune(label, ttl, header.length, header.bfir_id, header.bits, contents)


def _read_pim(protocol: int, packet: bytes) -> PimPacket | None:
    """Return the Join/Prune in a BIER packet's payload, or None if it has something else."""
    if protocol == bier.IPV4 and ip_protocol_of(packet) == ipv4.PIM:
        return packets.read_header(packets.JOIN_PRUNE, *read_ipv4(packet))
    if protocol != bier.IPV6:
        return None
    if (end := ipv6.end_of_packet(packet, 0)) is None:
        raise Malformed("truncated IPv6 packet")
    if packet[6] != ipv4.PIM:
        return None
    ends = IPv6Address(packet[8:24]), IPv6Address(packet[24:40])
    return packets.read_header(packets.JOIN_PRUNE, *ends, packet[ipv6.HEADER : end])


CODECS = (BierCodec(BierJoinPrune, _write, _read),)

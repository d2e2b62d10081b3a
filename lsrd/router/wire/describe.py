"""Describes a captured frame in one line, as `dissect` does, but mostly without Scapy's parsing.

Scapy takes half a millisecond for a frame. Most frames of a capture are UDP datagrams, under labels
or not, and those are read here as bytes. Most of the others are repeats, such as Hellos and the
copies of a flooded message, so Scapy's answers are cached.
"""

from functools import lru_cache
from typing import NamedTuple

from lsrd.router.wire import dissect

# isort: split

from scapy.data import DLT_EN10MB
from scapy.layers.inet import IP, UDP
from scapy.layers.inet6 import IPv6
from scapy.packet import Packet

from lsrd.forwarding import bier, ipv4, ipv6, mpls
from lsrd_codecs import BIER, Shim

_UDP_HEADER = 8
_ETHERTYPES = {4: ipv4.ETH_IPV4.to_bytes(2), 6: ipv6.ETH_IPV6.to_bytes(2)}
_CACHED = 1 << 14
_LONGEST_CACHED_FRAME = 2048


class Description(NamedTuple):
    """What the functions of `dissect` tell about a frame. The fields are `lsrd decode --json`'s."""

    layers: tuple[str, ...]
    labels: tuple[int, ...]
    sequence: int | None
    bier: dict[str, object] | None
    summary: str

    @classmethod
    def of(cls, packet: Packet) -> "Description":
        layers, labels = tuple(dissect.protocols(packet)), tuple(dissect.labels(packet))
        under_labels = dissect.sequence(packet), dissect.bier(packet)
        return cls(layers, labels, *under_labels, dissect.summary(packet))


def describe(frame: bytes, link_type: int = DLT_EN10MB) -> Description:
    """Return the same as `Description.of(dissect(frame, link_type))`."""
    if link_type == DLT_EN10MB:
        if description := _data_frame(frame):
            return description
        if mpls.is_labelled(frame) and ipv4.end_of_packet(frame, mpls.start_of_payload(frame)):
            # The MACs and the top label's TTL change at each hop, and are in no description.
            frame = bytes(12) + frame[12 : mpls.ETHERNET] + mpls.with_ttl(frame[mpls.ETHERNET :], 0)
    return (_cached if len(frame) <= _LONGEST_CACHED_FRAME else _by_scapy)(frame, link_type)


def _by_scapy(frame: bytes, link_type: int) -> Description:
    return Description.of(dissect.dissect(frame, link_type))


_cached = lru_cache(_CACHED)(_by_scapy)


def _data_frame(frame: bytes) -> Description | None:
    """Describe an Ethernet frame that holds an ordinary UDP datagram. Return None for any other."""
    labels, start = mpls.parse(frame)
    layers, words, sequence = ["eth"], ["Ether"], None
    header, bier_fields = None, None
    if labels:
        if start != mpls.end_of_stack(frame):
            return None
        layers.append("mpls")
        words += map(_label, labels)
        if mpls.has_control_word(frame, start):
            sequence = int.from_bytes(frame[start : start + mpls.CONTROL_WORD])
            start += mpls.CONTROL_WORD
            layers.append("hitless")
            words.append(f"sequence {sequence}")
        elif header := bier.parse(frame, start):
            start, bits = header.end, bier.positions(header.bits)
            bier_fields = {"bfir_id": header.bfir_id, "bits": bits}
            layers.append("bier")
            words.append(BIER.summary_of(header.bfir_id, bits))
    if not (endpoints := _endpoints(frame[start:])):
        return None
    version, source, destination, ports = endpoints
    if not labels and frame[12 : mpls.ETHERNET] != _ETHERTYPES[version]:
        return None
    if header and header.protocol != (bier.IPV4 if version == 4 else bier.IPV6):
        return None
    is_multicast = destination[0] >> 4 == 0xE if version == 4 else destination[0] == 0xFF
    if sequence is not None and not is_multicast:
        return None  # the control word is that of a pseudowire
    if not (datagram := _datagram(version, source, destination, ports)):
        return None
    layers += "ip" if version == 4 else "ipv6", "udp"
    return Description(tuple(layers), labels, sequence, bier_fields, " / ".join([*words, datagram]))


def _endpoints(packet: bytes) -> tuple[int, bytes, bytes, bytes] | None:
    """Return the IP version, source, destination and ports of a datagram that has a payload.

    Return None if it has options, extension headers or padding. A capture may have cut it short.
    """
    if len(packet) > ipv4.HEADER and (packet[0], packet[9]) == (0x45, ipv4.UDP):
        if ipv4.fragment_field(packet) & ipv4.FRAGMENT_OFFSET:
            return None
        udp, end = ipv4.HEADER, int.from_bytes(packet[2:4])
        addresses = packet[12:16], packet[16:20]
    elif len(packet) > ipv6.HEADER and (packet[0] >> 4, packet[6]) == (6, ipv4.UDP):
        udp, end = ipv6.HEADER, ipv6.HEADER + int.from_bytes(packet[4:6])
        addresses = packet[8:24], packet[24:40]
    else:
        return None
    end = min(end, udp + int.from_bytes(packet[udp + 4 : udp + 6]))
    if not udp + _UDP_HEADER < len(packet) <= end:
        return None
    return packet[0] >> 4, *addresses, packet[udp : udp + 4]


@lru_cache(_CACHED)
def _label(label: int) -> str:
    return f"MPLS {Shim.label.i2repr(None, label)}"


@lru_cache(_CACHED)
def _datagram(version: int, source: bytes, destination: bytes, ports: bytes) -> str | None:
    """Return the summary of a datagram, or None if Scapy knows a protocol on one of its ports."""
    sport, dport = int.from_bytes(ports[:2]), int.from_bytes(ports[2:])
    for fields, _ in UDP.payload_guess:
        if (fields.get("sport", sport), fields.get("dport", dport)) == (sport, dport):
            return None
    ip = IP if version == 4 else IPv6
    ends = (
        f"{ip.src.i2repr(None, ip.src.m2i(None, address))}:{UDP.sport.i2repr(None, port)}"
        for address, port in ((source, sport), (destination, dport))
    )
    return f"{ip.__name__} / UDP {' > '.join(ends)} / Raw"

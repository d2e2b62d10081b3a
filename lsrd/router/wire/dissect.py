"""Dissects a captured frame with Scapy, for `lsrd decode` and `lsrd lab capture` to print."""

import lsrd.router.wire  # noqa: F401  (binds every installed protocol, and has Scapy load no routes)

# isort: split

from collections.abc import Iterator
from contextlib import suppress
from itertools import groupby

import scapy.layers.vxlan  # noqa: F401  (a link between two machines)
from scapy.config import conf
from scapy.contrib.mpls import MPLS
from scapy.data import DLT_EN10MB
from scapy.layers.igmp import IGMP
from scapy.layers.inet import IP, TCP, UDP
from scapy.layers.ppp import PPP
from scapy.packet import Packet, Padding, Raw, bind_bottom_up

from lsrd_codecs import BIER, ControlWord, LSRBody, PIMv1, Shim
from lsrd_codecs.lsr import protocol_of

# Wireshark's protocol names, by the prefix of a Scapy class name. Others are just lower-cased.
_NAMES = {
    "ControlWord": "hitless",
    "CookedLinux": "sll",
    "Dot1Q": "vlan",
    "Dot3": "eth",
    "Ether": "eth",
    "HDLC": "ppp",
    "ICMPerror": "icmp",
    "ICMPv6": "icmpv6",
    "IGMP": "igmp",
    "IPerror6": "ipv6",
    "IPerror": "ip",
    "IPv6ExtHdrFragment": "ipv6.fraghdr",
    "IPv6ExtHdrHopByHop": "ipv6.hopopts",
    "MPLSEcho": "mpls-echo",
    "PIM": "pim",
    "Shim": "mpls",
    "TCPerror": "tcp",
    "UDPerror": "udp",
}
# Protocols that are recognised by their port, but not dissected.
_BY_PORT = {(TCP, 179): "bgp"}
_DVMRP = 0x13
_MRD = 0x30, 0x31, 0x32  # RFC 4286

for _protocol in 0x0281, 0x0283:  # RFC 3032, section 4.3
    bind_bottom_up(PPP, Shim, proto=_protocol)


def dissect(frame: bytes, link_type: int = DLT_EN10MB) -> Packet:
    """Return a frame as Scapy layers. What cannot be parsed is left as `Raw`."""
    if frame and link_type in conf.l2types.num2layer:
        with suppress(Exception):  # whatever a field happens to raise when its bytes run out
            packet: Packet = conf.l2types.num2layer[link_type](frame)
            for layer in packet.iterpayloads():
                if isinstance(layer, IP) and layer.ihl == 5:
                    layer.fields["options"] = []  # Scapy's IGMP makes up a Router Alert
            return packet
    return Raw(frame)


def protocols(packet: Packet) -> list[str]:
    """Return the names of a packet's protocols, outermost first. A label stack is one `mpls`."""
    names = (name for layer in packet.iterpayloads() for name in _names(layer))
    return [name for name, _ in groupby(names)]


def labels(packet: Packet) -> list[int]:
    """Return a packet's MPLS labels, top first."""
    return [layer.label for layer in packet.iterpayloads() if isinstance(layer, MPLS)]


def sequence(packet: Packet) -> int | None:
    """Return the number in the control word of a hitless stream's packet."""
    word = packet.getlayer(ControlWord)
    return None if word is None else int(word.sequence)


def bier(packet: Packet) -> dict[str, object] | None:
    """Return the BFIR-id of a packet's BIER header, and the positions of its bits."""
    header = packet.getlayer(BIER)
    return None if header is None else {"bfir_id": header.bfir_id, "bits": list(header.bits)}


def summary(packet: Packet) -> str:
    """Return a one-line description of a packet, with its IP addresses."""
    try:
        line = packet.summary()
    except Exception:  # a layer's summary may count on fields that were cut off
        return " / ".join(str(layer.name) for layer in packet.iterpayloads())
    ip = packet.getlayer(IP)
    if ip and (source := ip.fields.get("src")) and source not in line:  # as with PIM and LDP
        return line.replace("IP /", f"IP {source} > {ip.dst} /", 1)
    return line


def detail(packet: Packet, indent: str = "    ") -> Iterator[str]:
    """Yield a line for each field that was parsed.

    Scapy's `show` would add defaults for the rest.
    """
    for layer in packet.iterpayloads():
        yield f"{indent}{layer.name}"
        for field in layer.fields_desc:
            if (value := layer.fields.get(field.name)) is None:
                continue
            items = value if isinstance(value, list) else [value]
            if items and all(isinstance(item, Packet) for item in items):
                yield f"{indent}  {field.name}:"
                for item in items:
                    yield from detail(item, indent + "    ")
                continue
            with suppress(Exception):  # the field cannot format this value
                value = field.i2repr(layer, value)
            yield f"{indent}  {field.name}: {value}"


def _names(layer: Packet) -> list[str]:
    kind = type(layer).__name__
    match layer:
        case Raw(underlayer=TCP() | UDP() as below) if not isinstance(layer, Padding):
            keys = (type(below), below.sport), (type(below), below.dport)
            return [_BY_PORT[key] for key in keys if key in _BY_PORT]
        case Raw():
            return []
        case LSRBody():
            return [protocol_of(type(layer))]
        case PIMv1():
            return ["igmp", "pim"]
        case IGMP() if layer.type == _DVMRP:
            return ["igmp", "dvmrp"]
        case IGMP() if layer.type in _MRD:
            return ["igmp", "mrd"]
    if kind.startswith("ICMPv6MRD"):
        return ["icmpv6", "mrd"]
    if kind.startswith("ICMPv6ML"):
        return ["icmpv6", "mld"]
    return [next((name for start, name in _NAMES.items() if kind.startswith(start)), kind.lower())]

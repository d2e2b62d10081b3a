"""tshark with the dissector, and the check that it reads a capture as Scapy does."""

import re
import subprocess
from collections import defaultdict
from contextlib import suppress
from ipaddress import IPv6Address
from xml.etree import ElementTree

from scapy.contrib import pim
from scapy.layers.igmp import IGMPv3_MQ, IGMPv3_MR_Group
from scapy.packet import Packet
from scapy.utils import rdpcap

import lsrd_codecs as c
from lsrd_codecs.wireshark import DISSECTOR
from tests.needs import tool

FAULTY = "_ws.malformed || _ws.lua.error || _ws.expert.severity == error"

# On a busy machine TCP sends segments twice, and Wireshark would not read the second.
_PLAINLY = "-n", "-o", "tcp.analyze_sequence_numbers:FALSE"

# What Wireshark reads by itself: its field, and the layer and the field that Scapy has for it.
NATIVE = {
    "mpls.label": (c.Shim, "label"),
    "mpls.exp": (c.Shim, "cos"),
    "mpls.bottom": (c.Shim, "s"),
    "mpls.ttl": (c.Shim, "ttl"),
    "pim.type": (pim.PIMv2Hdr, "type"),
    "pim.holdtime": ((pim.PIMv2HelloHoldtime, c.PIMJoinPrune), "holdtime"),
    "pim.dr_priority": (pim.PIMv2HelloDRPriority, "dr_priority"),
    "pim.generation_id": (pim.PIMv2HelloGenerationID, "generation_id"),
    "pim.upstream_neighbor": (c.PIMJoinPrune, "upstream"),
    "pim.numjoins": (c.PIMGroupSet, "num_joins"),
    "pim.numprunes": (c.PIMGroupSet, "num_prunes"),
    "pim.group": ((c.PIMGroupSet, c.PIMGroup), "group"),
    "pim.source": ((c.PIMSource, c.PIMRegisterStop, c.PIMAssert), "source"),
    "pim.source_addr.flags.w": (c.PIMSource, "wildcard"),
    "pim.source_addr.flags.r": (c.PIMSource, "rpt"),
    "igmp.s": (IGMPv3_MQ, "s"),
    "igmp.qrv": (IGMPv3_MQ, "qrv"),
    "igmp.record_type": (IGMPv3_MR_Group, "rtype"),
    "igmp.saddr": ((IGMPv3_MQ, IGMPv3_MR_Group), "srcaddrs"),
    "ldp.hdr.ldpid.lsr": (c.LDP, "lsr_id"),
    "ldp.hdr.ldpid.lsid": (c.LDP, "label_space"),
    "ldp.msg.type": (c.LDPMessage, "type"),
    "ldp.msg.id": (c.LDPMessage, "id"),
    "ldp.msg.tlv.type": (c.LDPTLV, "type"),
    "ldp.msg.tlv.hello.hold": (c.HelloParametersTLV, "hold_time"),
    "ldp.msg.tlv.hello.targeted": (c.HelloParametersTLV, "targeted"),
    "ldp.msg.tlv.ipv4.taddr": (c.IPv4TransportTLV, "address"),
    "ldp.msg.tlv.sess.ka": (c.SessionParametersTLV, "keepalive"),
    "ldp.msg.tlv.addrl.addr": (c.AddressListTLV, "addresses"),
    "ldp.msg.tlv.generic.label": (c.GenericLabelTLV, "label"),
}


def tshark(capture, *words, script=DISSECTOR):
    loading = ["-X", f"lua_script:{script}"] if script else []
    done = subprocess.run(
        [tool("tshark"), *_PLAINLY, *loading, "-r", capture, *words], capture_output=True, text=True
    )
    assert done.returncode == 0, done.stderr
    assert "Lua" not in done.stderr
    return done.stdout


def columns(capture, *fields, where="", **how):
    words = "-Y", where, "-Tfields", *(f"-e{field}" for field in fields)
    return [line.split("\t") for line in tshark(capture, *words, **how).splitlines()]


def assert_read_alike(capture, **how):
    """Every field of lsrd's own layers, in order, and those of NATIVE. Returns Scapy's reading."""
    packets = rdpcap(str(capture))
    trees = ElementTree.fromstring(tshark(capture, "-Tpdml", **how))
    ours = {"lsr", "lsrd"} | {_protocol(body) for _, body in c.LSR.payload_guess}
    for packet, tree in zip(packets, trees, strict=True):
        shown, native = [], defaultdict(list)
        for field in tree.iter("field"):
            name = field.get("name")
            assert not name.startswith(("_ws.malformed", "_ws.lua.error")), packet.summary()
            if name in NATIVE and field.find(f"*[@name='{name}']") is None:  # not its heading too
                native[name].append(_value(field.get("show")))
            elif name.partition(".")[0] in ours and not field.get("hide"):
                shown.append((name, _value(field.get("show"))))
        assert shown == [(name, _value(value)) for name, value in _own(packet)], packet.summary()
        assert native == _native(packet), (native, _native(packet))
    return packets


def _protocol(body):
    return body.__module__.split(".")[-1]


def _own(packet):
    if c.LSR in packet:
        yield from _fields("lsr", packet[c.LSR])
        yield from _fields(_protocol(type(packet[c.LSR].payload)), packet[c.LSR].payload)
    above = None
    for layer in _layers(packet):
        if isinstance(layer, c.Shim):
            if layer.label in (c.X, c.Y, c.Z):
                yield "lsrd.label", layer.label
            elif above in (c.Y, c.Z):
                yield "lsrd.tree", layer.label
            above = layer.label
        elif isinstance(layer, c.PIMHelloLSRD):
            yield from _fields("lsrd.hello", layer)
        elif isinstance(layer, c.PIMLabelAttribute):
            yield from _fields("lsrd.join", layer)
        elif isinstance(layer, c.EchoP2MPFEC):
            yield f"lsrd.echo.root{'_ip6' * (':' in layer.root)}", layer.root
            yield from [("lsrd.echo.opaque", layer.opaque.hex(":"))] * bool(layer.opaque)


def _fields(prefix, layer):
    for field in layer.fields_desc:
        for value in _listed(layer.getfieldval(field.name)):
            if isinstance(value, Packet):
                yield from _fields(prefix, value)
            elif field.name in ("extra", "value"):
                yield from [(f"{prefix}.{field.name}", value.hex(":"))] * bool(value)
            elif isinstance(layer, c.BundledMessage) and field.name == "body":
                yield f"{prefix}.body", value.hex(":")
                yield from _fields(_protocol(type(layer.message())), layer.message())
            elif hasattr(value, "names"):
                yield f"{prefix}.{field.name}", int(value)
                yield from ((f"{prefix}.{bit}", int(getattr(value, bit))) for bit in value.names)
            else:
                is_ipv6 = isinstance(value, str) and ":" in value
                yield f"{prefix}.{field.name}{'_ip6' * is_ipv6}", value


def _native(packet):
    found = defaultdict(list)
    for layer in _layers(packet):
        for name, (kind, field) in NATIVE.items():
            if isinstance(layer, kind):
                for value in _listed(layer.getfieldval(field)):
                    found[name].append(_value(value))
    return found


def _layers(packet):
    for layer in packet.iterpayloads():
        yield layer
        for field in layer.fields_desc:
            for item in _listed(layer.fields.get(field.name)):
                if isinstance(item, Packet):
                    yield from _layers(item)


def _listed(value):
    return value if isinstance(value, list) else [value]


def _value(value):
    """The same for a number in any base, for text and its bytes, and for any form of IPv6."""
    text = value.decode("ascii", "backslashreplace") if isinstance(value, bytes) else str(value)
    text = {"True": "1", "False": "0"}.get(text, text)
    with suppress(ValueError):
        return float(text) if re.fullmatch(r"\d+\.\d+", text) else int(text, 0)
    with suppress(ValueError):
        return IPv6Address(text)
    return text

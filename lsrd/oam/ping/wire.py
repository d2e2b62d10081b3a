"""Encodes and decodes LSP ping's messages with Scapy.

An echo request is a whole labelled frame (RFC 8029, section 4.3), and an echo reply is the payload
of a UDP datagram (section 4.5).
"""

from collections.abc import Iterable, Iterator
from dataclasses import replace
from ipaddress import IPv4Address, ip_address, ip_network
from typing import Any

from scapy.layers.inet import IP, UDP, IPOption_Router_Alert
from scapy.packet import Packet, Raw

import lsrd_codecs as c
from lsrd.core.codec import Ipv4Packet, OamCodec, UdpCodec, read_router, read_udp
from lsrd.core.message import Malformed
from lsrd.forwarding import ipv4
from lsrd.forwarding.entry import ETH_MPLS, Address
from lsrd.forwarding.mpls import BOTTOM
from lsrd.oam.ping.messages import (
    PORT,
    DownstreamMapping,
    EchoReply,
    EchoRequest,
    Fec,
    InterfaceAndLabels,
    Multipath,
    NilFec,
    Pad,
    StackEntry,
)
from lsrd.services.ldp.multipoint import MultipointFec, MultipointType

_VERSION = 1
_REQUEST, _REPLY = 1, 2
_DROP_PAD, _COPY_PAD = 1, 2
_FIRST_OPTIONAL = 0x8000
_UNNUMBERED = 2, 4
_OLD_DOWNSTREAM = 2  # RFC 4379's Downstream Mapping
_MAPPINGS = c.DownstreamTLV, c.DownstreamMappingTLV
_ADDRESS_LISTS, _BIT_MASKS = (2, 4), (8, 9)  # multipath types; a mask follows a base of 4 bytes
_UNKNOWN_PROTOCOL = 0


def _write_request(request: EchoRequest) -> bytes:
    ip = IP(src=str(request.source), dst="127.0.0.1", id=0, flags="DF", ttl=1)
    ip.options = [IPOption_Router_Alert()]
    echo = _header(request, type=_REQUEST, flags="VT" if request.only_if_expired else "V")
    echo.tlvs = list(_request_tlvs(request))
    stack = 0
    for label, ttl, traffic_class in request.stack:
        stack = stack << 32 | label << 12 | traffic_class << 9 | ttl
    labels = (stack | BOTTOM).to_bytes(4 * len(request.stack)) if request.stack else b""
    ethertype = ETH_MPLS if labels else ipv4.ETH_IPV4
    return ethertype.to_bytes(2) + labels + bytes(ip / UDP(sport=request.port, dport=PORT) / echo)


def _request_tlvs(request: EchoRequest) -> Iterator[Packet]:
    yield c.TargetFECStackTLV(fecs=list(map(_write_fec, request.fecs)))
    if node := request.responder:
        layer = c.IPv4NodeResponder if node.version == 4 else c.IPv6NodeResponder
        yield c.ResponderTLV(responders=[layer(address=str(node))])
    if request.jitter:
        yield c.JitterTLV(milliseconds=round(1000 * request.jitter))
    if request.downstream:
        yield _write_downstream(request.downstream)
    if request.pad:
        yield _write_pad(request.pad)


def _write_reply(reply: EchoReply) -> bytes:
    echo = _header(reply, type=_REPLY, code=reply.code, subcode=reply.subcode)
    echo.received = reply.received
    tlvs = list(map(_write_downstream, reply.downstreams))
    if arrival := reply.arrival:
        labels = [c.ReceivedLabel(label=n, ttl=ttl, cos=cos) for n, ttl, cos in arrival.stack]
        link = _write_link(arrival.router, arrival.interface)
        tlvs.append(c.InterfaceStackTLV(labels=_stacked(labels), **link))
    if reply.errored:
        tlvs.append(c.ErroredTLVsTLV(tlvs=[each + bytes(-len(each) % 4) for each in reply.errored]))
    if reply.pad:
        tlvs.append(_write_pad(reply.pad))
    echo.tlvs = tlvs
    return bytes(echo)


def _header(message: EchoRequest | EchoReply, **more: Any) -> Packet:
    shared = {name: getattr(message, name) for name in ("reply_mode", "handle", "sequence", "sent")}
    return c.MPLSEcho(**shared, **more)


def _write_fec(fec: Fec) -> Packet:
    if isinstance(fec, MultipointFec):
        layer = c.EchoP2MPFEC if fec.kind is MultipointType.P2MP else c.EchoMP2MPFEC
        return layer(root=str(fec.root), opaque=fec.opaque)
    if isinstance(fec, NilFec):
        return c.EchoNilFEC(label=fec.label)
    return (c.EchoIPv4FEC if fec.version == 4 else c.EchoIPv6FEC)(prefix=str(fec))


def _write_downstream(hop: DownstreamMapping) -> Packet:
    labels = _stacked([c.DownstreamLabel(label=label) for label in hop.labels])
    for label in labels[1:]:  # only the top label is known to be LDP's
        label.protocol = _UNKNOWN_PROTOCOL
    next_hop = _write_link(hop.address, hop.interface)
    next_hop |= {"mtu": hop.mtu, "flags": "I" * hop.asks_for_arrival}
    kind, encoded = hop.multipath
    multipath: dict[str, Any] = {"multipath_type": kind, "multipath": encoded}
    if not hop.is_detailed:
        return c.DownstreamMappingTLV(labels=labels, **next_hop, **multipath)
    details: list[Packet] = [c.DownstreamLabels(labels=labels)] if labels else []
    if kind:
        details.append(c.DownstreamMultipath(**multipath))
    return c.DownstreamTLV(code=hop.code, subcode=hop.subcode, details=details, **next_hop)


def _write_link(router: Address, interface: Address | int) -> dict[str, Any]:
    kind = (1 if router.version == 4 else 3) + isinstance(interface, int)
    return {"address_type": kind, "address": str(router), "interface": str(ip_address(interface))}


def _write_pad(pad: Pad) -> Packet:
    return c.PadTLV(action=_COPY_PAD if pad.is_copied else _DROP_PAD, pad=pad.data)


def _stacked(labels: list[Any]) -> list[Any]:
    """Clear the bottom-of-stack bit of all labels but the last."""
    for label in labels[:-1]:
        label.s = 0
    return labels


def _read_request(labels: bytes, datagram: Ipv4Packet) -> EchoRequest | None:
    if (udp := read_udp(datagram, PORT)) is None:
        return None
    port, data = udp
    if (echo := _read_header(data)).type != _REQUEST:
        return None
    if not port:
        raise Malformed("an echo request from port 0")
    words = (int.from_bytes(labels[at : at + 4]) for at in range(0, len(labels), 4))
    request = EchoRequest(
        stack=tuple(StackEntry(word >> 12, word & 0xFF, word >> 9 & 7) for word in words),
        source=read_router(datagram.source),
        port=port,
        handle=echo.handle,
        sequence=echo.sequence,
        sent=echo.sent,
        reply_mode=echo.reply_mode,
        only_if_expired=bool(echo.flags.T),
    )
    stacks = [tlv for tlv in echo.tlvs if isinstance(tlv, c.TargetFECStackTLV)]
    tlvs = echo.tlvs
    if any(isinstance(fec, c.EchoP2MPFEC) for stack in stacks for fec in stack.fecs):
        tlvs = [t for t in tlvs if isinstance(t, Raw) or t.type != _OLD_DOWNSTREAM]  # RFC 6425, 3.5
    has_repeats = len(stacks) > 1 or sum(isinstance(tlv, _MAPPINGS) for tlv in tlvs) > 1
    if echo.version != _VERSION or has_repeats or not _are_well_formed(tlvs):
        return request
    for tlv in tlvs:
        request = _with_tlv(request, tlv)
    return request


def _with_tlv(request: EchoRequest, tlv: Packet) -> EchoRequest:
    """Return the request with one TLV's content added."""
    match tlv:
        case c.TargetFECStackTLV() if all(map(_is_known_or_optional, tlv.fecs)):
            known = (each for each in tlv.fecs if type(each) is not c.EchoFEC)
            return replace(request, fecs=tuple(map(_read_fec, known)))
        case c.ResponderTLV() if all(map(_is_known_or_optional, tlv.responders[:1])):
            match tlv.responders[:1]:  # RFC 6425, section 3.2: only the first counts
                case [c.IPv4NodeResponder() as node]:
                    return replace(request, responder=ip_address(node.address))
                case [c.IPv4EgressResponder() as egress]:
                    return replace(request, egress=ip_address(egress.address))
        case c.JitterTLV():
            return replace(request, jitter=tlv.milliseconds / 1000)
        case c.DownstreamTLV() | c.DownstreamMappingTLV():
            return replace(request, downstream=_read_downstream(tlv))
        case c.PadTLV():
            return replace(request, pad=Pad(tlv.pad, tlv.action == _COPY_PAD))
        case c.ReplyTOSTLV():
            return replace(request, reply_tos=tlv.tos)
        case _ if tlv.type < _FIRST_OPTIONAL and not isinstance(tlv, c.VendorTLV):
            return replace(request, not_understood=(*request.not_understood, tlv.original))
    return request


def _read_reply(source: IPv4Address, data: bytes) -> EchoReply | None:
    if (echo := _read_header(data)).type != _REPLY:
        return None
    arrivals = (_read_arrival(t) for t in echo.tlvs if isinstance(t, c.InterfaceStackTLV))
    return EchoReply(
        source=source,
        handle=echo.handle,
        sequence=echo.sequence,
        sent=echo.sent,
        received=echo.received,
        code=echo.code,
        subcode=echo.subcode,
        reply_mode=echo.reply_mode,
        downstreams=tuple(_read_downstream(t) for t in echo.tlvs if isinstance(t, _MAPPINGS)),
        arrival=next(arrivals, None),
    )


def _read_header(data: bytes) -> Packet:
    if not data or not isinstance(echo := c.MPLSEcho(data), c.MPLSEcho):
        raise Malformed(f"an LSP ping message of only {len(data)} bytes")
    return echo


def _are_well_formed(items: Iterable[Packet]) -> bool:
    """Tell whether all TLVs are well formed. Scapy leaves a malformed one as raw bytes."""
    for item in items:
        if isinstance(item, Raw) or type(item) is not item.by_type.get(item.type, type(item)):
            return False
        lists = (item.fields.get(name, ()) for name in ("fecs", "responders", "details"))
        if not all(map(_are_well_formed, lists)):
            return False
    return True


def _is_known_or_optional(item: Packet) -> bool:
    """Tell whether a TLV is of a known type, or of one that may be skipped (section 3)."""
    return item.type in item.by_type or item.type >= _FIRST_OPTIONAL


def _read_fec(fec: Packet) -> Fec:
    if isinstance(fec, c.EchoP2MPFEC):
        kind = MultipointType.MP2MP if isinstance(fec, c.EchoMP2MPFEC) else MultipointType.P2MP
        return MultipointFec(kind, ip_address(fec.root), fec.opaque)
    if isinstance(fec, c.EchoNilFEC):
        return NilFec(fec.label)
    return ip_network(fec.prefix, strict=False)


def _read_link(tlv: Packet) -> tuple[Address, Address | int]:
    interface = ip_address(tlv.interface)
    return ip_address(tlv.address), int(interface) if tlv.address_type in _UNNUMBERED else interface


def _read_arrival(tlv: Packet) -> InterfaceAndLabels:
    stack = tuple(StackEntry(each.label, each.ttl, each.cos) for each in tlv.labels)
    return InterfaceAndLabels(*_read_link(tlv), stack)


def _read_downstream(tlv: Packet) -> DownstreamMapping:
    hop = DownstreamMapping(*_read_link(tlv), tlv.mtu, asks_for_arrival=bool(tlv.flags.I))
    if isinstance(tlv, c.DownstreamMappingTLV):
        labels = tuple(each.label for each in tlv.labels)
        return hop._replace(labels=labels, multipath=_read_multipath(tlv), is_detailed=False)
    stack = next((each.labels for each in tlv.details if isinstance(each, c.DownstreamLabels)), ())
    sets = (
        _read_multipath(each) for each in tlv.details if isinstance(each, c.DownstreamMultipath)
    )
    labels, multipath = tuple(each.label for each in stack), next(sets, Multipath())
    return hop._replace(labels=labels, code=tlv.code, subcode=tlv.subcode, multipath=multipath)


def _read_multipath(layer: Packet) -> Multipath:
    """Read a multipath set. One that is empty or of an unknown type counts as none."""
    kind, encoded = layer.multipath_type, layer.multipath
    members = encoded[4:] if kind in _BIT_MASKS else encoded
    is_usable = kind in (*_ADDRESS_LISTS, *_BIT_MASKS) and any(members) and not len(encoded) % 4
    return Multipath(kind, encoded) if is_usable else Multipath()


CODECS = (
    OamCodec(EchoRequest, _write_request, _read_request),
    UdpCodec(PORT, EchoReply, _write_reply, _read_reply),
)

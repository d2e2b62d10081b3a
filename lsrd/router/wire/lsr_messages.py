"""Encodes and decodes the control messages that no RFC defines.

They come from the research papers that lsrd implements, or are lsrd's own. Such a message travels
as label X / IP / UDP / LSR header / body. This module handles those headers and bundles of
messages. The body is left to the message's codec.
"""

from collections.abc import Iterator
from dataclasses import fields
from functools import lru_cache
from ipaddress import IPv4Address
from struct import Struct
from typing import Any

from scapy.packet import Packet, Raw

from lsrd.core.codec import (
    Ipv4Packet,
    LsrCodec,
    checksum,
    ip_protocol_of,
    read_ipv4,
    read_router,
    udp_checksum,
    verify_checksum,
)
from lsrd.core.message import GroupMessage, LsrMessage, Malformed
from lsrd.forwarding import ipv4
from lsrd.forwarding.entry import LIMITED_BROADCAST, X
from lsrd.forwarding.mpls import BOTTOM
from lsrd.router.wire.fast_codecs import fast_codec_for
from lsrd.router.wire.registry import BY_LSR_TYPE, LSR_TYPES
from lsrd.services.blac.messages import BlacAddress
from lsrd.services.bundles.messages import Bundle
from lsrd_codecs.lsr import LSR_PORT, MAGIC, VERSION

SHIM = 4

_UDP = Struct("!2xHHH")  # destination port, length, checksum
_IP = Struct("!BBH2xHBB")  # version and length, TOS, total length, fragment, TTL, protocol
_NETWORK_CONTROL = 6  # as a traffic class, and as an IP precedence
_LSR_FIELDS = Struct("!3sBHH")  # magic, version, type, length
_LSR_HEADER = _LSR_FIELDS.size
_ENVELOPE = frozenset(field.name for field in fields(LsrMessage))
_BLAC_ADDRESS = _LSR_FIELDS.pack(MAGIC, VERSION, LSR_TYPES[BlacAddress], 0)[:-2]
_BEFORE_TAIL = {codec.message: len(codec.layer()) for codec in BY_LSR_TYPE.values() if codec.tail}
_FAST_CODECS = {codec.message: fast_codec_for(codec) for codec in BY_LSR_TYPE.values()}
_BUNDLED = Struct("!4s4sBHH")  # origin, destination, TTL, type, length
_TYPE_AT = SHIM + ipv4.HEADER + _UDP.size + len(MAGIC) + 1
WITHOUT_SCAPY = frozenset(kind for kind, fast in _FAST_CODECS.items() if fast)
"""The message classes that have a fast codec. They are too cheap and too many to cache."""
_TYPES_WITHOUT_SCAPY = frozenset(LSR_TYPES[kind].to_bytes(2) for kind in WITHOUT_SCAPY)


def write(codec: LsrCodec, message: LsrMessage) -> bytes:
    """Return a message's bytes, starting at label X."""
    return _under_x(message, _with_header(codec, message))


def read(packet: bytes) -> LsrMessage | None:
    """Decode a packet that starts at label X. Return None if its message type is unknown."""
    bottom, ttl, packet = packet[2] & 1, packet[3], packet[SHIM:]
    if not bottom:
        raise Malformed("a label under X")
    if not ttl:
        raise Malformed("label X with TTL 0")
    if (protocol := ip_protocol_of(packet)) != ipv4.UDP:
        raise Malformed(f"IP protocol {protocol} under X")
    datagram = read_ipv4(packet)
    data = _udp_payload(datagram)
    codec = BY_LSR_TYPE.get(_lsr_type(data))
    if codec is None:
        return None  # it belongs to a mode that is not installed here
    ends = _read_ends(datagram.source.packed, datagram.destination.packed)
    return codec.message(*ends, ttl=ttl, **_read_body(codec, data[_LSR_HEADER:]))


def needs_no_scapy(packet: bytes) -> bool:
    """Tell whether a labelled packet looks like one of the messages in `WITHOUT_SCAPY`."""
    return packet[_TYPE_AT : _TYPE_AT + 2] in _TYPES_WITHOUT_SCAPY


def is_blac_address(packet: bytes) -> bool:
    """Tell whether a labelled packet looks like a BLAC_Address, without decoding it."""
    return packet[SHIM + ipv4.HEADER + _UDP.size :].startswith(_BLAC_ADDRESS)


def _with_header(codec: LsrCodec, message: LsrMessage) -> bytes:
    fast = _FAST_CODECS[codec.message]
    body = fast.write(message) if fast else _write_body(codec, message)
    if isinstance(message, Bundle):
        body += b"".join(map(_write_bundled, message.messages))
    kind, length = LSR_TYPES[codec.message], _LSR_HEADER + len(body)
    return _LSR_FIELDS.pack(MAGIC, VERSION, kind, length) + body


def _write_bundled(message: GroupMessage) -> bytes:
    fast = _FAST_CODECS[type(message)]
    assert fast, "all that may be bundled have a fast codec"
    body, ends = fast.write(message), (message.origin.packed, message.destination.packed)
    return _BUNDLED.pack(*ends, message.ttl, LSR_TYPES[type(message)], len(body)) + body


def _read_bundled(data: bytes) -> Iterator[LsrMessage]:
    at = 0
    while at < len(data):
        start = at + _BUNDLED.size
        if start > len(data):
            raise Malformed("a truncated message")
        origin, destination, ttl, kind, length = _BUNDLED.unpack_from(data, at)
        if (at := start + length) > len(data):
            raise Malformed("a truncated message")
        if codec := BY_LSR_TYPE.get(kind):  # an unknown type is from a later release
            if not (ttl and getattr(codec.message, "may_be_bundled", False)):
                raise Malformed(f"a {codec.message.__name__} with TTL {ttl} cannot be bundled")
            values = _read_body(codec, data[start:at])
            yield codec.message(*_read_ends(origin, destination), ttl=ttl, **values)


@lru_cache(1024)
def _read_ends(origin: bytes, destination: bytes) -> tuple[IPv4Address, IPv4Address]:
    to = IPv4Address(destination)
    return read_router(IPv4Address(origin)), to if to == LIMITED_BROADCAST else read_router(to)


def _write_body(codec: LsrCodec, message: LsrMessage) -> bytes:
    values = {name: getattr(message, name) for name in _own_fields(codec)}
    for name, conversion in codec.conversions.items():
        values[name] = conversion.write(values[name])
    body = bytes(codec.layer(**values))
    if tail := codec.tail:
        body += tail.write(getattr(message, tail.name))
    return body


def _under_x(message: LsrMessage, data: bytes) -> bytes:
    """Prepend label X and the IP and UDP headers, exactly as `lsrd_codecs.under_x` would."""
    addresses, length = message.origin.packed + message.destination.packed, _UDP.size + len(data)
    udp = 2 * LSR_PORT.to_bytes(2) + length.to_bytes(2)
    udp += udp_checksum(addresses, udp + bytes(2) + data)
    tos, total = _NETWORK_CONTROL << 5, ipv4.HEADER + length
    ip = _IP.pack(0x45, tos, total, ipv4.DONT_FRAGMENT, 255, ipv4.UDP)
    shim = X << 12 | _NETWORK_CONTROL << 9 | BOTTOM | message.ttl
    return shim.to_bytes(SHIM) + ip + checksum(ip + addresses) + addresses + udp + data


def _udp_payload(datagram: Ipv4Packet) -> bytes:
    source, destination, data = datagram
    if len(data) < _UDP.size:
        raise Malformed("truncated UDP header")
    port, length, checksum = _UDP.unpack_from(data)
    if length != len(data):
        raise Malformed(f"UDP length {length} in {len(data)} bytes")
    if checksum:  # zero means that the sender computed none (RFC 768)
        pseudo = source.packed + destination.packed + ipv4.UDP.to_bytes(2) + length.to_bytes(2)
        verify_checksum("UDP", pseudo + data)
    if port != LSR_PORT:
        raise Malformed(f"UDP port {port} under X")
    return data[_UDP.size :]


def _lsr_type(data: bytes) -> int:
    if len(data) < _LSR_HEADER or not data.startswith(MAGIC):
        raise Malformed("no LSR header")
    _, version, kind, length = _LSR_FIELDS.unpack_from(data)
    if version != VERSION:
        raise Malformed(f"LSR message version {version}; this router speaks {VERSION}")
    if length != len(data):
        raise Malformed(f"LSR length {length} in {len(data)} bytes")
    return int(kind)


def _read_body(codec: LsrCodec, data: bytes) -> dict[str, Any]:
    name = codec.message.__name__
    if codec.layer.fields_desc and not data:  # Scapy would make up a body of defaults
        raise Malformed(f"{name} without a body")
    start_of_tail = codec.tail and codec.tail.start
    end = start_of_tail(data) if start_of_tail else _BEFORE_TAIL.get(codec.message, len(data))
    fast = _FAST_CODECS[codec.message]
    if not (values := fast and fast.read(data)):  # Scapy can say what is wrong with a body
        body = _dissect(codec, data[:end])
        values = {field: getattr(body, field) for field in _own_fields(codec)}
    try:
        for field, conversion in codec.conversions.items():
            values[field] = conversion.read(values[field])
        if tail := codec.tail:
            values[tail.name] = tail.read(data[end:])
        if codec.message is Bundle:
            values["messages"] = tuple(_read_bundled(values["messages"]))
    except Malformed as error:
        raise Malformed(f"{name}: {error}") from None
    return values


def _dissect(codec: LsrCodec, data: bytes) -> Packet:
    """Parse a body with Scapy. Raise `Malformed` if it is too short or too long."""
    name = codec.message.__name__
    try:
        body: Packet = codec.layer(data)
    except Exception as error:  # whatever a field happens to raise when its bytes run out
        raise Malformed(f"truncated {name}") from error
    if any(each.name not in body.fields for each in body.fields_desc if not each.islist):
        raise Malformed(f"truncated {name}")
    if body.payload:
        raise Malformed(f"{name} with {len(body.payload)} bytes too many")
    if Raw in body:
        raise Malformed(f"{name} with an item that is truncated or of an unknown family")
    return body


def _own_fields(codec: LsrCodec) -> list[str]:
    """Return the names of the message's fields that its Scapy layer carries."""
    names = (field.name for field in fields(codec.message) if field.name not in _ENVELOPE)
    return [name for name in names if not (codec.tail and name == codec.tail.name)]

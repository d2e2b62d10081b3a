"""Defines the codec types, with which a protocol declares how its messages are encoded.

Each protocol's `wire.py` lists its codecs in a tuple named `CODECS`, where `lsrd.router.wire` finds
them. This module also has the field checks, checksums and IP and UDP parsing that codecs share.
"""

from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, field
from enum import IntEnum
from functools import lru_cache
from ipaddress import IPv4Address, IPv6Address, ip_address
from struct import Struct
from typing import Any, NamedTuple, SupportsBytes, TypeVar

from lsrd.core.message import BierMessage, LsrMessage, Malformed, Message, OamMessage
from lsrd.forwarding import ipv4, ipv6
from lsrd.forwarding.entry import FIRST_LABEL, LAST_LABEL, LIMITED_BROADCAST, Address, Flow

T = TypeVar("T")

FAMILIES = {4: 1, 6: 2}
"""IANA's address family numbers, by IP version."""
ADDRESS_SIZES = {1: 4, 2: 16}
"""The length of an address in bytes, by address family number."""

_EVERYONE = str(LIMITED_BROADCAST), LIMITED_BROADCAST.packed
_UDP = Struct("!HHHH")


class Conversion(NamedTuple):
    """Converts one field between its value in a message and its value in a Scapy layer.

    `read` raises `Malformed` for an invalid value.
    """

    write: Callable[[Any], object]
    read: Callable[[Any], object]


class Tail(NamedTuple):
    """Encodes a message's last field without Scapy, which is too slow for a long list."""

    name: str
    write: Callable[[Any], bytes]
    read: Callable[[bytes], object]
    start: Callable[[bytes], int] | None = None
    """Returns the field's offset in a body, if the fields before it vary in length."""


@dataclass(frozen=True, slots=True)
class LsrCodec:
    """The codec of a message under label X, whose fields are named as in its Scapy layer."""

    message: type[LsrMessage]
    layer: type[Any]
    conversions: Mapping[str, Conversion] = field(default_factory=dict)
    """For the fields that are not simply copied."""
    tail: Tail | None = None


class Ipv4Packet(NamedTuple):
    """The addresses and payload of an IPv4 packet whose header has been checked."""

    source: IPv4Address
    destination: IPv4Address
    payload: bytes


@dataclass(frozen=True, slots=True)
class IpCodec:
    """The codec of standard messages carried directly in IPv4.

    Codecs may share a protocol number.
    """

    ip_protocol: int
    messages: tuple[type[Message], ...]
    write: Callable[[Any], SupportsBytes]
    """Builds the whole IP packet."""
    read: Callable[[Ipv4Packet], Message | None]
    """Returns None for a packet that is not one of `messages`."""


@dataclass(frozen=True, slots=True)
class Ipv6Codec:
    """The codec of messages carried in IPv6.

    Both functions handle whole packets, including the extension headers.
    """

    messages: tuple[type[Message], ...]
    write: Callable[[Any], SupportsBytes]
    read: Callable[[bytes], Message | None]


@dataclass(frozen=True, slots=True)
class StreamCodec:
    """The codec of messages carried over TCP."""

    port: int
    message: type[Message]
    write: Callable[[Any], bytes]
    reader: Callable[[], Callable[[bytes], Iterable[Message]]]
    """Creates a reader for one connection, which takes bytes and returns the completed messages."""


@dataclass(frozen=True, slots=True)
class UdpCodec:
    """The codec of a message that is the payload of a UDP datagram, to or from one local port."""

    port: int
    message: type[Message]
    write: Callable[[Any], bytes]
    read: Callable[[IPv4Address, bytes], Message | None]
    """Takes the sender's address and the payload."""


@dataclass(frozen=True, slots=True)
class OamCodec:
    """The codec of a message that is addressed to 127/8, with or without labels, as in LSP ping."""

    message: type[OamMessage]
    write: Callable[[Any], bytes]
    """Builds the frame from its ethertype on."""
    read: Callable[[bytes, Ipv4Packet], Message | None]
    """Takes the label stack as bytes, and the packet beneath it."""


@dataclass(frozen=True, slots=True)
class BierCodec:
    """The codec of a message under a BIER header."""

    message: type[BierMessage]
    write: Callable[[Any], bytes]
    """Builds the frame from its ethertype on."""
    read: Callable[[bytes], Message | None]
    """Takes the frame from its BIER label on."""


Codec = LsrCodec | IpCodec | Ipv6Codec | StreamCodec | UdpCodec | OamCodec | BierCodec


def nonempty_tuple_of(write: Callable[[T], object], read: Callable[[Any], T]) -> Conversion:
    """Return the conversion of a tuple that must not be empty, given the functions for one item."""

    def read_all(items: Iterable[object]) -> tuple[T, ...]:
        if not (values := tuple(map(read, items))):
            raise Malformed("an empty list")
        return values

    return Conversion(lambda values: list(map(write, values)), read_all)


def _read_interval(seconds: float) -> float:
    if not seconds:
        raise Malformed("an interval of zero")
    return seconds


INTERVAL = Conversion(float, _read_interval)


def read_label(label: int) -> int:
    if not FIRST_LABEL <= label <= LAST_LABEL:
        raise Malformed(f"label {label} is outside {FIRST_LABEL}-{LAST_LABEL}")
    return label


@lru_cache(1 << 15)  # so that a group's messages and trees all share one object
def read_group(text: str | bytes) -> Address:
    if not (group := ip_address(text)).is_multicast:
        raise Malformed(f"{group} is not a multicast group")
    return group


@lru_cache(1024)  # a long list repeats the same few sources
def read_source(text: str | bytes) -> Address:
    if not is_valid_source(source := ip_address(text)):
        raise Malformed(f"{source} cannot be a source")
    return source


@lru_cache(1024)
def read_root(text: str | bytes) -> Address:
    """Parse a source address or a router id. With an IPv6 group, a router id is ::ffff:a.b.c.d."""
    root = ip_address(text)
    if isinstance(root, IPv6Address) and root.ipv4_mapped:
        return read_router(root.ipv4_mapped)
    return read_source(text)


def read_ascii(data: bytes) -> str:
    if not (data.isascii() and data.decode().isprintable()):
        raise Malformed("a name that is not printable ASCII")
    return data.decode()


def tuple_of(item: Conversion) -> Conversion:
    """Return the conversion of a tuple that may be empty, given the conversion of one item."""
    return Conversion(
        lambda values: list(map(item.write, values)), lambda items: tuple(map(item.read, items))
    )


def enum_of(kind: type[IntEnum], what: str) -> Conversion:
    """Return the conversion of an enum. An unknown number is `Malformed`, and is called `what`."""

    def read(number: int) -> IntEnum:
        try:
            return kind(number)
        except ValueError:
            raise Malformed(f"{what} {number}") from None

    return Conversion(int, read)


def read_flow(source: str | bytes, group: str | bytes, *, or_broadcast: bool = False) -> Flow:
    """Parse an (S, G). With `or_broadcast`, the group may also be 255.255.255.255."""
    is_a_broadcast = or_broadcast and group in _EVERYONE
    return Flow(read_source(source), LIMITED_BROADCAST if is_a_broadcast else read_group(group))


@lru_cache(1024)
def read_router(address: IPv4Address) -> IPv4Address:
    """Return the address, or raise `Malformed` if it cannot be a router id."""
    if not is_valid_source(address) or address.is_loopback:
        raise Malformed(f"{address} cannot name a router")
    return address


def is_valid_source(address: Address) -> bool:
    """Tell whether an address can be the source of a packet that routers forward."""
    if address.version == 6:
        return ipv6.is_routed_source(address.packed)
    return not (address.is_multicast or address.is_unspecified or address == LIMITED_BROADCAST)


TEXT = Conversion(str.encode, read_ascii)
FLAG = Conversion(int, bool)
LABEL = Conversion(int, read_label)
SOURCE = Conversion(str, read_source)
ROUTER = Conversion(str, lambda text: read_router(IPv4Address(text)))
ABOUT_A_GROUP = {"mode": TEXT, "group": Conversion(str, read_group)}
"""The conversions of the fields that every `GroupMessage` has."""


def checksum(covered: bytes) -> bytes:
    """Return the Internet checksum of bytes whose checksum field is zero."""
    return (-(int.from_bytes(covered) << 8 * (len(covered) % 2)) % 0xFFFF).to_bytes(2)


def udp_checksum(addresses: bytes, udp: bytes) -> bytes:
    """Return the UDP checksum, which is never zero (RFC 768).

    It serves both IP versions, because their pseudo-headers have the same sum apart from
    `addresses`.
    """
    check = checksum(addresses + ipv4.UDP.to_bytes(2) + len(udp).to_bytes(2) + udp)
    return check if any(check) else b"\xff\xff"


def verify_checksum(what: str, covered: bytes) -> None:
    """Raise `Malformed` unless the bytes include a correct Internet checksum.

    If they do, their 16-bit words add up to a multiple of 0xFFFF.
    """
    total = int.from_bytes(covered)  # an odd byte would only multiply this by 256
    if total % 0xFFFF or not total:
        raise Malformed(f"bad {what} checksum")


def ip_protocol_of(packet: bytes) -> int:
    """Return the protocol number of an IPv4 packet. Raise `Malformed` if it is truncated."""
    if ipv4.end_of_packet(packet, 0) is None:
        raise Malformed("truncated IP packet, or not IPv4")
    return packet[9]


def is_fragment(packet: bytes) -> bool:
    return bool(ipv4.fragment_field(packet) & (ipv4.MORE_FRAGMENTS | ipv4.FRAGMENT_OFFSET))


def read_ipv4(packet: bytes) -> Ipv4Packet:
    """Parse an IPv4 packet. Raise `Malformed` for a bad header checksum or a fragment."""
    start, end = ipv4.header_length(packet), ipv4.end_of_packet(packet, 0)
    verify_checksum("IP", packet[:start])
    if is_fragment(packet):
        raise Malformed("an IP fragment")
    return Ipv4Packet(IPv4Address(packet[12:16]), IPv4Address(packet[16:20]), packet[start:end])


def read_udp(packet: Ipv4Packet, port: int) -> tuple[int, bytes] | None:
    """Return the source port and payload of a UDP datagram, or None if it is not for `port`."""
    source, destination, data = packet
    if len(data) < _UDP.size:
        return None
    from_port, to_port, length, check = _UDP.unpack_from(data)
    if to_port != port:
        return None
    if length != len(data):
        raise Malformed(f"UDP length {length} in {len(data)} bytes")
    pseudo = source.packed + destination.packed + ipv4.UDP.to_bytes(2) + length.to_bytes(2)
    # Zero means no checksum. With checksum offload, Linux fills in only the pseudo-header's sum,
    # and a veth delivers the datagram in that state, so that value is accepted too.
    if check and (check - int.from_bytes(pseudo)) % 0xFFFF:
        verify_checksum("UDP", pseudo + data)
    return from_port, data[_UDP.size :]

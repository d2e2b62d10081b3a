"""How a protocol's `wire.py` says what its messages look like: a tuple of these, named CODECS."""

from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, field
from functools import lru_cache
from ipaddress import IPv4Address, IPv6Address, ip_address
from struct import Struct
from typing import Any, NamedTuple, SupportsBytes, TypeVar

from lsrd.core.message import LsrMessage, Malformed, Message, OamMessage
from lsrd.forwarding import ipv4, ipv6
from lsrd.forwarding.entry import FIRST_LABEL, LAST_LABEL, LIMITED_BROADCAST, Address, Flow

T = TypeVar("T")

FAMILIES = {4: 1, 6: 2}
"""IANA's address family numbers, by IP version."""
ADDRESS_SIZES = {1: 4, 2: 16}
"""By family."""

_EVERYONE = str(LIMITED_BROADCAST), LIMITED_BROADCAST.packed
_UDP = Struct("!HHHH")


class Conversion(NamedTuple):
    """Between a message's field and a layer's. `read` raises `Malformed` at a senseless value."""

    write: Callable[[Any], object]
    read: Callable[[Any], object]


class Tail(NamedTuple):
    """A message's last field, if that is a list too long to put through Scapy."""

    name: str
    write: Callable[[Any], bytes]
    read: Callable[[bytes], object]


@dataclass(frozen=True, slots=True)
class LsrCodec:
    """A message under X. Each of its own fields is the Scapy layer's field of the same name."""

    message: type[LsrMessage]
    layer: type[Any]
    conversions: Mapping[str, Conversion] = field(default_factory=dict)
    """For the fields that are not simply copied."""
    tail: Tail | None = None


class Ipv4Packet(NamedTuple):
    """An IP packet whose header was sound."""

    source: IPv4Address
    destination: IPv4Address
    payload: bytes


@dataclass(frozen=True, slots=True)
class IpCodec:
    """Messages in a standard format, straight over IP. Codecs may share an IP protocol."""

    ip_protocol: int
    messages: tuple[type[Message], ...]
    write: Callable[[Any], SupportsBytes]
    """Makes the whole IP packet."""
    read: Callable[[Ipv4Packet], Message | None]
    """None for what is not one of `messages`."""


@dataclass(frozen=True, slots=True)
class Ipv6Codec:
    """The same over IPv6. Both functions deal in whole packets, extension headers and all."""

    messages: tuple[type[Message], ...]
    write: Callable[[Any], SupportsBytes]
    read: Callable[[bytes], Message | None]


@dataclass(frozen=True, slots=True)
class StreamCodec:
    """Messages over TCP."""

    port: int
    message: type[Message]
    write: Callable[[Any], bytes]
    reader: Callable[[], Callable[[bytes], Iterable[Message]]]
    """Makes one connection's reader: given the next bytes, the messages that they complete."""


@dataclass(frozen=True, slots=True)
class UdpCodec:
    """A message that is the whole of a UDP datagram, to or from one port of the router."""

    port: int
    message: type[Message]
    write: Callable[[Any], bytes]
    read: Callable[[IPv4Address, bytes], Message | None]
    """Given the sender's address."""


@dataclass(frozen=True, slots=True)
class OamCodec:
    """A message to 127/8, under any labels or none."""

    message: type[OamMessage]
    write: Callable[[Any], bytes]
    """Makes the frame from its ethertype on."""
    read: Callable[[bytes, Ipv4Packet], Message | None]
    """Given the label stack."""


Codec = LsrCodec | IpCodec | Ipv6Codec | StreamCodec | UdpCodec | OamCodec


def nonempty_tuple_of(write: Callable[[T], object], read: Callable[[Any], T]) -> Conversion:
    """A tuple that is never empty, from the conversions of one item."""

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


@lru_cache(1024)  # a list names few sources, over and over
def read_source(text: str | bytes) -> Address:
    if not is_valid_source(source := ip_address(text)):
        raise Malformed(f"{source} cannot be a source")
    return source


@lru_cache(1024)
def read_root(text: str | bytes) -> Address:
    """A source, or a router. Beside an IPv6 group, a router id is written as ::ffff:a.b.c.d."""
    root = ip_address(text)
    if isinstance(root, IPv6Address) and root.ipv4_mapped:
        return read_router(root.ipv4_mapped)
    return read_source(text)


def read_ascii(data: bytes) -> str:
    if not (data.isascii() and data.decode().isprintable()):
        raise Malformed("a name that is not printable ASCII")
    return data.decode()


def tuple_of(item: Conversion) -> Conversion:
    """A tuple that may be empty."""
    return Conversion(
        lambda values: list(map(item.write, values)), lambda items: tuple(map(item.read, items))
    )


def read_flow(source: str | bytes, group: str | bytes, *, or_broadcast: bool = False) -> Flow:
    is_a_broadcast = or_broadcast and group in _EVERYONE
    return Flow(read_source(source), LIMITED_BROADCAST if is_a_broadcast else read_group(group))


@lru_cache(1024)
def read_router(address: IPv4Address) -> IPv4Address:
    if not is_valid_source(address) or address.is_loopback:
        raise Malformed(f"{address} cannot name a router")
    return address


def is_valid_source(address: Address) -> bool:
    if address.version == 6:
        return ipv6.is_routed_source(address.packed)
    return not (address.is_multicast or address.is_unspecified or address == LIMITED_BROADCAST)


TEXT = Conversion(str.encode, read_ascii)
FLAG = Conversion(int, bool)
LABEL = Conversion(int, read_label)
SOURCE = Conversion(str, read_source)
ROUTER = Conversion(str, lambda text: read_router(IPv4Address(text)))
ABOUT_A_GROUP = {"mode": TEXT, "group": Conversion(str, read_group)}
"""The fields of every `GroupMessage`."""


def checksum(covered: bytes) -> bytes:
    """The Internet checksum, of bytes in which its own place is zero."""
    return (-(int.from_bytes(covered) << 8 * (len(covered) % 2)) % 0xFFFF).to_bytes(2)


def udp_checksum(addresses: bytes, udp: bytes) -> bytes:
    """The pseudo-headers of both IP versions add up alike. It is never zero (RFC 768)."""
    check = checksum(addresses + ipv4.UDP.to_bytes(2) + len(udp).to_bytes(2) + udp)
    return check if any(check) else b"\xff\xff"


def verify_checksum(what: str, covered: bytes) -> None:
    """With a right Internet checksum among them, 16-bit words add up to a multiple of 0xFFFF."""
    total = int.from_bytes(covered)  # an odd byte would only multiply this by 256
    if total % 0xFFFF or not total:
        raise Malformed(f"bad {what} checksum")


def read_udp(datagram: Ipv4Packet, port: int) -> tuple[int, bytes] | None:
    """The source port and the payload, if it is for this port."""
    source, destination, data = datagram
    if len(data) < _UDP.size:
        return None
    from_port, to_port, length, check = _UDP.unpack_from(data)
    if to_port != port:
        return None
    if length != len(data):
        raise Malformed(f"UDP length {length} in {len(data)} bytes")
    pseudo = source.packed + destination.packed + ipv4.UDP.to_bytes(2) + length.to_bytes(2)
    # Zero is no checksum. The pseudo-header's sum alone is what Linux leaves for a network card to
    # finish, and a datagram from a socket crosses a veth like that.
    if check and (check - int.from_bytes(pseudo)) % 0xFFFF:
        verify_checksum("UDP", pseudo + data)
    return from_port, data[_UDP.size :]

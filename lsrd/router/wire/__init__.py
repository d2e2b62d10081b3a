"""Encodes control messages as Ethernet frames and decodes them, using each protocol's codecs.

The Ethernet, MPLS and IP headers are handled here, directly on bytes, because Scapy accepts invalid
headers and takes half a millisecond to write one. Recent results are cached.
"""

# ruff: noqa: E402

from scapy.config import conf

conf.route_autoload = conf.route6_autoload = False  # or importing a layer reads every route


from collections import OrderedDict
from collections.abc import Callable, Hashable
from typing import Generic, TypeVar

from lsrd.core.codec import (
    BierCodec,
    IpCodec,
    Ipv6Codec,
    OamCodec,
    ip_protocol_of,
    is_fragment,
    read_ipv4,
)
from lsrd.core.message import LsrMessage, Malformed, Message
from lsrd.errors import Failure
from lsrd.forwarding import ipv4, ipv6
from lsrd.forwarding.entry import ETH_MPLS, ETH_MPLS_MULTICAST, LIMITED_BROADCAST, Mac, X
from lsrd.forwarding.mpls import is_labelled
from lsrd.router.wire import lsr_messages
from lsrd.router.wire.lsr_messages import SHIM
from lsrd.router.wire.registry import BY_MESSAGE, CODECS, stream_codec, udp_codec
from lsrd.services.pim.registers import read_fragment

__all__ = ["decode", "encode", "is_heartbeat", "is_register", "stream_codec", "udp_codec"]

CACHE_BYTES = 128 * 1024
"""The total size of the cached frames in each direction. It holds about 1,800 Hellos."""

K = TypeVar("K", bound=Hashable)
V = TypeVar("V")

_MACS, _ETHERTYPE = 12, 2
_BIER_NIBBLE = 5  # RFC 8296, section 2.1.2
_PIM_HELLO = 0x20  # version and type (RFC 7761, section 4.9)


def encode(message: Message, source_mac: Mac, destination_mac: Mac | None) -> bytes:
    """Return a message's frame.

    If `destination_mac` is None, it goes to the message's own group.
    """
    write = _write if type(message) in lsr_messages.WITHOUT_SCAPY else _encoded
    group_mac, packet = write(message)
    return (destination_mac or group_mac) + source_mac + packet


def decode(frame: bytes) -> Message | None:
    """Return the message in a frame, or None if no protocol here takes it.

    Raise only `Malformed`.
    """
    if len(frame) < _MACS + _ETHERTYPE:
        raise Malformed("truncated Ethernet header")
    from_ethertype = bytes(frame[_MACS:])
    is_quick = is_labelled(frame) and lsr_messages.needs_no_scapy(from_ethertype[_ETHERTYPE:])
    is_unique = is_register(frame)  # and would only push others out of the cache
    return _read(from_ethertype) if is_quick or is_unique else _decoded(from_ethertype)


def is_heartbeat(frame: bytes) -> bool:
    """Tell whether a frame looks like a Hello or a BLAC_Address.

    The daemon queues these separately, because a delay in handling one would look like a failure.
    """
    packet = frame[_MACS + _ETHERTYPE :]
    if is_labelled(frame):
        return lsr_messages.is_blac_address(packet)
    is_udp = len(packet) > ipv4.HEADER and (packet[0], packet[9]) == (0x45, ipv4.UDP)
    return is_udp or _pim_type(frame) == _PIM_HELLO  # UDP carries LDP's Hellos


def is_register(frame: bytes) -> bool:
    """Tell whether a frame looks like a PIM Register, or a fragment of one.

    The daemon queues these separately too, because they come at the rate of data.
    """
    packet = frame[_MACS + _ETHERTYPE :][: ipv6.HEADER]
    if is_labelled(frame) or len(packet) < ipv4.HEADER:
        return False
    if packet[0] >> 4 == 4:
        return packet[9] == ipv4.PIM and ipv4.is_unicast(packet[16:20])
    return packet[6] != ipv6.HOP_BY_HOP and packet[24:25] != b"\xff"


def _pim_type(frame: bytes) -> int | None:
    """Return the first byte of a frame's PIM message, if one follows a plain IP header."""
    packet = frame[_MACS + _ETHERTYPE :][: ipv6.HEADER + 1]
    if len(packet) > ipv4.HEADER and (packet[0], packet[9]) == (0x45, ipv4.PIM):
        return None if is_fragment(packet) else packet[ipv4.HEADER]
    is_pim = len(packet) > ipv6.HEADER and (packet[0] >> 4, packet[6]) == (6, ipv4.PIM)
    return packet[ipv6.HEADER] if is_pim else None


def _write(message: Message) -> tuple[Mac, bytes]:
    """Return the MAC of the message's group, and the frame from its ethertype on."""
    if (codec := BY_MESSAGE.get(type(message))) is None:
        raise Failure(f"{type(message).__name__} is in the CODECS of no `wire` module")
    if isinstance(codec, IpCodec | Ipv6Codec):  # a PIM message may be of either version
        packet = bytes(codec.write(message))
        if packet[0] >> 4 == 4:
            return ipv4.group_mac(packet[16:20]), ipv4.ETH_IPV4.to_bytes(2) + packet
        return ipv6.group_mac(packet[24:40]), ipv6.ETH_IPV6.to_bytes(2) + packet
    if isinstance(codec, OamCodec | BierCodec):
        return ipv4.group_mac(LIMITED_BROADCAST.packed), codec.write(message)
    assert isinstance(message, LsrMessage)
    packet = lsr_messages.write(codec, message)
    return ipv4.group_mac(LIMITED_BROADCAST.packed), ETH_MPLS.to_bytes(2) + packet


def _read(from_ethertype: bytes) -> Message | None:
    """Decode a frame that starts at its ethertype."""
    ethertype, packet = int.from_bytes(from_ethertype[:_ETHERTYPE]), from_ethertype[_ETHERTYPE:]
    if ethertype in (ETH_MPLS, ETH_MPLS_MULTICAST):
        return _read_labelled(packet)
    if ethertype == ipv6.ETH_IPV6:
        return _read_ipv6(packet)
    if ethertype != ipv4.ETH_IPV4:
        return None
    protocol = ip_protocol_of(packet)
    if protocol == ipv4.UDP and is_fragment(packet):
        return None  # a data packet, since no Hello is long enough to be fragmented
    if packet[16] == ipv4.LOOPBACK:
        return _read_oam(packet, 0)
    if protocol == ipv4.PIM and is_fragment(packet) and ipv4.is_unicast(packet[16:20]):
        return read_fragment(packet)
    for codec in CODECS:
        if isinstance(codec, IpCodec) and codec.ip_protocol == protocol:
            message = codec.read(read_ipv4(packet))
            if message is not None:
                return message
    return None


def _read_ipv6(packet: bytes) -> Message | None:
    if (end := ipv6.end_of_packet(packet, 0)) is None:
        raise Malformed("truncated IPv6 packet")
    readers = (codec.read for codec in CODECS if isinstance(codec, Ipv6Codec))
    return next(filter(None, (read(packet[:end]) for read in readers)), None)


def _read_oam(packet: bytes, ip: int) -> Message | None:
    """Decode a UDP packet to 127/8, such as an echo request.

    `ip` is the offset of its IP header.
    """
    stack, packet = packet[:ip], packet[ip:]
    is_sound = ipv4.end_of_packet(packet, 0) and not is_fragment(packet)
    if is_sound and (packet[9], packet[16]) == (ipv4.UDP, ipv4.LOOPBACK):
        for codec in CODECS:
            if isinstance(codec, OamCodec) and (message := codec.read(stack, read_ipv4(packet))):
                return message
    return None


def _read_labelled(packet: bytes) -> Message | None:
    if len(packet) < SHIM:
        raise Malformed("truncated label")
    if int.from_bytes(packet[:3]) >> 4 != X:
        ends = (at for at in range(SHIM, len(packet), SHIM) if packet[at - 2] & 1)
        end = next(ends, len(packet))
        if end == len(packet):
            raise Malformed("nothing under the labels")
        if packet[end] >> 4 == _BIER_NIBBLE:
            readers = (codec.read for codec in CODECS if isinstance(codec, BierCodec))
            return next(filter(None, (read(packet[end - SHIM :]) for read in readers)), None)
        return _read_oam(packet, end)
    return lsr_messages.read(packet)


class Cache(Generic[K, V]):
    """Wraps a function with an LRU cache, whose limit is on the size of the frames in it."""

    def __init__(self, function: Callable[[K], V], size: Callable[[K, V], int]) -> None:
        self._function = function
        self._size = size
        self._results: OrderedDict[K, V] = OrderedDict()
        self._used = 0

    def __call__(self, key: K) -> V:
        if key in self._results:
            self._results.move_to_end(key)
            return self._results[key]
        result = self._results[key] = self._function(key)
        self._used += self._size(key, result)
        while self._used > CACHE_BYTES:
            self._used -= self._size(*self._results.popitem(last=False))
        return result


# Neither cache has a MAC in its key, so a flooded message is encoded once for all neighbours.
# A runt frame counts as 64 bytes, so that the number of entries is bounded too.
_encoded = Cache(_write, lambda _, result: len(result[1]))
_decoded = Cache(_read, lambda from_ethertype, _: max(len(from_ethertype), 64))

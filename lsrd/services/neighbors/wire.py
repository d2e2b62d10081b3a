"""Encodes and decodes the PIM Hello and its options (RFC 7761, sections 4.9 and 4.9.2).

The functions for the IP and PIM headers also serve the Join/Prune codec.
"""

from collections.abc import Iterator
from dataclasses import replace
from ipaddress import IPv4Address, IPv6Address, ip_address

from scapy.contrib.pim import (
    PIMv2Hdr,
    PIMv2HelloDRPriority,
    PIMv2HelloGenerationID,
    PIMv2HelloHoldtime,
)
from scapy.layers.inet import IP
from scapy.packet import Packet, Raw

from lsrd.core.codec import IpCodec, Ipv4Packet, read_router, verify_checksum
from lsrd.core.message import Malformed
from lsrd.forwarding.entry import Address
from lsrd.forwarding.ipv4 import PIM
from lsrd.services.neighbors.messages import (
    MAX_IPV6_ADDRESSES,
    MAX_SECONDARY_ADDRESSES,
    Capability,
    Hello,
)
from lsrd_codecs import PIMHello, PIMHelloLSRD, PIMHelloOption

ALL_PIM_ROUTERS = IPv4Address("224.0.0.13")

_HEADER = 4
_VERSION, _HELLO = 2, 0
_JOIN_ATTRIBUTES = 26  # RFC 5384, section 3.4.2
_ADDRESS_LIST = 24
_ENCODINGS = {4: b"\1\0", 6: b"\2\0"}  # the family and the native encoding (section 4.9.1)
_ADDRESS_SIZES = {_ENCODINGS[4]: 4, _ENCODINGS[6]: 16}
_DEFAULT_HOLD_TIME = 105
_KEEPS_FORWARDING = 1
"""A flag in the private option's `extra` bytes. It is not a capability bit, because an older router
would then take an upgraded neighbour for a new one, and drop its trees.
"""
_FIXED_LENGTH = {1: "Holdtime", 19: "DR Priority", 20: "Generation ID"}


def to_all_pim_routers(source: IPv4Address, body: Packet) -> Packet:
    """Wrap a message body in PIM and IP headers, addressed to ALL-PIM-ROUTERS."""
    ip = IP(src=str(source), dst=str(ALL_PIM_ROUTERS), tos=0xC0, id=0, flags="DF", ttl=1)
    return ip / PIMv2Hdr() / body


def pim_body(datagram: Ipv4Packet, kind: int, name: str) -> bytes | None:
    """Check a PIM message's header, and return its body, or None if its type is not `kind`."""
    if len(datagram.payload) < _HEADER:
        raise Malformed("truncated PIM header")
    header = PIMv2Hdr(datagram.payload[:_HEADER])
    if header.version != _VERSION:
        raise Malformed(f"PIM version {header.version}")
    if header.type != kind:
        return None
    verify_checksum("PIM", datagram.payload)
    if datagram.destination != ALL_PIM_ROUTERS:
        raise Malformed(f"a {name} to {datagram.destination}")
    return datagram.payload[_HEADER:]


def _write(hello: Hello) -> Packet:
    options: list[Packet] = [PIMv2HelloHoldtime(holdtime=hello.hold_time)]
    if hello.priority is not None:
        options.append(PIMv2HelloDRPriority(dr_priority=hello.priority))
    if hello.generation is not None:
        options.append(PIMv2HelloGenerationID(generation_id=hello.generation))
    for addresses in hello.secondary, hello.ipv6:  # one list has one family (section 4.3.4)
        if listed := b"".join(_ENCODINGS[each.version] + each.packed for each in addresses):
            options.append(PIMHelloOption(type=_ADDRESS_LIST, value=listed))
    if hello.join_attributes:
        options.append(PIMHelloOption(type=_JOIN_ATTRIBUTES))
    if hello.router_id is not None:
        extra = bytes([hello.mldp_distance or 0, _KEEPS_FORWARDING * hello.keeps_forwarding])
        private = PIMHelloLSRD(router_id=str(hello.router_id), abilities=int(hello.capabilities))
        private.extra = extra if any(extra) else b""
        options.append(private)
    return to_all_pim_routers(hello.address, PIMHello(option=options))


def _read(datagram: Ipv4Packet) -> Hello | None:
    if (body := pim_body(datagram, _HELLO, "Hello")) is None:
        return None
    hello = Hello(read_router(datagram.source), _DEFAULT_HOLD_TIME, generation=None, priority=None)
    for option in PIMHello(body).option:
        hello = _with_option(hello, option)
    return hello


def _with_option(hello: Hello, option: Packet) -> Hello:
    match option:
        case PIMv2HelloHoldtime():
            return replace(hello, hold_time=option.holdtime)
        case PIMv2HelloDRPriority():
            return replace(hello, priority=option.dr_priority)
        case PIMv2HelloGenerationID():
            return replace(hello, generation=option.generation_id)
        case PIMHelloLSRD():
            capabilities = Capability(int(option.abilities))
            distance, flags = option.extra.ljust(2, b"\0")[:2]
            return replace(
                hello,
                router_id=read_router(IPv4Address(option.router_id)),
                capabilities=capabilities,
                mldp_distance=distance if Capability.MLDP in capabilities else None,
                keeps_forwarding=bool(flags & _KEEPS_FORWARDING),
            )
        case PIMHelloOption() if option.type == _JOIN_ATTRIBUTES:
            return replace(hello, join_attributes=True)
        case PIMHelloOption() if option.type == _ADDRESS_LIST:
            listed = *hello.secondary, *hello.ipv6, *_addresses(option.value)
            ipv4 = [a for a in listed if isinstance(a, IPv4Address)][:MAX_SECONDARY_ADDRESSES]
            ipv6 = [a for a in listed if isinstance(a, IPv6Address)][:MAX_IPV6_ADDRESSES]
            return replace(hello, secondary=tuple(ipv4), ipv6=tuple(ipv6))
        case PIMHelloOption() if option.type in _FIXED_LENGTH:
            raise Malformed(f"a {_FIXED_LENGTH[option.type]} option of {option.length} bytes")
        case Raw():
            raise Malformed("truncated Hello option")
    return hello


def _addresses(listed: bytes) -> Iterator[Address]:
    """Yield the addresses of an Address List, up to the first that cannot be read."""
    while (size := _ADDRESS_SIZES.get(listed[:2])) and len(listed) >= 2 + size:
        yield ip_address(listed[2 : 2 + size])
        listed = listed[2 + size :]


CODECS = (IpCodec(PIM, (Hello,), _write, _read),)

"""Encodes and decodes the PIM Hello and its options (RFC 7761, section 4.9.2)."""

from collections.abc import Iterator
from dataclasses import replace
from ipaddress import IPv4Address, IPv6Address, ip_address

from scapy.contrib.pim import (
    PIMv2HelloDRPriority,
    PIMv2HelloGenerationID,
    PIMv2HelloHoldtime,
)
from scapy.packet import Packet, Raw

from lsrd.core.codec import read_router
from lsrd.core.message import Malformed
from lsrd.forwarding.entry import Address
from lsrd.services.neighbors.messages import (
    MAX_IPV6_ADDRESSES,
    MAX_SECONDARY_ADDRESSES,
    Capability,
    Hello,
)
from lsrd.services.neighbors.packets import HELLO, PimPacket, pim_codecs, to_all_pim_routers
from lsrd_codecs import PIMHello, PIMHelloLSRD, PIMHelloOption

_JOIN_ATTRIBUTES = 26  # RFC 5384, section 3.4.2
_ADDRESS_LIST = 24
_ENCODINGS = {4: b"\1\0", 6: b"\2\0"}  # the family and the native encoding (section 4.9.1)
_ADDRESS_SIZES = {_ENCODINGS[4]: 4, _ENCODINGS[6]: 16}
_DEFAULT_HOLD_TIME = 105
_KEEPS_FORWARDING, _FOLLOWS_ASSERTS, _TAKES_BATCHES, _LINK_IS_SHARED = 1, 2, 4, 8
"""Flags in the private option's `extra` bytes. They are not capability bits, because an older
router would then take an upgraded neighbour for a new one, and drop its trees.
"""
_FIXED_LENGTH = {1: "Holdtime", 19: "DR Priority", 20: "Generation ID"}


def _write(hello: Hello) -> PimPacket:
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
        flags = (
            _KEEPS_FORWARDING * hello.keeps_forwarding
            | _FOLLOWS_ASSERTS * hello.follows_asserts
            | _TAKES_BATCHES * hello.takes_batches
            | _LINK_IS_SHARED * hello.link_is_shared
        )
        extra = bytes([hello.mldp_distance or 0, flags])
        private = PIMHelloLSRD(router_id=str(hello.router_id), abilities=int(hello.capabilities))
        private.extra = extra if any(extra) else b""
        options.append(private)
    return to_all_pim_routers(hello.address, bytes(PIMHello(option=options)))


def _read(packet: PimPacket) -> Hello:
    hello = Hello(packet.link_sender("Hello"), _DEFAULT_HOLD_TIME, generation=None, priority=None)
    for option in PIMHello(packet.body).option:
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
                follows_asserts=bool(flags & _FOLLOWS_ASSERTS),
                takes_batches=bool(flags & _TAKES_BATCHES),
                link_is_shared=bool(flags & _LINK_IS_SHARED),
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


CODECS = pim_codecs(HELLO, Hello, _write, _read)

"""Encodes and decodes Registers and their IP fragments (RFC 7761, section 4.9.3).

Registers carry data, so this is done directly on bytes.
"""

from ipaddress import ip_address
from struct import Struct

from lsrd.core.codec import is_valid_source, read_flow, verify_checksum
from lsrd.core.message import Malformed
from lsrd.forwarding import ipv4, ipv6
from lsrd.forwarding.entry import Address, Flow, is_forwarded
from lsrd.services.neighbors.packets import PimPacket, ip_packet
from lsrd.services.pim.messages import Register, RegisterFragment

_FLAGS, _NULL = 4, 0x40
_FRAGMENT_HEADER = Struct("!BxHI")  # RFC 8200, section 4.5


def write(register: Register) -> PimPacket:
    flags = bytes(_FLAGS) if register.packet else bytes((_NULL, 0, 0, 0))
    packet = register.packet or _dummy_packet(register.flow)
    return PimPacket(register.address, register.rp, flags + packet)


def read(packet: PimPacket) -> Register:
    dr, rp, body = packet
    check_is_unicast(dr, rp, "Register")
    inner, is_ipv4 = body[_FLAGS:], dr.version == 4
    if len(inner) < (ipv4.HEADER if is_ipv4 else ipv6.HEADER):
        raise Malformed("truncated Register")
    if inner[0] >> 4 != dr.version:
        raise Malformed(f"a Register that carries no IPv{dr.version} packet")
    flow = (
        read_flow(inner[12:16], inner[16:20]) if is_ipv4 else read_flow(inner[8:24], inner[24:40])
    )
    if not is_forwarded(flow.group):
        raise Malformed(f"a Register for {flow.group}, which is never forwarded")
    if body[0] & _NULL:
        if is_ipv4 and any(inner[10:12]):
            verify_checksum("Null-Register", inner[: ipv4.HEADER])
        return Register(dr, rp, flow, None)
    if (end := (ipv4 if is_ipv4 else ipv6).end_of_packet(inner, 0)) is None:
        raise Malformed("a Register whose packet is truncated")
    if _is_control(inner[:end]):
        raise Malformed("a Register that carries a control message")
    return Register(dr, rp, flow, inner[:end])


def write_fragment(fragment: RegisterFragment) -> bytes:
    addresses, data = (fragment.address, fragment.rp), fragment.data
    if fragment.rp.version == 6:
        field = fragment.offset | (not fragment.is_last)
        header = _FRAGMENT_HEADER.pack(ipv4.PIM, field, fragment.identification)
        return ip_packet(*addresses, ipv6.FRAGMENT, header + data)
    header = ip_packet(*addresses, ipv4.PIM, b"")
    field = fragment.offset // 8 | ipv4.MORE_FRAGMENTS * (not fragment.is_last)
    return ipv4.resized(header, len(header) + len(data), fragment.identification, field) + data


def read_fragment(packet: bytes) -> RegisterFragment | None:
    """Decode an IPv4 fragment of PIM, or any IPv6 packet. Return None if that is something else."""
    if packet[0] >> 4 == 4:
        start, end = ipv4.header_length(packet), ipv4.end_of_packet(packet, 0)
        verify_checksum("IP", packet[:start])
        dr, rp = ip_address(packet[12:16]), ip_address(packet[16:20])
        identification, field = int.from_bytes(packet[4:6]), ipv4.fragment_field(packet)
        offset, has_more = 8 * (field & ipv4.FRAGMENT_OFFSET), field & ipv4.MORE_FRAGMENTS
    else:
        start, end = ipv6.HEADER + _FRAGMENT_HEADER.size, len(packet)
        if end < start or (packet[6], packet[ipv6.HEADER]) != (ipv6.FRAGMENT, ipv4.PIM):
            return None
        dr, rp = ip_address(packet[8:24]), ip_address(packet[24:40])
        _, field, identification = _FRAGMENT_HEADER.unpack_from(packet, ipv6.HEADER)
        offset, has_more = field & ~7, field & 1
    check_is_unicast(dr, rp, "PIM fragment")
    return RegisterFragment(dr, rp, identification, offset, not has_more, packet[start:end])


def check_is_unicast(source: Address, destination: Address, name: str) -> None:
    """Raise `Malformed` unless a message could be answered with its addresses swapped."""
    for address in source, destination:
        is_loopback = address.is_loopback
        if is_loopback or not (is_valid_source(address) or address.is_link_local):
            raise Malformed(f"a {name} from {source} to {destination}")


def _dummy_packet(flow: Flow) -> bytes:
    return ip_packet(*flow, ipv4.PIM, bytes(0 if flow.group.version == 4 else 4))


def _is_control(packet: bytes) -> bool:
    """Tell whether the data plane would take a packet for a message from the edge itself."""
    if packet[0] >> 4 == 4:
        return packet[9] in (ipv4.IGMP, ipv4.PIM)
    return ipv6.is_mld(packet, 0) or ipv6.is_pim(packet, 0)

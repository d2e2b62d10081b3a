"""Mends the lengths and checksums of a changed frame, or else no change would reach a decoder."""

from contextlib import suppress

from lsrd.services.ldp.messages import PORT as LDP_PORT
from tests.frames import checksum

IGMP, UDP, ICMPV6, PIM = 2, 17, 58, 103
LEAVE_AS_IT_IS = 0xA5
"""As the last byte of the destination's MAC. The checks of the envelope need fuzzing too."""


def sealed(data):
    frame = bytearray(data)
    with suppress(IndexError, OverflowError):  # too short to be mended
        if frame[5] == LEAVE_AS_IT_IS:
            return data
        ip = 14
        while frame[12] == 0x88 and (ip == 14 or not frame[ip - 2] & 1):
            ip += 4
        if frame[12] == 0x88 and frame[ip] >> 4 == 5:  # a BIER header
            ip += 8 + (4 << (frame[ip + 1] >> 4))
        frame[ip:] = (_ipv6 if frame[ip] >> 4 == 6 else _ipv4)(frame[ip:])
    return bytes(frame)


def sealed_pdu(data):
    """LDP's."""
    return data[:2] + (len(data) - 4).to_bytes(2) + data[4:] if len(data) >= 4 else data


def _ipv4(packet):
    start = max(20, 4 * (packet[0] & 15))
    packet[2:4] = len(packet).to_bytes(2)
    is_fragment = int.from_bytes(packet[6:8]) & 0x3FFF  # its checksum covers other fragments too
    payload = packet[start:] if is_fragment else _transport(packet[9], packet[start:])
    return _summed(packet[:start], 10) + payload


def _ipv6(packet):
    protocol, start = packet[6], 40
    if protocol == 0:  # hop-by-hop options
        protocol, start = packet[40], 48 + 8 * packet[41]
    packet[4:6] = (len(packet) - 40).to_bytes(2)
    pseudo = packet[8:40] + len(packet[start:]).to_bytes(2) + protocol.to_bytes(2)
    return packet[:start] + _transport(protocol, packet[start:], pseudo)


def _transport(protocol, data, pseudo=b""):
    if protocol in (IGMP, PIM, ICMPV6):
        return _summed(data, 2, pseudo)
    if protocol == UDP and len(data) >= 8:
        data[4:8] = len(data).to_bytes(2) + bytes(2)
        if data[8:11] == b"LSR" and len(data) >= 16:
            data[14:16] = (len(data) - 8).to_bytes(2)
        elif int.from_bytes(data[2:4]) == LDP_PORT:
            data[8:] = sealed_pdu(data[8:])
    return data


def _summed(data, at, pseudo=b""):
    if len(data) >= at + 2:
        data[at : at + 2] = bytes(2)
        data[at : at + 2] = checksum(bytes(pseudo + data)).to_bytes(2)
    return data

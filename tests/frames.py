"""Frames as bytes, built without the code under test."""

import struct
from ipaddress import ip_address

SENDER = bytes.fromhex("02aa00000001")
EVERY_STATION = b"\xff" * 6


def checksum(data):
    data += bytes(len(data) % 2)
    total = sum(struct.unpack(f"!{len(data) // 2}H", data))
    while total >> 16:
        total = (total & 0xFFFF) + (total >> 16)
    return ~total & 0xFFFF


def datagram(source, destination, *, size=64, ttl=64, tos=0, fragment=0, port=9999, protocol=17):
    """An IP packet of `size` bytes."""
    addresses = ip_address(source).packed + ip_address(destination).packed
    if len(addresses) == 32:
        udp = datagram("0.0.0.0", "0.0.0.0", size=max(size - 20, 28), port=port)[20:]
        return struct.pack("!IHBB", 6 << 28 | tos << 20, len(udp), protocol, ttl) + addresses + udp
    header = struct.pack("!BBHHHBBH", 0x45, tos, size, 7, fragment, ttl, protocol, 0) + addresses
    udp = struct.pack("!HHHH", 1234, port, size - 20, 0) + bytes(n % 251 for n in range(size - 28))
    return header[:10] + checksum(header).to_bytes(2) + header[12:] + udp


def frame(packet, labels=(), *, ttl=64, ethertype=0x8847, sender=SENDER, to=EVERY_STATION):
    stack = b"".join(
        (label << 12 | (n == len(labels)) << 8 | ttl).to_bytes(4)
        for n, label in enumerate(labels, 1)
    )
    plain = 0x86DD if packet[:1] >= b"\x60" else 0x0800
    return to + sender + (ethertype if labels else plain).to_bytes(2) + stack + packet


def parts(data):
    """Its labels as (label, traffic class, TTL), and the IP packet."""
    labels, rest = [], data[14:]
    while data[12] == 0x88:
        word, rest = int.from_bytes(rest[:4]), rest[4:]
        labels.append((word >> 12, word >> 9 & 7, word & 255))
        if word & 0x100:
            break
    return labels, rest


def ends(data):
    """The source and the destination of its IP packet, of either version, as bytes."""
    packet = parts(data)[1]
    if packet[0] == 0x50:  # a BIER header
        packet = packet[8 + (4 << (packet[1] >> 4)) :]
    return (packet[8:24], packet[24:40]) if packet[0] >> 4 == 6 else (packet[12:16], packet[16:20])

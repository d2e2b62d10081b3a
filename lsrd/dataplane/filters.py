"""Assembles the classic BPF filters that select which packets each of the sockets receives.

Control messages and data go to separate sockets, so that a flood of data cannot delay a Hello.
Classic BPF needs no privilege.
"""

import ctypes
import socket
from struct import Struct, pack
from typing import NamedTuple

from lsrd.forwarding import ipv4, ipv6
from lsrd.forwarding.entry import ETH_MPLS, ETH_MPLS_MULTICAST, X
from lsrd.forwarding.mpls import BOTTOM, ETHERNET, MAX_STACK

OUR_MARK = 0x6C730000
"""The mark on the frames that the daemon sends, which tells them from other programs' frames."""

_SO_ATTACH_FILTER = 26
_INSTRUCTION = Struct("=HBBI")
_WORD, _HALF, _BYTE, _HALF_AT_X, _BYTE_AT_X, _LENGTH = 0x20, 0x28, 0x30, 0x48, 0x50, 0x80  # loads
_IP_HEADER_LENGTH_TO_X = 0xB1
_ADD, _AND, _SHIFT_LEFT, _SHIFT_RIGHT, _TO_X = 0x04, 0x54, 0x64, 0x74, 0x07
_EQUAL, _ABOVE_X, _AT_LEAST, _ANY_BIT = 0x15, 0x2D, 0x35, 0x45  # jumps
_RETURN = 0x06
_ALL_ROUTERS, _SYN = 0xE0000002, 0x02
_MARK, _HAS_VLAN_TAG = 0xFFFFF000 + 20, 0xFFFFF000 + 48  # loads of the frame's metadata
_PACKET_TYPE = 0xFFFFF000 + 4


class _Op(NamedTuple):
    """One instruction.

    `yes` and `no` name a jump's targets, and None means the next instruction.
    """

    code: int
    operand: int = 0
    yes: str | None = None
    no: str | None = None


def control() -> bytes:
    """Return a filter for IGMP, MLD, PIM, 224.0.0.2, and frames with label X at any depth."""
    return _classifier(messages="accept", streams="reject", unicast="reject")


def data(*, unicast: bool) -> bytes:
    """Return a filter for all other frames that the forwarder may want.

    Plain unicast is left to the kernel unless `unicast` is true.
    """
    verdict = "accept" if unicast else "reject"
    return _classifier(messages="reject", streams="accept", unicast=verdict)


def sent_by_programs() -> bytes:
    """Return a filter for the IP multicast and broadcast that anything but lsrd sends."""
    return _assemble(
        _Op(_WORD, _PACKET_TYPE),
        _Op(_EQUAL, socket.PACKET_OUTGOING, no="reject"),
        _Op(_WORD, _MARK),
        _Op(_EQUAL, OUR_MARK, yes="reject"),
        _Op(_WORD, _HAS_VLAN_TAG),
        _Op(_EQUAL, 0, no="reject"),
        _Op(_HALF, 12),
        _Op(_EQUAL, ipv6.ETH_IPV6, yes="ipv6"),
        _Op(_EQUAL, ipv4.ETH_IPV4, no="reject"),
        _Op(_BYTE, ETHERNET + 16),
        _Op(_AT_LEAST, 224, yes="accept", no="reject"),
        "ipv6",
        _Op(_BYTE, ETHERNET + 24),
        _Op(_EQUAL, 0xFF, no="reject"),
    )


def syn_to(port: int) -> bytes:
    """Return a filter for TCP's SYNs to a port. It is for a raw socket, whose packets are IPv4."""
    return _assemble(
        _Op(_IP_HEADER_LENGTH_TO_X),
        _Op(_HALF_AT_X, 2),
        _Op(_EQUAL, port, no="reject"),
        _Op(_BYTE_AT_X, 13),
        _Op(_ANY_BIT, _SYN, no="reject"),
    )


def nothing() -> bytes:
    """Return a filter that accepts no frame."""
    return _assemble(_Op(_RETURN, 0))


def marked(value: int, shift: int) -> bytes:
    """Return a filter for frames whose mark has `value` in its bits from `shift` up."""
    return _assemble(_Op(_WORD, _MARK), _Op(_SHIFT_RIGHT, shift), _Op(_EQUAL, value, no="reject"))


def attach(sock: socket.socket, program: bytes) -> None:
    code = ctypes.create_string_buffer(program)
    fprog = pack("HP", len(program) // _INSTRUCTION.size, ctypes.addressof(code))
    sock.setsockopt(socket.SOL_SOCKET, _SO_ATTACH_FILTER, fprog)


def _classifier(messages: str, streams: str, unicast: str) -> bytes:
    """Return a filter that gives each of three kinds of frame its verdict, "accept" or "reject"."""
    # A load past the end would drop the frame silently. So a short frame is treated as data, and
    # the forwarder counts it as malformed.
    each_label = (
        step
        for at in range(ETHERNET, ETHERNET + 4 * MAX_STACK, 4)
        for step in (
            _Op(_LENGTH),
            _Op(_AT_LEAST, at + 4, no=streams),
            _Op(_WORD, at),
            _Op(_AND, 0xFFFFF000),
            _Op(_EQUAL, X << 12, yes=messages),
            _Op(_WORD, at),
            _Op(_ANY_BIT, BOTTOM, yes=streams),
        )
    )
    return _assemble(
        _Op(_WORD, _HAS_VLAN_TAG),
        _Op(_EQUAL, 0, no="reject"),  # it belongs to a VLAN's own interface
        _Op(_HALF, 12),
        _Op(_EQUAL, ipv4.ETH_IPV4, yes="plain"),
        _Op(_EQUAL, ipv6.ETH_IPV6, yes="ipv6"),
        _Op(_EQUAL, ETH_MPLS, yes="labelled"),
        _Op(_EQUAL, ETH_MPLS_MULTICAST, no="reject"),
        "labelled",
        *each_label,
        _Op(_EQUAL, 0, yes=streams, no=streams),
        "plain",
        _Op(_LENGTH),
        _Op(_AT_LEAST, ETHERNET + ipv4.HEADER, no=streams),
        _Op(_BYTE, ETHERNET + 9),
        _Op(_EQUAL, ipv4.IGMP, yes=messages),
        _Op(_EQUAL, ipv4.PIM, yes=messages),
        _Op(_WORD, ETHERNET + 16),
        _Op(_EQUAL, _ALL_ROUTERS, yes=messages),
        _Op(_BYTE, ETHERNET + 16),
        _Op(_EQUAL, ipv4.LOOPBACK, yes=streams),
        _Op(_AT_LEAST, 224, yes=streams, no=unicast),
        "ipv6",
        _Op(_LENGTH),
        _Op(_AT_LEAST, ETHERNET + ipv6.HEADER + 2, no=streams),
        _Op(_BYTE, ETHERNET + 6),
        _Op(_EQUAL, ipv6.PIM, yes=messages),
        _Op(_EQUAL, ipv6.FRAGMENT, no="whole"),
        _Op(_BYTE, ETHERNET + ipv6.HEADER),
        _Op(_EQUAL, ipv6.PIM, yes=messages, no="no MLD"),
        "whole",
        _Op(_EQUAL, ipv6.HOP_BY_HOP, no="no MLD"),
        _Op(_BYTE, ETHERNET + ipv6.HEADER),
        _Op(_EQUAL, ipv6.ICMP, no="no MLD"),
        _Op(_BYTE, ETHERNET + ipv6.HEADER + 1),
        _Op(_SHIFT_LEFT, 3),
        _Op(_ADD, ETHERNET + ipv6.HEADER + 8),
        _Op(_TO_X),
        _Op(_LENGTH),
        _Op(_ABOVE_X, no="no MLD"),
        _Op(_BYTE_AT_X),
        *(_Op(_EQUAL, kind, yes=messages) for kind in ipv6.MLD_TYPES),
        "no MLD",
        _Op(_BYTE, ETHERNET + 24),
        _Op(_EQUAL, 0xFF, yes=streams, no="reject"),
    )


def _assemble(*lines: _Op | str) -> bytes:
    """Return the machine code of these instructions. A string among them is a jump target."""
    steps: list[_Op] = []
    targets: dict[str, int] = {}
    for line in (*lines, "accept", _Op(_RETURN, 0xFFFFFFFF), "reject", _Op(_RETURN, 0)):
        if isinstance(line, str):
            targets[line] = len(steps)
        else:
            steps.append(line)
    return b"".join(
        _INSTRUCTION.pack(code, *(targets[to] - after if to else 0 for to in (yes, no)), operand)
        for after, (code, operand, yes, no) in enumerate(steps, 1)
    )

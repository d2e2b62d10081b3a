"""Sets up traffic control in the caller's namespace: egress filters that divert frames, and netem.

The requests are packed here because pyroute2 cannot write u32's `indev` or netem's 64-bit times.
Every function raises OSError if the kernel refuses.
"""

import os
import socket
import struct
from contextlib import suppress

from pyroute2.netlink import NLM_F_ACK, NLM_F_CREATE, NLM_F_EXCL, NLM_F_REPLACE, NLM_F_REQUEST
from pyroute2.netlink.rtnl import RTM_DELTFILTER, RTM_NEWQDISC, RTM_NEWTFILTER

from lsrd.dataplane.netlink import attribute
from lsrd.topology.impairment import Impairment

NETEM_LIMIT = 100_000
"""The most frames that netem holds for one direction of a link."""

_HEADER = struct.Struct("IHH8x")  # struct nlmsghdr
_MESSAGE = struct.Struct("4xiIII")  # struct tcmsg: interface, handle, parent and info
_ROOT, _CLSACT, _EGRESS, _CLSACT_HANDLE = 0xFFFFFFFF, 0xFFFFFFF1, 0xFFFFFFF3, 0xFFFF0000
_EVERY_PROTOCOL = socket.htons(3)
_KIND, _OPTIONS = 1, 2
_U32_SELECTOR, _U32_ACTIONS, _U32_INDEV = 5, 7, 8
_MATCH_ALL = struct.pack("B15x", 1)  # struct tc_u32_sel: terminal, with no keys
_MIRRED = struct.Struct("8xi8xiI")  # struct tc_mirred: verdict, kind of action and interface
_MIRRED_PARAMETERS, _STOLEN, _EGRESS_REDIRECT = 2, 4, 1
_NETEM = struct.Struct("4xII12x")  # struct tc_netem_qopt: limit and loss
_NETEM_LATENCY64, _NETEM_JITTER64 = 10, 11


def redirect(interface: str, priority: int, to: str) -> None:
    """Send all that would leave an interface out of another. The sender sees no error."""
    mirred = _MIRRED.pack(_STOLEN, _EGRESS_REDIRECT, socket.if_nametoindex(to))
    action = _kind("mirred", attribute(_MIRRED_PARAMETERS, mirred))
    _add_filter(interface, priority, attribute(_U32_ACTIONS, attribute(1, action)))


def exempt(interface: str, priority: int, coming_from: str) -> None:
    """Let the frames that another interface has redirected here skip all later filters."""
    _add_filter(interface, priority, attribute(_U32_INDEV, coming_from.encode() + b"\0"))


def remove_filter(interface: str, priority: int) -> None:
    _request(RTM_DELTFILTER, 0, interface, 0, _EGRESS, priority << 16)


def set_netem(interface: str, impairment: Impairment) -> None:
    """Add or change an interface's netem qdisc. A change keeps the frames that it holds."""
    delay, jitter, loss = (figure or 0 for figure in impairment)
    options = (
        _NETEM.pack(NETEM_LIMIT, round(loss * 0xFFFFFFFF))
        + attribute(_NETEM_LATENCY64, struct.pack("q", round(delay * 1e9)))
        + attribute(_NETEM_JITTER64, struct.pack("q", round(jitter * 1e9)))
    )
    flags = NLM_F_CREATE | NLM_F_REPLACE
    _request(RTM_NEWQDISC, flags, interface, 1 << 16, _ROOT, 0, _kind("netem", options))


def _add_filter(interface: str, priority: int, options: bytes) -> None:
    flags = NLM_F_CREATE | NLM_F_EXCL
    with suppress(FileExistsError):
        _request(RTM_NEWQDISC, flags, interface, _CLSACT_HANDLE, _CLSACT, 0, _kind("clsact", b""))
    u32 = _kind("u32", attribute(_U32_SELECTOR, _MATCH_ALL) + options)
    _request(RTM_NEWTFILTER, flags, interface, 0, _EGRESS, priority << 16 | _EVERY_PROTOCOL, u32)


def _kind(name: str, options: bytes) -> bytes:
    return attribute(_KIND, name.encode() + b"\0") + attribute(_OPTIONS, options)


def _request(
    kind: int, flags: int, interface: str, handle: int, parent: int, info: int, more: bytes = b""
) -> None:
    body = _MESSAGE.pack(socket.if_nametoindex(interface), handle, parent, info) + more
    header = _HEADER.pack(_HEADER.size + len(body), kind, flags | NLM_F_REQUEST | NLM_F_ACK)
    with socket.socket(socket.AF_NETLINK, socket.SOCK_RAW) as kernel:
        kernel.send(header + body)
        if code := -struct.unpack_from("i", kernel.recv(1024), _HEADER.size)[0]:
            raise OSError(code, os.strerror(code))

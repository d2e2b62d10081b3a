"""Converts the messages of protected streams to and from their Scapy layers."""

from enum import StrEnum
from ipaddress import IPv4Address

import lsrd_codecs as layers
from lsrd.core.codec import Conversion, LsrCodec, Tail, read_label, read_router
from lsrd.core.flow_lists import read_flow_list, write_flow_list
from lsrd.core.message import Malformed
from lsrd.forwarding.entry import LAST_LABEL, Colour, Protection
from lsrd.modes.ssm.messages import (
    HOP_SIZE,
    MAX_HOPS,
    Bindings,
    Hop,
    Path,
    ProtectedJoin,
    ProtectedJoinAck,
    ProtectedPrune,
)

_BEFORE_PATH = len(layers.ProtectedJoin())


def _numbered_from_one(kind: type[StrEnum]) -> Conversion:
    members = list(kind)

    def read(number: int) -> StrEnum:
        if not 1 <= number <= len(members):
            raise Malformed(f"{kind.__name__.lower()} {number}")
        return members[number - 1]

    return Conversion(lambda member: members.index(member) + 1, read)


def _write_path(path: Path) -> list[layers.PathHop]:
    return [layers.PathHop(interface=interface, router=str(router)) for interface, router in path]


def _read_path(hops: list[layers.PathHop]) -> Path:
    if len(hops) >= MAX_HOPS:
        raise Malformed(f"a path of {len(hops)} hops")
    return tuple(Hop(each.interface, read_router(IPv4Address(each.router))) for each in hops)


def _end_of_path(body: bytes) -> int:
    end = _BEFORE_PATH + HOP_SIZE * int.from_bytes(body[_BEFORE_PATH - 2 : _BEFORE_PATH])
    if end > len(body):
        raise Malformed("truncated ProtectedJoin")
    return end


def _read_bindings(data: bytes) -> Bindings:
    return tuple((flow, read_label(own & LAST_LABEL)) for flow, own in read_flow_list(data))


_BINDINGS = Tail("bindings", write_flow_list, _read_bindings)
_JOIN_FIELDS = {
    "protection": _numbered_from_one(Protection),
    "colour": _numbered_from_one(Colour),
    "path": Conversion(_write_path, _read_path),
}

CODECS = (
    LsrCodec(
        ProtectedJoin, layers.ProtectedJoin, _JOIN_FIELDS, _BINDINGS._replace(start=_end_of_path)
    ),
    LsrCodec(ProtectedJoinAck, layers.ProtectedJoinAck, tail=_BINDINGS),
    LsrCodec(ProtectedPrune, layers.ProtectedPrune, tail=_BINDINGS),
)

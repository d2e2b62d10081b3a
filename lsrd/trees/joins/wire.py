"""Encodes and decodes PIM Join/Prune messages (RFC 7761, section 4.9.5).

A label is a join attribute (RFC 5384, section 3.4.1). A periodic refresh can list thousands of
groups, so the lists are packed directly as bytes, and tests compare the result with the Scapy
layers. IPv6 trees are also sent in IPv4 packets, to the neighbour's IPv4 address.
"""

from collections import defaultdict
from ipaddress import IPv4Address, IPv6Address
from struct import Struct

from scapy.packet import Packet

from lsrd.core.codec import (
    ADDRESS_SIZES,
    FAMILIES,
    IpCodec,
    Ipv4Packet,
    read_group,
    read_label,
    read_root,
    read_router,
    read_source,
)
from lsrd.core.message import Malformed
from lsrd.forwarding.entry import LAST_LABEL, Address
from lsrd.forwarding.ipv4 import PIM
from lsrd.services.neighbors.wire import pim_body, to_all_pim_routers
from lsrd.trees.joins.messages import Join, JoinPrune, TreeName
from lsrd_codecs import PIMJoinPrune, PIMLabelAttribute

_JOIN_PRUNE = 3
_NATIVE, _WITH_ATTRIBUTES = 0, 1
_BIDIRECTIONAL = 0x80
_SPARSE, _WILDCARD, _RPT = 4, 2, 1
_END_OF_ATTRIBUTES, _ATTRIBUTE_TYPE = 0x40, 0x3F
_LABEL_TYPE = PIMLabelAttribute().type
_HEADER, _ADDRESS_HEAD, _ATTRIBUTE_HEAD, _LABEL = 10, 4, 2, 4
_COUNTS = Struct("!HH")  # of joined and of pruned sources


def _write(message: JoinPrune) -> Packet:
    lists: dict[Address, tuple[list[bytes], list[bytes]]] = defaultdict(lambda: ([], []))
    for tree, label in message.joins:
        lists[tree.group][0].append(_write_source(tree, label))
    for tree in message.prunes:
        lists[tree.group][1].append(_write_source(tree, None))
    parts: list[bytes] = []
    for group, (joins, prunes) in sorted(lists.items(), key=lambda each: int(each[0])):
        counts = _COUNTS.pack(len(joins), len(prunes))
        parts += _write_address(group, _NATIVE, 0), counts, *joins, *prunes
    upstream, hold_time = str(message.upstream), message.hold_time
    header = PIMJoinPrune(upstream=upstream, num_groups=len(lists), holdtime=hold_time)
    return to_all_pim_routers(message.address, header / b"".join(parts))


def _write_source(tree: TreeName, label: int | None) -> bytes:
    flags = _SPARSE | (_WILDCARD | _RPT) * tree.shared
    is_mapped = tree.root.version != tree.group.version  # an IPv6 group's RP is an IPv4 router id
    root = IPv6Address(f"::ffff:{tree.root}") if is_mapped else tree.root
    if label is None:
        return _write_address(root, _NATIVE, flags)
    attribute = bytes((_END_OF_ATTRIBUTES | _LABEL_TYPE, _LABEL)) + label.to_bytes(_LABEL)
    return _write_address(root, _WITH_ATTRIBUTES, flags) + attribute


def _write_address(address: Address, encoding: int, flags: int) -> bytes:
    head = FAMILIES[address.version], encoding, flags, address.max_prefixlen
    return bytes(head) + address.packed


class _Reader:
    """A cursor over a message's bytes. Each method consumes the next part."""

    def __init__(self, data: bytes) -> None:
        self._data = data
        self._at = 0

    @property
    def left(self) -> int:
        return len(self._data) - self._at

    def take(self, size: int, fault: str = "truncated Join/Prune") -> bytes:
        start, self._at = self._at, self._at + size
        if self._at > len(self._data):
            raise Malformed(fault)
        return self._data[start : self._at]

    def group_set(self, joins: list[Join], prunes: list[Join]) -> None:
        """Read one group and its sources, and add them to `joins` and `prunes`."""
        _, flags, mask, packed = self._address(_NATIVE)
        is_supported = mask == 8 * len(packed) and not flags & _BIDIRECTIONAL
        counts = _COUNTS.unpack(self.take(_COUNTS.size))
        group = read_group(packed) if is_supported and any(counts) else None
        for listed, count in zip((joins, prunes), counts, strict=True):
            for _ in range(count):
                if join := self._source(group):
                    listed.append(join)

    def _source(self, group: Address | None) -> Join | None:
        encoding, flags, mask, packed = self._address(_NATIVE, _WITH_ATTRIBUTES)
        label = self._label() if encoding == _WITH_ATTRIBUTES else None
        if group is None:
            return None
        if mask != 8 * len(packed):
            raise Malformed(f"a source with a mask of {mask} bits")
        shared = bool(flags & _WILDCARD)
        if shared != bool(flags & _RPT):  # lsrd does not support (S, G, rpt)
            return None
        root = read_root(packed) if shared else read_source(packed)
        if mask != group.max_prefixlen or (shared and root.version != 4):
            raise Malformed(f"{root} is of the wrong family for a tree of {group}")
        return Join(TreeName(root, group, shared), None if label is None else read_label(label))

    def _address(self, *encodings: int) -> tuple[int, int, int, bytes]:
        family, encoding, flags, mask = self.take(_ADDRESS_HEAD)
        if family not in ADDRESS_SIZES or encoding not in encodings:
            raise Malformed(f"an address of the unknown family {family} or encoding {encoding}")
        return encoding, flags, mask, self.take(ADDRESS_SIZES[family])

    def _label(self) -> int | None:
        """Read a source's join attributes, and return the first label among them."""
        label, kind, fault = None, 0, "join attributes without an end"
        while not kind & _END_OF_ATTRIBUTES:
            kind, length = self.take(_ATTRIBUTE_HEAD, fault)
            value = self.take(length, fault)
            if label is None and (kind & _ATTRIBUTE_TYPE, length) == (_LABEL_TYPE, _LABEL):
                label = int.from_bytes(value) & LAST_LABEL
        return label


def _read(datagram: Ipv4Packet) -> JoinPrune | None:
    if (data := pim_body(datagram, _JOIN_PRUNE, "Join/Prune")) is None:
        return None
    reader = _Reader(data)
    start = reader.take(_HEADER)
    if (start[0], start[1]) != (FAMILIES[4], _NATIVE):
        raise Malformed(f"a neighbour of family {start[0]} and encoding {start[1]}, not IPv4")
    header = PIMJoinPrune(start)
    joins: list[Join] = []
    prunes: list[Join] = []
    for _ in range(header.num_groups):
        reader.group_set(joins, prunes)
    if reader.left:
        raise Malformed(f"a Join/Prune with {reader.left} bytes too many")
    sender, upstream = read_router(datagram.source), IPv4Address(header.upstream)
    pruned = tuple(each.tree for each in prunes)
    return JoinPrune(sender, upstream, header.holdtime, tuple(joins), pruned)


CODECS = (IpCodec(PIM, (JoinPrune,), _write, _read),)

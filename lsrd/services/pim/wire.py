"""Encodes and decodes PIM's Join/Prune, Register-Stop and Assert (RFC 7761, section 4.9).

A label is a join attribute (RFC 5384, section 3.4.1). A periodic refresh can list thousands of
groups, so the lists are packed directly as bytes, and tests compare the result with the Scapy
layers. Between lsrd routers, IPv6 trees are sent in IPv4 packets, to the neighbour's IPv4 address.
"""

from collections import defaultdict
from ipaddress import IPv6Address, ip_address
from struct import Struct
from typing import NamedTuple

from lsrd.core.codec import (
    ADDRESS_SIZES,
    FAMILIES,
    Ipv6Codec,
    read_group,
    read_label,
    read_root,
    read_source,
)
from lsrd.core.message import Malformed
from lsrd.forwarding.entry import LAST_LABEL, Address, Flow
from lsrd.services.neighbors import packets
from lsrd.services.neighbors.packets import PimPacket, pim_codecs, to_all_pim_routers
from lsrd.services.pim import registers
from lsrd.services.pim.messages import (
    Assert,
    AssertMetric,
    Join,
    JoinPrune,
    Register,
    RegisterFragment,
    RegisterStop,
    TreeName,
)
from lsrd_codecs import PIMLabelAttribute

_NATIVE, _WITH_ATTRIBUTES = 0, 1
_BIDIRECTIONAL = 0x80
_SPARSE, _WILDCARD, _RPT = 4, 2, 1
_END_OF_ATTRIBUTES, _ATTRIBUTE_TYPE = 0x40, 0x3F
_LABEL_TYPE = PIMLabelAttribute().type
_UNICAST_HEAD, _ADDRESS_HEAD, _ATTRIBUTE_HEAD, _LABEL = 2, 4, 2, 4
_GROUPS_AND_HOLD_TIME = Struct("!xBH")
_COUNTS = Struct("!HH")  # of joined and of pruned sources
_METRIC, _RPT_BIT = Struct("!II"), 1 << 31


class _SourceList(NamedTuple):
    """The joined entries of a Join/Prune, or its pruned ones."""

    trees: list[Join]
    rpt: list[Flow]


def write_join_prune(message: JoinPrune) -> PimPacket:
    lists: dict[Address, tuple[list[bytes], list[bytes]]] = defaultdict(lambda: ([], []))
    for tree, label in message.joins:
        lists[tree.group][0].append(_write_source(tree, label))
    for tree in message.prunes:
        lists[tree.group][1].append(_write_source(tree, None))
    for side, flows in enumerate((message.rpt_joins, message.rpt_prunes)):
        for source, group in flows:
            lists[group][side].append(_write_address(source, _NATIVE, _SPARSE | _RPT))
    header = _GROUPS_AND_HOLD_TIME.pack(len(lists), message.hold_time)
    parts = [_write_unicast(message.upstream), header]
    for group, (joins, prunes) in sorted(lists.items(), key=lambda each: int(each[0])):
        counts = _COUNTS.pack(len(joins), len(prunes))
        parts += _write_address(group, _NATIVE, 0), counts, *joins, *prunes
    return to_all_pim_routers(message.address, b"".join(parts))


def _write_register_stop(message: RegisterStop) -> PimPacket:
    return PimPacket(message.address, message.dr, _write_stream(message.group, message.source))


def _write_assert(message: Assert) -> PimPacket:
    is_rpt, preference, cost = message.metric
    metric = _METRIC.pack(_RPT_BIT * is_rpt | preference, cost)
    return to_all_pim_routers(
        message.address, _write_stream(message.group, message.source) + metric
    )


def _write_stream(group: Address, source: Address | None) -> bytes:
    return _write_address(group, _NATIVE, 0) + _write_unicast(source or type(group)(0))


def _write_unicast(address: Address) -> bytes:
    return bytes((FAMILIES[address.version], _NATIVE)) + address.packed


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

    def __init__(self, packet: PimPacket, name: str) -> None:
        self._data = packet.body
        self._version = packet.source.version
        self._name = name
        self._at = 0

    def take(self, size: int, fault: str | None = None) -> bytes:
        start, self._at = self._at, self._at + size
        if self._at > len(self._data):
            raise Malformed(fault or f"truncated {self._name}")
        return self._data[start : self._at]

    def end(self) -> None:
        if left := len(self._data) - self._at:
            raise Malformed(f"a {self._name} with {left} bytes too many")

    def unicast(self, what: str) -> Address:
        """Read an address of the packet's own family."""
        family, encoding = self.take(_UNICAST_HEAD)
        if (family, encoding) != (FAMILIES[self._version], _NATIVE):
            why = f"of family {family} and encoding {encoding}, not IPv{self._version}"
            raise Malformed(f"{what} {why}")
        return ip_address(self.take(ADDRESS_SIZES[family]))

    def stream(self) -> tuple[Address, Address | None]:
        """Read a group and then a source, which is None if it is all zeros."""
        _, _, mask, packed = self._address(_NATIVE)
        group, source = read_group(packed), self.unicast("a source")
        if (mask, group.version) != (group.max_prefixlen, self._version):
            raise Malformed(f"{group}/{mask} is not one IPv{self._version} group")
        return group, None if source.is_unspecified else read_source(source.packed)

    def group_set(self, joins: _SourceList, prunes: _SourceList) -> None:
        """Read one group and its sources, and add them to `joins` and `prunes`."""
        _, flags, mask, packed = self._address(_NATIVE)
        is_supported = mask == 8 * len(packed) and not flags & _BIDIRECTIONAL
        counts = _COUNTS.unpack(self.take(_COUNTS.size))
        group = read_group(packed) if is_supported and any(counts) else None
        for listed, count in zip((joins, prunes), counts, strict=True):
            for _ in range(count):
                self._source(group, listed, is_pruned=listed is prunes)

    def _source(self, group: Address | None, listed: _SourceList, is_pruned: bool) -> None:
        encoding, flags, mask, packed = self._address(_NATIVE, _WITH_ATTRIBUTES)
        label = self._label() if encoding == _WITH_ATTRIBUTES else None
        if group is None:
            return
        if mask != 8 * len(packed):
            raise Malformed(f"a source with a mask of {mask} bits")
        shared, is_rpt = bool(flags & _WILDCARD), bool(flags & _RPT)
        if shared and not is_rpt:  # this has no meaning (section 4.9.1)
            return
        if shared and is_pruned and not any(packed):  # its sender has lost the RP (section 4.5.4)
            root = ip_address(packed)
        else:
            root = read_root(packed) if shared else read_source(packed)
        if mask != group.max_prefixlen or (shared and root.version != self._version):
            raise Malformed(f"{root} is of the wrong family for a tree of {group}")
        if is_rpt and not shared:
            listed.rpt.append(Flow(root, group))
        else:
            tree = TreeName(root, group, shared)
            listed.trees.append(Join(tree, None if label is None else read_label(label)))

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


def read_join_prune(packet: PimPacket, is_on_a_link: bool = True) -> JoinPrune:
    """Read a Join/Prune. One that did not come over a link may have any IP addresses."""
    sender = packet.link_sender("Join/Prune") if is_on_a_link else packet.source
    reader = _Reader(packet, "Join/Prune")
    upstream = reader.unicast("a neighbour")
    groups, hold_time = _GROUPS_AND_HOLD_TIME.unpack(reader.take(_GROUPS_AND_HOLD_TIME.size))
    joins, prunes = _SourceList([], []), _SourceList([], [])
    for _ in range(groups):
        reader.group_set(joins, prunes)
    reader.end()
    pruned = tuple(each.tree for each in prunes.trees)
    rpt = tuple(joins.rpt), tuple(prunes.rpt)
    return JoinPrune(sender, upstream, hold_time, tuple(joins.trees), pruned, *rpt)


def _read_register_stop(packet: PimPacket) -> RegisterStop:
    registers.check_is_unicast(packet.source, packet.destination, "Register-Stop")
    return RegisterStop(
        packet.source, packet.destination, *_Reader(packet, "Register-Stop").stream()
    )


def _read_assert(packet: PimPacket) -> Assert:
    sender, reader = packet.link_sender("PIM Assert"), _Reader(packet, "PIM Assert")
    group, source = reader.stream()
    preference, cost = _METRIC.unpack(reader.take(_METRIC.size))
    metric = AssertMetric(bool(preference & _RPT_BIT), preference & ~_RPT_BIT, cost)
    if not (source or metric.is_rpt):
        raise Malformed("an Assert about a source's tree that names no source")
    return Assert(sender, group, source, metric)


CODECS = (
    *pim_codecs(packets.JOIN_PRUNE, JoinPrune, write_join_prune, read_join_prune),
    *pim_codecs(packets.REGISTER, Register, registers.write, registers.read),
    *pim_codecs(packets.REGISTER_STOP, RegisterStop, _write_register_stop, _read_register_stop),
    *pim_codecs(packets.ASSERT, Assert, _write_assert, _read_assert),
    Ipv6Codec((RegisterFragment,), registers.write_fragment, registers.read_fragment),
)

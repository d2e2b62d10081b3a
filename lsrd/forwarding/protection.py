"""Decides which copy of a protected stream's packet a router delivers to its members.

A protected stream arrives on a red and a blue tree. With `standby`, a `Selector` takes one of them
(MoFRR, RFC 7431). With `hitless`, the ingress numbers each packet in a control word, and an
`Eliminator` takes the first copy of each number (RFC 8964). Neither needs the control plane.
`dataplane/ebpf/protection.h` does the same in the kernel.
"""

from array import array
from collections.abc import Iterator
from dataclasses import replace
from itertools import count
from math import inf
from typing import Protocol

from lsrd.clock import Clock
from lsrd.forwarding import compiled, ipv4, ipv6
from lsrd.forwarding.entry import Entry, Flow, Protection, TreeId
from lsrd.forwarding.packet import Packet

SEQUENCE_NUMBERS = 1 << 28

SWITCH_TIME = 0.030
"""Seconds for which the tree in use must be silent before a `Selector` takes another."""
MAX_SKEW = 0.250
"""The largest difference in the trees' delays, in seconds, for which a `Selector` drops copies."""
FINGERPRINTS = 512
"""How many of the latest delivered packets a `Selector` can recognise."""
SAMPLE = 32
"""The bytes from each end of a payload that go into its fingerprint."""
FINGERPRINT_PRIME = 0x7FFFFF61

BLOCK, BLOCKS = 32, 256
"""An `Eliminator`'s window has this many blocks of this many sequence numbers."""
LATE_BLOCKS = 16 * BLOCKS
"""A packet up to this many blocks behind the window is dropped as late.

One that is further behind is taken for the start of a new sequence.
"""
MEMORY = 2.0
"""Seconds for which an `Eliminator` remembers a block, so that a restarted ingress is heard."""

_UDP_HEADER = 8
_GOLDEN_RATIO = 0x9E3779B1


class Merge(Protocol):
    """Makes one stream out of the packets of several trees."""

    @property
    def in_use(self) -> TreeId | None:
        """The tree that brought the latest delivered packet."""

    def accepts(self, tree: TreeId, packet: Packet) -> bool:
        """Tell whether the members get this IP packet, and remember it if so."""

    def release(self, tree: TreeId) -> None:
        """Stop waiting for a tree that has gone, so that another can take over at once."""


class Selector:
    """Delivers a stream from one tree, and switches to another tree if the first falls silent.

    The trees differ in delay, so a slower tree still brings packets that have been delivered. The
    selector recognises those by their fingerprints, and neither delivers them nor switches for
    them. It goes on checking for a while after a switch, because the slower tree's first new packet
    may only fill a gap that an earlier switch left, and be followed by more delivered ones.
    """

    __slots__ = ("_clock", "_delivered_at", "_fingerprints", "_packets", "_switched_at", "in_use")

    def __init__(self, clock: Clock) -> None:
        self.in_use: TreeId | None = None
        self._clock = clock
        self._delivered_at = self._switched_at = -inf
        self._fingerprints = array("I", [0]) * FINGERPRINTS
        self._packets = 0

    def accepts(self, tree: TreeId, packet: Packet) -> bool:
        now = self._clock.time()
        silence, is_switch = now - self._delivered_at, tree != self.in_use
        if is_switch and self.in_use is not None and silence < SWITCH_TIME:
            return False
        fingerprint = fingerprint_of(packet)
        may_be_copy = silence < MAX_SKEW if is_switch else now - self._switched_at < MAX_SKEW
        if may_be_copy and fingerprint in self._fingerprints:
            return False
        if is_switch and may_be_copy:
            self._switched_at = now
        self.in_use, self._delivered_at = tree, now
        self._fingerprints[self._packets % FINGERPRINTS] = fingerprint
        self._packets += 1
        return True

    def release(self, tree: TreeId) -> None:
        if self.in_use == tree:
            self.in_use = None


class Eliminator:
    """Delivers the first copy of each sequence number, from whichever tree it comes."""

    __slots__ = ("_blocks", "_clock", "in_use")

    def __init__(self, clock: Clock) -> None:
        self.in_use: TreeId | None = None
        self._clock = clock
        self._blocks: dict[int, tuple[int, int, float]] = {}
        """By position in the window: a block's number, a bit for each delivered packet, and the
        time of the latest."""

    def accepts(self, tree: TreeId, packet: Packet) -> bool:
        assert packet.sequence is not None
        now = self._clock.time()
        block, bit = packet.sequence // BLOCK, 1 << packet.sequence % BLOCK
        stored, delivered, at = self._blocks.get(block % BLOCKS, (block, 0, -inf))
        behind = (stored - block) % (SEQUENCE_NUMBERS // BLOCK)
        if now - at > MEMORY or behind > LATE_BLOCKS:
            delivered = 0
        elif behind or delivered & bit:
            return False
        self._blocks[block % BLOCKS] = block, delivered | bit, now
        self.in_use = tree
        return True

    def release(self, tree: TreeId) -> None:
        """Do nothing, since an eliminator waits for no tree."""


class ProtectionState:
    """What a forwarder remembers of protected streams, which outlasts a change of their entries.

    The eBPF plane overrides the last four methods, to keep that state in the kernel.
    """

    def __init__(self, clock: Clock) -> None:
        self._clock = clock
        self._merges: dict[tuple[Flow, Protection], tuple[Merge, set[TreeId]]] = {}
        """Each stream's merge, with the entries that feed it."""
        self._numberings: dict[Flow, Iterator[int]] = {}

    def merge_for(self, entry: Entry) -> Merge | None:
        """Return the merge that decides on an entry's plain copies, if it needs one."""
        if (key := _merge_key(entry)) is None:
            return None
        if key not in self._merges:
            self._merges[key] = self._open_merge(*key), set()
        merge, trees = self._merges[key]
        trees.add(entry.id)
        return merge

    def numbering_for(self, entry: Entry) -> Iterator[int] | None:
        """Return the sequence numbers for an entry's packets, if it is a hitless stream's ingress.

        The first number is scattered by the time, so that it is far from those before a restart.
        """
        if not compiled.numbers_packets(entry):
            return None
        assert isinstance(entry.id, Flow)
        if entry.id not in self._numberings:
            first = int(self._clock.time() * 1e6) * _GOLDEN_RATIO % SEQUENCE_NUMBERS
            self._numberings[entry.id] = self._open_numbering(entry.id, first)
        return self._numberings[entry.id]

    def forget(self, entry: Entry, successor: Entry | None) -> None:
        """Free the state of an entry that is removed or replaced, unless other entries need it."""
        if not successor and isinstance(entry.id, Flow) and entry.id in self._numberings:
            del self._numberings[entry.id]
            self._close_numbering(entry.id)
        key = _merge_key(entry)
        if key and key != (successor and _merge_key(successor)):
            merge, trees = self._merges[key]
            trees.remove(entry.id)
            merge.release(entry.id)
            if not trees:
                del self._merges[key]
                self._close_merge(*key)

    def tree_in_use(self, flow: Flow) -> TreeId | None:
        for merge, trees in filter(None, (self._merges.get((flow, kind)) for kind in Protection)):
            if (tree := merge.in_use) in trees:
                return tree
        return None

    def _open_merge(self, flow: Flow, protection: Protection) -> Merge:
        return (Eliminator if protection is Protection.HITLESS else Selector)(self._clock)

    def _open_numbering(self, flow: Flow, first: int) -> Iterator[int]:
        return (number % SEQUENCE_NUMBERS for number in count(first))

    def _close_merge(self, flow: Flow, protection: Protection) -> None: ...

    def _close_numbering(self, flow: Flow) -> None: ...


def fingerprint_of(packet: Packet) -> int:
    """Return a hash that tells a stream's packets apart, and is the same on every path.

    It covers the length, IPv4's identification and fragment offset, and both ends of the UDP
    payload. UDP's checksum is left out, since on a path of veths it may never be filled in.
    """
    ip = packet.frame[packet.payload : packet.end]
    fields, header = (b"", ipv6.HEADER) if packet.is_ipv6 else (ip[4:8], ipv4.HEADER)
    data = ip[header + _UDP_HEADER :]
    ends = data[:SAMPLE].ljust(SAMPLE, b"\0") + data[-SAMPLE:].ljust(SAMPLE, b"\0")
    return int.from_bytes(len(ip).to_bytes(4) + fields + ends) % FINGERPRINT_PRIME


def _merge_key(entry: Entry) -> tuple[Flow, Protection] | None:
    if entry.protection and entry.source and entry.group and compiled.merges_packets(entry):
        return Flow(entry.source, entry.group), entry.protection
    return None


def numbered(found: compiled.CompiledEntry, packet: Packet) -> list[Packet]:
    """Number an IP packet. If it must be fragmented, do that first, and number each fragment."""
    assert found.numbering
    pieces = [packet]
    room = min((each.max_payload for each in found.branches if each.is_numbered), default=inf)
    if len(packet.frame) - packet.payload > room and not packet.is_ipv6:
        header, whole = packet.frame[: packet.payload], packet.frame[packet.payload :]
        fragments = [header + each for each in ipv4.fragments(whole, int(room))]
        pieces = [replace(packet, frame=each, end=len(each)) for each in fragments] or pieces
    for piece in pieces:
        piece.sequence = next(found.numbering)
    return pieces

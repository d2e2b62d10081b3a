"""Decides which copy of a protected stream's packet a router delivers to its members.

A protected stream arrives on a red and a blue tree. With `standby`, a `Selector` takes one of them
(MoFRR, RFC 7431). With `hitless`, the ingress numbers each packet in a control word, and an
`Eliminator` takes the first copy of each number (RFC 8964). Neither needs the control plane.
"""

from math import inf
from zlib import crc32

from lsrd.clock import Clock
from lsrd.forwarding import ipv4, ipv6
from lsrd.forwarding.entry import Entry, Flow, Protection, TreeId
from lsrd.forwarding.packet import Packet

SEQUENCE_NUMBERS = 1 << 28

SWITCH_TIME = 0.030
"""Seconds for which the tree in use must be silent before a `Selector` takes another."""
MAX_SKEW = 0.250
"""Seconds of that silence for which a `Selector` still recognises packets that it has delivered."""
FINGERPRINTS = 512

BLOCK, BLOCKS = 32, 256
"""An `Eliminator`'s window has this many blocks of this many sequence numbers."""
LATE_BLOCKS = 16 * BLOCKS
"""A packet that is up to this many blocks behind the window is late. One further off is new."""
MEMORY = 2.0
"""Seconds for which an `Eliminator` remembers a block, so that a restarted ingress is heard."""

_UDP_HEADER, _FINGERPRINTED = 8, 32
_GOLDEN_RATIO = 0x9E3779B1


class Selector:
    """Delivers a stream from one tree, until that is silent while another delivers.

    The trees differ in delay. So that a slower tree's copy of a delivered packet does not cause a
    switch, and is not delivered again, the selector keeps fingerprints of the latest packets.
    """

    __slots__ = ("_delivered_at", "_fingerprints", "in_use")

    def __init__(self) -> None:
        self.in_use: TreeId | None = None
        self._delivered_at = -inf
        self._fingerprints: dict[int, int] = {}

    def accepts(self, tree: TreeId, packet: Packet, now: float) -> bool:
        fingerprint = _fingerprint(packet)
        if tree != self.in_use:
            silence = now - self._delivered_at
            if self.in_use is not None and silence < SWITCH_TIME:
                return False
            is_known = self._fingerprints.get(fingerprint % FINGERPRINTS) == fingerprint
            if is_known and silence < MAX_SKEW:
                return False
        self.in_use, self._delivered_at = tree, now
        self._fingerprints[fingerprint % FINGERPRINTS] = fingerprint
        return True


class Eliminator:
    """Delivers the first copy of each sequence number, from whichever tree it comes."""

    __slots__ = ("_blocks", "in_use")

    def __init__(self) -> None:
        self.in_use: TreeId | None = None
        """The tree that brought the latest delivered packet."""
        self._blocks: dict[int, tuple[int, int, float]] = {}
        """By position in the window: a block's number, a bit for each delivered packet, and the
        time of the latest."""

    def accepts(self, tree: TreeId, packet: Packet, now: float) -> bool:
        assert packet.sequence is not None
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


Merge = Selector | Eliminator


class ProtectionState:
    """What a forwarder remembers of protected streams, which outlasts a change of their entries."""

    def __init__(self, clock: Clock) -> None:
        self._clock = clock
        self._merges: dict[tuple[Flow, Protection], tuple[Merge, set[TreeId]]] = {}
        """Each stream's merge, with the entries that feed it."""
        self._sequences: dict[TreeId, int] = {}

    def attach(self, entry: Entry) -> Merge | None:
        """Return the merge that decides on an entry's plain copies, if it needs one."""
        if (key := _merge_key(entry)) is None:
            return None
        if key not in self._merges:
            is_hitless = entry.protection is Protection.HITLESS
            self._merges[key] = Eliminator() if is_hitless else Selector(), set()
        merge, trees = self._merges[key]
        trees.add(entry.id)
        return merge

    def detach(self, entry: Entry, successor: Entry | None) -> None:
        """Forget an entry that is removed or replaced. Another tree then takes over at once."""
        if successor is None:
            self._sequences.pop(entry.id, None)
        key = _merge_key(entry)
        if key and key != (successor and _merge_key(successor)):
            merge, trees = self._merges[key]
            trees.remove(entry.id)
            if merge.in_use == entry.id:
                merge.in_use = None
            if not trees:
                del self._merges[key]

    def tree_in_use(self, flow: Flow) -> TreeId | None:
        merges = filter(None, (self._merges.get((flow, kind)) for kind in Protection))
        return next((merge.in_use for merge, _ in merges), None)

    def next_sequence(self, tree: TreeId) -> int:
        """Number a packet at the ingress.

        The first number is scattered by the time, so that it is far from those before a restart.
        """
        last = self._sequences.get(tree)
        if last is None:
            last = int(self._clock.time() * 1e6) * _GOLDEN_RATIO
        number = self._sequences[tree] = (last + 1) % SEQUENCE_NUMBERS
        return number


def _merge_key(entry: Entry) -> tuple[Flow, Protection] | None:
    if not (entry.protection and entry.source and entry.group):
        return None
    has_members = not all(branch.labels for branch in entry.branches)
    return (Flow(entry.source, entry.group), entry.protection) if has_members else None


def _fingerprint(packet: Packet) -> int:
    """Return a hash of what tells a stream's packets apart, and is the same on every path.

    That is the length, IPv4's identification and fragment offset, and the start of the UDP payload.
    """
    ip = packet.frame[packet.payload :]
    fields, header = (ip[4:6], ipv6.HEADER) if packet.is_ipv6 else (ip[2:8], ipv4.HEADER)
    return crc32(fields + ip[header + _UDP_HEADER : packet.end - packet.payload][:_FINGERPRINTED])

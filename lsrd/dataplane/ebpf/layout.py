"""Describes the eBPF program's map keys, values and constants, so that Python can pack them.

This is the Python side of `layout.h`, which says what each field means.
`tests/dataplane/test_layout.py` checks it against the BTF of the compiled program.
"""

from ctypes import Structure, c_uint8, c_uint32, c_uint64
from ipaddress import IPv6Address
from struct import Struct
from typing import NamedTuple

from lsrd.forwarding.drops import Drop
from lsrd.forwarding.entry import (
    Action,
    Address,
    AnySource,
    Colour,
    Flow,
    Label,
    Prefix,
    Protection,
    Space,
    TreeId,
)

VERSION = 6

MAX_PORTS = PORT_CACHE = DETOURS = 1024
MAX_POPS = 4
HAS_BITS, SLOT_WORDS = 64, 4
ACCEPTS_ALL, SPLIT_HORIZON, SKIPS_SOURCE_EDGE, LEASED = 1, 2, 4, 8
IS_LEAF, USES_GROUP_MAC, SOME_PLAIN, ALL_PLAIN = 16, 32, 64, 128
STANDBY, HITLESS, MERGES, NUMBERS, RED, BLUE = 1, 2, 4, 8, 16, 32
NEEDS_SINGLES = 128
HAS_MAC, IS_NUMBERED = 1, 2
NEXT_NUMBER, IS_FIRST_COPY, IS_SELECTED, RELEASE = range(4)
HAS_POLICY, REPORTS_DROPS, HAS_LISTENERS, IS_LOOPBACK, GATHERS = 1, 2, 4, 8, 16
ANY_LINK, OWN_ADDRESSES = 0, 1
FOR_THE_STACK = 0x6C730001
MESSAGES, DATA, EDGE_MESSAGES = 1, 2, 3
QUEUE_SHIFT, PORT_SHIFT = 30, 20
SERIALS = 1 << PORT_SHIFT
LABEL_BITS, WHOLE_PREFIX = 20, 32 + 128

ACTIONS = Action.FORWARD, Action.POP, Action.LOCAL, Action.ROUTE, Action.WATCH, Action.EXIT
"""The actions in the order of `enum action`."""
DROPS = tuple(Drop)[:14]
"""The reasons for which the program drops packets, in the order of `enum drop`."""
PROTECTIONS = {Protection.STANDBY: STANDBY, Protection.HITLESS: HITLESS}
COLOURS = {Colour.RED: RED, Colour.BLUE: BLUE}
PROTECTION_MAPS = "numberings", "selectors", "eliminators"

U32 = Struct("=I")
COUNTER = Struct("=QQ")
PORT = Struct("=IHBBI6s6x")
ENTRY = Struct("=QIIHHIBBBBI32s16s16s")
BRANCH = Struct("=II6s6s2sH12sHBB")
BIT_SLOT = Struct("=IHH32s")
NUMBERING = Struct("=Q")
QUESTION = Struct("=14x16s16sIII")

_PREFIX = Struct("=IHH16s")
_MAPPED = bytes(10) + b"\xff\xff"
_NO_ADDRESS = bytes(16)


class StoredPort(NamedTuple):
    """The fields of `struct stored_port`, which PORT packs."""

    ifindex: int
    number: int
    is_edge: int
    flags: int
    mtu: int
    mac: bytes


class StoredEntry(NamedTuple):
    """The fields of `struct stored_entry`, which ENTRY packs. The default punts every packet."""

    punt_until: int = 0
    counter: int = 0
    first: int = 0
    in_branches: int = 0
    out_branches: int = 0
    max_payload: int = 0
    action: int = ACTIONS.index(Action.LOCAL)
    flags: int = 0
    ttl_limit: int = 0
    protection: int = 0
    label: int = 0
    owner: bytes = b""
    source: bytes = _NO_ADDRESS
    group: bytes = _NO_ADDRESS


class StoredBranch(NamedTuple):
    """The fields of `struct branch`, which BRANCH packs."""

    ifindex: int
    resource: int = 0
    destination: bytes = b""
    source: bytes = b""
    ethertype: bytes = b""
    max_payload: int = 0
    labels: bytes = b""
    port: int = 0
    depth: int = 0
    flags: int = 0


class BitSlot(NamedTuple):
    """The fields of `struct bit_slot`, which BIT_SLOT packs."""

    name: int
    length: int
    is_last: int
    words: bytes


class Shared(Structure):
    """The `struct shared` that the program and the daemon both read and write in place."""

    _fields_ = (
        ("version", c_uint32),
        ("punt_device", c_uint32),
        ("last_punted", c_uint32),
        ("last_handled", c_uint32),
        ("unused", c_uint64 * 11),
        ("time_of_tick", c_uint64),
        ("table_lease", c_uint64),
        ("prefix_lease", c_uint64),
        ("port_cache", c_uint64 * PORT_CACHE),
        ("leases", c_uint64 * MAX_PORTS),
        ("is_shaped", c_uint8 * MAX_PORTS),
        ("broadcast_ports", c_uint8 * (65536 // 8)),
        ("tick", c_uint64),
        ("expiries_paid_at", c_uint64),
        ("blocks", c_uint64),
        ("native_until", c_uint64),
        ("drops", c_uint64 * len(DROPS)),
        ("segmenter", c_uint32),
        ("punt_peer", c_uint32),
        ("detours", c_uint64 * DETOURS),
        ("gathering_until", c_uint64),
        ("being_gathered", c_uint32),
        ("gatherer", c_uint32),
    )


def prefix_key(prefix: Prefix, scope: int = 0) -> bytes:
    """Return the key of a prefix in the `prefixes`, `sources` or `policy` map."""
    length = WHOLE_PREFIX - prefix.max_prefixlen + prefix.prefixlen
    return _PREFIX.pack(length, prefix.version == 6, scope, pack_address(prefix.network_address))


def tree_key(tree: TreeId) -> tuple[str, bytes]:
    """Return the name of the map that holds a tree's entry, and the entry's key in it."""
    match tree:
        case Label():
            return "labels", U32.pack(label_key(tree))
        case Flow():
            return "flows", pack_address(tree.source) + pack_address(tree.group)
        case AnySource():
            return "flows", _NO_ADDRESS + pack_address(tree.group)
    return "prefixes", prefix_key(tree)


def label_key(tree: TreeId) -> int:
    """Return a tree's key in the `labels` map as a number, or 0 if it has none."""
    return tree.space << LABEL_BITS | tree.value if isinstance(tree, Label) else 0


def flow_on_link(tree: Flow | AnySource, ifindex: int) -> bytes:
    """Return a `struct flow_on_link`."""
    return tree_key(tree)[1] + U32.pack(ifindex)


def tree_id_of(key: bytes) -> Label | Flow | AnySource:
    """Return the tree id for a key of the `labels` or `flows` map."""
    if len(key) == U32.size:
        space, value = divmod(U32.unpack(key)[0], 1 << LABEL_BITS)
        return Label(Space(space), value)
    source, group = unpack_address(key[:16]), unpack_address(key[16:])
    assert group
    return Flow(source, group) if source else AnySource(group)


def pack_address(address: Address | None) -> bytes:
    """Return a `struct address`, in which IPv4 is mapped into IPv6 and None is all zeros."""
    if address is None:
        return _NO_ADDRESS
    return address.packed if address.version == 6 else _MAPPED + address.packed


def unpack_address(packed: bytes) -> Address | None:
    address = IPv6Address(packed)
    return None if packed == _NO_ADDRESS else address.ipv4_mapped or address

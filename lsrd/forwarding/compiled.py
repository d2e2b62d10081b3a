"""Prepares a forwarding entry for execution, so that little work is left for each packet.

Each out-branch is resolved to its port, and its label stack is encoded in advance. The Python
forwarder executes the result, and the eBPF plane writes it into the kernel's maps.
"""

from collections import defaultdict
from collections.abc import Hashable, Iterator, Mapping
from typing import TYPE_CHECKING, Generic, NamedTuple, TypeVar

from lsrd.forwarding.entry import (
    Action,
    AnySource,
    BitString,
    Branch,
    Entry,
    Flow,
    Label,
    Mac,
    Port,
)
from lsrd.forwarding.mpls import CONTROL_WORD
from lsrd.forwarding.plane import Counters

if TYPE_CHECKING:
    from lsrd.forwarding.packet import Packet
    from lsrd.forwarding.protection import Merge

Ports = Mapping[str, Port]

K = TypeVar("K", bound=Hashable)


class CompiledBranch(NamedTuple):
    """An out-branch whose interface exists, with its headers encoded in advance."""

    port: Port
    mac: Mac | None
    ethertype: bytes
    depth: int
    stack: int
    """The labels as they go on the wire, with the TC, bottom-of-stack and TTL bits still zero."""
    per_label: int
    """A multiplier that repeats one set of TC and TTL bits in every label of the stack."""
    max_payload: int
    """The port's MTU, less the bytes of the labels and of any control word."""
    resource: int
    is_numbered: bool
    bits: int


class CompiledEntry:
    """An entry in the form that the Python forwarder executes, with its counters."""

    __slots__ = (
        "accepts",
        "bit_strings",
        "branches",
        "bytes",
        "entry",
        "is_egress",
        "is_ordinary",
        "merge",
        "numbering",
        "packets",
        "skips_source_edge",
    )

    def __init__(
        self,
        entry: Entry,
        ports: Ports,
        counters: Counters,
        merge: "Merge | None" = None,
        numbering: Iterator[int] | None = None,
    ) -> None:
        self.entry = entry
        self.merge, self.numbering = merge, numbering
        self.accepts = None if entry.accepts is None else frozenset(entry.accepts)
        self.branches = compile_branches(entry, ports)
        self.is_egress = is_egress(entry)
        self.skips_source_edge = skips_source_edge(entry)
        self.bit_strings = bit_strings(entry)
        self.is_ordinary = entry.action is Action.FORWARD and not (
            entry.protection or numbering or entry.bift or self.bit_strings or entry.function
        )
        """Whether a packet needs nothing but a copy on each branch."""
        self.packets, self.bytes = counters

    @property
    def is_stateless(self) -> bool:
        """Whether the entry handles a packet without regard to earlier packets or the time."""
        return not (self.entry.protection or self.numbering or self.entry.function)

    def count(self, packet: "Packet") -> None:
        self.packets += 1
        self.bytes += len(packet.frame) - packet.payload


def compile_branches(entry: Entry, ports: Ports) -> tuple[CompiledBranch, ...]:
    """Return the out-branches whose interfaces exist, those with the fewest labels first.

    The eBPF program needs this order, because a frame that it has grown cannot shrink again.
    """
    branches = sorted(entry.branches, key=lambda branch: len(branch.labels) + branch.is_numbered)
    return tuple(_compile(b, port) for b in branches if (port := ports.get(b.interface)))


def bit_strings(entry: Entry) -> tuple[BitString, ...]:
    """Return an entry's bit strings that send a packet somewhere."""
    return tuple(each for each in entry.bit_strings if each.bits and entry.action is Action.FORWARD)


def is_egress(entry: Entry) -> bool:
    """Tell whether no branch pushes a label. Only then is Ethernet's padding removed."""
    return not any(branch.labels for branch in entry.branches)


def numbers_packets(entry: Entry) -> bool:
    """Tell whether an entry is the ingress of a hitless stream, which gives out the numbers."""
    return isinstance(entry.id, Flow) and any(branch.is_numbered for branch in entry.branches)


def merges_packets(entry: Entry) -> bool:
    """Tell whether an entry is a protected stream's tree at a router that has members."""
    return entry.protection is not None and not all(branch.labels for branch in entry.branches)


def skips_source_edge(entry: Entry) -> bool:
    """Tell whether each packet must be kept off the edge interface that its source is behind.

    An entry for one source simply has no such branch. An entry for many sources needs the check.
    """
    return isinstance(entry.id, AnySource) or (isinstance(entry.id, Label) and entry.source is None)


def uses_interface(entry: Entry, interface: str) -> bool:
    """Tell whether an interface is among an entry's in-branches or out-branches."""
    return any(each.interface == interface for each in entry.branches + (entry.accepts or ()))


class EntriesByInterface(Generic[K]):
    """The keys of the entries that use each interface.

    When a link fails, a data plane then need not look at the entries that it does not concern.
    """

    def __init__(self) -> None:
        self._keys: defaultdict[str, dict[K, None]] = defaultdict(dict)

    def of(self, interface: str) -> list[K]:
        return list(self._keys.get(interface, ()))

    def replace(self, key: K, old: Entry | None, new: Entry | None) -> None:
        for each in old.branches + (old.accepts or ()) if old else ():
            self._keys[each.interface].pop(key, None)
        for each in new.branches + (new.accepts or ()) if new else ():
            self._keys[each.interface][key] = None


def _compile(branch: Branch, port: Port) -> CompiledBranch:
    stack = per_label = 0
    for label in branch.labels:
        stack = stack << 32 | label << 12
        per_label = per_label << 32 | 1
    depth, ethertype = len(branch.labels), branch.ethertype.to_bytes(2)
    max_payload = port.mtu - 4 * depth - CONTROL_WORD * branch.is_numbered
    return CompiledBranch(
        port,
        branch.mac,
        ethertype,
        depth,
        stack,
        per_label,
        max_payload,
        branch.resource,
        branch.is_numbered,
        branch.bits,
    )

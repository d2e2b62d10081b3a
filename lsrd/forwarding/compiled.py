"""An entry resolved against the ports, with its headers built: what both data planes execute."""

from collections.abc import Mapping
from typing import NamedTuple

from lsrd.forwarding.entry import AnySource, Branch, Entry, Label, Mac, Port
from lsrd.forwarding.packet import Packet
from lsrd.forwarding.plane import Counters

Ports = Mapping[str, Port]


class CompiledBranch(NamedTuple):
    """A branch whose interface exists."""

    port: Port
    mac: Mac | None
    ethertype: bytes
    depth: int
    stack: int
    """The labels as they go on the wire, with TC, bottom-of-stack and TTL still zero."""
    each_label: int
    """Multiplying by this repeats the TC and TTL bits in every label of the stack."""
    room: int
    """What the MTU leaves under the labels."""
    resource: int


class CompiledEntry:
    """An entry as the Python forwarder keeps it, with its counters."""

    __slots__ = ("accepts", "bytes", "copies", "entry", "is_egress", "packets", "spares_the_source")

    def __init__(self, entry: Entry, ports: Ports, counters: Counters) -> None:
        self.entry = entry
        self.accepts = None if entry.accepts is None else frozenset(entry.accepts)
        self.copies = copies(entry, ports)
        self.is_egress = is_egress(entry)
        self.spares_the_source = spares_the_source(entry)
        self.packets, self.bytes = counters

    def admits(self, packet: Packet) -> bool:
        accepts, interface = self.accepts, packet.port.name
        return (
            accepts is None
            or (interface, None) in accepts
            or (interface, packet.frame[6:12]) in accepts
        )


def copies(entry: Entry, ports: Ports) -> tuple[CompiledBranch, ...]:
    """By rising depth, since a packet in the kernel cannot shrink again once it has grown."""
    branches = sorted(entry.branches, key=lambda branch: len(branch.labels))
    return tuple(_copy(b, port) for b in branches if (port := ports.get(b.interface)))


def is_egress(entry: Entry) -> bool:
    """Return whether no branch pushes a label. Only then may a copy lose Ethernet's padding."""
    return not any(branch.labels for branch in entry.branches)


def spares_the_source(entry: Entry) -> bool:
    """Whether the entry serves many sources, so that each packet's own edge must be left out."""
    return isinstance(entry.id, AnySource) or (isinstance(entry.id, Label) and entry.source is None)


def mentions(entry: Entry, interface: str) -> bool:
    return any(way.interface == interface for way in entry.branches) or any(
        way.interface == interface for way in entry.accepts or ()
    )


def _copy(branch: Branch, port: Port) -> CompiledBranch:
    stack = each_label = 0
    for label in branch.labels:
        stack = stack << 32 | label << 12
        each_label = each_label << 32 | 1
    depth, ethertype = len(branch.labels), branch.ethertype.to_bytes(2)
    room = port.mtu - 4 * depth
    return CompiledBranch(
        port, branch.mac, ethertype, depth, stack, each_label, room, branch.resource
    )

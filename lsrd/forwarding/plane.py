"""The contract between the forwarding table and whatever executes it."""

from collections.abc import Collection, Mapping
from dataclasses import dataclass
from typing import NamedTuple, Protocol

from lsrd.forwarding.drops import Drop
from lsrd.forwarding.entry import Entry, Flow, Mac, Prefix, TreeId

REPORT_INTERVAL = 0.5
"""Seconds between two reports of one unwanted tree from one neighbour."""


class Counters(NamedTuple):
    """What an entry has accepted, wanted by a branch or not. Bytes leave out labels and MACs.

    An entry for a label cannot tell Ethernet's padding from the payload, and counts it too.
    """

    packets: int = 0
    bytes: int = 0


@dataclass(frozen=True, slots=True)
class Report:
    """A packet that the table could not place.

    NO_ENTRY is for a packet that now waits in the hold queue, or is watched. WRONG_IN_BRANCH and
    NO_OUT_BRANCH are reported only for core interfaces, and at most once a REPORT_INTERVAL for
    each tree and sender.
    """

    reason: Drop
    id: TreeId
    interface: str
    mac: Mac
    flow: Flow | None
    """The addresses of the IP packet inside, if there is one."""


@dataclass(frozen=True, slots=True)
class PlaneLimits:
    """How much a data plane must be able to hold."""

    entries: int = 65536
    branches: int = 131072
    """In and out, of all entries, on the eBPF plane. Past this a tree is forwarded in Python."""
    hold_packets: int = 4096
    hold_packets_per_tree: int = 1024
    hold_bytes: int = 16 << 20
    hold_time: float = 3.0


class PlaneListener(Protocol):
    """Whoever hosts a data plane. It may change the table from inside these calls."""

    def on_report(self, report: Report) -> None: ...

    def on_frame(self, interface: str, frame: bytes) -> None:
        """A whole frame for this router: IGMP, MLD, PIM, to 224.0.0.2, under X, an LSP ping that
        ends here, or `Action.LOCAL`."""


class DataPlane(Protocol):
    def install(self, entry: Entry) -> None:
        """Add or replace an entry atomically. Packets held for it leave before any newer one."""

    def remove(self, tree: TreeId) -> None: ...

    def discard(self, tree: TreeId, reason: Drop) -> None:
        """Drop the packets held for a tree that will get no entry."""

    def prolong_hold(self, tree: TreeId, seconds: float) -> None:
        """Keep the packets that are held for a tree for at least `seconds` from now."""

    def lease(self, interface: str, seconds: float | None) -> None:
        """A plane that can outlive its router serves this edge only for so much longer."""

    def set_table_lease(self, seconds: float) -> None:
        """Such a plane forwards anything at all only for so long after its router has gone."""

    def set_sources(self, sources: Mapping[Prefix, str | None]) -> None:
        """Say which edge interface each source lives behind, by longest match; None for none."""

    def set_broadcast_ports(self, ports: Collection[int]) -> None:
        """Say on which UDP ports a datagram to 255.255.255.255 is looked up as a `Flow`."""

    def counters(self, tree: TreeId) -> Counters:
        """They survive the entry's replacement, and end with its removal."""

    def drops(self) -> Mapping[Drop, int]: ...

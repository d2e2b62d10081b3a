"""Defines the interface between the forwarding table and a data plane.

The table calls a `DataPlane` to install entries. The plane calls a `PlaneListener` with control
frames, and with a `Report` of each packet that it could not forward. `ReportLimiter` keeps those
reports to their promised rate.
"""

from collections import OrderedDict
from collections.abc import Callable, Collection, Hashable, Mapping
from dataclasses import dataclass
from math import inf
from typing import NamedTuple, Protocol

from lsrd.clock import Clock
from lsrd.forwarding.drops import Drop
from lsrd.forwarding.entry import Address, Entry, Flow, Mac, Prefix, TreeId
from lsrd.forwarding.local import Listeners
from lsrd.forwarding.policy import Policy

REPORT_INTERVAL = 0.5
"""The fewest seconds between two reports about one tree's packets from one neighbour."""
EXPIRY_RATE, EXPIRY_BURST = 1000, 100
"""The most packets whose expired TTL is reported: in a second, and at once."""
MAX_DIVERSIONS = 1024
"""The most flows that a caller may divert at one time."""
MAX_BLOCKS = 16384
"""The most pairs of a flow and an interface that a caller may block at one time."""

_MAX_LIMITED_KEYS = 4096


class Counters(NamedTuple):
    """The packets that an entry has accepted, whether or not a branch wanted them.

    `bytes` leaves out the Ethernet header and the labels. An entry for a label cannot tell
    Ethernet's padding from the payload, and so counts the padding too.
    """

    packets: int = 0
    bytes: int = 0


@dataclass(frozen=True, slots=True)
class Report:
    """Tells the protocols of a packet that the data plane could not forward.

    With NO_ENTRY, the packet now waits in the hold queue, or it matched an `Action.WATCH` entry.
    WRONG_IN_BRANCH and NO_OUT_BRANCH are reported for core interfaces, at most once a
    REPORT_INTERVAL for each tree and sender. On a reporting edge, those two and FOREIGN_SOURCE are
    reported for each flow and sender, and `id` is the flow.
    """

    reason: Drop
    id: TreeId
    interface: str
    mac: Mac
    flow: Flow | None
    """The addresses of the IP packet inside, if there is one."""


@dataclass(frozen=True, slots=True)
class PlaneLimits:
    """The sizes of a data plane's table and hold queue."""

    entries: int = 65536
    branches: int = 131072
    """The in- and out-branches of all entries in the eBPF maps.

    Further trees take the slow path.
    """
    hold_packets: int = 4096
    hold_packets_per_tree: int = 1024
    hold_bytes: int = 16 << 20
    hold_time: float = 3.0


class PlaneListener(Protocol):
    """Receives what a data plane passes to the control plane. It may change the table meanwhile."""

    def on_report(self, report: Report) -> None:
        """Handle the report of a packet that could not be forwarded."""

    def on_frame(self, interface: str, frame: bytes) -> None:
        """Handle a whole frame that is meant for this router.

        That is IGMP, MLD, PIM, a packet to 224.0.0.2, a message under label X, an LSP ping that
        ends here, or a match of an `Action.LOCAL` entry. On `LOCAL`, it is such a frame that the
        router's own kernel has sent.
        """

    def on_ttl_expired(self, interface: str, frame: bytes) -> None:
        """Handle a labelled frame of unicast IP whose TTL has run out, at up to EXPIRY_RATE."""

    def has_address(self, packed: bytes) -> bool:
        """Tell whether an IPv4 address is this router's, so that a packet to it needs no hop."""


class DataPlane(Protocol):
    """Executes forwarding entries on packets."""

    def install(self, entry: Entry) -> None:
        """Add or replace an entry atomically. Packets held for it leave before any newer one."""

    def remove(self, tree: TreeId) -> None:
        """Remove a tree's entry, if it has one."""

    def discard(self, tree: TreeId, reason: Drop) -> None:
        """Drop the packets held for a tree that will get no entry."""

    def prolong_hold(self, tree: TreeId, seconds: float) -> None:
        """Keep the packets that are held for a tree for at least `seconds` from now."""

    def lease(self, interface: str, seconds: float | None) -> None:
        """Limit how much longer this router acts as an edge's DR. None removes the limit.

        This matters only to a plane that goes on forwarding after its daemon has ended.
        """

    def set_table_lease(self, seconds: float) -> None:
        """Set for how long such a plane forwards anything at all after its daemon has ended."""

    def set_sources(self, sources: Mapping[Prefix, str | None]) -> None:
        """Set the edge interface that each source is behind, by longest match. None means none."""

    def set_homes(self, homes: Mapping[Address, str]) -> None:
        """Set the router's own addresses, each with the edge at which its streams enter."""

    def set_listeners(self, listeners: Listeners, filtered: Collection[int] = ()) -> None:
        """Set what the router's own programs have joined. A branch to `LOCAL` serves them.

        The `filtered` interfaces have a strict `rp_filter`, so the kernel drops a packet that is
        handed to it there unless the route to the source leaves by that interface.
        """

    def set_broadcast_ports(self, ports: Collection[int]) -> None:
        """Set the UDP ports for which a datagram to 255.255.255.255 is looked up as a `Flow`."""

    @property
    def broadcast_ports(self) -> frozenset[int]: ...

    def set_policy(self, policy: Policy) -> None:
        """Set the groups whose packets are dropped before any look-up."""

    def inject(self, interface: str, frame: bytes) -> None:
        """Handle an Ethernet frame as if it had arrived on an interface.

        The listener may be called before this returns.
        """

    def send_packet(self, interface: str, packet: bytes) -> None:
        """Send an IP multicast packet out of an interface as it is, or in fragments."""

    def divert(self, flow: Flow, receive: Callable[[bytes], object] | None) -> None:
        """Pass a flow's IP packets from its source's edge to `receive`, and do not forward them.

        That includes those which are held now, but no injected ones. None ends the diversion.
        """

    def block(self, flow: Flow, interface: str, is_blocked: bool) -> None:
        """Set whether every entry withholds its plain copies of a flow from an interface."""

    def set_reporting_edges(self, interfaces: Collection[str]) -> None:
        """Set the edges whose unwanted packets are reported, as PIM's Assert needs."""

    def route(self, packet: bytes) -> None:
        """Have the kernel route a unicast IPv4 packet or an ICMPv6 error, as if in transit."""

    def counters(self, tree: TreeId) -> Counters:
        """Return an entry's counters. They survive its replacement, and end with its removal."""

    def tree_in_use(self, flow: Flow) -> TreeId | None:
        """Return the entry from which members got a protected stream's latest packet."""

    def drops(self) -> Mapping[Drop, int]:
        """Return how many packets the plane has dropped for each reason."""


class ReportLimiter:
    """Allows one report for each key in a REPORT_INTERVAL, and remembers a bounded set of keys."""

    def __init__(self, clock: Clock) -> None:
        self._clock = clock
        self._quiet_until: OrderedDict[Hashable, float] = OrderedDict()
        self._expiries_paid_at = -inf

    def allows_expiry(self) -> bool:
        """Tell whether a packet whose TTL has expired may be reported now, by a token bucket."""
        now = self._clock.time()
        paid_at = max(self._expiries_paid_at, now) + 1 / EXPIRY_RATE
        if is_allowed := paid_at <= now + EXPIRY_BURST / EXPIRY_RATE:
            self._expiries_paid_at = paid_at
        return is_allowed

    def allows(self, key: Hashable, *, force: bool = False) -> bool:
        """Tell whether a report may be made now. If so, a new interval starts for `key`."""
        now, quiet = self._clock.time(), self._quiet_until
        if now < quiet.get(key, now) and not force:
            return False
        quiet[key] = now + REPORT_INTERVAL
        quiet.move_to_end(key)
        while len(quiet) > _MAX_LIMITED_KEYS or next(iter(quiet.values())) <= now:
            quiet.popitem(last=False)
        return True

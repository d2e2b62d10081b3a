"""Works out from the routers' replies where a traced stream stops, and why.

Hops are numbered from the router that runs the trace, which is hop 0, toward the source.
"""

from collections.abc import Sequence
from enum import StrEnum
from ipaddress import IPv4Address
from itertools import pairwise
from typing import NamedTuple

from lsrd.forwarding.entry import LIMITED_BROADCAST
from lsrd.oam.trace.messages import TraceReply, UpstreamKind

_LABEL = 4  # bytes


class Cause(StrEnum):
    """The causes that `lsrd trace` reports. Their values are part of its JSON output."""

    NO_ROUTE = "no-route"
    NO_EDGE = "no-edge"
    DEAD_DAEMON = "dead-daemon"
    NOT_LSRD = "not-lsrd"
    WRONG_MODE = "wrong-mode"
    LOOP = "loop"
    IDLE = "idle"
    TTL = "ttl"
    NO_BLAC = "no-blac"
    PRUNED = "pruned"
    NOT_JOINED = "not-joined"
    NO_LSP = "no-lsp"
    UNRESOLVED = "unresolved"
    MTU = "mtu"
    LOST = "lost"
    NO_MEMBER = "no-member"
    NOT_ELECTED = "not-elected"
    DENIED = "denied"


class Finding(NamedTuple):
    """One fault, and the router at which it was found."""

    hop: int
    router: IPv4Address | None
    cause: Cause
    text: str
    """The rest of a sentence that starts with the router's name."""


class HopSamples(NamedTuple):
    """Two replies of one router, taken one interval apart."""

    before: TraceReply
    now: TraceReply

    @property
    def packets(self) -> int:
        """Return the number of the stream's packets that arrived during the interval."""
        return self.now.packets - (self.before.packets if self._counters_continue else 0)

    @property
    def size(self) -> int:
        """Return the mean size of those packets, including their outgoing labels."""
        octets = self.now.octets - (self.before.octets if self._counters_continue else 0)
        return octets // max(self.packets, 1) + _LABEL * len(self.now.out_labels)

    @property
    def ttl_expired(self) -> int:
        return max(0, self.now.ttl_expired - self.before.ttl_expired)

    @property
    def too_big(self) -> int:
        return max(0, self.now.too_big - self.before.too_big)

    @property
    def is_steady(self) -> bool:
        """Tell whether both replies are about one entry, so that their counts can be compared."""
        return self.now.in_label == self.before.in_label and self._counters_continue

    @property
    def _counters_continue(self) -> bool:
        """Tell whether the counters were not reset. Older releases reset them at a reroute."""
        return self.now.packets >= self.before.packets


def dead_daemon(hop: int, router: IPv4Address | None) -> Finding:
    """Return the finding for a router that does not answer, for whichever reason."""
    text = "does not answer: its daemon is dead or a link to it has failed, and both look the same"
    return Finding(hop, router, Cause.DEAD_DAEMON, text)


def why_path_ends(last: TraceReply) -> Finding | None:
    """Explain why there is no router to ask after the last one. Return None at the source."""
    hop, target = len(last.path) - 1, last.toward or last.source
    match last.above:
        case UpstreamKind.NO_ROUTE:
            text = f"has no route to {target} by any of lsrd's interfaces"
            return Finding(hop, last.router, Cause.NO_ROUTE, text)
        case UpstreamKind.NO_EDGE:
            text = f"has {target} on {last.in_interface}, whose role is core; sources need an edge"
            return Finding(hop, last.router, Cause.NO_EDGE, text)
        case UpstreamKind.UNRESOLVED:
            text = "cannot build the stream's LSP; `lsrd show mldp` there says why"
            return Finding(hop, last.router, Cause.UNRESOLVED, text)
        case UpstreamKind.LOST_NEIGHBOR:
            return dead_daemon(hop + 1, last.next_hop)
        case UpstreamKind.PLAIN_PIM:
            return Finding(hop + 1, last.next_hop, Cause.NOT_LSRD, "is not lsrd, so the trace ends")
        case UpstreamKind.UNKNOWN_NEIGHBOR:
            text = (
                "is no known neighbour: it is not lsrd, its daemon is down, or the route is wrong"
            )
            return Finding(hop + 1, last.next_hop, Cause.NOT_LSRD, text)
    return None


def where_stream_stops(hops: Sequence[HopSamples]) -> Finding | None:
    """Return the first fault on the way from the source down to this router, if there is one."""
    sender: HopSamples | None = None
    for number in reversed(range(len(hops))):
        hop = hops[number]
        below = next((each for each in reversed(hops[:number]) if not each.now.is_transit), None)
        if hop.now.is_transit:
            found = _in_transit(hop) if sender and below and not below.packets else None
        elif hop.packets:
            found, sender = _on_leaving(hop, below), hop
        elif not (found := _on_arrival(hop, sender)):
            return None  # the stream stops upstream of the last router that answers
        if found:
            return Finding(number, hop.now.router, *found)
    return None


def stale_prune(stop: Finding, hops: Sequence[HopSamples]) -> Finding | None:
    """Find the router that holds a Prune although its downstream router wants the stream.

    Such a router also prunes itself from the routers upstream, so the stream stops above the fault.
    """
    on_tree = [(n, hop.now) for n, hop in enumerate(hops[: stop.hop]) if not hop.now.is_transit]
    for (_, child), (number, parent) in pairwise(on_tree):
        if stop.cause is Cause.PRUNED and child.out_interface and not parent.out_interface:
            text = f"holds a Prune from {child.router}, although that router wants the stream"
            return Finding(number, parent.router, Cause.PRUNED, text)
    return None


def _in_transit(hop: HopSamples) -> tuple[Cause, str] | None:
    """Diagnose a router that only label-switches the stream inside an LSP."""
    if hop.too_big:
        return Cause.MTU, f"dropped {hop.too_big} packets as too big for the LSP's next link"
    return _expired(hop) if hop.ttl_expired else None


def _on_arrival(hop: HopSamples, sender: HopSamples | None) -> tuple[Cause, str] | None:
    """Diagnose a router that counted no packets. `sender` is the last router that did."""
    now = hop.now
    if hop.before.awaits_label and now.awaits_label:
        return Cause.NO_BLAC, "has no label for the stream: there is no BLAC, or it gives none"
    if hop.ttl_expired and (sender or now.above is UpstreamKind.SOURCE):
        return _expired(hop)
    if now.above is UpstreamKind.SOURCE:
        text = f"gets nothing from {now.source} on {now.in_interface}"
        if now.group == LIMITED_BROADCAST:
            text += " to a port in broadcast.ports"
        if now.ttl_expired and not now.has_entry:
            text += f"; earlier it dropped {now.ttl_expired} packets for their TTL"
        return Cause.IDLE, text
    if sender is None:
        return None
    if not now.has_entry:
        return Cause.NOT_JOINED, "has no entry for the stream"
    if sender.size > now.in_mtu > 0:
        text = f"has MTU {now.in_mtu} on {now.in_interface}, but is sent {sender.size} bytes"
        return Cause.MTU, text
    return Cause.LOST, f"gets none of the {sender.packets} packets that {sender.now.router} sent it"


def _on_leaving(hop: HopSamples, below: HopSamples | None) -> tuple[Cause, str] | None:
    """Diagnose a router that receives the stream. `below` is the next router down the tree."""
    now = hop.now
    if now.out_interface:
        if hop.too_big and (hop.size > now.out_mtu or (below and not below.packets)):
            link = f"{now.out_interface} has MTU {now.out_mtu}"
            return Cause.MTU, f"drops packets of {hop.size} bytes with DF set, since {link}"
        if (
            below
            and below.now.is_tunnelled
            and not below.packets
            and hop.ttl_expired >= hop.packets
        ):
            text = f"dropped {hop.ttl_expired} packets whose TTL is too low to cross the core"
            return Cause.TTL, f"{text}; the sender must raise its TTL"
        return None
    if below is None:
        return None
    if now.lacks_lsp:
        return Cause.NO_LSP, f"has no LSP to {below.now.router}; LDP must run all along the way"
    if now.is_flooded:
        return Cause.PRUNED, f"gets the stream, but {below.now.router} has pruned it"
    return Cause.NOT_JOINED, f"gets the stream, but has no join from {below.now.router}"


def _expired(hop: HopSamples) -> tuple[Cause, str]:
    text = f"dropped {hop.ttl_expired} packets that came with TTL 1; the sender must raise its TTL"
    return Cause.TTL, text

"""Decides which routers a trace asks, and in what order.

It first finds the path to the source hop by hop, and then reads each router's counters twice. The
difference between the two readings shows whether the stream's packets reach that router.

The steps are Python generators. Each yields either a request to send or a time to wait. The caller
resumes it with the reply, or with None if there is none.
"""

from collections.abc import Generator
from dataclasses import dataclass, replace
from ipaddress import IPv4Address
from typing import TypeVar

from lsrd.core.group_range import DENY
from lsrd.oam.trace import findings
from lsrd.oam.trace.findings import Cause, Finding, HopSamples, dead_daemon
from lsrd.oam.trace.messages import MAX_HOPS, TraceReply, TraceRequest, UpstreamKind

T = TypeVar("T")
Steps = Generator[TraceRequest | float, TraceReply | None, T]


@dataclass(slots=True)
class PathWalk:
    """The sequence of requests of one trace."""

    first: TraceRequest
    """The request to the router that runs the trace."""
    interval: float
    checks_modes: bool
    """Whether every router on the path must give the group the same mode."""
    by_hops: bool = False
    """Whether to ask the transit routers inside an LSP too."""

    def run(self) -> Steps[tuple[list[HopSamples], list[Finding]]]:
        """Run the trace, and return each hop's samples and the findings."""
        requests, end = yield from self._find_path()
        hops, end = yield from self._measure(requests, end)
        if end and end.cause is Cause.DENIED:
            return hops, [end]
        stop = findings.where_stream_stops(hops)
        is_unexplained = stop and stop.cause in (Cause.LOST, Cause.MTU)
        if is_unexplained and any(map(_ends_an_empty_lsp, hops)) and self._look_inside_lsps():
            return (yield from self.run())
        stale_prune = stop and findings.stale_prune(stop, hops)
        return hops, [each for each in (end, stop, stale_prune) if each]

    def _look_inside_lsps(self) -> bool:
        """Ask the transit routers of LSPs from now on. Return False if that was already so."""
        was, self.by_hops = self.by_hops, True
        return not was

    def _find_path(self) -> Steps[tuple[list[TraceRequest], Finding | None]]:
        """Return a request for each router on the path, and any finding that cuts it short."""
        request = self.first
        asked: list[TraceRequest] = []
        while reply := (yield request):
            asked.append(request)
            if reply.mode == DENY:
                why = f"has {reply.group} in a `deny` range, so it forwards none of its packets"
                return asked, Finding(len(asked) - 1, reply.router, Cause.DENIED, why)
            is_other = reply.mode != request.mode and not (reply.has_entry or reply.is_transit)
            if is_other and self.checks_modes:
                why = f"has {reply.group} in mode {reply.mode}, but it is {request.mode} here"
                return asked, Finding(len(asked) - 1, reply.router, Cause.WRONG_MODE, why)
            if request.is_coloured and not reply.has_entry and reply.above is UpstreamKind.LSR:
                why = "has no entry for this tree"
                return asked, Finding(len(asked) - 1, reply.router, Cause.NOT_JOINED, why)
            if reply.is_two_way and request.past_root:
                return (yield from self._path_across_tree(asked, reply)), None
            if not (following := self._next_request(request, reply)):
                return asked, findings.why_path_ends(reply)
            router = following.path[-1]
            if len(asked) == MAX_HOPS or _loop_key(following) in map(_loop_key, asked):
                why = f"leads to {router}: the routes loop, or are over {MAX_HOPS} hops long"
                return asked, Finding(len(asked) - 1, reply.router, Cause.LOOP, why)
            request = following
        if request.sought and self._look_inside_lsps():
            return (yield from self._find_path())
        return asked, dead_daemon(len(asked), request.path[-1])

    def _next_request(self, request: TraceRequest, reply: TraceReply) -> TraceRequest | None:
        """Return the request for the next router upstream, or None if there is none to ask."""
        is_a_jump = reply.is_tunnelled and not self.by_hops
        router = reply.toward if is_a_jump else reply.next_hop
        if not (router and (is_a_jump or reply.above is UpstreamKind.LSR)):
            return None
        path = *reply.path, router
        if reply.is_transit:
            return replace(request, path=path, sought=reply.toward)
        is_far = reply.is_tunnelled or reply.is_root
        return replace(
            self.first,
            path=path,
            child=reply.router,
            in_lsp=is_far,
            label=reply.in_label,
            sought=reply.toward if is_far else None,
            past_root=reply.is_root,
        )

    def _path_across_tree(
        self, asked: list[TraceRequest], reply: TraceReply
    ) -> Steps[list[TraceRequest]]:
        """Return the requests for the path across a bidirectional tree.

        The source's packets go up its branch only as far as the router where that meets our branch.
        """
        ours = [each.path[-1] for each in asked if not each.past_root]
        theirs = [reply.router]
        while theirs[-1] not in ours:
            if not reply.next_hop or len(reply.path) == MAX_HOPS:
                return asked
            theirs.append(reply.next_hop)
            if not (answer := (yield replace(self.first, path=(*reply.path, reply.next_hop)))):
                return asked
            reply = answer
        path = (*ours[: ours.index(theirs[-1])], *reversed(theirs))
        sides = zip((None, *path), (*path[1:], None), strict=False)
        return [
            replace(self.first, path=path[:length], child=child, upstream=upstream)
            for length, (child, upstream) in enumerate(sides, 1)
        ]

    def _measure(
        self, requests: list[TraceRequest], end: Finding | None
    ) -> Steps[tuple[list[HopSamples], Finding | None]]:
        """Sample each router's counters twice, one interval apart.

        The first round goes upstream and the second downstream, so that a packet which one router
        has counted reaches the next before that one is asked.
        """
        before: list[TraceReply] = []
        for request in requests:
            if not (reply := (yield request)):
                end = dead_daemon(len(before), request.path[-1])
                break
            before.append(reply)
        yield self.interval
        hops: list[HopSamples] = []
        for number in reversed(range(len(before))):
            if reply := (yield requests[number]):
                hops.insert(0, HopSamples(before[number], reply))
            else:
                hops, end = [], dead_daemon(number, before[number].router)
        return hops, end


def _ends_an_empty_lsp(hop: HopSamples) -> bool:
    """Tell whether a router should get the stream inside an LSP, and has counted no packet."""
    return hop.now.is_tunnelled and not hop.packets


def _loop_key(request: TraceRequest) -> tuple[IPv4Address, IPv4Address | None, bool]:
    """Return the key for loop detection.

    A stream may cross a router twice: on its way to a root or a peer, and on its way back.
    """
    return request.path[-1], request.sought, request.past_root

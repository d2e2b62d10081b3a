"""Implements LSP traceroute, for `lsrd ping --trace`.

It sends an echo request with each TTL in turn, and each hop's replies name the routers of the next
hop. The procedures are those of RFC 8029, sections 4.6 and 4.8, and RFC 6425, section 4.3.
"""

from collections.abc import Iterator
from typing import NamedTuple

from lsrd.core.host import Host
from lsrd.forwarding.entry import Address
from lsrd.oam.ping.lsps import LspLookup
from lsrd.oam.ping.messages import (
    ANY_ROUTER,
    TRANSIT_CODES,
    DownstreamMapping,
    EchoReply,
    ReturnCode,
    lsp_labels,
)
from lsrd.oam.ping.results import MissingRouter
from lsrd.oam.ping.sender import EchoSender, PingJob

MAX_TRIES = 8
"""The most requests that are sent for one hop of a unicast LSP."""

_HOPS_PAST_A_SILENCE = 2


class _NextHop(NamedTuple):
    """A router that the next request should reach."""

    mapping: DownstreamMapping
    upstream: Address
    """The router whose reply had the mapping."""

    def has_sent(self, reply: EchoReply) -> bool:
        """Tell whether a reply shows one of the addresses that the mapping has for this router."""
        shown = {reply.source, *(reply.arrival[:2] if reply.arrival else ())}
        names = self.mapping.address, self.mapping.interface
        return any(name in shown for name in names if not isinstance(name, int))

    def has_labels_of(self, reply: EchoReply) -> bool:
        """Return False only if the reply says that the request arrived with other labels."""
        if not (reply.arrival and self.mapping.labels):
            return True
        arrived = (shim.label for shim in reply.arrival.stack)
        return lsp_labels(arrived) == lsp_labels(self.mapping.labels)


class Trace(EchoSender):
    """The hop-by-hop loop that the traces of unicast and multipoint LSPs share."""

    def __init__(self, host: Host, lsps: LspLookup, job: PingJob) -> None:
        super().__init__(host, lsps, job)
        self._hop = 0
        self._awaited: list[_NextHop] = []
        """The routers that this hop's request should reach."""
        self._named: dict[_NextHop, None] = {}
        """The routers that this hop's replies have named for the next hop."""
        self._last_blind_hop = 0
        """The trace goes on to this hop even if no reply names a router there."""

    def _step(self) -> None:
        if not self._hop:
            ours = self._lsps.downstreams(self._branches())
            self._named = {_NextHop(each, self._host.router_id): None for each in ours}
        if silent := list(self._silent()):  # a silent router may still forward
            self.results.silent_hops += silent
            self._last_blind_hop = self._hop + _HOPS_PAST_A_SILENCE
        self._hop += 1
        self._awaited, self._named = list(self._named), {}
        if self._hop > self._options.ttl:
            self.results.silent_hops += _as_missing(self._awaited, "beyond-ttl")
            self.job.on_end()
        elif self._awaited or self._hop <= self._last_blind_hop:
            self._ask()
        else:
            self.job.on_end()

    def _follow(self, reply: EchoReply) -> None:
        """Record the next hops that a reply names. A branch with an error code is not followed."""
        branches = reply.branches
        onward = (each for each in branches if each.code in TRANSIT_CODES)
        self._named |= {_NextHop(each, reply.source): None for each in onward}
        if reply.code in TRANSIT_CODES and not branches:  # a router need not give mappings
            self._last_blind_hop = max(self._last_blind_hop, self._hop + 1)

    def _ask(self) -> None:
        """Send the request of a new hop."""
        raise NotImplementedError

    def _silent(self) -> Iterator[MissingRouter]:
        """Yield the routers of this hop that have not answered."""
        raise NotImplementedError


class PathTrace(Trace):
    """The trace of a unicast LSP. One router answers for each hop, from any of its addresses.

    A request takes only one of a router's equal-cost next hops, and the sender cannot know which.
    So the mappings are tried in turn, and a mismatch counts only when none of them fits.
    """

    def __init__(self, host: Host, lsps: LspLookup, job: PingJob) -> None:
        super().__init__(host, lsps, job)
        self._untried: list[_NextHop] = []
        self._tries = 0
        self._has_mapping = False
        """Whether the latest request had a downstream mapping."""

    def _ask(self) -> None:
        self._untried = [each for each in self._awaited if each.mapping.labels]
        self._tries = 0
        self._try(self._next_mapping() if self._untried else DownstreamMapping(ANY_ROUTER))

    def _next_mapping(self) -> DownstreamMapping:
        return self._untried.pop(0).mapping._replace(code=ReturnCode.NONE, subcode=0)

    def _try(self, mapping: DownstreamMapping | None) -> None:
        self._tries += 1
        self._has_mapping = mapping is not None
        self._send(self._hop, mapping)
        self._timer.start(self._reply_timeout)

    def _retries_after(self, reply: EchoReply) -> bool:
        if reply.sequence != self.results.sent or self._tries == MAX_TRIES:
            return False
        if reply.code == ReturnCode.DOWNSTREAM_MISMATCH and self._untried:
            self._untried.sort(key=lambda n: (not n.has_sent(reply), not n.has_labels_of(reply)))
            self._try(self._next_mapping())
        elif reply.code == ReturnCode.NOT_UNDERSTOOD and self._has_mapping:  # an RFC 4379 router
            self._try(None)
        return reply.sequence != self.results.sent

    def _on_answer(self, reply: EchoReply) -> None:
        if reply.sequence == self.results.sent:
            self._awaited, self._untried, self._last_blind_hop = [], [], 0
            self._has_mapping = False
            if ReturnCode.EGRESS not in reply.codes:
                self._follow(reply)
            self._timer.start(0)

    def _silent(self) -> Iterator[MissingRouter]:
        routers = {each.mapping.address for each in self._awaited}
        return _as_missing(self._awaited, "downstream" if len(routers) == 1 else "one-of-several")


class TreeTrace(Trace):
    """The trace of a multipoint LSP, in which every branch of a hop should answer.

    A mapping may name a router by one address while it answers from another. So the request asks
    each router for the interface that it came in by. Replies that still match no branch are
    counted against the branches that remain.
    """

    def __init__(self, host: Host, lsps: LspLookup, job: PingJob) -> None:
        super().__init__(host, lsps, job)
        self._unmatched: dict[Address, EchoReply] = {}
        self._ends: set[Address] = set()

    def _ask(self) -> None:
        self._unmatched = {}
        # RFC 6425, section 3.5: the copies of one request reach many next hops, so it names none.
        self._send(self._hop, DownstreamMapping(ANY_ROUTER, asks_for_arrival=True))
        self._timer.start(self._reply_timeout)

    def _on_answer(self, reply: EchoReply) -> None:
        if reply.sequence != self.results.sent:
            return
        rest = [each for each in self._awaited if not each.has_sent(reply)]
        if reply.source not in self._ends:  # a leaf that ignores the T flag answers every request
            self._follow(reply)
            if len(rest) == len(self._awaited):
                self._unmatched[reply.source] = reply
        if ReturnCode.EGRESS in reply.codes:
            self._ends.add(reply.source)
        self._awaited = rest
        if self._hop > self._last_blind_hop and not any(self._silent()):
            self._timer.start(0)

    def _silent(self) -> Iterator[MissingRouter]:
        """Yield the branches that have not answered.

        Branches that could have produced the same unmatched replies are judged as a group.
        """
        groups: dict[frozenset[Address], list[_NextHop]] = {}
        for branch in self._awaited:
            fitting = (each for each in self._unmatched.values() if branch.has_labels_of(each))
            groups.setdefault(frozenset(each.source for each in fitting), []).append(branch)
        spare = set(self._unmatched)
        for repliers, branches in sorted(groups.items(), key=lambda group: len(group[0])):
            # Each reply accounts for one branch. Replies that fit the fewest groups are used first.
            usable = sorted(repliers & spare, key=lambda a: (self._unmatched[a].arrival is None, a))
            spare.difference_update(usable[: len(branches)])
            if len(usable) < len(branches):
                yield from _as_missing(branches, "one-of-several" if repliers else "downstream")


def _as_missing(next_hops: list[_NextHop], reason: str) -> Iterator[MissingRouter]:
    missing = (MissingRouter(each.mapping.address, reason, each.upstream) for each in next_hops)
    return iter(dict.fromkeys(missing))

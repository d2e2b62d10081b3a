"""Sends LSP ping's echo requests and matches the replies to them (RFC 8029, section 4.3).

`EchoSender` is the part that ping and traceroute share, and `Ping` is the plain ping.
"""

from collections.abc import Callable
from typing import NamedTuple

from lsrd.clock import Timer
from lsrd.core.host import Host
from lsrd.core.protocol import Row
from lsrd.forwarding.entry import Branch
from lsrd.oam.ping.lsps import LspLookup
from lsrd.oam.ping.messages import (
    DownstreamMapping,
    EchoReply,
    EchoRequest,
    Fec,
    Pad,
    ReplyMode,
    StackEntry,
    ntp_time,
)
from lsrd.oam.ping.results import PingResults
from lsrd.oam.ping.settings import PingOptions
from lsrd.services.ldp.multipoint import MultipointFec

_LSP_POLL_INTERVAL = 0.02
_MIN_PAD = 8


class PingJob(NamedTuple):
    """One run of `lsrd ping`: its FEC, its options, its sender's handle and its callbacks."""

    fec: Fec
    options: PingOptions
    handle: int
    on_progress: Callable[[Row], object]
    on_end: Callable[[], object]


class EchoSender:
    """Sends the requests of one job. A subclass decides when to send each, and with which TTL.

    It first waits up to one time-out for the LSP, which may have to be set up on demand.
    """

    def __init__(self, host: Host, lsps: LspLookup, job: PingJob) -> None:
        self.job = job
        self.results = PingResults()
        self.problem: str | None = None
        """The reason why nothing was sent, if that is so."""
        self._host = host
        self._lsps = lsps
        self._options = job.options
        self._reply_timeout = job.options.timeout + job.options.jitter
        self._has_one_end = not isinstance(job.fec, MultipointFec) or bool(job.options.responder)
        self._requests: dict[int, tuple[float, int]] = {}
        """The send time and TTL of each request, by sequence number."""
        self._give_up_at = host.clock.time() + job.options.timeout
        self._timer = Timer(host.clock, self._on_timer)
        self._timer.start(0)

    def stop(self) -> None:
        self._timer.stop()

    def on_reply(self, reply: EchoReply) -> None:
        """Record a reply (section 4.6). A reply that comes after its time-out counts as lost."""
        if reply.sequence not in self._requests:
            return
        sent_at, ttl = self._requests[reply.sequence]
        seconds = self._host.clock.time() - sent_at
        if seconds > self._reply_timeout or self._retries_after(reply):
            return
        if line := self.results.add(reply, ttl if self._options.trace else None, seconds):
            self.job.on_progress(line)
            self._on_answer(reply)

    def _retries_after(self, reply: EchoReply) -> bool:
        """Send a replacement request if the reply calls for one, and tell whether that happened."""
        return False

    def _on_timer(self) -> None:
        if self.results.sent or (branches := self._branches()):
            self.problem = None if self.results.sent else self._mtu_problem(branches)
            (self.job.on_end if self.problem else self._step)()
        elif self._host.clock.time() < self._give_up_at:
            self._timer.start(_LSP_POLL_INTERVAL)
        else:
            self.problem = self._lsps.why_unusable(self.job.fec)
            self.job.on_end()

    def _step(self) -> None:
        """Send the next request, or end the job."""
        raise NotImplementedError

    def _on_answer(self, reply: EchoReply) -> None:
        """React to a reply that has been recorded."""
        raise NotImplementedError

    def _branches(self) -> list[Branch]:
        branches = self._lsps.ingress_branches(self.job.fec)
        return [branch for branch in branches if branch.interface in self._host.interfaces]

    def _mtu_problem(self, branches: list[Branch]) -> str | None:
        """Explain why the request is too big for one of the branches, or return None if it fits."""
        for branch in branches:
            room = self._host.interfaces[branch.interface].mtu - 4 * len(branch.labels)
            if (size := max(self._options.size, self._bare_size())) > room:
                return f"{branch.interface} has room for {room} bytes, and the request has {size}"
        return None

    def _bare_size(self) -> int:
        """Return the size of the request's IP packet without a Pad TLV."""
        fec, options = self.job.fec, self._options
        value = 5 + len(fec.root.packed) + len(fec.opaque) if isinstance(fec, MultipointFec) else 5
        option_tlvs = 12 * bool(options.responder) + 8 * bool(options.jitter)
        mapping = 20 + 8 * self._has_one_end if options.trace else 0
        return 72 + value + -value % 4 + option_tlvs + mapping

    def _send(self, ttl: int, downstream: DownstreamMapping | None = None) -> None:
        """Send one echo request on each branch of the LSP."""
        host, options = self._host, self._options
        self.results.sent += 1
        self._requests[self.results.sent] = host.clock.time(), ttl
        spare = (options.size - self._bare_size()) // 4 * 4
        for branch in self._branches():
            request = EchoRequest(
                stack=tuple(StackEntry(label, ttl) for label in branch.labels),
                source=host.router_id,
                handle=self.job.handle,
                sequence=self.results.sent,
                sent=ntp_time(host.time_of_day()),
                fecs=(self.job.fec,),
                reply_mode=ReplyMode.ROUTER_ALERT if options.router_alert else ReplyMode.UDP,
                only_if_expired=options.trace and not self._has_one_end,
                responder=options.responder,
                jitter=options.jitter,
                downstream=downstream,
                pad=Pad(bytes(spare - 5)) if spare >= _MIN_PAD else None,
            )
            host.send(branch.interface, request, branch.mac)


class Ping(EchoSender):
    """Sends `count` requests at a fixed interval.

    The number of leaves of a tree is unknown, so a multipoint ping waits out its last time-out.
    """

    def _step(self) -> None:
        options = self._options
        if self.results.sent == options.count:
            self.job.on_end()
            return
        self._send(options.ttl)
        is_last = self.results.sent == options.count
        self._timer.start(self._reply_timeout if is_last else options.interval)

    def _on_answer(self, reply: EchoReply) -> None:
        if self._has_one_end and self.results.sent == self._options.count and self.results.is_ok():
            self._timer.start(0)

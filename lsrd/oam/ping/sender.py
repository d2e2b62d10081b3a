"""The sender's side (RFC 8029, section 4.3): what every probe does, and the plain ping."""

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

_LOOK_AGAIN = 0.02
_LEAST_PAD = 8


class PingJob(NamedTuple):
    fec: Fec
    asked: PingOptions
    handle: int
    on_progress: Callable[[Row], object]
    on_end: Callable[[], object]


class EchoSender:
    """It first waits for up to one timeout for the LSP, which may be made on demand."""

    def __init__(self, host: Host, lsps: LspLookup, job: PingJob) -> None:
        self.job = job
        self.results = PingResults()
        self.problem: str | None = None
        """Why nothing was sent."""
        self._host = host
        self._lsps = lsps
        self._options = job.asked
        self._reply_timeout = job.asked.timeout + job.asked.jitter
        self._has_one_end = not isinstance(job.fec, MultipointFec) or bool(job.asked.responder)
        self._requests: dict[int, tuple[float, int]] = {}
        """When each was sent, and with which TTL, by its sequence number."""
        self._give_up_at = host.clock.time() + job.asked.timeout
        self._timer = Timer(host.clock, self._on_timer)
        self._timer.start(0)

    def stop(self) -> None:
        self._timer.stop()

    def on_reply(self, reply: EchoReply) -> None:
        """Section 4.6. One that comes after its timeout counts as lost."""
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
        """Whether the reply is set aside, because another request takes the place of its own."""
        return False

    def _on_timer(self) -> None:
        if self.results.sent or (ways := self._branches()):
            self.problem = None if self.results.sent else self._misfit(ways)
            (self.job.on_end if self.problem else self._step)()
        elif self._host.clock.time() < self._give_up_at:
            self._timer.start(_LOOK_AGAIN)
        else:
            self.problem = self._lsps.why_unusable(self.job.fec)
            self.job.on_end()

    def _step(self) -> None:
        raise NotImplementedError

    def _on_answer(self, reply: EchoReply) -> None:
        raise NotImplementedError

    def _branches(self) -> list[Branch]:
        ways = self._lsps.ingress_branches(self.job.fec)
        return [way for way in ways if way.interface in self._host.interfaces]

    def _misfit(self, ways: list[Branch]) -> str | None:
        for way in ways:
            room = self._host.interfaces[way.interface].mtu - 4 * len(way.labels)
            if (size := max(self._options.size, self._bare_size())) > room:
                return f"{way.interface} has room for {room} bytes, and the request has {size}"
        return None

    def _bare_size(self) -> int:
        """Of the IP packet, without a pad."""
        fec, asked = self.job.fec, self._options
        value = 5 + len(fec.root.packed) + len(fec.opaque) if isinstance(fec, MultipointFec) else 5
        options = 12 * bool(asked.responder) + 8 * bool(asked.jitter)
        mapping = 20 + 8 * self._has_one_end if asked.trace else 0
        return 72 + value + -value % 4 + options + mapping

    def _send(self, ttl: int, downstream: DownstreamMapping | None = None) -> None:
        host, asked = self._host, self._options
        self.results.sent += 1
        self._requests[self.results.sent] = host.clock.time(), ttl
        spare = (asked.size - self._bare_size()) // 4 * 4
        for way in self._branches():
            request = EchoRequest(
                stack=tuple(StackEntry(label, ttl) for label in way.labels),
                source=host.router_id,
                handle=self.job.handle,
                sequence=self.results.sent,
                sent=ntp_time(host.time_of_day()),
                fecs=(self.job.fec,),
                reply_mode=ReplyMode.ROUTER_ALERT if asked.router_alert else ReplyMode.UDP,
                only_if_expired=asked.trace and not self._has_one_end,
                responder=asked.responder,
                jitter=asked.jitter,
                downstream=downstream,
                pad=Pad(bytes(spare - 5)) if spare >= _LEAST_PAD else None,
            )
            host.send(way.interface, request, way.mac)


class Ping(EchoSender):
    """Nobody knows how many leaves a tree has, so it gets the whole of its last timeout."""

    def _step(self) -> None:
        asked = self._options
        if self.results.sent == asked.count:
            self.job.on_end()
            return
        self._send(asked.ttl)
        self._timer.start(
            asked.interval if self.results.sent < asked.count else self._reply_timeout
        )

    def _on_answer(self, reply: EchoReply) -> None:
        if self._has_one_end and self.results.sent == self._options.count and self.results.is_ok():
            self._timer.start(0)

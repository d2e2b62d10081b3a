"""Answers LSP ping's echo requests (RFC 8029, section 4.5).

It decides whether this router should reply, applies the rate limit and any jitter, and builds the
reply. `validation.py` chooses the return code.
"""

from collections import deque
from collections.abc import Callable
from functools import partial

from lsrd.core.host import Host, Interface, UdpDestination
from lsrd.forwarding.drops import Drop
from lsrd.forwarding.entry import Role
from lsrd.oam.ping.lsps import LspLookup
from lsrd.oam.ping.messages import (
    ALERT_LABEL,
    EchoReply,
    EchoRequest,
    InterfaceAndLabels,
    ReplyMode,
    ReturnCode,
    StackEntry,
    ntp_time,
)
from lsrd.oam.ping.settings import MAX_JITTER, PingSettings
from lsrd.oam.ping.validation import RequestValidator, is_own_address
from lsrd.services.ldp.multipoint import MultipointFec

_NETWORK_CONTROL = 0xC0


def _has_expired(stack: tuple[StackEntry, ...]) -> bool:
    """Tell whether the TTL has run out, in a Router Alert label or the LSP's label below it."""
    for shim in stack:
        if shim.ttl <= 1 or shim.label != ALERT_LABEL:
            return shim.ttl <= 1
    return True


class EchoResponder:
    def __init__(
        self,
        host: Host,
        settings: PingSettings,
        lsps: LspLookup,
        send: Callable[[EchoReply, UdpDestination], None],
    ) -> None:
        self._host = host
        self._settings = settings
        self._lsps = lsps
        self._send = send
        self._answered: deque[float] = deque()
        """The times of the replies in the last second."""

    def on_request(self, interface: Interface, request: EchoRequest) -> None:
        host = self._host
        if interface.role is Role.EDGE:
            host.table.count(Drop.LABEL_ON_EDGE)
        elif request.reply_mode not in list(ReplyMode):
            why = f"{request.source} asks for an echo reply in mode {request.reply_mode}"
            host.refuse(Drop.BAD_MESSAGE, f"{why}, and lsrd has only 1, 2 and 3")
        elif self._is_asked(request) and self._is_within_rate(request):
            tos = _NETWORK_CONTROL if request.reply_tos is None else request.reply_tos
            alerts = request.reply_mode == ReplyMode.ROUTER_ALERT
            destination = UdpDestination(request.source, request.port, tos, alerts)
            send = partial(self._send, self._reply(interface, request), destination)
            if request.jitter:  # RFC 6425, section 3.3
                delay = host.random.uniform(0, min(request.jitter, MAX_JITTER))
                host.clock.call_at(host.clock.time() + delay, send)
            else:
                send()

    def _is_asked(self, request: EchoRequest) -> bool:
        """Tell whether the request wants a reply from this router (RFC 6425, sections 3.2, 3.4)."""
        if request.reply_mode == ReplyMode.NONE:
            return False
        if request.only_if_expired and not _has_expired(request.stack):
            return False
        for fec in (each for each in request.fecs if isinstance(each, MultipointFec)):
            if request.egress:  # with mLDP no router knows which leaves lie beyond it
                return False
            if any(self._lsps.is_on_standby(fec, shim.label) for shim in request.stack):
                return False
        return not request.responder or is_own_address(self._host, request.responder)

    def _is_within_rate(self, request: EchoRequest) -> bool:
        """Count a reply against `ping.max-rate`, and tell whether it may be sent."""
        now, answered = self._host.clock.time(), self._answered
        while answered and answered[0] <= now - 1:
            answered.popleft()
        if len(answered) >= self._settings.max_rate:
            why = f"no echo reply to {request.source}; ping.max-rate is {self._settings.max_rate}"
            self._host.refuse(Drop.PING_RATE, why)
            return False
        answered.append(now)
        return True

    def _reply(self, interface: Interface, request: EchoRequest) -> EchoReply:
        host = self._host
        code, depth, downstreams = RequestValidator(host, self._lsps, interface, request).verdict()
        link = interface.addresses[0].ip if interface.addresses else interface.index
        tells_arrival = code in (ReturnCode.DOWNSTREAM_MISMATCH, ReturnCode.UPSTREAM_UNKNOWN) or (
            request.downstream and request.downstream.asks_for_arrival
        )
        return EchoReply(
            source=host.router_id,
            handle=request.handle,
            sequence=request.sequence,
            sent=request.sent,
            received=ntp_time(host.time_of_day()),
            code=code,
            subcode=depth,
            reply_mode=request.reply_mode,
            downstreams=downstreams,
            arrival=InterfaceAndLabels(host.router_id, link, request.stack)
            if tells_arrival
            else None,
            errored=request.not_understood,
            pad=request.pad if request.pad and request.pad.is_copied else None,
        )

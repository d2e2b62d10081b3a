"""Answers LSP ping's echo requests.

`EchoResponder` decides whether and when to reply, and builds the reply (RFC 8029, section 4.5).
`RequestValidator` checks the request against this router's labels and FECs, and chooses the return
code (section 4.4, and RFC 6425, section 4.2).
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

from lsrd.core.host import Host, Interface, UdpDestination
from lsrd.forwarding.drops import Drop
from lsrd.forwarding.entry import (
    IPV4_NULL,
    IPV6_NULL,
    ROUTER_ALERT,
    Action,
    Address,
    Entry,
    Label,
    Role,
    Space,
)
from lsrd.oam.ping.lsps import LspLookup
from lsrd.oam.ping.messages import (
    DownstreamMapping,
    EchoReply,
    EchoRequest,
    Fec,
    InterfaceAndLabels,
    Multipath,
    NilFec,
    ReplyMode,
    ReturnCode,
    StackEntry,
    lsp_labels,
    ntp_time,
    without_entropy,
)
from lsrd.oam.ping.settings import MAX_JITTER, PingSettings
from lsrd.oam.rate import ReplyRate
from lsrd.services.ldp.multipoint import MultipointFec
from lsrd.services.ldp.peer import IMPLICIT_NULL

_NETWORK_CONTROL = 0xC0
_ALWAYS_POPPED = IPV4_NULL, ROUTER_ALERT, IPV6_NULL


def _has_expired(stack: tuple[StackEntry, ...]) -> bool:
    """Tell whether the TTL has run out, in a Router Alert label or the LSP's label below it."""
    for entry in stack:
        if entry.ttl <= 1 or entry.label != ROUTER_ALERT:
            return entry.ttl <= 1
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
        self._rate = ReplyRate(host.clock)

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
            if any(self._lsps.is_on_standby(fec, entry.label) for entry in request.stack):
                return False
        return not request.responder or _is_own_address(self._host, request.responder)

    def _is_within_rate(self, request: EchoRequest) -> bool:
        """Count a reply against `ping.max-rate`, and tell whether it may be sent."""
        if not (is_allowed := self._rate.allows(self._settings.max_rate)):
            why = f"no echo reply to {request.source}; ping.max-rate is {self._settings.max_rate}"
            self._host.refuse(Drop.PING_RATE, why)
        return is_allowed

    def _reply(self, interface: Interface, request: EchoRequest) -> EchoReply:
        host = self._host
        code, depth, downstreams = RequestValidator(host, self._lsps, interface, request).verdict()
        link = interface.addresses[0].ip if interface.addresses else interface.index
        arrival = InterfaceAndLabels(host.router_id, link, request.stack)
        is_in_doubt = code in (ReturnCode.DOWNSTREAM_MISMATCH, ReturnCode.UPSTREAM_UNKNOWN)
        is_asked_for = request.downstream and request.downstream.asks_for_arrival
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
            arrival=arrival if is_in_doubt or is_asked_for else None,
            errored=request.not_understood,
            pad=request.pad if request.pad and request.pad.is_copied else None,
        )


class Verdict(NamedTuple):
    """The return code, subcode and downstream mappings of a reply."""

    code: ReturnCode
    depth: int = 0
    """The position in the label stack or FEC stack that the code is about. The bottom is 1."""
    downstreams: tuple[DownstreamMapping, ...] = ()


def _is_own_address(host: Host, address: Address) -> bool:
    return address == host.router_id or address in host.routes.own_addresses(address.version)


class RequestValidator:
    """Validates one echo request. The comments give the step numbers of section 4.4."""

    def __init__(
        self, host: Host, lsps: LspLookup, interface: Interface, request: EchoRequest
    ) -> None:
        self._host = host
        self._lsps = lsps
        self._interface = interface
        self._request = request
        self._labels = list(without_entropy(each.label for each in request.stack))

    def verdict(self) -> Verdict:
        if self._request.not_understood:  # step 1
            return Verdict(ReturnCode.NOT_UNDERSTOOD)
        if not self._request.fecs:
            return Verdict(ReturnCode.MALFORMED)
        for depth in range(len(self._labels), 0, -1):  # steps 3 and 4
            if (label := self._labels[-depth]) not in _ALWAYS_POPPED:
                entry = self._host.table.get(Label(Space.UNICAST, label))
                if entry is None:
                    return Verdict(ReturnCode.NO_LABEL_ENTRY, depth)
                if entry.action is not Action.POP:
                    return self._switched(entry, depth)
        if self._has_mapping_mismatch():
            return Verdict(ReturnCode.DOWNSTREAM_MISMATCH)
        return self._at_egress()

    def _switched(self, entry: Entry, depth: int) -> Verdict:
        """Validate a label that is switched here (step 4).

        A leaf of a multipoint LSP takes this path too, because its label has a forwarding entry.
        """
        if self._has_mapping_mismatch():
            return Verdict(ReturnCode.DOWNSTREAM_MISMATCH, depth)
        fecs, expected = self._request.fecs, self._request.downstream
        onward = self._lsps.downstreams(entry.branches)
        mappings = (
            tuple(self._for_reply(each, expected, depth) for each in onward) if expected else ()
        )
        fec_depth = self._fec_depth(depth)
        fec = fecs[-fec_depth] if fec_depth <= len(fecs) else None
        is_checked = isinstance(fec, MultipointFec) or (expected and not expected.names_any_router)
        if fec and is_checked and not isinstance(fecs[0], NilFec):
            if fault := self._fault(fec, self._labels[-depth]):
                return Verdict(fault, fec_depth)
            if (binding := self._lsps.binding(fec)) and binding.is_egress:
                of_bud = (m._replace(code=ReturnCode.SWITCHED, subcode=depth) for m in mappings)
                return Verdict(ReturnCode.EGRESS, fec_depth, tuple(of_bud))
        if not onward:
            return Verdict(ReturnCode.NO_MPLS_FORWARDING, depth)
        is_unknown = expected and expected.names_unknown_router
        code = ReturnCode.UPSTREAM_UNKNOWN if is_unknown else ReturnCode.SWITCHED
        return Verdict(code, depth, mappings)

    def _for_reply(
        self, hop: DownstreamMapping, asked: DownstreamMapping, depth: int
    ) -> DownstreamMapping:
        """Return a next hop's mapping in the request's format, with the labels that stay beneath.

        A unicast LSP has one next hop, so all of the request's multipath set leads to it.
        """
        beneath = self._labels[len(self._labels) - depth + 1 :]
        is_multipoint = any(isinstance(fec, MultipointFec) for fec in self._request.fecs)
        return hop._replace(
            labels=(*hop.labels, *beneath),
            multipath=Multipath() if is_multipoint else asked.multipath,
            is_detailed=asked.is_detailed,
        )

    def _at_egress(self) -> Verdict:
        """Validate at the egress (step 6): check each FEC, bottom first, against its label."""
        fecs, labels = self._request.fecs, self._labels.copy()
        for depth, fec in enumerate(() if isinstance(fecs[0], NilFec) else reversed(fecs), 1):
            binding = self._lsps.binding(fec)
            was_popped_for_us = binding and IMPLICIT_NULL in binding.labels
            label = labels.pop() if labels and not was_popped_for_us else IMPLICIT_NULL
            if fault := self._fault(fec, label):
                return Verdict(fault, depth)
        return Verdict(ReturnCode.EGRESS, 1)

    def _fault(self, fec: Fec, label: int) -> ReturnCode | None:
        """Return the error code if a label is not this router's for a FEC (section 4.4.1)."""
        if isinstance(fec, NilFec):
            return None if label in _ALWAYS_POPPED else ReturnCode.WRONG_LABEL
        binding = self._lsps.binding(fec)
        if not (binding and binding.labels):
            return ReturnCode.NO_MAPPING
        return None if label in binding.labels else ReturnCode.WRONG_LABEL

    def _fec_depth(self, depth: int) -> int:
        """Convert a label's depth to its FEC's. An implicit null has a FEC but no label."""
        expected = self._request.downstream
        labels = reversed(expected.labels if expected else ())
        real = [place for place, label in enumerate(labels, 1) if label != IMPLICIT_NULL]
        return real[depth - 1] if depth <= len(real) else depth

    def _has_mapping_mismatch(self) -> bool:
        """Tell whether the request's downstream mapping names another router, link or label."""
        expected = self._request.downstream
        if not expected or expected.names_any_router:
            return False
        if expected.labels and lsp_labels(expected.labels) != lsp_labels(self._labels):
            return True
        if expected.names_unknown_router:
            return False
        on_the_link = [each.ip for each in self._interface.addresses] or [self._host.router_id]
        is_this_link = isinstance(expected.interface, int) or expected.interface in on_the_link
        return not (is_this_link and _is_own_address(self._host, expected.address))

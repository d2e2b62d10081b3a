"""Runs `lsrd trace` on a router.

It starts the user's traces, retransmits their requests, answers the requests of other routers, and
relays trace messages along their path.
"""

import itertools
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass, field, fields, replace
from functools import partial
from ipaddress import IPv4Address, ip_address

from lsrd.clock import Retry, SoftState
from lsrd.core.codec import is_valid_source
from lsrd.core.protocol import Answer, Command, RouterContext, RoutingProtocol
from lsrd.core.section import Section
from lsrd.errors import BadInput, Failure
from lsrd.forwarding.drops import Drop
from lsrd.forwarding.entry import LIMITED_BROADCAST, Address, Flow, Role, is_forwarded
from lsrd.oam.trace.findings import Finding, HopSamples
from lsrd.oam.trace.messages import MAX_HOPS, TraceMessage, TraceReason, TraceReply, TraceRequest
from lsrd.oam.trace.protection import TreeReports
from lsrd.oam.trace.report import report
from lsrd.oam.trace.responder import TraceResponder
from lsrd.oam.trace.walk import PathWalk, Steps
from lsrd.trees.mode import Feed, Mode, Services

MAX_TRACES = 32
DEFAULT_TRACE_INTERVAL = 1.0
_MIN_INTERVAL, _MAX_INTERVAL = 0.1, 60.0
_REPLY_TIMEOUT = 2.0
_FIRST_PAUSE, _LONGEST_PAUSE = 0.1, 0.2


class TraceOptions(Section):
    """The arguments of `lsrd trace`. `Tracer.trace` checks their values."""

    source: object = None
    group: object = None
    interval: object = DEFAULT_TRACE_INTERVAL


@dataclass(slots=True)
class _Trace:
    """The state of the running trace of one tree."""

    first: TraceRequest
    steps: Steps[tuple[list[HopSamples], list[Finding]]]
    interval: float
    done: Answer
    retry: Retry | None = None
    reasons: dict[IPv4Address, str] = field(default_factory=dict)
    """Each router's explanation of why it has no upstream neighbour, by router id."""


class Tracer(RoutingProtocol):
    """The trace protocol. Only the router that starts a trace keeps state for it."""

    name = "trace"

    def __init__(self, router: RouterContext) -> None:
        self._settings = router.settings
        self._services = router.get(Services)
        self._host = router.host
        self._modes = router.all_of(Mode)
        self._responder = TraceResponder(self._services, self._modes)
        self._numbers = itertools.count()
        self._traces: dict[int, _Trace] = {}
        """The running traces, by the number of their current request or wait."""
        self._waits: SoftState[int] = SoftState(self._host.clock, partial(self._end_step, None))

    def control_commands(self) -> Mapping[str, Command]:
        return {"trace": Command(TraceOptions, self.trace)}

    def trace(self, options: TraceOptions, done: Answer, _progress: Answer) -> None:
        """Check a user's arguments and start a trace. `done` gets the report."""
        us, interval = self._host.router_id, options.interval
        sender, to = _address(options.source), _address(options.group)
        if not is_valid_source(sender):
            raise BadInput(f"{sender} cannot be a source; give the source first, then the group")
        groups = self._services.groups.match(to)
        if groups is None or not (is_forwarded(to) or to == LIMITED_BROADCAST):
            raise BadInput(
                f"{to} is not a group that routers forward;"
                f" use 224.0.1.0 to 239.255.255.255, {LIMITED_BROADCAST},"
                " or an IPv6 group such as ff0e::1"
            )
        if sender.version != to.version:
            raise BadInput(f"{sender} cannot send to {to}, which is an IPv{to.version} group")
        if not (isinstance(interval, int | float) and _MIN_INTERVAL <= interval <= _MAX_INTERVAL):
            raise BadInput(f"the interval is from {_MIN_INTERVAL}s to {_MAX_INTERVAL:g}s")
        mode = self._modes.get(groups.mode)
        feed = mode.feed_of(Flow(sender, to)) if mode else Feed()
        trees = TreeReports(feed, done)
        if len(self._traces) + len(trees.expected) > MAX_TRACES:
            raise Failure(f"this router runs its limit of {MAX_TRACES} traces; try again")
        ordinary = TraceRequest(us, us, groups.mode, to, sender, 0, (us,), 0)
        for tree in trees.expected:
            first = replace(ordinary, label=tree.label, is_coloured=True) if tree else ordinary
            steps = PathWalk(first, interval, groups.involves_the_core).run()
            self._advance(_Trace(first, steps, interval, partial(trees.add, tree)), None)

    def on_trace(self, message: TraceMessage) -> None:
        """Relay a trace message, answer it, or pass it to the trace that is waiting for it."""
        position, us = message.position, self._host.router_id
        if message.path[position : position + 1] != (us,):
            why = f"a trace from {message.origin} whose path does not lead through this router"
            self._host.refuse(Drop.BAD_MESSAGE, why)
        elif isinstance(message, TraceReply | TraceReason) and position:
            self._relay(message, position - 1)
        elif isinstance(message, TraceReason):
            trace = self._traces.get(message.number)
            if trace and len(trace.reasons) < MAX_HOPS:
                trace.reasons[message.path[-1]] = message.text
        elif isinstance(message, TraceReply):
            trace = self._traces.get(message.number)
            if trace and trace.retry:
                self._end_step(message, message.number)
        elif position + 1 < len(message.path):
            self._relay(message, position + 1)
        elif isinstance(message, TraceRequest):
            self._answer(message)

    def _answer(self, request: TraceRequest) -> None:
        reply, back = self._responder.answer(request), max(request.position - 1, 0)
        if text := self._responder.explain(request, reply):
            about = {each.name: getattr(reply, each.name) for each in fields(TraceMessage)}
            self._relay(TraceReason(**about, text=text), back)
        self._relay(reply, back)

    def _advance(self, trace: _Trace, reply: TraceReply | None) -> None:
        """Give a trace its reply, or None after a wait, and start its next step or report it."""
        try:
            step = trace.steps.send(reply)
            while isinstance(step, TraceRequest) and len(step.path) == 1:
                step = trace.steps.send(self._responder.answer(step))
        except StopIteration as end:
            hops, findings = end.value
            if ours := self._responder.explain(trace.first, hops[0].now):
                trace.reasons[self._host.router_id] = ours
            edges = (n for n, each in self._settings.interfaces.items() if each.role is Role.EDGE)
            down = [name for name in edges if name not in self._host.interfaces]
            trace.done(report(self._services, trace.interval, hops, findings, down, trace.reasons))
            return
        number = next(self._numbers) % 2**32
        self._traces[number], trace.retry = trace, None
        if isinstance(step, TraceRequest):
            self._waits.hold(number, _REPLY_TIMEOUT)
            ask = partial(self._relay, replace(step, number=number), 1)
            trace.retry = Retry(self._host.clock, ask)
            trace.retry.start(_FIRST_PAUSE, _LONGEST_PAUSE)
        else:
            self._waits.hold(number, step)

    def _end_step(self, reply: TraceReply | None, number: int) -> None:
        trace = self._traces.pop(number)
        self._waits.drop(number)
        if trace.retry:
            trace.retry.stop()
        self._advance(trace, reply)

    def _relay(self, message: TraceMessage, position: int) -> None:
        """Send a message to the router at `position` in its path.

        If that router is a neighbour, the message goes over the link and needs no route or LSP.
        """
        us, router = self._host.router_id, message.path[position]
        message = replace(message, origin=us, destination=router, position=position, ttl=255)
        links = (each for each in self._services.neighbors.lsrs if each.id == router)
        if neighbor := min(links, key=lambda each: each.stale, default=None):
            self._host.send(neighbor.interface, message, neighbor.mac)
        else:
            self._services.courier.send(message)


def _address(given: object) -> Address:
    with suppress(ValueError):
        return ip_address(ip_address(str(given)).packed)  # without any %zone
    raise BadInput(f'"{given}" is not an IP address')

"""Plays scenarios in a lab, with real packets and the wall clock.

`LiveNetwork` offers the same operations as the simulator's network (join, stream, cut and so on),
and carries them out with sockets in the lab's hosts and with the lab's daemons and links.
"""

import heapq
import selectors
import signal
import threading
import time
from collections.abc import Callable
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import suppress
from dataclasses import replace
from math import inf
from typing import Any, Self

from lsrd import traffic
from lsrd.config.document import parse_document
from lsrd.config.reader import merge_configs
from lsrd.control.client import await_result
from lsrd.core.group_range import GroupRange
from lsrd.errors import BadInput, Failure
from lsrd.forwarding.prefixes import PrefixMap
from lsrd.forwarding.resources import MAX_CAPACITY, MIN_CAPACITY
from lsrd.lab.configs import RouterConfig
from lsrd.lab.lab import Lab
from lsrd.scenario.delivery import Member, Stream
from lsrd.scenario.events import ImpairEvent, LossEvent
from lsrd.scenario.failures import FailureEvent, KnownFailures
from lsrd.scenario.lookup import host_interface, require_node
from lsrd.scenario.network import RunningNetwork, in_range
from lsrd.scenario.options import with_sources_named, with_workload_drawn
from lsrd.scenario.overlays import ConfigData
from lsrd.scenario.player import DRAIN, Result, play, with_options
from lsrd.scenario.script import Scenario, read_scenario
from lsrd.topology.impairment import Impairment
from lsrd.topology.model import Link, LinkEnd, NodeKind
from lsrd.trees.mode import group_ranges
from lsrd.units import rate_text

_LONGEST_SLEEP = 0.05
_SHORTEST_SLEEP = 0.001
_LONGEST_DRAIN = 30.0
MAX_WORKLOAD_SOCKETS = 500
"""One process sends and receives all the traffic, with a thread for each stream."""


class LiveNetwork(RunningNetwork):
    """A lab on which a scenario can be played.

    Leaving its `with` block closes its sockets, and leaves the lab as the events have made it. Only
    the default figures of the links return to what they were.
    """

    def __init__(
        self, lab: Lab, convergence: float = 0.0, cancelled: Callable[[], bool] = lambda: False
    ) -> None:
        super().__init__(lab.plan, convergence)
        self.lab = lab
        self._cancelled = cancelled
        self._selector = selectors.DefaultSelector()
        self._listeners: dict[Member, traffic.Listener] = {}
        self._senders: dict[Stream, threading.Thread] = {}
        self._leaving: list[threading.Thread] = []
        self._stamping = threading.Lock()
        """A sender holds this lock from when it reads the clock until it has recorded the time."""
        self._pending_failures: dict[FailureEvent, float] = {}
        """The failures and repairs that the routes have yet to follow, each with its due time."""
        self._known_failures = KnownFailures()
        self._known_failures.learn(FailureEvent(0, lab.down, is_up=False))
        self.history.note([*lab.down, *set(self.routers) - set(self.running())], False, self.now)
        self._earlier_defaults = lab.impairments.defaults
        self._earlier_drops = lab.impairments.total_drops()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        for stream in self.streams:
            stream.stop()
        self._join_threads()
        for member in self.members:
            if listener := self._listeners.pop(member, None):
                with listener:  # nothing is measured any more, so nothing is waited for
                    listener.receive()
            self.leave(member)
        self._selector.close()
        self._converge(inf)
        self.lab.impairments.set_defaults(self._earlier_defaults)

    @property
    def now(self) -> float:
        return time.time()

    def run(self, seconds: float) -> None:
        end = self.now + seconds
        while True:
            if self._cancelled():
                raise Failure("the scenario was cancelled")
            timeout = min(_LONGEST_SLEEP, min([end, *self._pending_failures.values()]) - self.now)
            for key, _ in self._selector.select(timeout):
                key.data.receive()
            self._converge(self.now)
            if self.now >= end:
                return

    def drain(self, seconds: float) -> None:
        """Wait for the stopped streams to end and the links to empty, and then `seconds` more."""
        self._join_threads()
        self.run(seconds + min(self._longest_delay(), _LONGEST_DRAIN))

    def _longest_delay(self) -> float:
        """Return a bound on the delay of a path: that of the slowest links, one for each node."""
        figures = (
            self.lab.impairments.figures(end) for link in self.lab.links() for end in link.ends
        )
        delays = ((each.delay or 0) + (each.jitter or 0) for each in figures)
        return sum(heapq.nlargest(len(self.plan.nodes) - 1, delays))

    def running(self) -> list[str]:
        return [name for name in self.lab.configs if self.lab.pid(name)]

    def show(self, router: str, what: str) -> Any:
        return self.lab.ask(router, "show", what=what)

    def kill(self, router: str) -> None:
        if self.lab.pid(router):
            self.history.note([router], False, self.now)
            self.lab.stop_daemon(router, signal.SIGKILL)

    def stop(self, router: str) -> None:
        if self.lab.pid(router):
            self.history.note([router], False, self.now)
            self.lab.stop_daemon(router)

    def start(self, router: str) -> None:
        if not self.lab.pid(router) and self.lab.is_on(router):
            self.lab.start_daemon(router)
            self.lab.wait_answering(router)
            self.history.note([router], True, self.now)

    def reload(self, router: str, changes: ConfigData) -> None:
        before = self.lab.configs[require_node(self.plan, router, NodeKind.LSR)]
        document = replace(before.document, data=merge_configs(before.document.data, changes))
        self.lab.configure(router, RouterConfig.of(self.plan.with_derived_keys(router, document)))
        try:
            self.lab.ask(router, "reload")
        except Failure:
            self.lab.configure(router, before)
            raise

    def set_loss(self, loss: float) -> None:
        self.set_defaults(Impairment(loss=in_range("loss", loss, 0, 1)))

    def set_defaults(self, change: Impairment) -> None:
        """Give these figures to every link that has none of its own."""
        self.lab.impairments.set_defaults(change.over(self.lab.impairments.defaults))

    def link_drops(self) -> dict[str, int]:
        return dict(self.lab.impairments.total_drops() - self._earlier_drops)

    def set_bandwidth(self, bandwidth: float) -> None:
        """Give this capacity to every router interface that has none."""
        for router in self.running():
            ports = {
                name: {"role": each.role.value, "capacity": rate_text(bandwidth)}
                for name, each in self.lab.configs[router].settings.interfaces.items()
                if not each.capacity
            }
            self.reload(router, {"interfaces": ports})

    def _ranges_at(self, router: str) -> PrefixMap[GroupRange]:
        return group_ranges(self.lab.configs[router].settings.groups)

    def _reserve(self, router: str, request: ConfigData) -> None:
        self.lab.ask(router, "reserve", **request)

    def _trace(self, router: str, source: str, group: str, interval: float) -> Future[Any]:
        def ask() -> Any:
            try:
                with self.lab.inside(router):
                    return await_result("trace", source=source, group=group, interval=interval)
            except BadInput:
                raise
            except Failure:  # its daemon has ended
                return None

        thread = ThreadPoolExecutor(1)
        trace = thread.submit(ask)
        thread.shutdown(wait=False)
        return trace

    def _send(self, stream: Stream) -> None:
        way = host_interface(self.plan, stream.host).name
        with self.lab.inside(stream.host):
            sender = traffic.Sender(
                stream.group, stream.port, size=stream.size, ttl=stream.ttl, interface=way
            )
        stream.number = sender.stream
        self._senders[stream] = _start_thread(_pace, stream, sender, self._stamping)

    def _listen(self, member: Member) -> None:
        way, only = (
            host_interface(self.plan, member.host).name,
            [member.source] if member.source else [],
        )
        with self.lab.inside(member.host):
            listener = traffic.Listener(member.group, member.port, interface=way, include=only)
        member.joined, listener.tally = self.now, member.tally
        self._listeners[member] = listener
        self._selector.register(listener.socket, selectors.EVENT_READ, listener)

    def _stop_listening(self, member: Member) -> None:
        """Close the socket, as soon as what was sent before the leave has had time to arrive."""
        if not (listener := self._listeners.pop(member, None)):
            return
        self._selector.unregister(listener.socket)
        listener.receive()
        with self._stamping:
            is_waiting = _is_waiting(member)
        if is_waiting:
            self._leaving.append(_start_thread(_linger, member, listener))
        else:
            listener.close()

    def _join_threads(self) -> None:
        """Wait for the senders of stopped streams, and for the sockets of members that left."""
        for stream in [each for each in self._senders if not each.running]:
            self._senders.pop(stream).join()
        while self._leaving:
            self._leaving.pop().join()

    def _set_links(self, links: list[Link], up: bool) -> None:
        for link in links:
            self.lab.set_link(str(link.a), str(link.b), up, reroute=False)

    def _silence(self, senders: list[LinkEnd]) -> None:
        self.lab.impairments.set_silent(senders, True)

    def _impair(self, senders: list[LinkEnd], change: Impairment) -> None:
        self.lab.impairments.impair(senders, change)

    def _set_power(self, router: str, on: bool) -> None:
        if on:
            self.lab.switch_on(router, reroute=False)
            self.lab.wait_answering(router)
        else:
            self.lab.switch_off(router, reroute=False)

    def _reroute(self, failure: FailureEvent, within: float) -> None:
        self._pending_failures[failure] = self.now + within
        self._converge(self.now)

    def _converge(self, until: float) -> None:
        """Move the routes for the failures and repairs that are due by this time."""
        if due := [failure for failure, when in self._pending_failures.items() if when <= until]:
            for failure in due:
                self._known_failures.learn(failure)
                del self._pending_failures[failure]
            self.lab.reroute(self._known_failures.down)


def check_workload(scenario: Scenario) -> None:
    """Raise `BadInput` if a scenario's workload is too large for a lab."""
    if workload := scenario.workload:
        sockets = (workload.groups + workload.population) * workload.sources
        if sockets > MAX_WORKLOAD_SOCKETS:
            raise scenario.document.error(
                ["workload"],
                f"its streams and members need up to {sockets:,} sockets, over a lab's limit of"
                f" {MAX_WORKLOAD_SOCKETS}; `lsrd sim` takes more",
            )


def play_live(
    scenario: Scenario, lab: Lab, cancelled: Callable[[], bool] = lambda: False
) -> Result:
    """Play a scenario and return its result. The lab must already have the scenario's configs."""
    notes = list(dict.fromkeys([*lab.plan.notes, *scenario.notes]))
    if any(isinstance(event, ImpairEvent | LossEvent) for event in scenario.events):
        lab.impairments.prepare()
    bandwidth = scenario.network.bandwidth
    given = {bandwidth, *(link.bandwidth for link in lab.links())}
    if not all(MIN_CAPACITY <= each <= MAX_CAPACITY for each in given if each):
        limits = f"{rate_text(MIN_CAPACITY)} to {rate_text(MAX_CAPACITY)}"
        notes.append(f"a lab's links keep only to a bandwidth from {limits}")
    with LiveNetwork(lab, scenario.network.convergence, cancelled) as network:
        if bandwidth and MIN_CAPACITY <= bandwidth <= MAX_CAPACITY:
            network.set_bandwidth(bandwidth)
        figures = scenario.network.model_dump(include=set(Impairment._fields), exclude_unset=True)
        network.set_defaults(Impairment(**figures))
        result = play(scenario, network)
    return result | {"notes": [*notes, *lab.impairments.warnings(lab.configs.values())]}


def play_in_running_lab(
    lab: Lab,
    cancelled: Callable[[], bool],
    name: str,
    text: str,
    seed: int = 1,
    name_sources: bool = False,
) -> Result:
    """Play a scenario's text in a lab that was not built for it.

    The scenario's configs are applied by reloads, and stay in force afterward.
    """
    scenario = read_scenario(parse_document(text, name))
    if scenario.has_ipv6 and not lab.plan.is_dual_stack:
        raise BadInput(f"{name} has IPv6 groups; bring the lab up with --ipv6")
    check_workload(scenario)
    scenario = with_workload_drawn(scenario, lab.plan.topology, seed)
    if name_sources:
        scenario = with_sources_named(scenario)
    nodes = scenario.applied_to(lab.plan.topology).nodes
    named = set(map(lab.plan.topology.name_of, scenario.routers))
    with LiveNetwork(lab) as network:
        for router in network.running():
            if (overlay := nodes[router].overlay) and (scenario.config or router in named):
                network.reload(router, overlay.data)
    lab.wait_ready()
    return with_options(play_live(scenario, lab, cancelled), seed=seed, name_sources=name_sources)


def _start_thread(job: Callable[..., None], *arguments: object) -> threading.Thread:
    thread = threading.Thread(target=job, args=arguments, daemon=True)
    thread.start()
    return thread


def _is_waiting(member: Member) -> bool:
    """Tell whether a datagram that was sent to a member may still be on its way."""
    since = member.awaited_since()
    return since is not None and time.time() < since + DRAIN


def _linger(member: Member, listener: traffic.Listener) -> None:
    """Keep a departed member's socket open for the datagrams that are still on their way.

    A sender or a daemon may hold a datagram while it waits for a CPU. If the socket closed before
    that datagram arrived, the network would be blamed for its loss.
    """
    with listener:
        while _is_waiting(member):
            listener.receive(seconds=_SHORTEST_SLEEP)
        listener.receive()


def _pace(stream: Stream, sender: traffic.Sender, stamping: threading.Lock) -> None:
    """Send a stream's datagrams at its rate, and record when each was sent."""
    start = time.monotonic()
    with sender:
        while stream.running:
            if (early := start + stream.sent / stream.rate - time.monotonic()) > 0:
                time.sleep(min(early, _LONGEST_SLEEP))
                continue
            with stamping:
                stream.times.append(time.time())
            with suppress(Failure):  # the host's link is down, so the datagram counts as lost
                sender.send()
            sender.sent = stream.sent

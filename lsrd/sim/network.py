"""Defines `Network`, which builds a whole topology in the simulator and runs it in virtual time.

It connects the links, starts the same routers that forward real packets, and creates the hosts. Its
methods, most of them inherited from `RunningNetwork`, send traffic, inject faults and read tables.
"""

from collections import deque
from collections.abc import Callable, Iterable, Mapping, Sequence
from concurrent.futures import Future
from dataclasses import replace
from functools import partial
from math import inf
from random import Random
from typing import Any, BinaryIO, NamedTuple

from lsrd.captures.writer import PcapngWriter
from lsrd.config.document import Document
from lsrd.config.plain_data import to_plain_data
from lsrd.config.reader import merge_configs, settings_from
from lsrd.config.settings import Settings
from lsrd.core.gc_tuning import collection_paused
from lsrd.core.host import Event, Routes
from lsrd.errors import BadInput
from lsrd.forwarding.entry import Address, Entry, Mac
from lsrd.router.router import Router
from lsrd.scenario.delivery import Member, Stream
from lsrd.scenario.failures import FailureEvent
from lsrd.scenario.lookup import host_interface, require_node
from lsrd.scenario.network import CONVERGENCE, DELAY, RunningNetwork, in_range
from lsrd.scenario.overlays import ConfigData, with_configs
from lsrd.scenario.setup import topology_in_mode
from lsrd.sim.clock import VirtualClock
from lsrd.sim.customer.router import CustomerRouter
from lsrd.sim.customer.settings import CustomerSettings
from lsrd.sim.daemon import VirtualDaemon
from lsrd.sim.end_host import EndHost
from lsrd.sim.kernel import VirtualKernel
from lsrd.sim.links import Medium, Payload, Tap, VirtualPort, build_ports, bytes_of
from lsrd.sim.meter import Meter
from lsrd.sim.overhead import Overhead
from lsrd.sim.progress import Progress
from lsrd.sim.settings import NetworkDefaults, omissions
from lsrd.sim.shortcut import Shortcut
from lsrd.sim.tcp import TcpRegistry, VirtualStreams
from lsrd.sim.underlay import VirtualUnderlay
from lsrd.topology.impairment import MAX_JITTER, Impairment
from lsrd.topology.metric import with_metric
from lsrd.topology.model import Link, LinkEnd, NodeKind, Topology
from lsrd.topology.plan import Plan
from lsrd.topology.read import TopologySource, read_topology
from lsrd.topology.routing import Routing
from lsrd.units import MAX_DURATION

MAX_BOOT_TIME = 10
MAX_LOG = 100_000
MIN_DRAIN_TIME, MAX_DRAIN_TIME = 10, 3600
MAX_DRAIN_MESSAGES = 50_000
"""A limit on the wait for datagrams in flight after a run.

The wait may always last `MIN_DRAIN_TIME`. It goes on up to `MAX_DRAIN_TIME` unless the routers have
sent this many control messages.
"""
_MAX_WARNINGS = 10


class LogRecord(NamedTuple):
    """An event that a simulated router would have logged, with its virtual time."""

    time: float
    router: str
    event: Event


class Network(RunningNetwork):
    """A simulated network. When it is created, its routers have booted, met and elected a BLAC.

    `delay`, `jitter`, `bandwidth` (bit/s) and `loss` (0 to 1) apply to links that have no figure of
    their own. Loss begins after the boot. `capture` is a file that gets a pcapng of all links. With
    `ipv6` the network is dual-stack. `rewrite_routes` lets `lsrd verify` give each daemon its
    routes in another form, while the node's kernel keeps the plain ones. `customers` has the
    settings of those customers' PIM routers that depart from the RFC's defaults. Without
    `is_metered` the network runs faster, and counts neither messages nor copies. With `overhead`
    it counts the bytes of the messages too. `mode`, `rp` and `metric` are as for `lsrd sim`.
    Without `shortcut` every datagram goes hop by hop, which is slower and gives the same results.
    """

    def __init__(
        self,
        topology: Topology | TopologySource,
        *,
        seed: int = 1,
        mode: str | None = None,
        rp: str | None = None,
        metric: str | None = None,
        config: ConfigData | None = None,
        routers: Mapping[str, ConfigData] | None = None,
        delay: float = DELAY,
        jitter: float = 0.0,
        bandwidth: float | None = None,
        loss: float = 0.0,
        convergence: float = CONVERGENCE,
        ipv6: bool = False,
        capture: BinaryIO | None = None,
        taps: Iterable[Tap] = (),
        on_copy: Callable[[str, bytes, bytes], object] | None = None,
        on_log: Callable[[LogRecord], object] | None = None,
        rewrite_routes: Callable[[str, Routes], Routes] | None = None,
        customers: Mapping[str, CustomerSettings] | None = None,
        is_metered: bool = True,
        shortcut: bool = True,
        overhead: bool = False,
        progress: Progress | None = None,
    ) -> None:
        delay = in_range("delay", delay, 0, MAX_DURATION)
        jitter = in_range("jitter", jitter, 0, MAX_JITTER)
        bandwidth = None if bandwidth is None else in_range("bandwidth", bandwidth, 1)
        if capture is not None and not hasattr(capture, "write"):
            raise BadInput('capture is a file that is open for writing, as from open(path, "wb")')
        if not isinstance(topology, Topology):
            topology = read_topology(topology)
        if ipv6:
            topology = replace(topology, dual_stack=True)
        topology = topology_in_mode(with_metric(topology, metric), mode, rp, config)
        super().__init__(Plan(with_configs(topology, {}, routers or {})), convergence)
        plan = self.plan
        self.log: deque[LogRecord] = deque(maxlen=MAX_LOG)
        """The latest events that the daemons would have logged."""
        self._on_log = on_log
        self._seed = seed
        self._rewrite_routes = rewrite_routes
        self._on_copy = on_copy
        """Observes every forwarder, as in `Forwarder.observe`, with the router's name first."""
        self._clock = VirtualClock()
        self._random = self._random_for("network")
        self._medium = Medium(self._clock, self._random_for("loss"), delay, bandwidth, 0.0, jitter)
        self.taps = self._medium.taps
        self.meter = Meter()
        self.meter.overhead = Overhead() if overhead else None
        if is_metered:
            self.taps.append(self.meter.count)
            self._medium.on_delayed = self.meter.note_delay
        self.shortcut = Shortcut(self._medium, self.meter, shortcut and not (on_copy or on_log))
        self.taps += taps
        if capture:
            self._record_to(capture)
        self.ports = build_ports(plan, self._medium)
        self._underlay = VirtualUnderlay(plan, self.ports)
        lsrs = plan.nodes_of(NodeKind.LSR)
        self._configs = {
            name: plan.config(name, interfaces=plan.ports(name, bandwidth)) for name in lsrs
        }
        routes = self._underlay.routes
        owners = {each: name for name in lsrs for each in routes[name].own_addresses()}
        ends = (each for ours in plan.interfaces.values() for each in ours.values())
        self._macs: dict[Address, Mac] = {a.ip: end.mac for end in ends for a in end.addresses}
        self._exchange = TcpRegistry(self._clock, owners.get)
        self._daemons: dict[str, VirtualDaemon] = {}
        self._end_hosts: dict[str, EndHost] = {}
        progress = progress or Progress()
        with collection_paused():
            self._start_routers(progress)
        self._customers = {
            name: self._customer(name, (customers or {}).get(name, CustomerSettings()))
            for name in plan.nodes_of(NodeKind.PIM)
        }
        progress.describe = lambda: f"booting the routers, at {self.now:.2f} s"
        with collection_paused():
            self._boot()
        self.set_loss(loss)

    @property
    def now(self) -> float:
        return self._clock.time()

    @property
    def routing(self) -> Routing:
        """The unicast routes that all routers have, or will have once they converge."""
        return self._underlay.routing

    def run(self, seconds: float) -> None:
        if seconds == inf:
            raise BadInput("the time to run must be finite")
        self.shortcut.run(in_range("the time to run", seconds))

    def drain(self, seconds: float) -> None:
        """Run for `seconds`, and then on until long paths and full queues have emptied.

        The routers go on sending messages meanwhile, so the wait ends at a limit, with a note.
        """
        self.run(seconds)
        start, messages = self.now, self.meter.messages.total()
        while (left := self._medium.busy_until - self.now) > 0:
            waited, work = self.now - start, self.meter.messages.total() - messages
            if waited >= MAX_DRAIN_TIME or (waited >= MIN_DRAIN_TIME and work > MAX_DRAIN_MESSAGES):
                self.plan.notes.append(
                    f"the run was ended {seconds + waited:,.0f} s after its streams, with datagrams"
                    f" still on links that need {left:,.0f} s more; those count as not delivered"
                )
                return
            self.run(min(left, 1))

    def set_loss(self, loss: float) -> None:
        self._medium.loss = in_range("loss", loss, 0, 1)

    def measure(self, stream: Stream) -> dict[str, int | None]:
        """Return the copies of a stream's first datagram, and the tree cost of its last.

        The result also has the last datagram's copies and link stress. Only core links count.
        "Last" means the latest datagram that is no longer in flight. Every figure is None while the
        first datagram is still in flight.
        """
        if (last := self.meter.last_copies(stream, self.now)) is None:
            return super().measure(stream)
        return {
            "first_copies": self.meter.first_copies(stream).total(),
            "last_copies": last.total(),
            "tree_cost": sum(link.cost * copies for link, copies in last.items()),
            "link_stress": max(last.values(), default=0),
        }

    def messages(self) -> dict[str, int]:
        return dict(sorted(self.meter.messages.items()))

    def link_drops(self) -> dict[str, int]:
        return {
            "link-loss": self._medium.lost,
            "link-queue-full": self._medium.overflowed,
            "link-silent": self._medium.silenced,
        }

    def router(self, name: str) -> Router:
        """Return the `Router` of a running daemon."""
        return self._daemon(name).router

    def _daemon(self, name: str) -> VirtualDaemon:
        if daemon := self._daemons.get(require_node(self.plan, name, NodeKind.LSR)):
            return daemon
        raise BadInput(f'the daemon of "{name}" is not running')

    def running(self) -> list[str]:
        return [name for name in self._configs if name in self._daemons]

    def show(self, router: str, what: str) -> Any:
        shown = self.router(router).show(str(what))
        return shown if isinstance(shown, dict) else list(shown)

    def start(self, router: str, left_behind: Sequence[Entry] = ()) -> None:
        """Start a router's daemon.

        A simulated data plane ends with its daemon. To imitate a restart on eBPF, pass the old
        entries.
        """
        router = require_node(self.plan, router, NodeKind.LSR)
        if router not in self._daemons and self._underlay.is_on(router):
            self._start(router, self._settings_from(self._configs[router]), left_behind)

    def _start_routers(self, progress: Progress) -> None:
        total = len(self._configs)
        progress.describe = lambda: f"started {len(self._daemons):,} of {total:,} routers"
        settings = {name: settings_from(config) for name, config in self._configs.items()}
        self._defaults = NetworkDefaults(settings.values())
        self.plan.notes += [*omissions(self.plan, settings), *self._defaults.notes]
        for name, each in settings.items():
            self._start(name, self._defaults.applied_to(each))

    def _settings_from(self, config: Document) -> Settings:
        return self._defaults.applied_to(settings_from(config))

    def _start(self, router: str, settings: Settings, left_behind: Sequence[Entry] = ()) -> None:
        self.history.note([router], True, self.now)
        routes = self._underlay.routes[router]
        self._daemons[router] = VirtualDaemon(
            settings,
            self._clock,
            self._random_for(f"{router} at {self.now}"),
            self.ports[router],
            self._rewrite_routes(router, routes) if self._rewrite_routes else routes,
            partial(self._log, router),
            VirtualStreams(self._exchange, router, self.ports[router]),
            VirtualKernel(self.ports[router], routes.lookup, self._macs),
            self.shortcut,
            left_behind,
        )
        if self._on_copy:
            self._daemons[router].forwarder.observe(partial(self._on_copy, router))

    def stop(self, router: str) -> None:
        router = require_node(self.plan, router, NodeKind.LSR)
        if router in self._daemons:
            self.router(router).stop()
            for port in self.ports[router].values():
                port.shape(None)
        self.kill(router)

    def kill(self, router: str) -> None:
        router = require_node(self.plan, router, NodeKind.LSR)
        if daemon := self._daemons.pop(router, None):
            daemon.end()
            self.history.note([router], False, self.now)

    def reload(self, router: str, changes: ConfigData) -> None:
        router, changes = require_node(self.plan, router, NodeKind.LSR), to_plain_data(changes)
        running, before = self.router(router), self._configs[router]
        changed = replace(before, data=merge_configs(before.data, changes))
        config = self.plan.with_derived_keys(router, changed)
        running.reload(self._settings_from(config))
        self._configs[router] = config
        self._daemons[router].reconcile()

    def _reserve(self, router: str, request: ConfigData) -> None:
        self._command(router, "reserve", "the reservation", request)

    def _trace(self, router: str, source: str, group: str, interval: float) -> Future[Any]:
        words = {"source": source, "group": group, "interval": interval}
        return self._command(router, "trace", "the trace", words)

    def ping(self, router: str, target: str | None = None, **options: object) -> Any:
        """Return what `lsrd ping --json` prints at a router. Time passes meanwhile."""
        router, target = require_node(self.plan, router, NodeKind.LSR), to_plain_data(target)
        words = {key.replace("_", "-"): to_plain_data(value) for key, value in options.items()}
        return self.outcome(self._command(router, "ping", "the ping", words | {"target": target}))

    def _command(self, router: str, name: str, title: str, words: ConfigData) -> Future[Any]:
        """Run a command at a router. `title` begins any error message about `words`."""
        return self._daemon(router).command(name, Document(title, dict(words), {}))

    def _boot(self) -> None:
        domains = self.routing.domains()
        for _ in range(MAX_BOOT_TIME):  # a domain with no candidate never elects a BLAC
            self.run(1)
            views = ({self.router(name).services.blac.address for name in each} for each in domains)
            if all(len(view) == 1 and None not in view for view in views):
                return
        self.plan.notes.append(f"the routers had not agreed on a BLAC after {MAX_BOOT_TIME} s")

    def warnings(self) -> list[str]:
        """Return the first few distinct warnings that the daemons would have logged."""
        firsts = {each.event.text: each.router for each in reversed(self.log) if each.event.warning}
        return [f"{router}: {text}" for text, router in reversed(firsts.items())][:_MAX_WARNINGS]

    def _log(self, router: str, event: Event) -> None:
        self.log.append(record := LogRecord(self.now, router, event))
        if self._on_log:
            self._on_log(record)

    def _random_for(self, purpose: str) -> Random:
        """Return a random source for one purpose, so that its draws never shift another's."""
        return Random(f"{self._seed} {purpose}")

    def _record_to(self, file: BinaryIO) -> None:
        """Encode every message from now on, and write all frames to a pcapng file."""
        from lsrd.router import wire  # Scapy takes longer to load than most simulations take to run
        from lsrd.sim import headers

        writer = PcapngWriter(file)

        def record(port: VirtualPort, payload: Payload) -> None:
            writer.write(str(port.attachment.link), self.now, bytes_of(payload))

        self._medium.encode, self._medium.encode_segment = wire.encode, headers.frames_of
        self.taps.append(record)

    def _customer(self, name: str, settings: CustomerSettings) -> CustomerRouter:
        """Start a customer's PIM router, with the RP addresses of its site's LSRs."""
        settings = replace(settings, rps=tuple(filter(None, self.plan.rp_addresses.get(name, ()))))
        random, lookup = self._random_for(name), self._underlay.routes[name].lookup
        return CustomerRouter(self._clock, random, settings, self.ports[name], lookup, self._macs)

    def _end_host(self, host: str) -> EndHost:
        if host not in self._end_hosts:
            port = self.ports[host][host_interface(self.plan, host).name]
            kernel = VirtualKernel(
                self.ports[host],
                lambda to: self._underlay.by_carrier.next_hops(host, to),
                self._macs,
            )
            self._end_hosts[host] = EndHost(self.shortcut, self._random_for(host), port, kernel)
        return self._end_hosts[host]

    def _send(self, stream: Stream) -> None:
        stream.number = len(self.streams)
        self._end_host(stream.host).start(stream)

    def _listen(self, member: Member) -> None:
        self._end_host(member.host).join(member)

    def _stop_listening(self, member: Member) -> None:
        self._end_host(member.host).leave(member)

    def _set_links(self, links: list[Link], up: bool) -> None:
        self._align(self._underlay.set_links(links, up))

    def _silence(self, senders: list[LinkEnd]) -> None:
        self._underlay.silence(senders)

    def _impair(self, senders: list[LinkEnd], change: Impairment) -> None:
        for end in senders:
            port = self.ports[end.node][end.interface]
            port.impairment = change.over(port.impairment)

    def _set_power(self, router: str, on: bool) -> None:
        if not on:
            self.kill(router)
        self._align(self._underlay.set_power(router, on))
        if on:
            self.start(router)

    def _align(self, nodes: Iterable[str]) -> None:
        for node in nodes:
            if router := self._daemons.get(node) or self._customers.get(node):
                router.reconcile()

    def _reroute(self, failure: FailureEvent, within: float) -> None:
        """Give each router its new routes at a random time, so that for a while they disagree."""
        for name in self._underlay.routes:
            when = self.now + within * self._random.uniform(0.5, 1.0)
            self._clock.call_at(when, partial(self._converge_at, name, failure))

    def _converge_at(self, name: str, failure: FailureEvent) -> None:
        if self._underlay.learn(name, failure):
            self._log(name, Event("route", "unicast routes are renewed"))
            if daemon := self._daemons.get(name):
                daemon.router.on_routes_changed()
            if customer := self._customers.get(name):
                customer.reconcile()

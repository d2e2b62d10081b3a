"""Defines `Lab`, a topology that runs as network namespaces on this machine.

A `Lab` builds the network and removes it again. In between, its methods run code inside a node, cut
links, capture frames, start, stop and query the daemons, and wait until the routers are ready.
"""

import shutil
import signal
import tempfile
import time
from collections.abc import Collection, Iterable, Iterator, Mapping
from contextlib import AbstractContextManager, ExitStack
from os import getpid
from pathlib import Path
from typing import Any, Self

from lsrd.config.reader import merge_configs
from lsrd.config.settings import Settings
from lsrd.control import client
from lsrd.core.section import suggest
from lsrd.errors import BadInput, Failure
from lsrd.lab.broker import Broker
from lsrd.lab.capture import Capture, Tap, TapSockets
from lsrd.lab.configs import RouterConfig, derive_configs
from lsrd.lab.files import LabFiles
from lsrd.lab.frr.kernel import frr_limits
from lsrd.lab.frr.readiness import frr_not_ready_reasons
from lsrd.lab.frr.router import FrrRouter, frr_nodes, start_frr
from lsrd.lab.impairments.links import ImpairedLinks
from lsrd.lab.launcher import Launcher
from lsrd.lab.namespace import Namespace, kill_processes_in
from lsrd.lab.privilege import has_privilege
from lsrd.lab.readiness import Readiness
from lsrd.lab.underlay import Underlay
from lsrd.lab.wiring import Wiring
from lsrd.scenario.lookup import senders_between
from lsrd.topology.impairment import Impairment
from lsrd.topology.model import Link, LinkEnd
from lsrd.topology.plan import Plan
from lsrd.topology.routing import Routing

TIMEOUT = 30.0
_POLL = 0.02


class Lab:
    """A running network. Entering it builds the network and starts the daemons.

        with Lab(Plan(from_sketch("h1-r1-r2-h2")), {"dataplane": "raw"}) as lab:
            lab.wait_ready()
            with lab.inside("h2"):
                listener = Listener("239.1.1.1")

    When the block ends, or this process dies, every process in the nodes is ended and the nodes are
    removed. `defaults` are config keys for every lsrd router. Configs and logs are removed too,
    unless they were given a `directory`. If `daemons` is false, no lsrd runs until the caller
    starts it. With `mqtt`, the routers publish to the lab's own `broker`. With `delays`, the links
    also have the delays that the simulator gives them, such as those of a graph's lengths.
    """

    files: LabFiles
    impairments: ImpairedLinks
    _launcher: Launcher

    def __init__(
        self,
        plan: Plan,
        defaults: Mapping[str, object] | None = None,
        *,
        daemons: bool = True,
        directory: Path | None = None,
        mqtt: bool = False,
        delays: bool = False,
    ) -> None:
        self.plan = plan
        self.broker = Broker(plan) if mqtt else None
        if self.broker:
            defaults = merge_configs({"mqtt": {"url": self.broker.url}}, defaults or {})
        self.configs = derive_configs(plan, defaults or {})
        self.frr: dict[str, FrrRouter] = {}
        """The FRR daemons of each node that runs FRR, while the lab is up."""
        self._frr_nodes = frr_nodes(plan)
        self._with_daemons = daemons
        self._with_delays = delays
        self._directory = directory
        self._wiring = Wiring(plan)
        self._underlay = Underlay(plan, self._wiring)
        self._pids: dict[str, int] = {}
        """The process id of each daemon that is meant to be running, by node."""
        self._undo = ExitStack()

    def __enter__(self) -> Self:
        if not has_privilege():
            raise Failure("a lab needs root, or lsrd.lab.privilege.gain_privilege() before it")
        with ExitStack() as undo:
            undo.callback(self._wiring.close)
            self._wiring.make_namespaces(*[self.broker.name] if self.broker else [])
            self._launch(undo)  # early, so that the launcher's imports overlap the wiring
            self._wiring.connect()
            if self.broker:
                self.broker.set_up(self._wiring, self.files, self._launcher)
            self._underlay.start()
            namespaces = self._wiring.namespaces
            self.impairments = ImpairedLinks(
                self.plan.topology.links, namespaces, self.files.supervisor_log, self._with_delays
            )
            undo.callback(self.impairments.close)
            self.impairments.start()
            self.frr = start_frr(self.plan, self._frr_nodes, self.files, namespaces, self._launcher)
            for node, config in self.configs.items():
                self.configure(node, config)
            if self._with_daemons:
                self.start_daemons()
            self._undo = undo.pop_all()
        return self

    def __exit__(self, *_: object) -> None:
        self._undo.close()

    # Nodes

    def inside(self, node: str) -> AbstractContextManager[None]:
        """Run a block in a node. The sockets, threads and processes that it makes stay there."""
        return self.namespace(node).entered()

    def namespace(self, node: str) -> Namespace:
        node = self.plan.topology.name_of(node)
        if node not in self._wiring.namespaces:  # these include the broker's node
            self._require_node(node)
            raise Failure("the lab is not up; use it in a `with` statement")
        return self._wiring.namespaces[node]

    def address(self, node: str) -> str | None:
        """Return a router's id, or a host's first address, or None if the node has neither."""
        own = (
            each.address
            for each in self.plan.interfaces[self._require_node(node)].values()
            if each.addresses
        )
        address = self.plan.router_ids.get(node) or next(own, None)
        return str(address) if address else None

    def config_path(self, node: str) -> Path:
        return self.files.config(self.require_lsr(node))

    def configure(self, node: str, config: RouterConfig) -> None:
        """Write a node's config file. A running daemon reads it at its next reload."""
        self.config_path(node).write_text(config.as_yaml(), encoding="utf-8")
        self.configs[node] = config

    def log_path(self, node: str) -> Path:
        return self.files.log(self._require_node(node))

    def is_on(self, node: str) -> bool:
        return node not in self._underlay.off

    def switch_off(self, node: str, reroute: bool = True) -> None:
        """Make a node lose power. Its links go down first, so no neighbour gets a goodbye."""
        self._underlay.set_power(self._require_node(node), False, reroute)
        if node in self._pids:
            self.stop_daemon(node)
        if node in self.frr:
            self.frr[node].switch_off()

    def switch_on(self, node: str, reroute: bool = True) -> None:
        """Bring a node's links up again, and start its daemons."""
        self._underlay.set_power(self._require_node(node), True, reroute)
        if node in self.frr:
            self.frr[node].switch_on()
        if node in self.configs and not self.pid(node):
            self.start_daemon(node)

    # Links

    def links(self, one: str | None = None, other: str | None = None) -> list[Link]:
        """Return all links, one node's, or those between two. An end may be `node:interface`."""
        found = list(self.plan.topology.links)
        one, other = (each and self.plan.topology.name_of(each) for each in (one, other))
        for name in (each for each in (one, other) if each is not None):
            if not any(end.is_called(name) for link in found for end in link.ends):
                node, colon, interface = name.partition(":")
                known = self.plan.interfaces[self._require_node(node)]
                if colon:
                    raise BadInput(
                        f'{node} has no link at "{interface}"; {suggest(interface, known)}'
                    )
        if one and other:
            if not (found := self.plan.topology.links_between(one, other)):
                raise BadInput(f"no link joins {one} and {other}")
        elif one:
            found = [link for link in found if any(end.is_called(one) for end in link.ends)]
        return found

    def is_up(self, link: Link) -> bool:
        return self._underlay.is_up(link)

    def broken_links(self) -> dict[Link, LinkEnd]:
        """Return each link that the lab has not cut, but that has an end down, with that end."""
        up = {node: self._wiring.interfaces_up(node) for node in self.plan.nodes}
        return {
            link: end
            for link in self.plan.topology.links
            for end in link.ends
            if self.is_up(link) and end.interface not in up[end.node]
        }

    def set_link(self, one: str, other: str, up: bool, reroute: bool = True) -> None:
        """Cut or restore every link between two nodes. Restoring also ends a silent failure.

        Without `reroute`, the routes stay as they were, less the next hops on links that are down.
        """
        links = self.links(one, other)
        if up:
            self.impairments.set_silent((end for link in links for end in link.ends), False)
        self._underlay.set_links(links, up, reroute)

    def silence(self, one: str, other: str, one_way: bool = False) -> None:
        """Make the links between two nodes drop everything. The carrier and the routes stay.

        `one_way` drops only what `one` sends.
        """
        self.impairments.set_silent(self._senders(one, other, one_way), True)

    def impair(self, one: str, other: str, one_way: bool = False, **figures: float) -> None:
        """Change the `delay`, `jitter` (seconds) or `loss` (0 to 1) between two nodes."""
        self.impairments.impair(self._senders(one, other, one_way), Impairment(**figures))

    def _senders(self, one: str, other: str, one_way: bool) -> list[LinkEnd]:
        self.links(one, other)  # for its error messages
        return senders_between(self.plan, one, other, one_way)

    def reroute(self, down: tuple[Collection[Link], Collection[str]] | None = None) -> None:
        """Recompute the static routes around the failed links and nodes, or those in `down`."""
        self._underlay.reroute(*down or (self._underlay.cut, self._underlay.off))

    @property
    def down(self) -> tuple[Link | str, ...]:
        """The links that are cut, and the nodes that are off."""
        return *self._underlay.cut, *self._underlay.off

    def capture(self, *links: tuple[str, str] | str) -> AbstractContextManager[Capture]:
        """Capture the links of these nodes, or between these pairs of nodes, or else all links."""
        return Capture(TapSockets(self.taps(*links), self.inside)).running()

    def taps(self, *links: Iterable[str] | str) -> list[Tap]:
        """Return where to capture each link that `capture` would choose for these arguments."""
        names = [[each] if isinstance(each, str) else each for each in links] or [[]]
        chosen = dict.fromkeys(link for ends in names for link in self.links(*ends))
        return [Tap(str(link), link.a.node, link.a.interface, link.b.node) for link in chosen]

    # Daemons

    def ask(self, node: str, command: str, **arguments: object) -> Any:
        """Return the answer of a node's daemon, as in `ask("r1", "show", what="trees")`."""
        with self.inside(self.require_lsr(node)):
            try:
                return client.ask(command, **arguments)
            except client.NoDaemon:
                raise client.NoDaemon(f"no lsrd runs in {node}") from None

    def pid(self, node: str) -> int | None:
        """Return the process id of the daemon that the lab started in a node, if it still runs."""
        pid = self._pids.get(self.require_lsr(node))
        return pid if pid and self._launcher.exit_status(pid) is None else None

    def start_daemon(self, node: str) -> None:
        """Start a node's daemon, and do not wait. It uses `config_path` and `log_path`."""
        if self.pid(node):
            raise Failure(f"the daemon of {node} is already running")
        paths = self.config_path(node), self.log_path(node)
        self._pids[node] = self._launcher.start(self.namespace(node), *paths)

    def start_daemons(self) -> None:
        """Start a daemon in every lsrd router that is switched on and has none."""
        nodes = [node for node in self.configs if self.is_on(node) and not self.pid(node)]
        for node in nodes:
            self._launcher.read_ahead(self.config_path(node))
        for node in nodes:
            self.start_daemon(node)

    def signal_daemon(self, node: str, number: int) -> None:
        if self.require_lsr(node) not in self._pids:
            raise Failure(f"the daemon of {node} is not running")
        self._launcher.signal(self._pids[node], number)

    def stop_daemon(self, node: str, number: int = signal.SIGTERM) -> int:
        """Signal a daemon, wait for it to end, and return its exit status or minus the signal."""
        self.signal_daemon(node, number)
        deadline = time.monotonic() + TIMEOUT
        while (status := self._launcher.exit_status(self._pids[node])) is None:
            if time.monotonic() > deadline:
                raise Failure(f"the daemon of {node} does not stop{self.files.log_tail(node)}")
            time.sleep(_POLL / 4)
        del self._pids[node]
        return status

    def wait_ready(self, within: float = TIMEOUT) -> None:
        """Wait until the routes have converged and every daemon that was started is ready."""
        readiness = self._readiness()
        deadline = time.monotonic() + within
        while not_ready_reason := next(self._not_ready_reasons(readiness), None):
            self._check_daemons()
            if time.monotonic() > deadline:
                raise Failure(f"the lab is not ready after {within:g} s: {not_ready_reason}")
            time.sleep(_POLL + len(self._pids) / 1000)  # each poll costs the daemons CPU time

    def wait_answering(self, node: str) -> None:
        """Wait until a node's daemon answers on its control socket, or forget it if it ends."""
        deadline = time.monotonic() + TIMEOUT
        while True:
            try:
                self.ask(node, "show", what="status")
                return
            except client.NoDaemon:
                if not self.pid(node) and node in self._pids:
                    raise self._death_of(node, self._pids.pop(node)) from None
                if time.monotonic() > deadline:
                    raise
                time.sleep(_POLL / 4)

    def not_ready_reason(self) -> str | None:
        """Return one reason why the lab is not ready, or None if it is ready."""
        return next(self._not_ready_reasons(self._readiness()), None)

    def warnings(self) -> list[str]:
        """Return what the topology asks for that this lab cannot do, even when it is ready."""
        refused = (note for notes in self._wiring.notes.values() for note in notes)
        relayed = self.impairments.warnings(self.configs.values())
        return [*frr_limits(self.plan.nodes.values()), *refused, *relayed]

    def _launch(self, undo: ExitStack) -> None:
        """Create the lab's files and start its launcher, and have `undo` remove both."""
        words = ["preload"] if self.configs else []
        if not (directory := self._directory):
            directory = Path(tempfile.mkdtemp(prefix="lsrd-lab-"))
            undo.callback(shutil.rmtree, directory, ignore_errors=True)
            words.append("remove")
        self.files = LabFiles(directory.absolute())
        self.files.create()
        namespaces = list(self._wiring.namespaces.values())
        # The launcher ends the nodes' processes. This does it too, in case the launcher is killed.
        undo.callback(lambda: kill_processes_in(namespaces, spare=getpid()))
        self._launcher = Launcher(namespaces, self.files, *words)
        undo.callback(self._launcher.close)

    def _running(self) -> dict[str, Settings]:
        """Return the settings of each daemon that is meant to be running."""
        return {node: each.settings for node, each in self.configs.items() if node in self._pids}

    def _failed_links(self) -> set[Link]:
        return self._underlay.cut | self.impairments.blocked

    def _readiness(self) -> Readiness:
        routing = Routing(self.plan, self._failed_links(), self._underlay.off)
        return Readiness(self.plan, routing, self._running(), self.impairments.blocked)

    def _not_ready_reasons(self, readiness: Readiness) -> Iterator[str]:
        def show(node: str, what: str) -> Any:
            return self.ask(node, "show", what=what)

        if self.impairments.relay and not self.impairments.relay.pid:
            yield "the relay for impaired links is not running"
        try:
            if self.frr:
                cut, off = self._failed_links(), self._underlay.off
                lsrs = self._running()
                yield from frr_not_ready_reasons(self.plan, self.frr, cut, off, lsrs, show)
            yield from readiness.not_ready_reasons(show)
            if self.broker:
                yield from self.broker.not_ready_reasons(
                    self._running(), lambda node: show(node, "status")
                )
        except Failure as failure:
            yield str(failure)

    def _check_daemons(self) -> None:
        """Raise `Failure` if any daemon that is meant to be running has ended."""
        for router in self.frr.values():
            router.check()
        if self.broker:
            self.broker.check()
        for node, pid in self._pids.items():
            if not self.pid(node):
                raise self._death_of(node, pid)

    def _death_of(self, node: str, pid: int) -> Failure:
        """Return the error that says how a node's daemon ended, with the end of its log."""
        status = self._launcher.exit_status(pid) or 0
        how = f"was killed by signal {-status}" if status < 0 else f"exited with {status}"
        return Failure(f"the daemon of {node} {how}:{self.files.log_tail(node)}")

    def _require_node(self, node: str) -> str:
        if node not in self.plan.nodes:
            raise BadInput(f'the lab has no node "{node}"; {suggest(node, self.plan.nodes)}')
        return node

    def require_lsr(self, node: str) -> str:
        """Return the node's name, or raise `BadInput` if the node is not an lsrd router."""
        if self._require_node(node) not in self.configs:
            raise BadInput(f"{node} runs no daemon, since its role is {self.plan.nodes[node].kind}")
        return node

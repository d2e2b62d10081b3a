"""A running network, and all that can be done to it."""

import shutil
import signal
import tempfile
import time
from collections.abc import Collection, Iterable, Iterator, Mapping
from contextlib import AbstractContextManager, ExitStack
from os import getpid
from pathlib import Path
from typing import Any, Self

from lsrd.config.document import suggest
from lsrd.config.reader import merge_configs
from lsrd.control import client
from lsrd.errors import BadInput, Failure
from lsrd.lab.broker import Broker
from lsrd.lab.capture import Capture, Tap, TapSockets
from lsrd.lab.configs import RouterConfig, derive_configs
from lsrd.lab.files import LabFiles
from lsrd.lab.frr.kernel import frr_limits
from lsrd.lab.frr.readiness import frr_not_ready_reasons
from lsrd.lab.frr.router import FrrRouter, frr_nodes, start_frr
from lsrd.lab.launcher import Launcher
from lsrd.lab.namespace import Namespace, kill_processes_in
from lsrd.lab.privilege import has_privilege
from lsrd.lab.readiness import Readiness
from lsrd.lab.underlay import Underlay
from lsrd.lab.wiring import Wiring
from lsrd.topology.model import Link, LinkEnd, NodeKind
from lsrd.topology.plan import Plan
from lsrd.topology.routing import Routing

PATIENCE = 30.0
_POLL = 0.02


class Lab:
    """Entering it builds the network and starts the daemons; `wait_ready` waits for them.

        with Lab(Plan(from_sketch("h1-r1-r2-h2")), {"dataplane": "raw"}) as lab:
            lab.wait_ready()
            with lab.inside("h2"):
                listener = Listener("239.1.1.1")

    When it is left, or its process dies, every process in its nodes is ended and the nodes go.
    `defaults` are config keys for every LSR. Configs and logs go with the lab, unless they are
    given a `directory`. Without `daemons`, no lsrd runs until it is started. With `mqtt`,
    the routers publish to a `broker` of the lab's own.
    """

    files: LabFiles
    _launcher: Launcher

    def __init__(
        self,
        plan: Plan,
        defaults: Mapping[str, object] | None = None,
        *,
        daemons: bool = True,
        directory: Path | None = None,
        mqtt: bool = False,
    ) -> None:
        self.plan = plan
        self.broker = Broker(plan) if mqtt else None
        if self.broker:
            defaults = merge_configs({"mqtt": {"url": self.broker.url}}, defaults or {})
        self.configs = derive_configs(plan, defaults or {})
        self.frr: dict[str, FrrRouter] = {}
        """By node, for those that run it, while the lab is up."""
        self._frr_nodes = frr_nodes(plan)
        self._with_daemons = daemons
        self._directory = directory
        self._wiring = Wiring(plan)
        self._underlay = Underlay(plan, self._wiring)
        self._pids: dict[str, int] = {}
        """Of the daemons that are meant to be running."""
        self._undo = ExitStack()

    def __enter__(self) -> Self:
        if not has_privilege():
            raise Failure("a lab needs root, or lsrd.lab.privilege.gain_privilege() before it")
        with ExitStack() as undo:
            undo.callback(self._wiring.close)
            self._wiring.make_namespaces(*[self.broker.name] if self.broker else [])
            self._launch(undo)  # early, so that it imports while we wire
            self._wiring.connect()
            if self.broker:
                self.broker.set_up(self._wiring, self.files, self._launcher)
            self._underlay.start()
            namespaces = self._wiring.namespaces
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
        """Sockets, threads and processes that the block makes belong to the node, for good."""
        return self.namespace(node).entered()

    def namespace(self, node: str) -> Namespace:
        node = self.plan.topology.name_of(node)
        if node not in self._wiring.namespaces:  # which has the broker's too
            self._known(node)
            raise Failure("the lab is not up; use it in a `with` statement")
        return self._wiring.namespaces[node]

    def address(self, node: str) -> str | None:
        """A router's id, or a host's first address."""
        own = (
            each.address
            for each in self.plan.interfaces[self._known(node)].values()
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
        return self.files.log(self._known(node))

    def is_on(self, node: str) -> bool:
        return node not in self._underlay.off

    def switch_off(self, node: str, reroute: bool = True) -> None:
        """As if it lost power: its links go first, so the daemon's goodbyes reach nobody."""
        self._underlay.set_power(self._known(node), False, reroute)
        if node in self._pids:
            self.stop_daemon(node)
        if node in self.frr:
            self.frr[node].switch_off()

    def switch_on(self, node: str, reroute: bool = True) -> None:
        self._underlay.set_power(self._known(node), True, reroute)
        if node in self.frr:
            self.frr[node].switch_on()
        if node in self.configs and not self.pid(node):
            self.start_daemon(node)

    # Links

    def links(self, one: str | None = None, other: str | None = None) -> list[Link]:
        """All links, those of one node, or those between two. An end may be `node:interface`."""
        found = list(self.plan.topology.links)
        one, other = (each and self.plan.topology.name_of(each) for each in (one, other))
        for name in (each for each in (one, other) if each is not None):
            if not any(end.is_called(name) for link in found for end in link.ends):
                node, colon, interface = name.partition(":")
                known = self.plan.interfaces[self._known(node)]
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
        """The links that the lab has not cut, each with an end that is down or missing."""
        up = {node: self._wiring.interfaces_up(node) for node in self.plan.nodes}
        return {
            link: end
            for link in self.plan.topology.links
            for end in link.ends
            if self.is_up(link) and end.interface not in up[end.node]
        }

    def set_link(self, one: str, other: str, up: bool, reroute: bool = True) -> None:
        """Cut or mend every link between two nodes.

        Without `reroute`, routes stay as they were, but for next hops on links that are down.
        """
        self._underlay.set_links(self.links(one, other), up, reroute)

    def reroute(self, down: tuple[Collection[Link], Collection[str]] | None = None) -> None:
        """Move the static routes around the links and nodes that are down, or are taken to be."""
        self._underlay.reroute(*down or (self._underlay.cut, self._underlay.off))

    @property
    def down(self) -> tuple[Link | str, ...]:
        """The links that are cut, and the nodes that are off."""
        return *self._underlay.cut, *self._underlay.off

    def capture(self, *links: tuple[str, str] | str) -> AbstractContextManager[Capture]:
        """Record the links between these pairs of nodes, or of these nodes, or else all links."""
        return Capture(TapSockets(self.taps(*links), self.inside)).running()

    def taps(self, *links: Iterable[str] | str) -> list[Tap]:
        names = [[each] if isinstance(each, str) else each for each in links] or [[]]
        chosen = dict.fromkeys(link for ends in names for link in self.links(*ends))
        return [Tap(str(link), link.a.node, link.a.interface, link.b.node) for link in chosen]

    # Daemons

    def ask(self, node: str, command: str, **arguments: object) -> Any:
        """One request to a node's daemon, such as `ask("r1", "show", what="trees")`."""
        with self.inside(self.require_lsr(node)):
            try:
                return client.ask(command, **arguments)
            except client.NoDaemon:
                raise client.NoDaemon(f"no lsrd runs in {node}") from None

    def pid(self, node: str) -> int | None:
        """Of the daemon that the lab started in a node, while it runs."""
        pid = self._pids.get(self.require_lsr(node))
        return pid if pid and self._launcher.exit_status(pid) is None else None

    def start_daemon(self, node: str) -> None:
        """It reads `config_path(node)`, and appends to `log_path(node)`. This does not wait."""
        if self.pid(node):
            raise Failure(f"the daemon of {node} is already running")
        paths = self.config_path(node), self.log_path(node)
        self._pids[node] = self._launcher.start(self.namespace(node), *paths)

    def start_daemons(self) -> None:
        """In every LSR that is switched on and has none."""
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
        """Wait for it to end, and return its exit status: minus the signal, if that killed it."""
        self.signal_daemon(node, number)
        deadline = time.monotonic() + PATIENCE
        while (status := self._launcher.exit_status(self._pids[node])) is None:
            if time.monotonic() > deadline:
                raise Failure(f"the daemon of {node} does not stop{self.files.log_tail(node)}")
            time.sleep(_POLL / 4)
        del self._pids[node]
        return status

    def wait_ready(self, within: float = PATIENCE) -> None:
        """Until the daemons that were started have routes, hear each other and agree on a BLAC."""
        readiness = self._readiness()
        deadline = time.monotonic() + within
        while not_ready_reason := next(self._shortfalls(readiness), None):
            self._check_daemons()
            if time.monotonic() > deadline:
                raise Failure(f"the lab is not ready after {within:g} s: {not_ready_reason}")
            time.sleep(_POLL + len(self._pids) / 1000)  # asking takes the daemons' time too

    def wait_answering(self, node: str) -> None:
        deadline = time.monotonic() + PATIENCE
        while True:
            try:
                self.ask(node, "show", what="status")
                return
            except client.NoDaemon:
                self._check_daemon(node)
                if time.monotonic() > deadline:
                    raise
                time.sleep(_POLL / 4)

    def not_ready_reason(self) -> str | None:
        """One thing that keeps the lab from being ready now."""
        return next(self._shortfalls(self._readiness()), None)

    def warnings(self) -> list[str]:
        """What the topology asks for, and this lab cannot do even when it is ready."""
        refused = (note for notes in self._wiring.notes.values() for note in notes)
        return [*frr_limits(self.plan.nodes_of(NodeKind.FRR)), *refused]

    def _launch(self, undo: ExitStack) -> None:
        words = ["preload"] if self.configs else []
        if not (directory := self._directory):
            directory = Path(tempfile.mkdtemp(prefix="lsrd-lab-"))
            undo.callback(shutil.rmtree, directory, ignore_errors=True)
            words.append("remove")
        self.files = LabFiles(directory.absolute())
        self.files.create()
        namespaces = list(self._wiring.namespaces.values())
        undo.callback(
            lambda: kill_processes_in(namespaces, spare=getpid())
        )  # in case the launcher is killed
        self._launcher = Launcher(namespaces, self.files, *words)
        undo.callback(self._launcher.close)

    def _readiness(self) -> Readiness:
        running = {node: each.settings for node, each in self.configs.items() if node in self._pids}
        routing = Routing(self.plan, self._underlay.cut, self._underlay.off)
        return Readiness(self.plan, routing, running)

    def _shortfalls(self, readiness: Readiness) -> Iterator[str]:
        try:
            if self.frr:
                cut, off = self._underlay.cut, self._underlay.off
                yield from frr_not_ready_reasons(self.plan, self.frr, cut, off, self._pids)
            yield from readiness.not_ready_reasons(
                lambda node, what: self.ask(node, "show", what=what)
            )
            if self.broker:
                yield from self.broker.not_ready_reasons(
                    {node: self.configs[node].settings for node in self._pids},
                    lambda node: self.ask(node, "show", what="status"),
                )
        except Failure as failure:
            yield str(failure)

    def _check_daemons(self) -> None:
        for router in self.frr.values():
            router.check()
        if self.broker:
            self.broker.check()
        for node in self._pids:
            self._check_daemon(node)

    def _check_daemon(self, node: str) -> None:
        """Raise `Failure` if the daemon that the lab started in a node has ended."""
        pid = self._pids.get(node)
        if pid and (status := self._launcher.exit_status(pid)) is not None:
            how = f"was killed by signal {-status}" if status < 0 else f"exited with {status}"
            raise Failure(f"the daemon of {node} {how}:{self.files.log_tail(node)}")

    def _known(self, node: str) -> str:
        if node not in self.plan.nodes:
            raise BadInput(f'the lab has no node "{node}"; {suggest(node, self.plan.nodes)}')
        return node

    def require_lsr(self, node: str) -> str:
        if self._known(node) not in self.configs:
            raise BadInput(f"{node} runs no daemon, since its role is {self.plan.nodes[node].kind}")
        return node

"""Implements the main loop of `lsrd node`, a containerlab container's entry point.

It reads the topology, waits for containerlab to add the node's links, configures them, starts the
daemons, and then follows link changes until it is stopped. It does not exit by itself, since
containerlab would restart the container, which would then have lost its links.
"""

import logging
import signal
import time
from collections.abc import Callable, Collection, Iterable
from contextlib import closing
from pathlib import Path

from pyroute2.netlink.rtnl.ifinfmsg import IFF_LOWER_UP, IFF_UP

from lsrd.errors import BadInput, Failure
from lsrd.lab import node_names
from lsrd.lab.container.daemons import ContainerDaemons
from lsrd.lab.container.interfaces import InterfaceMonitor
from lsrd.lab.container.routes import add_unreachable_routes
from lsrd.lab.container.setup import BadConfig, NodeSetup, SetupReader
from lsrd.lab.frr.kernel import frr_limits
from lsrd.lab.frr.router import FrrRouter, require_frr
from lsrd.lab.impairments.links import ImpairedLinks
from lsrd.lab.namespace import Namespace
from lsrd.lab.privilege import has_privilege
from lsrd.lab.routes import StaticRoutes
from lsrd.lab.wiring import Wiring
from lsrd.topology.names import join_names
from lsrd.topology.ospf import OspfRoutes

log = logging.getLogger("lsrd.container")

_POLL = 0.2
_READ_AGAIN = 2.0
"""Seconds between attempts to read files that have a mistake."""
_REDEPLOY = "run `containerlab deploy --reconfigure`"


class Container:
    """The life of one container, from start to SIGTERM.

    Under containerlab it logs any failure and stays. Elsewhere it exits at any failure except a
    mistake in the node's own config.
    """

    def __init__(
        self,
        source: SetupReader,
        directory: Path,
        under_containerlab: bool,
        print_notes: Callable[[Iterable[str]], None],
    ) -> None:
        self._print_notes = print_notes
        self._source, self._name = source, source.node
        self._directory = directory.absolute()
        self._tolerated = Failure if under_containerlab else BadConfig
        self._is_stopping = False
        self._unplanned: set[str] = set()
        """The interfaces that the log has already reported as missing from the topology."""

    def run(self) -> None:
        for number in signal.SIGTERM, signal.SIGINT:
            signal.signal(number, self._stop)  # raising would cut pyroute2 short in a request
        try:
            while setup := self._read_until_valid():
                with closing(InterfaceMonitor(setup.plan.interfaces[self._name])) as links:
                    if self._wait_for_links(setup, links):
                        self._run(setup, links)
        except self._tolerated as failure:
            log.error("%s", failure)
            log.error("%s is not set up; mend that, and %s", self._name, _REDEPLOY)
            while not self._is_stopping:
                time.sleep(_POLL)

    def _stop(self, *_: object) -> None:
        self._is_stopping = True

    def _read_until_valid(self) -> NodeSetup | None:
        """Read the files until they have no mistake. Return None if the container is stopped."""
        logged = None
        while not self._is_stopping:
            try:
                return self._source.read()
            except BadInput as error:
                if not isinstance(error, self._tolerated):
                    raise
                if logged != str(error):
                    log.error("%s", logged := str(error))
                    log.error("%s is not set up, and waits until that is mended", self._name)
            deadline = time.monotonic() + _READ_AGAIN
            while time.monotonic() < deadline and not self._is_stopping:
                time.sleep(_POLL)
        return None

    def _wait_for_links(self, setup: NodeSetup, links: InterfaceMonitor) -> bool:
        """Wait until all links are up. Return False at a change of the files, or at a stop.

        containerlab brings an interface up last, after giving it its name and its MAC.
        """
        if not has_privilege():
            raise Failure("a node needs root; start the container with --privileged")
        require_frr([self._name] if setup.frr else [])
        self._print_notes(setup.plan.notes)
        logged = None
        while not self._is_stopping:
            links.rename()
            missing = sorted(setup.plan.interfaces[self._name].keys() - links.with_flag(IFF_UP))
            if not missing:
                return True
            if missing != logged:
                log.info("%s waits for %s", self._name, join_names(logged := missing))
            while not links.has_changed(_POLL) and not self._is_stopping:
                if self._source.has_changed():
                    return False
        return False

    def _run(self, setup: NodeSetup, links: InterfaceMonitor) -> None:
        node = _Node(setup, links, self._directory)
        with closing(node), closing(ContainerDaemons()) as daemons:
            node.start(daemons)
            log.info("%s is set up", self._name)
            self._report_unplanned(links)
            while not self._is_stopping:
                if links.has_changed(_POLL):
                    node.follow_links()
                    self._report_unplanned(links)
                if self._source.has_changed():
                    self._report_changes(setup)
                daemons.report_ends()

    def _report_unplanned(self, links: InterfaceMonitor) -> None:
        unplanned = links.unplanned()
        for name in sorted(unplanned - self._unplanned):
            why = f"{self._source.path} did not have that link when the node started"
            log.warning("%s does not use %s, since %s; %s", self._name, name, why, _REDEPLOY)
        self._unplanned = unplanned

    def _report_changes(self, running: NodeSetup) -> None:
        """Log what an edit of the files would change in this node.

        The edit is not applied: one added link may renumber the whole lab, and a container cannot
        tell whether an edit has been deployed.
        """
        try:
            parts = self._source.read().parts()
        except BadInput as error:
            log.warning("the lab's files have changed, and have a mistake: %s", error)
            return
        if changed := [name for name, part in running.parts().items() if parts[name] != part]:
            kept = f"{self._name} keeps its old {', '.join(changed)}"
            log.warning("the lab's files have changed, but %s; %s", kept, _REDEPLOY)


class _Node:
    """Configures the container's network namespace, and again whenever its links change."""

    def __init__(self, setup: NodeSetup, links: InterfaceMonitor, directory: Path) -> None:
        self._setup, self._links, self._directory = setup, links, directory
        self._interfaces = setup.plan.interfaces[setup.node]
        self._static = OspfRoutes(setup.plan).static(setup.node, setup.table)
        self._wiring = Wiring(setup.plan)
        self._namespace = self._wiring.namespaces[setup.node] = Namespace.current()
        self._routes = StaticRoutes(setup.node, self._namespace)
        self._impairments = ImpairedLinks(
            setup.plan.topology.links, self._wiring.namespaces, directory / "relay.log"
        )
        self._adopted: dict[str, int] = {}
        """The index that each interface had when it was set up."""

    def close(self) -> None:
        self._impairments.close()

    def start(self, daemons: ContainerDaemons) -> None:
        plan, node, directory = self._setup.plan, self._setup.node, self._directory
        self._adopt(self._links.with_flag(IFF_UP))
        _warn_of(self._wiring.notes[node])
        _warn_of(frr_limits([plan.nodes[node]]))
        add_unreachable_routes(self._setup.table)
        self._route()
        try:
            directory.mkdir(parents=True, exist_ok=True)
            node_names.write_node_names(plan, directory / node_names.FILE_NAME)
            if self._setup.frr:
                FrrRouter(plan, node, directory / "frr", self._namespace, daemons).switch_on()
            if self._setup.config:
                path = directory / "lsrd.yml"
                path.write_text(self._setup.config.as_yaml(), encoding="utf-8")
                daemons.start_lsrd(path)
            self._impair(self._adopted)  # last, since a fork must not copy the relay's thread
        except OSError as error:
            raise Failure(f"cannot start the daemons of {node}: {error}") from None

    def follow_links(self) -> None:
        """Configure any interface that is new or was re-created, and write the routes again."""
        try:
            self._links.rename()
            if new := dict(self._links.with_flag(IFF_UP).items() - self._adopted.items()):
                self._adopt(new)
                self._impair(new)
            self._route()
        except Failure as failure:  # a link has changed meanwhile, so this will run again
            log.warning("%s", failure)

    def _adopt(self, indexes: dict[str, int]) -> None:
        self._adopted |= indexes  # first, or a failed attempt would trigger another
        self._wiring.adopt(self._setup.node, indexes)

    def _impair(self, names: Collection[str]) -> None:
        """Give these interfaces the delay, jitter and loss of their labels, for what they send."""
        ends = (end for name in names for end in self._interfaces[name].link.ends)
        self._impairments.adopt(
            end for end in ends if end.node == self._setup.node and end.interface in names
        )
        _warn_of(self._impairments.warnings(filter(None, [self._setup.config])))

    def _route(self) -> None:
        for name in self._interfaces:
            self._routes.invalidate(name)
        down = self._interfaces.keys() - self._links.with_flag(IFF_LOWER_UP)
        self._routes.write(self._static, down)


def _warn_of(warnings: Iterable[str]) -> None:
    for warning in warnings:
        log.warning("%s", warning)

"""This module starts, stops, configures and queries the FRR daemons of a lab's nodes.

An `FrrRouter` holds the daemons of one node, and `start_frr` starts those of a whole lab.
"""

import json
import os
import select
import signal
import time
from collections.abc import Callable, Iterator, Mapping
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from typing import Any, Protocol

from lsrd.errors import BadInput, Failure
from lsrd.forwarding.entry import Role
from lsrd.lab import apparmor, syscalls
from lsrd.lab.files import LabFiles, log_tail
from lsrd.lab.frr.configs import MPLS_SYSCTLS, filters_labels, frr_configs, vtysh_config
from lsrd.lab.frr.programs import frr_install_problem
from lsrd.lab.frr.vty import run_vty_commands
from lsrd.lab.namespace import Namespace
from lsrd.topology.names import join_names
from lsrd.topology.plan import Plan

_TIMEOUT = 30.0
_POLL = 0.01
_LABELS = (1 << 20) - 1


class ProcessStarter(Protocol):
    """What runs the processes: a lab's `Launcher`, or a container's `ContainerDaemons`."""

    def start_frr(self, namespace: Namespace, daemon: str, folder: Path, log: Path) -> int: ...
    def signal(self, pid: int, number: int) -> None: ...
    def exit_status(self, pid: int) -> int | None: ...


class FrrRouter:
    """FRR in one node. Each daemon reads `DAEMON.conf` in `folder`, and logs to `DAEMON.log`."""

    def __init__(
        self, plan: Plan, node: str, folder: Path, namespace: Namespace, launcher: ProcessStarter
    ) -> None:
        self.node = node
        self.folder = folder
        self._namespace = namespace
        self._launcher = launcher
        self._pids: dict[str, int] = {}
        self._filters_labels = filters_labels(plan, node)
        configs = frr_configs(plan, node)
        self.daemons = list(configs)
        (folder / "run").mkdir(parents=True, exist_ok=True)
        for daemon in self.daemons:
            self._log(daemon).touch()
        for program, text in (configs | {"vtysh": vtysh_config(node)}).items():
            (folder / f"{program}.conf").write_text(text, encoding="utf-8")
        if "ldpd" in configs and MPLS_SYSCTLS.exists():
            interfaces = plan.interfaces[node].values()
            self._accept_labels([each.name for each in interfaces if each.role is Role.CORE])

    @property
    def started(self) -> list[str]:
        """The daemons that are meant to be running."""
        return list(self._pids)

    def show(self, daemon: str, what: str) -> Any:
        """Return the JSON output of a show command, as in `show("ldpd", "mpls ldp neighbor")`."""
        return json.loads(self.command(daemon, f"show {what} json").strip() or "{}")

    def configure(self, daemon: str, *lines: str) -> None:
        """Change the running config of a daemon, but not its file."""
        self.command(daemon, "configure terminal", *lines, "end")

    def command(self, daemon: str, *lines: str) -> str:
        """Run commands as if typed into vtysh, and return what the last one prints."""
        if daemon == "ldpd" and self._filters_labels and any("binding" in each for each in lines):
            # ldpd's main process blocks until its label engine has listed the bindings. The engine
            # blocks until the main process has checked a new route against the access list.
            raise BadInput(f"ldpd in {self.node} has an access list: listing bindings can hang it")
        try:
            return run_vty_commands(self._socket(daemon), lines)
        except OSError as error:
            why = self._exit_description(daemon) or f"runs, but: {error.strerror or error}"
            words = log_tail(self._log(daemon)) + apparmor.hint(daemon)
            raise Failure(f"{daemon} does not answer in {self.node}; it {why}{words}") from None

    def start(self, daemon: str) -> None:
        """Start a daemon, once zebra is listening: a daemon that misses zebra retries slowly."""
        if daemon in self._pids:
            raise Failure(f"{daemon} is already running in {self.node}")
        if daemon != "zebra":
            self._wait(self._socket("zebra").exists, "zebra", "does not start")
        self._socket(daemon).unlink(missing_ok=True)
        log = self._log(daemon)
        self._pids[daemon] = self._launcher.start_frr(self._namespace, daemon, self.folder, log)

    def stop(self, daemon: str, number: int = signal.SIGTERM) -> None:
        """Stop a daemon and wait for its children, which would remove a successor's sockets."""
        if (pid := self._pids.pop(daemon, None)) is None:
            raise Failure(f"{daemon} is not running in {self.node}")
        with _children_of(pid) as children:
            self._launcher.signal(pid, number)
            self._wait(lambda: self._launcher.exit_status(pid) is not None, daemon, "does not stop")
            self._wait(lambda: all(map(_has_ended, children)), daemon, "leaves processes behind")

    def switch_on(self) -> None:
        for daemon in self.daemons:
            if daemon not in self._pids:
                self.start(daemon)

    def switch_off(self) -> None:
        for daemon in reversed(self.started):  # zebra last, which takes its routes with it
            self.stop(daemon)

    def check(self) -> None:
        """Raise `Failure` if a daemon has ended by itself."""
        for daemon in self._pids:
            if ending := self._exit_description(daemon):
                raise self._failure(daemon, ending)

    def _exit_description(self, daemon: str) -> str | None:
        """Return how a daemon has ended, in words, or None if it is running."""
        if daemon not in self._pids:
            return "is stopped"
        status = self._launcher.exit_status(self._pids[daemon])
        return None if status is None else f"ended with status {status}"

    def _accept_labels(self, interfaces: list[str]) -> None:
        """Have the kernel accept MPLS on these interfaces."""
        with self._namespace.entered():
            labels = MPLS_SYSCTLS / "platform_labels"
            if not int(labels.read_text()):  # else the node's `sysctls` have set it
                labels.write_text(str(_LABELS))
            for name in interfaces:
                (MPLS_SYSCTLS / "conf" / name / "input").write_text("1")

    def _wait(self, condition: Callable[[], bool], daemon: str, otherwise: str) -> None:
        deadline = time.monotonic() + _TIMEOUT
        while not condition():
            self.check()
            if time.monotonic() > deadline:
                raise self._failure(daemon, otherwise)
            time.sleep(_POLL)

    def _failure(self, daemon: str, what: str) -> Failure:
        words = log_tail(self._log(daemon))
        return Failure(f"{daemon} in {self.node} {what}{words}{apparmor.hint(daemon)}")

    def _log(self, daemon: str) -> Path:
        return self.folder / f"{daemon}.log"

    def _socket(self, daemon: str) -> Path:
        if daemon not in self.daemons:
            raise BadInput(f"{self.node} has no {daemon}, only {', '.join(self.daemons)}")
        return self.folder / "run" / f"{daemon}.vty"


@contextmanager
def _children_of(pid: int) -> Iterator[list[int]]:
    """Yield a list with a pidfd for each child of a process."""
    with ExitStack() as undo:
        children = []
        for process in Path("/proc").glob("[0-9]*"):
            with suppress(OSError):  # it has ended
                if f"\nPPid:\t{pid}\n".encode() in (process / "status").read_bytes():
                    children.append(syscalls.pidfd_open(int(process.name)))
                    undo.callback(os.close, children[-1])
        yield children


def _has_ended(pidfd: int) -> bool:
    watch = select.poll()
    watch.register(pidfd)
    return bool(watch.poll(0))


def frr_nodes(plan: Plan) -> list[str]:
    """Return the nodes that run FRR. Call it before building: it raises if they cannot run."""
    nodes = [node for node in plan.router_ids if frr_configs(plan, node)]
    require_frr(nodes)
    return nodes


def require_frr(nodes: list[str]) -> None:
    """Raise `Failure` if there are nodes that need FRR, and it is not installed."""
    if nodes and (problem := frr_install_problem()):
        raise Failure(f"FRR is needed for {join_names(nodes)}, but {problem}")


def start_frr(
    plan: Plan,
    nodes: list[str],
    files: LabFiles,
    namespaces: Mapping[str, Namespace],
    launcher: ProcessStarter,
) -> dict[str, FrrRouter]:
    """Start the FRR daemons of these nodes, and return each node's `FrrRouter`."""
    routers = {
        node: FrrRouter(plan, node, files.frr_of(node), namespaces[node], launcher)
        for node in nodes
    }
    for alias, node in plan.topology.aliases.items():
        if node in routers:  # for `lsrd lab exec ALIAS vtysh`
            files.frr_of(alias).symlink_to(routers[node].folder)
    for router in routers.values():  # all zebras first, since the other daemons wait for them
        router.start("zebra")
    for router in routers.values():
        router.switch_on()
    return routers

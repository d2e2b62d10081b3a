"""Implements the supervisor: the background process that `lsrd lab up` leaves running.

The supervisor builds the lab and keeps its namespaces alive. Later commands, such as `lsrd lab
link`, call it over a Unix socket. When it is signalled, it removes the lab.
"""

import os
import shlex
import signal
import socket
import subprocess
import threading
import traceback
from collections.abc import Callable, Mapping
from contextlib import ExitStack, closing, suppress
from pathlib import Path
from typing import Any, NoReturn

from lsrd.control.client import NoDaemon
from lsrd.errors import Failure
from lsrd.lab import node_names, syscalls
from lsrd.lab.files import LabFiles
from lsrd.lab.lab import Lab
from lsrd.lab.live_network import play_in_running_lab
from lsrd.lab.privilege import gain_privilege
from lsrd.lab.registry import LabRecord
from lsrd.lab.rpc import Disconnected, RpcChannel
from lsrd.lab.status import status_report
from lsrd.topology.outline import outline_of
from lsrd.topology.plan import Plan

_STOP_SIGNALS = signal.SIGTERM, signal.SIGINT, signal.SIGHUP

_COMMAND_TIMEOUT = 60.0

_LONGEST_WAIT = 1.0
"""Python misses a signal that comes just before a blocking call until that call returns."""


def bring_up(
    plan: Plan,
    record: LabRecord,
    defaults: Mapping[str, Any],
    run_exec: bool,
    mqtt: bool = False,
    delays: bool = False,
) -> Any:
    """Fork a supervisor for a new lab, and return the lab's status once it is ready.

    If building fails or is interrupted, nothing of the lab is left.
    """
    lab = Lab(plan, defaults, directory=record.directory, mqtt=mqtt, delays=delays)
    ours, theirs = socket.socketpair()
    if (supervisor := os.fork()) == 0:
        ours.close()
        _Supervisor(lab, record, run_exec).run(RpcChannel(theirs, "`lsrd lab up`"))
    theirs.close()
    with closing(RpcChannel(ours, "the lab's supervisor")) as channel:
        try:
            status = channel.call("build")
            channel.call("stay")
        except BaseException:
            os.kill(supervisor, signal.SIGTERM)
            channel.close()  # wakes a supervisor that began to wait just as the signal came
            os.waitpid(supervisor, 0)
            raise
    return status


class _Supervisor:
    _listener: socket.socket

    def __init__(self, lab: Lab, record: LabRecord, run_exec: bool) -> None:
        self._lab = lab
        self._record = record
        self._run_exec = run_exec
        self._undo = ExitStack()
        self._changing = threading.Lock()

    def run(self, parent: RpcChannel) -> NoReturn:
        """Build the lab for the `parent` command, and serve calls until a signal. Then exit."""
        try:
            for number in _STOP_SIGNALS:
                signal.signal(number, _on_stop_signal)
            os.setsid()
            syscalls.name_process("lsrd-lab")
            with self._undo:
                try:
                    parent.answer({"build": self._build})
                    parent.answer({"stay": self._detach})
                    parent.close()
                    self._serve()
                finally:
                    _ignore_stop_signals()
        except (KeyboardInterrupt, Disconnected):
            pass
        except Exception:
            traceback.print_exc()
        finally:
            os._exit(0)

    def _build(self) -> object:
        self._listener = self._record.claim()
        self._undo.callback(self._record.remove)
        os.environ["LSRD_LAB_DIR"] = str(self._record.directory.parent)  # the uid may change next
        gain_privilege()
        self._undo.enter_context(self._lab)
        node_names.write_node_names(self._lab.plan, self._lab.files.nodes)
        os.environ[node_names.VARIABLE] = str(self._lab.files.nodes)  # for the `exec` lines
        if self._run_exec:
            _run_exec_lines(self._lab)
        self._lab.wait_ready()
        return self._status()

    def _detach(self) -> None:
        """Let go of the terminal and the working directory, and log to the lab's own file."""
        os.chdir("/")
        log = LabFiles(self._record.directory).supervisor_log
        with Path(os.devnull).open() as nothing, log.open("a") as output:
            for number, file in enumerate([nothing, output, output]):
                os.dup2(file.fileno(), number)

    def _serve(self) -> None:
        self._listener.settimeout(_LONGEST_WAIT)
        while True:
            with suppress(TimeoutError):
                channel = RpcChannel(self._listener.accept()[0], "the command")
                threading.Thread(target=self._serve_client, args=[channel], daemon=True).start()

    def _serve_client(self, channel: RpcChannel) -> None:
        lab = self._lab
        handlers: dict[str, Callable[..., object]] = {
            "status": self._status,
            "namespace": lambda node: lab.namespace(node).fd,
            "outline": lambda: outline_of(lab.plan),
            "down": lambda: [n for n, link in enumerate(lab.links()) if not lab.is_up(link)],
            "silent": lambda: [
                (number, side)
                for number, link in enumerate(lab.links())
                for side, end in enumerate(link.ends)
                if lab.impairments.is_silent(end)
            ],
            "taps": lambda ends: lab.taps(*ends),
            "link": self._exclusive(lab.set_link),
            "silence": self._exclusive(lab.silence),
            "impair": self._exclusive(lab.impair),
            "start": self._exclusive(self._start_daemons),
            "stop": self._exclusive(self._stop_daemons),
            "play": self._exclusive(
                lambda **how: play_in_running_lab(lab, channel.is_readable, **how)
            ),
        }
        with closing(channel), suppress(Disconnected):
            while True:
                channel.answer(handlers)

    def _exclusive(self, change: Callable[..., object]) -> Callable[..., object]:
        """Wrap a handler that changes the lab, so that only one such handler runs at a time."""

        def run(**arguments: object) -> object:
            if not self._changing.acquire(timeout=2):
                raise Failure("the lab is busy with a scenario")
            try:
                return change(**arguments)
            finally:
                self._changing.release()

        return run

    def _start_daemons(self, nodes: list[str]) -> list[str]:
        """Start the routers' daemons, wait until they answer, and return a line about each."""
        lab, routers = self._lab, self._routers(nodes)
        if off := [router for router in routers if not lab.is_on(router)]:
            raise Failure(f"a scenario has switched {off[0]} off; another must switch it on")
        stopped = [router for router in routers if not self._is_running(router)]
        for router in stopped:
            lab.start_daemon(router)
        for router in stopped:
            lab.wait_answering(router)
        return [f"{r}: {'started' if r in stopped else 'already running'}" for r in routers]

    def _stop_daemons(self, nodes: list[str], kill: bool) -> list[str]:
        """Stop the routers' daemons, wait until they end, and return a line about each."""
        lab, routers = self._lab, self._routers(nodes)
        running = [router for router in routers if self._is_running(router)]
        if foreign := [router for router in running if not lab.pid(router)]:
            raise Failure(
                f"the lab did not start the daemon of {foreign[0]};"
                f" end it with `lsrd lab exec {foreign[0]} lsrd stop`"
            )
        for router in running:
            lab.stop_daemon(router, signal.SIGKILL if kill else signal.SIGTERM)
        done = "killed" if kill else "stopped"
        return [f"{r}: {done if r in running else 'not running'}" for r in routers]

    def _routers(self, names: list[str]) -> list[str]:
        """Resolve aliases, and refuse any name that is not an lsrd router's."""
        own = map(self._lab.plan.topology.name_of, names)
        return list(dict.fromkeys(map(self._lab.require_lsr, own)))

    def _is_running(self, router: str) -> bool:
        """Tell whether a daemon runs in the router, even one that the user started by hand."""
        try:
            return bool(self._lab.pid(router) or self._lab.ask(router, "show", what="status"))
        except NoDaemon:
            return False

    def _status(self) -> object:
        return {"name": self._record.name} | status_report(self._lab)


def _on_stop_signal(*_: object) -> None:
    _ignore_stop_signals()  # a second signal must not cut the clearing up short
    raise KeyboardInterrupt


def _ignore_stop_signals() -> None:
    for number in _STOP_SIGNALS:
        signal.signal(number, signal.SIG_IGN)


def _run_exec_lines(lab: Lab) -> None:
    """Run the `exec` lines of the topology that were not read as addresses or routes.

    As in containerlab, each line is split into words, and no shell sees it.
    """
    for name, node in lab.plan.nodes.items():
        for line in node.commands:
            try:
                with lab.inside(name), lab.log_path(name).open("ab") as log:
                    subprocess.run(
                        shlex.split(line),
                        stdin=subprocess.DEVNULL,
                        stdout=log,
                        stderr=log,
                        timeout=_COMMAND_TIMEOUT,
                        check=True,
                    )
            except (OSError, ValueError, subprocess.SubprocessError) as error:
                raise Failure(f"{name}: {line}: {error}{lab.files.log_tail(name)}") from None

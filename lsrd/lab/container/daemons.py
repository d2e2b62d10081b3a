"""This module starts, watches and stops the daemons of one containerlab node: lsrd, FRR's, or both.
They run as child processes of `lsrd node`.
"""

import logging
import os
import signal
import sys
import time
from collections.abc import Callable
from multiprocessing import get_context
from multiprocessing.process import BaseProcess
from pathlib import Path

from lsrd.errors import Failure
from lsrd.lab import apparmor, sigterm, syscalls
from lsrd.lab.frr.programs import DAEMONS, exec_frr_daemon
from lsrd.lab.namespace import Namespace

log = logging.getLogger("lsrd.container")

_STOP_TIMEOUT = 8.0  # `docker stop` gives ten seconds


class ContainerDaemons:
    """The child processes of a container's entry point.

    Unlike a lab's launcher, it ends only what it started, since containerlab owns the namespace.
    """

    def __init__(self) -> None:
        self._all: dict[int, BaseProcess] = {}
        self._running: list[BaseProcess] = []

    def start_lsrd(self, config: Path) -> None:
        def run() -> None:
            from lsrd.daemon.run import run_daemon

            syscalls.name_process("lsrd")
            run_daemon(config)

        self._start("lsrd", run)

    def start_frr(self, namespace: Namespace, daemon: str, folder: Path, log: Path) -> int:
        def run() -> None:
            namespace.enter()
            for fd in 1, 2:
                os.dup2(output.fileno(), fd)
            exec_frr_daemon(daemon, folder)

        with log.open("ab") as output:
            return self._start(daemon, run)

    def signal(self, pid: int, number: int) -> None:
        if self.exit_status(pid) is None:
            os.kill(pid, number)

    def exit_status(self, pid: int) -> int | None:
        return self._all[pid].exitcode

    def report_ends(self) -> None:
        """Log each daemon that has ended since the last call."""
        for each in [each for each in self._running if not each.is_alive()]:
            hint = apparmor.hint(each.name) if each.name in DAEMONS else ""
            log.warning("%s has ended with status %s%s", each.name, each.exitcode, hint)
            self._running.remove(each)

    def close(self) -> None:
        """Stop the daemons in reverse order, so that each has routes for its last messages."""
        deadline = time.monotonic() + _STOP_TIMEOUT
        for each in reversed(self._running):
            each.terminate()
            while each.is_alive() and time.monotonic() < deadline:
                time.sleep(0.01)
            each.kill()
            each.join()

    def _start(self, name: str, daemon: Callable[[], None]) -> int:
        process = get_context("fork").Process(target=_run_child, args=[daemon], name=name)
        with sigterm.deferred():
            process.start()
        assert process.pid
        self._all[process.pid] = process
        self._running.append(process)
        return process.pid


def _run_child(daemon: Callable[[], None]) -> None:
    sigterm.restore_default()
    syscalls.signal_when_orphaned(signal.SIGTERM)
    try:
        daemon()
    except Failure as failure:
        print(failure, file=sys.stderr)
        sys.exit(failure.exit_status)

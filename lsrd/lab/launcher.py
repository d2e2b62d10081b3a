"""Implements the launcher: a helper process that forks a lab's daemons, and that ends every process
in the lab when the lab's owner exits, even by a crash. The owner is the process that holds the
`Lab`.

The launcher imports the daemon's code once, so a router costs only a fork and shares most of its
memory. It is a fresh interpreter in a session of its own, so the daemons inherit none of the
owner's threads, sockets or signals.
"""

import fcntl
import gc
import os
import shutil
import signal
import socket
import subprocess
import sys
import traceback
from collections.abc import Callable, Collection, Sequence
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import TYPE_CHECKING, NoReturn

from lsrd.errors import Failure
from lsrd.lab import sigterm, syscalls
from lsrd.lab.files import LabFiles
from lsrd.lab.frr.programs import exec_frr_daemon
from lsrd.lab.mosquitto import exec_mosquitto
from lsrd.lab.namespace import Namespace, kill_processes_in
from lsrd.lab.rpc import Disconnected, RpcChannel

if TYPE_CHECKING:
    from lsrd.config.settings import Settings

_TIMEOUT = 60.0


class Launcher:
    """The owner's handle on the launcher process. Its methods are calls to that process."""

    def __init__(self, namespaces: Collection[Namespace], files: LabFiles, *words: str) -> None:
        """Start the launcher.

        Among `words`, `preload` makes it import the daemon at once, and `remove` makes it delete
        the lab's files when it ends.
        """
        ours, theirs = socket.socketpair()
        ours.settimeout(_TIMEOUT)
        self._channel = RpcChannel(
            ours, f"the lab's launcher, which logs to {files.supervisor_log},"
        )
        fds = [namespace.fd for namespace in namespaces]
        with theirs, files.supervisor_log.open("ab") as log:
            self._process = self._spawn(theirs.fileno(), log.fileno(), fds, files.directory, words)

    def _spawn(
        self, channel: int, log: int, namespaces: list[int], directory: Path, words: Sequence[str]
    ) -> "subprocess.Popen[bytes]":
        """Start a process that calls `run_launcher`."""
        return subprocess.Popen(
            [sys.executable, "-P", "-m", __name__, *words],
            stdin=channel,
            stdout=log,
            stderr=log,
            pass_fds=namespaces,
            cwd=directory,
            env=os.environ
            | {
                "PYTHONPATH": os.pathsep.join(map(os.path.abspath, sys.path)),
                "LSRD_NAMESPACES": " ".join(map(str, namespaces)),
                "LSRD_OWNER": str(os.getpid()),
            },
            start_new_session=True,
        )

    def read_ahead(self, config: Path) -> None:
        """Have the launcher parse a config before it forks that config's daemon.

        The daemons then share the memory pages that parsing touches.
        """
        self._channel.call("read_ahead", config=str(config))

    def start(self, namespace: Namespace, config: Path, log: Path) -> int:
        """Fork an lsrd daemon in a namespace, and return its process id."""
        pid: int = self._channel.call("start", fd=namespace.fd, config=str(config), log=str(log))
        return pid

    def start_frr(self, namespace: Namespace, daemon: str, folder: Path, log: Path) -> int:
        paths = {"folder": str(folder), "log": str(log)}
        pid: int = self._channel.call("start_frr", fd=namespace.fd, daemon=daemon, **paths)
        return pid

    def start_broker(self, namespace: Namespace, program: str, config: Path, log: Path) -> int:
        paths = {"program": program, "config": str(config), "log": str(log)}
        pid: int = self._channel.call("start_broker", fd=namespace.fd, **paths)
        return pid

    def signal(self, pid: int, number: int) -> None:
        self._channel.call("signal", pid=pid, number=number)

    def exit_status(self, pid: int) -> int | None:
        """Return None while a process runs, then its exit status or minus the fatal signal."""
        status: int | None = self._channel.call("exit_status", pid=pid)
        return status

    def close(self) -> None:
        self._channel.hang_up()
        self._process.kill()
        self._process.wait()


class _Server:
    """The launcher process's side of the calls that `Launcher` makes."""

    def __init__(self, namespaces: list[Namespace], owner: int) -> None:
        self._namespaces = namespaces
        self._owner = owner
        self._channel = RpcChannel(socket.socket(fileno=os.dup(0)), "the owner")
        self._statuses: dict[int, int | None] = {}
        self._settings: dict[str, Settings] = {}
        self._directory = os.open(".", os.O_RDONLY)
        fcntl.flock(self._directory, fcntl.LOCK_SH)  # `lsrd lab down` waits for this lock

    def serve(self, parent: int) -> None:
        handlers: dict[str, Callable[..., object]] = {
            "read_ahead": self._read_ahead,
            "start": self._start,
            "start_frr": self._start_frr,
            "start_broker": self._start_broker,
            "signal": self._signal,
            "exit_status": lambda pid: self._statuses[pid],
        }
        # Waiting for end-of-file is not enough: a fork of the owner would keep the channel open.
        while os.getppid() == parent:
            called = self._channel.is_readable(within=0.1)
            self._reap()
            if called:
                self._channel.answer(handlers)

    def clear_up(self) -> None:
        """End every process in the lab's namespaces, and reap the daemons."""
        kill_processes_in(self._namespaces, spare=self._owner)
        for pid in self._statuses:  # one that was only just forked is not in its namespace yet
            self._signal(pid, signal.SIGKILL)
        with suppress(ChildProcessError):
            while True:
                os.wait()

    def _read_ahead(self, config: str) -> None:
        import_daemon()
        from lsrd.config.reader import read_settings

        with suppress(Failure):  # the daemon will say so in its own log
            self._settings[config] = read_settings(Path(config))
        gc.freeze()

    def _start(self, fd: int, config: str, log: str) -> int:
        run_daemon, settings = import_daemon(), self._settings.pop(config, None)
        return self._fork(lambda: run_daemon(Path(config), settings), fd, log)

    def _start_frr(self, fd: int, daemon: str, folder: str, log: str) -> int:
        return self._fork(lambda: exec_frr_daemon(daemon, Path(folder)), fd, log)

    def _start_broker(self, fd: int, program: str, config: str, log: str) -> int:
        return self._fork(lambda: exec_mosquitto(program, Path(config), Path(log)), fd, log)

    def _fork(self, daemon: Callable[[], int], fd: int, log: str) -> int:
        with Path(log).open("ab") as output, sigterm.deferred():
            if (pid := os.fork()) == 0:
                self._run_child(daemon, Namespace(fd), output.fileno())
            self._statuses[pid] = None
        return pid

    def _run_child(self, daemon: Callable[[], int], namespace: Namespace, log: int) -> NoReturn:
        """In a forked child: enter the namespace, drop the launcher's files, and run `daemon`."""
        status = 1
        try:
            sigterm.restore_default()
            syscalls.signal_when_orphaned(signal.SIGKILL)
            syscalls.name_process("lsrd")
            namespace.enter()
            for fd, replacement in enumerate([os.open(os.devnull, os.O_RDONLY), log, log]):
                os.dup2(replacement, fd)
            self._channel.close()
            os.close(self._directory)
            for each in self._namespaces:
                each.close()
            status = daemon()
        except Failure as failure:
            print(failure, file=sys.stderr)
            status = failure.exit_status
        except Exception:
            traceback.print_exc()
        finally:
            sys.stderr.flush()
            os._exit(status)

    def _signal(self, pid: int, number: int) -> None:
        if self._statuses[pid] is None:  # not reaped, so the pid is still the daemon's
            os.kill(pid, number)

    def _reap(self) -> None:
        with suppress(ChildProcessError):
            while (ended := os.waitpid(-1, os.WNOHANG))[0]:
                self._statuses[ended[0]] = os.waitstatus_to_exitcode(ended[1])


@cache
def import_daemon() -> Callable[[Path, "Settings | None"], int]:
    """Import the daemon and the modes, and return the function that runs a daemon."""
    gc.disable()  # imports make little garbage, and collecting it takes a third of their time
    from lsrd.config.settings import settings_type
    from lsrd.daemon.run import run_daemon

    settings_type()  # loads the modes
    gc.freeze()  # or each daemon's first collection would touch, and so copy, every page
    gc.enable()
    return run_daemon


def run_launcher(namespaces: list[int], words: Sequence[str], *, owner: int, parent: int) -> None:
    """Answer the owner's calls on stdin until it hangs up or `parent` ends, and then clear up."""
    server = _Server([Namespace(fd) for fd in namespaces], owner)
    directory = Path.cwd()
    try:
        signal.signal(signal.SIGTERM, signal.default_int_handler)
        if "preload" in words:
            import_daemon()
        server.serve(parent)
    except (Disconnected, KeyboardInterrupt):
        pass
    finally:
        signal.signal(signal.SIGTERM, signal.SIG_IGN)
        server.clear_up()
        if "remove" in words:
            shutil.rmtree(directory, ignore_errors=True)


if __name__ == "__main__":
    _fds = [int(fd) for fd in os.environ.pop("LSRD_NAMESPACES").split()]
    _owner = int(os.environ.pop("LSRD_OWNER"))
    run_launcher(_fds, sys.argv[1:], owner=_owner, parent=_owner)

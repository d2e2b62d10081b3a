"""Finds the labs that a user has up, connects to them, and takes them down.

Each lab is a directory under /tmp/lsrd-UID. The directory holds the socket of the lab's supervisor
process. The lab's processes keep a lock on the directory while they run, so that a command can tell
whether any of them is left.
"""

import fcntl
import os
import select
import shutil
import signal
import socket
import time
from contextlib import closing, suppress
from dataclasses import dataclass
from pathlib import Path

from lsrd.control.client import peer_credentials
from lsrd.core.section import suggest
from lsrd.errors import BadInput, Failure
from lsrd.lab import syscalls
from lsrd.lab.files import LabFiles, file_name
from lsrd.lab.rpc import RpcChannel

_TIMEOUT = 20.0


def labs_directory() -> Path:
    """Return the directory that holds this user's labs.

    It is not under $TMPDIR or $XDG_RUNTIME_DIR, since those differ from one terminal to the next.
    """
    path = Path(os.environ.get("LSRD_LAB_DIR") or f"/tmp/lsrd-{os.geteuid()}").absolute()
    if os.path.lexists(path) and (path.is_symlink() or path.stat().st_uid != os.geteuid()):
        raise Failure(f"{path} is not this user's own directory; name another in LSRD_LAB_DIR")
    return path


@dataclass(frozen=True, slots=True)
class LabRecord:
    """One lab's directory, whether the lab is running or has crashed."""

    directory: Path

    @staticmethod
    def named(name: str) -> "LabRecord":
        return LabRecord(labs_directory() / file_name(name))

    @property
    def name(self) -> str:
        return self.directory.name

    def claim(self) -> socket.socket:
        """Reserve the lab's name while this process lives, and return its listening socket."""
        labs_directory().mkdir(mode=0o700, parents=True, exist_ok=True)
        if self._is_a_lab() and self._is_held():
            raise Failure(f'the lab "{self.name}" is already up; end it with `lsrd lab down`')
        self._remove_files()
        try:
            self.directory.mkdir(mode=0o700)
        except FileExistsError:
            raise Failure(f"{self.directory} is in the way; choose another --name") from None
        handle = os.open(self.directory, os.O_RDONLY)
        fcntl.flock(handle, fcntl.LOCK_SH)
        listener = socket.socket(socket.AF_UNIX)
        listener.bind(_address(handle))
        listener.listen()
        return listener

    def connect(self) -> RpcChannel:
        """Return a channel to the lab's supervisor, or raise `Failure` if it has crashed."""
        connection = socket.socket(socket.AF_UNIX)
        try:
            handle = os.open(self.directory, os.O_RDONLY)
            try:
                connection.connect(_address(handle))
            finally:
                os.close(handle)
        except OSError:
            connection.close()
            where = LabFiles(self.directory).logs
            raise Failure(
                f'the lab "{self.name}" has crashed; its logs are in {where},'
                " and `lsrd lab down` clears it away"
            ) from None
        return RpcChannel(connection, f'the lab "{self.name}"')

    def take_down(self) -> None:
        """End the lab's processes, if any still run, and remove its directory."""
        from lsrd.lab.exec_pids import kill_exec_processes  # it imports only on Linux

        signal.signal(signal.SIGTERM, signal.SIG_IGN)  # this process may be in one of the nodes
        for number in signal.SIGTERM, signal.SIGKILL:
            with suppress(Failure, ProcessLookupError), closing(self.connect()) as channel:
                _end(peer_credentials(channel.connection).pid, number)
            deadline = time.monotonic() + _TIMEOUT / 2  # its launcher may still be clearing up
            while self._is_held() and time.monotonic() < deadline:
                time.sleep(0.02)
            if not self._is_held():
                kill_exec_processes(self.directory)
                self.remove()
                return
        raise Failure(f'the processes of the lab "{self.name}" do not end')

    def remove(self) -> None:
        """Remove the lab's directory, and the directory of all labs if that is then empty."""
        self._remove_files()
        with suppress(OSError):  # other labs are up
            labs_directory().rmdir()

    def _is_a_lab(self) -> bool:
        return (self.directory / "socket").is_socket()

    def _remove_files(self) -> None:
        if self._is_a_lab():  # LSRD_LAB_DIR may hold other things too
            shutil.rmtree(self.directory, ignore_errors=True)

    def _is_held(self) -> bool:
        """Tell whether any of the lab's processes still holds the lock on its directory."""
        try:
            handle = os.open(self.directory, os.O_RDONLY)
        except FileNotFoundError:
            return False
        try:
            fcntl.flock(handle, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            return True
        finally:
            os.close(handle)
        return False


def records() -> list[LabRecord]:
    """Return all of this user's labs."""
    sockets = sorted(labs_directory().glob("*/socket"))
    return [LabRecord(each.parent) for each in sockets if each.is_socket()]


def find(name: str | None) -> LabRecord:
    """Return the lab with this name, or the one in LSRD_LAB, or else the only lab that is up."""
    known = {record.name: record for record in records()}
    name = name or os.environ.get("LSRD_LAB")
    if not known:
        raise Failure("this user has no lab up; start one with `lsrd lab up FILE`")
    if name is None and len(known) > 1:
        raise BadInput(f"several labs are up; choose with --lab: {', '.join(known)}")
    if name and file_name(name) not in known:
        raise BadInput(f'no lab "{name}" is up; {suggest(name, known)}')
    return known[file_name(name)] if name else next(iter(known.values()))


def _end(pid: int, number: int) -> None:
    """Send a signal to a process, and wait for the process to end."""
    process = syscalls.pidfd_open(pid)
    try:
        os.kill(pid, number)
        select.select([process], [], [], _TIMEOUT)
    finally:
        os.close(process)


def _address(directory: int) -> str:
    return f"/proc/self/fd/{directory}/socket"  # a socket's path is limited to 107 bytes

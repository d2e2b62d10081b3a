"""Creates and enters the Linux network namespaces that are a lab's nodes, and ends the processes in
them.

The namespaces have no names, so the kernel removes each when its last user exits.
"""

import os
import signal
import time
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Self

import netns

from lsrd.lab.syscalls import CLONE_NEWNET, unshare

GRACE = 2.0
"""Seconds between SIGTERM and SIGKILL."""


@dataclass(frozen=True, slots=True)
class Namespace:
    """A network namespace, kept alive by an open file descriptor."""

    fd: int

    @classmethod
    def current(cls) -> Self:
        return cls(os.open("/proc/thread-self/ns/net", os.O_RDONLY))

    @classmethod
    def create(cls) -> Self:
        with _returning():
            unshare(CLONE_NEWNET)
            return cls.current()

    def close(self) -> None:
        os.close(self.fd)

    def enter(self) -> None:
        """Move the calling thread into this namespace."""
        netns.setns(self.fd, CLONE_NEWNET)

    @contextmanager
    def entered(self) -> Iterator[None]:
        """Run a block in this namespace. Its sockets, threads and processes stay here."""
        with _returning():
            self.enter()
            yield


@contextmanager
def _returning() -> Iterator[None]:
    """Return the thread to its present namespace when the block ends.

    `netns.NetNS` will not do: it returns to the main thread's namespace, which may be another.
    """
    home = Namespace.current()
    try:
        yield
    finally:
        home.enter()
        home.close()


def kill_processes_in(namespaces: Iterable[Namespace], spare: int) -> None:
    """End every process in these namespaces except `spare`, so that the kernel removes them."""
    inodes = {os.fstat(namespace.fd).st_ino for namespace in namespaces}
    terminated: set[int] = set()
    start = time.monotonic()
    while pids := set(_pids_in(inodes)) - {spare}:
        waited = time.monotonic() - start
        if waited > 5 * GRACE:
            return  # they are stuck in the kernel, with SIGKILL pending
        for pid in pids if waited > GRACE else pids - terminated:
            with suppress(ProcessLookupError, PermissionError):
                os.kill(pid, signal.SIGKILL if waited > GRACE else signal.SIGTERM)
        terminated |= pids
        time.sleep(0.01)


def _pids_in(inodes: set[int]) -> Iterator[int]:
    for process in Path("/proc").glob("[0-9]*"):
        with suppress(OSError):  # it has gone, or is another user's
            if (process / "ns/net").stat().st_ino in inodes:
                yield int(process.name)

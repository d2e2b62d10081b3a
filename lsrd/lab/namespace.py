"""Network namespaces without names, which the kernel removes when their last user has gone."""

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
        """Move the calling thread here."""
        netns.setns(self.fd, CLONE_NEWNET)

    @contextmanager
    def entered(self) -> Iterator[None]:
        """Sockets, threads and processes that the block makes stay here when it ends."""
        with _returning():
            self.enter()
            yield


@contextmanager
def _returning() -> Iterator[None]:
    """`netns.NetNS` returns to the main thread's namespace, which may not be this thread's."""
    home = Namespace.current()
    try:
        yield
    finally:
        home.enter()
        home.close()


def kill_processes_in(namespaces: Iterable[Namespace], spare: int) -> None:
    """End every process in these namespaces but one, since each would keep its own alive."""
    inodes = {os.fstat(namespace.fd).st_ino for namespace in namespaces}
    warned: set[int] = set()
    start = time.monotonic()
    while residents := set(_residents(inodes)) - {spare}:
        waited = time.monotonic() - start
        if waited > 5 * GRACE:
            return  # they are stuck in the kernel, with SIGKILL pending
        for pid in residents if waited > GRACE else residents - warned:
            with suppress(ProcessLookupError, PermissionError):
                os.kill(pid, signal.SIGKILL if waited > GRACE else signal.SIGTERM)
        warned |= residents
        time.sleep(0.01)


def _residents(inodes: set[int]) -> Iterator[int]:
    for process in Path("/proc").glob("[0-9]*"):
        with suppress(OSError):  # it has gone, or is another user's
            if (process / "ns/net").stat().st_ino in inodes:
                yield int(process.name)

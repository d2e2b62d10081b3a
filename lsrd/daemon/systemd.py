"""Integrates the daemon with systemd: it reports readiness and reloads, and finds credentials.

Outside a systemd unit, these functions have no effect.
"""

import logging
import os
import socket
import time
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

log = logging.getLogger("lsrd.daemon")


def notify(*assignments: str) -> None:
    """Send a change of state, such as `READY=1`, as sd_notify(3) does."""
    if not (address := os.environ.get("NOTIFY_SOCKET")):
        return
    if address.startswith("@"):  # an abstract name
        address = "\0" + address[1:]
    try:
        with socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM | socket.SOCK_NONBLOCK) as manager:
            manager.sendto("\n".join(assignments).encode(), address)
    except OSError as error:
        log.warning("cannot tell systemd %s: %s", assignments[0], error.strerror or error)


@contextmanager
def reloading() -> Iterator[None]:
    """Report a reload, and then readiness again, even if the new config was refused."""
    notify("RELOADING=1", f"MONOTONIC_USEC={time.monotonic_ns() // 1000}")
    try:
        yield
    finally:
        notify("READY=1")


def readable_path(path: Path) -> Path:
    """Return the path, or the unit's credential of the same name if the file may not be read."""
    try:
        path.open("rb").close()
    except PermissionError:
        folder = os.environ.get("CREDENTIALS_DIRECTORY")
        if not (folder and Path(folder, path.name).is_file()):
            raise
        return Path(folder, path.name)
    return path

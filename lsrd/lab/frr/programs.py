"""Finds FRR's daemons on this machine and executes them.

Each gets private mounts, so that it sees its lab node's configs, sockets and logs in place of the
machine's.
"""

import os
from pathlib import Path
from typing import NoReturn

from lsrd.errors import Failure
from lsrd.lab import apparmor, syscalls

DAEMONS = "zebra", "bfdd", "ospfd", "ldpd", "pimd"

_HOMES = Path("/usr/lib/frr"), Path("/usr/libexec/frr")
_CONFIGS, _SOCKETS = Path("/etc/frr"), Path("/run/frr")

# FRR insists on its own user and groups. A user namespace has only root, so root gets their names.
_ACCOUNTS = {
    "passwd": "root:x:0:0::/:/bin/sh\nfrr:x:0:0::/:/bin/false\n",
    "group": "root:x:0:\nfrr:x:0:\nfrrvty:x:0:frr\n",
}


def frr_install_problem() -> str | None:
    """Return which of FRR's daemons is missing, with the fix, or None if all are installed."""
    if missing := [daemon for daemon in DAEMONS if not _find(daemon)]:
        return f"there is no {missing[0]} in {_HOMES[0]}; install the package frr"
    return None


def mount_frr_files(folder: Path) -> None:
    """Mount a node's configs and sockets where FRR's programs look, for this process alone."""
    syscalls.unshare_mounts()
    handle = os.open(folder, os.O_RDONLY)  # the mounts below may hide its path
    try:
        # The folder is missing until the machine's FRR has run. A link will not do either, since
        # AppArmor judges a file by the path that links lead to.
        if _SOCKETS.is_symlink() or not _SOCKETS.is_dir():
            syscalls.mount("tmpfs", str(_SOCKETS.parent), "tmpfs")
            _SOCKETS.mkdir()
        syscalls.bind(f"/proc/self/fd/{handle}", _CONFIGS)
        syscalls.bind(f"/proc/self/fd/{handle}/run", _SOCKETS)
    finally:
        os.close(handle)


def exec_frr_daemon(daemon: str, folder: Path) -> NoReturn:
    """Replace this process with an FRR daemon that stays in the foreground and logs in `folder`."""
    program = str(_find(daemon))
    try:
        mount_frr_files(folder)
        apparmor.log_as(_CONFIGS / f"{daemon}.log", f"frr/{daemon}.log")
        syscalls.mount("tmpfs", "/var/tmp", "tmpfs")  # where it keeps buffers for its log
        for name, text in _ACCOUNTS.items():
            Path("/var/tmp", name).write_text(text)
            syscalls.bind(Path("/var/tmp", name), Path("/etc", name))
        os.execv(program, [program, "--vty_port", "0", "--log", "stdout", "--log-level", "info"])
    except OSError as error:
        raise Failure(f"cannot run {daemon} with mounts of its own: {error.strerror}") from None


def _find(daemon: str) -> Path | None:
    return next((home / daemon for home in _HOMES if os.access(home / daemon, os.X_OK)), None)

"""Wraps the Linux system calls that labs need (unshare, mount, prctl and pidfd_open) with ctypes,
because Python 3.11, or some builds of it, lack them.
"""

import ctypes
import os
from pathlib import Path

CLONE_NEWNS = 0x00020000
CLONE_NEWUSER = 0x10000000
CLONE_NEWNET = 0x40000000

MS_BIND = 0x1000
MS_REC = 0x4000
MS_SLAVE = 0x80000

_PR_SET_PDEATHSIG, _PR_SET_NAME = 1, 15
_SYS_PIDFD_OPEN = 434  # the same on every architecture but Alpha and MIPS

_libc = ctypes.CDLL(None, use_errno=True)


def unshare(flags: int) -> None:
    _check(_libc.unshare(flags))


def mount(source: str, target: str, kind: str, flags: int = 0) -> None:
    _check(
        _libc.mount(source.encode(), target.encode(), kind.encode(), ctypes.c_ulong(flags), None)
    )


def bind(source: Path | str, target: Path) -> None:
    """Bind-mount `source` on `target`."""
    mount(str(source), str(target), "", MS_BIND)


def unshare_mounts() -> None:
    """Give this process a mount namespace of its own, so that no other sees what it mounts."""
    unshare(CLONE_NEWNS)
    mount("", "/", "", MS_REC | MS_SLAVE)


def signal_when_orphaned(signal: int) -> None:
    """Have the kernel send this process a signal when its parent exits."""
    _check(_libc.prctl(_PR_SET_PDEATHSIG, ctypes.c_ulong(signal)))


def name_process(name: str) -> None:
    """Set the name under which `top` and `pgrep` show this process."""
    _check(_libc.prctl(_PR_SET_NAME, name.encode()))


def pidfd_open(pid: int) -> int:
    """Return a descriptor that becomes readable when the process ends.

    A Python that was built with old kernel headers, as conda-forge's is, has no `os.pidfd_open`.
    """
    return _check(_libc.syscall(*map(ctypes.c_long, (_SYS_PIDFD_OPEN, pid, 0))))


def _check(result: int) -> int:
    if result == -1:
        code = ctypes.get_errno()
        raise OSError(code, os.strerror(code))
    return result

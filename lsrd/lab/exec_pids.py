"""A record of what `lsrd lab exec` has started, for when the lab's own processes have crashed."""

import os
from contextlib import closing, suppress
from pathlib import Path

from lsrd.lab.namespace import Namespace, kill_processes_in


def record_exec_pid(lab: Path) -> None:
    """The caller must be in a node."""
    folder = lab / "guests"
    folder.mkdir(exist_ok=True)
    for record in folder.iterdir():
        if not Path("/proc", record.name).exists():
            record.unlink(missing_ok=True)
    (folder / str(os.getpid())).write_text(_identity(str(os.getpid())))


def kill_exec_processes(lab: Path) -> None:
    """End all that runs in the nodes where one is still found."""
    for record in lab.glob("guests/*"):
        with suppress(OSError):  # it has ended
            handle = os.open(f"/proc/{record.name}/ns/net", os.O_RDONLY)
            with closing(Namespace(handle)) as namespace:
                if record.read_text() == _identity(record.name):
                    kill_processes_in([namespace], spare=os.getpid())


def _identity(pid: str) -> str:
    """Its start time and its namespace. Either number alone may be used again."""
    started = Path("/proc", pid, "stat").read_text().rpartition(")")[2].split()[19]
    return f"{started} {Path('/proc', pid, 'ns/net').readlink()}"

"""Records the processes that `lsrd lab exec` starts in a lab's nodes.

If the lab's own processes crash, `lsrd lab down` uses the records to find and end what still runs
in those nodes.
"""

import os
from contextlib import closing, suppress
from pathlib import Path

from lsrd.lab.namespace import Namespace, kill_processes_in


def record_exec_pid(lab: Path) -> None:
    """Record the calling process, which must be in a node, and drop the records of ended ones."""
    folder = lab / "guests"
    folder.mkdir(exist_ok=True)
    for record in folder.iterdir():
        if not Path("/proc", record.name).exists():
            record.unlink(missing_ok=True)
    (folder / str(os.getpid())).write_text(_identity(str(os.getpid())))


def kill_exec_processes(lab: Path) -> None:
    """End every process in each node where a recorded process still runs."""
    for record in lab.glob("guests/*"):
        with suppress(OSError):  # it has ended
            handle = os.open(f"/proc/{record.name}/ns/net", os.O_RDONLY)
            with closing(Namespace(handle)) as namespace:
                if record.read_text() == _identity(record.name):
                    kill_processes_in([namespace], spare=os.getpid())


def _identity(pid: str) -> str:
    """Return a process's start time and network namespace. Either alone may be reused."""
    started = Path("/proc", pid, "stat").read_text().rpartition(")")[2].split()[19]
    return f"{started} {Path('/proc', pid, 'ns/net').readlink()}"

"""Helps a lab to run FRR and Mosquitto under AppArmor's stock profiles for them. It makes their
logs appear at the paths that the profiles allow, and gives a hint for when one fails.

A profile applies to a program by its path, in a container too, and names the files that the program
may use. It also covers open files that the program inherits, such as its standard output.
"""

import os
from pathlib import Path

from lsrd.lab import syscalls

ENABLED = Path("/sys/module/apparmor/parameters/enabled")

_LOGS = Path("/var/log")


def log_as(log: Path, name: str) -> None:
    """Redirect this process's output to `log`, which it sees as `name` under /var/log.

    The process must have a mount namespace of its own.
    """
    handle, allowed = os.open(log, os.O_RDONLY), _LOGS / name  # `log` may be under /var/log
    syscalls.mount("tmpfs", str(_LOGS), "tmpfs")
    allowed.parent.mkdir()
    allowed.touch()
    syscalls.bind(f"/proc/self/fd/{handle}", allowed)
    with allowed.open("ab") as output:
        for fd in 1, 2:
            os.dup2(output.fileno(), fd)


def hint(program: str) -> str:
    """Return a line to add to the report of a program's failure, or "" if AppArmor is off."""
    if not (os.access(ENABLED, os.R_OK) and ENABLED.read_text().strip() == "Y"):
        return ""
    return (
        f"\nAppArmor is on, and may have a profile for {program};"
        " `sudo journalctl -k -g DENIED` on the machine lists what it has refused"
    )

"""Finds the Mosquitto MQTT broker on this machine, and executes it with a lab's config and log.

The launcher imports this module, and not the heavier broker.py.
"""

import os
import shutil
from contextlib import suppress
from pathlib import Path
from typing import NoReturn

from lsrd.errors import Failure
from lsrd.lab import apparmor, syscalls

_USUAL_CONFIG = Path("/etc/mosquitto/mosquitto.conf")


def find_mosquitto() -> str:
    """Return the path of Mosquitto's program, or raise `Failure` if it is not installed."""
    path = f"{os.environ.get('PATH', os.defpath)}:/usr/sbin:/usr/local/sbin"
    if not (program := shutil.which("mosquitto", path=path)):
        raise Failure("a lab's broker is Mosquitto; install the package mosquitto")
    return str(Path(program).absolute())


def exec_mosquitto(program: str, config: Path, log: Path) -> NoReturn:
    """Replace this process with Mosquitto, which sees its files where AppArmor allows them."""
    # A Mosquitto that is not a system package has neither /etc/mosquitto nor an AppArmor profile.
    with suppress(FileNotFoundError, PermissionError):
        syscalls.unshare_mounts()
        syscalls.mount("tmpfs", str(_USUAL_CONFIG.parent), "tmpfs")
        config = shutil.copyfile(config, _USUAL_CONFIG)
        apparmor.log_as(log, "mosquitto/mosquitto.log")
    os.execv(program, [program, "-c", str(config)])

"""Runs the `exec` lines of a lab's file that are not read as data, when the user has asked."""

import shlex
import subprocess

from lsrd.errors import Failure
from lsrd.lab.lab import Lab

PATIENCE = 60.0


def run_commands(lab: Lab) -> None:
    """As in containerlab, a line is split into words, and no shell sees it."""
    for name, node in lab.plan.nodes.items():
        for line in node.commands:
            try:
                with lab.inside(name), lab.log_path(name).open("ab") as log:
                    subprocess.run(
                        shlex.split(line),
                        stdin=subprocess.DEVNULL,
                        stdout=log,
                        stderr=log,
                        timeout=PATIENCE,
                        check=True,
                    )
            except (OSError, ValueError, subprocess.SubprocessError) as error:
                raise Failure(f"{name}: {line}: {error}{lab.files.log_tail(name)}") from None

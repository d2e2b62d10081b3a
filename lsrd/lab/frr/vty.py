"""Sends CLI commands to one FRR daemon over its vty socket, as vtysh does, and returns their
output.

That is much faster than starting vtysh.
"""

import os
import socket
from collections.abc import Iterable
from pathlib import Path

from lsrd.errors import Failure

_TIMEOUT = 10.0
_END = bytes(3)
"""The marker between a command's output and its status byte."""


class CommandRefused(Failure):
    """The daemon answered a command with an error."""


def run_vty_commands(path: Path, commands: Iterable[str]) -> str:
    """Return what the last command prints. Raises OSError if the daemon does not answer."""
    with socket.socket(socket.AF_UNIX) as vty:
        vty.settimeout(_TIMEOUT)
        folder = os.open(path.parent, os.O_RDONLY)  # a socket's path is limited to 107 bytes
        try:
            vty.connect(f"/proc/self/fd/{folder}/{path.name}")
        finally:
            os.close(folder)
        return [_run(vty, command) for command in ("enable", *commands)][-1]


def _run(vty: socket.socket, command: str) -> str:
    vty.sendall(command.encode() + b"\0")
    answer = bytearray()
    while answer[-4:-1] != _END:
        if not (more := vty.recv(1 << 16)):
            raise ConnectionResetError("it hung up")
        answer += more
    text = answer[:-4].decode(errors="replace")
    if answer[-1]:
        raise CommandRefused(f'FRR refuses "{command}": {text.strip()}')
    return text

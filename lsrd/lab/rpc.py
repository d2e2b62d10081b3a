"""Carries remote procedure calls between a lab's processes: from a command to the supervisor, and
from a `Lab` to its launcher.

A call and its answer are each one line of JSON on a Unix socket, as on a daemon's control socket.
"""

import json
import select
import socket
import threading
from collections.abc import Callable, Mapping
from contextlib import suppress
from typing import Any

from lsrd.errors import BadInput, Failure

Handlers = Mapping[str, Callable[..., object]]


class Disconnected(Failure):
    """The process at the other end has exited, or does not answer."""


class RpcChannel:
    """One end of a connection. `peer` names the other end in error messages."""

    def __init__(self, connection: socket.socket, peer: str) -> None:
        self.connection = connection
        self._peer = peer
        self._lines = connection.makefile("rb")
        self._lock = threading.Lock()

    def call(self, command: str, **arguments: object) -> Any:
        """Make a call and return its result. A failure at the other end is raised here."""
        with self._lock:
            self._send({"command": command, **arguments})
            answer = self._receive()
        if "error" in answer:
            raise (BadInput if answer["status"] == BadInput.exit_status else Failure)(
                answer["error"]
            )
        return answer["result"]

    def answer(self, handlers: Handlers) -> None:
        """Wait for one call, run its handler, and send back the result or the failure."""
        arguments = self._receive()
        try:
            if not (handler := handlers.get(arguments.pop("command"))):
                raise Failure("another version of lsrd started this lab; take it down and up again")
            answer = {"result": handler(**arguments)}
        except (Failure, OSError) as error:
            answer = {"error": str(error), "status": getattr(error, "exit_status", 1)}
        self._send(answer)

    def is_readable(self, within: float = 0.0) -> bool:
        """Tell whether a call arrives, or the other end closes, within so many seconds."""
        poll = select.poll()
        poll.register(self.connection, select.POLLIN)
        return bool(poll.poll(within * 1000))

    def hang_up(self) -> None:
        """Say that no more calls will come, and wait for the other side to close."""
        with suppress(OSError):
            self.connection.shutdown(socket.SHUT_WR)
            self._lines.read()
        self.close()

    def close(self) -> None:
        self._lines.close()
        self.connection.close()

    def _send(self, message: object) -> None:
        try:
            self.connection.sendall(json.dumps(message).encode() + b"\n")
        except OSError:
            raise Disconnected(f"{self._peer} has gone") from None

    def _receive(self) -> Any:
        try:
            return json.loads(self._lines.readline())
        except TimeoutError:
            raise Disconnected(f"{self._peer} does not answer") from None
        except (OSError, ValueError):
            raise Disconnected(f"{self._peer} has gone") from None

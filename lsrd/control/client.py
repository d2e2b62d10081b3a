"""Sends requests to the daemon in the caller's network namespace, over its Unix control socket.

A request is one line of JSON, `{"command": ..., ...}`. Each answer is one line too: `{"result":
...}`, or `{"error": text, "status": exit status}`.
"""

import errno
import json
import socket
import struct
from collections.abc import Iterator
from typing import Any, NamedTuple

from lsrd.errors import BadInput, Failure

ADDRESS = "\0lsrd"
"""An abstract socket name. It is private to a network namespace, and vanishes with its process."""

TIMEOUT = 10.0
"""Seconds to wait for the other end of the control socket."""


class NoDaemon(Failure):
    """Nothing listens on the control socket."""


class PeerCredentials(NamedTuple):
    pid: int
    uid: int
    gid: int


def peer_credentials(connection: socket.socket) -> PeerCredentials:
    """Return the process and user at the other end of a Unix socket, as the kernel reports them."""
    credentials = connection.getsockopt(socket.SOL_SOCKET, socket.SO_PEERCRED, 12)
    return PeerCredentials(*struct.unpack("iII", credentials))


def connect() -> socket.socket:
    """Connect to this namespace's daemon. The connection survives a later change of namespace."""
    connection = socket.socket(socket.AF_UNIX, socket.SOCK_STREAM)
    connection.settimeout(TIMEOUT)
    try:
        connection.connect(ADDRESS)
    except OSError as error:
        connection.close()
        if isinstance(error, ConnectionRefusedError):
            raise NoDaemon(
                "no lsrd runs in this network namespace; start one with `lsrd run --config FILE`,"
                " or enter a lab's with `lsrd lab exec NODE -- lsrd ...`"
            ) from None
        raise Failure(f"cannot reach the daemon: {error}") from None
    return connection


def is_running() -> bool:
    """Tell whether a daemon runs in this network namespace. It need not answer."""
    with socket.socket(socket.AF_UNIX, socket.SOCK_STREAM | socket.SOCK_NONBLOCK) as probe:
        return probe.connect_ex(ADDRESS) in (0, errno.EAGAIN)


def ask(command: str, **arguments: object) -> Any:
    """Send one request, and return its result."""
    for result in follow(command, **arguments):
        return result
    raise Failure("the daemon closed the connection without an answer")


def await_result(command: str, **arguments: object) -> Any:
    """Send a slow request, which the daemon first acknowledges with None, and return its result."""
    for result in follow(command, **arguments):
        if result is not None:
            return result
    raise Failure("the daemon closed the connection without an answer")


def follow(command: str, **arguments: object) -> Iterator[Any]:
    """Send one request, and yield results until the daemon closes the connection."""
    with connect() as connection, connection.makefile("rb") as answers:
        try:
            connection.sendall(json.dumps({"command": command, **arguments}).encode() + b"\n")
            for line in answers:
                connection.settimeout(None)  # the daemon is alive, and later answers may take long
                yield _result(line)
        except TimeoutError:
            raise Failure(f"the daemon did not answer within {TIMEOUT:g} s") from None
        except ConnectionError as error:
            raise Failure(f"lost the connection to the daemon: {error.strerror}") from None


def _result(line: bytes) -> Any:
    try:
        answer = json.loads(line)
        if "error" not in answer:
            return answer["result"]
        kind = BadInput if answer["status"] == BadInput.exit_status else Failure
    except (ValueError, KeyError, TypeError):
        raise Failure("the answer on the control socket was cut short, or is not lsrd's") from None
    raise kind(answer["error"])

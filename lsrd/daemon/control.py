"""Serves the control socket, through which commands such as `lsrd show` reach the daemon.

Any user in the network namespace may read state. Only root and the daemon's own user may change it.
`lsrd.control.client` is the other end, and describes the protocol.
"""

import asyncio
import errno
import json
import os
import socket
from collections.abc import Awaitable, Callable, Iterable, Mapping
from contextlib import suppress
from itertools import islice
from typing import Any, NamedTuple

from lsrd.control.client import ADDRESS, TIMEOUT, connect, peer_credentials
from lsrd.errors import BadInput, Failure

MAX_REQUEST = 4096
MAX_CLIENTS = 32
"""Other users are counted separately, so that they cannot lock the daemon's owner out."""
MAX_BACKLOG = 1 << 20
"""Bytes by which a client that follows updates may fall behind before it misses lines."""

_ROWS_PER_CHUNK = 512


class ControlConnection:
    """One client's connection, which carries one request and its answers."""

    def __init__(self, reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
        self._reader = reader
        self._writer = writer
        self._missed = 0

    def answer(self, result: object) -> None:
        self._write({"result": result})

    async def answer_in_chunks(self, rows: Iterable[object]) -> None:
        """Send a long list as one answer, and let the router run between its chunks."""
        rest, before = iter(rows), b""
        self._writer.write(b'{"result": [')
        while part := list(islice(rest, _ROWS_PER_CHUNK)):
            self._writer.write(before + json.dumps(part).encode()[1:-1])
            before = b", "
            await asyncio.wait_for(self._writer.drain(), TIMEOUT)
            await asyncio.sleep(0)  # drain() yields only if the buffer is full
        self._writer.write(b"]}\n")

    def refuse(self, failure: Failure) -> None:
        """Answer with an error and its exit status."""
        self._write({"error": str(failure), "status": failure.exit_status})

    def send_update(self, line: Mapping[str, object]) -> None:
        """Send one of a series of answers. A slow client misses some, and is told how many."""
        if self._writer.transport.get_write_buffer_size() > MAX_BACKLOG:
            self._missed += 1
        else:
            missed, self._missed = self._missed, 0
            self.answer({**line, "missed": missed} if missed else line)

    async def wait_for_disconnect(self) -> None:
        while await self._reader.read(MAX_REQUEST):
            pass

    def _write(self, line: object) -> None:
        if not self._writer.is_closing():
            self._writer.write(json.dumps(line).encode() + b"\n")


class ControlCommand(NamedTuple):
    """A command's handler, and whether only root and the daemon's own user may run it."""

    run: Callable[[ControlConnection, dict[str, Any]], Awaitable[None]]
    is_privileged: bool = False


def bind_control_socket() -> socket.socket:
    """Return the listening socket, or raise `Failure` if this namespace already has a daemon."""
    listener = socket.socket(socket.AF_UNIX, socket.SOCK_STREAM)
    try:
        listener.bind(ADDRESS)
    except OSError as error:
        listener.close()
        if error.errno != errno.EADDRINUSE:
            raise
        who = ""
        with suppress(Failure), connect() as connection:
            pid, uid, _ = peer_credentials(connection)
            who = f" (process {pid}, user {uid})"
        raise Failure(
            f"an lsrd already runs in this network namespace{who}; end it with `lsrd stop`"
        ) from None
    listener.listen(MAX_CLIENTS)
    return listener


class ControlServer:
    """Reads each client's request, checks its permission, and runs the command's handler."""

    def __init__(self, commands: Mapping[str, ControlCommand]) -> None:
        self._commands = commands
        self._clients = {True: 0, False: 0}  # by whether they are trusted

    async def serve(self, listener: socket.socket) -> asyncio.Server:
        return await asyncio.start_unix_server(self._serve, sock=listener, limit=MAX_REQUEST)

    async def _serve(self, reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
        client = ControlConnection(reader, writer)
        trusted = peer_credentials(writer.get_extra_info("socket")).uid in (0, os.geteuid())
        self._clients[trusted] += 1
        try:
            try:
                if self._clients[trusted] > MAX_CLIENTS:
                    raise Failure(f"the daemon has its limit of {MAX_CLIENTS} clients; try again")
                await self._dispatch(client, await _read_request(reader), trusted)
            except Failure as failure:
                client.refuse(failure)
            writer.close()
            await asyncio.wait_for(writer.wait_closed(), TIMEOUT)
        except (OSError, asyncio.CancelledError):  # client gone or stuck, or daemon stopping
            pass
        finally:
            self._clients[trusted] -= 1
            if not writer.is_closing() or writer.transport.get_write_buffer_size():
                writer.transport.abort()

    async def _dispatch(
        self, client: ControlConnection, request: dict[str, Any], trusted: bool
    ) -> None:
        name = str(request.get("command"))
        command = self._commands.get(name)
        if command is None:
            raise BadInput(f'unknown command "{name}"; use {", ".join(self._commands)}')
        if command.is_privileged and not trusted:
            raise Failure(f"only root or the daemon's own user may use `lsrd {name}`")
        await command.run(client, request)


async def _read_request(reader: asyncio.StreamReader) -> dict[str, Any]:
    try:
        line = await asyncio.wait_for(reader.readline(), TIMEOUT)
    except ValueError:  # the line is too long
        line = b""
    return parse_request(line)


def parse_request(line: bytes) -> dict[str, Any]:
    """Return the JSON object on a request's line, or raise `BadInput`."""
    try:
        request = json.loads(line)
        json.dumps(request, ensure_ascii=False).encode()  # an argument's stray byte is a surrogate
    except UnicodeError:
        raise BadInput("the request has a word that is not UTF-8 text") from None
    except (ValueError, RecursionError):
        request = None
    if not isinstance(request, dict):
        raise BadInput(f"a request is a JSON object on one line of at most {MAX_REQUEST} bytes")
    return request

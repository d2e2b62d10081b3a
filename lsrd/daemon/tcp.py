"""Gives the daemon's protocols real TCP connections on asyncio, as LDP needs for its sessions.

Protocols send and receive message objects. This module listens and connects, and converts between
messages and the byte stream with the codec of the TCP port.
"""

import asyncio
import os
import socket
from collections.abc import Callable, Coroutine
from ipaddress import ip_address
from typing import Any, cast

from lsrd.core.host import Connection, ConnectionHandler
from lsrd.core.message import Message
from lsrd.forwarding.entry import Address
from lsrd.router import wire

MAX_BACKLOG = 16 << 20
"""Bytes that a peer may leave unread before its connection is dropped."""

_READ_SIZE = 16 << 10  # bytes read before every other socket and timer gets its turn
_CONNECT_TIME = 3.0  # so that a lost SYN does not wait out TCP's long back-off
_LINGER = 2.0
_NETWORK_CONTROL = 0xC0

DebugHook = Callable[[str, str, Message], None]
"""Reports a message to `lsrd debug`. It takes "in" or "out", the remote end, and the message."""


class _Connection(asyncio.BufferedProtocol):
    """One TCP connection, which passes decoded messages to a protocol's `Endpoint`."""

    remote: Address

    def __init__(self, port: int, debug: DebugHook, made: Callable[["_Connection"], None]) -> None:
        self.endpoint: ConnectionHandler | None = None
        """The protocol's receiver, or None once either side has closed."""
        self._codec = wire.stream_codec(port)
        self._read = self._codec.reader()
        self._debug = debug
        self._made = made
        self._buffer = memoryview(bytearray(_READ_SIZE))
        self._transport: asyncio.Transport | None = None
        self._is_closed = False

    def send(self, message: Message) -> None:
        if self._transport and not self._is_closed and not self._transport.is_closing():
            self._debug("out", str(self.remote), message)
            self._transport.write(self._codec.write(message))
            if self._transport.get_write_buffer_size() > MAX_BACKLOG:
                self._transport.abort()

    def close(self) -> None:
        """Send a FIN, and keep reading for a moment.

        Closing a socket with unread input sends a reset, which could discard the last messages
        sent.
        """
        self.endpoint, was_closed, self._is_closed = None, self._is_closed, True
        if self._transport and not was_closed and not self._transport.is_closing():
            try:
                self._transport.write_eof()
            except OSError:
                self._transport.abort()
            asyncio.get_running_loop().call_later(_LINGER, self._transport.abort)

    def connection_made(self, transport: asyncio.BaseTransport) -> None:
        self._transport = cast(asyncio.Transport, transport)
        peer = transport.get_extra_info("peername")
        if self._is_closed or not peer:
            self._transport.abort()
        else:
            self.remote = ip_address(peer[0])
            self._made(self)

    def get_buffer(self, sizehint: int) -> memoryview:
        return self._buffer

    def buffer_updated(self, nbytes: int) -> None:
        for message in self._read(bytes(self._buffer[:nbytes])) if self.endpoint else ():
            if self.endpoint:
                self._debug("in", str(self.remote), message)
                self.endpoint.on_data(message)

    def connection_lost(self, exc: Exception | None) -> None:
        endpoint, self.endpoint = self.endpoint, None
        if endpoint:
            endpoint.on_close(str(exc) if exc else None)


class TcpStreams:
    """The `Streams` of a live router: its listening sockets and its outgoing connections."""

    def __init__(self, debug: DebugHook) -> None:
        self._debug = debug
        self._listeners: dict[int, socket.socket] = {}
        self._tasks: set[asyncio.Task[None]] = set()

    def listen(self, port: int, accept: Callable[[Connection], ConnectionHandler]) -> str | None:
        try:
            listener = socket.create_server(("", port))
        except OSError as error:
            cause = error.strerror.partition(" (")[0] if error.strerror else error
            return f"TCP port {port}: {cause}"

        def made(connection: _Connection) -> None:
            connection.endpoint = accept(connection)

        self._listeners[port] = _with_options(listener)
        asyncio.get_running_loop().add_reader(listener, self._accept, port, made)
        return None

    def stop_listening(self, port: int) -> None:
        with self._listeners.pop(port) as listener:
            asyncio.get_running_loop().remove_reader(listener)

    def connect(
        self, local: Address, remote: Address, port: int, endpoint: ConnectionHandler
    ) -> Connection:
        connection = _Connection(port, self._debug, lambda _: endpoint.on_open())
        connection.endpoint, connection.remote = endpoint, remote
        self._spawn(self._dial(connection, local, port))
        return connection

    def _accept(self, port: int, made: Callable[[_Connection], None]) -> None:
        try:
            accepted, _ = self._listeners[port].accept()
        except OSError:  # the peer has already disconnected
            return
        self._spawn(self._attach(_Connection(port, self._debug, made), _with_options(accepted)))

    async def _dial(self, connection: _Connection, local: Address, port: int) -> None:
        outgoing = _with_options(socket.socket())
        try:
            outgoing.bind((str(local), 0))
            async with asyncio.timeout(_CONNECT_TIME):
                remote = str(connection.remote), port
                await asyncio.get_running_loop().sock_connect(outgoing, remote)
        except OSError as error:
            outgoing.close()
            cause = os.strerror(error.errno) if error.errno else "No answer"
            connection.connection_lost(OSError(f"from {local} to {connection.remote}: {cause}"))
        else:
            await self._attach(connection, outgoing)

    async def _attach(self, connection: _Connection, connected: socket.socket) -> None:
        await asyncio.get_running_loop().create_connection(lambda: connection, sock=connected)

    def _spawn(self, job: Coroutine[Any, Any, None]) -> None:
        task = asyncio.create_task(job)
        self._tasks.add(task)
        task.add_done_callback(self._tasks.discard)


def _with_options(stream: socket.socket) -> socket.socket:
    stream.setblocking(False)
    stream.setsockopt(socket.IPPROTO_IP, socket.IP_TOS, _NETWORK_CONTROL)
    stream.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
    return stream

"""Gives the daemon's protocols real TCP connections on asyncio, as LDP needs for its sessions.

Protocols send and receive message objects. This module listens and connects, and converts between
messages and the byte stream with the codec of the TCP port.
"""

import asyncio
import errno
import os
import socket
from collections.abc import Callable, Coroutine, Mapping
from contextlib import ExitStack, suppress
from ipaddress import IPv4Address, IPv4Network, ip_address
from typing import Any, cast

from lsrd.core.message import Message
from lsrd.core.tcp import (
    CONNECT_TIME,
    NO_ANSWER,
    Acceptor,
    Connection,
    ConnectionHandler,
    Md5Keys,
    key_for,
)
from lsrd.daemon import tcp_md5
from lsrd.forwarding.entry import Address
from lsrd.router import wire

MAX_BACKLOG = 16 << 20
"""Bytes that a peer may leave unread before its connection is dropped."""

_READ_SIZE = 16 << 10  # bytes read before every other socket and timer gets its turn
_ACCEPT_QUEUE = 128
_LINGER = 2.0
_NETWORK_CONTROL = 0xC0

DebugHook = Callable[[str, str, Message], None]
"""Reports a message to `lsrd debug`. It takes "in" or "out", the remote end, and the message."""


class _Connection(asyncio.BufferedProtocol):
    """One TCP connection, which passes decoded messages to a protocol's `ConnectionHandler`."""

    remote: Address
    md5_key: bytes | None = None

    def __init__(self, port: int, debug: DebugHook, made: Callable[["_Connection"], None]) -> None:
        self.endpoint: ConnectionHandler | None = None
        """The protocol's receiver, or None once either side has closed."""
        self.dialling: asyncio.Task[None] | None = None
        """The attempt to connect, while it lasts."""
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
        if self.dialling:  # or its SYN would be sent again, perhaps with an outdated key
            self.dialling.cancel()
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


class _Listener:
    """A listening socket with its TCP MD5 keys, and the tap that shows which SYNs they refuse."""

    def __init__(
        self, port: int, acceptor: Acceptor, accepted: Callable[[socket.socket, bytes | None], None]
    ) -> None:
        """`accepted` is given each new connection's socket, and the key that signs it."""
        self._port = port
        self._acceptor = acceptor
        self._accepted = accepted
        self._keys: dict[IPv4Network, bytes] = {}
        loop = asyncio.get_running_loop()
        with ExitStack() as undo:
            self._socket = undo.enter_context(
                socket.create_server(("", port), backlog=_ACCEPT_QUEUE)
            )
            self._tap = undo.enter_context(tcp_md5.open_syn_tap(port))
            for each, read in (_with_options(self._socket), self._accept), (self._tap, self._check):
                loop.add_reader(each, read)
                undo.callback(loop.remove_reader, each)
            self.close = undo.pop_all().close

    def set_keys(self, wanted: Md5Keys) -> str | None:
        if wanted == self._keys:
            return None
        keys, problem = dict(self._keys), None
        for prefix, key in wanted.items() - keys.items():
            try:
                tcp_md5.set_key(self._socket, prefix, key)
                keys[prefix] = key
            except OSError as error:
                is_full = error.errno == errno.ENOMEM
                cause = "raise the sysctl net.core.optmem_max" if is_full else error.strerror
                problem = f"the kernel took no TCP MD5 key for {prefix}; {cause}"
        for prefix in keys.keys() - wanted.keys():  # last, so that no moment is unprotected
            tcp_md5.set_key(self._socket, prefix, b"")
            del keys[prefix]
        for _ in range(_ACCEPT_QUEUE + 1):  # the queued connections were made with the old keys
            if not self._accept():
                break
        self._keys = keys
        return problem

    def _accept(self) -> bool:
        try:
            stream, (remote, _) = self._socket.accept()
        except OSError:  # none waits, or the peer has already disconnected
            return False
        self._accepted(_with_options(stream), key_for(self._keys, IPv4Address(remote)))
        return True

    def _check(self) -> None:
        with suppress(BlockingIOError):
            packet = self._tap.recv(0xFFFF)
            if fault := tcp_md5.check_syn(packet, self._port, self._keys):
                self._acceptor.on_bad_signature(IPv4Address(packet[12:16]), fault)


class TcpStreams:
    """The `Streams` of a live router: its listening sockets and its outgoing connections."""

    def __init__(self, debug: DebugHook) -> None:
        self.md5_keys: Mapping[str, bytes] = {}
        """The key in each password file. The daemon sets this before a start or a reload."""
        self._debug = debug
        self._listeners: dict[int, _Listener] = {}
        self._tasks: set[asyncio.Task[None]] = set()

    def listen(self, port: int, acceptor: Acceptor) -> str | None:
        def made(connection: _Connection) -> None:
            connection.endpoint = acceptor.on_connection(connection)

        def accepted(stream: socket.socket, md5_key: bytes | None) -> None:
            connection = _Connection(port, self._debug, made)
            connection.md5_key = md5_key
            self._spawn(self._attach(connection, stream))

        try:
            self._listeners[port] = _Listener(port, acceptor, accepted)
        except OSError as error:
            cause = error.strerror.partition(" (")[0] if error.strerror else error
            return f"TCP port {port}: {cause}"
        return None

    def set_md5_keys(self, port: int, keys: Md5Keys) -> str | None:
        return self._listeners[port].set_keys(keys)

    def stop_listening(self, port: int) -> None:
        self._listeners.pop(port).close()

    def connect(
        self,
        local: Address,
        remote: Address,
        port: int,
        endpoint: ConnectionHandler,
        md5_key: bytes | None = None,
    ) -> Connection:
        connection = _Connection(port, self._debug, lambda _: endpoint.on_open())
        connection.endpoint, connection.remote, connection.md5_key = endpoint, remote, md5_key
        connection.dialling = self._spawn(self._dial(connection, local, port))
        return connection

    def md5_key_in(self, password_file: str) -> bytes:
        return self.md5_keys[password_file]

    async def _dial(self, connection: _Connection, local: Address, port: int) -> None:
        outgoing = _with_options(socket.socket())
        try:
            if connection.md5_key:
                tcp_md5.set_key(outgoing, IPv4Network(connection.remote), connection.md5_key)
            outgoing.bind((str(local), 0))
            async with asyncio.timeout(CONNECT_TIME):
                remote = str(connection.remote), port
                await asyncio.get_running_loop().sock_connect(outgoing, remote)
        except asyncio.CancelledError:
            outgoing.close()
            raise
        except OSError as error:
            outgoing.close()
            connection.dialling = None
            cause = os.strerror(error.errno) if error.errno else NO_ANSWER
            connection.connection_lost(OSError(f"from {local} to {connection.remote}: {cause}"))
        else:
            connection.dialling = None
            await self._attach(connection, outgoing)

    async def _attach(self, connection: _Connection, connected: socket.socket) -> None:
        await asyncio.get_running_loop().create_connection(lambda: connection, sock=connected)

    def _spawn(self, job: Coroutine[Any, Any, None]) -> asyncio.Task[None]:
        task = asyncio.create_task(job)
        self._tasks.add(task)
        task.add_done_callback(self._tasks.discard)
        return task


def _with_options(stream: socket.socket) -> socket.socket:
    stream.setblocking(False)
    stream.setsockopt(socket.IPPROTO_IP, socket.IP_TOS, _NETWORK_CONTROL)
    stream.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
    return stream

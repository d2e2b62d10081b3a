"""Gives the daemon's protocols real UDP sockets on asyncio, as LSP ping needs for its replies.

Protocols send and receive message objects. This module encodes and decodes them with the codec of
the UDP port.
"""

import asyncio
import socket
from collections.abc import Callable
from ipaddress import IPv4Address
from struct import pack

from lsrd.core.host import UdpDestination
from lsrd.core.message import Malformed, Message
from lsrd.daemon.tcp import DebugHook
from lsrd.router import wire

_LARGEST = 0xFFFF
_BUFFER = 4 << 20  # all the leaves of a tree answer at once
_ROUTER_ALERT = bytes((0x94, 4, 0, 0))  # RFC 2113


class UdpDatagrams:
    """The `Datagrams` of a live router: one socket for each port, bound to the router id."""

    def __init__(
        self, address: IPv4Address, debug: DebugHook, refuse: Callable[[str], None]
    ) -> None:
        """`refuse` is called with the reason when a datagram cannot be decoded."""
        self._address = str(address)
        self._debug = debug
        self._refuse = refuse
        self._sockets: dict[int, socket.socket] = {}

    def open(self, port: int, receive: Callable[[Message], None]) -> str | None:
        if port in self._sockets:
            return None
        sock = socket.socket(type=socket.SOCK_DGRAM | socket.SOCK_NONBLOCK)
        try:
            sock.bind((self._address, port))
        except OSError as error:
            sock.close()
            return f"UDP port {port} of {self._address}: {error.strerror}"
        sock.setsockopt(socket.IPPROTO_IP, socket.IP_TTL, 255)
        sock.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, _BUFFER)
        self._sockets[port] = sock
        asyncio.get_running_loop().add_reader(sock, self._read, port, receive)
        return None

    def send(self, port: int, message: Message, envelope: UdpDestination) -> str | None:
        ancillary = [(socket.IPPROTO_IP, socket.IP_TOS, pack("i", envelope.tos))]
        if envelope.router_alert:
            ancillary.append((socket.IPPROTO_IP, socket.IP_RETOPTS, _ROUTER_ALERT))
        data, address = wire.udp_codec(port).write(message), str(envelope.address)
        try:
            self._sockets[port].sendmsg([data], ancillary, 0, (address, envelope.port))
        except OSError as error:
            return error.strerror
        self._debug("out", address, message)
        return None

    def _read(self, port: int, receive: Callable[[Message], None]) -> None:
        try:
            data, (source, _) = self._sockets[port].recvfrom(_LARGEST)
            message = wire.udp_codec(port).read(IPv4Address(source), data)
        except OSError:  # the datagram had a bad checksum
            return
        except Malformed as fault:
            self._refuse(f"from {source} to UDP port {port}: {fault}")
            return
        if message:
            self._debug("in", source, message)
            receive(message)

"""Tells a data plane by which interfaces the router's own programs send multicast or broadcast.

A tap on an interface slows every forwarded copy down, so an interface gets one only when a program
needs it. Netfilter's output hook sees only the router's own packets. There an nftables table queues
those that lsrd might forward, if they leave by one of its interfaces that has no tap. The daemon
lets them go on once it has added one. No other packet ever waits. The table also logs the kernel's
IGMP and MLD reports on those interfaces, which a tap would otherwise show.
"""

import asyncio
import errno
import logging
import socket
from collections import Counter
from collections.abc import Awaitable, Callable, Collection
from contextlib import suppress
from struct import pack

from pyroute2.netlink import NETLINK_NETFILTER

from lsrd.dataplane import netfilter, sockets
from lsrd.dataplane.netfilter import ACCEPT, HEADER, NUMBER, fields, message, request
from lsrd.dataplane.netlink import attributes
from lsrd.forwarding.drops import Drop
from lsrd.forwarding.local import LOCAL_PORT

log = logging.getLogger("lsrd.dataplane")

MAX_WAITING = 4096
"""The most packets that wait for a tap. Further ones go on their way, and lsrd misses them."""

# From linux/netfilter/nfnetlink_queue.h and nfnetlink_log.h.
_QUEUED, _VERDICT, _QUEUE_CONFIG, _LOGGED, _LOG_CONFIG = 0x300, 0x301, 0x302, 0x400, 0x401
_BIND, _COPY_META, _FAIL_OPEN, _KEEP_BATCHES = 1, 1, 1, 4
_PACKET_ID, _OUTGOING_INDEX = 1, 6


class SenderWatch:
    """Tracks which interfaces need a tap. If nftables cannot queue packets, they all do."""

    def __init__(self, drops: Counter[Drop], tap: Callable[[int], Awaitable[None]]) -> None:
        """`tap` gets the index of an interface that has come to need one."""
        self._drops = drops
        self._tap = tap
        self.on_report: Callable[[], object] | None = None
        """Is called when the kernel sends an IGMP or MLD report."""
        self._senders = {LOCAL_PORT.index}
        self._ports: set[int] = set()
        self._readable = asyncio.Event()
        self._sockets: list[socket.socket] = []
        self._task: asyncio.Task[None] | None = None
        try:
            self._open()
        except OSError as error:
            self._close_sockets()
            log.info(
                "nftables cannot queue packets (%s), so every interface is tapped for this router's"
                " programs, which slows forwarding by up to a tenth",
                error.strerror,
            )
        else:
            asyncio.get_running_loop().add_reader(self._events, self._readable.set)
            self._task = asyncio.create_task(self._run())

    def needs_tap(self, index: int) -> bool:
        return not self._sockets or index in self._senders

    def watch(self, index: int) -> None:
        """Queue the packets that programs send by an interface, unless it needs a tap already."""
        if not self.needs_tap(index) and not self._change_untapped(index, is_member=True):
            self._senders.add(index)

    def unwatch(self, index: int) -> None:
        self._change_untapped(index, is_member=False)

    def add(self, index: int) -> None:
        """Note that an interface has a tap."""
        self._senders.add(index)
        self.unwatch(index)

    def set_broadcast_ports(self, ports: Collection[int]) -> None:
        """Queue the broadcasts to these UDP ports. Others, such as DHCP's, never wait."""
        for port in self._ports.symmetric_difference(ports):
            self._change_set(netfilter.port_change(port, is_member=port in ports))
        self._ports = set(ports)

    async def close(self) -> None:
        if task := self._task:
            self._task = None
            loop = asyncio.get_running_loop()
            loop.remove_reader(self._events)
            task.cancel()
            await asyncio.wait([task])
            await loop.run_in_executor(None, self._close_sockets)  # it takes an RCU grace period

    def _open(self) -> None:
        for _ in range(2):
            kind = socket.SOCK_RAW | socket.SOCK_NONBLOCK
            self._sockets.append(socket.socket(socket.AF_NETLINK, kind, NETLINK_NETFILTER))
        self._events, self._owner = self._sockets
        sockets.set_buffer(self._events, socket.SO_RCVBUF, sockets.BUFFER)
        only_headers, flags = pack("!IBx", 0, _COPY_META), _FAIL_OPEN | _KEEP_BATCHES
        queue = fields(pack("B3x", _BIND), only_headers, MAX_WAITING, flags, flags)
        request(self._events, message(_QUEUE_CONFIG, queue, NUMBER))
        group = fields(bytes([_BIND]), only_headers, None, None, 1)  # each packet at once
        request(self._events, message(_LOG_CONFIG, group, NUMBER))
        request(self._owner, netfilter.new_tables())

    def _close_sockets(self) -> None:
        while self._sockets:  # the tables go first
            self._sockets.pop().close()

    def _change_untapped(self, index: int, is_member: bool) -> bool:
        return self._change_set(netfilter.untapped_change(index, is_member))

    def _change_set(self, change: bytes) -> bool:
        """Add an element to a set, or delete it. Tell if that was done."""
        with suppress(OSError):  # there is no such element, or the tables have been closed
            if self._sockets:
                request(self._owner, change)
                return True
        return False

    async def _run(self) -> None:
        try:
            await self._serve()
        except Exception:  # without a reader, the programs' packets would wait for ever
            log.exception("cannot go on watching for this router's programs")
            asyncio.get_running_loop().remove_reader(self._events)
            self._task = None
            self._close_sockets()

    async def _serve(self) -> None:
        """Release the queued packets in order, each once its interface is tapped.

        Queueing on an interface stops only when no packet waits, or newer ones could overtake.
        """
        tapped: list[int] = []
        while await self._readable.wait():
            self._readable.clear()
            for _ in range(MAX_WAITING):
                if queued := self._next_queued():
                    packet, index = queued
                    if index not in self._senders:
                        self._senders.add(index)
                        await self._tap(index)
                        tapped.append(index)
                    self._release(packet)
                elif tapped:
                    self.add(tapped.pop())
                else:
                    break
            else:  # a program sends faster than the daemon releases
                while tapped:
                    self.add(tapped.pop())

    def _next_queued(self) -> tuple[bytes, int] | None:
        """Return the id and the interface of the next queued packet. Pass on any reports."""
        for _ in range(MAX_WAITING):
            try:
                event = self._events.recv(4096)
            except OSError as error:
                if error.errno != errno.ENOBUFS:
                    break
                self._drops[Drop.OVERRUN] += 1  # the kernel does not say how many
                continue
            if (kind := HEADER.unpack_from(event)[1]) == _QUEUED:
                found = dict(attributes(event, HEADER.size))
                return found[_PACKET_ID][:4], int.from_bytes(found.get(_OUTGOING_INDEX, b""))
            if kind == _LOGGED and self.on_report:
                asyncio.get_running_loop().call_soon(self.on_report)
        return None

    def _release(self, packet: bytes) -> None:
        self._events.send(message(_VERDICT, fields(None, pack("!I", ACCEPT) + packet), NUMBER))

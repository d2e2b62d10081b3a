"""A packet socket on one interface, which deals only in frames as a wire would carry them."""

import asyncio
import errno
import logging
import socket
from collections import Counter
from collections.abc import Callable, Iterable
from struct import pack, unpack

from lsrd.dataplane import filters, offload
from lsrd.errors import Failure
from lsrd.forwarding.drops import Drop

log = logging.getLogger("lsrd.dataplane")

BUFFER = 4 << 20
"""Bytes that a socket asks for, each way. Without root, `rmem_max` and `wmem_max` cap it."""
TURN = 64
"""Frames read from one socket before every other socket and timer gets its turn."""
SO_RCVMARK = 75

_LARGEST = offload.VNET_HEADER.size + 0x10000 + 64
_ETH_P_ALL = 3
_SOL_PACKET = 263
_ADD_MEMBERSHIP, _STATISTICS, _VNET_HDR, _IGNORE_OUTGOING = 1, 6, 15, 23
_MR_ALLMULTI = 2
_SO_SNDBUFFORCE, _SO_RCVBUFFORCE = 32, 33


class PacketSocket:
    """It hears nothing until `listen`. What goes wrong is added to `drops`, and never raised."""

    def __init__(
        self, interface: str, drops: Counter[Drop], buffer: int = BUFFER, sending: int = BUFFER
    ) -> None:
        self._interface = interface
        self._drops = drops
        self._loop = asyncio.get_running_loop()
        self._priority = 0
        self._warned = False
        self._socket = _open()
        try:
            self._socket.setsockopt(_SOL_PACKET, _VNET_HDR, 1)
            self._socket.setsockopt(_SOL_PACKET, _IGNORE_OUTGOING, 1)
            self._enlarge(_SO_RCVBUFFORCE, socket.SO_RCVBUF, buffer)
            self._enlarge(_SO_SNDBUFFORCE, socket.SO_SNDBUF, sending)
            self._socket.bind((interface, 0))
        except OSError:
            self._socket.close()
            raise

    def listen(self, program: bytes, on_readable: Callable[[], object]) -> None:
        """Queue the frames that a filter takes. Called again, it changes the filter."""
        filters.attach(self._socket, program)
        if self._socket.getsockname()[1] != _ETH_P_ALL:
            self._socket.bind((self._interface, _ETH_P_ALL))
        self._loop.add_reader(self._socket, on_readable)

    def hear_every_group(self, index: int) -> None:
        """Open the card's multicast filter. The kernel undoes this when the socket goes."""
        self._socket.setsockopt(_SOL_PACKET, _ADD_MEMBERSHIP, pack("iHH8x", index, _MR_ALLMULTI, 0))

    def show_marks(self) -> None:
        self._socket.setsockopt(socket.SOL_SOCKET, SO_RCVMARK, 1)

    def receive(self) -> list[bytes] | None:
        """The frames that the next packet stands for, or None if no packet waits."""
        try:
            return self._finish(self._socket.recv(_LARGEST))
        except OSError as error:
            return self._excuse(error)

    def receive_marked(self) -> tuple[int, list[bytes]] | None:
        try:
            received, notes, _, _ = self._socket.recvmsg(_LARGEST, socket.CMSG_SPACE(4))
        except OSError as error:
            return None if self._excuse(error) is None else (0, [])
        return unpack("I", notes[0][2])[0], self._finish(received)

    def send(self, frame: bytes, priority: int) -> None:
        try:
            if priority != self._priority:
                self._socket.setsockopt(socket.SOL_SOCKET, socket.SO_PRIORITY, pack("I", priority))
                self._priority = priority
            self._socket.send(offload.NOTHING_LEFT + frame)
        except OSError:
            self._drops[Drop.SEND_FAILED] += 1

    def count_overruns(self) -> None:
        _, lost = unpack("II", self._socket.getsockopt(_SOL_PACKET, _STATISTICS, 8))
        if lost:  # reading has reset the kernel's count
            self._drops[Drop.OVERRUN] += lost

    def _enlarge(self, forced: int, capped: int, size: int) -> None:
        try:
            self._socket.setsockopt(socket.SOL_SOCKET, forced, size)
        except PermissionError:
            self._socket.setsockopt(socket.SOL_SOCKET, capped, size)

    def _finish(self, received: bytes) -> list[bytes]:
        frames = offload.wire_frames(received)
        if not frames:
            self._drops[Drop.MALFORMED] += 1
        return frames

    def _excuse(self, error: OSError) -> list[bytes] | None:
        if error.errno != errno.EINVAL:  # the queue is empty, or the link has gone down
            return None
        self._drops[Drop.MALFORMED] += 1
        if not self._warned:
            self._warned = True
            log.warning(
                "%s: this kernel cannot hand a sender's offloaded segments to a packet socket"
                " (UDP_SEGMENT needs Linux 6.2); at the sender, `ip link set DEV gso_max_segs 1`",
                self._interface,
            )
        return []

    @staticmethod
    async def close_all(sockets: Iterable["PacketSocket"]) -> None:
        """Side by side, since the kernel spends an RCU grace period on each."""
        closing = []
        for each in sockets:
            each.count_overruns()
            each._loop.remove_reader(each._socket)
            closing.append(each._loop.run_in_executor(None, each._socket.close))
        await asyncio.gather(*closing)


def check_permission() -> None:
    _open().close()


def _open() -> socket.socket:
    try:
        return socket.socket(socket.AF_PACKET, socket.SOCK_RAW | socket.SOCK_NONBLOCK, 0)
    except PermissionError:
        raise Failure(
            "packet sockets need CAP_NET_RAW; run as root, or in a user namespace (`unshare -Urn`)"
        ) from None

"""Wraps an AF_PACKET socket, with which a data plane sends and receives Ethernet frames.

Received frames are as a wire would carry them: any checksum or segmentation that the sender left to
its network card has been done.
"""

import asyncio
import errno
import logging
import socket
from collections import Counter
from collections.abc import Callable, Iterable, Iterator
from struct import pack, unpack

from lsrd.dataplane import filters, offload
from lsrd.errors import Failure
from lsrd.forwarding.drops import Drop

log = logging.getLogger("lsrd.dataplane")

BUFFER = 4 << 20
"""The bytes that a socket asks for in each of its buffers."""
READ_BATCH = 64
"""The frames that are read from one socket before other sockets and timers get their turn."""
SO_RCVMARK = 75

_MAX_PACKET = offload.VNET_HEADER.size + 0x10000 + 64
_ETH_P_ALL = 3
_SOL_PACKET = 263
_ADD_MEMBERSHIP, _STATISTICS, _VNET_HDR, _IGNORE_OUTGOING = 1, 6, 15, 23
_MR_ALLMULTI = 2
_FORCED = {socket.SO_SNDBUF: 32, socket.SO_RCVBUF: 33}  # SO_SNDBUFFORCE and SO_RCVBUFFORCE


class PacketSocket:
    """A packet socket on one interface. It receives nothing until `listen` is called.

    A failure to send or receive is counted in `drops`, and is never raised.
    """

    def __init__(self, interface: str, drops: Counter[Drop], send_buffer: int = BUFFER) -> None:
        self._interface = interface
        self._drops = drops
        self._loop = asyncio.get_running_loop()
        self._priority = 0
        self._warned = False
        self._socket = _open()
        try:
            self._socket.setsockopt(_SOL_PACKET, _VNET_HDR, 1)
            self._socket.setsockopt(_SOL_PACKET, _IGNORE_OUTGOING, 1)
            self._is_marked = mark_as_ours(self._socket)
            set_buffer(self._socket, socket.SO_RCVBUF, BUFFER)
            set_buffer(self._socket, socket.SO_SNDBUF, send_buffer)
            self._socket.bind((interface, 0))
        except OSError:
            self._socket.close()
            raise

    def listen(self, program: bytes, on_readable: Callable[[], object]) -> None:
        """Start receiving the frames that a filter accepts. A later call replaces the filter."""
        filters.attach(self._socket, program)
        if self._socket.getsockname()[1] != _ETH_P_ALL:
            self._socket.bind((self._interface, _ETH_P_ALL))
        self._loop.add_reader(self._socket, on_readable)

    def listen_to_outgoing(self, program: bytes, on_readable: Callable[[], object]) -> None:
        """Like `listen`, and also for the frames that leave, if lsrd can tell its own apart."""
        if self._is_marked:
            self._socket.setsockopt(_SOL_PACKET, _IGNORE_OUTGOING, 0)
            self.listen(program, on_readable)

    def enable_allmulti(self, index: int) -> None:
        """Make the card accept every multicast group, for as long as this socket is open."""
        self._socket.setsockopt(_SOL_PACKET, _ADD_MEMBERSHIP, pack("iHH8x", index, _MR_ALLMULTI, 0))

    def enable_marks(self) -> None:
        self._socket.setsockopt(socket.SOL_SOCKET, SO_RCVMARK, 1)

    def receive(self) -> list[bytes] | None:
        """Return the next packet as one frame or several segments, or None if no packet waits."""
        try:
            return self._finish(self._socket.recv(_MAX_PACKET))
        except OSError as error:
            return self._handle_error(error)

    def receive_batch(self) -> Iterator[bytes]:
        """Yield the frames that wait, until there have been about READ_BATCH."""
        left = READ_BATCH
        while left > 0 and (frames := self.receive()) is not None:
            left -= len(frames) or 1
            yield from frames

    def receive_marked(self) -> tuple[int, list[bytes]] | None:
        """Like `receive`, and also return the packet's mark. Call `enable_marks` first."""
        try:
            received, ancillary, _, _ = self._socket.recvmsg(_MAX_PACKET, socket.CMSG_SPACE(4))
        except OSError as error:
            return None if self._handle_error(error) is None else (0, [])
        return unpack("I", ancillary[0][2])[0], self._finish(received)

    def send(self, frame: bytes, priority: int) -> None:
        try:
            if priority != self._priority:
                self._socket.setsockopt(socket.SOL_SOCKET, socket.SO_PRIORITY, pack("I", priority))
                self._priority = priority
            self._socket.send(offload.NO_OFFLOADS + frame)
        except OSError:
            self._drops[Drop.SEND_FAILED] += 1

    def count_overruns(self) -> None:
        """Count the frames that the kernel has dropped because the receive buffer was full."""
        _, lost = unpack("II", self._socket.getsockopt(_SOL_PACKET, _STATISTICS, 8))
        if lost:  # reading has reset the kernel's count
            self._drops[Drop.OVERRUN] += lost

    def _finish(self, received: bytes) -> list[bytes]:
        frames = offload.wire_frames(received)
        if not frames:
            self._drops[Drop.MALFORMED] += 1
        return frames

    def _handle_error(self, error: OSError) -> list[bytes] | None:
        """Return what `receive` should return after a failed read."""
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
        """Close sockets in parallel, since the kernel spends an RCU grace period on each."""
        closing = []
        for each in sockets:
            each.count_overruns()
            each._loop.remove_reader(each._socket)
            closing.append(each._loop.run_in_executor(None, each._socket.close))
        await asyncio.gather(*closing)


def set_buffer(sock: socket.socket, option: int, size: int) -> None:
    """Set SO_SNDBUF or SO_RCVBUF. Only root may exceed the sysctl `wmem_max` or `rmem_max`."""
    try:
        sock.setsockopt(socket.SOL_SOCKET, _FORCED[option], size)
    except PermissionError:
        sock.setsockopt(socket.SOL_SOCKET, option, size)


def mark_as_ours(sender: socket.socket) -> bool:
    """Mark what a socket sends as lsrd's. Before Linux 5.17, that fails without CAP_NET_ADMIN."""
    try:
        sender.setsockopt(socket.SOL_SOCKET, socket.SO_MARK, filters.OUR_MARK)
    except PermissionError:
        return False
    return True


def check_permission() -> None:
    """Raise `Failure` unless this process may open packet sockets."""
    _open().close()


def _open() -> socket.socket:
    try:
        return socket.socket(socket.AF_PACKET, socket.SOCK_RAW | socket.SOCK_NONBLOCK, 0)
    except PermissionError:
        raise Failure(
            "packet sockets need CAP_NET_RAW; run as root, or in a user namespace (`unshare -Urn`)"
        ) from None

"""Implements the relay: one process that delays and drops frames where the kernel has no netem.

It reads each impaired direction from a packet socket on that direction's side device. When a frame
is due, the relay sends it on the same device, from which a filter returns it to the link.

The lab owns the sockets, and shares each direction's figures and counters with the relay in
memory. Both therefore outlive a relay that dies.
"""

import ctypes
import errno
import gc
import heapq
import itertools
import mmap
import os
import random
import select
import signal
import socket
import struct
import sys
import time
from contextlib import suppress

from lsrd.dataplane import offload
from lsrd.dataplane.filters import OUR_MARK
from lsrd.lab import syscalls
from lsrd.lab.namespace import Namespace

MAX_HELD_BYTES = 32 << 20
"""The most memory that the frames of one direction may take while they wait."""

_FRAME_OVERHEAD = 256  # bytes of Python objects for each frame that waits
_MAX_PACKET = offload.VNET_HEADER.size + 0x10000 + 256
_MAX_SENDERS = 64
_BATCH = 64
_BUFFER = 16 << 20

_ETH_P_ALL, _SOL_PACKET, _PACKET_VNET_HDR = 3, 263, 15
_SO_SNDBUFFORCE, _SO_RCVBUFFORCE, _SO_TIMESTAMPNS, _SO_RCVMARK, _SO_RCVPRIORITY = 32, 33, 35, 75, 82
_TIMESPEC = struct.Struct("ll")
_ANCILLARY_BYTES = 3 * socket.CMSG_SPACE(_TIMESPEC.size)
_NO_PRIORITY, _DAEMON_S_MARK = bytes(4), struct.pack("I", OUR_MARK)


class SharedState(ctypes.Structure):
    """One direction's figures, which the lab writes, and its counters, which the relay writes."""

    _fields_ = (
        ("delay", ctypes.c_double),
        ("jitter", ctypes.c_double),
        ("loss", ctypes.c_double),
        ("held", ctypes.c_int64),  # frames that wait in the relay now
        ("lost", ctypes.c_int64),  # as `loss` asks
        ("overrun", ctypes.c_int64),  # over MAX_HELD_BYTES
        ("malformed", ctypes.c_int64),  # batches that could not be segmented
        ("refused", ctypes.c_int64),  # by a full queue of the interface
    )

    @classmethod
    def in_file(cls, fd: int) -> "SharedState":
        return cls.from_buffer(mmap.mmap(fd, ctypes.sizeof(cls)))


def open_tap(device: str) -> socket.socket:
    """Return a socket that receives all that is sent to a device, with each frame's metadata."""
    tap = _packet_socket(_SO_RCVBUFFORCE, socket.SO_RCVBUF)
    tap.setsockopt(socket.SOL_SOCKET, _SO_TIMESTAMPNS, 1)
    for option in _SO_RCVMARK, _SO_RCVPRIORITY:
        with suppress(OSError):  # they need Linux 5.19 and 6.14
            tap.setsockopt(socket.SOL_SOCKET, option, 1)
    tap.bind((device, _ETH_P_ALL))
    return tap


def keeps_priorities() -> bool:
    """Tell whether a relayed frame keeps its priority, by which lsrd's shaper finds its class."""
    with socket.socket(socket.AF_UNIX) as probe, suppress(OSError):
        probe.setsockopt(socket.SOL_SOCKET, _SO_RCVPRIORITY, 1)
        return True
    return False


def _packet_socket(forced_buffer: int, capped_buffer: int) -> socket.socket:
    opened = socket.socket(socket.AF_PACKET, socket.SOCK_RAW | socket.SOCK_NONBLOCK)
    opened.setsockopt(_SOL_PACKET, _PACKET_VNET_HDR, 1)
    try:
        opened.setsockopt(socket.SOL_SOCKET, forced_buffer, _BUFFER)
    except PermissionError:
        opened.setsockopt(socket.SOL_SOCKET, capped_buffer, _BUFFER)
    return opened


class _Direction:
    """The relay's view of one direction of a link."""

    def __init__(self, device: str, tap: int, namespace: int, state: int) -> None:
        self.tap = socket.socket(fileno=tap)
        self.state = SharedState.in_file(state)
        self.held_bytes = 0
        self._device = device
        self._namespace = Namespace(namespace)
        self._senders: dict[tuple[bytes, bytes], socket.socket] = {}
        os.close(state)

    def sender(self, priority: bytes, mark: bytes) -> socket.socket:
        """Return a socket that gives its frames this priority and mark.

        Each priority has its own, so that one full class of the shaper blocks no other.
        """
        if sender := self._senders.get((priority, mark)):
            return sender
        if len(self._senders) == _MAX_SENDERS:
            self._senders.popitem()  # it closes when its last frame has left
        with self._namespace.entered():
            sender = _packet_socket(_SO_SNDBUFFORCE, socket.SO_SNDBUF)
        sender.setsockopt(socket.SOL_SOCKET, socket.SO_PRIORITY, priority)
        sender.setsockopt(socket.SOL_SOCKET, socket.SO_MARK, mark)
        sender.bind((self._device, 0))
        self._senders[priority, mark] = sender
        return sender


class _Relay:
    """Holds the frames of all directions in one queue, in the order in which they are due."""

    def __init__(self, lab: socket.socket) -> None:
        self._lab = lab
        self._directions: dict[int, _Direction] = {}
        self._waiting: list[tuple[float, int, _Direction, socket.socket, bytes]] = []
        self._order = itertools.count()
        self._poll = select.epoll()
        self._poll.register(lab, select.EPOLLIN)

    def run(self) -> None:
        """Relay frames until the lab hangs up."""
        while True:
            wait = max(0.0, self._waiting[0][0] - time.monotonic()) if self._waiting else None
            select.select([self._poll], [], [], wait)  # epoll would round up to a millisecond
            for fd, _ in self._poll.poll(0):
                if direction := self._directions.get(fd):
                    self._receive(direction)
                elif not self._add_direction():
                    return
                self._send_due()
            self._send_due()

    def _add_direction(self) -> bool:
        """Take a direction's files from the lab. Return False if the lab has hung up."""
        device, fds, _, _ = socket.recv_fds(self._lab, 64, 3)
        if device:
            self._directions[fds[0]] = _Direction(device.decode(), *fds)
            self._poll.register(fds[0], select.EPOLLIN)
        return bool(device)

    def _receive(self, direction: _Direction) -> None:
        state = direction.state
        wall_time = time.time()  # first, so that a pause here cannot shorten a delay
        to_monotonic = time.monotonic() - wall_time
        for _ in range(_BATCH):
            try:
                packet, ancillary, _, _ = direction.tap.recvmsg(_MAX_PACKET, _ANCILLARY_BYTES)
            except OSError as error:
                if error.errno != errno.EINVAL:  # the queue is empty, or the device is down
                    return
                state.malformed += 1  # a kind of batch that this kernel cannot describe
                continue
            metadata = {kind: value for _, kind, value in ancillary}
            # If the kernel hides the mark, the daemon's is the safe guess: with any other, the
            # raw plane would take its own copies for a local program's, and forward them again.
            mark = metadata.get(socket.SO_MARK, _DAEMON_S_MARK)
            sender = direction.sender(metadata.get(socket.SO_PRIORITY, _NO_PRIORITY), mark)
            # The delay runs from the kernel's timestamp, so a late read does not add to it.
            seconds, nanoseconds = _TIMESPEC.unpack(metadata[_SO_TIMESTAMPNS])
            due = seconds + nanoseconds / 1e9 + to_monotonic + state.delay
            frames = _frames_of(packet)
            state.malformed += not frames
            for frame in frames:
                self._hold(direction, sender, frame, due)

    def _hold(self, direction: _Direction, sender: socket.socket, frame: bytes, due: float) -> None:
        state = direction.state
        if state.loss and random.random() < state.loss:
            state.lost += 1
        elif direction.held_bytes > MAX_HELD_BYTES:
            state.overrun += 1
        else:
            state.held += 1
            direction.held_bytes += len(frame) + _FRAME_OVERHEAD
            if state.jitter:
                due += random.uniform(-state.jitter, state.jitter)
            heapq.heappush(self._waiting, (due, next(self._order), direction, sender, frame))

    def _send_due(self) -> None:
        now, waiting = time.monotonic(), self._waiting
        while waiting and waiting[0][0] <= now:
            _, _, direction, sender, frame = heapq.heappop(waiting)
            try:
                sender.send(frame)
            except OSError as error:
                # The filter answers ENOBUFS if the link has been cut under the frame.
                direction.state.refused += error.errno != errno.ENOBUFS
            direction.state.held -= 1
            direction.held_bytes -= len(frame) + _FRAME_OVERHEAD


def _frames_of(packet: bytes) -> list[bytes]:
    """Split a batch into its frames, so that each has its own delay and its own chance of loss.

    Each keeps a `virtio_net_hdr`, by which a single frame's unfinished checksum stays as it was.
    """
    is_batch = packet[1]
    if not is_batch:
        return [packet]
    return [offload.NO_OFFLOADS + frame for frame in offload.wire_frames(packet)]


def _main(owner: int) -> None:
    syscalls.signal_when_orphaned(signal.SIGKILL)
    syscalls.name_process("lsrd-relay")
    with suppress(PermissionError):  # a link should not wait for the routers' use of the CPU
        os.sched_setscheduler(0, os.SCHED_FIFO, os.sched_param(1))
    gc.disable()  # the relay makes no cycles, and a collection would delay frames
    if os.getppid() == owner:
        lab = socket.socket(fileno=0)
        lab.send(b"ready")
        _Relay(lab).run()


if __name__ == "__main__":
    _main(int(sys.argv[1]))

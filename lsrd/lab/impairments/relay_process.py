"""Starts the relay for a lab, gives it the directions to serve, and replaces it if it dies."""

import ctypes
import os
import socket
import struct
import subprocess
import sys
import threading
from collections import Counter
from contextlib import suppress
from pathlib import Path

from lsrd.errors import Failure
from lsrd.lab.files import log_tail
from lsrd.lab.impairments import relay
from lsrd.lab.namespace import Namespace
from lsrd.topology.impairment import Impairment

_START_TIMEOUT = 60.0
_RESTART_PAUSE = 0.1
_SOL_PACKET, _PACKET_STATISTICS = 263, 6


class RelayedDirection:
    """The lab's side of one direction that the relay serves. Create it inside the sender's node."""

    def __init__(self, device: str) -> None:
        self._device = device
        self._tap = relay.open_tap(device)
        self._namespace = Namespace.current()
        self._memory = os.memfd_create(device)
        os.ftruncate(self._memory, ctypes.sizeof(relay.SharedState))
        self._state = relay.SharedState.in_file(self._memory)
        self._unread = self._lost_in_crashes = 0

    def set(self, impairment: Impairment) -> None:
        state = self._state
        state.delay, state.jitter, state.loss = (figure or 0 for figure in impairment)

    def drops(self) -> Counter[str]:
        statistics = self._tap.getsockopt(_SOL_PACKET, _PACKET_STATISTICS, 8)
        self._unread += struct.unpack("II", statistics)[1]  # asking resets the kernel's count
        return Counter(
            {
                "link-loss": self._state.lost,
                "link-queue-full": self._state.refused,
                "relay-overrun": self._state.overrun + self._unread,
                "relay-malformed": self._state.malformed,
                "relay-crash": self._lost_in_crashes,
            }
        )

    def hand_to(self, channel: socket.socket) -> None:
        """Give a new relay this direction. What an earlier one still held has been lost."""
        self._lost_in_crashes += self._state.held
        self._state.held = 0
        fds = [self._tap.fileno(), self._namespace.fd, self._memory]
        socket.send_fds(channel, [self._device.encode()], fds)

    def close(self) -> None:
        self._tap.close()
        self._namespace.close()
        os.close(self._memory)


class RelayProcess:
    """A running relay. A thread waits for it, and starts another whenever it ends.

    Meanwhile new frames wait in their sockets. The relay writes its errors to `log`.
    """

    def __init__(self, log: Path) -> None:
        self.crashes = 0
        self._log = log
        self._directions: list[RelayedDirection] = []
        self._process: subprocess.Popen[bytes] | None = None
        self._channel: socket.socket | None = None
        """The connection to the relay, while that is ready."""
        self._lock = threading.Lock()
        self._has_tried, self._is_closed = threading.Event(), threading.Event()
        self._thread = threading.Thread(target=self._keep_running, name="relay", daemon=True)
        self._thread.start()
        if not self._has_tried.wait(_START_TIMEOUT) or not self.pid:
            self.close()
            raise Failure(f"the relay for impaired links does not start{log_tail(log)}")

    @property
    def pid(self) -> int | None:
        """The relay's process id, or None while it is being replaced."""
        return self._process.pid if self._process and self._channel else None

    def serve(self, direction: RelayedDirection) -> None:
        with self._lock:
            self._directions.append(direction)
            if self._channel:
                with suppress(ConnectionError):  # it has just died, and its successor will be told
                    direction.hand_to(self._channel)

    def close(self) -> None:
        with self._lock:
            self._is_closed.set()
            if self._process:
                self._process.kill()
        self._thread.join()
        while self._directions:
            self._directions.pop().close()

    def _keep_running(self) -> None:
        while True:
            ours, theirs = socket.socketpair(type=socket.SOCK_SEQPACKET)
            with ours, theirs, suppress(OSError):
                self._run_one(ours, theirs)
            self._has_tried.set()
            if self._is_closed.wait(_RESTART_PAUSE):
                return

    def _run_one(self, ours: socket.socket, theirs: socket.socket) -> None:
        """Start a relay, and wait for its end. The kernel kills it if this thread ends first."""
        with self._lock, self._log.open("ab") as log:
            if self._is_closed.is_set():
                return
            self._process = subprocess.Popen(
                [sys.executable, "-P", "-m", relay.__name__, str(os.getpid())],
                stdin=theirs.fileno(),
                stdout=log,
                stderr=log,
                env=os.environ | {"PYTHONPATH": os.pathsep.join(map(os.path.abspath, sys.path))},
                start_new_session=True,
            )
        theirs.close()
        with suppress(ConnectionError):
            if ours.recv(16):
                with self._lock:
                    for direction in self._directions:
                        direction.hand_to(ours)
                    self._channel = ours
        self._has_tried.set()
        self._process.wait()
        with self._lock:
            self._channel = None
            self.crashes += 1

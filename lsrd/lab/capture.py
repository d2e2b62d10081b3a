"""Captures the frames that cross a lab's links, in both directions, with a packet socket on one end
of each link.

`lsrd lab capture`, the demo and the tests use it.
"""

import ctypes
import errno
import re
import selectors
import socket
import struct
import threading
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import AbstractContextManager, ExitStack, closing, contextmanager
from operator import attrgetter
from pathlib import Path
from typing import NamedTuple

from lsrd.captures.writer import PcapngWriter
from lsrd.errors import BadInput, Failure
from lsrd.traffic import enable_timestamps, recv_timestamped

_ETH_P_ALL = 3
_SOL_PACKET, _PACKET_STATISTICS = 263, 6
_MAX_FRAME = 65536 + 256
_MAX_BATCH = 32768
_SO_ATTACH_FILTER, _DLT_EN10MB, _INSTRUCTION_BYTES = 26, 1, 8


class Tap(NamedTuple):
    """The interface on which a link is captured. Either end sees what both ends send."""

    link: str
    node: str
    interface: str
    peer: str


class CapturedFrame(NamedTuple):
    """One frame, with when it was seen, on which link, and in which direction."""

    time: float
    link: str
    sender: str
    receiver: str
    """Like `sender`, the node at one end of the link."""
    data: bytes


class TapSockets:
    """A packet socket for each tap. The sockets go on working after a link has been down.

    `inside` enters a node's namespace. `program` is an optional filter from `compile_filter`.
    """

    def __init__(
        self,
        taps: Iterable[Tap],
        inside: Callable[[str], AbstractContextManager[object]],
        program: bytes | None = None,
    ) -> None:
        self.links: list[str] = []
        self._sockets: list[socket.socket] = []
        self._dropped = 0
        with ExitStack() as undo:
            self._selector = undo.enter_context(selectors.DefaultSelector())
            for tap in taps:
                try:
                    with inside(tap.node):
                        recorder = socket.socket(socket.AF_PACKET, socket.SOCK_RAW)
                    enable_timestamps(undo.enter_context(recorder))
                    recorder.setblocking(False)
                    if program:  # before the bind, so that no frame passes unfiltered
                        _attach_filter(recorder, program)
                    recorder.bind((tap.interface, _ETH_P_ALL))
                except OSError as error:
                    raise Failure(f"cannot capture {tap.link}: {error.strerror}") from None
                self._selector.register(recorder, selectors.EVENT_READ, (recorder, tap))
                self._sockets.append(recorder)
                self.links.append(tap.link)
            self.close = undo.pop_all().close

    def wait(self, seconds: float) -> None:
        """Wait until a frame can be read, but for no longer than `seconds`."""
        self._selector.select(seconds)

    def read(self) -> list[CapturedFrame]:
        """Return the frames that have arrived since the last call, in order of time."""
        frames = [frame for key, _ in self._selector.select(0) for frame in _drain(*key.data)]
        return sorted(frames, key=attrgetter("time"))

    def dropped(self) -> int:
        """Return how many frames the kernel has dropped because they were not read in time."""
        for each in self._sockets:  # asking resets the kernel's count
            statistics = each.getsockopt(_SOL_PACKET, _PACKET_STATISTICS, 8)
            self._dropped += struct.unpack("II", statistics)[1]
        return self._dropped


def compile_filter(expression: str, nodes: Mapping[str, list[str]]) -> bytes:
    """Return the BPF program that libpcap makes of a tcpdump filter.

    `host NAME` stands for all the addresses that `nodes` lists under that name.
    """
    from scapy.arch import common  # late, since Scapy is slow to load
    from scapy.error import Scapy_Exception

    def with_addresses(match: re.Match[str]) -> str:
        addresses = nodes.get(match[1])
        return f"host ({' or '.join(addresses)})" if addresses else match[0]

    text = re.sub(r"\bhost\s+([^\s()&|]+)", with_addresses, expression)
    try:
        program = common.compile_filter(text, linktype=_DLT_EN10MB)
    except ImportError:
        raise Failure("a capture filter needs libpcap; install the package tcpdump") from None
    except (Scapy_Exception, UnicodeError) as error:
        raise BadInput(f"--filter: {error}; `man pcap-filter` has the syntax") from None
    return ctypes.string_at(program.bf_insns, program.bf_len * _INSTRUCTION_BYTES)


def _attach_filter(recorder: socket.socket, program: bytes) -> None:
    instructions = ctypes.create_string_buffer(program)
    fprog = struct.pack("HP", len(program) // _INSTRUCTION_BYTES, ctypes.addressof(instructions))
    recorder.setsockopt(socket.SOL_SOCKET, _SO_ATTACH_FILTER, fprog)


def _drain(recorder: socket.socket, tap: Tap) -> Iterator[CapturedFrame]:
    for _ in range(_MAX_BATCH):
        try:
            data, (_, _, direction, *_), time = recv_timestamped(recorder, _MAX_FRAME)
        except BlockingIOError:
            return
        except OSError as error:
            if error.errno != errno.ENETDOWN:
                raise
        else:
            sent = direction == socket.PACKET_OUTGOING
            ends = (tap.node, tap.peer) if sent else (tap.peer, tap.node)
            yield CapturedFrame(time, tap.link, *ends, data)


class Capture:
    """A capture that keeps its frames in memory. They can be read while it runs, and after."""

    def __init__(self, taps: TapSockets) -> None:
        self.dropped = 0
        """How many frames were not read in time. It is set when the capture ends."""
        self._taps = taps
        self._frames: list[CapturedFrame] = []
        self._lock = threading.Lock()
        self._ended = False

    @property
    def frames(self) -> list[CapturedFrame]:
        """Every frame that the links have carried so far, in order of time."""
        self._collect()
        return sorted(self._frames, key=attrgetter("time"))

    def write(self, path: Path | str) -> None:
        """Write the frames to a pcapng file, with an interface for each link."""
        with Path(path).open("wb") as file:
            writer = PcapngWriter(file, self._taps.links)
            for frame in self.frames:
                writer.write(frame.link, frame.time, frame.data)

    @contextmanager
    def running(self) -> Iterator["Capture"]:
        """Capture for the length of the block. A thread keeps the sockets' buffers drained."""
        stop = threading.Event()
        thread = threading.Thread(target=self._follow, args=[stop], name="capture", daemon=True)
        with closing(self._taps):
            thread.start()
            try:
                yield self
            finally:
                stop.set()
                thread.join()
                self._collect()
                self.dropped, self._ended = self._taps.dropped(), True

    def _follow(self, stop: threading.Event) -> None:
        while not stop.is_set():
            self._taps.wait(0.05)
            self._collect()

    def _collect(self) -> None:
        with self._lock:
            if not self._ended:
                self._frames += self._taps.read()

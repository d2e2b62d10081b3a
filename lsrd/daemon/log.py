"""Writes the daemon's log to stderr without ever blocking the router.

If whatever reads stderr is too slow, lines are dropped and counted.
"""

import logging
import os
import select
import stat
import sys
import threading
from collections import deque
from collections.abc import Iterator
from contextlib import contextmanager

MAX_BACKLOG = 256 << 10
"""Bytes of the log that may wait for a slow reader. Further lines are dropped and counted."""
DRAIN_TIMEOUT = 1.0
"""Seconds that a stopping daemon waits for the reader to take the remaining lines."""

_FORMAT = logging.Formatter("%(asctime)s.%(msecs)03d %(levelname)-7s %(message)s", "%F %T")


class LogWriter(logging.Handler):
    """A logging handler that leaves writing to a pipe, a socket or a terminal to a thread.

    Making the descriptor non-blocking instead would affect every process that shares it. A regular
    file has no reader to wait for, so it is written at once, and is complete after a crash.
    """

    def __init__(self, fd: int) -> None:
        super().__init__()
        self.setFormatter(_FORMAT)
        self.dropped = 0
        """The number of lines that found the backlog full, or that could not be written."""
        self._fd = fd
        self._reported = 0
        self._lines: deque[bytes] = deque()
        self._size = 0
        self._changed = threading.Condition()
        self._is_a_file = stat.S_ISREG(os.fstat(fd).st_mode)
        if not self._is_a_file:
            threading.Thread(target=self._keep_writing, name="log", daemon=True).start()

    def emit(self, record: logging.LogRecord) -> None:
        line = self._line(record)
        if self._is_a_file:
            self._write(line)
            self._report_drops()
            return
        with self._changed:
            if self._size + len(line) > MAX_BACKLOG:
                self.dropped += 1
            else:
                self._lines.append(line)
                self._size += len(line)
                self._changed.notify_all()

    def drain(self, seconds: float) -> bool:
        """Wait until all lines are written. Return False if that takes longer than `seconds`."""
        with self._changed:
            return self._changed.wait_for(lambda: not self._size, seconds)

    def _keep_writing(self) -> None:
        while True:
            with self._changed:
                self._changed.wait_for(lambda: self._lines)
                lines = list(self._lines)
                self._lines.clear()
            self._write(*lines)
            if not self._lines:
                self._report_drops()
            with self._changed:
                self._size -= sum(map(len, lines))
                self._changed.notify_all()

    def _write(self, *lines: bytes) -> None:
        # Write them in one call, since the thread may wait milliseconds for the GIL after each.
        if rest := self._send(b"".join(lines)):
            with self._changed:
                self.dropped += rest.count(b"\n")

    def _report_drops(self) -> None:
        if (dropped := self.dropped) > self._reported:
            text = f"{dropped - self._reported} log lines were dropped, as stderr did not take them"
            record = logging.makeLogRecord({"msg": text, "levelname": "WARNING"})
            if not self._send(self._line(record)):
                self._reported = dropped

    def _send(self, data: bytes) -> bytes:
        """Write the data, and return the part that failed, as on a closed pipe or a full disk."""
        while data:
            try:
                data = data[os.write(self._fd, data) :]
            except BlockingIOError:  # another process has made the descriptor non-blocking
                _can_write(self._fd, None)
            except OSError:
                break
        return data

    def _line(self, record: logging.LogRecord) -> bytes:
        return f"{self.format(record)}\n".encode(errors="backslashreplace")


@contextmanager
def logging_to_stderr() -> Iterator[LogWriter]:
    """Send all of the process's logging and warnings through one `LogWriter`."""
    fd = sys.stderr.fileno() if sys.stderr else os.open(os.devnull, os.O_WRONLY)
    writer = LogWriter(os.dup(fd))
    logging.basicConfig(handlers=[writer], force=True)
    logging.captureWarnings(True)
    logging.getLogger("lsrd").setLevel(logging.INFO)
    logging.getLogger("scapy").handlers.clear()  # Scapy's own handler would block
    try:
        yield writer
    finally:
        if not (writer.drain(DRAIN_TIMEOUT) and _can_write(fd, DRAIN_TIMEOUT)):
            # The caller may yet print an error, and that must not keep the process from ending.
            os.dup2(os.open(os.devnull, os.O_WRONLY), fd)


def _can_write(fd: int, within: float | None) -> bool:
    poll = select.poll()
    poll.register(fd, select.POLLOUT)
    return bool(poll.poll(within and 1000 * within))

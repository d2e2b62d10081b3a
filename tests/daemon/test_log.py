"""Tests that the daemon's log writes or counts every line when its reader is slow or gone."""

import logging
import os
import pty
import re
import socket
import termios
from contextlib import ExitStack, suppress

import pytest

from lsrd.daemon.log import MAX_BACKLOG, LogWriter
from tests.needs import eventually

LINES = 4 * MAX_BACKLOG // 1000


def say(writer, text):
    writer.handle(logging.makeLogRecord({"msg": text, "levelname": "INFO"}))


def stalled(kind):
    """Return the read end and the write end of a channel of this kind that nobody reads."""
    if kind == "journal":
        return [end.detach() for end in socket.socketpair()]
    reading, writing = pty.openpty() if kind == "terminal" else os.pipe()
    if kind == "terminal":
        termios.tcflow(writing, termios.TCOOFF)
    os.set_blocking(writing, kind != "non-blocking pipe")
    return reading, writing


@pytest.mark.parametrize("kind", ["pipe", "non-blocking pipe", "journal", "terminal"])
def test_each_line_is_either_written_or_counted_and_the_log_says_how_many(kind):
    with ExitStack() as undo:
        reading, writing = stalled(kind)
        for end in reading, writing:
            undo.callback(os.close, end)
        writer, text = LogWriter(writing), bytearray()

        for number in range(LINES):
            say(writer, f"line {number} ".ljust(1000, "x"))
        assert writer.dropped
        assert not writer.drain(0)

        if kind == "terminal":
            termios.tcflow(writing, termios.TCOON)
        os.set_blocking(reading, False)

        def accounted_for():
            with suppress(BlockingIOError):
                while True:
                    text.extend(os.read(reading, 1 << 20))
            return sum(map(int, re.findall(rb"(\d+) log lines were dropped", text)))

        eventually(lambda: accounted_for() == writer.dropped and writer.drain(0))
        accounted_for()
        numbers = list(map(int, re.findall(rb"line (\d+) x+\r?\n", text)))
        assert numbers == sorted(numbers)
        assert len(numbers) + writer.dropped == LINES


def test_lines_for_a_closed_pipe_or_a_full_disk_are_counted():
    reading, writing = os.pipe()
    os.close(reading)
    for fd in writing, os.open("/dev/full", os.O_WRONLY):
        writer = LogWriter(fd)

        for _ in range(3):
            say(writer, "unheard")

        assert writer.drain(10)
        assert writer.dropped == 3
        os.close(fd)

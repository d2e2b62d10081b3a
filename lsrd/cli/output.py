"""Prints the results of commands, as aligned columns for people or as JSON for programs.

It also escapes text that is unsafe for a terminal, shows progress, and opens the files that results
go to.
"""

import json
import os
import sys
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from pathlib import Path
from threading import Event, Thread
from typing import BinaryIO

from lsrd.control.readable import field_cells, table_cells
from lsrd.errors import BadInput

QUIET_TIME = 10.0
"""Seconds between two lines of progress when stderr is not a terminal."""


def print_json(value: object) -> None:
    print(json.dumps(value, indent=2))


def print_table(rows: Sequence[Mapping[str, object]]) -> None:
    """Print a header and one line for each row, with a column for every key that any row has."""
    if rows:
        _print_aligned(table_cells(rows))


def print_fields(fields: Mapping[str, object]) -> None:
    """Print one line for each key, with its value."""
    _print_aligned(field_cells(fields))


def printable(text: str) -> str:
    """Escape control characters, so that a name from a user's file cannot drive the terminal."""
    if text.isprintable():
        return text
    return "".join(c if c.isprintable() else ascii(c)[1:-1] for c in text)


@contextmanager
def output_file(path: Path | None) -> Iterator[BinaryIO | None]:
    """Open a file for a result, or yield None if there is no path.

    If the block writes nothing, an existing file keeps its content and a new one is removed.
    """
    if path is None:
        yield None
        return
    if str(path) == "-":
        raise BadInput("the report goes to stdout, so give the capture a file")
    is_new = not path.exists()
    try:
        file = os.fdopen(os.open(path, os.O_WRONLY | os.O_CREAT, 0o666), "wb")
    except OSError as error:
        raise BadInput(f"{path}: cannot write it: {error.strerror}") from None
    with file:
        try:
            yield file
        finally:
            if path.is_file() and file.tell():
                file.truncate()
            elif is_new:
                path.unlink()


def show_status(line: str) -> None:
    """Replace the last line of the terminal on stderr. An empty line erases it."""
    print(f"\r\x1b[K{line}", end="", file=sys.stderr, flush=True)


@contextmanager
def showing_progress(describe: Callable[[], str]) -> Iterator[None]:
    """While a block runs, say on stderr how far it has come. A short block shows nothing.

    A terminal has one line that is rewritten each second. A file gets a line every `QUIET_TIME`.
    """
    is_terminal, is_done = sys.stderr.isatty(), Event()

    def show() -> None:
        while not is_done.wait(1.0 if is_terminal else QUIET_TIME):
            if is_terminal:
                show_status(describe())
            else:
                print(describe(), file=sys.stderr, flush=True)
        if is_terminal:
            show_status("")

    thread = Thread(target=show)
    thread.start()
    try:
        yield
    finally:
        is_done.set()
        thread.join()


def _print_aligned(cells: list[list[str]]) -> None:
    lines = [list(map(printable, line)) for line in cells]
    widths = [max(map(len, column)) for column in zip(*lines, strict=True)]
    for line in lines:
        print("  ".join(map(str.ljust, line, widths)).rstrip())

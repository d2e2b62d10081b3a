"""Collects the errors in an input file, so that the user sees all of them in one run."""

from collections.abc import Iterator
from contextlib import contextmanager

from lsrd.errors import BadInput

MAX_LISTED = 100


class ErrorList:
    """An ordered set of error messages, one line each."""

    def __init__(self) -> None:
        self._lines: dict[str, None] = {}

    def add(self, error: BadInput) -> None:
        """Add each line of an error, unless that line is already listed."""
        self._lines |= dict.fromkeys(str(error).split("\n"))

    @contextmanager
    def collecting(self) -> Iterator[None]:
        """Catch a `BadInput` that the block raises, add it to the list, and continue."""
        try:
            yield
        except BadInput as error:
            self.add(error)

    def error(self) -> BadInput:
        """Return one error with all the lines. Past `MAX_LISTED`, the rest are only counted."""
        lines = list(self._lines)
        if len(lines) > MAX_LISTED + 1:
            lines[MAX_LISTED:] = [f"and at least {len(lines) - MAX_LISTED:,} more mistakes"]
        return BadInput("\n".join(lines))

    def raise_any(self) -> None:
        if self._lines:
            raise self.error()

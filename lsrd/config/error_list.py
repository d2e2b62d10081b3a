"""Gathers the mistakes in a file, so that its author can correct all of them in one go."""

from collections.abc import Iterator
from contextlib import contextmanager

from lsrd.errors import BadInput

MAX_LISTED = 100


class ErrorList:
    def __init__(self) -> None:
        self._lines: dict[str, None] = {}

    def add(self, error: BadInput) -> None:
        """Each line of the error is one mistake. One that is already known is not repeated."""
        self._lines |= dict.fromkeys(str(error).split("\n"))

    @contextmanager
    def collecting(self) -> Iterator[None]:
        """Keeps a `BadInput` that ends the block, and goes on after the block."""
        try:
            yield
        except BadInput as error:
            self.add(error)

    def error(self) -> BadInput:
        lines = list(self._lines)
        if len(lines) > MAX_LISTED + 1:
            lines[MAX_LISTED:] = [f"and at least {len(lines) - MAX_LISTED:,} more mistakes"]
        return BadInput("\n".join(lines))

    def raise_any(self) -> None:
        if self._lines:
            raise self.error()

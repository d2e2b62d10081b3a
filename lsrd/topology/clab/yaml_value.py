"""Wraps each value of a containerlab file with its position, so that an error can name its line.

The other modules of the reader walk through the file with `YamlValue`, which also checks that each
value is the mapping, list or scalar that they expect.
"""

from collections.abc import Callable
from dataclasses import dataclass
from difflib import get_close_matches
from functools import lru_cache
from typing import TypeVar

from lsrd.config.document import Document, KeyPath
from lsrd.errors import BadInput

T = TypeVar("T")

_TYPO_RATIO = 0.8
"""How alike two words must be, from 0 to 1, for one to count as a misspelling of the other."""


@lru_cache(maxsize=1024)
def misspelling_of(word: str, known: tuple[str, ...]) -> str | None:
    """Return the known word of which this one seems to be a misspelling, if any."""
    near = word not in known and get_close_matches(word.lower(), known, n=1, cutoff=_TYPO_RATIO)
    return near[0] if near else None


@dataclass(frozen=True, slots=True)
class YamlValue:
    """A mapping, list or scalar in a lab file. A missing one is false, and has no keys or items."""

    document: Document
    where: KeyPath
    data: object

    def __bool__(self) -> bool:
        return self.data is not None and self.data != ""

    @property
    def place(self) -> str:
        """The file, line and keys of this value, for a message."""
        return self.document.place(self.where)

    def error(self, cause: str) -> BadInput:
        return self.document.error(self.where, cause)

    def get(self, key: str) -> "YamlValue":
        return YamlValue(self.document, (*self.where, key), self._mapping().get(key))

    def entries(self) -> dict[str, "YamlValue"]:
        return {key: self.get(key) for key in self._mapping()}

    def items(self) -> list["YamlValue"]:
        if not self:
            return []
        if not isinstance(self.data, list):
            raise self.error("expected a list")
        return [
            YamlValue(self.document, (*self.where, i), item) for i, item in enumerate(self.data)
        ]

    def text(self) -> str:
        if isinstance(self.data, dict | list):
            raise self.error("expected one value, not a list or a mapping")
        if isinstance(self.data, bool):
            return str(self.data).lower()
        return str(self.data).strip() if self else ""

    def parsed(self, parse: Callable[[str], T]) -> T:
        """Return `parse` of the text. A ValueError becomes an error that names this place."""
        try:
            return parse(self.text())
        except ValueError as error:
            raise self.error(str(error)) from None

    def refuse_typos(self, *known: str) -> None:
        """Raise an error for a key that looks like a misspelling of a known one.

        Other unknown keys are allowed, since containerlab's keys change between releases.
        """
        for key in self._mapping():
            if meant := misspelling_of(key, known):
                raise self.get(key).error(f'unknown key; did you mean "{meant}"?')

    def _mapping(self) -> dict[str, object]:
        if not self:
            return {}
        if not isinstance(self.data, dict):
            raise self.error('expected a mapping of "key: value"')
        return self.data

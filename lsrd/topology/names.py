"""Names that are free, and lists of names that fit in a message."""

from collections.abc import Container, Sequence
from itertools import chain, count

FEW, MANY = 5, 40
"""How many names a message lists: as examples, or where the reader needs each one."""


def unique_name(name: str, taken: Container[str]) -> str:
    """The name itself, or else the first of name-2, name-3 and so on that is free."""
    choices = chain([name], (f"{name}-{number}" for number in count(2)))
    return next(choice for choice in choices if choice not in taken)


def join_names(names: Sequence[str], most: int = FEW) -> str:
    more = f" and {len(names) - most:,} more" if len(names) > most else ""
    return ", ".join(names[:most]) + more

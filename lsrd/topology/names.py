"""Makes a node's name unique, and shortens a list of names so that it fits in a message."""

from collections.abc import Container, Sequence
from itertools import chain, count

FEW, MANY = 5, 40
"""How many names a message lists: `FEW` as examples, and `MANY` where the reader needs each one."""


def unique_name(name: str, taken: Container[str]) -> str:
    """Return the name itself, or else the first of name-2, name-3 and so on that is free."""
    choices = chain([name], (f"{name}-{number}" for number in count(2)))
    return next(choice for choice in choices if choice not in taken)


def join_names(names: Sequence[str], most: int = FEW) -> str:
    """Join up to `most` names with commas, and say how many more there are."""
    more = f" and {len(names) - most:,} more" if len(names) > most else ""
    return ", ".join(names[:most]) + more

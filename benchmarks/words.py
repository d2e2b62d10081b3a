"""Checks the words that follow a benchmark's name on the command line."""

from collections.abc import Collection, Sequence

from lsrd.errors import Failure


def chosen(words: Sequence[str], known: Collection[str]) -> list[str]:
    """Return the words, or all known ones if there is none. An unknown word raises `Failure`."""
    for word in words:
        if word not in known:
            raise Failure(f'"{word}" is none of {", ".join(known)}')
    return list(words or known)

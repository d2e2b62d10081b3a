"""Checks behaviour that the product promises only while nothing pauses for too long."""

import time


def assert_gives(expected, play, unless_longer_than, attempts=5):
    """Assert that `play()` returns `expected`.

    A wrong result is excused, and `play` is called again, only if it took longer than that many
    seconds, since then the machine may have paused. An assertion inside `play` is never excused.
    """
    for _ in range(attempts):
        start = time.monotonic()
        if (result := play()) == expected or time.monotonic() - start < unless_longer_than:
            break
    assert result == expected, f"{result} is not {expected}"

"""Sets the thresholds of Python's garbage collector, so that it runs less often.

There is one setting each for a short command, a simulation and a run of a sweep. A running daemon
collects garbage on a timer instead.
"""

import gc
from collections.abc import Iterator
from contextlib import contextmanager


def tune_for_a_command() -> None:
    """Collect seldom.

    With Python's own thresholds, collection takes a third of the start-up time.
    """
    gc.set_threshold(20_000, 2, 2)


def tune_for_a_simulation() -> None:
    """Collect very seldom. A simulated network has many long-lived objects and little garbage."""
    gc.set_threshold(100_000)


@contextmanager
def collecting_afterward() -> Iterator[None]:
    """Put off collection until the block ends.

    One run of a sweep creates millions of objects, which all stay alive until that run is over.
    """
    usual = gc.get_threshold()
    gc.set_threshold(500_000, 50, 50)
    try:
        yield
    finally:
        gc.collect()
        gc.set_threshold(*usual)

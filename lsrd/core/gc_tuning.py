"""How seldom Python looks for garbage, for each kind of work. A daemon then goes by the clock."""

import gc
from collections.abc import Iterator
from contextlib import contextmanager


def tune_for_a_command() -> None:
    """With Python's own thresholds, looking for garbage takes a third of a command's start."""
    gc.set_threshold(20_000, 2, 2)


def tune_for_a_simulation() -> None:
    """A network is many objects that last, and hardly any garbage."""
    gc.set_threshold(100_000)


@contextmanager
def collecting_afterward() -> Iterator[None]:
    """For one run of a sweep: millions of objects that all stay alive, and then all go."""
    usual = gc.get_threshold()
    gc.set_threshold(500_000, 50, 50)
    try:
        yield
    finally:
        gc.collect()
        gc.set_threshold(*usual)

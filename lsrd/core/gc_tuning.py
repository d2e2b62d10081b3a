"""Decides when Python's garbage collector runs, which is less often than it would by itself.

A short command, a simulation and a run of a sweep each have their own thresholds. A daemon collects
garbage on a timer instead.
"""

import gc
from collections.abc import Iterator
from contextlib import contextmanager

from lsrd.clock import Clock, Timer

DAEMON_INTERVAL = 30.0
"""The seconds between a daemon's full collections."""

_NEVER = 1 << 30
_MANY_OBJECTS = 1_000_000


def tune_for_a_command() -> None:
    """Collect seldom.

    With Python's own thresholds, collection takes a third of the start-up time.
    """
    gc.set_threshold(20_000, 2, 2)


def tune_for_a_simulation() -> None:
    """Collect very seldom. A simulated network has many long-lived objects and little garbage."""
    gc.set_threshold(2_000_000, 10, 10)


@contextmanager
def collection_paused() -> Iterator[None]:
    """Collect nothing during a block that creates many objects, all of which stay alive."""
    was_enabled = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if was_enabled:
            gc.enable()


@contextmanager
def kept_for_good() -> Iterator[None]:
    """Never collect what a block creates, if it creates much. The process must end soon after.

    A single pass over a network of 10,000 routers would take a tenth of the whole simulation.
    """
    with collection_paused():
        yield
        if gc.get_count()[0] > _MANY_OBJECTS:
            gc.freeze()


def collect_on_a_timer(clock: Clock) -> Timer:
    """Run a daemon's full collections on the timer that is returned. Call this after start-up.

    Python's own rule goes by growth. It would collect over and over while a table fills, when there
    is no time to spare, and not at all once the table has emptied.
    """

    def collect() -> None:
        timer.start(DAEMON_INTERVAL)
        gc.collect()
        _release_free_memory()

    young, middle, _ = gc.get_threshold()
    gc.set_threshold(young, middle, _NEVER)
    gc.freeze()
    _release_free_memory()
    timer = Timer(clock, collect)
    timer.start(DAEMON_INTERVAL)
    return timer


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


def _release_free_memory() -> None:
    """Return freed pages to the system, which glibc does only when asked."""
    import ctypes  # every command imports this module, and only a daemon needs ctypes

    if trim := getattr(ctypes.CDLL(None), "malloc_trim", None):
        trim(0)

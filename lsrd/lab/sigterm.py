"""Lets SIGTERM end a forked daemon, however soon after the fork it is sent.

A child begins with its parent's handler, and Python forgets a signal that comes just after a fork.
So the parent forks inside `deferred`, and the child first calls `restore_default`.
"""

import signal
from collections.abc import Iterator
from contextlib import contextmanager


@contextmanager
def deferred() -> Iterator[None]:
    """Make SIGTERM wait until the block has ended."""
    before = signal.pthread_sigmask(signal.SIG_BLOCK, [signal.SIGTERM])
    try:
        yield
    finally:
        signal.pthread_sigmask(signal.SIG_SETMASK, before)


def restore_default() -> None:
    """Make SIGTERM end this process, at once if one is waiting."""
    signal.signal(signal.SIGTERM, signal.SIG_DFL)
    signal.pthread_sigmask(signal.SIG_UNBLOCK, [signal.SIGTERM])

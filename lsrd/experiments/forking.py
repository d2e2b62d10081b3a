"""Calls a function in a copy of this process, so that many runs can share one booted network.

On a network of 40 routers, setting up LDP's sessions and LSPs takes several times as long as all
the rest of a run. A network's timers hold closures, so only a fork can copy it.
"""

import os
import threading
import traceback
import warnings
from collections.abc import Callable
from contextlib import suppress
from multiprocessing import Pipe
from multiprocessing.connection import Connection
from typing import NoReturn, TypeVar

from lsrd.errors import Failure

T = TypeVar("T")

CAN_FORK = hasattr(os, "fork")


def in_a_fork(function: Callable[[], T]) -> T:
    """Return the function's result, or raise its error. Whatever it changes stays in the copy."""
    ours, theirs = Pipe()
    with warnings.catch_warnings():
        # Python warns of a fork beside other threads, whose locks a simulation never takes.
        warnings.simplefilter("ignore", DeprecationWarning)
        child = os.fork()
    if not child:
        ours.close()
        _answer(function, theirs)
    theirs.close()
    try:
        with ours:
            outcome: T | Exception = ours.recv()
    except (EOFError, OSError):
        raise Failure("a run was killed; if memory ran out, try a lower --jobs") from None
    finally:
        os.waitpid(child, 0)
    if isinstance(outcome, Exception):
        raise outcome
    return outcome


def _answer(function: Callable[[], object], parent: Connection) -> NoReturn:
    """Send the outcome and exit. Exit at once if the parent has ended or no longer waits."""

    def follow() -> None:
        with suppress(EOFError, OSError):
            parent.recv()
        os._exit(1)

    try:
        threading.Thread(target=follow, daemon=True).start()
        parent.send(function())
    except Exception as error:
        error.add_note(traceback.format_exc())  # which pickling would lose
        parent.send(error)
    finally:
        os._exit(0)

"""Provides the daemon's asyncio event loop.

It differs from the standard one in two ways. Its clock skips any time in which the process was
frozen, and its worker threads never delay the exit.
"""

import asyncio
import logging
import time
from collections.abc import Callable
from concurrent.futures import Future, ThreadPoolExecutor
from threading import Thread
from typing import ParamSpec, TypeVar

log = logging.getLogger("lsrd.daemon")

LONGEST_STEP = 0.5
"""The most seconds that the clock advances by while the process is not running."""

_TICK = LONGEST_STEP / 2
_WORTH_LOGGING = 2.0

P = ParamSpec("P")
T = TypeVar("T")


class DaemonLoop(asyncio.SelectorEventLoop):
    """An event loop whose clock stops during a freeze, so that neighbours do not time out.

    After SIGSTOP, a paused container or heavy swapping, every hold time would otherwise run out
    before the messages that refresh it had been read, and before any query could be answered.
    """

    def __init__(self) -> None:
        self._last_read = time.monotonic()
        self._skipped = self._logged = 0.0
        super().__init__()
        self.set_default_executor(_DaemonThreads())
        self.call_soon(self._tick)

    def time(self) -> float:
        now = time.monotonic()
        if now - self._last_read > LONGEST_STEP:
            self._skipped += now - self._last_read - LONGEST_STEP
        self._last_read = now
        return now - self._skipped

    def _tick(self) -> None:
        """Wake often enough that a long gap between readings can only be a freeze."""
        self.call_later(_TICK, self._tick)
        skipped, self._logged = self._skipped - self._logged, self._skipped
        if skipped >= _WORTH_LOGGING:
            log.info("the daemon was held up, and its timers stood still for %.1f s", skipped)


class _DaemonThreads(ThreadPoolExecutor):
    """Runs each call in a thread that is never joined, since a DNS look-up or a read may hang."""

    def submit(self, call: Callable[P, T], /, *args: P.args, **kwargs: P.kwargs) -> Future[T]:
        future: Future[T] = Future()

        def run() -> None:
            if future.set_running_or_notify_cancel():
                try:
                    future.set_result(call(*args, **kwargs))
                except BaseException as error:
                    future.set_exception(error)

        Thread(target=run, daemon=True).start()
        return future

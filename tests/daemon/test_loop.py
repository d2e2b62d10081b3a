"""Tests that the daemon's event loop skips a freeze, and closes even if a worker thread hangs."""

import asyncio
import threading
import time
from types import SimpleNamespace

from lsrd.clock import SoftState
from lsrd.daemon.loop import DaemonLoop


def test_soft_state_outlasts_a_freeze_and_then_expires_as_usual(monkeypatch):
    frozen = 0
    clock = SimpleNamespace(monotonic=lambda: time.monotonic() + frozen)
    monkeypatch.setattr("lsrd.daemon.loop.time", clock)

    async def story():
        nonlocal frozen
        neighbors = SoftState(asyncio.get_running_loop())
        neighbors.hold("r1", 10)

        frozen += 60
        await asyncio.sleep(0.001)
        assert "r1" in neighbors

        for _ in range(25):
            frozen += 0.4
            await asyncio.sleep(0.001)
        assert "r1" not in neighbors

    with asyncio.Runner(loop_factory=DaemonLoop) as runner:
        runner.run(story())


def test_a_call_that_never_returns_does_not_keep_the_loop_from_closing():
    released, threads = threading.Event(), []

    def look_up_a_name():
        threads.append(threading.current_thread())
        released.wait()

    async def story():
        asyncio.get_running_loop().run_in_executor(None, look_up_a_name)
        while not threads:
            await asyncio.sleep(0.001)

    with asyncio.Runner(loop_factory=DaemonLoop) as runner:
        runner.run(story())

    assert threads[0].is_alive()
    assert threads[0].daemon
    released.set()

"""Tests the deadline of a reload, with a clock that the slow step moves on by a minute."""

import asyncio
from unittest.mock import AsyncMock

import pytest

from lsrd.daemon import daemon
from lsrd.errors import Failure


@pytest.fixture
def reload_with_slow(tmp_path, monkeypatch):
    """Return a function that reloads, and returns the settings that the daemon would apply."""
    (path := tmp_path / "r1.yml").write_text("router-id: 10.255.0.1\ninterfaces: {eth1: core}")

    async def reload(name):
        loop, step = asyncio.get_running_loop(), getattr(daemon, name)
        monkeypatch.setattr(loop, "time", lambda: 0)

        def slow(*arguments):
            loop.time = lambda: 60
            asyncio.run_coroutine_threadsafe(asyncio.sleep(0), loop).result()  # timers fire
            return step(*arguments)

        monkeypatch.setattr(daemon, name, slow)
        monkeypatch.setattr(daemon.Daemon, "_apply", apply := AsyncMock())
        await daemon.Daemon(path, None, None).reload()
        return apply.call_args.args[0]

    return lambda name: asyncio.run(reload(name))


def test_a_large_config_may_take_long_to_parse(reload_with_slow):
    assert list(reload_with_slow("parse_document").interfaces) == ["eth1"]


@pytest.mark.parametrize("step", ["read_text", "read_login"])
def test_a_file_that_hangs_fails_the_reload(reload_with_slow, step):
    with pytest.raises(Failure, match="could not be read in 5 s"):
        reload_with_slow(step)

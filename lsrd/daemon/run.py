"""Starts the daemon for `lsrd run`, and runs it until it is stopped.

It reads the config, opens the control socket, starts the background tasks, reloads on SIGHUP and
shuts down on SIGTERM or SIGINT.
"""

import asyncio
import logging
import signal
import socket
from contextlib import ExitStack, closing
from pathlib import Path

from lsrd.config.reader import read_settings
from lsrd.config.settings import Settings
from lsrd.core.gc_tuning import collect_on_a_timer
from lsrd.daemon import systemd
from lsrd.daemon.control import ControlServer, bind_control_socket
from lsrd.daemon.daemon import Daemon
from lsrd.daemon.kernel import KernelMonitor
from lsrd.daemon.log import LogWriter, logging_to_stderr
from lsrd.daemon.loop import DaemonLoop
from lsrd.errors import Failure

log = logging.getLogger("lsrd.daemon")


def run_daemon(path: Path, already_read: Settings | None = None) -> int:
    """Run a router with the config file at `path` until it stops, and return the exit status."""
    # SIGHUP would end the process, so one that comes early waits until there is a handler.
    signal.pthread_sigmask(signal.SIG_BLOCK, [signal.SIGHUP])
    settings = already_read or read_settings(path)
    with (
        logging_to_stderr() as writer,
        bind_control_socket() as listener,
        asyncio.Runner(loop_factory=DaemonLoop) as runner,
    ):
        runner.run(_serve(path.absolute(), settings, listener, writer))
    return 0


async def _serve(
    path: Path, settings: Settings, listener: socket.socket, writer: LogWriter
) -> None:
    loop = asyncio.get_running_loop()
    got_sighup = asyncio.Event()
    with closing(KernelMonitor()) as kernel, ExitStack() as undo:
        daemon = Daemon(path, kernel, writer)
        loop.add_signal_handler(signal.SIGTERM, daemon.stopping.set)
        loop.add_signal_handler(signal.SIGINT, daemon.stopping.set)
        loop.add_signal_handler(signal.SIGHUP, got_sighup.set)
        signal.pthread_sigmask(signal.SIG_UNBLOCK, [signal.SIGHUP])
        # A port that is in use must fail the start before the data plane has been touched.
        async with daemon.metrics.moving_to(settings.metrics.listen):
            await daemon.start(settings)
        undo.callback(collect_on_a_timer(loop).stop)
        jobs = daemon.follow_kernel(), daemon.follow_links()
        tasks = [asyncio.create_task(job) for job in (daemon.stopping.wait(), *jobs)]
        try:
            # Commands wait until the interfaces are up, so a daemon that answers also forwards.
            await daemon.reconcile()
            undo.callback((await ControlServer(daemon.commands()).serve(listener)).close)
            systemd.notify("READY=1")
            tasks.append(asyncio.create_task(_reload_on_sighup(got_sighup, daemon)))
            ended, _ = await asyncio.wait(tasks, return_when=asyncio.FIRST_COMPLETED)
            for task in ended:
                task.result()
        finally:
            daemon.stopping.set()
            systemd.notify("STOPPING=1")
            await daemon.stop()
            for task in tasks:
                task.cancel()
            await asyncio.wait(tasks)
    log.info("stopped")


async def _reload_on_sighup(signalled: asyncio.Event, daemon: Daemon) -> None:
    while await signalled.wait():
        signalled.clear()
        try:
            await daemon.reload()
        except Failure as failure:
            log.error("not reloaded: %s", failure)

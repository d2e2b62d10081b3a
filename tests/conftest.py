"""Settings and fixtures for all tests: their order and priority, seeding, and the need for root."""

import gc
import os
import signal
import tempfile
from functools import cache
from pathlib import Path

import pytest
from hypothesis import HealthCheck, settings
from hypothesis.internal.conjecture import providers

from tests.fork_server import forked_launchers
from tests.needs import lacks

pytest_plugins = ["tests.stories"]

settings.register_profile(
    "seeded", derandomize=True, deadline=None, database=None, suppress_health_check=HealthCheck
)
settings.load_profile("seeded")
# Hypothesis also draws constants from the modules that are loaded. Its examples would then depend
# on the tests that the same worker has run before.
providers.is_local_module_file = lambda _: False

LONGEST = (
    *("guest", "reproduce", "verify", "reservations", "commands", "systemd", "restart", "compare"),
    *("page", "installed", "faults", "wire", "ldp_live", "conformance", "ssm", "kernel", "modes"),
    *("fan_out", "dense", "sim", "shared", "older_kernel"),
)
"""The files that start first. Those that compute alternate with those that wait."""
PATIENT = {"codecs", "experiments", "fuzz", "sim", "topology", "verify"}
"""Folders whose tests only compute. They give way to those that race against real timers."""
COMPILING = {"test_installed.py"}
"""Files that have live tests, but spend most of their time building packages."""
GUESTS = {"test_guest.py", "test_systemd.py"}
"""Files that wait for one long boot, which would end last if it had to give way."""


def pytest_configure():
    if signal.getsignal(signal.SIGINT) is signal.SIG_IGN:  # as after `scripts/test &`
        signal.signal(signal.SIGINT, signal.default_int_handler)  # or no child would heed it


def pytest_collection_modifyitems(items):
    """Long files go first, and last those with no live test, which fill the gaps."""
    live = {item.path for item in items if item.get_closest_marker("live")}
    places = {f"test_{name}.py": place for place, name in enumerate(LONGEST)}
    items.sort(key=lambda item: (places.get(item.path.name, len(places)), item.path not in live))


def pytest_collection_finish():
    gc.freeze()  # or each full collection would look through all that is imported


@pytest.hookimpl(wrapper=True)
def pytest_runtest_protocol(item):
    """A live test's senders and daemons get a CPU before other work does, where root allows it."""
    usual = os.getpriority(os.PRIO_PROCESS, 0)
    if item.get_closest_marker("live") or item.path.name in GUESTS:
        niceness = 0 if item.path.name in COMPILING else -5
    else:
        niceness = 5 if item.path.parent.name in PATIENT else 0
    if not niceness or not _can_return_to(usual):
        return (yield)
    os.setpriority(os.PRIO_PROCESS, 0, usual + niceness)
    try:
        return (yield)
    finally:
        os.setpriority(os.PRIO_PROCESS, 0, usual)


@cache
def _can_return_to(priority):
    try:
        os.setpriority(os.PRIO_PROCESS, 0, priority - 1)
    except PermissionError:
        return False
    os.setpriority(os.PRIO_PROCESS, 0, priority)
    return True


@pytest.hookimpl(tryfirst=True)
def pytest_runtest_setup(item):
    if item.get_closest_marker("live") and os.geteuid() != 0:
        lacks("root, to build network namespaces and load eBPF")
    # A full collection of earlier tests' simulations would stall a live test's senders for seconds.
    gc.set_threshold(20_000, 10, 1 << 30 if item.get_closest_marker("live") else 10)


@pytest.fixture(scope="session", autouse=True)
def own_temporary_folder():
    """For the commands that this process starts, as any user."""
    with tempfile.TemporaryDirectory() as folder, pytest.MonkeyPatch.context() as patch:
        Path(folder).chmod(0o1777)
        patch.setenv("TMPDIR", folder)
        yield


@pytest.fixture(scope="session", autouse=True)
def fork_server(own_temporary_folder):
    with forked_launchers():
        yield


@pytest.fixture(scope="session")
def public_data():
    """Other people's captures, labs and topologies, which the project does not ship."""
    folder = os.environ.get("LSRD_PUBLIC_DATA")
    if not folder:
        lacks("LSRD_PUBLIC_DATA, a folder of public captures, labs and topologies")
    return Path(folder)

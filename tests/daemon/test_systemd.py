"""Tests the shipped unit under real systemd, in a virtual machine that all the tests share.

The machine runs Debian's kernel, which also has VRFs.
"""

import compileall
import json
import shlex
import sys
import sysconfig
from pathlib import Path

import pytest

from tests.command import PROJECT
from tests.interop.guest import run_script
from tests.needs import tool


@pytest.fixture(scope="module")
def seen():
    for program in "systemctl", "mosquitto":
        tool(program)
    for package in "lsrd", "codecs":  # the guest cannot keep bytecode, and is slow to make it
        compileall.compile_dir(PROJECT / package, quiet=2)
    script = Path(__file__).with_name("under_systemd.sh")
    python = sys.base_prefix, sysconfig.get_python_version(), sysconfig.get_path("purelib")
    result, console = run_script(shlex.join(["sh", str(script), *python]), within=800)
    print(console, result)
    return dict(line.split("=", 1) for line in result.splitlines())


def test_the_unit_can_be_reloaded_as_soon_as_it_has_started(seen):
    assert (seen["start"], seen["reload"]) == ("0", "0")
    assert "reloaded /etc/lsrd/lsrd.yml" in seen["log"]
    status = json.loads(seen["status"])
    assert (status["dataplane"], status["interfaces"]) == ("ebpf", 2)


def test_a_password_that_only_root_may_read_gets_to_the_broker(seen):
    assert int(seen["user"]) != 0
    assert json.loads(seen["status"])["mqtt"] == "connected"


def test_the_unit_may_use_netfilters_queue_and_leaves_none(seen):
    assert (seen["queue"].split()[0], seen["queue_after"]) == ("6456", "")


def test_the_unit_needs_no_password_file(seen):
    assert seen["without_password"] == "0"


def test_the_unit_stops_cleanly(seen):
    assert (seen["stop"], seen["Result"], seen["filters"]) == ("0", "success", "")


def test_an_interface_in_a_vrf_is_warned_of(seen):
    assert "WARNING eth2 is in the VRF blue" in seen["log"]

"""Tests that the systemd unit file is valid, and grants the capabilities that the daemon needs."""

import subprocess
from configparser import ConfigParser
from contextlib import ExitStack, suppress
from pathlib import Path

import pytest

from lsrd.errors import Failure
from lsrd.lab.lab import Lab
from lsrd.topology.plan import Plan
from lsrd.topology.sketch import from_sketch
from lsrd.traffic import Listener, Sender
from tests.command import LSRD, PROJECT
from tests.needs import eventually, tool

UNIT = PROJECT / "systemd/lsrd.service"


def test_systemd_finds_no_fault_in_it(tmp_path):
    (unit := tmp_path / UNIT.name).write_text(
        UNIT.read_text().replace("/usr/local/bin/lsrd", str(LSRD))
    )

    done = subprocess.run([tool("systemd-analyze"), "verify", unit], capture_output=True, text=True)

    assert done.returncode == 0, done.stderr
    assert UNIT.name not in done.stderr


@pytest.mark.live
def test_its_capabilities_are_enough_for_ebpf_and_ldp_and_to_start_again_after_a_crash():
    (unit := ConfigParser(strict=False)).read(UNIT)
    names = unit["Service"]["AmbientCapabilities"]
    assert names == unit["Service"]["CapabilityBoundingSet"]
    only = "-all," + names.lower().replace("cap_", "+").replace(" ", ",")
    confined = [tool("setpriv"), "--no-new-privs", f"--bounding-set={only}", LSRD]

    with ExitStack() as undo:
        plan = Plan(from_sketch("src-r1-r2-h1"))
        lab = undo.enter_context(Lab(plan, {"dataplane": "ebpf", "ldp": {}}, daemons=False))

        def start(router):
            with lab.inside(router), lab.log_path(router).open("a") as log:
                words = [*confined, "run", "--config", lab.config_path(router)]
                daemon = undo.enter_context(subprocess.Popen(words, stderr=log))
            undo.callback(daemon.terminate)
            return daemon

        start("r1")
        daemon = start("r2")

        def has_a_session():
            assert daemon.poll() is None
            with suppress(Failure):
                return [row["state"] for row in lab.ask("r2", "show", what="ldp")] == [
                    "operational"
                ]

        eventually(has_a_session, 60)
        with lab.inside("h1"):
            listener = undo.enter_context(Listener("239.1.1.1"))
        with lab.inside("src"), Sender("239.1.1.1") as sender:
            eventually(lambda: sender.send() or listener.receive().received > 10, 30)
            daemon.kill()
            daemon.wait()
            daemon = start("r2")
            eventually(has_a_session, 60)
            goal = listener.receive().received + 10
            eventually(lambda: sender.send() or listener.receive().received > goal, 30)
        assert not listener.tally.duplicates
        assert "reading it needs CAP_SYS_ADMIN" in lab.log_path("r2").read_text()

        held = Path(f"/proc/{daemon.pid}/status").read_text().partition("CapEff:")[2].split()[0]
        assert int(held, 16).bit_count() == len(names.split())
    assert daemon.returncode == 0

"""These tests check the image's Dockerfile and entry point, without building the image."""

import os
import re
import signal
import subprocess
import tomllib
from pathlib import Path

import pytest

from tests.command import LSRD, PROJECT, footprint, lsrd
from tests.needs import eventually


def test_the_build_is_given_all_that_the_package_is_made_of():
    settings = tomllib.loads((PROJECT / "pyproject.toml").read_text())
    wheel = settings["tool"]["hatch"]["build"]["targets"]["wheel"]
    parts = [*wheel["packages"], *wheel.get("force-include", ()), settings["project"]["readme"]]
    let_in = re.findall("^!(.*)", (PROJECT / ".dockerignore").read_text(), re.M)

    assert {part.split("/")[0] for part in parts} | {"hatch_build.py"} <= set(let_in)


def test_the_manual_names_the_containerlab_that_the_shipped_labs_need():
    """Release 0.70 brought a link's `vars` and a tunnel's `dst-port`."""
    labs = "".join(each.read_text() for each in PROJECT.glob("containerlab/*.clab.yml"))

    assert "vars:" in labs or "dst-port:" in labs
    assert "containerlab 0.70 or later" in (PROJECT / "docs/containers.md").read_text()


@pytest.mark.live
@pytest.mark.parametrize("ending", ["docker stop", "lab down"])
def test_one_command_holds_a_whole_lab(tmp_path, monkeypatch, ending):
    monkeypatch.setenv("LSRD_LAB_DIR", str(tmp_path / "labs"))
    (tmp_path / "t.clab.yml").write_text("topology: {nodes: {h: {labels: {lsrd.role: host}}}}")
    before = footprint()
    command = [LSRD, "lab", "up", tmp_path / "t.clab.yml", "--foreground"]

    with subprocess.Popen(command, stdout=subprocess.PIPE, text=True) as up:
        assert any("ready" in line for line in up.stdout)
        lsrd("lab", "exec", "h", "true")
        assert up.poll() is None
        if ending == "lab down":
            lsrd("lab", "down")
        else:
            up.send_signal(signal.SIGTERM)

    assert up.returncode == 0
    assert not (tmp_path / "labs").exists()
    eventually(lambda: footprint() <= before)


@pytest.mark.live
def test_a_lab_that_crashes_in_the_foreground_is_a_failure(tmp_path, monkeypatch):
    monkeypatch.setenv("LSRD_LAB_DIR", str(tmp_path / "labs"))
    (tmp_path / "t.clab.yml").write_text("topology: {nodes: {h: {labels: {lsrd.role: host}}}}")
    command = [LSRD, "lab", "up", tmp_path / "t.clab.yml", "--foreground"]

    with subprocess.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.PIPE, text=True) as up:
        assert any("ready" in line for line in up.stdout)
        (supervisor,) = Path(f"/proc/{up.pid}/task/{up.pid}/children").read_text().split()
        os.kill(int(supervisor), signal.SIGKILL)
        assert up.wait() == 1
        assert "has crashed" in up.stderr.readline()

    lsrd("lab", "down")

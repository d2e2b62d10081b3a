"""The commands of the IPTV guide, exactly as they are written, print what the guide shows."""

import os
import re
import subprocess

import pytest

from lsrd.lab.frr.kernel import multicast_routing_problem
from tests.command import LSRD, PROJECT, lsrd
from tests.interop.networks import needs_frr
from tests.needs import tool

GUIDE = (PROJECT / "docs/iptv.md").read_text()
STEPS = re.findall(r"```sh\n(.*?)```\n(?:\n```text\n(.*?)```)?", GUIDE, re.S)
"""Each block of commands, and the lines that it prints among others. `…` stands for any text."""
NEXT_STEP = "-- next step --"


def missing(shown, output):
    lines = (" ".join(line.split()) for line in output.splitlines())
    patterns = (re.escape(" ".join(each.split())).replace("…", ".*") for each in shown.splitlines())
    return [each for each in patterns if not any(re.fullmatch(each, line) for line in lines)]


@pytest.mark.live
def test_the_guide(tmp_path):
    needs_frr()
    tool("curl")
    script = f"echo '{NEXT_STEP}'\n".join(commands for commands, _ in STEPS)
    (tmp_path / "containerlab").symlink_to(PROJECT / "containerlab")
    own = {"PATH": f"{LSRD.parent}:{os.environ['PATH']}", "LSRD_LAB_DIR": str(tmp_path / "labs")}
    how = {"cwd": tmp_path, "env": os.environ | own}

    try:
        said = subprocess.check_output(["sh", "-ec", script], text=True, timeout=100, **how)
    finally:
        lsrd("lab", "down", "--all", **how)

    print(said)
    outputs = said.split(NEXT_STEP)
    for (_, shown), output in zip(STEPS, outputs, strict=True):
        assert not missing(shown, output)

    def output_of(words):
        return next(out for (step, _), out in zip(STEPS, outputs, strict=True) if words in step)

    assert "232.1.1.2" not in output_of("listen 232.1.1.2")
    cannot_forward = bool(multicast_routing_problem())
    assert ("hosts behind site can neither" in output_of("lab up")) == cannot_forward
    assert ("nothing came" in output_of("exec tv")) == cannot_forward

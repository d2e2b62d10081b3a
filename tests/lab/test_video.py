"""This test runs the commands of the video tutorial, exactly as they are written."""

import os
import re
import subprocess

import pytest

from tests.command import LSRD, PROJECT, lsrd
from tests.needs import tool


@pytest.mark.live
def test_two_receivers_get_every_frame(tmp_path):
    tool("ffmpeg")
    script = "".join(re.findall(r"```sh\n(.*?)```", (PROJECT / "docs/video.md").read_text(), re.S))
    (tmp_path / "containerlab").symlink_to(PROJECT / "containerlab")
    own = {"PATH": f"{LSRD.parent}:{os.environ['PATH']}", "LSRD_LAB_DIR": str(tmp_path / "labs")}
    how = {"cwd": tmp_path, "env": os.environ | own}

    try:
        said = subprocess.check_output(["sh", "-ec", script], text=True, timeout=100, **how)
    finally:
        lsrd("lab", "down", "--all", **how)

    sent, *received = ((tmp_path / f"{each}.md5").read_text() for each in ("clip", "h1", "h3"))
    assert len(set(re.findall(r"\b[0-9a-f]{32}$", sent, re.M))) == 50
    assert received == [sent, sent]
    assert "every frame is intact" in said

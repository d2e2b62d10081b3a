"""These tests run the commands of the video guides, exactly as they are written."""

import os
import re
import subprocess

import pytest

from tests.command import LSRD, PROJECT, lsrd
from tests.needs import tool


def follow(guide, tmp_path):
    """Run a guide's commands, and return what they print."""
    tool("ffmpeg")
    script = "".join(re.findall(r"```sh\n(.*?)```", (PROJECT / guide).read_text(), re.S))
    (tmp_path / "containerlab").symlink_to(PROJECT / "containerlab")
    own = {"PATH": f"{LSRD.parent}:{os.environ['PATH']}", "LSRD_LAB_DIR": str(tmp_path / "labs")}
    how = {"cwd": tmp_path, "env": os.environ | own}

    try:
        return subprocess.check_output(["sh", "-ec", script], text=True, timeout=300, **how)
    finally:
        lsrd("lab", "down", "--all", **how)


@pytest.mark.live
def test_two_receivers_get_every_frame(tmp_path):
    said = follow("docs/video.md", tmp_path)

    sent, *received = ((tmp_path / f"{each}.md5").read_text() for each in ("clip", "h1", "h3"))
    assert len(set(re.findall(r"\b[0-9a-f]{32}$", sent, re.M))) == 50
    assert received == [sent, sent]
    assert "every frame is intact" in said


@pytest.mark.live
def test_a_protected_video_survives_a_silent_link(tmp_path):
    said = follow("docs/protected-video.md", tmp_path)

    sent, received = ((tmp_path / f"{each}.md5").read_text() for each in ("clip", "h1"))
    assert len(set(re.findall(r"\b[0-9a-f]{32}$", sent, re.M))) == 100
    assert received == sent
    assert "every frame is intact" in said

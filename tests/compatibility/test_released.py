"""What docs/compatibility.md promises: programs and files of a release still work.

Each folder beside this file is named for a released commit. It holds that release's sample files
and example mode, a capture that it wrote, and its surface as `surface.py` listed it.
Never edit such a folder.
"""

import json
import os
import shutil
from pathlib import Path

import pytest

from lsrd.cli import main
from lsrd.sim import simulate
from tests.command import lsrd_json
from tests.compatibility import surface
from tests.needs import tool

RELEASES = [each.parent for each in sorted(Path(__file__).parent.glob("*/surface.txt"))]
LAB_OF_SCENARIO = {"mesh-faults": "mesh", "modes-streams": "modes", "pim-mpls-example": "pim-mpls"}

pytestmark = pytest.mark.parametrize("release", RELEASES, ids=lambda folder: folder.name)


def recorded(release, live):
    lines = (release / "surface.txt").read_text().splitlines()
    chosen = {line for line in lines if line.startswith("live ") == live}
    assert chosen
    return chosen


def test_every_name_flag_and_json_field_is_still_there(release):
    tool("tshark")
    assert sorted(recorded(release, live=False) - surface.facts(release)) == []


@pytest.mark.live
def test_every_json_field_of_a_running_lab_is_still_there(release):
    assert sorted(recorded(release, live=True) - set(surface.live_facts(release))) == []


def test_every_sample_file_is_still_valid(release, monkeypatch):
    monkeypatch.setattr("gc.set_threshold", lambda *_: None)
    files = sorted(release.rglob("*.yml"))

    statuses = {
        str(path): main(["check", str(path), *["--overlay"] * (path.parent.name == "overlays")])
        for path in files
    }

    assert statuses
    assert statuses == dict.fromkeys(statuses, 0)


@pytest.mark.parametrize(("scenario", "lab"), LAB_OF_SCENARIO.items())
def test_a_sample_scenario_still_serves_its_members(release, scenario, lab):
    labs = release / "containerlab"

    result = simulate(labs / f"{lab}.clab.yml", labs / f"{scenario}.yml")

    assert result["delivered"] > 0.9 * result["expected"] > 0  # two of them cut a link


def test_a_capture_still_decodes_to_the_same_layers_and_labels(release):
    lines = surface.run("decode", release / "capture.pcapng", "--json").splitlines()

    decoded = [[row["layers"], row["labels"]] for row in map(json.loads, lines)]

    assert decoded == json.loads((release / "capture.json").read_text())


def test_the_example_mode_still_runs_and_its_messages_encode(release, tmp_path):
    shutil.copytree(release / "pull/lsrd_pull", tmp_path / "lsrd_pull")
    (about := tmp_path / "lsrd_pull-0.1.0.dist-info").mkdir()
    (about / "METADATA").write_text("Name: lsrd-pull\nVersion: 0.1.0\n")
    (about / "entry_points.txt").write_text("[lsrd.modes]\npull = lsrd_pull.mode:PullMode\n")
    words = release / "containerlab/mesh.clab.yml", "--mode", "pull", "-w", tmp_path / "a.pcapng"

    result = lsrd_json("sim", *words, env=os.environ | {"PYTHONPATH": str(tmp_path)})

    assert (result["expected"], result["delivered"], result["duplicates"]) == (60, 60, 0)

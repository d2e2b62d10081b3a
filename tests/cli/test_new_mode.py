"""These tests install the guide's example modes as packages, and see bad modes refused."""

import ast
import csv
import json
import os
import re
import shutil
import subprocess
import sys
from collections import Counter
from types import SimpleNamespace

import pytest
from scapy.packet import Packet

from lsrd import modes
from lsrd.config.settings import settings_type
from lsrd.errors import Failure
from lsrd.sim import Network, from_sketch
from lsrd.trees.mode import installed_modes
from lsrd_codecs import LSR, lsr_type
from tests.command import PROJECT, lsrd, lsrd_json

EXAMPLES = PROJECT / "examples/pull", PROJECT / "examples/steer"
GUIDE = (PROJECT / "docs/new-mode.md").read_text()
MESH = PROJECT / "containerlab/mesh.clab.yml"


@pytest.fixture(scope="module")
def site(tmp_path_factory):
    folder = tmp_path_factory.mktemp("site")
    pip = [sys.executable, "-m", "pip", "install", "-q", "--no-deps", "--target", folder]
    subprocess.run([*pip, *EXAMPLES], check=True)
    return folder


def beside(site):
    return {"env": os.environ | {"PYTHONPATH": str(site)}}


def test_it_runs_in_the_simulator_and_its_messages_decode(site, tmp_path):
    capture = tmp_path / "a.pcapng"
    result = lsrd_json("sim", MESH, "--mode", "pull", "-w", capture, **beside(site))
    lines = lsrd("decode", capture, "--json", **beside(site)).stdout.splitlines()

    assert (result["expected"], result["delivered"], result["duplicates"]) == (60, 60, 0)
    pulls = [row for row in map(json.loads, lines) if row["layers"][-1] == "pull"]
    assert len(pulls) == result["messages"]["Pull"]
    assert re.search(r"Pull mode pull group 239.1.1.1 .* lifetime 3.5s$", pulls[0]["summary"])


def test_it_is_compared(site, tmp_path):
    words = "--modes", "pull,ssm", "--seeds", 1, "--members", 3, "-j", 1, "--out", tmp_path
    lsrd("compare", MESH, *words, **beside(site))

    runs = {row["mode"]: row for row in csv.DictReader((tmp_path / "runs.csv").open())}
    assert float(runs["pull"]["served"]) == 1
    assert runs["pull"]["tree_cost"] == runs["ssm"]["tree_cost"]
    assert float(runs["pull"]["repair_ms"]) < 250


def test_it_keeps_the_invariants_and_a_leaky_copy_does_not(site, tmp_path):
    leaky = shutil.copytree(site, tmp_path / "leaky") / "lsrd_pull/mode.py"
    leaky.write_text(leaky.read_text().replace("self._trees.pop(flow)", "None"))
    verify = "verify", "--mode", "pull", "-j", 1, "--seeds", 3

    assert lsrd(*verify, **beside(site)).stdout == "all 3 seeds pass\n"
    assert "still has in its pull" in lsrd(*verify, status=1, **beside(tmp_path / "leaky")).stdout


def test_packets_with_a_modes_own_header_are_forwarded_traced_and_verified(site, tmp_path):
    capture, words = tmp_path / "a.pcapng", ("--mode", "steer")
    lines = lsrd("sim", MESH, *words, "--trace", "-w", capture, **beside(site)).stdout
    first = Counter(re.findall(r"(push|swap|pop): \S+ > 239.1.1.1 #0,", lines))

    assert first == {"push": 2, "swap": 2, "pop": 3}
    assert re.search(r"delivered +60 of 60", lines)
    assert "Want mode steer" in lsrd("decode", capture, **beside(site)).stdout
    verified = lsrd("verify", *words, "--ipv6", "-j", 1, "--seeds", 3, **beside(site))
    assert verified.stdout == "all 3 seeds pass\n"


def test_a_message_type_that_is_taken_is_refused():
    taken = next(iter(LSR.type.i2s))
    namesake = type("Twin", (Packet,), {"name": LSR.type.i2s[taken]})

    with pytest.raises(ValueError, match=f"{taken:#06x} is already lsrd_codecs"):
        lsr_type(taken)(namesake)


def test_a_message_without_a_codec_is_named(site, tmp_path):
    (shutil.copytree(site, tmp_path / "mute") / "lsrd_pull/wire.py").unlink()
    words = "sim", MESH, "--mode", "pull", "-w", tmp_path / "a.pcapng"

    done = lsrd(*words, status=1, **beside(tmp_path / "mute"))

    assert done.stderr == "Pull is in the CODECS of no `wire` module\n"


@pytest.mark.live
@pytest.mark.parametrize(("mode", "plane"), [("pull", "auto"), ("steer", "ebpf"), ("steer", "raw")])
def test_it_runs_in_a_lab(site, mode, plane):
    line = PROJECT / "containerlab/line.clab.yml"
    result = lsrd_json("lab", "run", line, "--mode", mode, "--dataplane", plane, **beside(site))
    assert (result["expected"], result["delivered"], result["duplicates"]) == (20, 20, 0)


def test_the_guide_quotes_the_examples_and_names_all_that_a_mode_may_import():
    sources = [path.read_text() for each in EXAMPLES for path in each.glob("**/*.py")]
    everything = "".join(sources) + (EXAMPLES[0] / "pyproject.toml").read_text()
    nodes = (node for source in sources for node in ast.walk(ast.parse(source)))
    imported = {node.module for node in nodes if isinstance(node, ast.ImportFrom)}

    for block in re.findall(r"```(?:python|toml)\n(.*?)```", GUIDE, re.S):
        assert block in everything
    assert [name for name in modes.__all__ if not re.search(rf"\b{name}\b", GUIDE)] == []
    assert {name for name in imported if name.startswith("lsrd.")} == {"lsrd.modes"}


def test_a_mode_that_cannot_work_is_refused_with_the_cause(monkeypatch):
    router = Network(from_sketch("r1-r2")).router("r1")
    taken = [*router.protocols.keys() - installed_modes().keys(), "mqtt", "groups", "copy"]
    cases = [
        ("a", dict, "not a subclass of lsrd.modes.Mode"),
        ("a", type("A", (modes.Mode,), {}), 'needs name = "a"'),
        ("A b", type("A", (modes.Mode,), {"name": "A b"}), "small letters"),
        *((name, type("A", (modes.Mode,), {"name": name}), "name is taken") for name in taken),
    ]
    for module in "lsrd.config.settings", "lsrd.router.protocols":
        monkeypatch.setattr(f"{module}.installed_modes", installed_modes.__wrapped__)
    for name, mode, cause in cases:
        point = SimpleNamespace(name=name, value="a:A", load=lambda mode=mode: mode)
        monkeypatch.setattr("lsrd.trees.mode.entry_points", lambda group, p=point: [p])
        with pytest.raises(Failure, match=f"cannot load the mode {name}.*{cause}"):
            settings_type.__wrapped__()

"""These tests capture live labs for Wireshark, and run the examples of docs/scapy.md in one."""

import json
import os
import re
import signal
import subprocess
from contextlib import contextmanager

import pytest

import lsrd_codecs as c
from lsrd_codecs.wireshark import DISSECTOR
from tests.command import LSRD, PROJECT, lsrd
from tests.needs import eventually
from tests.tshark import FAULTY, assert_read_alike, columns

pytestmark = pytest.mark.live

GROUPS = [f"239.{number}.0.1" for number in range(1, 7)] + ["232.1.1.1", "255.255.255.255"]


@pytest.fixture(autouse=True)
def home(tmp_path, monkeypatch):
    monkeypatch.setenv("LSRD_LAB_DIR", str(tmp_path / "labs"))
    monkeypatch.setenv("PATH", f"{tmp_path}:{LSRD.parent}:{os.environ['PATH']}")
    monkeypatch.chdir(tmp_path)
    yield
    lsrd("lab", "down", "--all")


@contextmanager
def running(*words):
    with subprocess.Popen([LSRD, *words], stdout=-1, stderr=-1, text=True) as process:
        try:
            yield process
        finally:
            process.terminate()
            if not process.stdout.closed:
                process.communicate()  # or its last words would meet a closed pipe


def shown(router, table):
    return json.loads(lsrd("lab", "exec", router, "lsrd", "show", table, "--json").stdout)


def test_wireshark_is_fed_a_capture_of_every_mode_and_reads_it_as_scapy_does(tmp_path):
    def as_wireshark(script):
        (tmp_path / "wireshark").write_text(f"#!/bin/sh\n{script}\n")
        (tmp_path / "wireshark").chmod(0o755)

    events = []
    for group in GROUPS:
        source = {"source": "src"} if group.startswith("232") else {}
        events += [
            {"join": "h2", "group": group, **source},
            {"at": "300ms", "stream": "src", "group": group, "rate": 5},
            {"at": "900ms", "join": "h3", "group": group, **source},
            {"at": "1200ms", "leave": "h2", "group": group},
        ]
    (tmp_path / "s.yml").write_text(json.dumps({"duration": "5s", "events": events}))
    lsrd("lab", "up", PROJECT / "containerlab/modes.clab.yml")

    as_wireshark('echo "$@" >words; cat >part; mv part all.pcapng')
    with running("lab", "capture", "--wireshark") as capture:
        assert capture.stderr.readline().startswith("capturing")
        lsrd("lab", "run", "s.yml")
    eventually((tmp_path / "all.pcapng").exists)

    assert capture.returncode == 0
    assert (tmp_path / "words").read_text() == f"-X lua_script:{DISSECTOR} -k -i -\n"
    packets = assert_read_alike("all.pcapng")
    assert not columns("all.pcapng", "frame.number", where=FAULTY)
    assert {each["IP"].dst for each in packets if c.Shim in each} >= set(GROUPS)
    bodies = c.BroadcastLabelAssignment, c.Prune, c.Register, c.CBTJoinAck, c.ERMFlood, c.ERMAdd
    for layer in *bodies, c.PIMLabelAttribute, c.PIMHelloLSRD, c.LDP:
        assert any(layer in each for each in packets), layer

    as_wireshark("head -c 100 >/dev/null")
    lsrd("lab", "capture", "r1", "r2", "--wireshark")
    as_wireshark("exit 3")
    assert "ended with status 3" in lsrd("lab", "capture", "--wireshark", status=1).stderr
    bare = os.environ | {"PATH": str(LSRD.parent)}
    assert "not on PATH" in lsrd("lab", "capture", "--wireshark", status=1, env=bare).stderr


def test_the_scapy_guide(tmp_path):
    guide = (PROJECT / "docs/scapy.md").read_text()
    examples = re.findall(r"```python\n(# (.*? (\w+\.py))\n.*?)```\n\n```\n(.*?)```", guide, re.S)
    assert len(examples) == guide.count("```python") == 4
    lsrd("lab", "up", PROJECT / "containerlab/line.clab.yml")

    with (
        running("lab", "exec", "h1", "lsrd", "listen", "239.1.1.1") as member,
        running("lab", "exec", "src", "lsrd", "send", "239.1.1.1"),
    ):
        eventually(lambda: shown("r2", "groups") and shown("r2", "mft"), within=30)
        for code, command, name, promised in examples:
            (tmp_path / name).write_text(code)
            printed = subprocess.check_output(command, shell=True, text=True, timeout=60)
            assert sorted(printed.splitlines()) == sorted(promised.splitlines())
            if name == "request.py":
                assert 5000 in {row["label"] for row in shown("r2", "mft")}
        assert 4242 in {row["label"] for row in shown("r2", "mft")}
        assert ("239.1.1.1", "10.255.0.2") in {
            (row["group"], row["neighbor"]) for row in shown("r1", "pit")
        }
        member.send_signal(signal.SIGINT)
        assert re.search(r"\b1 .*not from", "".join(member.communicate()))

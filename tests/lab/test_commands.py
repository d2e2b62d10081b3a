"""These tests run the `lsrd lab` commands one by one, as a user with several terminals does."""

import os
import re
import select
import signal
import subprocess
import sys
from contextlib import closing
from pathlib import Path

import pytest

from lsrd.cli import main
from lsrd.control.client import peer_credentials
from lsrd.errors import BadInput
from lsrd.lab.capture import compile_filter
from lsrd.lab.registry import LabRecord
from lsrd.lab.syscalls import pidfd_open
from tests.command import LSRD, PROJECT, footprint, lsrd, lsrd_json
from tests.needs import eventually, tool

MESH = PROJECT / "containerlab/mesh.clab.yml"
LINE = PROJECT / "containerlab/line.clab.yml"

WITH_EXEC = """
name: "a; $(lab)"
topology:
  nodes:
    r1: {exec: ["touch ran", "ip addr add 192.0.2.1/24 dev eth1"]}
    r2: {}
  links: [{endpoints: [r1:eth1, r2:eth1]}]
"""


@pytest.fixture
def home(tmp_path, monkeypatch):
    monkeypatch.setenv("LSRD_LAB_DIR", str(tmp_path / "labs"))
    monkeypatch.chdir(tmp_path)
    before = footprint()
    yield tmp_path / "labs"
    lsrd("lab", "down", "--all")
    eventually(lambda: footprint() <= before)
    assert not (tmp_path / "labs").exists()


def test_plan_prints_what_is_derived():
    r1 = lsrd_json("lab", "plan", LINE)["nodes"][0]

    assert [(each["role"], each["mtu"]) for each in r1["interfaces"]] == [
        ("edge", 1500),
        ("core", 1512),
    ]
    assert {"prefix": "10.1.2.0/24", "interface": "eth2", "gateway": "10.128.0.2"} in r1["routes"]
    assert r1["config"]["router-id"] == "10.255.0.1"
    assert "10.128.0.1/30" in lsrd("lab", "plan", LINE).stdout


@pytest.mark.live
def test_a_day_in_a_lab(home, tmp_path):
    status = lsrd_json("lab", "up", MESH)
    assert status["not_ready"] is None
    assert "the BLAC is" in Path(status["logs"], "r6.log").read_text()
    assert lsrd_json("check", Path(status["configs"], "r6.yml"))["router_id"] == "10.255.0.6"
    assert "already up" in lsrd("lab", "up", MESH, status=1).stderr

    def route():
        return lsrd("lab", "exec", "r6", "ip", "route", "get", "10.1.1.2").stdout.split()[4]

    assert route() == "eth1"
    lsrd("lab", "link", "r6", "r5", "down")
    assert route() == "eth2"
    assert "r5:eth2 - r6:eth1" in lsrd("lab", "status", MESH).stdout
    lsrd("lab", "link", "r5", "r6", "up")
    assert route() == "eth1"
    assert "no link joins" in lsrd("lab", "link", "r1", "r6", "up", status=2).stderr
    assert "has no node" in lsrd("lab", "link", "", "", "down", status=2).stderr
    assert 'r5 has no link at "e9"' in lsrd("lab", "link", "r5:e9", "r6", "up", status=2).stderr
    lsrd("lab", "exec", "h1", "--", "sh", "-c", "exit 7", status=7)

    lsrd("lab", "capture", "r1", "r2", "-c", 3, "-w", "hello.pcapng")
    assert len(subprocess.check_output([tool("tshark"), "-r", "hello.pcapng"]).splitlines()) == 3
    assert " > " in lsrd("lab", "capture", "r1", "-c", 1).stdout

    (tmp_path / "s.yml").write_text(
        "config: {broadcast: {ports: [9999]}}\nduration: 1s\nevents:\n"
        "- {join: h3, group: 255.255.255.255}\n- {stream: src, group: 255.255.255.255, count: 5}\n"
    )
    assert lsrd_json("lab", "run", "s.yml")["delivered"] == 5

    with subprocess.Popen(
        [LSRD, "lab", "exec", "h1", "sh", "-c", "echo; exec sleep 100"], stdout=-1
    ) as guest:
        guest.stdout.readline()
        lsrd("lab", "down")
    assert guest.returncode == -signal.SIGTERM
    assert "no lab up" in lsrd("lab", "status", status=1).stderr


@pytest.mark.live
def test_daemons_names_and_filters_in_a_lab_with_one_mode(home, capsys):
    def lab(*words, status=0):
        assert main(["lab", *words]) == status
        return "".join(capsys.readouterr())

    def inside(node, *words):
        return ["lab", "exec", node, "lsrd", *words]

    config = Path(lsrd_json("lab", "up", LINE, "--mode", "ssm")["configs"], "r1.yml")
    assert 'did you mean "trees"' in lsrd(*inside("r1", "show", "tres"), status=2).stderr

    assert "its role is host" in lab("stop", "r1", "h1", status=2)
    assert lab("stop", "r1") == "r1: stopped\n"
    assert lab("stop", "r1", "r2", "--kill") == "r1: not running\nr2: killed\n"
    assert lab("status").count("no lsrd answers") == 2
    config.write_text((valid := config.read_text()) + "dataplain: raw\n")
    assert "dataplain" in lab("start", "r1", status=1)
    assert "ready, with warnings" in lab("status")
    assert "a filter goes after -f" in lab("capture", "h1", "igmp", status=2)
    assert lab("start", "r2") == "r2: started\n"  # in spite of the daemon that has just failed
    config.write_text(valid)
    assert lab("start", "r1", "r2") == "r1: started\nr2: already running\n"

    listen = inside("h1", "listen", "239.1.1.1", "--source", "src")
    with (
        subprocess.Popen([LSRD, *inside("src", "send", "239.1.1.1", "-r", "50")]) as sender,
        subprocess.Popen([LSRD, *listen]) as listener,
    ):
        try:
            only = "-f", "mpls and udp port 9999 and src host src"
            frames = lsrd("lab", "capture", "-c", 5, "-t", 30, *only).stdout.splitlines()
        finally:
            sender.terminate()
            listener.terminate()
    assert len(frames) == 5
    assert all(re.search(r"r1 > r2: Ether / MPLS \d+ / IP / UDP 10.1.1.2", each) for each in frames)


def test_a_bad_capture_filter_is_refused_with_libpcaps_reason():
    with pytest.raises(BadInput, match=r"--filter: .*'udp and'.*syntax error"):
        compile_filter("udp and", {})


@pytest.mark.live
def test_exec_lines_are_listed_and_run_only_when_asked(home, tmp_path):
    (tmp_path / "t.clab.yml").write_text(WITH_EXEC)

    assert "r1: not run without --run-exec: touch ran" in lsrd("lab", "up", "t.clab.yml").stderr
    assert "192.0.2.1/24" in lsrd("lab", "exec", "r1", "ip", "address").stdout
    assert not (tmp_path / "ran").exists()

    lsrd("lab", "up", "t.clab.yml", "--run-exec", "--name", "second")
    assert (tmp_path / "ran").exists()
    assert "choose with --lab" in lsrd("lab", "status", status=2).stderr


@pytest.mark.live
def test_an_up_that_fails_undoes_itself(home, tmp_path):
    (tmp_path / "t.clab.yml").write_text(WITH_EXEC.replace("touch ran", "ls /no/such"))
    before = footprint()

    assert "/no/such" in lsrd("lab", "up", "t.clab.yml", "--run-exec", status=1).stderr

    assert footprint() <= before
    assert not home.exists()


@pytest.mark.live
def test_an_up_that_is_interrupted_undoes_itself(home):
    with subprocess.Popen([LSRD, "lab", "up", MESH]) as up:
        eventually(lambda: list(home.glob("*/logs/*.log")))
        up.send_signal(signal.SIGINT)

    assert up.returncode == 130
    assert not home.exists()


# A signal that interrupts no system call acts like one that comes just before the call blocks.
WITH_LATE_SIGNALS = """
import os, pathlib, signal, sys
from lsrd.cli import main

def handle_late(number, handler, handle=signal.signal):
    handle(number, handler)
    signal.siginterrupt(number, False)

def kill_once_asleep(pid, number, kill=os.kill):
    while "(running)" in pathlib.Path(f"/proc/{pid}/status").read_text():
        pass
    kill(pid, number)

signal.signal, os.kill = handle_late, kill_once_asleep
sys.exit(main())
"""


@pytest.mark.live
def test_a_supervisor_ends_even_if_its_signal_comes_just_before_it_waits(home):
    def up(status):
        program = sys.executable, "-c", WITH_LATE_SIGNALS
        return lsrd("lab", "up", LINE, "--name", "a", status=status, program=program, timeout=60)

    up(status=0)
    assert "already up" in up(status=1).stderr

    with closing(LabRecord.named("a").connect()) as supervisor:
        supervisor.call("status")
        os.kill(peer_credentials(supervisor.connection).pid, signal.SIGTERM)
        eventually(lambda: not home.exists())


WITH_OLD_NAMES = """<graphml><graph edgedefault="undirected">
<node id="ams"/><node id="ber"/><edge source="ams" target="ber"/></graph></graphml>"""


@pytest.mark.live
def test_a_graphs_nodes_answer_to_their_former_names_too(home, tmp_path):
    tool("vtysh")
    (tmp_path / "g.graphml").write_text(WITH_OLD_NAMES)
    lsrd("lab", "up", "g.graphml", "--routing", "ospf", "--hosts", 0)

    assert "ospfd" in lsrd("lab", "exec", "rams", "vtysh", "-c", "show daemons").stdout
    lsrd("lab", "link", "rams:eth1", "ber", "down")
    assert lsrd_json("lab", "status")["links"] == [
        {"ends": ["ams:eth1", "ber:eth1"], "up": False, "impairments": []}
    ]


def parent_of(pid):
    return int(Path(f"/proc/{pid}/stat").read_text().rpartition(")")[2].split()[1])


@pytest.mark.live
@pytest.mark.parametrize("with_the_launcher", [False, True])
def test_down_works_after_a_crash(home, with_the_launcher):
    launcher = parent_of(lsrd_json("lab", "up", LINE)["nodes"][0]["pid"])
    waits = [LSRD, "lab", "exec", "h1", "sh", "-c", "echo; exec sleep 100"]
    guest = subprocess.Popen(waits, stdout=subprocess.PIPE)
    guest.stdout.readline()
    for pid in [launcher] * with_the_launcher + [parent_of(launcher)]:
        with os.fdopen(pidfd_open(pid)) as process:
            os.kill(pid, signal.SIGKILL)
            assert select.select([process], [], [], 30)[0]  # until then, it still takes calls

    assert "has crashed" in lsrd("lab", "status", status=1).stderr
    assert lsrd("lab", "down").stdout == "line is down\n"
    guest.communicate(timeout=5)


ON_ABILENE = """
duration: 6s
events:
  - {join: [seattle-host, houston-host, chicago-host]}
  - {at: 500ms, stream: new-york-host, rate: 50}
  - {at: 500ms, stream: sunnyvale-host, rate: 50, group: 239.2.2.2}
  - {at: 1s, join: atlanta-host, group: 239.2.2.2}
  - {at: 1500ms, leave: chicago-host}
  - {at: 2s, cut: [denver, kansas-city]}
"""


@pytest.mark.live
def test_a_scenario_ends_with_the_same_trees_live_and_simulated(home, tmp_path, public_data):
    (tmp_path / "s.yml").write_text(ON_ABILENE)
    words = public_data / "topologies/Abilene.graphml", "--scenario", "s.yml"

    live, simulated = lsrd_json("lab", "run", *words), lsrd_json("sim", *words)

    assert live["trees"] == simulated["trees"]
    assert [len(tree["branches"]) > 3 for tree in live["trees"]] == [True, True]
    assert live.keys() == simulated.keys()

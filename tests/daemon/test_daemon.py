"""Tests the daemon as a process: its commands, signals and warnings, and who may control it."""

import fcntl
import json
import os
import signal
import socket
import subprocess
import sys
from contextlib import ExitStack
from functools import partial

import pytest

from lsrd.control.client import ask
from lsrd.errors import Failure
from lsrd.lab.lab import Lab
from lsrd.topology.plan import Plan
from lsrd.topology.sketch import from_sketch
from tests.command import LSRD, lsrd, lsrd_json
from tests.needs import eventually, tool
from tests.stories import Live

pytestmark = pytest.mark.live

NOBODY = 65534


@pytest.fixture(scope="module")
def running():
    with Lab(Plan(from_sketch("r1-r2 src-r2 r1-h1"))) as lab:
        yield lab


@pytest.fixture
def lab(running):
    """Yield a lab, with the test itself running inside r2, which is the ingress. The BLAC is r1."""
    running.start_daemons()
    running.wait_ready()
    with running.inside("r2"):
        yield running


def output(program, line):
    return subprocess.check_output([tool(program), *line.split()], text=True)


def attachments():
    return [
        output("ip", "-d link"),
        output("tc", "qdisc"),
        output("tc", "filter show dev eth1 ingress"),
    ]


def test_show_answers_for_every_table_and_loads_no_library(lab):
    code = "import sys; from lsrd.cli import main; main(['show', 'status']); print(*sys.modules)"
    modules = subprocess.check_output([sys.executable, "-c", code], text=True).split()
    assert not {"scapy", "pyroute2", "pydantic"} & set(modules)

    status = lsrd_json("show", "status")
    assert (status["router_id"], status["dataplane"], status["blac"]) == (
        "10.255.0.2",
        "ebpf",
        "10.255.0.1",
    )
    for what in "interfaces", "neighbors", "groups", "trees", "drops", "bft", "mft", "pit":
        assert isinstance(lsrd_json("show", what), list)
        assert lsrd("show", what).stdout
    assert 'did you mean "neighbors"' in lsrd("show", "neighbours", status=2).stderr


def test_debug_follows_one_protocol(lab):
    with subprocess.Popen([LSRD, "debug", "blac", "--json"], stdout=subprocess.PIPE) as follower:
        line = json.loads(follower.stdout.readline())
        follower.send_signal(signal.SIGINT)

    assert (line["direction"], line["message"]) == ("in", "BLAC_Address 10.255.0.1 priority 128")


def test_a_second_daemon_is_refused_and_disturbs_nothing(lab):
    before = attachments()
    refusal = lsrd("run", "--config", lab.config_path("r2"), status=1).stderr

    assert f"already runs in this network namespace (process {lab.pid('r2')}" in refusal
    assert attachments() == before


def test_anyone_may_read_and_only_the_owner_may_change(lab):
    os.seteuid(NOBODY)
    try:
        assert ask("show", what="status")["router_id"] == "10.255.0.2"
        for command in "stop", "reload":
            with pytest.raises(Failure, match="only root or the daemon's own user"):
                ask(command)
    finally:
        os.seteuid(0)
    assert lab.pid("r2")


@pytest.mark.parametrize("line", [b"\xff\n", b"[1]\n", b"[" * 4000 + b"\n", b"x" * 9000, b"{}\n"])
def test_a_senseless_request_gets_an_error(lab, line):
    with socket.socket(socket.AF_UNIX) as connection:
        connection.connect("\0lsrd")
        connection.sendall(line)
        assert json.loads(connection.makefile().readline())["status"] == 2


def test_reload_and_sighup_apply_a_good_config_and_refuse_a_bad_one(lab):
    path = lab.config_path("r2")
    good = path.read_text()

    path.write_text(good + "blac: {beta: none}\n")
    assert f"{path}:" in lsrd("reload", status=2).stderr
    path.write_text(good.replace("  eth2: edge\n", ""))
    lsrd("reload")
    assert [row["name"] for row in lsrd_json("show", "interfaces")] == ["eth1"]
    assert not output("tc", "filter show dev eth2 ingress")

    path.write_text(good)
    lab.signal_daemon("r2", signal.SIGHUP)
    eventually(lambda: ask("show", what="status")["interfaces"] == 2)


def test_sigterm_releases_labels(lab):
    with Live(lab) as net:
        net.stream("src")
        net.run_until(lambda: net.show("r1", "mft"))

        assert lab.stop_daemon("r2") == 0

        net.run_until(lambda: not net.show("r1", "mft") and not net.show("r1", "neighbors"), 2)


def test_all_that_was_attached_goes_at_a_stop_and_after_a_crash(lab):
    lab.stop_daemon("r2")
    bare = attachments()
    assert "lsrd" not in "".join(bare)
    assert "no lsrd runs in this network namespace" in lsrd("show", "status", status=1).stderr

    for _ in range(2):
        lab.start_daemon("r2")
        lab.wait_ready()
        lab.stop_daemon("r2", signal.SIGKILL)
        assert "lsrd" in attachments()[2]
    with subprocess.Popen(
        [LSRD, "run", "--config", lab.config_path("r2")], stderr=subprocess.PIPE
    ) as daemon:
        next(line for line in daemon.stderr if b"eth2 is up" in line)
        lsrd("stop")
        assert attachments() == bare
    assert daemon.returncode == 0


def test_what_is_deleted_under_it_is_made_again(lab):
    def ours():
        return "gso_max_segs 1 " in output("ip", "-d link show eth1") and "lsrd" in attachments()[2]

    output("tc", "qdisc del dev eth1 clsact")
    output("ip", "link del lsrd-kernel")

    eventually(ours)
    with Live(lab) as net:
        member = net.join("h1", "239.4.4.4")
        net.stream("src", "239.4.4.4")
        net.run_until(lambda: member.tally.received)
    lab.stop_daemon("r2")
    assert "gso_max_segs 1 " not in output("ip", "-d link show eth1")


def test_a_daemon_that_cannot_remove_a_crashed_ones_program_does_not_start(lab):
    lab.stop_daemon("r2", signal.SIGKILL)
    weak = [tool("setpriv"), "--bounding-set", "-net_admin", LSRD]

    refusal = lsrd("run", "--config", lab.config_path("r2"), status=1, program=weak).stderr

    assert "would double every packet" in refusal


def test_a_route_outlives_its_twin(lab):
    with Live(lab) as net, lab.inside("r1"):
        net.stream("src")
        net.run_until(lambda: net.show("r1", "mft") and net.show("r1", "mft")[0]["upstream"])
        for verb in "append", "del":
            output("ip", f"route {verb} 10.1.1.0/24 via 10.128.0.2 metric 20 proto 99")
        member = net.join("h1")
        net.run_until(lambda: member.tally.received > 3)


def test_it_warns_when_the_kernels_set_up_cannot_work_and_again_when_that_returns(lab):
    path = lab.config_path("r2")
    good = path.read_text()

    def warns(text, *commands, times=1):
        for line in commands:
            output("ip", line)
        eventually(lambda: lab.log_path("r2").read_text().count(f"WARNING {text}") == times)

    no_id = "the router id 10.255.0.2 is on no interface"
    warns(no_id, "address del 10.255.0.2/32 dev lo")
    lab.stop_daemon("r2")
    path.write_text(good + "ldp: {transport-address: 192.0.2.7}\n")
    lab.start_daemon("r2")
    warns(no_id, times=2)
    warns("ldp.transport-address 192.0.2.7 is on no interface")
    output("ip", "address add 10.255.0.2/32 dev lo")
    warns(
        "eth2 is a port of the bridge br7", "link add br7 type bridge", "link set eth2 master br7"
    )
    warns("IPv4 has policy rules, such as the one of priority 77", "rule add priority 77 table 7")
    warns(no_id, "address del 10.255.0.2/32 dev lo", times=3)
    warns("lo is down, so what this router's own programs send", "link set lo down")
    output("ip", "link set lo up")

    for line in "link del br7", "rule del priority 77", "address add 10.255.0.2/32 dev lo":
        output("ip", line)
    path.write_text(good)
    lab.stop_daemon("r2")


def test_the_config_may_call_interfaces_by_their_altnames(lab):
    path = lab.config_path("r2")
    good = path.read_text()
    path.write_text(good.replace("eth1:", "uplink:").replace("eth2:", "studio:"))
    ask("reload")

    output("ip", "link property add dev eth1 altname uplink")
    output("ip", "link property add dev eth2 altname studio")

    with Live(lab) as net:
        member = net.join("h1", "232.4.4.4", source="src")
        net.stream("src", "232.4.4.4")
        net.run_until(lambda: member.tally.received)
    assert [row["interface"] for row in ask("show", what="neighbors")] == ["uplink"]
    path.write_text(good)
    ask("reload")


def test_it_routes_and_stops_while_its_log_and_its_config_are_stalled_pipes(lab, tmp_path):
    """The daemon also notifies systemd of each state, and survives a SIGHUP before it is ready."""
    lab.stop_daemon("r2")
    os.mkfifo(config := tmp_path / "r2.yml")
    unread, log = os.pipe()
    os.write(log, bytes(fcntl.fcntl(log, fcntl.F_GETPIPE_SZ)))
    code = "import lsrd.daemon.log as log; log.MAX_BACKLOG = 200; import lsrd.__main__"
    with ExitStack() as undo:
        manager = undo.enter_context(socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM))
        manager.bind("\0manager")
        manager.settimeout(30)
        words = [sys.executable, "-c", code, "run", "--config", config]
        daemon = subprocess.Popen(words, stderr=log, env=os.environ | {"NOTIFY_SOCKET": "@manager"})
        for step in partial(os.close, unread), partial(os.close, log), daemon.wait, daemon.kill:
            undo.callback(step)
        with config.open("w") as pipe:
            daemon.send_signal(signal.SIGHUP)
            pipe.write(lab.config_path("r2").read_text())

        assert manager.recv(99) == b"READY=1"
        assert ask("show", what="status")["interfaces"] == 2
        assert manager.recv(99).startswith(b"RELOADING=1\nMONOTONIC_USEC=")
        with Live(lab) as net:  # while the reload waits for the config
            member = net.join("h1", "232.5.5.5", source="src")
            net.stream("src", "232.5.5.5")
            net.run_until(lambda: member.tally.received)
        assert ask("show", what="status")["log_lines_dropped"] > 0

        daemon.terminate()
        assert daemon.wait(15) == 0
        assert b"STOPPING=1" in (manager.recv(99), manager.recv(99))
        assert "lsrd" not in "".join(attachments())


def test_a_burst_of_routes_does_not_hide_the_one_that_matters(lab):
    many = "".join(f"route add 172.16.{n >> 8}.{n & 255} via 10.128.0.2\n" for n in range(20000))
    with Live(lab) as net:
        net.stream("src")
        with lab.inside("r1"):
            net.run_until(lambda: net.show("r1", "mft") and net.show("r1", "mft")[0]["upstream"])
            batch = many + "route add blackhole 10.1.1.2\n"
            subprocess.run([tool("ip"), "-batch", "-"], input=batch, text=True, check=True)
            net.run_until(lambda: not net.show("r1", "mft")[0]["upstream"], within=60)

    assert "stale" not in lab.log_path("r2").read_text().rpartition("data plane")[2]

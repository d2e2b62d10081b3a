"""These tests run labs as on machines with another Python, another kernel, or AppArmor profiles."""

import os
import signal
import socket
import sys
from contextlib import closing, suppress
from pathlib import Path

import pytest

from lsrd.errors import Failure
from lsrd.lab import apparmor
from lsrd.lab.frr import configs, kernel
from lsrd.lab.lab import Lab
from lsrd.lab.namespace import Namespace
from lsrd.topology.ospf import with_routing
from lsrd.topology.plan import Plan
from lsrd.topology.sketch import from_sketch
from tests.command import PROJECT, footprint, lsrd, lsrd_json
from tests.interop.networks import needs_frr
from tests.needs import eventually, tool

_MRT_INIT = 200

AS_CONDA_FORGE_BUILDS_IT = """
import os, signal, sys
vars(os).pop("pidfd_open", None), vars(signal).pop("pidfd_send_signal", None)
from lsrd.cli import main
sys.exit(main())
"""

FRR_AND_A_HOST = """
topology:
  nodes: {frr1: {labels: {lsrd.role: frr}}, h1: {labels: {lsrd.role: host}}}
  links: [{endpoints: [frr1:eth1, h1:eth1]}]
"""


@pytest.fixture
def home(tmp_path, monkeypatch):
    monkeypatch.setenv("LSRD_LAB_DIR", str(tmp_path / "labs"))
    yield tmp_path / "labs"
    lsrd("lab", "down", "--all")


@pytest.fixture
def with_frr_and_a_broker():
    needs_frr()
    tool("mosquitto")
    with Lab(Plan(with_routing(from_sketch("frr1-h1"), "ospf")), mqtt=True) as lab:
        lab.wait_ready()
        yield lab


def processes_in(lab, node):
    inode = os.fstat(lab.namespace(node).fd).st_ino
    ours = (each for each in footprint() if isinstance(each, Path) and each.name.isdigit())
    return [each for each in ours if (each / "ns/net").stat().st_ino == inode]


def routes_multicast():
    with closing(Namespace.create()) as namespace, namespace.entered():
        igmp = socket.socket(socket.AF_INET, socket.SOCK_RAW, socket.IPPROTO_IGMP)
    with igmp:
        try:
            igmp.setsockopt(socket.IPPROTO_IP, _MRT_INIT, 1)
        except OSError:
            return False
    return True


@pytest.mark.live
def test_a_python_without_pidfd_open_takes_a_lab_down(home, tmp_path):
    (tmp_path / "t.clab.yml").write_text("topology: {nodes: {h: {labels: {lsrd.role: host}}}}")
    before = footprint()
    lsrd("lab", "up", tmp_path / "t.clab.yml")

    lsrd("lab", "down", program=[sys.executable, "-c", AS_CONDA_FORGE_BUILDS_IT])

    assert footprint() <= before
    assert not home.exists()


@pytest.mark.live
def test_a_python_without_pidfd_open_stops_frr(with_frr_and_a_broker, monkeypatch):
    monkeypatch.delattr(os, "pidfd_open", raising=False)

    with_frr_and_a_broker.switch_off("frr1")

    assert processes_in(with_frr_and_a_broker, "frr1") == []


@pytest.mark.live
def test_frr_and_mosquitto_see_their_files_where_apparmor_allows_them(with_frr_and_a_broker):
    lab = with_frr_and_a_broker
    (broker,) = processes_in(lab, "mqtt")
    by_name = {(each / "comm").read_text().strip(): each for each in processes_in(lab, "frr1")}
    open_files = set()
    for each in by_name["ospfd"].glob("fd/*"):
        with suppress(FileNotFoundError):  # the connection of the lab's last question has closed
            open_files.add(str(each.readlink()))

    assert {each for each in open_files if each.startswith(("/tmp", "/run", "/var/log"))} == {
        "/run/frr/ospfd.pid",
        "/var/log/frr/ospfd.log",
    }
    assert (broker / "fd/2").readlink() == Path("/var/log/mosquitto/mosquitto.log")
    assert "loaded from /etc/mosquitto/mosquitto.conf" in lab.files.log("mqtt").read_text()
    assert not Path("/etc/mosquitto/mosquitto.conf").read_text().startswith("listener 1883")


def test_the_image_does_not_make_links_of_frrs_folders():
    assert "mkdir -p /etc/frr /run/frr " in (PROJECT / "Dockerfile").read_text()


@pytest.mark.live
@pytest.mark.parametrize("enabled", ["Y\n", "N\n"])
def test_a_daemon_that_ends_has_apparmor_named_where_it_is_on(
    with_frr_and_a_broker, enabled, tmp_path, monkeypatch
):
    lab = with_frr_and_a_broker
    monkeypatch.setattr(apparmor, "ENABLED", tmp_path / "enabled")
    apparmor.ENABLED.write_text(enabled)

    def failure_of(part):
        try:
            part.check()
        except Failure as failure:
            return str(failure)

    os.kill(int((lab.frr["frr1"].folder / "run/ospfd.pid").read_text()), signal.SIGKILL)
    lab.broker.signal(signal.SIGKILL)

    for part in lab.frr["frr1"], lab.broker:
        assert ("AppArmor" in eventually(lambda part=part: failure_of(part))) == (enabled == "Y\n")


@pytest.mark.parametrize(
    ("multicast", "mpls", "starts"),
    [
        (False, False, ["cannot forward multicast", "cannot forward labelled"]),
        (False, True, ["cannot forward multicast", "can carry the streams of no mode but erm2"]),
        (True, False, ["cannot forward labelled", "can carry the streams of no mode but ssm"]),
        (True, True, ["can carry the streams of no mode but ssm with IPv4 and erm2"]),
    ],
)
def test_what_an_frr_node_cannot_carry_follows_the_kernel(
    multicast, mpls, starts, tmp_path, monkeypatch
):
    monkeypatch.setattr(kernel, "MULTICAST_ROUTES", tmp_path if multicast else tmp_path / "no")
    monkeypatch.setattr(configs, "MPLS_SYSCTLS", tmp_path if mpls else tmp_path / "no")

    nodes = from_sketch("frr1-r1-pim1").nodes.values()
    expected = [f"frr1 {start}" for start in starts]
    expected += [] if multicast else ["the hosts behind pim1 can neither receive nor send"]

    for sentence, start in zip(kernel.frr_limits(nodes), expected, strict=True):
        assert sentence.startswith(start)


@pytest.mark.live
def test_doctor_and_the_lab_say_what_an_frr_node_cannot_carry(home, tmp_path):
    needs_frr()
    multicast, mpls = routes_multicast(), Path("/proc/sys/net/mpls").exists()
    (tmp_path / "t.clab.yml").write_text(FRR_AND_A_HOST)
    # Doctor must also see through a broker that cannot start, and a library that cannot load.
    (tmp_path / "mosquitto").write_text("#!/bin/sh\necho 'no such option'; exit 3\n")
    (tmp_path / "mosquitto").chmod(0o755)
    (tmp_path / "matplotlib.py").write_text("raise ImportError('built for another NumPy')")
    broken = {"PATH": f"{tmp_path}:{os.environ['PATH']}", "PYTHONPATH": str(tmp_path)}

    found = {row["what"]: row for row in lsrd_json("doctor", env=os.environ | broken)}

    assert found["OSPF and FRR routers in labs"]["works"]
    assert found["multicast through an frr node"]["works"] == multicast
    assert found["MPLS through an frr node"]["works"] == mpls
    assert "no such option" in found["a broker in labs"]["problem"]
    assert "another NumPy" in found["compare and reproduce"]["problem"]
    for said in lsrd("lab", "up", tmp_path / "t.clab.yml").stdout, lsrd("lab", "status").stdout:
        assert "ready, with warnings" in said
        assert ("frr1 cannot forward multicast" in said) != multicast
        assert ("frr1 cannot forward labelled" in said) != mpls

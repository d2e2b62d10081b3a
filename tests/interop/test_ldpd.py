"""LDP between lsrd and FRR's ldpd. The higher router id, which is the later name, is active."""

import json
import os
import re
import signal
import subprocess
from contextlib import suppress
from pathlib import Path

import pytest
from scapy.layers.l2 import Ether

from lsrd.errors import Failure
from lsrd.lab.frr.vty import CommandRefused
from lsrd.services.ldp.multipoint import generic_id
from lsrd_codecs import FECTLV
from tests.interop.networks import built
from tests.needs import eventually, tool

pytestmark = pytest.mark.live

SKETCHES = {"active": "frr1-r1-r2 r2-h1 frr1-h2", "passive": "r2-r1-frr1 r2-h1 frr1-h2"}
BEHIND_LSRD, BEHIND_FRR = "10.1.1.0/24", "10.1.2.0/24"
IMPLICIT_NULL = 3


class Pair:
    """The session between r1 and frr1, as each of them sees it."""

    def __init__(self, net, role):
        self.net, self.role, self.frr = net, role, net.lab.frr["frr1"]
        self.lsrd_id, self.frr_id = map(net.lab.address, ["r1", "frr1"])
        self.is_broken = False

    def in_lsrd(self):
        return next((row for row in self.net.show("r1", "ldp") if row["peer"] == self.frr_id), {})

    def in_frr(self):
        return self.frr.show("ldpd", "mpls ldp neighbor detail").get(self.lsrd_id, {})

    def states(self):
        with suppress(CommandRefused):  # ldpd refuses to say while its own processes are starting
            return self.in_lsrd().get("state"), self.in_frr().get("state")

    def binding_in_lsrd(self, fec):
        rows = self.net.show("r1", "bindings")
        return next((row for row in rows if (row["fec"], row["peer"]) == (fec, self.frr_id)), {})

    def label_in_frr(self, fec):
        """The one that it has from lsrd."""
        rows = self.frr.show("ldpd", "mpls ldp binding").get("bindings", [])
        labels = {(row["prefix"], row["neighborId"]): row["remoteLabel"] for row in rows}
        return labels.get((fec, self.lsrd_id), "-").strip("-") or None

    def count(self, direction, message):
        """By FRR's counters."""
        return sum(each.get(message, 0) for each in self.in_frr()[f"{direction}Messages"])

    def wait_up(self):
        eventually(lambda: self.states() == ("operational", "OPERATIONAL"), within=30)
        eventually(lambda: self.label_in_frr(BEHIND_LSRD))
        eventually(lambda: self.binding_in_lsrd(BEHIND_FRR).get("remote_label"))

    def ip(self, node, words):
        with self.net.lab.inside(node):
            subprocess.run([tool("ip"), *words.split()], check=True)


@pytest.fixture(scope="module", params=SKETCHES)
def pair(request):
    with built(SKETCHES[request.param]) as net:
        yield Pair(net, request.param)


@pytest.fixture(autouse=True)
def _session(pair):
    assert not pair.is_broken, "the session did not come up for an earlier test"
    pair.is_broken = True
    pair.wait_up()
    pair.is_broken = False


def test_the_session_is_operational_with_no_complaint(pair):
    assert pair.in_lsrd()["role"] == pair.role
    assert pair.in_lsrd()["transport"] == pair.frr_id
    assert pair.count("sent", "notification") == 0, json.dumps(pair.in_lsrd())


def test_each_side_holds_the_others_bindings(pair):
    label = pair.binding_in_lsrd(BEHIND_LSRD)["local_label"]

    assert label >= 16
    assert pair.label_in_frr(BEHIND_LSRD) == str(label)
    assert pair.label_in_frr(f"{pair.lsrd_id}/32") == "imp-null"
    assert pair.binding_in_lsrd(BEHIND_FRR)["remote_label"] == IMPLICIT_NULL
    assert pair.binding_in_lsrd(BEHIND_FRR)["in_use"]


def test_frr_releases_what_lsrd_withdraws(pair):
    pair.ip("r1", "address add 192.0.2.1/32 dev lo")
    eventually(lambda: pair.label_in_frr("192.0.2.1/32"))
    before = pair.count("sent", "labelRelease")

    pair.ip("r1", "address del 192.0.2.1/32 dev lo")

    eventually(lambda: pair.count("sent", "labelRelease") > before)
    assert pair.label_in_frr("192.0.2.1/32") is None
    eventually(lambda: not pair.binding_in_lsrd("192.0.2.1/32"))


def test_lsrd_releases_what_frr_withdraws(pair):
    before = pair.count("received", "labelRelease")

    pair.net.lab.set_link("frr1", "h2", up=False, reroute=False)
    try:
        eventually(lambda: pair.count("received", "labelRelease") > before)
        assert pair.binding_in_lsrd(BEHIND_FRR).get("remote_label") is None
    finally:
        pair.net.lab.set_link("frr1", "h2", up=True)


def test_frr_lacks_mldp_and_is_never_sent_a_multipoint_fec(pair):
    net, before = pair.net, pair.count("sent", "notification")
    lsps = [{"root": pair.frr_id, "lsp-id": 1, "type": kind} for kind in ("p2mp", "mp2mp")]
    sessions = net.log_of("r1").count(f"the LDP session with {pair.frr_id}")

    with net.lab.capture(("r1", "frr1")) as capture:
        net.reload("r2", {"mldp": {"lsps": lsps}})
        eventually(lambda: [r["reason"] for r in net.show("r1", "mldp")] == ["no-capability"] * 2)
        net.reload("r2", {"mldp": {"lsps": []}})
        eventually(lambda: not net.show("r1", "mldp"))
        pair.ip("r1", "address add 192.0.2.9/32 dev lo")  # its Mapping comes after any of theirs
        eventually(lambda: pair.label_in_frr("192.0.2.9/32"))

    assert any(FECTLV in Ether(each.data) for each in capture.frames)
    assert not any(generic_id(1) in each.data for each in capture.frames)
    assert pair.count("sent", "notification") == before
    assert net.log_of("r1").count(f"the LDP session with {pair.frr_id}") == sessions


@pytest.mark.parametrize("ending", [signal.SIGTERM, signal.SIGKILL], ids=["stop", "crash"])
def test_the_session_returns_after_lsrd_restarts(pair, ending):
    pair.net.lab.stop_daemon("r1", ending)
    eventually(lambda: pair.label_in_frr(BEHIND_LSRD) is None)

    pair.net.start("r1")

    pair.wait_up()


@pytest.mark.parametrize("ending", [signal.SIGTERM, signal.SIGKILL], ids=["stop", "crash"])
def test_the_session_returns_after_ldpd_restarts(pair, ending):
    pair.frr.stop("ldpd", ending)
    eventually(lambda: pair.binding_in_lsrd(BEHIND_FRR).get("remote_label") is None)

    pair.frr.start("ldpd")
    pair.net.lab.wait_ready()

    pair.wait_up()


def test_a_session_needs_the_same_md5_password_on_both_sides(pair, tmp_path):
    net, file = pair.net, tmp_path / "password"
    in_frr = f"neighbor {pair.lsrd_id} password hunter2"

    def use(password):
        file.write_text(f"{password}\n")
        for router in "r1", "r2":
            net.reload(router, {"ldp": {"password-file": password and str(file)}})

    try:
        pair.frr.configure("ldpd", "mpls ldp", in_frr)
        use("hunter1")
        complaint = f"{pair.frr_id} yet: .*wrong TCP MD5 key"
        eventually(lambda: re.search(complaint, net.log_of("r1")), within=40)
        assert pair.in_lsrd()["state"] != "operational"

        use("hunter2")
        pair.wait_up()
        assert pair.in_lsrd()["md5"]
        assert "MD5" in pair.in_frr()["authentication"]
        shown = [net.show("r1", table) for table in ("ldp", "config")]
        assert "hunter" not in net.log_of("r1") + json.dumps(shown)
    finally:
        pair.frr.configure("ldpd", "mpls ldp", f"no {in_frr}")
        use(None)

    pair.wait_up()
    assert not pair.in_lsrd()["md5"]


def test_a_daemon_that_does_not_answer_is_described(pair):
    pid = int((pair.frr.folder / "run/pimd.pid").read_text())
    os.kill(pid, signal.SIGKILL)
    eventually(lambda: not Path(f"/proc/{pid}").exists())

    with pytest.raises(Failure, match=r"it ended with status -9\n.* PIM: "):
        pair.frr.show("pimd", "ip pim neighbor")

    pair.frr.stop("pimd")
    pair.frr.start("pimd")
    pair.net.lab.wait_ready()


def test_hosts_reach_each_other_whether_or_not_frr_can_switch_labels(pair):
    with pair.net.lab.inside("h1"):
        ping = [tool("ping"), "-c", "3", "-i", "0.1", "-w", "5", pair.net.lab.address("h2")]
        assert subprocess.run(ping).returncode == 0

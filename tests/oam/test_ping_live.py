"""Runs the `lsrd ping` command in a live lab, once on each data plane."""

import subprocess

import pytest

from lsrd.captures.writer import PcapngWriter
from tests.command import LSRD, lsrd, lsrd_json
from tests.oam.test_ping import GROUP, IN_BAND, R1, R2, R3, R4, hops, results
from tests.stories import PLANES, built
from tests.tshark import FAULTY, columns

QUICK = "-i", "20ms", "-W", "3s"


@pytest.mark.parametrize("plane", PLANES)
def test_each_leaf_answers_until_its_branch_breaks(plane, tmp_path):
    with built(plane, "src-r1-r2-r3-h1 r2-r4-h2 r2-h3", IN_BAND) as net:
        stream = net.lab.address("src"), GROUP
        for host in "h1", "h2", "h3":
            net.join(host, GROUP, source="src")
        net.run_until(lambda: [row["role"] for row in net.show("r2", "mldp")] == ["bud"], 30)
        net.run_until(lambda: sum(row["owner"] == "mldp" for row in net.show("r2", "lib")) == 3)
        net.run_until(lambda: net.show("r1", "mldp") and str(net.show("r1", "pft")).count(R4) == 1)
        labels = {str(net.show(router, "mldp")[0]["in_label"]) for router in ("r2", "r3", "r4")}

        with net.lab.capture() as capture, net.lab.inside("r1"):
            debug = subprocess.Popen([LSRD, "debug", "ping"], stdout=-1, stderr=-1, text=True)
            with debug:
                try:
                    debug.stderr.readline()
                    ping = lsrd_json("ping", *stream, *QUICK, "--router-alert")
                    said = [debug.stdout.readline() for _ in range(12)]
                finally:
                    debug.terminate()
            trace = lsrd_json("ping", R4, "--trace", *QUICK)
            unicast = lsrd("ping", R3, *QUICK, "-s", 1400).stdout
        net.cut("r2", "r4")
        with net.lab.inside("r1"):
            broken = lsrd("ping", *stream, *QUICK, status=1).stdout
            assert "name one LSP" in lsrd("ping", status=2).stderr

    assert results(ping) == [(each, "egress", 3) for each in (R2, R3, R4)]
    assert hops(trace) == [(1, R2, "switched"), (2, R4, "egress")]
    assert unicast.splitlines()[-1] == f"{R3}/32: 3 sent, 1 end reached, sound"
    assert broken.splitlines()[-2].endswith("3 sent, 2 ends reached, faulty")
    assert broken.splitlines()[-1].startswith(f"lost: {R4} answered")
    assert [sum(f"echo {kind}" in line for line in said) for kind in ("request", "reply")] == [3, 9]

    with (path := tmp_path / "a.pcapng").open("wb") as file:
        writer = PcapngWriter(file)
        for each in capture.frames:
            writer.write("lab", 0, each.data)
    fields = "mpls_echo.msg_type", "lsrd.echo.root", "mpls.label", "udp.srcport", "ip.opt.ra"
    rows = columns(path, *fields, "mpls_echo.reply_mode", where=f"mpls-echo && !({FAULTY})")
    assert len(rows) == len(columns(path, "frame.number", where="udp.port == 3503"))
    assert {row[2] for row in rows if row[:2] == ["1", R1]} == labels
    assert {tuple(row[3:]) for row in rows if row[0] == "2"} == {
        ("3503", "0", "3"),
        ("3503", "", "2"),
    }

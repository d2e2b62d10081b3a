"""These tests check that `lsrd listen` and `lsrd send` report silent streams and other problems."""

import json
import subprocess
import time
from contextlib import contextmanager
from ipaddress import ip_address
from pathlib import Path

import pytest

from lsrd.lab.lab import Lab
from lsrd.sim import from_sketch
from lsrd.topology.plan import Plan
from lsrd.traffic import ListenerTally, ProbePayload, Sender, SilenceReport, is_source_specific
from tests.command import LSRD, lsrd, lsrd_json
from tests.needs import tool

A, B = "10.1.1.2", "10.1.2.2"


def heard(*runs, end=16, sources=()):
    """Return the report and the notes of a listener that received these runs of datagrams.

    Each run is a source, its start and end times, its rate, and optionally its first number.
    """
    arrivals = [
        (start + n / rate, source, ProbePayload(stream, sum(first) + n, start + n / rate).encode())
        for stream, (source, start, stop, rate, *first) in enumerate(runs)
        for n in range(round((stop - start) * rate) + 1)
    ]
    tally = ListenerTally()
    for when, source, payload in sorted(arrivals):
        tally.add(source, payload, when)
    silences = SilenceReport(tally, 0, end, sources)
    return silences.report(), list(silences.notes())


def test_a_stream_whose_sender_died_has_been_silent_since():
    report, notes = heard((A, 0, 2, 50))
    (sender,) = report["senders"]
    assert notes == [f"the stream from {A} has been silent for 14 s"]
    assert (report["silent"], report["silent_ms"], report["lost"]) == (True, 14000, 0)
    assert (sender["silent"], sender["silent_ms"], sender["longest_gap_ms"]) == (True, 14000, 20)


@pytest.mark.parametrize("run", [(A, 0, 16, 50), (A, 1, 11, 0.2), (A, 5, 16, 10), (A, 0, 16, 9, 7)])
def test_a_stream_that_runs_to_the_end_is_not_silent_however_slow_or_late_its_sender(run):
    report, notes = heard(run)
    assert (report["silent"], notes) == (False, [])


def test_one_of_several_sources_dies_and_another_never_starts():
    report, notes = heard((A, 0, 16, 10), (B, 0, 12, 10), sources=[A, B, "10.9.9.9"])
    assert notes == [
        "nothing came from 10.9.9.9 in 16 s",
        f"the stream from {B} has been silent for 4.0 s",
    ]
    assert [each["silent"] for each in report["senders"]] == [False, True]
    assert (report["silent"], report["silent_ms"], report["unheard"]) == (True, 0, ["10.9.9.9"])


def test_a_sender_that_restarts_is_told_from_two_that_run_on_one_host():
    report, notes = heard((A, 0, 2, 10), (A, 5, 16, 10))
    assert notes == [f"the stream from {A} was silent for 3.0 s, and then its sender started again"]
    assert [each["restart_gap_ms"] for each in report["senders"]] == [3000, None]
    assert not report["silent"]

    _, notes = heard((A, 0, 8, 10), (A, 5, 16, 10))
    assert notes == [f"the stream from {A} has been silent for 8.0 s"]


def test_a_stream_that_comes_late_or_never():
    report, notes = heard((A, 12, 16, 10, 120))
    assert notes == [f"the stream from {A} came only after 12 s, and without its first 120 numbers"]
    assert report["senders"][0]["waited_ms"] == 12000

    report, notes = heard()
    assert (notes, report["silent"], report["silent_ms"]) == (["nothing came in 16 s"], True, 16000)


def test_which_groups_are_source_specific():
    groups = "232.1.1.1", "ff3e::1", "ff35::8000:1", "239.1.1.1", "ff3e:30:2001:db8::1", "ff32::1"
    assert [is_source_specific(ip_address(each)) for each in groups] == [True] * 3 + [False] * 3


@pytest.fixture(scope="module")
def lab():
    with Lab(Plan(from_sketch("h1-r1")), daemons=False) as made:
        yield made


@pytest.fixture
def host(lab):
    """Run the test inside a lab's host, whose own sockets receive what it sends."""
    with lab.inside("h1"):
        yield


def ip(line):
    subprocess.run([tool("ip"), *line.split()], check=True)


@contextmanager
def started(*words):
    with subprocess.Popen([LSRD, *words], stdout=-1, stderr=-1, text=True) as command:
        try:
            command.stderr.readline()
            yield command
        finally:
            command.kill()


@pytest.mark.live
def test_listen_reports_a_silence_as_text_and_as_json(host):
    words = "listen", "239.1.1.1"
    with started(*words) as text, started(*words, "--json", "-c", "9") as as_json:
        with Sender("239.1.1.1") as sender:
            sender.send(5)
        time.sleep(0.6)  # the silence
        for each in text, as_json:
            each.terminate()
        assert (text.wait(), as_json.wait()) == (0, 1)
        assert "has been silent for" in text.stdout.read()
        report = json.load(as_json.stdout)

    assert (report["received"], report["silent"], report["needs_source"]) == (5, True, False)
    assert report["senders"][0]["silent_ms"] >= 600


@pytest.mark.live
def test_listen_says_that_a_group_needs_a_source(host):
    done = lsrd("listen", "232.1.1.1", "-t", "10ms")
    assert all(
        "needs a source" in each and "--source" in each for each in (done.stdout, done.stderr)
    )
    assert lsrd_json("listen", "232.1.1.1", "--exclude", A, "-t", "10ms")["needs_source"]

    done = lsrd("listen", "232.1.1.1", "--source", B, "-t", "10ms")
    assert "needs a source" not in done.stdout + done.stderr
    assert f"nothing came from {B}" in done.stdout


@pytest.mark.live
def test_send_says_when_no_router_will_forward_its_stream(host):
    assert lsrd("send", "239.1.1.1", "-c", 1).stderr.count("\n") == 1
    assert "its TTL is 1" in lsrd("send", "239.1.1.1", "-c", 1, "--ttl", 1).stderr
    assert "stays on its link" in lsrd("send", "224.0.0.9", "-c", 1).stderr

    ip("link add bare up type veth peer name other")
    ip("link set other up")
    Path("/proc/sys/net/ipv6/conf/bare/disable_ipv6").write_text("0")
    ip("address add fe80::5/64 dev bare nodad")
    assert "its source is fe80::" in lsrd("send", "ff0e::1", "-c", 1, "-i", "bare").stderr


@pytest.mark.live
def test_send_says_when_its_link_has_no_carrier(host):
    ip("link add dead up type veth peer name unplugged")
    ip("address add 10.9.9.1/24 dev dead")
    ip("route add 239.9.0.0/16 dev dead")

    assert "dead has no carrier" in lsrd("send", "239.9.1.1", "-c", 1).stderr
    assert "dead has no carrier" in lsrd("send", "239.1.1.1", "-c", 1, "-i", "dead").stderr
    for group in "239.1.1.1", "255.255.255.255":
        assert "carrier" not in lsrd("send", group, "-c", 1).stderr


@pytest.mark.live
def test_send_says_when_it_fell_short_of_its_count_or_its_rate(host):
    with started("send", "239.1.1.1", "-c", "1000000000", "-r", "1e9") as sender:
        time.sleep(0.7)  # in which it falls behind
        sender.terminate()
        assert sender.wait() == 0
        said = sender.stderr.read()
    assert "of 1000000000 datagrams" in said
    assert "a second, not 1e+09" in said

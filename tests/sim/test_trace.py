"""Tests of the lines of `lsrd sim --trace`, and of the LDP messages in a simulated capture."""

import json
import subprocess

from lsrd.sim import from_sketch, simulate
from lsrd.sim.trace import format_line
from tests.command import PROJECT, lsrd
from tests.needs import tool

EXAMPLE = [PROJECT / "containerlab/pim-mpls.clab.yml", "--scenario"]
EXAMPLE.append(PROJECT / "containerlab/pim-mpls-example.yml")


def test_the_trace_follows_a_datagram_and_lists_the_messages():
    *lines, result = map(json.loads, lsrd("sim", *EXAMPLE, "--trace", "--json").stdout.splitlines())

    def journey(destination):
        first = [e for e in lines if e.get("destination") == destination and e["sequence"] == 0]
        return [(each["node"], each["event"]) for each in first if each["time"] < 1]

    assert journey("10.1.2.2") == [("r5", "push"), ("r4", "swap"), ("r3", "pop")]
    down_the_tree = [("r4", "swap"), ("r3", "swap"), ("r3", "swap"), ("r0", "pop"), ("r1", "pop")]
    assert journey("232.0.0.8") == [("r5", "push"), *down_the_tree]
    kinds = [each["kind"] for each in lines if each["event"] == "message"]
    assert {kind: kinds.count(kind) for kind in kinds} == result["messages"]
    assert {"LdpMapping", "JoinPrune"} <= set(kinds)
    assert not [each for each in lines if each.get("kind") == "JoinPrune" and each["time"] > 5]
    assert (
        "r4:to3 swap: 10.1.1.2 > 232.0.0.8 #0, labels " in lsrd("sim", *EXAMPLE, "--trace").stdout
    )


def test_two_copies_that_arrive_together_each_keep_their_own_labels():
    """r1 sends each datagram to r2 twice, inside the LSPs to r4 and to r6."""
    scenario = {
        "config": {"groups": {"239.0.0.0/8": {"mode": "erm", "rp": "10.255.0.1"}}},
        "events": [{"join": ["h1", "h2"]}, {"at": "1s", "stream": "src", "count": 1}],
    }
    lines = []
    simulate(from_sketch("src-r1-r2-r3-r4-h1 r2-r5-r6-h2"), scenario, trace=lines.append)

    def stacks(router, key):
        return sorted(each[key] for each in lines if each["node"] == router and key in each)

    first, second = stacks("r1", "out_labels")
    assert first != second
    assert stacks("r2", "in_labels") == [first, second]


def test_the_trace_lists_a_stream_that_stops_and_resumes():
    bursts = [{"at": at, "stream": "src", "count": 3} for at in ("500ms", "5500ms")]
    lines = []
    scenario = {"duration": "7s", "events": [{"join": "h1"}, *bursts]}
    simulate(from_sketch("src-r1-h1"), scenario, trace=lines.append)

    stopped, resumed = (each for each in lines if each["event"] == "stream")
    assert (stopped["state"], resumed["state"]) == ("stopped", "resumed")
    assert 2.5 < stopped["time"] < 4 < 5.5 < resumed["time"]
    assert f" r1 stream: ({stopped['source']}, {stopped['group']}) has" in format_line(stopped)


def test_tshark_finds_nothing_malformed_in_any_ldp_message(tmp_path):
    route = {"id": 1, "path": ["10.255.0.2", "10.255.0.3"], "prefixes": ["10.255.0.3/32"]}
    scenario = {
        "config": {"ldp": {"setup": "data-driven"}},
        "routers": {"r1": {"ldp": {"explicit-routes": [route]}}},
        "events": [{"stream": "h1", "to": "h2"}, {"at": "3s", "stop": "r3"}],
    }
    with (tmp_path / "ldp.pcapng").open("wb") as capture:
        result = simulate(from_sketch("h1-r1-r2-r3-h2"), scenario, capture=capture)

    def shown(wanted, field):
        words = [
            tool("tshark"),
            "-r",
            tmp_path / "ldp.pcapng",
            "-Y",
            wanted,
            "-Tfields",
            "-e",
            field,
        ]
        return subprocess.check_output(words, text=True).replace(",", " ").split()

    assert not shown("_ws.malformed || _ws.expert.severity == error", "frame.number")
    sent = {kind: count for kind, count in result["messages"].items() if kind.startswith("Ldp")}
    assert len(shown("ldp", "ldp.msg.type")) == sum(sent.values())
    assert len(sent) == 9

"""Tests that each part of a scenario is used as meant, noted, or refused with the cause."""

import json
from datetime import timedelta
from ipaddress import IPv4Address

import numpy as np
import pytest

from lsrd.cli import main
from lsrd.config.document import parse_document
from lsrd.errors import BadInput
from lsrd.scenario.options import in_mode, over_ipv6
from lsrd.scenario.script import read_scenario
from lsrd.sim import Network, from_sketch, network, simulate

LINE = from_sketch("src-r1-r2-r3-h1")
EVENTS = [{"join": "h1"}, {"at": "1s", "stream": "src", "count": 20}]
R3 = "10.255.0.3"


@pytest.mark.parametrize(
    ("own", "mode", "kept"),
    [
        ({"mode": "shared", "rp": R3, "backup-rp": "10.255.0.2"}, "shared", None),
        ({"mode": "mldp", "root": R3}, "mldp", None),
        ({"mode": "erm", "rp": R3}, "cbt", {"mode": "cbt", "core": R3}),
    ],
)
def test_a_mode_keeps_the_centre_that_the_scenario_names(own, mode, kept):
    scenario = read_scenario({"config": {"groups": {"224.0.0.0/4": own}}, "events": EVENTS})

    scenario = in_mode(over_ipv6(scenario), mode, LINE)

    assert list(scenario.config["groups"].values()) == [kept or own] * 4
    assert ["gives way to --mode" in note for note in scenario.notes] == [True] * bool(kept)


def test_what_a_scenario_says_in_vain_is_noted():
    config = {"groups": {"239.0.0.0/8": "dense"}, "dataplane": "ebpf"}

    result = simulate(LINE, {"duration": "2s", "config": config, "events": EVENTS}, mode="ssm")

    assert result["notes"] == [
        "the scenario: events[1].count: the scenario ends at 2s, before all of these are sent",
        "the scenario: config.groups.239.0.0.0/8: it keeps its mode, dense, in spite of --mode ssm",
        "r1, r2, r3: the simulator has a data plane of its own",
    ]


def test_python_values_mean_the_same_as_a_files():
    in_python = {
        "duration": timedelta(seconds=2),
        "network": {"delay": np.float64(0.002), "bandwidth": 1e8, "loss": 0.01},
        "config": {"broadcast": {"ports": np.array([7, 9])}},
        "events": (
            {"at": "5e-05s", "join": {"h1"}, "group": IPv4Address("239.1.1.1")},
            {"at": 0.5, "stream": np.str_("src"), "count": np.int64(5), "size": 1e2},
            {"at": 1, "reserve": ("r1", "r2"), "rate": 4e6},
            {"at": np.float32(1.5), "cut": ("r1", "r2"), "silent": np.True_, "convergence": 0},
        ),
    }
    in_a_file = """
duration: 2s
network: {delay: 2ms, bandwidth: 100Mbit/s, loss: 1%}
config: {broadcast: {ports: [7, 9]}}
events:
- {at: 50us, join: h1}
- {at: 500ms, stream: src, count: 5.0, size: 100}
- {at: 1s, reserve: [r1, r2], rate: 4Mbit/s}
- {at: 1.5s, cut: [r1, r2], silent: true, convergence: 0s}
"""
    result = simulate(LINE, in_python, seed=np.int64(3))

    assert 0 < result["delivered"] <= result["expected"] == 5
    assert json.dumps(result) == json.dumps(simulate(LINE, parse_document(in_a_file, "s"), seed=3))


def test_a_network_takes_numpys_numbers():
    net = Network(LINE, delay=np.float32(0.5) / 100, config={"blac": {"beta": np.int8(3)}})
    member = net.join("h1", port=np.uint16(7))
    net.reload("r1", {"broadcast": {"ports": (np.int64(7),)}})
    net.run(np.float32(1))
    net.stream("src", count=np.int64(3), size=np.uint8(250), ttl=np.int64(9), port=np.int32(7))
    net.run(1)

    assert (member.delivered, type(net.now)) == (3, float)


def test_every_mistake_in_a_scenario_is_listed():
    text = """config: {dense: {prune-lifetme: 1s}}
routers: {r1: {blac: {priority: 999}}}
events:
- {at: 5, join: h1}
- {stream: src, rat: 5, size: 1}
"""
    with pytest.raises(BadInput) as refusal:
        read_scenario(parse_document(text, "s"))

    lines = sorted(line.split(":")[1] for line in str(refusal.value).splitlines())
    assert lines == ["1", "2", "4", "5", "5"]


@pytest.mark.parametrize("figure", [{"delay": "18h"}, {"bandwidth": "1bit/s"}])
def test_a_run_on_absurdly_slow_links_ends_and_says_why_nothing_arrived(figure, monkeypatch):
    monkeypatch.setattr(network, "MAX_DRAIN_MESSAGES", 1000)

    result = simulate(LINE, {"duration": "5s", "network": figure, "events": EVENTS})

    assert (result["expected"], result["delivered"]) == (20, 0)
    assert "with datagrams still on links" in "".join(result["notes"])


def test_a_run_on_slow_links_waits_for_its_datagrams():
    scenario = {"duration": "3s", "network": {"bandwidth": "500bit/s"}, "events": EVENTS}
    result = simulate(LINE, scenario, mode="dense")
    assert (result["delivered"], result["notes"]) == (20, [])


@pytest.mark.parametrize(
    ("scenario", "error"),
    [
        ({"events": [{"stream": "src", "rate": 0.001, "count": 999}]}, "over the limit of 7 days"),
        ({"events": [], "network": {"bandwidth": "0.1bit/s"}}, "bandwidth: 0.1bit/s is too slow"),
        ({"events": [], "duration": "1e999s"}, "the limit is 18h"),
    ],
)
def test_a_scenario_that_would_never_end_is_refused(scenario, error):
    with pytest.raises(BadInput, match=error):
        read_scenario(scenario)


def test_a_scenario_may_be_long_or_heavy():
    slow = {"stream": "src", "rate": 0.001, "count": 100}
    assert read_scenario({"events": [slow]}).duration >= 99_000
    jumbo = {"stream": "src", "rate": 10_000, "size": 8000}
    assert read_scenario({"duration": "5m", "events": [jumbo]}).duration == 300


@pytest.mark.parametrize("figures", [{}, {"delay": 0.05}, {"bandwidth": 1e6}])
def test_a_running_stream_is_measured_by_a_datagram_that_has_arrived(figures):
    net = Network(from_sketch("src-r1 r1-r2=5 r2-r3=2 r3-h1"), **figures)
    net.join("h1")
    net.run(1)
    stream = net.stream("src", rate=100)
    assert net.measure(stream)["tree_cost"] is None
    net.run(1)

    for _ in range(20):
        net.run(0.0013)
        assert list(net.measure(stream).values()) == [2, 2, 7, 1]


@pytest.mark.parametrize("assignment", ["blac=null", "broadcast=", "=1", "blac..beta=1", "blac=3"])
def test_verify_refuses_a_meaningless_setting(assignment, capsys):
    assert main(["verify", "--seed", "1", "--set", assignment]) == 2
    assert capsys.readouterr().err.startswith("--set")


def test_verify_takes_a_null_section_for_an_empty_one():
    assert main(["verify", "--seed", "1", "--set", "mqtt=null"]) == 0


def test_too_short_an_interval_is_listed_with_the_other_mistakes_of_its_section():
    igmp = {"version": 9, "last-member-interval": "0s", "response-interval": "10ms"}
    with pytest.raises(BadInput) as refusal:
        read_scenario({"config": {"igmp": igmp}, "events": []})
    lines = str(refusal.value).splitlines()
    assert (len(lines), sum("the least is 100ms" in line for line in lines)) == (3, 2)

"""Tests `lsrd sim` and its scenarios, from the command line and from Python."""

import os
import re
import subprocess
from dataclasses import replace
from io import BytesIO

import pytest

from lsrd.config.document import parse_document
from lsrd.errors import BadInput
from lsrd.scenario.script import read_scenario
from lsrd.sim import Network, from_sketch, simulate
from lsrd.trees.mode import installed_modes
from lsrd.verify.trial import trial_of
from tests.command import PROJECT, lsrd, lsrd_json
from tests.needs import tool

MESH = PROJECT / "containerlab/mesh.clab.yml"
FAULTS = PROJECT / "containerlab/mesh-faults.yml"
LINE = from_sketch("src-r1-r2-h1")


def on_a_line(stream=(), **network):
    events = [{"join": "h1"}, {"at": "1s", "stream": "src", "count": 100, **dict(stream)}]
    return simulate(LINE, {"network": network, "events": events})


def test_the_same_seed_gives_the_same_bytes_and_another_does_not(tmp_path):
    def run(seed, hashing):
        environment = os.environ | {"PYTHONHASHSEED": hashing}
        words = "sim", "random:20", "--seed", seed, "--json", "-w", tmp_path / "out"
        return lsrd(*words, env=environment).stdout, (tmp_path / "out").read_bytes()

    assert run(1, "1") == run(1, "2") != run(2, "1")


@pytest.mark.parametrize(("seed", "mode"), list(enumerate(installed_modes(), 1)))
def test_messages_as_objects_and_as_bytes_give_the_same_result(seed, mode):
    _, topology, scenario, *_ = trial_of(seed, [mode])
    assert simulate(topology, scenario) == simulate(topology, scenario, capture=BytesIO())


def test_tshark_reads_the_capture_and_finds_nothing_wrong(tmp_path):
    result = lsrd_json("sim", MESH, "--scenario", FAULTS, "--capture", tmp_path / "sim.pcapng")

    def count(wanted):
        words = [tool("tshark"), "-r", tmp_path / "sim.pcapng", "-Y", wanted]
        words += ["-o", "ip.check_checksum:TRUE", "-o", "udp.check_checksum:TRUE"]
        return len(subprocess.check_output(words).splitlines())

    assert count("_ws.malformed || _ws.expert.severity == error") == 0
    assert (
        count('frame.interface_name == "src:eth1 - r4:eth4" && udp') == result["streams"][0]["sent"]
    )
    assert result["dumps"][0]["rows"][0]["in_interface"] == "eth2"


@pytest.mark.parametrize("mode", ["dense", "broadcast"])
def test_without_a_scenario_the_seed_picks_members(mode):
    result = lsrd_json("sim", "random:30", "--members", 4, "--mode", mode)
    assert [result[key] for key in ("routers", "expected", "delivered", "duplicates")] == [
        30,
        80,
        80,
        0,
    ]


def test_a_flood_on_abilene_takes_18_transmissions(public_data):
    [stream] = simulate(public_data / "topologies/Abilene.gml")["streams"]
    assert (stream["first_copies"], stream["tree_cost"], stream["link_stress"]) == (18, 10, 1)


def test_delay_bandwidth_and_loss():
    assert on_a_line(delay="10ms")["delay_ms"]["min"] == 30
    on_the_wire = 3 * (958 + 42) + 8
    assert (
        on_a_line({"size": 958}, delay="0s", bandwidth="8Mbit/s")["delay_ms"]["min"]
        == on_the_wire / 1000
    )
    assert 55 < on_a_line(loss="10%")["delivered"] < 90  # 0.9 ** 3 of them


def test_datagrams_that_are_still_in_a_queue_at_the_end_are_waited_for():
    result = on_a_line({"size": 1000, "rate": 1000}, bandwidth="80kbit/s")
    assert result["delivered"] == 100


def test_a_stream_is_out_for_as_long_as_routes_take_to_converge():
    events = [{"join": "h1"}, {"stream": "src", "rate": 100}, {"at": "1s", "cut": ["r1", "r2"]}]
    topology = from_sketch("src-r1-r2-h1 r1-r3-r2")

    result = simulate(topology, {"network": {"convergence": "2s"}, "events": events})

    assert 1000 <= result["members"][0]["longest_gap_ms"] <= 2050


@pytest.mark.parametrize(
    ("text", "error"),
    [
        (
            "events:\n- {at: 1s, jion: h1}",
            's.yml:2: events[0]: unknown event "jion"; did you mean "join"',
        ),
        ("events:\n- {at: 1, join: h1}", 's.yml:2: events[0].at: "1" is not a duration'),
        ("events:\n- join: h2", 's.yml:2: events[0].join: sketch has no node "h2"'),
        ("events:\n- join: r1", '"r1" is not a host'),
        (
            "events:\n- cut: [r1, h1]",
            's.yml:2: events[0].cut: sketch has no link between "r1" and "h1"',
        ),
        ("events:\n- {join: h1, group: 10.0.0.1}", '"10.0.0.1" is not a group'),
        ("events:\n- show: mtf", 's.yml:2: events[0]: there is no table "mtf"'),
        (
            "duration: 1s\nevents:\n- {at: 2s, kill: r1}",
            "s.yml:3: events[0].at: the scenario ends at 1s",
        ),
        (
            "config:\n  blac: {beta: 0}\nevents: []",
            "s.yml:2: config.blac.beta: must be more than 1",
        ),
        ("routers:\n  r9: {}\nevents: []", 's.yml:2: routers.r9: sketch has no node "r9"'),
        ("events:\n- {join: h1, group: 239.9.9.9}\n- leave: h1", "h1 never joins 239.1.1.1"),
        ("events:\n- {reload: r1, config: {dataplane: raw}}", "a reload cannot change it"),
        ("version: 2\nevents: []", "s.yml:1: version: this lsrd reads scenarios of version 1"),
        ("duration: 1h\nevents:\n- {stream: src, rate: 9000}", "limit of 10,000,000 datagrams"),
    ],
)
def test_a_wrong_scenario_is_refused_at_its_line(text, error):
    with pytest.raises(BadInput, match=re.escape(error)):
        simulate(LINE, parse_document(text, "s.yml"))


def test_an_outage_that_lasts_to_a_leave_counts_as_loss_and_as_a_gap():
    events = [
        *(
            {"join": "h2"},
            {"at": "500ms", "kill": "r1"},
            {"at": "1s", "stream": "src", "rate": 100},
        ),
        *({"at": "7.5s", "cut": ["h2", "r2"]}, {"at": "10s", "leave": "h2"}),
    ]
    [member] = simulate(MESH, {"events": events})["members"]

    assert member["expected"] == 900
    assert 2480 <= member["longest_gap_ms"] <= 2520


def test_a_killed_routers_drops_still_count():
    events = [{"stream": "src", "ttl": 1, "count": 5}, {"at": "1s", "kill": "r1"}]
    assert simulate(LINE, {"events": events})["drops"] == {"ttl-expired": 5}


def test_broadcast_mode_takes_over_a_scenarios_group_and_lists_its_ports():
    events = [{"join": "h1", "port": 5000}, {"stream": "src", "port": 5000, "count": 5}]

    result = simulate(LINE, {"events": events}, mode="broadcast")

    assert (result["delivered"], result["trees"][0]["group"]) == (5, "255.255.255.255")


def test_a_link_may_lose_nothing_on_a_lossy_network():
    clean = replace(LINE, links=tuple(replace(link, loss=0.0) for link in LINE.links))
    scenario = {
        "network": {"loss": "50%"},
        "events": [{"join": "h1"}, {"stream": "src", "count": 9}],
    }
    assert simulate(clean, scenario)["delivered"] == 9


def test_a_run_with_no_blac_says_so():
    result = simulate(LINE, {"config": {"blac": {"role": "none"}}, "events": []})
    assert "there is no BLAC" in "".join(result["notes"])


@pytest.mark.parametrize(
    "call",
    [
        lambda: Network(LINE, loss=5),
        lambda: Network(LINE, delay="5ms"),
        lambda: Network(LINE, capture="x.pcapng"),
        lambda: Network(LINE).run(-5),
        lambda: Network(LINE).join(["h1"]),
        lambda: Network(LINE).stream("src", port=70000),
        lambda: simulate(LINE, members=-1),
    ],
)
def test_nonsense_from_python_is_refused(call):
    with pytest.raises(BadInput):
        call()


def test_a_scenario_with_no_duration_lasts_until_its_streams_have_ended():
    assert read_scenario({"events": [{"at": "1s", "stream": "src", "count": 200}]}).duration == 21


def test_a_failed_run_leaves_an_older_capture_alone(tmp_path):
    (tmp_path / "kept").write_text("precious")
    lsrd("sim", "no-such.gml", "-w", tmp_path / "kept", status=2)
    assert (tmp_path / "kept").read_text() == "precious"


def test_the_manuals_examples_run(monkeypatch, capsys):
    monkeypatch.chdir(PROJECT)
    manual = (PROJECT / "docs/simulator.md").read_text()
    for example in re.findall(r"```python\n(.*?)```", manual, re.DOTALL):
        exec(example, {})
        assert capsys.readouterr().out.splitlines() == re.findall(r"print.*  # (.*)", example)

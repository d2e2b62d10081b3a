"""Tests the figures in a simulation's result: outages, state, overhead, time series and CSV."""

import csv
import io
from collections import Counter
from dataclasses import replace
from random import Random

import pytest

from lsrd.errors import BadInput
from lsrd.scenario.setup import set_up_run
from lsrd.scenario.tidy import write_tables
from lsrd.sim import Network, from_sketch, simulate
from lsrd.sim.links import ControlFrame
from lsrd.sim.overhead import kind_of
from lsrd.sim.simulation import Simulation
from lsrd.traffic import ListenerTally, ProbePayload
from lsrd.trees.mode import mode_choices
from tests.command import PROJECT, lsrd, lsrd_json

RING = from_sketch("src-r1-r2-r3-h1 r1-r4=2 r4-r3 r3-r5-h2")


def played(*faults, **options):
    events = [{"join": ["h1", "h2"]}, {"at": 1.005, "stream": "src", "rate": 100}, *faults]
    return simulate(RING, {"duration": 5, "events": events}, name_sources=True, **options)


def outages(result):
    return {row["host"]: row["outages"] for row in result["members"]}


def test_an_outage_has_its_start_length_and_loss():
    cut, repair = {"at": 2, "cut": ["r3", "r5"]}, {"at": 3, "repair": ["r3", "r5"]}

    result = played(cut, repair, mode="ssm")

    [outage] = outages(result)["h2"]
    assert outages(result)["h1"] == []
    assert outage["start"] == 2.005
    assert outage["lost"] == result["expected"] - result["delivered"] >= 100
    assert outage["duration_ms"] == 10 * outage["lost"]
    assert (outage["reachable"], outage["restored"]) == (False, True)


@pytest.mark.parametrize(
    ("fault", "reachable", "restored"),
    [
        ({"cut": ["r2", "r3"]}, True, True),
        ({"cut": ["r1", "r2"], "silent": True}, True, True),
        ({"kill": "r2"}, True, False),  # a path is left, but the routes do not take it
        ({"kill": "r5"}, False, False),
        ({"power-off": "r1"}, False, False),
        ({"cut": ["r3", "r5"], "silent": True}, False, False),
        ({"cut": ["r5", "h2"]}, False, False),
    ],
)
def test_an_outage_says_whether_a_path_was_left(fault, reachable, restored):
    [outage] = outages(played({"at": 2} | fault, mode="ssm"))["h2"]

    assert (outage["reachable"], outage["restored"]) == (reachable, restored)


def test_datagrams_that_a_router_holds_back_are_an_outage_and_a_longer_path_is_none():
    cut, repair = {"at": 2, "cut": ["r1", "r2"]}, {"at": 3, "repair": ["r1", "r2"]}
    slow = {"impair": ["r1", "r4"], "delay": 0.03}

    held, hitless = played(cut, mode="ssm"), played(slow, cut, repair, mode="ssm-hitless")

    [outage] = outages(held)["h1"]
    assert (outage["start"], outage["lost"], outage["restored"]) == (2.005, 0, True)
    assert outage["duration_ms"] == pytest.approx(held["members"][0]["longest_gap_ms"] - 10, abs=1)
    assert hitless["members"][0]["longest_gap_ms"] > 30
    assert outages(hitless) == {"h1": [], "h2": []}


def test_datagrams_that_a_routing_loop_lets_out_late_prolong_the_outage():
    [member, _] = played({"at": 2, "cut": ["r2", "r3"], "convergence": 1.5}, mode="cbt")["members"]

    [outage] = member["outages"]
    assert outage["duration_ms"] == pytest.approx(member["longest_gap_ms"], abs=20)
    assert outage["duration_ms"] > 10 * outage["lost"] + 100


def test_jitter_is_no_outage():
    result = played({"impair": ["r1", "r2"], "delay": 0.03, "jitter": 0.03})

    assert result["members"][0]["longest_gap_ms"] > 30
    assert outages(result) == {"h1": [], "h2": []}


def test_a_path_through_a_host_does_not_count_and_a_restarted_router_does():
    net = Network(from_sketch("src-r1-r2-h1 r1-both both-r2"), mode="ssm")
    member = net.join("h1", source="src")
    net.run(1)
    net.stream("src")
    steps = (net.kill, "r2"), (net.start, "r2"), (net.set_loss, 1), (net.set_loss, 0)
    for (step, what), seconds in zip(steps, (1, 20, 0.3, 1), strict=True):
        step(what)
        net.run(seconds)
    net.cut("r1", "r2")
    net.run(1)

    assert [each.reachable for each in net.outages(member)] == [False, True, False]


def test_every_missing_datagram_is_in_an_outage_or_was_missed_while_joining():
    workload = {"groups": 8, "members": 5, "stay": 1, "rate": 100, "exponent": 0}
    scenario = {"duration": 4, "network": {"loss": 0.02, "delay": 0.01}, "workload": workload}

    members = simulate(RING, scenario, mode="ssm")["members"]

    lost = [sum(outage["lost"] for outage in row["outages"]) for row in members]
    joining = [row["missed_while_joining"] for row in members]
    missing = [row["expected"] - row["delivered"] for row in members]
    assert [a + b for a, b in zip(lost, joining, strict=True)] == missing
    assert min(sum(lost), sum(joining)) > 5


def test_members_that_come_and_go_have_no_outage_without_a_fault():
    workload = {"groups": 3, "members": 3, "stay": 0.05, "rate": 100, "exponent": 0}
    scenario = {"duration": 2, "network": {"delay": 0.01}, "workload": workload}

    members = simulate(RING, scenario, mode="ssm")["members"]

    assert any(row["expected"] and not row["delivered"] for row in members)
    assert not any(row["outages"] for row in members)


def test_a_member_that_joins_while_it_is_cut_off_has_an_outage_until_a_repair_or_its_leave():
    events = [
        {"stream": "src"},
        {"at": 1, "cut": ["r1", "src"]},
        {"at": 1.95, "join": ["h1", "h2"]},
    ]
    events += [{"at": 2.25, "leave": "h1"}, {"at": 3.05, "repair": ["r1", "src"]}]

    members = simulate(RING, {"events": events}, mode="ssm", name_sources=True)["members"]

    [left], [repaired] = (row["outages"] for row in members)
    assert list(left.values()) == [2, 250, 3, False, False]
    assert (repaired["start"], repaired["reachable"], repaired["restored"]) == (2, False, True)
    assert [row["missed_while_joining"] for row in members] == [0, 0]


def test_a_tallys_gaps_are_the_numbers_that_it_lacks():
    random, tally = Random(1), ListenerTally()
    arrived = {n for n in range(5000) if random.random() < 0.9 and not 1000 < n < 3100}
    for number in arrived:
        tally.add("src", ProbePayload(0, number, 0).encode(), 0)

    for numbers in range(0), range(1024), range(1023, 4097), range(4000, 9000), range(9, 3):
        gaps = list(tally.streams["src", 0].gaps(numbers))
        assert [n for gap in gaps for n in gap] == [n for n in numbers if n not in arrived]
        assert not {gap.start for gap in gaps} & {gap.stop for gap in gaps}


def test_multicast_state_is_counted_apart_from_the_lsps():
    ssm, erm = played(mode="ssm"), played(mode="erm")

    assert ssm["state"]["unicast"]["total"] == erm["state"]["multicast"]["core"] == 0
    assert ssm["state"]["multicast"] == {"total": 4, "largest": 1, "core": 1}
    assert erm["state"]["unicast"]["core"] > 0
    assert sum(each["total"] for each in erm["state"].values()) == erm["tables"]["trees"]["total"]


def test_a_result_records_its_mode_rp_and_parameters():
    result = played({"at": 2, "cut": ["r1", "r2"]}, mode="cbt", rp="r4", seed=7)

    parameters = result["parameters"]
    assert (result["mode"], result["rp"]) == ("cbt", "r4")
    assert (parameters["seed"], parameters["duration"], parameters["rp"]) == (7, 5, "r4")
    assert parameters["events"][-1] == {"at": 2, "cut": ["r1", "r2"]}
    assert parameters["network"]["convergence"] == 0.1


@pytest.mark.parametrize(("number", "mode"), list(enumerate(mode_choices())))
def test_the_overhead_is_the_size_of_the_frames_in_a_capture(number, mode):
    ipv6 = number % 2 == 1 and mode != "broadcast"
    workload = {"groups": 3, "members": 3, "stay": 1, "start": 0.2, "rate": 5}
    scenario = {"duration": 1.5, "workload": workload, "events": [{"at": 1, "cut": ["r1", "r2"]}]}
    run = set_up_run(RING, scenario, seed=1, mode=mode, members=None, hosts=None, ipv6=ipv6)
    captured, sizes = Simulation(*run, 1, capture=io.BytesIO()), Counter()
    end = captured.network.now + 1.5

    def see(port, sent):
        if isinstance(sent, ControlFrame) and port.now <= end:
            sizes[kind_of(sent.message)] += len(sent.frame)

    captured.network.taps.append(see)
    captured.play()
    control = Simulation(*run, 1, overhead=True).play()["control"]

    counted = sum((Counter({row["kind"]: row["bytes"]}) for row in control["kinds"]), Counter())
    assert counted == sizes
    assert control["bytes"] == sizes.total() > 0 < control["boot_bytes"]


def test_series_add_up_to_the_totals_and_change_nothing():
    cut = {"at": 2.1, "cut": ["r1", "r2"]}
    plain, sampled = (played(cut, mode="ssm", sample=each) for each in (None, 2))

    series = sampled["series"]
    assert sampled | {"series": None, "control": None} == plain
    assert [row["time"] for row in series["state"]] == [0, 2, 4, 5]
    assert [row["multicast_total"] for row in series["state"]] == [0, 4, 4, 4]
    assert sum(row["bytes"] for row in series["control"]) == sampled["control"]["bytes"]
    assert len(set(Counter(row["kind"] for row in series["control"]).values())) == 1
    load = {(row["time"], row["from"], row["to"]): row for row in series["links"]}
    assert [time for time, *link in load if link == ["r1", "r4"]] == [4, 5]
    last = load[5, "src", "r1"]
    assert (last["packets"], last["bytes"], last["bit_rate"]) == (100, 10600, 84800)


def test_sampling_has_limits(monkeypatch):
    monkeypatch.setattr("lsrd.sim.sampler.MAX_LINK_ROWS", 10)

    assert "the series of link load ends before 3s" in played(sample=1)["notes"][0]
    with pytest.raises(BadInput, match="over the limit of 10,000 samples"):
        simulate(RING, {"duration": 11, "events": []}, sample=0.001)


def read_csv(path):
    with path.open(newline="", encoding="utf-8") as file:
        return list(csv.DictReader(file))


def test_the_csv_files_hold_the_result_with_one_observation_a_row(tmp_path):
    files = (PROJECT / "containerlab" / name for name in ("mesh.clab.yml", "mesh-faults.yml"))

    result = lsrd_json("sim", *files, "--sample", "1s", "--csv", tmp_path / "new")

    tables = {path.stem: read_csv(path) for path in (tmp_path / "new").iterdir()}
    assert len(tables) == 10
    for rows in tables.values():
        assert {(row["topology"], row["mode"], row["seed"]) for row in rows} == {
            ("mesh", "dense", "1")
        }
        assert not any(cell.startswith(("[", "{")) for row in rows for cell in row.values())
    [run], [outage] = tables["runs"], tables["outages"]
    assert int(run["control_bytes"]) == result["control"]["bytes"]
    assert int(outage["lost"]) == result["expected"] - result["delivered"]
    assert tables["members"][int(outage["member"])]["host"] == outage["host"] == "h3"


def test_a_name_stays_text_and_an_empty_table_keeps_its_header(tmp_path):
    write_tables(simulate(replace(RING, name='=A1,"ü"\n')), tmp_path)

    assert read_csv(tmp_path / "runs.csv")[0]["topology"] == '\'=A1,"ü"\n'
    assert (tmp_path / "outages.csv").read_text().startswith("topology,mode,seed,member,")


def test_series_that_nobody_would_see_are_refused():
    assert "--json or --csv" in lsrd("sim", "random:3", "--sample", "1s", status=2).stderr

"""Tests that `--mode` and `lsrd compare` take a mode's variants as they take a mode."""

import json

from lsrd.experiments.compare import measure_mode
from lsrd.scenario.modes import EVERY_GROUP, in_one_mode
from lsrd.sim import from_sketch
from tests.command import PROJECT, lsrd


def test_a_variant_sets_its_keys_and_the_plain_mode_keeps_a_ranges_own():
    standby = {"mode": "ssm", "protection": "standby"}
    groups = dict(zip(EVERY_GROUP, [{"mode": "shared", "rp": "10.255.0.1"}, standby], strict=True))

    def ranges(mode):
        return list(in_one_mode(groups, EVERY_GROUP, mode, str).values())

    assert ranges("ssm-hitless") == [{"mode": "ssm", "protection": "hitless"}] * 2
    assert ranges("ssm") == [{"mode": "ssm"}, standby]


def test_compare_counts_the_copies_and_the_state_of_both_trees():
    ring = from_sketch("h1-r1-r2-r3-h2 r1-r4-r3")

    plain, hitless = (
        measure_mode("ring", mode, 1, 1, ring, 0, None)["runs"][0]
        for mode in ("ssm", "ssm-hitless")
    )

    assert [(row["copies"], row["core_state"]) for row in (plain, hitless)] == [(2, 1), (4, 2)]
    assert hitless["repair_ms"] < 6 < plain["repair_ms"]  # a datagram is sent every 5 ms


def test_the_simulators_trace_has_both_copies_with_one_number():
    ring = PROJECT / "containerlab/ring.clab.yml"
    said = lsrd("sim", ring, "--mode", "ssm-hitless", "--trace", "--json").stdout

    lines = [json.loads(line) for line in said.splitlines() if line.startswith('{"time"')]
    first = [line for line in lines if line.get("sequence") == 0]
    assert [line["event"] for line in first] == ["push", "push", "swap", "swap", "pop"]
    assert len({line["control_word"] for line in first[:4]}) == 1

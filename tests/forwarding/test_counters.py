"""Tests the packet counters that a router reports for a stream."""

import pytest

from lsrd.scenario.modes import group_range

GROUP = "239.1.1.1"
MODES = "dense", "ssm", "shared", "cbt", "erm", "erm-dense", "erm2", "mldp", "bier"


def counted(net, router):
    rows = [row for row in net.show(router, "trees") if row["group"] == GROUP]
    return rows and sum(row["packets"] for row in rows)


@pytest.mark.parametrize("mode", MODES)
def test_a_streams_counters_never_fall_when_it_is_rerouted(virtual, mode):
    groups = {GROUP: group_range(mode, lambda: "10.255.0.1")}
    net = virtual("src-r1-r2-r4-h1 r1-r3-r5-r4", {"groups": groups})
    member = net.listen("h1", GROUP, source="src")
    net.stream("src", GROUP, rate=20)
    net.flows_to(member)
    history = []

    for change in net.cut, net.repair:
        net.run(3)
        change("r2", "r4")
        for _ in range(100):
            history.append(counted(net, "r4"))
            net.run(0.05)

    history = list(filter(None, history))  # without the moments at which it had no entry
    assert history == sorted(history)
    assert counted(net, "r4") >= member.tally.received > 200

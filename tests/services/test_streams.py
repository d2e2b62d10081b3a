"""Tests the rates of trees, and the events of streams that stop and resume, in virtual time."""

from ipaddress import IPv4Address

import pytest

from lsrd.services.streams import service
from lsrd.sim import from_sketch, simulate

R1, SOURCE, GROUP = "10.255.0.1", "10.1.1.2", "239.1.1.1"
MODES = {
    "dense": {},
    "ssm": {},
    "mldp": {"root": R1},
    "shared": {"rp": R1},
    "cbt": {"core": R1},
    "erm": {"rp": R1},
    "erm-dense": {},
    "erm2": {"manager": R1},
    "bier": {},
}


def reported(net, router):
    events = (each.event.as_json() for each in net.log if each.router == router)
    return [each for each in events if each["topic"] == "stream"]


def states(net, router):
    return [each["state"] for each in reported(net, router)]


@pytest.fixture(params=MODES)
def flowing(request, virtual):
    mode = request.param
    net = virtual("src-r1-r2-r3-h1", {"groups": {f"{GROUP}/32": {"mode": mode, **MODES[mode]}}})
    net.run(2)
    member = net.join("h1", GROUP, source="src" if mode in ("ssm", "mldp") else None)
    net.run(0.5)
    net.stream("src", GROUP, rate=5)
    net.run(3)
    return net, member


def test_a_source_stops_for_longer_than_its_tree_lasts(flowing):
    net, _ = flowing
    net.streams[0].stop()
    net.run(1.5)
    assert not states(net, "r3")
    net.run(1.5)
    assert states(net, "r1") == states(net, "r3") == ["stopped"]

    net.run(67)
    net.stream("src", GROUP, rate=5)
    net.run(2)
    assert states(net, "r1") == states(net, "r3") == ["stopped", "resumed"]
    resumed = reported(net, "r3")[1]
    assert (resumed["group"], resumed["warning"]) == (GROUP, False)
    assert resumed["silent_ms"] == pytest.approx(70_000, abs=1000)


def test_a_cut_is_reported_beyond_it_only(flowing):
    net, member = flowing
    net.cut("r2", "r3")
    net.run(4)
    net.repair("r2", "r3")
    net.flows_to(member, within=30)
    net.run(1)

    assert [states(net, each) for each in ("r1", "r2", "r3")] == [[], [], ["stopped", "resumed"]]


def test_a_leave_and_a_new_join_are_no_stop(flowing):
    net, member = flowing
    net.leave(member)
    net.run(8)
    net.flows_to(net.join("h1", GROUP, source=member.source and "src"))
    net.run(3)

    assert not any(states(net, router) for router in net.running())


def test_a_new_label_is_no_stop(virtual):
    net = virtual("src-r1-r2-h1 r1-r3=2 r3-r2", ipv6=True)
    net.join("h1", "ff3e::1", source="src")
    net.stream("src", "ff3e::1")
    net.run(3)
    (before,) = net.show("r2", "trees")
    net.cut("r1", "r2")
    net.run(5)

    (after,) = net.show("r2", "trees")
    assert after["label"] != before["label"]
    assert (after["packet_rate"], states(net, "r2")) == (10, [])


def test_the_router_on_a_lan_that_does_not_deliver_reports_nothing(virtual):
    net = virtual("src-r1 r1-r2 r1-r3 r2-lan1 r3-lan1 lan1-h1")
    net.run(3)
    member = net.join("h1", GROUP)
    net.stream("src", GROUP)
    net.run(8)

    assert member.delivered
    assert not any(states(net, router) for router in net.running())


def test_a_source_behind_a_pim_router_stops_although_its_tree_is_kept_alive(virtual):
    net = virtual("src-pim1-r1-h1")
    net.run(6)
    net.join("h1", GROUP)
    net.run(1)
    net.stream("src", GROUP, count=30)
    net.run(7)

    assert states(net, "r1") == ["stopped"]


def test_a_slow_stream_is_reported_once(virtual):
    net = virtual("src-r1-h1")
    net.join("h1", GROUP)
    stream = net.stream("src", GROUP, rate=0.2)
    net.run(41)
    assert states(net, "r1") == ["stopped", "resumed"]

    stream.stop()
    net.run(12)
    assert states(net, "r1") == ["stopped", "resumed", "stopped"]


def test_a_reload_changes_the_times(virtual):
    net = virtual("src-r1-h1", {"streams": {"sample-interval": "1h"}})
    net.reload("r1", {"streams": {"sample-interval": "100ms", "stop-time": "100ms"}})
    net.join("h1", GROUP)
    net.stream("src", GROUP, rate=100, count=50)
    net.run(1)

    assert [(each["source"], each["silent_ms"]) for each in reported(net, "r1")] == [(SOURCE, 100)]


def test_a_table_that_takes_many_turns_has_each_stop_reported_once(virtual, monkeypatch):
    monkeypatch.setattr(service, "STEPS_PER_TURN", 2)
    monkeypatch.setattr(service, "MAX_STOPPED", 25)
    net, groups = virtual("src-r1"), [str(IPv4Address(GROUP) + n) for n in range(30)]
    streams = [net.stream("src", group, rate=2) for group in groups]
    net.run(5)
    for stream in streams:
        stream.stop()
    net.run(15)
    assert sorted(each["group"] for each in reported(net, "r1")) == sorted(groups)

    for group in groups:
        net.stream("src", group, rate=2)
    net.run(5)
    assert states(net, "r1").count("resumed") == 25


def test_rates_follow_a_stream_and_leave_out_unicast_lsps(virtual):
    net = virtual("src-r1-r2-h1", {"ldp": {}})
    net.join("h1", GROUP)
    net.run(1.001)
    stream = net.stream("src", GROUP, rate=50, size=972)

    def rates(group):
        rows = (row for row in net.show("r2", "trees") if row["group"] == group)
        return {(row["packet_rate"], row["bit_rate"]) for row in rows}

    net.run(0.1)
    assert rates(GROUP) == {(None, None)}
    net.run(3)
    assert (rates(GROUP), rates(None)) == ({(50, 50 * 1000 * 8)}, {(None, None)})
    stream.stop()
    net.run(2)
    assert rates(GROUP) == {(0, 0)}


def test_sampling_changes_no_result():
    events = [{"join": "h1"}, *({"at": at, "stream": "src", "count": 9} for at in ("1s", "6s"))]

    def result(interval):
        config = {"streams": {"sample-interval": interval}}
        scenario = {"network": {"loss": "10%"}, "config": config, "events": events}
        return simulate(from_sketch("src-r1-r2-h1 r1-r3-r2"), scenario) | {"parameters": None}

    assert result("100ms") == result("1h")

"""Tests the election of the BLAC, and how it assigns, leases and releases domain-wide labels."""

from collections import Counter
from ipaddress import IPv4Address
from itertools import combinations, pairwise

import pytest

from lsrd.errors import BadInput
from lsrd.services.blac.messages import Request
from lsrd.sim import Network
from lsrd.sim.links import ControlFrame
from tests.frames import datagram, frame

RING = "r1-r2-r3-r4-r1 r2-r4 src-r2 r3-h1"
FULL_MESH = " ".join(f"r{a}-r{b}" for a, b in combinations(range(1, 6), 2)) + " src-r1"


def blac(**keys):
    return {"blac": {key.replace("_", "-"): value for key, value in keys.items()}}


@pytest.mark.parametrize(
    ("config", "routers", "chosen"),
    [
        ({}, {}, "r1"),
        ({}, {"r3": blac(priority=200)}, "r3"),
        ({}, {"r1": blac(role="none"), "r2": blac(role="none")}, "r3"),
        ({}, {"r1": blac(priority=254), "r4": blac(role="designated")}, "r4"),
        ({}, {"r1": blac(role="default")}, "r2"),
        (blac(role="none"), {"r4": blac(role="default")}, "r4"),
        (blac(address="10.255.0.3"), {}, "r3"),
    ],
)
def test_each_way_of_knowing_the_blac(virtual, config, routers, chosen):
    net = virtual(RING, config, routers)
    member = net.listen("h1")
    net.stream("src")
    net.run(1)

    assert net.blacs() == {chosen}
    net.finish(member)


def test_when_every_router_opts_out_they_say_so(virtual):
    net = virtual(RING, blac(role="none"))

    assert net.blacs() == {None}
    assert any("there is no BLAC" in each.event.text for each in net.log)


def test_streams_outlive_the_blac_and_new_trees_get_fresh_labels(network):
    net = network(RING, blac(multicast_labels="16-17"))
    first, second = net.listen("h1"), net.listen("h1", "239.2.2.2")
    net.stream("src", rate=100)
    net.flows_to(first)
    before = net.labels("r3")

    net.kill("r1")
    net.run_until(lambda: net.blacs() == {"r2"}, within=5)
    net.stream("src", "239.2.2.2", rate=100)
    net.flows_to(second)

    net.finish(first, second)
    assert before.items() < net.labels("r3").items()
    assert sorted(net.labels("r3").values()) == [16, 17]


def test_trees_outlive_a_static_blac_and_its_silence_is_warned_of(virtual):
    net = virtual(RING, blac(address="10.255.0.1", unknown_label="drop"))
    member = net.listen("h1")
    net.stream("src", count=1, port=1)
    net.run(1)
    net.stream("src")

    net.kill("r1")
    net.run(100)

    net.finish(member)
    assert any("10.255.0.1 is silent" in text for text in net.warnings())


def test_beta_times_the_interval_decides_when_the_blac_is_given_up(virtual):
    net = virtual(RING, blac(beta=5.0, address_interval="2s"))
    net.run(10)
    net.kill("r1")

    assert 8 <= net.run_until(lambda: net.blacs() == {"r2"}, within=20) <= 10.6


def test_two_partitions_that_gave_out_one_label_sort_it_out_when_they_merge(virtual):
    net = virtual("src-r1-r2-r3-r4-other r1-h1 r4-h2", blac(multicast_labels="16-17"))
    net.cut("r2", "r3")
    net.run(5)
    members = [net.listen("h1", "239.1.1.1"), net.listen("h2", "239.1.1.1")]
    net.stream("src", "239.1.1.1")
    net.run(1)
    for last in range(1, 20):  # until the other side picks the same
        stream = net.stream("other", f"239.1.1.{last}")
        members.append(net.join("h1", stream.group))
        net.run(1)
        if set(net.labels("r4").values()) & set(net.labels("r1").values()):
            break
        stream.stop()
        net.leave(members.pop())
        net.run(110)
    assert net.blacs() == {"r1", "r3"}
    assert list(net.labels("r4").values()) == list(net.labels("r1").values())

    net.repair("r2", "r3")
    net.run(3)

    assert net.blacs() == {"r1"}
    assert sorted(net.labels("r4").values()) == [16, 17]
    assert net.labels("r4") == net.labels("r1")
    net.flows_to(*members)


def test_requests_back_off_from_alpha_times_the_round_trip(virtual):
    net = virtual(RING, blac(address="10.255.0.1", alpha=2.0, initial_rtt="100ms"))
    net.kill("r1")
    times = []

    def note(port, payload):
        if isinstance(payload, ControlFrame) and isinstance(payload.message, Request):
            times.append(net.now)

    net.taps.append(note)
    net.stream("src")
    net.run(5.5)

    assert [round(b - a, 3) for a, b in pairwise(times)] == [0.2, 0.4, 0.8, 1.6, 2.0]


@pytest.mark.parametrize(("delay", "floods"), [("0s", 20), ("500ms", 2)])
def test_delayed_responses_batch_a_burst_and_let_a_lone_request_through(virtual, delay, floods):
    net = virtual("r1-r2-src", blac(delayed_response=delay))
    for last in range(1, 21):
        net.stream("src", f"239.1.1.{last}", count=1)
        net.run(0.02)
        assert net.labels("r2")
    net.run(1)

    assert (len(net.labels("r2")), net.messages()["Assignment"]) == (20, floods)


def test_when_one_label_space_runs_out_the_other_goes_on(virtual):
    config = blac(multicast_labels="16-16", broadcast_labels="16-16", idle_time="1s", lease="3s")
    net = virtual(RING, config | {"broadcast": {"ports": [9999]}})
    groups = "239.1.1.1", "239.2.2.2", "255.255.255.255"
    served, starved, everyone = (net.join("h1", group) for group in groups)
    streams = [net.stream("src", group) for group in groups]
    net.flows_to(served, everyone)

    assert starved.tally.received == 0
    assert net.drops("r1")["no-label"]
    assert any("widen blac.multicast-labels" in each.event.text for each in net.log)

    streams[0].stop()
    net.flows_to(starved, within=15)


def unknown_label(net):
    """Send one frame from r1 to r2, under a label that the BLAC has not assigned."""
    data = frame(datagram("10.1.1.2", "239.1.1.1", ttl=255), (6, 999), ttl=255)
    net.ports["r1"]["eth1"].send(data)


@pytest.mark.parametrize(
    ("treatment", "copies"), [("learn", 4), ("drop", 1), ("flood", 1 + 4 + 12 + 36)]
)
def test_each_treatment_of_an_unknown_label_is_finite(virtual, treatment, copies):
    net = virtual(FULL_MESH, blac(unknown_label=treatment))

    with net.watching() as frames:
        unknown_label(net)
        net.run(5)

    assert Counter(f[12:14] for _, f in frames)[b"\x88\x47"] == copies


def test_a_reload_leaves_trees_alone_and_a_bad_one_changes_nothing(network):
    net = network(RING)
    member, everyone = net.listen("h1"), net.join("h1", "255.255.255.255")
    net.stream("src", rate=100)
    net.flows_to(member)
    labels = net.labels("r3")

    for bad in {"blac": {"priorty": 3}}, {"router-id": "10.9.9.9", "broadcast": {"ports": [9999]}}:
        with pytest.raises(BadInput, match=r'did you mean "priority"|router-id cannot change'):
            net.reload("r2", bad)
    net.reload("r2", {"broadcast": {"ports": [9999]}, "dense": {"prune-lifetime": "9s"}})
    net.reload("r4", blac(priority=200))
    net.run_until(lambda: net.blacs() == {"r4"})
    net.stream("src", IPv4Address("255.255.255.255"), rate=100)
    net.flows_to(everyone)

    net.finish(member, everyone)
    assert net.labels("r3") == labels


def test_routers_that_start_together_flood_little_more_than_the_winners_messages():
    net = Network("random:200")
    assert {net.show(name, "status")["blac"] for name in net.routers} == {"10.255.0.1"}
    one_flood = 2 * 400 - 199
    assert net.messages()["BlacAddress"] < 3 * one_flood  # the winner advertises twice

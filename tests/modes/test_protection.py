"""Tests that a protected stream survives failures, and that lsrd says what it cannot protect."""

from dataclasses import replace
from functools import partial
from ipaddress import ip_address
from itertools import pairwise

import pytest

from benchmarks.sweep import Sweep
from lsrd.forwarding.entry import Branch, Entry, Flow
from lsrd.forwarding.stale import StaleEntries
from lsrd.modes.ssm.messages import ProtectedPrune
from lsrd.services.linkstate.service import LinkState
from lsrd.sim import from_sketch
from tests.stories import Virtual

RING = "src-r1 r1-r2-r3 r1-r4-r5-r3 r3-h1"
GROUP, IPV6_GROUP = "232.6.1.1", "ff3e::6:1"
each_kind = pytest.mark.parametrize("kind", ["standby", "hitless"])


def protected(kind):
    groups = {"mode": "ssm", "protection": kind}
    return {"groups": {"232.6.0.0/16": groups, "ff3e::6:0/112": groups}}


def with_delay(sketch, one, other, seconds):
    topology = from_sketch(sketch)
    slow = topology.links_between(one, other)
    links = (replace(link, delay=seconds) if link in slow else link for link in topology.links)
    return replace(topology, links=tuple(links))


def flowing(net, group=GROUP, rate=100, hosts=("h1",), **how):
    """Return the members of a stream, once their routers have seen which trees carry it."""
    members = [net.listen(host, group, source="src") for host in hosts]
    net.run(0.5)
    net.stream("src", group, rate=rate, **how)
    net.run(2.5)
    return members


def status(net, router="r3"):
    (row,) = net.show(router, "protection")
    return row


def lost(net, member):
    """Stop the streams, and return how many datagrams a member has missed."""
    for stream in net.streams:
        stream.stop()
    net.drain(0.5)
    return member.expected - member.delivered


@pytest.mark.parametrize("group", [GROUP, IPV6_GROUP])
@pytest.mark.parametrize("silent", [False, True])
def test_hitless_loses_nothing_as_each_link_fails_and_returns(virtual, group, silent):
    net = virtual(with_delay(RING, "r4", "r5", 0.02), protected("hitless"), ipv6=True)
    members = flowing(net, group, rate=50)

    for link in ("r1", "r2"), ("r4", "r5"), ("r2", "r3"):
        net.cut(*link, silent=silent)
        net.run(7 if silent else 1)
        net.repair(*link)
        net.run(4)

    assert status(net)["protected"]
    assert status(net)["old_trees"] == 0
    net.finish(*members)


@pytest.mark.parametrize("group", [GROUP, IPV6_GROUP])
def test_standby_switches_within_30_ms_and_says_so(virtual, group):
    net = virtual(RING, protected("standby"), ipv6=True)
    (member,) = flowing(net, group, rate=500)
    before = status(net)

    net.cut("r1", "r2", silent=True)
    net.run(2.5)

    after = status(net)
    assert before[before["in_use"]] == ["10.255.0.2", "10.255.0.1"]
    assert after[after["in_use"]] == ["10.255.0.5", "10.255.0.4", "10.255.0.1"]
    assert after["problem"] == f"the {before['in_use']} tree carries no data"
    assert net.said("r3", f"now comes by the {after['in_use']} tree")
    assert 0 < lost(net, member) <= 15
    assert member.duplicates == 0


@pytest.mark.parametrize("rate", [5, 1000])
def test_standby_doubles_nothing_though_one_path_is_much_slower(virtual, rate):
    net = virtual(with_delay(RING, "r4", "r5", 0.1), protected("standby"))
    (member,) = flowing(net, rate=rate)

    net.cut("r2", "r3", silent=True)
    net.run(1)

    assert lost(net, member) == member.duplicates == 0


def test_a_slow_stream_on_unequal_paths_causes_no_warning(virtual):
    net = virtual(with_delay(RING, "r4", "r5", 0.2), protected("hitless"))
    flowing(net, rate=0.45)

    net.run(12)

    assert not net.warnings()


def test_the_surviving_tree_stays_until_its_successors_carry_data(virtual):
    net = virtual("src-r1 r1-r2-r3 r1-r4-r3 r1-r5-r6-r3 r3-h1", protected("hitless"))
    members = flowing(net)
    net.cut("r5", "r6", silent=True)  # so the path that will replace the failed one is dead
    net.cut("r1", "r2")
    net.run(3)

    assert status(net)["old_trees"] > 0
    assert "has not reached the root" in status(net)["problem"]
    net.repair("r5", "r6")
    net.run(8)
    assert status(net)["old_trees"] == 0
    net.cut("r4", "r3")
    net.run(1)
    net.finish(*members)


@each_kind
def test_members_share_the_trees_and_only_their_routers_need_config(virtual, kind):
    routers = dict.fromkeys(["r3", "r5"], protected(kind))
    net = virtual(f"{RING} r5-h2", routers=routers)
    members = flowing(net, hosts=["h1", "h2"])

    assert net.measure(net.streams[0])["link_stress"] == 2
    assert net.measure(net.streams[0])["last_copies"] == 6
    assert net.drops("r3")["redundant"] > 0
    assert not net.warnings()
    net.finish(*members)

    for member in members:
        net.leave(member)
    net.run(15)
    assert not any(net.show(router, "trees") for router in net.running())


@each_kind
def test_an_unprotected_member_shares_the_root_with_a_protected_one(virtual, kind):
    net = virtual(f"{RING} r2-h2 r1-h3", routers={"r3": protected(kind)})

    net.finish(*flowing(net, hosts=["h1", "h2", "h3"]))


def test_what_cannot_be_protected_is_named(virtual):
    net = virtual("src-r1-r2 r2-r4-r3 r2-r5-r3 r3-h1", protected("hitless"))
    members = flowing(net)
    net.cut("r2", "r4", silent=True)
    net.run(1)

    problem = "every path crosses router 10.255.0.2, link 10.255.0.2-10.255.0.1"
    assert status(net)["problem"] == problem
    assert net.said("r3", f"is not fully protected: {problem}")
    net.finish(*members)


def test_a_stream_falls_back_to_a_path_through_a_router_without_link_state(virtual, monkeypatch):
    net = virtual(RING)
    monkeypatch.setattr(net.router("r4").get(LinkState), "on_message", lambda *_: None)
    net.reload("r3", protected("hitless"))
    net.run(3)
    (member,) = flowing(net)
    assert status(net)["blue"] == []

    net.cut("r1", "r2")
    net.flows_to(member, within=5)

    assert status(net)["in_use"] == "ordinary"
    assert "only through routers with link state" in status(net)["problem"]
    net.repair("r1", "r2")
    net.run(2)
    assert status(net)["in_use"] == "red"
    net.flows_to(member, within=0.1)


@each_kind
def test_a_reload_protects_a_running_stream_and_ends_that(virtual, kind):
    net = virtual(RING)
    (member,) = flowing(net)

    net.reload("r3", protected(kind))
    net.run(2.5)
    assert status(net)["protected"]
    net.reload("r3", protected(None))
    net.run(1)

    assert net.show("r3", "protection") == net.show("r4", "trees") == []
    assert lost(net, member) + member.duplicates <= 2


def test_a_restarted_ingress_is_heard_at_once(virtual):
    net = virtual(RING, protected("hitless"))
    (member,) = flowing(net)

    for _ in range(3):
        net.kill("r1")
        net.start("r1")
        net.flows_to(member, within=0.3)

    assert member.duplicates == 0


@pytest.mark.parametrize("router", ["r1", "r2", "r3"])
def test_a_restart_that_keeps_the_data_plane_loses_nothing(virtual, router):
    net = virtual(RING, protected("hitless"))
    (member,) = flowing(net, rate=20)
    net.cut("r4", "r5")
    net.run(3)

    entries = list(net.router(router).host.table)
    net.kill(router)
    net.start(router, entries)
    net.run(30)

    assert lost(net, member) == member.duplicates == 0


def test_a_restarted_router_keeps_serving_those_that_it_relearns_last(virtual):
    net = virtual(f"{RING} r5-h2 r3-h3", protected("hitless"))
    members = flowing(net, rate=10, hosts=["h1", "h2", "h3"])

    entries = list(net.router("r3").host.table)
    net.kill("r3")
    net.start("r3", entries)
    net.run(30)

    assert {each.id for each in net.router("r3").host.table} == {each.id for each in entries}
    net.finish(*members)


def test_a_restarted_root_keeps_each_of_a_neighbours_trees_until_it_is_joined_again():
    flow = Flow(ip_address("10.0.0.1"), ip_address(GROUP))
    red, blue, other = (Branch("eth2", bytes(6), (label,)) for label in (16, 17, 18))
    stale = StaleEntries()
    stale.add(Entry(flow, (), (red, blue)))

    for written, installed in ([red], [red, blue]), ([red], [red, blue]), ([other], [other]):
        assert list(stale.merge(Entry(flow, (), tuple(written))).branches) == installed


def test_a_streams_total_counts_each_packet_once_as_its_trees_change(virtual):
    net = virtual(RING, protected("hitless"))
    (member,) = flowing(net, rate=40)
    totals, history = net.router("r3").host.table.stream_totals, []

    for link in ("r1", "r2"), ("r4", "r5"):
        for change in partial(net.cut, silent=True), net.repair:
            change(*link)
            for _ in range(6):
                net.run(1)
                history.append(totals.of_stream((member.source, member.group)).packets)

    assert all(38 <= after - before <= 42 for before, after in pairwise(history))
    assert history[-1] == pytest.approx(member.tally.received, abs=10)
    rows = [row["packets"] for row in net.show("r3", "trees")]
    assert rows == pytest.approx([history[-1]] * 2, abs=10)


def test_hitless_fragments_a_packet_before_it_is_numbered(virtual):
    net = virtual(RING, protected("hitless"))

    net.finish(*flowing(net, size=4000))


def test_a_lost_prune_is_repeated_when_data_arrives(virtual, monkeypatch):
    net = virtual(RING, protected("hitless"))
    (member,) = flowing(net)
    host = net.router("r3").host
    send = host.send

    with monkeypatch.context() as patch:
        patch.setattr(host, "send", lambda *a: isinstance(a[1], ProtectedPrune) or send(*a))
        net.leave(member)
        net.run_until(lambda: not net.show("r3", "protection"))
    net.run(1)

    assert {sender for sender, _ in net.carried()} == {"src"}


def test_a_full_table_leaves_a_stream_on_one_tree_and_says_so(virtual):
    net = virtual(RING, protected("hitless"), {"r3": {"ssm": {"max-coloured-trees": 1}}})
    members = flowing(net)

    assert "raise ssm.max-coloured-trees" in status(net)["problem"]
    net.finish(*members)


@each_kind
def test_a_source_behind_two_routers(kind):
    net = Virtual(from_sketch("src-lan1-r1 lan1-r2 r1-r3-r2 r3-h1"), config=protected(kind))
    (member,) = flowing(net)
    row = status(net)

    net.power_off("r1")
    net.run(3)

    if kind == "standby":
        assert {*row["red"], *row["blue"]} == {"10.255.0.1", "10.255.0.2"}
    else:
        assert net.said("r3", "only one of 10.255.0.1 and 10.255.0.2, as their numbers differ")
    assert lost(net, member) <= (3 if kind == "standby" else 20)
    assert member.duplicates == 0


def test_a_router_survives_the_loss_of_a_lan_that_has_several_of_its_upstreams(virtual):
    net = virtual("src-r1-lan1 h2-r2-lan1 lan1-r3-h1", protected("hitless"))
    for source in "src", "h2":
        net.join("h1", GROUP, source=source)
    net.run(2)

    net.cut("r3", "lan1")
    net.run(2)

    assert [row["protected"] for row in net.show("r3", "protection")] == [False, False]


@each_kind
def test_a_router_leaves_its_trees_when_the_source_comes_to_be_behind_it(kind):
    net = Virtual(from_sketch("src-lan1-r1 lan1-r3 r1-r2-r3 r3-h1"), config=protected(kind))
    net.cut("r3", "lan1")
    (member,) = flowing(net)
    net.repair("r3", "lan1")
    net.run(3)

    net.cut("r1", "r2", silent=True)
    net.run(1)

    assert status(net)["old_trees"] == 0
    assert lost(net, member) <= 1
    assert member.duplicates == 0


@each_kind
def test_a_lan_keeps_one_dr_while_only_link_state_connects_its_routers(kind):
    sketch = "src-r1 r1-r2-r3-r1 r2-lan1-r3 lan1-h1"
    net = Virtual(from_sketch(sketch), config=protected(kind), convergence=60)
    (member,) = flowing(net)

    net.cut("r2", "r3")  # which removes each one's route to the other
    net.run(3)

    assert lost(net, member) <= (3 if kind == "standby" else 0)
    assert member.duplicates == 0


@pytest.mark.parametrize("kind", ["hitless", None])
@pytest.mark.parametrize("convergence", [0.1, 60])
def test_a_router_that_returns_to_a_lan_yields_to_the_dr_before_it_delivers(kind, convergence):
    net = Virtual(from_sketch("src-r1 r1-r2-r3-r1 r2-lan1-r3 lan1-h1"), config=protected(kind))
    net.power_off("r2")
    net.run(20)
    (member,) = flowing(net)

    net.power_on("r2", convergence)
    net.run(6)

    assert lost(net, member) == member.duplicates == 0


def test_a_restarted_router_claims_no_handover_from_a_dr_that_is_slow_to_answer():
    topology = with_delay("src-r1 r1-r2-r3-r1 r2-lan1-r3 lan1-h1 r2-h2", "r3", "lan1", 0.3)
    net = Virtual(topology, config=protected(None))
    member, _ = flowing(net, hosts=["h1", "h2"])
    net.stop("r2")
    net.run(1)

    net.start("r2")
    net.run(5)

    assert lost(net, member) == 0


def test_a_router_that_is_cut_off_one_way_does_not_deliver_beside_the_dr():
    net = Virtual(
        from_sketch("src-r1 r2-r1-r3 r2-lan1-r3 lan1-h1 r2-h2"), config=protected("hitless")
    )
    member, other = flowing(net, hosts=["h1", "h2"])
    neighbors = net.router("r2").services.neighbors

    net.cut("r2", "r1", one_way=True)
    net.run(neighbors.hold_time + 1)

    assert len(neighbors.lans) == 2
    assert lost(net, member) == lost(net, other) == member.duplicates == 0


def test_a_lan_gets_another_dr_when_the_core_splits_silently():
    net = Virtual(from_sketch("src-r1-r2-r3 r2-lan1-r3 lan1-h1"), config=protected("hitless"))
    (member,) = flowing(net)
    neighbors = net.router("r2").services.neighbors
    assert not neighbors.lans

    net.cut("r2", "r3", silent=True)

    net.flows_to(member, within=neighbors.hold_time + 1)


def test_the_sweep_finds_both_kinds_within_their_bounds_and_sees_a_slow_switch(monkeypatch):
    sweep = Sweep(from_sketch("r1-r2-r3-r1 h1-r1 h2-r2"))

    standby, hitless = sweep.rows("routers", "silently")
    monkeypatch.setattr("lsrd.forwarding.protection.SWITCH_TIME", 0.06)
    slow, _ = sweep.rows("links", "visibly")

    assert standby["within the bound"]
    assert hitless["within the bound"]
    assert hitless["members judged"] == 1
    assert not slow["within the bound"]

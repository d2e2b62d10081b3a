"""Tests whole streams between customers' sites, whose routers run PIM at the RFC's timers."""

from dataclasses import replace
from ipaddress import ip_address

import pytest

from lsrd.scenario.modes import group_range
from lsrd.sim import from_sketch
from lsrd.sim.customer.messages import Register
from lsrd.sim.customer.settings import CustomerSettings
from tests.services.pim.scripted import Scripted, numbered, source_tree
from tests.stories import Virtual
from tests.trees.test_restart import restart

SITES = "src-pim1-r1-r2-r3-pim2-h1"
ANY_SOURCE_MODES = ["dense", "shared", "cbt", "erm", "erm-dense", "erm2", "bier"]


def sites(mode, sketch=SITES, group="239.1.1.1", centre="10.255.0.2", **customers):
    """A network in which every group has one mode, once its neighbours know each other."""
    prefix = f"{group}/{ip_address(group).max_prefixlen}"
    groups = {prefix: group_range(mode, lambda: centre)} if mode != "mldp" else {prefix: "mldp"}
    topology = replace(from_sketch(sketch), dual_stack=":" in group)
    settings = {name: CustomerSettings(**habits) for name, habits in customers.items()}
    config = {"groups": groups}
    net = Virtual(topology, config=config, customers=settings, convergence=0)
    net.run(6)
    return net


def edges_are_quiet(net):
    return not net.carried("pim1", "r1") and not net.carried("r3", "pim2")


def data_registers(heard):
    messages = (frame.message for _, _, frame in heard)
    return [each for each in messages if isinstance(each, Register) and each.packet]


@pytest.mark.parametrize("group", ["232.1.1.1", "ff3e::1"])
@pytest.mark.parametrize("mode", ["ssm", "mldp"])
def test_a_channel_crosses_the_core_and_is_pruned_after_the_last_leave(mode, group):
    net = sites(mode, group=group)
    member = net.join("h1", group, source="src")
    net.run(1)
    net.stream("src", group, rate=0.2)
    net.run(250 if (mode, group) == ("ssm", "232.1.1.1") else 10)  # longer than any Join holds
    net.finish(member)

    net.stream("src", group, rate=10)
    net.leave(member)
    net.run(3)
    assert edges_are_quiet(net)
    assert not net.show("r1", "pim-joins")
    assert not net.warnings()


@pytest.mark.parametrize(
    ("mode", "group", "prunes_shared_tree"),
    [
        *((mode, "239.1.1.1", True) for mode in ANY_SOURCE_MODES),
        ("dense", "ff0e::1", False),
        ("shared", "ff0e::1", False),
    ],
)
def test_each_datagram_arrives_once_through_both_switches(mode, group, prunes_shared_tree):
    net = sites(mode, group=group, pim2={"always_prunes_shared_tree": prunes_shared_tree})
    member = net.join("h1", group)
    net.run(1)
    net.stream("src", group, rate=200)
    net.run(1)
    heard = net.overhear()
    net.run(0.2)
    assert [row["state"] for row in net.show("r1", "pim-sources")] == ["native"]
    assert not data_registers(heard)
    net.finish(member)

    net.stream("src", group, rate=10)
    net.leave(member)
    net.run(4)
    assert edges_are_quiet(net)
    assert not net.warnings()


@pytest.mark.parametrize("mode", ANY_SOURCE_MODES)
def test_a_late_member_gets_a_stream_that_its_dr_has_long_held_back(mode):
    net = sites(mode)
    net.stream("src", "239.1.1.1", rate=5)
    net.run(12)
    with net.watching("pim1", "r1") as frames:
        heard = net.overhear()
        net.run(70)
    assert not frames
    assert not data_registers(heard)

    member = net.join("h1", "239.1.1.1")
    assert net.run_until(lambda: member.tally.received) < 0.5


def test_a_held_back_source_follows_its_group_into_another_mode():
    net = sites("dense")
    net.stream("src", "239.1.1.1", rate=5)
    net.run(2)
    for router in net.routers:
        net.reload(router, {"groups": {"239.1.1.1/32": {"mode": "shared", "rp": "10.255.0.2"}}})
    net.run(5)
    net.flows_to(net.join("h1", "239.1.1.1"), within=2)


def test_a_source_is_forgotten_once_its_dr_stops_probing():
    net = sites("dense", pim1={"keepalive_period": 10})
    net.reload("r1", {"pim": {"keepalive": "20s"}})
    net.stream("src", "239.1.1.1", count=1)
    net.run(15)
    assert [row["state"] for row in net.show("r1", "pim-sources")] == ["unwanted"]
    net.run(60)
    assert not net.show("r1", "pim-sources")
    assert not net.show("r1", "trees")


@pytest.mark.parametrize("mode", ["dense", "shared"])
def test_a_member_behind_the_source_s_own_edge_is_served_by_the_rp(mode):
    net = sites(
        mode, "src-pim1-lan1 lan1-r1-r2 lan1-pim2-h1", pim2={"switches_to_source_tree": False}
    )
    member = net.join("h1", "239.1.1.1")
    net.run(1)
    net.stream("src", "239.1.1.1", rate=20)
    net.run(2)
    net.finish(member)


@pytest.mark.parametrize("mode", ["ssm", "dense", "shared"])
@pytest.mark.parametrize("router", ["r1", "r3"])
def test_a_stream_returns_within_seconds_of_an_edge_router_s_restart(mode, router):
    net = sites(mode)
    member = net.join("h1", "239.1.1.1", source="src" if mode == "ssm" else None)
    net.stream("src", "239.1.1.1", rate=10)
    net.flows_to(member)
    net.run(2)

    net.stop(router)
    net.run(1)
    net.start(router)
    net.run(0.1)

    net.flows_to(member, within=8)  # a customer's router may take 5 s to greet a new neighbour
    assert not member.duplicates


@pytest.mark.parametrize("mode", ["dense", "shared"])
@pytest.mark.parametrize("sketch", ["lan1-r1-r3 lan1-r2-r3", "lan1-r2-r3 lan1-r1-r3"])
def test_two_routers_of_the_domain_on_the_source_s_lan_act_as_one_rp(mode, sketch):
    net = sites(mode, f"src-pim1-lan1 {sketch} r3-h1", centre="10.255.0.3")
    member = net.join("h1", "239.1.1.1")
    net.run(1)
    net.stream("src", "239.1.1.1", rate=50)
    net.run(2)
    net.finish(member)

    net.stream("src", "239.1.1.1", rate=5)
    net.leave(member)
    net.run(60)
    assert not net.carried("pim1", "lan1")
    member = net.join("h1", "239.1.1.1")
    net.flows_to(member, within=2)
    assert not member.duplicates


@pytest.mark.parametrize("mode", ["dense", "shared", "erm-dense"])
@pytest.mark.parametrize("source", [None, "src"])
def test_a_site_with_two_links_to_the_domain_is_heard_once_at_both_routers(mode, source):
    net = sites(mode, "src-pim1 pim1-r1-r3 pim1-r2-r3 r1-h1 r2-h2 r3-h3", centre="10.255.0.3")
    members = [net.join(host, "239.1.1.1", source=source) for host in ("h1", "h2", "h3")]
    net.run(1)
    net.stream("src", "239.1.1.1", rate=10)
    net.run(2)
    net.flows_to(*members, within=0.6)
    assert not any(each.duplicates for each in members)


def test_a_router_stops_joining_a_source_whose_registers_have_moved_to_another():
    sketch, hurried = "src-pim1 pim1-r1-r3 pim1-r2-r3 r3-h1", {"keepalive_period": 10}
    net = sites("shared", sketch, centre="10.255.0.3", pim1=hurried)
    net.reload("r2", {"pim": {"keepalive": "100s"}})
    member = net.join("h1", "239.1.1.1")
    net.cut("pim1", "r1")
    net.stream("src", "239.1.1.1", rate=2)
    net.flows_to(member)

    net.repair("pim1", "r1")
    net.run(120)
    before = member.duplicates
    net.flows_to(member)

    assert [bool(net.show(router, "pim-joins")) for router in ("r1", "r2")] == [True, False]
    assert member.duplicates == before > 0


def test_ipv6_hosts_get_one_copy_when_only_one_router_of_the_lan_has_pim(virtual):
    pim = {"r2": {"interfaces": {"eth2": {"role": "edge", "pim": True}}}}
    net = virtual("src-r1 r1-r2-lan1 r1-r3-lan1 lan1-h1", routers=pim, ipv6=True)
    member = net.listen("h1", "ff0e::1")
    net.stream("src", "ff0e::1", rate=10)
    net.run(4)
    net.finish(member)


@pytest.mark.parametrize("mode", ["ssm", "dense", "shared"])
@pytest.mark.parametrize("router", ["r1", "r3"])
def test_a_graceful_restart_of_an_edge_router_loses_nothing(mode, router):
    net = sites(mode)
    member = net.join("h1", "239.1.1.1", source="src" if mode == "ssm" else None)
    net.run(1)
    net.stream("src", "239.1.1.1", rate=5)
    net.run(2)

    restart(net, router)
    net.run(20)

    assert not net.show(router, "status")["relearning"]
    net.finish(member)


def test_a_stream_that_a_router_of_the_domain_returns_to_its_lan_does_not_enter_again():
    """r2 no longer hears the LAN, so it reaches the source by the core, and still serves h2."""
    net = sites("dense", "r1-r2 r1-h1 r1-lan1 r2-lan1 h2-lan1 src-pim1-lan1", pim1={"priority": 0})
    member = net.join("h1")
    net.join("h2")
    net.run(1)
    net.stream("src")
    net.flows_to(member)

    net.cut("lan1", "r2", one_way=True)
    net.run(5)

    assert len(net.carried("r1", "r2", datagrams=10)) < 40
    assert not member.duplicates


@pytest.mark.parametrize("mode", ["dense", "shared"])
def test_a_router_that_comes_up_on_the_source_s_lan_is_told_of_the_registered_sources(mode):
    net = sites(mode, "src-pim1-lan1 lan1-r1-r3 lan1-r2-r3 r3-h1", centre="10.255.0.3")
    net.stop("r2")
    member = net.join("h1", "239.1.1.1")
    net.run(6)
    stream = net.stream("src", "239.1.1.1", rate=5)
    net.run(2)

    net.start("r2")
    net.run(20)

    assert len(net.show("r2", "pim-sources")) == 1
    assert member.longest_gap(stream) < 6
    net.flows_to(member, within=1)


def test_a_router_that_comes_up_on_a_lan_does_not_unseat_the_customer_s_dr():
    net = sites("ssm", "src-r1 r1-r2-lan1 r1-r3-lan1 lan1-pim1-h1", pim1={"priority": 9})
    net.stop("r3")
    member = net.listen("h1", "239.1.1.1", source="src")
    net.stream("src", "239.1.1.1", rate=5)
    net.flows_to(member)

    net.start("r3")
    net.run(0.5)

    assert [row["priority"] for row in net.show("r2", "neighbors") if row["dr"]] == [9]


def test_after_a_restart_the_other_routers_of_an_edge_get_the_time_that_the_rfc_gives_them(virtual):
    quick = {"igmp": {"response-interval": "500ms"}, "mld": {"response-interval": "500ms"}}
    net = virtual("src-r1-pim1 r1-lan1 lan1-pim2 lan1-h1", config=quick)
    joiner, dr = Scripted(net, "pim1", "r1").hello(), Scripted(net, "pim2", "r1").hello(priority=9)
    stream = net.stream("src", "232.1.1.1", rate=10)
    net.join("h1", "232.1.1.1", source="src")
    joiner.join_prune("232.1.1.1", [source_tree(stream.source)])
    net.run(3)

    restart(net, "r1")

    assert not dr.gets_data(seconds=4.5)
    dr.hello(priority=9)
    joiner.hello()
    net.run(2)
    assert joiner.gets_data()  # its Join may take 2.5 s more than its Hello


@pytest.mark.parametrize("config", [{}, {"groups": {"232.1.1.1": "dense"}}], ids=["ssm", "dense"])
@pytest.mark.parametrize("is_dr", [True, False])
def test_a_restart_cuts_no_stream_of_a_lan_whose_other_router_answers_late(virtual, config, is_dr):
    net = virtual("src-r1-r2-lan1 lan1-pim1 lan1-h1", config=config)
    pim1, priority = Scripted(net, "pim1", "r2"), 0 if is_dr else 9
    joins = [] if is_dr else [source_tree(net.address_of("src"))]
    pim1.hello(priority).join_prune("232.1.1.1", joins)
    member = net.join("h1", "232.1.1.1", source="src")
    net.run(4)
    net.stream("src", "232.1.1.1", rate=5)
    net.run(1)

    restart(net, "r2")
    net.run(4.9)
    pim1.hello(priority)
    net.run(2.5)
    pim1.join_prune("232.1.1.1", joins)
    net.run(8)

    net.finish(member)


def test_a_stream_is_taken_from_the_new_mac_of_the_neighbour_that_was_joined(virtual):
    net = virtual("src-pim1-lan1 lan1-r1-r2 lan1-r2 r1-h1")
    pim1 = Scripted(net, "pim1", "r1", interface="eth2").hello()
    net.join("h1", "232.1.1.1", source="src")
    net.run(4)

    pim1.attachment = replace(pim1.attachment, mac=bytes.fromhex("020000000099"))
    pim1.hello()
    net.run(0.2)
    with net.watching("r1", "h1") as frames:
        pim1.send(numbered(net.address_of("src"), "232.1.1.1", 1))
        net.run(0.1)

    assert len(frames) == 1

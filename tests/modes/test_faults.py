"""Tests that streams recover when links, routes and routers fail and return."""

from dataclasses import replace
from ipaddress import IPv4Network

from lsrd.sim import from_sketch
from lsrd.topology.model import StaticRoute
from lsrd.topology.plan import Plan

DIAMOND = "src-r1 r1-r2-r4 r1-r3=2 r3-r4=2 r4-h1"
QUICK = {"neighbors": {"hello-interval": "200ms", "hold-time": "1s"}}


def streaming(net, *hosts):
    members = [net.listen(host) for host in hosts]
    net.stream("src", rate=100)
    net.flows_to(*members)
    return members


def test_delivery_resumes_each_time_a_link_returns(network):
    net = network("src-r1-r2-h1", QUICK)
    [member] = streaming(net, "h1")

    for outage in 0, 0.1, 1.5, 0.3, 1.2:
        net.cut("r1", "r2")
        net.run(outage)
        net.repair("r1", "r2")
        net.flows_to(member)

    assert member.duplicates == 0


def test_delivery_resumes_after_outages_longer_than_every_default_timer(virtual):
    net = virtual("src-r1-r2-h1")
    [member] = streaming(net, "h1")

    for outage in 1, 8, 30, 4, 120:
        net.cut("r1", "r2")
        net.run(outage)
        net.repair("r1", "r2")
        assert net.flows_to(member) < 0.2


def test_a_stream_waits_for_slow_routes_and_then_follows_them(virtual):
    net = virtual(DIAMOND)
    [member] = streaming(net, "h1")

    net.cut("r2", "r4", convergence=25)
    net.run(25.2)
    assert net.flows_to(member) < 0.1
    assert net.carried("r3", "r4")

    net.repair("r2", "r4")
    net.run(0.2)
    duplicates = member.duplicates
    assert not net.carried("r3", "r4")
    net.flows_to(member)
    assert member.duplicates == duplicates <= 1


def test_a_stream_moves_to_the_other_side_of_a_diamond_and_back(network):
    net = network(DIAMOND)
    [member] = streaming(net, "h1")

    for change, used, idle in (net.cut, "r3", "r2"), (net.repair, "r2", "r3"):
        change("r2", "r4")
        net.run_until(lambda idle=idle: not net.carried("r1", idle))
        net.flows_to(member)
        assert net.carried(used, "r4")


def test_equal_cost_routes_give_one_copy(network):
    net = network("src-r1 r1-r2 r1-r2 r1-r3 r2-r4 r3-r4 r2-r4 r4-h1")
    net.finish(*streaming(net, "h1"))


def test_a_tree_follows_the_way_back_when_routes_are_asymmetric(virtual):
    topology = from_sketch(DIAMOND)
    gateway = virtual(topology).plan.interfaces["r3"]["eth2"].address
    back = StaticRoute(IPv4Network("10.1.1.0/24"), gateway, None, "")
    nodes = topology.nodes | {"r4": replace(topology.nodes["r4"], routes=(back,))}
    net = virtual(replace(topology, nodes=nodes))
    [member] = streaming(net, "h1")

    assert net.carried("r3", "r4")
    assert not net.carried("r2", "r4")
    net.finish(member)


def test_routers_on_a_core_lan_that_prefer_different_upstreams_get_one_copy_each(network):
    topology = from_sketch("src-r1 r1-r2 r1-r3 r2-lan1 r3-lan1 r4-lan1 r5-lan1 r4-h1 r5-h2")
    plan, nodes = Plan(topology), dict(topology.nodes)
    for router, upstream in ("r4", "r2"), ("r5", "r3"):
        gateway = plan.interfaces[upstream]["eth2"].address
        route = StaticRoute(IPv4Network("10.1.1.0/24"), gateway, None, "")
        nodes[router] = replace(nodes[router], routes=(route,))
    net = network(replace(topology, nodes=nodes))

    net.finish(*streaming(net, "h1", "h2"))

    upstreams = [net.show(router, "mft")[0]["upstream"] for router in ("r4", "r5")]
    assert upstreams == [str(plan.router_ids[router]) for router in ("r2", "r3")]


def in_charge(net, routers):
    return [r for r in routers if any(row["delivers"] for row in net.show(r, "interfaces"))]


def test_another_router_takes_over_a_lan_whose_router_is_switched_off(network):
    net = network("src-r1 r1-r2 r1-r3 r1-r4 r2-lan1 r3-lan1 r4-lan1 lan1-h1")
    [member] = streaming(net, "h1")
    assert in_charge(net, ["r2", "r3", "r4"]) == ["r4"]

    net.power_off("r4", convergence=20)
    net.run(0.1)
    net.flows_to(member, within=10)

    assert in_charge(net, ["r2", "r3"]) == ["r3"]
    assert member.duplicates == 0


def test_a_router_that_returns_to_a_lan_learns_its_members_before_it_takes_over(virtual):
    net = virtual("src-r1 r1-r2 r1-r3 r2-lan1 r3-lan1 lan1-h1")
    net.stop("r3")
    [member] = streaming(net, "h1")

    for _ in range(5):
        net.start("r3")
        net.run(3)
        assert in_charge(net, ["r2", "r3"]) == ["r3"]
        lost = member.tally.lost
        net.stop("r3")
        net.run(3)

    assert lost <= 9  # at most one datagram each time that the LAN changes hands
    assert member.duplicates == 0


def test_a_fault_does_not_hurry_the_routes_of_another(virtual):
    net = virtual("src-r1-r2-h1 r1-r3=2 r3-r2 r3-r4")
    [member] = streaming(net, "h1")

    net.cut("r1", "r2", convergence=20)
    net.cut("r3", "r4")

    assert net.flows_to(member, within=21) > 10


def test_a_dead_daemons_kernel_stops_delivering_before_another_router_starts(network):
    net = network("src-r1 r1-r2 r1-r3 r2-lan1 r3-lan1 lan1-h1", QUICK)
    [member] = streaming(net, "h1")

    net.kill("r3")
    net.run_until(lambda: in_charge(net, ["r2"]))
    net.flows_to(member)
    net.flows_to(member)

    assert member.duplicates == 0


def test_two_routers_on_the_sources_lan_push_one_label(network):
    net = network("src-lan1 lan1-r1 lan1-r2 r1-r3 r2-r4 r3-r4 r3-h1 r4-h2")
    net.finish(*streaming(net, "h1", "h2"))

    assert net.labels("r1") == net.labels("r2")


def test_each_daemon_on_the_path_is_killed_and_started_in_turn(network):
    net = network("src-r1-r2-r3-h1")
    [member] = streaming(net, "h1")

    for router in "r1", "r2", "r3":
        net.kill(router)
        net.start(router)
        net.run_until(lambda r=router: any(row["out"] for row in net.show(r, "trees")))
        net.flows_to(member)

    assert member.duplicates == 0


def test_a_router_that_comes_late_is_told_the_labels_and_grafts(virtual):
    net = virtual("src-r1-r2-r3-h1")
    net.power_off("r3")
    net.stream("src", rate=100)
    net.run(5)
    member = net.join("h1")

    net.power_on("r3")

    assert net.flows_to(member) < 1


def test_a_lossy_network_still_builds_the_tree(virtual):
    net = virtual(DIAMOND)
    net.stream("src", rate=100)
    net.set_loss(0.3)
    net.run(2)
    member = net.join("h1")
    net.run(30)
    net.set_loss(0)

    assert net.flows_to(member) < 0.1

"""Tests that the `shared` and `cbt` modes adopt the previous daemon's entries after a restart."""

import pytest

from tests.stories import built
from tests.trees.test_degrading import GROUP, GROUP6, in_mode
from tests.trees.test_restart import relearnt, restart, trees


@pytest.mark.parametrize(("mode", "group"), [("shared", GROUP6), ("cbt", GROUP)])
def test_a_restart_of_any_router_loses_nothing_and_keeps_the_labels(virtual, mode, group):
    sketch = "src-r1-r2-r3-r4-r5-h5 r3-h3 r4-r6-h6 r5-both"
    net = virtual(sketch, in_mode(mode, 3), ipv6=group == GROUP6)
    members = [net.listen(host, group) for host in ("h3", "h5", "h6", "both")]
    net.run(1)
    for source in "src", "h3", "both":
        net.stream(source, group, rate=20)
    net.run(2)

    for router in net.routers:
        before = {key for key in trees(net, router) if key[0]}
        restart(net, router)
        relearnt(net, router)
        net.run(1)
        assert {key for key in trees(net, router) if key[0]} == before

    net.finish(*members)


@pytest.mark.parametrize("mode", ["shared", "cbt"])
def test_an_adopted_tree_that_nobody_wants_any_more_is_removed(virtual, mode):
    net = virtual("src-r1-r2-r3-h1", in_mode(mode, 2))
    member = net.listen("h1")
    stream = net.stream("src", rate=2)
    net.flows_to(member)
    stale_entries = {
        name: list(net.router(name).host.table.installed_entries()) for name in net.routers
    }
    for name in net.routers:
        net.kill(name)
    net.leave(member)
    stream.stop()
    net.run(3)

    for name in net.routers:
        net.start(name, stale_entries[name])

    def has_groups():
        return any(row["group"] for name in net.routers for row in net.show(name, "trees"))

    assert has_groups()
    net.run(90)
    assert not has_groups()


@pytest.mark.parametrize("mode", ["shared", "cbt"])
def test_an_adopted_tree_whose_route_has_moved_is_not_delivered_twice(virtual, mode):
    net = virtual("src-r1 r1-r2-r4 r1-r3=2 r3-r4=2 r4-h1", in_mode(mode))
    member = net.listen("h1")
    net.stream("src", rate=100)
    net.cut("r1", "r2")
    net.flows_to(member)
    stale_entries = list(net.router("r4").host.table.installed_entries())
    net.kill("r4")
    net.repair("r1", "r2")

    net.start("r4", stale_entries)
    relearnt(net, "r4")

    net.flows_to(member)
    assert not member.duplicates
    assert not net.carried("r3", "r4")


@pytest.mark.live
def test_no_datagram_is_lost_or_doubled_while_each_live_daemon_is_killed_and_started():
    ranges = {
        "239.1.1.1": {"mode": "shared", "rp": "10.255.0.3"},
        "239.2.1.1": {"mode": "cbt", "core": "10.255.0.3"},
    }
    config = {"groups": ranges, "igmp": {"response-interval": "500ms"}}
    with built("ebpf", "src-r1-r2-r3-r4-h1", config) as net:
        members = [net.listen("h1", group) for group in ranges]
        for group in ranges:
            net.stream("src", group, rate=100)
        net.flows_to(*members)
        lost = [member.tally.lost for member in members]

        for router in net.routers:
            net.kill(router)
            net.flows_to(*members)
            net.start(router)
            net.lab.wait_ready()
        for router in net.routers:
            relearnt(net, router)
        net.flows_to(*members)

        assert [member.tally.lost for member in members] == lost
        assert not any(member.duplicates for member in members)

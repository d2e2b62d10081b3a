"""Tests that one LAN or peer which asks for more than a table holds leaves room for the others."""

import gc
from collections import Counter
from ipaddress import IPv4Address
from random import Random

import pytest

from lsrd.core.backlog import KEYS_PER_TURN
from lsrd.forwarding.entry import Flow
from lsrd.scenario.lookup import end_toward, host_interface
from lsrd.services.blac.messages import Assignment, Binding, Request
from lsrd.services.membership.messages import Record, RecordType, Report
from lsrd.services.pim.messages import Join, JoinPrune, TreeName
from lsrd.verify.invariants import leftovers

SKETCH = "r1-r2-src r1-r3-h1 r1-r4 r1-noisy r1-quiet"
R1, R4 = IPv4Address("10.255.0.1"), IPv4Address("10.255.0.4")
GROUPS = {
    "dense": IPv4Address("239.1.0.0"),
    "ssm": IPv4Address("232.1.0.0"),
    "shared": IPv4Address("239.2.0.0"),
    "cbt": IPv4Address("239.3.0.0"),
    "erm": IPv4Address("239.4.0.0"),
}
RANGES = {
    "239.2.0.0/16": {"mode": "shared", "rp": "10.255.0.2"},
    "239.3.0.0/16": {"mode": "cbt", "core": "10.255.0.2"},
    "239.4.0.0/16": {"mode": "erm", "rp": "10.255.0.2"},
}
LIMIT, FLOOD = 24, 40
A_LANS_SHARE, A_PEERS_SHARE = 16, 21


def small(virtual):
    tables = {mode: {"max-trees": LIMIT} for mode in GROUPS if mode != "dense"}
    blac = {"max-labels": 2 * LIMIT, "max-labels-per-ingress": LIMIT}
    return virtual(SKETCH, {"groups": RANGES, "blac": blac, **tables})


def delivers(net, sender, host, group):
    member = net.join(host, group, source=sender)
    net.stream(sender, group)
    net.flows_to(member)


def from_r4(net, message):
    way = end_toward(net.plan, "r1", "r4").interface
    net.router("r1").on_message(way, net.plan.interfaces["r4"]["eth1"].mac, message)
    net.run(0.1)


def flows(net, mode, number=FLOOD):
    return [Flow(host_interface(net.plan, "src").address, GROUPS[mode] + n) for n in range(number)]


@pytest.mark.parametrize("mode", ["dense", "shared"])
def test_a_lan_that_sends_to_too_many_groups_leaves_room_for_another(virtual, mode):
    net = small(virtual)
    for n in range(FLOOD):
        net.stream("noisy", GROUPS[mode] + n, rate=1)
    net.run(2)

    assert sum(isinstance(entry.id, Flow) for entry in net.router("r1").host.table) == A_LANS_SHARE
    assert net.said("r1", "has its share")
    delivers(net, "quiet", "h1", GROUPS[mode] + FLOOD)


@pytest.mark.parametrize(
    ("mode", "table"), [("ssm", "lsg"), ("shared", "lib"), ("cbt", "cbt"), ("erm", "lib")]
)
def test_a_lan_that_joins_too_many_groups_leaves_room_here_and_upstream(virtual, mode, table):
    net = small(virtual)
    for n in range(FLOOD):
        net.join("noisy", GROUPS[mode] + n, source="src")
    net.run(2)

    rows = [row for row in net.show("r1", table) if row.get("owner") != "ldp"]
    assert len(rows) == A_LANS_SHARE
    delivers(net, "src", "quiet", GROUPS[mode] + FLOOD)


def test_a_lan_that_names_too_many_sources_is_heard_up_to_its_limit(virtual):
    net = virtual(SKETCH, {"igmp": {"max-total-sources": LIMIT}})
    host, way = host_interface(net.plan, "noisy"), end_toward(net.plan, "r1", "noisy").interface
    sources = tuple(host_interface(net.plan, "src").address + n for n in range(10))

    def report(kind, groups):
        records = tuple(Record(kind, GROUPS["ssm"] + n, sources) for n in groups)
        net.router("r1").on_message(way, host.mac, Report(host.address, records))
        net.run(3)
        return [len(row["sources"]) for row in net.show("r1", "groups")]

    assert report(RecordType.ALLOW, range(5)) == [10, 10, 4]
    assert net.said("r1", "raise igmp.max-total-sources")
    assert report(RecordType.BLOCK, [0]) == [10, 4]
    assert report(RecordType.ALLOW, [4]) == [10, 4, 10]
    delivers(net, "src", "quiet", GROUPS["ssm"] + FLOOD)


def test_a_peer_that_joins_too_many_trees_leaves_room_for_a_lan(virtual):
    net = virtual(SKETCH, routers={"r1": {"ssm": {"max-trees": LIMIT}}})
    joins = tuple(Join(TreeName(*flow), 99) for flow in flows(net, "ssm"))
    from_r4(net, JoinPrune(net.plan.interfaces["r4"]["eth1"].address, R1, 60, joins))

    assert len(net.show("r1", "lsg")) == A_PEERS_SHARE
    delivers(net, "src", "quiet", GROUPS["ssm"] + FLOOD)


def test_a_peer_that_requests_too_many_labels_leaves_some_for_another(virtual):
    net = virtual(SKETCH, {"blac": {"max-labels": LIMIT}})
    from_r4(net, Request(R4, R1, tuple(Binding(flow, 0) for flow in flows(net, "dense"))))

    assert len(net.labels("r1")) == A_PEERS_SHARE
    assert net.drops("r1")["no-label"] == FLOOD - A_PEERS_SHARE
    delivers(net, "src", "h1", GROUPS["dense"] + FLOOD)


def test_a_peer_that_teaches_too_many_labels_leaves_room_for_the_blacs(virtual):
    net = virtual(SKETCH, {"blac": {"max-labels": LIMIT}})
    told = tuple(Binding(flow, 100 + n) for n, flow in enumerate(flows(net, "dense")))
    from_r4(net, Assignment(R4, R1, 30, told))

    assert len(net.labels("r1")) == A_PEERS_SHARE
    delivers(net, "src", "h1", GROUPS["dense"] + FLOOD)


@pytest.mark.parametrize("mode", ["dense", "ssm"])
def test_a_large_table_follows_a_cut_link_in_turns(virtual, mode):
    net = virtual("src-r1-r2-r3-h1 r1-r3=3")
    members = [
        net.join("h1", flow.group, source="src") for flow in flows(net, mode, KEYS_PER_TURN + 20)
    ]
    for member in members:
        net.stream("src", member.group, rate=0.5)
    net.run(1)

    def ways_in():
        return Counter(way.interface for e in net.router("r3").host.table for way in e.accepts)

    [old] = ways_in()
    net.router("r3").remove_interface(old)
    assert ways_in()[old] == 20
    net.cut("r2", "r3")
    net.run(2)
    assert list(ways_in().values()) == [len(members)]
    assert all(member.tally.received == 2 for member in members)


def churn(net, random, first):
    """Start and stop streams and members in every mode while links flap, and then let all go
    idle."""
    hosts = ["h1", "h2", "h3"]
    for number, base in enumerate(GROUPS.values(), first):
        sender, *others = random.sample(hosts, 3)
        members = [net.join(host, base + number, source=sender) for host in others]
        stream = net.stream(sender, base + number, rate=2)
        ends = [end.node for end in random.choice(net.plan.topology.links).ends]
        net.run(1)
        net.cut(*ends)
        net.run(1)
        net.repair(*ends)
        net.flows_to(*members, within=30)
        stream.stop()
        for member in members:
            net.leave(member)
    net.run(150)


def census():
    """Count the routers' live objects by type.

    Tuples are left out, since equal ones may or may not be shared.
    """
    gc.collect()
    kinds = (type(each) for each in gc.get_objects() if not isinstance(each, tuple))
    ours = tuple(
        f"lsrd.{name}"
        for name in ("modes", "trees", "services", "oam", "core", "forwarding", "clock")
    )
    return Counter(kind for kind in kinds if str(kind.__module__).startswith(ours))


def test_joins_leaves_and_flaps_leave_nothing_behind(virtual, monkeypatch):
    monkeypatch.setattr("lsrd.services.streams.service.MAX_STOPPED", 0)  # a history with a limit
    net, random = virtual("r1-r2-r3-r1 r1-h1 r2-h2 r3-h3", {"groups": RANGES}), Random(1)
    net.run(5)
    start = [net.show(router, "status") for router in net.routers]
    churn(net, random, 0)
    assert not list(leftovers(net))  # which also builds the modes that are not in use
    net.log.clear()
    before = census()

    churn(net, random, 10)
    net.log.clear()

    assert not list(leftovers(net))
    assert [net.show(router, "status") for router in net.routers] == start
    grown = census() - before
    assert not grown

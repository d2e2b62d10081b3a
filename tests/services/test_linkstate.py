"""Tests that link state runs only where it is needed, and that every router learns the topology."""

from dataclasses import replace
from ipaddress import IPv4Network, ip_address, ip_network
from random import Random

import networkx as nx
import pytest

from lsrd.core.group_range import GroupRange
from lsrd.services.linkstate import adjacency
from lsrd.services.linkstate.messages import (
    MAX_AGE,
    MAX_SEQUENCE,
    WRAP_AGE,
    Attribute,
    EdgePrefix,
    LinkStateAck,
    LinkStateUpdate,
    Version,
)
from lsrd.services.linkstate.service import MAX_PREFIXES, LinkState
from lsrd.topology.read import read_topology
from tests.stories import Virtual

RING = "src-r1 r1-r2=7 r2-r3-r4-r1 r3-h1"
ON, OFF = {"linkstate": {"always": True}}, {"linkstate": {"always": False}}
SLOW_TIMERS = {
    "neighbors": {"hello-interval": "10m", "hold-time": "30m"},
    "blac": {"role": "none"},
}


def topology(net, router):
    return net.router(router).services.link_state.topology


def links_known_at(net, router):
    """Every link in a router's topology, in both directions, as (from, to, cost)."""
    names = {address: name for name, address in net.plan.router_ids.items()}
    links = topology(net, router).links
    return sorted((names[a], names[b.neighbor], b.cost) for a in links for b in links[a])


def both_ways(*links):
    return sorted([*links, *((b, a, cost) for a, b, cost in links)])


WHOLE_RING = both_ways(("r1", "r2", 7), ("r2", "r3", 1), ("r3", "r4", 1), ("r4", "r1", 1))


def sent(net):
    return sum(count for kind, count in net.messages().items() if kind.startswith("LinkState"))


def test_a_network_that_does_not_need_it_sends_none(virtual):
    net = virtual(RING)
    member = net.listen("h1", "232.1.1.1", source="src")
    net.stream("src", "232.1.1.1")
    net.cut("r3", "r4")
    net.run(5)

    assert member.delivered
    assert sent(net) == 0
    assert net.show("r2", "linkstate") == []


def test_one_routers_need_starts_it_on_all(network):
    net = network(RING, routers={"r3": ON}, ipv6=True)

    def table(router):
        rows = net.show(router, "linkstate")
        return [(a["router_id"], a["reachable"], a["needs_it"], a["costs"]) for a in rows]

    expected = [
        ("10.255.0.1", True, False, [7, 1]),
        ("10.255.0.2", True, False, [7, 1]),
        ("10.255.0.3", True, True, [1, 1]),
        ("10.255.0.4", True, False, [1, 1]),
    ]
    net.run_until(lambda: all(table(router) == expected for router in net.running()))
    for source in net.address_of("src"), net.address_of("src", "ff0e::1"):
        subnet = str(ip_network((source, 24 if source.version == 4 else 64), strict=False))
        net.run_until(lambda a=subnet: a in net.show("r3", "linkstate")[0]["prefixes"])


def test_a_group_range_can_need_it(virtual, monkeypatch):
    monkeypatch.setattr(GroupRange, "needs_link_state", True)
    net = virtual(RING, routers={"r1": {"groups": {"239.7.0.0/16": "dense"}}})

    assert links_known_at(net, "r3") == WHOLE_RING


def test_it_stops_everywhere_once_nobody_needs_it_and_can_start_again(virtual):
    net = virtual(RING, routers={"r3": ON})
    net.reload("r3", OFF)
    net.run(40)
    before = sent(net)
    net.cut("r1", "r2")
    net.run(60)
    net.repair("r1", "r2")

    assert sent(net) == before
    assert not any(net.show(router, "linkstate") for router in net.running())

    net.reload("r1", ON)
    net.run(2)
    assert all(links_known_at(net, router) == WHOLE_RING for router in net.running())


def test_a_mode_is_told_of_a_change_and_finds_a_sources_routers(virtual):
    net = virtual("src-lan1 lan1-r1 lan1-r2 r1-r3 r2-r3 r3-h1", ON)
    seen, ids, source = [], net.plan.router_ids, net.address_of("src")
    net.router("r3").services.link_state.subscribe(lambda: seen.append(topology(net, "r3")))
    before = topology(net, "r3")

    net.cut("r1", "r3")
    net.run(1)

    assert before.routers_of(source) == (ids["r1"], ids["r2"])
    assert seen[-1].routers_of(source) == (ids["r2"],)
    assert seen[-1].routers_of(ip_address("192.0.2.1")) == ()
    with pytest.raises(TypeError):
        before.links[ids["r1"]] = ()


def test_links_on_one_lan_share_an_interface_and_parallel_links_do_not(virtual):
    net = virtual("r1-lan1 r2-lan1 r3-lan1 r1-r4 r1-r4", ON)
    links = topology(net, "r2").links[net.plan.router_ids["r1"]]

    to_r2, to_r3, first_to_r4, second_to_r4 = (each.interface for each in links)
    assert to_r2 == to_r3
    assert len({to_r2, first_to_r4, second_to_r4}) == 3


def test_a_link_that_works_one_way_is_not_used(virtual):
    net = virtual(RING, ON)
    net.cut("r1", "r2", one_way=True)
    net.run(6)
    assert net.show("r3", "linkstate")[1]["stale"] == ["10.255.0.1"]
    net.run(24)

    assert "10.255.0.2" in net.show("r3", "linkstate")[0]["neighbors"]
    assert links_known_at(net, "r3") == [each for each in WHOLE_RING if each[2] != 7]
    assert all(net.router(router).services.link_state.is_settled for router in net.running())


def test_an_unknown_attribute_reaches_every_router(virtual):
    net, seen = virtual(RING, ON), []
    net.router("r3").services.link_state.subscribe_to_records(seen.extend)
    net.router("r1").services.link_state.advertise([Attribute(200, b"news")])
    net.run(1)

    assert [record.attributes for _, record in seen] == [(Attribute(200, b"news"),)]


@pytest.mark.parametrize("restarts", [False, True])
@pytest.mark.parametrize("sequence", [MAX_SEQUENCE - 2, MAX_SEQUENCE - 1, MAX_SEQUENCE])
def test_the_numbers_begin_again_after_the_highest(virtual, sequence, restarts):
    net = virtual(RING)
    heard = net.overhear()
    net.reload("r3", ON)
    net.run(1)
    frames = (frame for sender, receiver, frame in heard if (sender, receiver) == ("r1", "r2"))
    frame, record = next(
        (frame, record)
        for frame in frames
        if isinstance(frame.message, LinkStateUpdate)
        for record, _ in frame.message.records
        if record.key.router == net.plan.router_ids["r1"]
    )
    late = replace(record, version=Version(sequence, MAX_SEQUENCE), links=())
    net.router("r2").on_message("eth1", frame.source, replace(frame.message, records=((late, 1),)))
    net.run(1)
    if restarts:
        net.kill("r1")
        net.start("r1")
    net.cut("r1", "r2")
    net.run(WRAP_AGE + 2)
    net.repair("r1", "r2")
    net.run(2)
    before = sent(net)
    net.run(5)

    assert all(links_known_at(net, router) == WHOLE_RING for router in net.running())
    assert net.show("r3", "linkstate")[0]["sequence"] < 10
    assert sent(net) == before


def test_a_restarted_router_supersedes_its_earlier_record(virtual):
    net = virtual(RING, routers={"r3": ON})
    for _ in range(3):
        net.cut("r1", "r2")
        net.run(1)
        net.repair("r1", "r2")
        net.run(1)
    before = net.show("r3", "linkstate")[0]["sequence"]

    net.kill("r1")
    net.cut("r1", "r2")
    net.start("r1")
    net.run(2)

    assert net.show("r3", "linkstate")[0]["sequence"] > before > 5
    assert net.show("r3", "linkstate")[0]["neighbors"] == ["10.255.0.4"]
    assert not net.warnings()


def test_a_dead_routers_record_expires_and_the_others_are_refreshed(virtual):
    net = virtual("r1-r2-r3", ON | SLOW_TIMERS)
    net.power_off("r3")
    net.run(1)
    assert [row["reachable"] for row in net.show("r1", "linkstate")] == [True, True, False]

    net.run(MAX_AGE + 60)

    assert len(net.show("r1", "linkstate")) == 2
    assert links_known_at(net, "r1") == both_ways(("r1", "r2", 1))


def test_a_router_without_the_service_gets_one_record_now_and_then(virtual, monkeypatch):
    net = virtual("r1-r2-r3-r4")
    monkeypatch.setattr(net.router("r4").get(LinkState), "on_message", lambda *_: None)
    heard = net.overhear()
    net.reload("r1", ON)
    net.run(60)

    messages = [frame.message for _, receiver, frame in heard if receiver == "r4"]
    updates = [each for each in messages if isinstance(each, LinkStateUpdate)]
    assert {len(each.records) for each in updates} == {1}
    assert len(updates) < 15
    assert links_known_at(net, "r1") == both_ways(("r1", "r2", 1), ("r2", "r3", 1))
    assert all(row["has"] for row in net.show("r3", "readiness"))


def test_many_prefixes_take_several_records_up_to_a_limit(virtual, monkeypatch):
    net = virtual("h1-r1-r2", ON)
    router = net.router("r1")

    def put_behind_the_edge(count):
        prefixes = {IPv4Network((0x14000000 + 256 * n, 24)): "eth1" for n in range(count)}
        monkeypatch.setattr(router.host.routes, "sources", lambda edges: prefixes)
        router.on_routes_changed()
        net.run(1)
        return topology(net, "r2").prefixes[router.host.router_id]

    assert len(put_behind_the_edge(MAX_PREFIXES + 1)) == MAX_PREFIXES
    assert net.said("r1", "link state lists 1024 of the 1025 prefixes")
    assert put_behind_the_edge(1) == (EdgePrefix(IPv4Network("20.0.0.0/24")),)


def test_a_default_route_through_an_edge_does_not_claim_its_exceptions(virtual, monkeypatch):
    net = virtual("h1-r1-r2-src", ON)
    ids, source = net.plan.router_ids, net.address_of("src")
    routes = {IPv4Network("0.0.0.0/0"): "eth1", ip_network((source, 24), strict=False): None}
    monkeypatch.setattr(net.router("r1").host.routes, "sources", lambda edges: routes)
    net.router("r1").on_routes_changed()
    net.run(1)

    assert topology(net, "r2").routers_of(source) == (ids["r2"],)
    assert topology(net, "r2").routers_of(ip_address("192.0.2.1")) == (ids["r1"],)


def test_a_burst_of_updates_gets_one_ack_and_only_a_lost_update_is_repeated(virtual, monkeypatch):
    net = virtual("h1-r1-r2", ON)
    sender, receiver = net.router("r1"), net.router("r2").get(LinkState)
    prefixes = {IPv4Network((0x14000000 + 256 * n, 24)): "eth1" for n in range(MAX_PREFIXES)}
    monkeypatch.setattr(sender.host.routes, "sources", lambda edges: prefixes)
    arrived, receive = [], receiver.on_message

    def lose_the_second(interface, mac, message):
        arrived.append(message)
        if len(arrived) != 2:
            receive(interface, mac, message)

    monkeypatch.setattr(receiver, "on_message", lose_the_second)
    heard = net.overhear()
    sender.on_routes_changed()
    net.run(2)

    parts = [[record.key.part for record, _ in update.records] for update in arrived]
    acks = [frame.message for *_, frame in heard if isinstance(frame.message, LinkStateAck)]
    assert parts[:6] == [[0], [1], [2], [3], [4], [5, 6]]
    assert parts[6:] == [[0], [1]]  # part 0 would wake a neighbour that has become idle
    assert [len(each.numbers) for each in acks] == [5, 2]
    assert len(topology(net, "r2").prefixes[sender.host.router_id]) == MAX_PREFIXES


def test_a_full_database_says_so(virtual):
    net = virtual(RING, ON, {"r2": {"linkstate": {"max-records": 3}}})

    assert len(net.show("r2", "linkstate")) == 3
    assert net.said("r2", "raise linkstate.max-records")


def test_two_routers_with_one_id_are_warned_of(virtual):
    net = virtual("r1-r2-r3-r4")
    net.router("r4").host.router_id = net.plan.router_ids["r1"]  # a topology would refuse this
    net.run(2)
    net.reload("r2", ON)
    net.run(5)

    assert net.said("r1", "another router floods link state under our router id")


@pytest.mark.parametrize("seed", range(6))
def test_all_agree_after_cuts_restarts_and_loss(seed, monkeypatch):
    monkeypatch.setattr(adjacency, "WINDOW", 4)
    random = Random(seed)
    net = Virtual(read_topology("random:10"), seed=seed, config=ON)
    routers = net.running()
    links = {
        (link.ends[0].node, link.ends[1].node, link.cost)
        for link in net.plan.topology.links
        if all(end.node in routers for end in link.ends)
    }
    working = set(links)
    net.set_loss(0.2)
    for _ in range(15):
        link, router = random.choice(sorted(links)), random.choice(routers)
        (net.cut if link in working else net.repair)(*link[:2])
        working ^= {link}
        if random.random() < 0.3:
            net.kill(router)
            net.start(router)
        net.run(random.uniform(0, 0.4))
    net.set_loss(0)
    net.run(10)

    graph = nx.Graph([link[:2] for link in working])
    graph.add_nodes_from(routers)
    for router in routers:
        reachable = nx.node_connected_component(graph, router)
        assert links_known_at(net, router) == both_ways(*(a for a in working if a[0] in reachable))


def test_an_ack_counts_even_if_it_comes_after_the_retransmission(virtual, monkeypatch):
    monkeypatch.setattr(adjacency, "WINDOW", 2)
    net = virtual("r1-r2-r3-r4-r5")
    service = net.router("r5").get(LinkState)
    clock, receive = net.router("r5").host.clock, service.on_message

    def fall_behind(*arrival):
        clock.call_at(clock.time() + 3, lambda: receive(*arrival))

    monkeypatch.setattr(service, "on_message", fall_behind)
    net.reload("r1", ON)
    net.run(30)
    before = sent(net)
    net.run(10)

    assert len(topology(net, "r5").links) == 5
    assert sent(net) == before


def test_a_lost_update_is_repeated_while_later_ones_are_acknowledged(virtual, monkeypatch):
    net = virtual("r1-r2-r3", ON)
    first, second, third = (net.router(name).get(LinkState) for name in ("r1", "r2", "r3"))
    with monkeypatch.context() as patch:
        patch.setattr(third, "on_message", lambda *_: None)
        first.advertise([Attribute(200, b"lost")])
        net.run(0.2)
    for number in range(5):
        second.advertise([Attribute(200, bytes([number]))])
        net.run(0.2)

    assert (Attribute(200, b"lost"),) in [record.attributes for record in third.records]

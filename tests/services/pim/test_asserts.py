"""Tests that Asserts leave one forwarder, on an edge with `pim: true` and on a core LAN."""

from dataclasses import replace
from ipaddress import ip_address

import pytest

import lsrd_codecs as layers
from lsrd.forwarding.entry import Flow
from lsrd.services.neighbors.messages import Hello
from lsrd.sim.links import VirtualPort
from tests.services.pim.scripted import (
    Scripted,
    numbered,
    off_shared_tree,
    shared_tree,
    source_tree,
)
from tests.trees.test_restart import restart

GROUP = "239.1.1.1"
MODES = {"ssm": "ssm", "dense": "dense", "shared": {"mode": "shared", "rp": "10.255.0.1"}}
each_mode = pytest.mark.parametrize("mode", MODES)


def in_mode(mode, **sections):
    return {"groups": {"239.0.0.0/8": MODES[mode]}, **sections}


def contested(virtual, mode):
    """A LAN whose DR is r2, with a member, a running stream, and a rival that has said nothing."""
    net = virtual(
        "src-r1-r2-lan1 lan1-h1 lan1-pim1", config=in_mode(mode, pim={"assert-time": "20s"})
    )
    rival = Scripted(net, "pim1", "r2").hello()
    net.join("h1", GROUP, source="src")
    source = net.stream("src", GROUP, rate=10).source
    net.run(4)
    assert rival.gets_data()
    return net, rival, source


def claims(player):
    return [(each.rpt, each.preference) for each in player.take(layers.PIMAssert)]


@each_mode
def test_another_forwarder_s_packet_draws_an_assert_that_is_repeated_and_cancelled(virtual, mode):
    net, rival, source = contested(virtual, mode)

    rival.send(numbered(source, GROUP, 1))
    net.run(0.1)
    assert claims(rival) == [(0, 110)]
    for inferior in {"preference": 111}, {"preference": 0, "rpt": 1}:
        rival.claim(source, GROUP, **inferior)
        net.run(0.1)
        assert claims(rival) == [(0, 110)]
    net.run(17)
    assert claims(rival) == [(0, 110)]
    assert [row["state"] for row in net.show("r2", "asserts")] == ["winner"]

    rival.hello(priority=9)
    net.run(0.1)
    assert claims(rival) == [(1, 0x7FFFFFFF)]


@pytest.mark.parametrize(
    ("mode", "end"),
    [
        *(("shared", end) for end in ("cancel", "worse", "restart", "goodbye", "join", "time")),
        ("ssm", "cancel"),
        ("dense", "goodbye"),
    ],
)
def test_a_loser_is_silent_until_the_winner_s_claim_ends(virtual, mode, end):
    net, rival, source = contested(virtual, mode)
    rival.claim(source, GROUP, preference=109, metric=999)
    assert not rival.gets_data(3)

    {
        "cancel": lambda: rival.cancel(source, GROUP),
        "worse": lambda: rival.claim(source, GROUP, preference=111),
        "restart": lambda: rival.hello(generation=2),
        "goodbye": lambda: rival.hello(hold_time=0),
        "join": lambda: rival.join_prune(GROUP, [source_tree(source)]),
        "time": lambda: net.run(17),
    }[end]()

    assert rival.gets_data()


@each_mode
def test_an_entry_that_a_new_daemon_has_adopted_obeys_an_assert(virtual, mode):
    net, rival, source = contested(virtual, mode)
    net.leave(net.members[0])  # so the new daemon hears of no member
    restart(net, "r2")
    assert rival.hello().gets_data()

    rival.claim(source, GROUP, preference=1)

    assert not rival.gets_data()


def test_an_assert_from_a_host_is_not_obeyed(virtual):
    net, rival, source = contested(virtual, "dense")
    Scripted(net, "h1", "r2").claim(source, GROUP, preference=0)
    assert rival.gets_data()
    assert net.drops("r2")["not-a-neighbor"] == 1


@each_mode
def test_of_two_lsrd_routers_that_forward_onto_an_edge_one_stays(virtual, mode):
    net = virtual("src-r1 r1-r2-lan1 r1-r3-lan1 lan1-h1 lan1-pim1-h2", config=in_mode(mode))
    net.reload("r3", {"neighbors": {"priority": 9}})  # r3 serves h1, and pim1 joins at r2
    net.run(6)
    members = [net.join(host, GROUP, source="src") for host in ("h1", "h2")]
    net.run(1)
    net.stream("src", GROUP, rate=10)
    net.run(10)

    states = {row["state"]: r for r in ("r2", "r3") for row in net.show(r, "asserts")}
    assert states.keys() == {"winner", "loser"}
    net.streams[0].stop()
    net.drain(0.1)
    assert [(each.missing(net.streams[0]), each.duplicates) for each in members] == [([], 1)] * 2
    net.stream("src", GROUP, rate=10)
    net.kill(states["winner"])
    net.run(5.5)
    net.flows_to(members[0], within=4)


CORE_LAN = "src-r1 r1-r2-lancore r1-r3-lancore lancore-r4-h1 lancore-r5"


def on_a_core_lan(virtual, mode):
    """r4 joins at one of r2 and r3, and a plain router in r5's place joins at the other."""
    net = virtual(CORE_LAN, config=in_mode(mode))
    net.stop("r5")
    plain = Scripted(net, "r5", "r2").hello()
    member = net.join("h1", GROUP, source="src")
    net.run(1)
    other = "r3" if any(r["owner"] == mode for r in net.show("r2", "lib")) else "r2"
    tree = source_tree(member.source) if mode == "ssm" else shared_tree("10.255.0.1")
    plain.join_prune(GROUP, [tree], to=net.plan.interfaces[other]["eth2"].address)
    net.stream("src", GROUP, rate=10)
    return net, plain, member


def forwarders(net):
    return {r for r in ("r2", "r3") if any(by == r for by, _ in net.carried(r, "lancore"))}


@pytest.mark.parametrize("mode", ["ssm", "shared"])
@pytest.mark.parametrize("better", ["r2", "r3"])
def test_on_a_core_lan_one_router_stays_and_lsrd_joins_it(virtual, mode, better):
    net, _, member = on_a_core_lan(virtual, mode)
    net.reload(better, {"pim": {"assert-preference": 5}})
    net.run(30)
    assert forwarders(net) == {better}
    net.finish(member)


@pytest.mark.parametrize("mode", ["ssm", "shared"])
def test_on_a_core_lan_lsrd_yields_to_a_plain_router_and_takes_its_packets(virtual, mode):
    net, plain, member = on_a_core_lan(virtual, mode)
    net.run(1)
    plain.claim(member.source, GROUP, preference=1)
    net.run(0.1)
    assert not forwarders(net)

    with net.watching("r4", "h1") as frames:
        plain.send(numbered(member.source, GROUP, 1))
        net.run(0.1)
    assert len(frames) == 1
    plain.cancel(member.source, GROUP)
    net.flows_to(member, within=1)


def test_no_assert_is_held_beside_an_lsrd_router_that_would_not_follow_it(virtual, monkeypatch):
    send = VirtualPort.send_message

    def as_an_older_router(port, message, *more):
        is_changed = port.attachment.node == "r4" and isinstance(message, Hello)
        send(port, replace(message, follows_asserts=False) if is_changed else message, *more)

    monkeypatch.setattr(VirtualPort, "send_message", as_an_older_router)
    net, _, member = on_a_core_lan(virtual, "ssm")
    net.run(2)
    assert forwarders(net) == {"r2", "r3"}
    net.finish(member)


@pytest.mark.parametrize("preference", [1, 200], ids=["loses", "wins"])
def test_the_bud_of_a_static_lsp_asserts_although_its_entry_names_no_group(virtual, preference):
    lsp = {"mode": "mldp", "root": "10.255.0.1", "lsp-id": 1}
    net = virtual("src-r1-r2-r3-h2 r2-pim1", config={"groups": {"239.0.0.0/8": lsp}})
    rival, stream = Scripted(net, "pim1", "r2").hello(), net.stream("src", GROUP, rate=10)
    net.run(3)
    rival.join_prune(GROUP, [source_tree(stream.source)])
    assert rival.gets_data()

    rival.claim(stream.source, GROUP, preference)

    assert rival.gets_data() == (preference == 200)
    assert len(net.show("r2", "asserts")) == 1
    rival.join_prune(GROUP, prunes=[source_tree(stream.source)])
    net.run(0.1)
    assert not net.show("r2", "asserts")


def behind_a_shared_edge(virtual):
    """r1 joins a source at pim1, on a LAN that also has r2. Both are played by the test."""
    net = virtual("h2-r1-lan1 r1-r2-lan1 lan1-pim1-src", config=in_mode("ssm"))
    gateway = Scripted(net, "pim1", "r1").hello()
    peer = Scripted(net, "r2", "r1", interface="eth2")
    return net, gateway, peer, net.join("h2", GROUP, source="src")


def takes_from(net, player, source):
    before = net.router("r1").host.table.plane.counters(flow := Flow(source, ip_address(GROUP)))
    player.send(numbered(source, GROUP, 1))
    net.run(0.1)
    return net.router("r1").host.table.plane.counters(flow).packets > before.packets


def test_a_winner_of_this_domain_is_joined_only_if_it_is_nearer_to_the_source(virtual):
    net, gateway, peer, member = behind_a_shared_edge(virtual)
    net.run(1)
    ours = net.router("r1").host.routes.metric(member.source)

    for metric, sender, other in (ours, gateway, peer), (ours - 1, peer, gateway):
        peer.claim(member.source, GROUP, preference=110, metric=metric)
        net.run(0.1)
        assert takes_from(net, sender, member.source)
        assert not takes_from(net, other, member.source)


def test_a_copy_from_a_router_that_is_no_longer_heard_does_not_enter_the_domain(virtual):
    net, gateway, peer, member = behind_a_shared_edge(virtual)
    net.run(6)
    assert not net.router("r1").services.neighbors.on_link(peer.router.name)

    assert takes_from(net, gateway, member.source)
    assert not takes_from(net, peer, member.source)


@pytest.mark.parametrize("winner", ["pim1", "pim2"])
def test_the_loser_of_an_assert_gets_no_join_that_would_make_it_forward_again(virtual, winner):
    net = virtual("h2-r1-lan1 lan1-pim1-src lan1-pim2 lan1-pim3", config=in_mode("ssm"))
    players = {node: Scripted(net, node, "r1").hello() for node in ("pim1", "pim2", "pim3")}
    member = net.join("h2", GROUP, source="src")
    net.run(20)  # the Join to the gateway pim1 is no longer being repeated
    players["pim1"].take_frames()

    for node, preference in ("pim3", 2), (winner, 1):
        players[node].claim(member.source, GROUP, preference)
        net.run(0.01)
    net.run(1)

    messages = players["pim1"].take(layers.PIMJoinPrune)
    joined = {each.upstream for each in messages if each.groups[0].joins}
    assert joined == {str(players[winner].address)}


@pytest.mark.parametrize("pruned", [off_shared_tree("10.9.9.9"), shared_tree("10.9.9.9")])
def test_on_a_core_lan_any_prune_that_would_cut_a_shared_tree_is_overridden(virtual, pruned):
    net = virtual("src-r1-lancore lancore-r2-h1 lancore-r3", config=in_mode("shared"))
    net.stop("r3")
    plain = Scripted(net, "r3", "r2").hello()
    net.join("h1", GROUP)
    net.stream("src", GROUP, rate=10)
    net.run(2)
    plain.take_frames()

    plain.join_prune(GROUP, prunes=[pruned], to=net.plan.interfaces["r1"]["eth2"].address)
    net.run(0.01)

    (override,) = plain.take(layers.PIMJoinPrune)
    assert [each.source for each in override.groups[0].joins] == ["10.255.0.1"]

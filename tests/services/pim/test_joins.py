"""Tests the neighbours, the DR election, and the Joins and Prunes on an edge with `pim: true`."""

import pytest

import lsrd_codecs as layers
from lsrd.core.host import NextHop
from tests.services.pim.scripted import Scripted, off_shared_tree, shared_tree, source_tree

LINK, LAN = "src-r1-r2-pim1", "src-r1-r2-lan1 lan1-pim1 lan1-pim2 lan1-h1"
CHANNEL, GROUP = "232.1.1.1", "239.1.1.1"
SHARED = {"groups": {"239.0.0.0/8": {"mode": "shared", "rp": "10.255.0.1"}}}


def playing(net, *nodes, router="r2", **how):
    players = [Scripted(net, node, router, **how).hello() for node in nodes]
    net.run(4)
    return players


def rp_of(net):
    return net.plan.rps["r2"]


def states(net):
    return [row["state"] for row in net.show("r2", "pim-joins")]


@pytest.mark.parametrize(("group", "version"), [(CHANNEL, 4), ("ff3e::1", 6)])
def test_a_join_holds_for_its_hold_time_whoever_is_the_dr(virtual, group, version):
    net = virtual(LINK, ipv6=True)
    (pim1,) = playing(net, "pim1", version=version)
    pim1.hello(priority=99)
    stream = net.stream("src", group, rate=10)

    pim1.join_prune(group, [source_tree(stream.source)], hold_time=10)
    pim1.join_prune(group, [source_tree(stream.source)], hold_time=1)
    net.run(9)
    assert pim1.gets_data()
    net.run(0.6)
    assert not pim1.gets_data()


def test_a_join_counts_only_from_a_neighbour_and_only_if_it_names_this_router(virtual):
    net = virtual(LINK)
    pim1, stream = Scripted(net, "pim1", "r2"), net.stream("src", CHANNEL, rate=10)
    pim1.hello(hold_time=0).join_prune(CHANNEL, [source_tree(stream.source)])
    net.run(6)
    assert net.drops("r2")["not-a-neighbor"] == 1

    pim1.hello().join_prune(CHANNEL, [source_tree(stream.source)], to="10.9.9.9")
    assert not pim1.gets_data()
    pim1.hello(hold_time=0).join_prune(CHANNEL, [source_tree(stream.source)])
    net.run(4)
    assert pim1.hello().gets_data()  # the Join has outrun its Hello

    assert not pim1.hello(hold_time=0).gets_data()


def test_a_join_with_a_label_or_for_another_rp_or_without_a_needed_source_is_refused(virtual):
    net = virtual(LINK)
    (pim1,) = playing(net, "pim1")
    labelled = layers.PIMSource(source="10.1.1.2", attributes=[layers.PIMLabelAttribute()])

    pim1.join_prune(CHANNEL, [labelled])
    pim1.join_prune(GROUP, [shared_tree("10.7.7.7")])
    pim1.join_prune(CHANNEL, [shared_tree(rp_of(net))])
    net.run(0.1)

    assert not net.show("r2", "groups")
    assert (net.drops("r2")["label-on-edge"], net.drops("r2")["wrong-mode"]) == (1, 2)
    assert net.said("r2", f"at the RP 10.7.7.7, but pim.rp is {rp_of(net)}")
    (hello, *_) = pim1.take(layers.PIMHelloLSRD)
    assert str(hello[layers.PIMHelloLSRD].abilities) == "edge"


def test_on_a_lan_a_prune_waits_for_an_override_and_is_then_echoed(virtual):
    net = virtual(LAN)
    pim1, pim2 = playing(net, "pim1", "pim2")
    tree = [source_tree(net.stream("src", CHANNEL, rate=10).source)]
    pim1.join_prune(CHANNEL, tree)

    pim1.join_prune(CHANNEL, prunes=tree)
    net.run(2.5)
    assert states(net) == ["prune-pending"]
    pim2.join_prune(CHANNEL, tree)
    net.run(5)
    assert pim2.gets_data()

    pim2.join_prune(CHANNEL, prunes=tree)
    net.run(3.1)
    (echo,) = pim1.take(layers.PIMJoinPrune)
    assert (echo.upstream, len(echo.groups[0].prunes)) == (str(pim1.upstream), 1)
    assert not pim1.gets_data()


@pytest.mark.parametrize("config", [None, SHARED], ids=["dense", "shared"])
def test_one_source_is_pruned_off_the_shared_tree_until_a_join_leaves_that_out(virtual, config):
    net = virtual(LAN, config=config)
    pim1, pim2 = playing(net, "pim1", "pim2")
    shared, source = [shared_tree(rp_of(net))], net.stream("src", GROUP, rate=10).source

    def prune():
        pim1.join_prune(GROUP, shared, [off_shared_tree(source)])
        net.run(1)
        assert pim1.gets_data()  # pim2 may still override it
        net.run(2)
        assert not pim1.gets_data()

    prune()
    pim2.join_prune(GROUP, [off_shared_tree(source)])
    assert pim1.gets_data()
    prune()
    pim2.join_prune(GROUP, shared)
    assert pim1.gets_data()
    prune()
    member = net.join("h1", GROUP)
    assert pim1.gets_data()
    net.leave(member)
    net.run(3)
    assert not pim1.gets_data()
    pim1.join_prune(GROUP, [source_tree(source)])
    assert pim1.gets_data()


@pytest.mark.parametrize("config", [None, SHARED], ids=["dense", "shared"])
def test_the_edge_is_quiet_after_the_three_messages_with_which_frr_leaves(virtual, config):
    net = virtual(LINK, config=config)
    (pim1,) = playing(net, "pim1")
    shared, source = [shared_tree(rp_of(net))], net.stream("src", GROUP, rate=5).source
    pim1.join_prune(GROUP, [*shared, source_tree(source)])
    assert pim1.gets_data(1)

    pim1.join_prune(GROUP, prunes=shared)
    pim1.join_prune(GROUP, prunes=[source_tree(source)])
    pim1.join_prune(GROUP, shared, [off_shared_tree(source)], hold_time=20)

    assert not pim1.gets_data(25)
    assert not states(net)


@pytest.mark.parametrize(
    ("ours", "theirs", "is_ours"), [(1, 0, True), (1, 2, False), (1, 1, False), (9, None, False)]
)
def test_hosts_are_served_only_by_the_dr_and_by_lsrd_once_that_has_died(
    virtual, ours, theirs, is_ours
):
    net = virtual("src-r1-r2-lan1 lan1-h1 lan1-pim1", config={"neighbors": {"priority": ours}})
    pim1 = Scripted(net, "pim1", "r2")
    assert pim1.address > pim1.upstream
    net.join("h1", GROUP)
    net.stream("src", GROUP, rate=10)

    pim1.hello(theirs, hold_time=5)
    net.run(1)
    assert pim1.gets_data() == is_ours
    assert [row["dr"] for row in net.show("r2", "neighbors") if row["role"] == "edge"] == [
        not is_ours
    ]

    net.run(3.7)
    assert pim1.gets_data()


def test_a_pim_router_on_a_plain_edge_draws_one_warning_until_a_reload_accepts_it(virtual):
    net = virtual("src-r1-r2-box")
    box, stream = Scripted(net, "box", "r2"), net.stream("src", CHANNEL, rate=10)
    for _ in range(3):
        box.hello(priority=99)
        net.run(1)
    (warning,) = net.warnings()
    assert "is a PIM router, which may deliver too" in warning

    for is_on in True, False:
        net.reload("r2", {"interfaces": {"eth2": {"role": "edge", "pim": is_on}}})
        if is_on:
            box.hello().join_prune(CHANNEL, [source_tree(stream.source)])
        assert box.gets_data() == is_on


def test_joins_meet_the_limits_of_reports_and_running_streams_go_on(virtual):
    limits = {"max-groups": 3, "max-sources": 2, "max-total-sources": 4}
    net = virtual(LINK, config={"igmp": limits})
    (pim1,) = playing(net, "pim1")
    pim1.join_prune(CHANNEL, [source_tree(net.stream("src", CHANNEL, rate=10).source)])

    for group in range(2, 9):
        pim1.join_prune(f"232.1.1.{group}", [source_tree(f"10.1.1.{n}") for n in range(5, 9)])

    assert pim1.gets_data()
    assert [row["group"][-1] for row in net.show("r2", "pim-joins")] == [*"1223"]
    assert net.drops("r2")["table-full"] == 7 * 4 - 3
    assert net.said("r2", "raise igmp.max-sources")


def test_a_flood_of_hellos_meets_a_limit_and_displaces_no_neighbour(virtual):
    net = virtual(LINK, config={"neighbors": {"max-per-interface": 4}})
    (pim1,) = playing(net, "pim1")
    first = pim1.address
    for _ in range(9):
        pim1.address += 1
        pim1.hello()
    net.run(0.1)

    addresses = [row["address"] for row in net.show("r2", "neighbors") if row["role"] == "edge"]
    assert addresses == [str(first + n) for n in range(4)]
    assert net.drops("r2")["table-full"] == 6


def wishes(player):
    """The Joins and Prunes that lsrd has sent, as (upstream neighbour, joined, pruned)."""
    messages = player.take(layers.PIMJoinPrune)
    return [(m.upstream, g.num_joins, g.num_prunes) for m in messages for g in m.groups]


def test_a_join_toward_a_source_is_repeated_overrides_prunes_and_survives_a_restart(virtual):
    net = virtual("src-pim1-lan1 lan1-pim2 lan1-r2-r1-h1")
    pim1, pim2 = Scripted(net, "pim1", "r2", interface="eth2"), Scripted(net, "pim2", "r2")
    pim1.hello(), pim2.hello()
    net.run(1)
    join, prune = (str(pim1.address), 1, 0), (str(pim1.address), 0, 1)
    member = net.join("h1", CHANNEL, source="src")
    net.run(30)
    assert wishes(pim1) == [join] * 6  # no data has answered it
    net.run(35)
    assert wishes(pim1) == [join]

    for pruned in (
        source_tree(member.source),
        off_shared_tree(member.source),
        shared_tree("1.1.1.1"),
    ):
        pim2.join_prune(CHANNEL, prunes=[pruned], to=pim1.address)
        net.run(0.1)
        assert wishes(pim1) == [join]
    pim1.hello(generation=2)
    net.run(0.1)
    assert wishes(pim1) == [join]

    pim2.claim(member.source, CHANNEL, preference=1)
    net.run(0.3)
    assert wishes(pim1) == [prune, (str(pim2.address), 1, 0)]
    pim2.hello(hold_time=0)
    net.run(0.1)
    assert wishes(pim1) == [join]


def test_a_gateway_that_is_no_pim_neighbour_draws_a_warning(virtual):
    net = virtual("src-pim1-r2-h1")
    Scripted(net, "pim1", "r2", interface="eth2").hello(hold_time=0)
    net.join("h1", CHANNEL, source="src")
    net.run(7)
    assert states(net) == ["no-neighbor"]
    assert net.said("r2", "on eth1 is not a PIM neighbour")


@pytest.mark.parametrize("mode", ["ssm", "dense"])
def test_as_the_dr_lsrd_joins_for_hosts_whose_source_is_behind_the_same_lan(virtual, mode):
    config = {"groups": {"232.0.0.0/8": mode}, "neighbors": {"priority": 9}}
    net = virtual("src-pim1-lan1 lan1-h1 lan1-r2", config=config)
    net.run(6)
    member = net.listen("h1", CHANNEL, source="src")
    net.run(0.1)
    net.stream("src", CHANNEL, rate=10)
    net.run(1)
    net.finish(member)


@pytest.mark.parametrize("role", ["edge", "core"])
def test_another_lsrd_domain_is_served_as_any_pim_router(virtual, role):
    def facing(interface, role):
        return {"interfaces": {interface: {"role": role, "pim": role == "edge"}}}

    net = virtual(
        "src-r1-r2-h1", routers={"r1": facing("eth2", "edge"), "r2": facing("eth1", role)}
    )
    member = net.listen("h1", CHANNEL, source="src")
    net.run(0.1)
    net.stream("src", CHANNEL, rate=10)
    net.run(1)
    net.finish(member)
    assert not net.warnings()


@pytest.mark.parametrize("pause", [0, 1])
def test_the_join_that_frr_sends_right_after_its_last_prune_is_ignored(virtual, pause):
    net = virtual(LINK, config=SHARED)
    (pim1,) = playing(net, "pim1")
    stream, tree = net.stream("src", GROUP, rate=10), shared_tree(rp_of(net))
    pim1.join_prune(GROUP, [tree, source_tree(stream.source)])
    assert pim1.gets_data(1)

    pim1.join_prune(GROUP, prunes=[tree])
    pim1.join_prune(GROUP, prunes=[source_tree(stream.source)])
    net.run(pause)
    pim1.join_prune(GROUP, [tree], [off_shared_tree(stream.source)])
    net.run(0.1)
    assert states(net) == (["join", "rpt-prune"] if pause else [])

    pim1.join_prune(GROUP, [tree])  # a member has come back at once
    assert pim1.gets_data()


def test_a_prune_from_a_router_that_has_lost_its_rp_ends_the_join(virtual):
    net = virtual(LINK, config=SHARED)
    (pim1,) = playing(net, "pim1")
    pim1.join_prune(GROUP, [shared_tree(rp_of(net))])
    net.run(0.1)
    assert states(net) == ["join"]

    pim1.join_prune(GROUP, prunes=[shared_tree("0.0.0.0")])
    net.run(0.1)

    assert states(net) == []


def test_a_join_follows_a_gateway_address_that_moves_to_another_router(virtual):
    net = virtual("h1-r2-lan1 lan1-pim1-src lan1-pim2")
    master, backup = playing(net, "pim1", "pim2")
    gateway, host = master.address + 100, net.router("r2").host
    source, lookup = net.join("h1", CHANNEL, source="src").source, host.routes.lookup
    hops = (NextHop(master.router.name, gateway),)
    host.routes.lookup = lambda address: hops if address == source else lookup(address)
    net.router("r2").on_routes_changed()

    for speaker, lists_it, owner in (
        (master, True, master),
        (backup, True, backup),  # the master has died, but its Hello still holds
        (backup, False, master),
    ):
        speaker.hello(secondary=gateway if lists_it else None)
        net.run(0.2)
        assert [row["upstream"] for row in net.show("r2", "pim-joins")] == [str(owner.address)]

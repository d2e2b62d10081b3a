"""Tests unicast forwarding along LDP's LSPs: control-driven, data-driven and explicitly routed."""

from ipaddress import IPv4Address, IPv4Network

import pytest

from lsrd.services.ldp.status import Status
from tests.frames import parts
from tests.stories import Virtual

LINE = "h1-r1-r2-r3-r4-h2"
DIAMOND = "h1-r1 r1-r2-r5 r1-r3-r4-r5 r5-h2"
H2 = "10.1.2.0/24"
FAR_END = IPv4Address("10.255.0.4")


def ldp(**keys):
    return {"ldp": {key.replace("_", "-"): value for key, value in keys.items()}}


def bound(net, router, fec=H2):
    """Return the router's PFT row for a FEC, or None if it has no LSP for it."""
    return next((row for row in net.show(router, "pft") if row["fec"] == fec), None)


def stacks(net, one, other):
    """Return the label stacks that the link between two routers has carried."""
    return {tuple(label for label, _, _ in parts(f)[0]) for _, f in net.carried(one, other)}


def settled(net, *routers):
    net.run_until(lambda: all(bound(net, router) for router in routers))
    net.run(0.1 if isinstance(net, Virtual) else 0)  # for the bindings that are still on a link
    net.settle()  # the raw plane diverts the kernel's own routing in the background


@pytest.mark.parametrize(("null", "last"), [("implicit-null", ()), ("explicit-null", (0,))])
def test_control_driven_lsps_push_swap_and_pop(network, null, last):
    net = network(LINE, ldp(egress_label=null))
    settled(net, "r1", "r2", "r3")
    stream = net.stream("h1", to="h2", rate=100, ttl=64)
    net.flows_to(stream.receiver)

    for near, far in ("r1", "r2"), ("r2", "r3"):
        assert stacks(net, near, far) == {(bound(net, near)["out_label"],)}
    assert stacks(net, "r3", "r4") == {last}
    assert {parts(frame)[1][8] for _, frame in net.carried("r4", "h2")} == {64 - 4}
    net.finish(stream.receiver)


def test_data_driven_traffic_goes_plain_until_its_label_comes(network):
    net = network(LINE, ldp(setup="data-driven"))
    net.run_until(lambda: [row["labels"] for row in net.show("r2", "ldp")] == ["on-demand"] * 2)
    net.run_until(lambda: any(row["prefix"] == H2 for row in net.show("r1", "trees")))
    assert not any(net.show(router, "bindings") for router in net.routers)

    with net.watching("r1", "r2") as frames:
        stream = net.stream("h1", to="h2", rate=20)
        settled(net, "r1")
        net.flows_to(stream.receiver)

    labelled = [bool(parts(frame)[0]) for _, frame in frames]
    assert (labelled[0], labelled[-1]) == (False, True)
    assert {row["fec"] for row in net.show("r2", "bindings")} == {H2}
    assert bound(net, "r1")["setup"] == "data-driven"
    assert stream.receiver.tally.lost == 0


def test_an_idle_data_driven_lsp_is_released_all_along_its_path(virtual):
    net = virtual(LINE, ldp(setup="data-driven"))
    stream = net.stream("h1", to="h2")
    net.run(100)
    assert net.messages()["LdpRequest"] == 3
    stream.stop()

    net.run(61)

    assert not any(net.show(router, "bindings") for router in net.routers)
    assert not any(row["label"] for router in net.routers for row in net.show(router, "trees"))


def test_a_busy_lsp_with_no_label_to_push_is_not_taken_for_idle(virtual):
    net = virtual("h1-r1-r2-h2", ldp(setup="data-driven"))
    net.stream("h1", to="h2")
    net.run(200)

    assert net.messages()["LdpRequest"] == 1


@pytest.mark.parametrize("limited", ["r1", "r2"])
def test_a_peer_with_too_many_labels_causes_no_storm(virtual, limited):
    net = virtual("h1-r1-r2-h2", ldp(), {limited: ldp(max_fecs=3)})
    net.run(100)

    assert net.messages()["LdpInitialization"] <= 2 * 4


def test_a_release_may_follow_the_refusal_of_a_request(virtual):
    net = virtual(LINE, ldp(setup="data-driven"))
    net.stream("h1", to="h2")
    net.run(1)
    service = net.router("r2").protocols["ldp"]
    lsp, (above, below) = service._prefixes.get(IPv4Network(H2)), service._discovery.peers.values()
    lsp.pending_request = below, 1

    lsp.on_refusal(below, Status.NO_ROUTE)
    lsp.on_release(above, None)

    assert not lsp.advertised


def along_the_long_side(**more):
    route = {"id": 7, "path": ["10.255.0.4", "10.255.0.5", "10.255.0.3"], "prefixes": [H2]}
    return {"r1": ldp(explicit_routes=[route | more])}


def test_an_explicit_route_carries_its_prefix_and_falls_back_while_it_is_broken(network):
    net = network(DIAMOND, ldp(), along_the_long_side())
    net.run_until(lambda: net.show("r1", "erb")[0]["state"] == "up")
    stream = net.stream("h1", to="h2", rate=100)
    net.flows_to(stream.receiver)

    [erb] = net.show("r3", "erb")
    assert (erb["ingress"], erb["lsp"]) == ("10.255.0.1", 7)
    assert stacks(net, "r1", "r3") == {(erb["in_label"],)}
    assert stacks(net, "r3", "r4") == {(erb["out_label"],)}
    assert not net.carried("r1", "r2")

    net.cut("r4", "r5")
    net.run_until(lambda: (bound(net, "r1") or {}).get("setup") == "control-driven")
    net.flows_to(stream.receiver)
    assert net.carried("r1", "r2")

    net.repair("r4", "r5")
    net.run_until(lambda: bound(net, "r1")["setup"] == "explicit")
    net.flows_to(stream.receiver)


@pytest.mark.parametrize(
    ("route", "error"),
    [
        ({"path": ["10.255.0.4", "10.255.0.3"]}, "strict"),
        ({"path": ["10.255.0.4", "10.9.9.9"], "loose": True}, "loose"),
        ({"path": ["10.255.0.4", "10.255.0.5", "10.255.0.4"]}, "loop"),
    ],
)
def test_the_erb_says_why_an_explicit_route_is_down(virtual, route, error):
    net = virtual(DIAMOND, ldp(), along_the_long_side(**route))
    net.run(3)

    assert error in net.show("r1", "erb")[0]["error"].lower()
    assert not net.show("r3", "erb")


def test_a_loose_route_and_a_wide_prefix_and_their_removal_by_a_reload(virtual):
    config = along_the_long_side(
        path=["10.255.0.5", "10.255.0.3"], loose=True, prefixes=["10.1.0.0/16"]
    )
    net = virtual(DIAMOND, ldp(), config)
    net.run(3)
    there, back = net.stream("h1", to="h2"), net.stream("h2", to="h1")
    assert {sender for sender, _ in net.carried("r3", "r4")} == {"r3"}

    net.reload("r1", ldp(explicit_routes=[]))
    net.run(1)

    assert not any(net.show(router, "erb") for router in net.routers)
    net.finish(there.receiver, back.receiver)


@pytest.mark.parametrize("setup", ["control-driven", "data-driven"])
@pytest.mark.parametrize("loop_detection", [False, True])
def test_an_lsp_follows_its_route_and_survives_restarts(virtual, setup, loop_detection):
    net = virtual(DIAMOND, ldp(setup=setup, loop_detection=loop_detection))
    stream = net.stream("h1", to="h2", rate=100)
    net.run(1)
    net.cut("r2", "r5")
    net.run(1)
    assert stacks(net, "r1", "r3") == {(bound(net, "r1")["out_label"],)}

    for router in "r3", "r4", "r5", "r1":
        net.kill(router)
        net.run(0.5)
        net.start(router)
        net.run(3)
        assert stacks(net, "r3", "r4") == {(bound(net, "r3")["out_label"],)}

    assert stream.receiver.tally.lost <= 5
    assert stream.receiver.duplicates == 0


def test_a_path_over_the_hop_limit_gets_no_label(virtual):
    net = virtual("h1-r1-r2-r3-r4-r5-h2", ldp(loop_detection=True, max_hops=2))

    assert [bool(bound(net, router)) for router in ("r2", "r3", "r4")] == [False, True, True]


def test_a_withdrawn_label_is_released(virtual):
    net = virtual(LINE, ldp())
    before = net.messages()

    net.cut("r4", "h2")
    net.run(1)

    assert not [row for r in net.routers for row in net.show(r, "bindings") if row["fec"] == H2]
    assert "LdpWithdraw" not in before
    assert net.messages()["LdpWithdraw"] == net.messages()["LdpRelease"] == 6


def test_sessions_last_and_a_silent_peer_is_given_up(virtual):
    net = virtual("r1-lan1 r2-lan1", ldp())
    net.run(300)
    assert net.messages()["LdpInitialization"] == 2

    net.power_off("r2", convergence=60)

    assert 14 <= net.run_until(lambda: not net.show("r1", "ldp"), within=20) <= 15.1


def test_routers_that_share_only_an_edge_have_no_session(virtual):
    net = virtual("r1-lan1 r2-lan1 h1-lan1", ldp())
    assert net.show("r1", "ldp") == []


def test_a_reload_turns_ldp_on_and_off(virtual):
    net = virtual(LINE)
    for router in net.routers:
        net.reload(router, ldp(enabled=True))
    net.run_until(lambda: bound(net, "r1"))

    net.reload("r2", ldp(enabled=False))
    net.run(1)

    assert net.show("r2", "trees") == net.show("r2", "ldp") == []
    assert net.show("r1", "ldp")[0]["last_notification"] == "received shutdown"


def test_past_max_fecs_the_routers_that_peers_have_labelled_keep_their_lsps(virtual):
    net = virtual(LINE, ldp(max_fecs=40))
    host = net.router("r2").host
    clutter = {IPv4Network(f"192.0.2.{n}"): host.routes.lookup(FAR_END) for n in range(200)}
    table = host.routes.table
    host.routes.table = lambda: clutter | table()

    net.router("r2").on_routes_changed(clutter)
    net.run(5)

    assert bound(net, "r1", f"{FAR_END}/32")
    assert {row["state"] for row in net.show("r2", "ldp")} == {"operational"}
    assert net.show("r2", "ldp")[0]["sent"] <= 40
    assert net.said("r2", "raise ldp.max-fecs")

    gone = list(clutter)
    clutter.clear()
    net.router("r2").on_routes_changed(gone)
    net.run_until(lambda: bound(net, "r2"))


def test_a_host_that_no_peer_has_labelled_is_reached_by_the_lsp_of_its_lan(virtual):
    net = virtual(LINE, ldp(), routers={"r1": ldp(setup="data-driven")})
    settled(net, "r1")
    lsp_to = net.router("r1").services.ldp.lsp_to

    for _ in range(2):  # before and after the host's own FEC has been asked for
        assert lsp_to(IPv4Address("10.1.2.2")).labels == (bound(net, "r1")["out_label"],)
        net.run(1)


def test_among_many_lsps_those_to_routers_are_repaired_first_and_the_rest_follow(virtual):
    net = virtual("h1-r1 r1-r2-r4 r1-r3=2 r3-r4 r4-h2", ldp())
    far_end = net.plan.router_ids["r4"]
    host = net.router("r1").host
    clutter = dict.fromkeys(IPv4Network("20.0.0.0/13").subnets(new_prefix=24), ())
    table = host.routes.table
    host.routes.table = lambda: clutter | table()
    net.router("r1").on_routes_changed(clutter)
    net.run(1)

    net.cut("r1", "r2")
    net.run(0.05)
    assert bound(net, "r1", f"{far_end}/32")["out_interface"] == "eth3"

    assert net.run_until(lambda: (bound(net, "r1") or {}).get("out_interface") == "eth3") < 0.5

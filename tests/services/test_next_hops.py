"""Tests that every mode finds the same RPF neighbour, and reacts only to real route changes."""

import subprocess
from dataclasses import replace
from functools import partial
from ipaddress import IPv4Address, IPv4Interface, IPv4Network

import pytest

from lsrd.core.host import NextHop
from lsrd.scenario.modes import group_range
from lsrd.services.neighbors.messages import FOREVER, Hello
from lsrd.sim import from_sketch
from lsrd.topology.plan import Plan
from lsrd.verify.route_forms import RewrittenRoutes, RouteForm, with_secondary_addresses
from tests.modes.test_plain_pim import Plain
from tests.modes.test_ssm import toward
from tests.needs import tool
from tests.stories import Virtual, built

MODES = "dense", "ssm", "shared", "cbt", "erm", "erm-dense", "erm2", "mldp", "bier"
GROUPS = {mode: f"239.{number}.1.1" for number, mode in enumerate(MODES, 1)}
CONFIG = {"groups": {GROUPS[mode]: group_range(mode, lambda: "10.255.0.1") for mode in MODES}}
LAN = "src-r1 r1-lancore r2-lancore r3-lancore r3-h1"
SSM, ELSEWHERE = GROUPS["ssm"], IPv4Address("10.9.9.9")


def in_every_mode(net):
    members = [net.join("h1", group, source="src") for group in GROUPS.values()]
    net.run(3)
    for group in GROUPS.values():
        net.stream("src", group)
    net.flows_to(*members)
    return members


def route(net, router, *hops):
    """Give a router these next hops toward the source's LAN."""
    routes, lan = net.router(router).host.routes, IPv4Network("10.1.1.0/24")
    before = routes.lookup
    routes.lookup = lambda address: hops if address in lan else before(address)
    net.router(router).on_routes_changed([lan])


@pytest.mark.parametrize("form", RouteForm)
def test_every_mode_delivers_over_a_lan_and_a_link_with_routes_in_this_form(form):
    sketch = "src-r1 r1-lancore r2-lancore r3-lancore r3-r4-r5 r5-h1"
    topology = replace(with_secondary_addresses(from_sketch(sketch)), dual_stack=True)
    plan = Plan(topology)
    net = Virtual(
        topology,
        config=CONFIG,
        rewrite_routes=lambda router, routes: RewrittenRoutes(plan, router, routes, form),
    )

    members = in_every_mode(net)

    net.finish(*members)
    assert not net.warnings()


def ip(net, node, command):
    with net.lab.inside(node):
        subprocess.run([tool("ip"), *command.split()], check=True)


@pytest.mark.live
def test_every_mode_follows_the_kernels_routes_from_form_to_form():
    with built("ebpf", LAN, CONFIG, ipv6=True) as net:
        port = net.plan.interfaces["r1"][toward(net, "r1", "lancore")]
        ip(net, "r1", f"address add 172.16.0.1/32 dev {port.name}")
        ip(net, "r1", "address add 172.16.0.2/32 dev lo")
        members = in_every_mode(net)
        forms = [
            "via 172.16.0.1 dev eth1 onlink",
            "via 172.16.0.2 dev eth1 onlink",
            f"via inet6 {port.link_local} dev eth1",
        ]
        for form in forms:
            for prefix in "10.1.1.0/24", "10.255.0.1/32":
                ip(net, "r3", f"route replace {prefix} {form}")
            gateway = next(word for word in form.split() if word[0] in "1f")
            net.run_until(lambda gateway=gateway: leads_to(net, gateway) == {"10.255.0.1"})
            net.flows_to(*members)

        ip(net, "r3", "route add default via 172.16.0.1 dev eth1 onlink")
        for prefix in "10.1.1.0/24", "10.255.0.1/32":
            ip(net, "r3", f"route flush exact {prefix} table main")
        net.run_until(lambda: leads_to(net, "172.16.0.1") == {"10.255.0.1"})
        net.run_until(lambda: "10.255.0.1/32" in {row["fec"] for row in net.show("r3", "pft")})
        net.flows_to(*members)
        assert [row["upstream"] for row in net.show("r3", "mldp")] == ["10.255.0.1"]


def leads_to(net, gateway):
    return {row["neighbor"] for row in net.show("r3", "nexthops") if row["gateway"] == gateway}


def test_a_plain_pim_router_is_found_by_the_address_list_of_its_hello(virtual):
    net = virtual(LAN, CONFIG)
    plain = Plain(net, "r1", "lancore").greet()
    route(net, "r3", NextHop("eth1", ELSEWHERE))
    net.listen("h1", SSM, source="src")
    net.run(1)
    assert not plain.heard

    plain.port.send_message(Hello(plain.address, FOREVER, 1, 1, secondary=(ELSEWHERE,)))

    net.run_until(lambda: plain.heard, within=0.1)
    assert plain.heard[0].upstream == plain.address


def test_a_gateway_that_no_hello_names_is_found_in_the_kernels_neighbour_cache(virtual):
    net = virtual(LAN, CONFIG)
    route(net, "r3", NextHop("eth1", ELSEWHERE))
    member = net.listen("h1", SSM, source="src")
    net.stream("src", SSM)
    net.run(1)
    assert not member.tally.received

    cache = {("eth1", ELSEWHERE): net.plan.interfaces["r1"][toward(net, "r1", "lancore")].mac}
    net.router("r3").host.mac_of = lambda *key: cache.get(key)
    net.router("r3").on_link_addresses_changed("eth1")

    assert net.flows_to(member) < 1


@pytest.mark.parametrize(
    ("hops", "cause"),
    [
        ((), "there is no route to 10.1.1.2"),
        ((NextHop("wlan0", ELSEWHERE),), "leaves by wlan0, on which lsrd does not run"),
        ((NextHop("eth1", ELSEWHERE),), "no neighbour there has the address 10.9.9.9"),
        ((NextHop("eth1"),), "with no gateway, and several routers are there"),
    ],
)
def test_a_route_that_leads_to_no_neighbour_draws_one_warning(virtual, hops, cause):
    net = virtual(LAN)
    route(net, "r3", *hops)
    for number in range(1, 6):
        net.listen("h1", f"232.1.1.{number}", source="src")

    net.run(30)

    [warning] = [each.event.text for each in net.log if each.event.warning]
    assert cause in warning
    [row] = net.show("r3", "nexthops")
    assert (row["address"], row["clients"]) == ("10.1.1.2", 5)
    assert cause in row["problem"]


def test_only_those_whose_answer_has_changed_are_called_back(virtual):
    net = virtual("src-r1 r1-r2 r1-r3 r2-r3 r2-h2 r3-h1")
    next_hops, called = net.router("r3").services.next_hops, []
    for name in "r1", "r2":
        next_hops.track(net.plan.router_ids[name], lambda name=name: called.append(name))

    net.router("r3").on_routes_changed()
    assert called == []
    net.cut("r2", "r3")
    net.run(1)
    assert set(called) == {"r2"}


def test_a_client_of_one_address_is_not_called_for_another(virtual):
    net = virtual("src-r1 r1-r2 r1-r3 r2-r3 r2-h2 r3-h1")
    next_hops, called = net.router("r3").services.next_hops, []
    first, second = (partial(called.append, name) for name in ("first", "second"))
    for name in "r1", "r2":
        next_hops.track(net.plan.router_ids[name], first)
    next_hops.track(net.plan.router_ids["r1"], second)
    next_hops.untrack(net.plan.router_ids["r1"], first)

    net.cut("r2", "r3")
    net.run(1)

    assert set(called) == {"first"}


def test_route_notifications_that_change_nothing_cause_no_message_in_any_mode(virtual):
    net = virtual("src-r1-r2-r3-h1", CONFIG)
    in_every_mode(net)
    for stream in net.streams:
        stream.stop()
    before = net.messages()

    for _ in range(10):
        for router in net.routers:
            net.router(router).on_routes_changed()
        net.run(1e-6)

    assert net.messages() == before


def test_a_new_secondary_address_is_announced_at_once(virtual):
    net = virtual(LAN, CONFIG)
    route(net, "r3", NextHop("eth1", ELSEWHERE))
    members = [net.listen("h1", GROUPS[mode], source="src") for mode in ("dense", "ssm")]
    for member in members:
        net.stream("src", member.group, rate=100)
    net.run(1)
    interface = net.router("r1").host.interfaces[toward(net, "r1", "lancore")]

    addresses = *interface.addresses, IPv4Interface(ELSEWHERE)
    net.router("r1").set_interface(replace(interface, addresses=addresses))

    assert net.flows_to(*members) < 0.2


@pytest.mark.parametrize("ends", [("r1", "r3"), ("r3", "r1")])
@pytest.mark.parametrize("failure", [20, 82])
def test_every_mode_is_back_soon_after_a_one_way_failure_is_mended(virtual, ends, failure):
    net = virtual("src-r1 r1-r2 r2-r3 r1-r3 r3-h1", CONFIG)
    members = in_every_mode(net)
    net.cut(*ends, one_way=True, convergence=4)
    net.run(failure)
    net.flows_to(*members)

    net.repair(*ends, convergence=0)

    for _ in range(10):
        assert net.flows_to(*members) < 2
    assert net.carried("r1", "r3")
    assert not net.carried("r2", "r3")


def test_a_tree_draws_the_warning_though_its_source_was_tracked_without_one_before(virtual):
    net = virtual(LAN, CONFIG)
    route(net, "r3")
    net.listen("h1", GROUPS["mldp"], source="src")
    net.run(10)
    assert not net.said("r3", "trees toward 10.1.1.2")

    net.listen("h1", SSM, source="src")
    net.run(7)

    assert net.said("r3", "trees toward 10.1.1.2 cannot be built")


def rpf_macs(net, router):
    """The source MACs that a router's entries ask for on eth1, by mode. None stands for any."""
    entries = (each for each in net.router(router).host.table.installed_entries() if each.group)
    return {
        (e.owner, way.mac) for e in entries for way in e.accepts or () if way.interface == "eth1"
    }


def test_the_rpf_check_of_a_restarted_router_learns_from_its_one_neighbor_of_a_hidden_one(virtual):
    net = virtual(LAN, config=CONFIG)
    net.cut("r2", "lancore", one_way=True)
    net.run(30)
    net.stop("r3")
    net.start("r3")
    in_every_mode(net)

    (only,) = net.router("r3").services.neighbors.on_link("eth1")
    assert {mac for _, mac in rpf_macs(net, "r3")} == {only.mac}


def test_the_rpf_check_takes_any_mac_until_a_third_router_is_known_and_then_never_again(virtual):
    net = virtual(LAN, config=CONFIG)
    for router in net.running():
        net.stop(router)
    net.start("r1")
    net.start("r3")
    members = in_every_mode(net)
    before = rpf_macs(net, "r3")
    assert {mac for _, mac in before} == {None}

    r1, r2 = net.plan.interfaces["r1"]["eth2"], net.plan.interfaces["r2"]["eth1"]
    router, hello = net.router("r1"), Hello(r2.address, 5, 1, 1, net.plan.router_ids["r2"])
    router.on_message("eth2", r2.mac, hello)  # r3 does not hear it
    for _ in "while r1 has that neighbour", "after it has lost it":
        net.run(4)
        assert rpf_macs(net, "r3") == {(mode, r1.mac) for mode, _ in before}
    net.finish(*members)


def test_a_tree_still_removes_its_entry_after_a_hello_has_narrowed_its_rpf_check(virtual):
    net = virtual("src-r1-r2-h1", config=CONFIG)
    member, router = net.join("h1", GROUPS["ssm"], source="src"), net.router("r2")
    net.run(1)
    (r1,) = router.services.neighbors.lsrs
    router.on_message(r1.interface, r1.mac, replace(r1.hello, link_is_shared=True))
    assert rpf_macs(net, "r2") == {("ssm", r1.mac)}

    net.leave(member)
    net.run(4)

    assert rpf_macs(net, "r2") == set()

"""What is derived for a customer's PIM router: edges, the RP address, routes and mLDP's roots."""

from dataclasses import replace
from ipaddress import IPv4Address, IPv4Interface, ip_address

import pytest

from lsrd.lab.frr.configs import frr_configs
from lsrd.scenario.overlays import with_configs
from lsrd.topology.plan import Plan
from lsrd.topology.routing import Routing
from lsrd.topology.sketch import from_sketch

TWO_SITES = "src-pim1-r1-r2-r3-pim2-pim3-h1"
PIM_EDGE = {"role": "edge", "pim": True}


def planned(sketch, config=None, routers=None):
    topology = replace(from_sketch(sketch), dual_stack=True)
    return Plan(with_configs(topology, config or {}, routers or {}))


def path(plan, start, address, down=()):
    """The nodes that a packet visits after the first, up to the last router."""
    routing = Routing(plan, [link for ends in down for link in plan.topology.links_between(*ends)])
    ports = [each for node in plan.interfaces.values() for each in node.values()]
    owners = {own.ip: each.node for each in ports for own in each.every_address}
    nodes = [start]
    while (hops := routing.next_hops(nodes[-1], address)) and hops[0].gateway:
        (hop,) = hops
        nodes.append(owners[hop.gateway])
    return " ".join(nodes[1:])


def address_of(plan, host):
    return plan.interfaces[host]["eth1"].address


def test_the_lsrs_at_the_sites_share_one_rp_address():
    plan = planned(TWO_SITES)
    r1, r2, r3 = (plan.config(name).data for name in ("r1", "r2", "r3"))

    assert r1["interfaces"] == {"eth1": PIM_EDGE, "eth2": "core"}
    assert r1["pim"] == r3["pim"] == {"rp": ["10.255.0.7", "fd00:ffff::1"]}
    assert "pim" not in r2
    assert IPv4Interface("10.255.0.7") in plan.loopbacks("r3")
    assert path(plan, "pim1", IPv4Address("10.255.0.7")) == "r1"
    assert path(plan, "pim3", ip_address("fd00:ffff::1")) == "pim2 r3"


@pytest.mark.parametrize("rp", ["10.255.0.1", ["fd00::9", "10.255.0.1"]])
def test_pimd_gets_the_rp_address_of_its_own_lsr_and_igmp_where_hosts_are(rp):
    plan = planned(TWO_SITES, routers={"r3": {"pim": {"rp": rp}}})

    assert IPv4Address("10.255.0.1") not in plan.router_ids.values()
    assert frr_configs(plan, "pim3")["pimd"].splitlines() == [
        "ip pim rp 10.255.0.1 224.0.0.0/4",
        *("interface eth1", " ip pim", "exit"),
        *("interface eth2", " ip pim", " ip igmp", "exit"),
    ]
    assert path(plan, "pim3", IPv4Address("10.255.0.1")) == "pim2 r3"


def test_an_rp_address_that_is_a_router_id_stays_with_that_router():
    rp = "192.0.2.1"
    plan = planned(TWO_SITES, {"pim": {"rp": rp}}, {"r2": {"router-id": rp}})

    assert [name for name in plan.nodes if IPv4Interface(rp) in plan.loopbacks(name)] == ["r2"]


def test_a_routers_own_interface_keys_add_to_the_derived_ones():
    plan = planned(TWO_SITES, routers={"r1": {"interfaces": {"eth1": {"allow-joins": []}}}})

    assert plan.config("r1").data["interfaces"]["eth1"] == PIM_EDGE | {"allow-joins": []}


@pytest.mark.parametrize("group", ["232.1.1.1", "ff3e::1"])
def test_routes_lead_from_site_to_site(group):
    plan = planned(TWO_SITES)
    source = plan.interfaces["src"]["eth1"].address_for(ip_address(group))

    assert path(plan, "h1", source) == "pim3 pim2 r3 r2 r1 pim1"
    behind = Routing(plan).sources("r1", ["eth1"])
    assert [name for prefix, name in behind.items() if source in prefix] == ["eth1"]
    assert not any(source in prefix for prefix in Routing(plan).sources("r3", ["eth2"]))


def test_a_site_with_two_edges_carries_no_transit_traffic():
    plan = planned("h1-r1 r1-r2=9 r2-h2 r1-pim1 pim1-r2 pim1-h3")

    assert path(plan, "r1", address_of(plan, "h2")) == "r2"
    assert path(plan, "r1", address_of(plan, "h2"), down=[("r1", "r2")]) == ""
    assert path(plan, "r1", address_of(plan, "h3")) == "pim1"
    assert path(plan, "r1", address_of(plan, "h3"), down=[("r1", "pim1")]) == "r2 pim1"
    assert Routing(plan).domains() == [{"r1", "r2"}]


def test_a_path_within_a_site_stays_there():
    plan = planned("pim1-pim2=9 pim1-r1-pim2-h1")

    assert path(plan, "pim1", address_of(plan, "h1")) == "pim2"
    assert plan.notes == []


def test_the_root_of_a_source_in_a_site_is_the_sites_lsr():
    plan = planned(f"{TWO_SITES} r2-pim3", {"groups": {"232.9.0.0/16": "mldp"}})
    roots = plan.config("r3").data["mldp"]["roots"]

    assert roots["10.1.1.0/24"] == str(plan.router_ids["r1"])
    assert roots["10.1.5.0/24"] == str(address_of(plan, "h1"))  # either of two can be the root


def test_a_router_whose_own_config_makes_a_pim_edge_gets_roots_too():
    routers = {"r2": {"interfaces": {"eth2": PIM_EDGE}}}
    plan = planned("src-r1-r2-frr1-h1", {"groups": {"232.9.0.0/16": "mldp"}}, routers)

    assert plan.config("r2").data["mldp"]["roots"]["10.1.1.0/24"] == str(plan.router_ids["r1"])

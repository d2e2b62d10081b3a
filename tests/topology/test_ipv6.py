"""Tests the IPv6 addresses and routes that are derived for a dual-stack network."""

from dataclasses import replace
from ipaddress import IPv6Address, IPv6Network

import pytest

from lsrd.core.host import NextHop
from lsrd.errors import BadInput
from lsrd.lab.container.routes import container_table
from lsrd.sim import from_sketch
from lsrd.topology.ipv6 import with_lab_ipv6
from lsrd.topology.ospf import OspfRoutes, with_routing
from lsrd.topology.plan import Plan
from lsrd.topology.read import read_topology
from lsrd.topology.routing import Routing

LAB = """
name: given
topology:
  nodes: {r1: {}, r2: {}, h1: {labels: {lsrd.role: host}}, h2: {labels: {lsrd.role: host}}}
  links:
    - {endpoints: ["r1:eth1", "r2:eth1"], mtu: %d}
    - {endpoints: ["r1:eth2", "h1:eth1"]}
    - type: veth
      endpoints:
        - {node: r2, interface: eth2}
        - {node: h2, interface: eth1, ipv6: "fd00:1::1/64"}
"""


@pytest.fixture
def given(tmp_path):
    def read(mtu=1512):
        (path := tmp_path / "given.clab.yml").write_text(LAB % mtu)
        return read_topology(path)

    return read


def test_the_authors_subnet_is_filled_in_and_the_rest_go_around_it(given):
    plan = Plan(given())

    ends = ("r1", "eth2"), ("h1", "eth1"), ("r2", "eth2"), ("h2", "eth1"), ("r1", "eth1")
    assert [str(plan.interfaces[node][name].ipv6[0]) for node, name in ends] == [
        *("fd00:2::1/64", "fd00:2::2/64", "fd00:1::2/64", "fd00:1::1/64"),
        "fe80::6c:ff:fe01:1/64",
    ]
    assert Routing(plan).next_hops("r1", IPv6Address("fd00:1::1")) == (
        NextHop("eth1", IPv6Address("fe80::6c:ff:fe02:1")),
    )


def test_a_link_that_is_too_small_means_no_ipv6_unless_it_is_demanded(given):
    assert not Plan(with_lab_ipv6(given(1279))).is_dual_stack
    with pytest.raises(BadInput, match="r1:eth1 - r2:eth1 has MTU 1279; IPv6 needs 1280"):
        Plan(with_lab_ipv6(given(1279), True))


@pytest.mark.parametrize(
    ("routers", "asked", "has_it"),
    [(32, None, True), (33, None, False), (33, True, True), (2, False, False)],
)
def test_only_a_small_lab_is_dual_stack_unasked(routers, asked, has_it):
    plan = Plan(with_lab_ipv6(read_topology(f"random:{routers}"), asked))

    assert any(prefix.version == 6 for prefix in Routing(plan).table("r1")) == has_it


def test_beside_ospf_and_a_management_network_the_ipv6_routes_are_static_and_narrow():
    plan = Plan(replace(with_routing(from_sketch("h1-r1-r2-h2"), "ospf"), dual_stack=True))
    far = IPv6Network("fd00:2::/64")

    assert list(OspfRoutes(plan).static("r1", Routing(plan).table("r1"))) == [far]
    of_a_host = {prefix for prefix in container_table(plan, "h1") if prefix.version == 6}
    assert of_a_host == {far, IPv6Network("ff00::/8")}

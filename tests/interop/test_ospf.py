"""Labs that FRR's OSPF routes."""

import json
import subprocess
from dataclasses import replace

import pytest

from lsrd.errors import BadInput, Failure
from lsrd.lab.frr import programs
from lsrd.lab.lab import Lab
from lsrd.topology.ospf import with_routing
from lsrd.topology.plan import Plan
from lsrd.topology.sketch import from_sketch
from tests.interop.networks import built
from tests.needs import tool

SQUARE = "src-r1 r1-r2 r2-r4 r1-r3=2 r3-r4 r4-h1"


def routes(net, node):
    """By prefix: who made it, and its interfaces."""
    with net.lab.inside(node):
        rows = json.loads(subprocess.check_output([tool("ip"), "-json", "route"]))
    return {
        row["dst"]: (row.get("protocol"), *sorted(hop["dev"] for hop in row.get("nexthops", [row])))
        for row in rows
    }


@pytest.fixture(scope="module")
def square():
    with built(SQUARE, "ospf") as net:
        yield net


@pytest.mark.live
def test_routes_are_ospfs_and_follow_the_costs(square):
    assert routes(square, "r4")["10.1.1.0/24"] == ("ospf", "eth1")
    assert {maker for maker, *_ in routes(square, "r1").values()} == {"ospf", "kernel"}
    assert square.lab.frr["r4"].show("ospfd", "ip ospf")["routerId"] == square.lab.address("r4")
    assert "Passive" in square.lab.frr["r4"].command("ospfd", "show ip ospf interface eth3")


@pytest.mark.live
@pytest.mark.parametrize(
    ("group", "source"), [("239.1.1.1", None), ("232.1.1.1", "src")], ids=["dense", "ssm"]
)
def test_a_stream_heals_after_a_cut_with_no_help(square, group, source):
    square.lab.wait_ready()
    member = square.listen("h1", group, source=source)
    stream = square.stream("src", group, rate=50)
    square.flows_to(member)
    assert square.carried("r2", "r4")
    assert group in {row["group"] for row in square.show("r2", "lsg" if source else "mft")}

    square.lab.set_link("r1", "r2", up=False, reroute=False)
    assert square.flows_to(member) < 3
    assert square.carried("r3", "r4")

    square.lab.set_link("r1", "r2", up=True, reroute=False)
    square.run_until(lambda: square.carried("r2", "r4"))
    square.flows_to(member)
    stream.stop()
    square.leave(member)


@pytest.mark.live
def test_a_router_loses_power_and_comes_back(square):
    square.power_off("r2")
    square.lab.wait_ready()
    assert routes(square, "r4")["10.1.1.0/24"] == ("ospf", "eth2")
    with pytest.raises(Failure, match="ospfd does not answer in r2"):
        square.lab.frr["r2"].show("ospfd", "ip ospf")

    square.power_on("r2")
    square.lab.wait_ready()
    assert routes(square, "r4")["10.1.1.0/24"] == ("ospf", "eth1")


@pytest.mark.live
def test_ospf_crosses_a_lan_and_static_routes_lead_beyond_it():
    topology = with_routing(from_sketch("src-r1 r1-lan r2-lan r3-lan r3-h1"), "ospf")
    nodes = topology.nodes | {"r3": replace(topology.nodes["r3"], ospf=False)}

    with built(replace(topology, nodes=nodes), routing=None) as net:
        assert routes(net, "r1")[net.lab.address("r2")] == ("ospf", "eth2")
        assert routes(net, "r1")["10.1.2.0/24"] == ("static", "eth2")
        member = net.listen("h1")
        net.stream("src")
        net.flows_to(member)


def test_a_cost_that_ospf_cannot_carry_is_refused():
    with pytest.raises(BadInput, match="costs 65,536; OSPF's limit is 65,535"):
        Lab(Plan(with_routing(from_sketch("r1-r2=65536"), "ospf")))


def test_a_missing_frr_is_named_before_anything_is_built(monkeypatch, tmp_path):
    monkeypatch.setattr(programs, "_HOMES", [tmp_path])

    with pytest.raises(Failure, match=r"needed for frr1, but there is no zebra .* the package frr"):
        Lab(Plan(from_sketch("r1-frr1")))


@pytest.mark.live
def test_bfd_takes_ospf_off_a_link_that_fails_in_one_direction():
    with built(with_routing(from_sketch("r1-r2 r1-r3-r2"), "ospf", bfd=True), None) as net:
        for router in "r1", "r2":  # so that only BFD can end the adjacency
            net.lab.frr[router].configure("ospfd", "interface eth1", "ip ospf dead-interval 600")
        net.lab.wait_ready()
        r2 = net.lab.address("r2")

        def timers():
            peers = net.lab.frr["r1"].show("bfdd", "bfd peers")
            return [(each["receive-interval"], each["detect-multiplier"]) for each in peers]

        # Any pause of the machine ends the sessions for a while, so every check is a wait.
        net.run_until(lambda: timers() == 2 * [(50, 5)], 30)
        net.lab.silence("r1", "r2", one_way=True)
        net.run_until(lambda: routes(net, "r1").get(r2) == ("ospf", "eth2"), 30)
        net.lab.set_link("r1", "r2", up=True)
        net.run_until(lambda: routes(net, "r1").get(r2) == ("ospf", "eth1"), 30)

"""These tests run `lsrd node` in namespaces that are wired as containerlab would wire them."""

import os
import shutil
import signal
import socket
from contextlib import ExitStack

import pytest

from lsrd.config.document import read_document
from lsrd.lab.frr.vty import run_vty_commands
from lsrd.lab.node_names import resolve
from lsrd.lab.plan_report import plan_report
from lsrd.topology.ipv6 import with_lab_ipv6
from lsrd.topology.model import NodeKind
from lsrd.topology.plan import Plan
from lsrd.topology.read import read_topology
from lsrd.traffic import Listener, Sender
from tests.command import PROJECT, lsrd
from tests.interop.networks import needs_frr
from tests.lab.container.deployment import deployed, ip, run
from tests.needs import eventually

LABS = PROJECT / "containerlab"
SHIPPED = sorted(LABS.glob("*.clab.yml"))
SPLIT = LABS / "split-a.clab.yml", LABS / "split-b.clab.yml"
BROADCAST = "255.255.255.255"
MPLS = b"\x88\x47", b"\x88\x48"

WITH_ALL_KINDS = """
name: kinds
topology:
  defaults: {labels: {lsrd.routing: ospf}}
  nodes:
    r1: {labels: {lsrd.config: overlays/modes.yml}}
    r2: {labels: {lsrd.config: overlays/modes.yml}}
    frr1: {labels: {lsrd.role: frr}}
    lan: {labels: {lsrd.role: lan}}
    src: {labels: {lsrd.role: host}}
    h1: {labels: {lsrd.role: host}}
  links:
    - endpoints: [r1:eth1, lan:eth1]
    - endpoints: [r2:eth1, lan:eth2]
    - endpoints: [frr1:eth1, lan:eth3]
    - endpoints: [src:eth1, r1:eth2]
    - endpoints: [h1:eth1, r2:eth2]
"""
WITH_BFD = """
name: bfd
topology:
  defaults: {labels: {lsrd.routing: ospf, lsrd.bfd: true}}
  nodes: {r1: {}, r2: {}}
  links:
    - {endpoints: [r1:eth1, r2:eth1], vars: {lsrd.delay: 2ms}}
"""


def assert_is_as_planned(lab, path):
    for node in plan_report(Plan(with_lab_ipv6(read_topology(path))), {})["nodes"]:
        name = node["name"]
        links = {each["ifname"]: each for each in lab.ip(name, "address")}
        for planned in node["interfaces"]:
            link = links[planned["name"]]
            addresses = ["{local}/{prefixlen}".format(**each) for each in link["addr_info"]]
            # The kernel keeps the link-local address of the MAC that the interface came with.
            addresses = [a for a in addresses if a in planned["addresses"] or a[:5] != "fe80:"]
            assert addresses == planned["addresses"]
            assert (link["address"], link["mtu"]) == (planned["mac"], planned["mtu"])
        if node["config"]:
            assert read_document(lab.folder / name / "lsrd.yml").data == node["config"]
        for route in (each for each in node["routes"] if each["prefix"] != "::/0"):
            eventually(lambda name=name, route=route: route["interface"] in ways(lab, name, route))
        assert lab.eth0(name) == lab.eth0_at_first[name]


def ways(lab, node, route):
    family = "-6" if ":" in route["prefix"] else "-4"
    found = lab.ip(node, family, "route", "show", route["prefix"], "table", "all")
    return [hop.get("dev") for each in found for hop in each.get("nexthops", [each])]


def assert_delivers(lab, source, members, group, **how):
    with ExitStack() as undo:
        listeners = []
        for member in members:
            with lab.inside(member):
                listeners.append(undo.enter_context(Listener(group)))
            if group != BROADCAST:  # or a Prune could follow the first probe
                router = lab.router_of(member)
                eventually(lambda router=router: f"'{group}'" in str(lab.show(router, "groups")))
        with lab.inside(source), Sender(group, **how) as probe, Sender(group, **how) as sender:
            eventually(lambda: probe.send() or all(e.receive().received for e in listeners), 30)
            sender.send(50, rate=500)
        for each in listeners:
            eventually(lambda each=each: second_stream(each.receive()) == 50)
            assert each.tally.duplicates == 0


def second_stream(tally):
    return sum(each.received for each in list(tally.streams.values())[1:])


@pytest.fixture(scope="module")
def split(tmp_path_factory):
    with deployed(tmp_path_factory.mktemp("split"), *SPLIT) as lab:
        yield lab


@pytest.mark.live
def test_each_container_gets_what_a_lab_gives_its_node(split):
    assert_is_as_planned(split, SPLIT[1])
    run(split.nodes["src"], "ping", "-c1", "-W10", "10.1.3.2")
    run(split.nodes["src"], "ping", "-c1", "-W10", "fd00:3::2")
    assert_delivers(split, "src", ["h2"], "ff0e::1")
    assert split.management_frames() == []


@pytest.mark.live
def test_a_container_knows_the_nodes_of_both_machines_by_name(split, monkeypatch):
    monkeypatch.setenv("LSRD_NODES", str(split.folder / "src/nodes.json"))

    assert str(resolve("h2")) == "10.1.3.2"


@pytest.mark.live
@pytest.mark.parametrize("size", [100, 1410, 4000])
def test_a_stream_crosses_a_vxlan_core_link_under_labels(split, size):
    group = f"239.1.1.{size % 256}"
    with split.machines[1].entered(), socket.socket(socket.AF_PACKET, socket.SOCK_DGRAM) as wan:
        wan.bind(("wan", 0x0800))
        wan.settimeout(10)
        assert_delivers(split, "src", ["h1", "h2"], group, size=size)

        packet = b""
        while packet[48:50] not in MPLS or socket.inet_aton(group) not in packet:
            packet = wan.recv(2000)
    assert int.from_bytes(packet[22:24]) == 14789
    assert int.from_bytes(packet[32:35]) == 100
    assert split.management_frames() == []


@pytest.mark.live
def test_routes_return_with_a_link_and_meanwhile_nothing_leaks(split):
    to_h2 = {"prefix": "10.1.3.0/24"}
    ip(split.nodes["r1"], "link set eth3 down")
    with split.inside("r1"), socket.socket(type=socket.SOCK_DGRAM) as udp:
        assert udp.connect_ex(("10.1.3.2", 9))

    ip(split.nodes["r1"], "link set eth3 up")
    eventually(lambda: "eth3" in ways(split, "r1", to_h2))
    split.wait_ready(SPLIT[0])
    assert_delivers(split, "src", ["h2"], "239.2.2.2")


@pytest.mark.live
def test_a_link_that_is_made_again_is_set_up_again(split):
    ip(split.nodes["h2"], "link del eth1")
    split.wire(split.machines[1], {"endpoints": ["h2:eth1", "r2:eth1"]})

    eventually(lambda: "eth1" in ways(split, "h2", {"prefix": "224.0.0.0/4"}))
    eventually(lambda: "eth1" in ways(split, "r2", {"prefix": "10.1.3.0/24"}))
    eventually(lambda: "10.1.3.1" in str(split.show("r2", "interfaces")))
    assert_delivers(split, "src", ["h2"], "239.3.3.3")
    assert_is_as_planned(split, SPLIT[0])


@pytest.mark.live
def test_a_lan_ospf_frr_and_an_overlay(tmp_path):
    needs_frr()
    shutil.copytree(LABS / "overlays", tmp_path / "overlays")
    (path := tmp_path / "kinds.clab.yml").write_text(WITH_ALL_KINDS)

    with deployed(tmp_path, path) as lab:
        assert_is_as_planned(lab, path)
        assert lab.ip("r1", "route", "show", "10.1.2.0/24")[0]["protocol"] == "ospf"
        assert_delivers(lab, "src", ["h1"], "239.6.1.1")
        assert_delivers(lab, "src", ["h1"], BROADCAST)
        eventually(lambda: [e["state"] for e in lab.show("r1", "ldp")] == ["operational"] * 2, 30)
        assert lab.management_frames() == []

        os.kill(lab.show("r1", "status")["pid"], signal.SIGKILL)
        lab.wait_for_log("r1", "lsrd has ended with status -9")  # and the container stays
    assert "stopped" in lab.log("r2")


@pytest.mark.live
def test_bfd_runs_across_a_link_with_a_delay(tmp_path):
    """This lab carries no stream, since any pause of the machine makes BFD take the routes away."""
    needs_frr()
    (path := tmp_path / "bfd.clab.yml").write_text(WITH_BFD)
    bfdd = tmp_path / "r1/frr/run/bfdd.vty"

    with deployed(tmp_path, path) as lab:
        eventually(lambda: "Status: up" in run_vty_commands(bfdd, ["show bfd peers"]), 30)
        eventually(
            lambda: lab.ip("r1", "-s", "link", "show", "delay0")[0]["stats64"]["tx"]["bytes"]
        )


if os.environ.get("LSRD_ALL_LABS"):  # it takes minutes

    @pytest.mark.live
    @pytest.mark.parametrize("path", [e for e in SHIPPED if e not in SPLIT], ids=lambda e: e.name)
    def test_a_shipped_lab_deploys(tmp_path, path):
        plan = Plan(read_topology(path))
        hosts, lsrs = plan.nodes_of(NodeKind.HOST), plan.nodes_of(NodeKind.LSR)
        ranges = plan.config(lsrs[0]).data.get("groups", ["239.1.0.0/16"])
        with deployed(tmp_path, path) as lab:
            assert_is_as_planned(lab, path)
            source, *members = (each for each in hosts if lab.router_of(each) in lsrs)
            for prefix in (each for each in ranges if each.startswith("239.")):
                assert_delivers(lab, source, members, prefix.replace("0.0/16", "1.1"))
            assert lab.management_frames() == []


@pytest.mark.parametrize("path", SHIPPED, ids=lambda path: path.name)
def test_a_shipped_lab_needs_only_the_image(path):
    topology = read_document(path).data["topology"]
    plan = Plan(read_topology(path))

    assert topology["defaults"]["image"] == "lsrd:latest"
    assert topology["defaults"]["binds"] == [".:/lab:ro"]
    assert {node.get("kind", "linux") for node in topology["nodes"].values()} == {"linux"}
    assert not any("eth0" in interfaces for interfaces in plan.interfaces.values())
    assert plan.notes == []


def test_what_is_wrong_is_said_before_anything_is_touched(tmp_path):
    (tmp_path / "0.clab.yml").write_text(
        "topology: {nodes: {a: {}, b: {}}, links: [{endpoints: [a:eth1, b:eth0]}]}"
    )

    def refusal(*words):
        return lsrd("node", *words, status=2, cwd=tmp_path).stderr

    assert "lab up FILE --foreground" in refusal()
    assert ".:/lab:ro" in refusal("absent.clab.yml", "r1")
    assert 'did you mean "frr1"' in refusal(LABS / "mixed.clab.yml", "frr")
    assert "eth0 is for management" in refusal("0.clab.yml", "b")

"""Tests the containerlab, GML, GraphML and topohub readers on real, wrong and hostile files."""

import json
import re

import jsonschema
import networkx as nx
import pytest

from lsrd.cli import main
from lsrd.config.document import read_document
from lsrd.errors import BadInput
from lsrd.sim import simulate
from lsrd.topology.model import NodeKind
from lsrd.topology.plan import Plan
from lsrd.topology.read import read_topology
from tests.command import PROJECT

TWO = "name: t\ntopology:\n  nodes: {a: {}, b: {}}\n  links:\n"


def lab(tmp_path, text):
    (tmp_path / "t.clab.yml").write_text(text)
    return read_topology(tmp_path / "t.clab.yml")


def shape(topology):
    return list(topology.nodes), [(str(link), link.delay) for link in topology.links]


def test_every_public_lab_is_counted_as_declared_and_what_is_left_out_is_named(public_data):
    paths = sorted(public_data.glob("containerlab/*.yml"))
    assert paths
    for path in paths:
        written, topology = read_document(path).data["topology"], read_topology(path)
        nodes, links = len(written["nodes"]), len(written.get("links", ()))
        notes = "\n".join(Plan(topology).notes)

        assert topology.declared == (nodes, links)
        assert len(topology.nodes) + notes.count("node left out") == nodes
        assert len(topology.links) + notes.count("link left out") == links


def test_the_zoos_two_formats_agree_with_each_other_and_with_networkx(public_data):
    paths = sorted(public_data.glob("topologies/*.graphml"))
    assert paths
    for path in paths:
        graph, topology = nx.read_graphml(path), read_topology(path)

        assert topology.declared == (len(graph), graph.size())
        assert shape(topology) == shape(read_topology(path.with_suffix(".gml")))


def test_every_public_network_carries_a_stream(public_data):
    for path in [*public_data.glob("topologies/*.gml"), *public_data.glob("containerlab/*.yml")]:
        if path.name != "bridge-and-host.clab.yml":
            result = simulate(path)
            assert result["delivered"] == result["expected"] > 0, path.name
            assert result["duplicates"] == 0, path.name


def test_labels_become_names_that_are_easy_to_type(tmp_path):
    nodes = "".join(
        f'node [id {n} label "{each}"]' for n, each in enumerate(["Łódź", "Tromsø", "São Paulo"])
    )
    (tmp_path / "t.gml").write_text(f"graph [{nodes}]")
    assert list(read_topology(tmp_path / "t.gml", hosts=0).nodes) == ["lodz", "tromso", "sao-paulo"]


def test_topohubs_networks_go_by_name():
    assert read_topology("topohub:sndlib/geant").declared == (22, 36)
    with pytest.raises(BadInput, match="Abilene"):
        read_topology("topohub:Abilen")


@pytest.mark.parametrize(("hosts", "count"), [(None, 20), (3, 3), (0, 0), (99, 20)])
def test_hosts_limits_how_many_routers_get_one(hosts, count):
    assert len(Plan(read_topology("random:20", hosts)).nodes_of(NodeKind.HOST)) == count


def test_address_and_route_lines_are_data_and_the_rest_are_kept(tmp_path):
    topology = lab(
        tmp_path,
        """
name: t
topology:
  nodes:
    r: {exec: ["ip addr add ${NET:=192.0.2}.1/24 dev eth1", "touch it"]}
    h:
      labels: {lsrd.role: host}
      exec: ["ip route add 10.0.0.0/8 via 192.0.2.1"]
  links: [{endpoints: ["r:eth1", "h:eth1"]}]
""",
    )
    plan = Plan(topology)

    assert [str(plan.interfaces[node]["eth1"].address) for node in "rh"] == [
        "192.0.2.1",
        "192.0.2.2",
    ]
    assert [str(route.prefix) for route in topology.nodes["h"].routes] == ["10.0.0.0/8"]
    assert [node.commands for node in topology.nodes.values()] == [("touch it",), ()]


@pytest.mark.parametrize(
    ("links", "error"),
    [
        ("    - endpoints: [a:e1, c:e1]", r't.clab.yml:5: .*"c"'),
        ("    - endpoints: [a:e1]", r"t.clab.yml:5: .*two"),
        ("    - endpoints: [a:e1, b:e1]\n    - endpoints: [a:e1, b:e2]", ":6: .*a:e1 is already"),
        ("    - {endpoints: [a:e1, b:e1], labels: {lsrd.delay: 5}}", ":5: .*not a duration"),
    ],
)
def test_a_wrong_link_is_refused_at_its_line(tmp_path, links, error):
    with pytest.raises(BadInput, match=error):
        lab(tmp_path, TWO + links)


ENTITIES = '<?xml version="1.0"?><!DOCTYPE g [<!ENTITY a "aaaa"><!ENTITY b "&a;&a;">]><graphml>&b;'


@pytest.mark.parametrize(
    ("name", "text", "limit"),
    [
        ("t.graphml", ENTITIES, "entit"),
        ("t.graphml", "<graphml>" + "<a>" * 100_000, "limit of"),
        ("t.gml", "graph [" + "a [" * 100_000, "limit of"),
        ("t.gml", " " * 9_000_000, "limit of 8 MiB"),
        ("t.clab.yml", "topology: " + "[" * 100_000, "limit of 32 levels"),
    ],
    ids=["entities", "deep xml", "deep gml", "size", "deep yaml"],
)
def test_a_hostile_file_is_refused_by_a_named_limit(tmp_path, name, text, limit):
    (tmp_path / name).write_text(text)
    with pytest.raises(BadInput, match=limit):
        read_topology(tmp_path / name)


def test_a_scenario_is_refused_as_a_topology():
    with pytest.raises(BadInput, match="this is a scenario, and a topology is needed here"):
        read_topology(PROJECT / "containerlab/mesh-faults.yml")


def test_the_projects_own_files_are_valid(capsys):
    def kind_of(path):
        assert main(["check", "--json", str(path)]) == 0
        return json.loads(capsys.readouterr().out)["kind"]

    kinds = {
        path.name: kind_of(path)
        for path in [*PROJECT.glob("configs/*"), *PROJECT.glob("containerlab/*.yml")]
    }
    assert set(kinds.values()) == {"config", "topology", "scenario"}
    assert all((kind == "topology") == name.endswith(".clab.yml") for name, kind in kinds.items())


def test_the_projects_own_labs_pass_containerlabs_schema(public_data):
    text = (public_data / "containerlab/clab.schema.json").read_text()
    schema = json.loads(re.sub(r"\\\\p\{\w+\}", r"\\\\w", text))  # which Python's re lacks
    for path in PROJECT.glob("containerlab/*.clab.yml"):
        assert jsonschema.validate(read_document(path).data, schema) is None

"""Tests that every attribute in a topology file is either used, or named in a note."""

from pathlib import Path

import networkx as nx
import pytest

from lsrd.config.reader import settings_from
from lsrd.sim import Network, simulate
from lsrd.topology.plan import Plan
from lsrd.topology.read import read_topology
from tests.command import PROJECT, lsrd

CASES = Path(__file__).parent / "cases"


def notes_of(topology):
    return "\n".join(Plan(topology).notes)


@pytest.fixture(params=[".graphml", ".gml"])
def written(request, tmp_path):
    """Reads a graph back after networkx has written it."""

    def read(graph):
        path = tmp_path / f"t{request.param}"
        (nx.write_gml if request.param == ".gml" else nx.write_graphml)(graph, path)
        return read_topology(path, hosts=0)

    return read


def line(*attributes):
    return nx.Graph([(f"n{n}", f"n{n + 1}", each) for n, each in enumerate(attributes)])


def lab(tmp_path, text):
    (tmp_path / "t.clab.yml").write_text(text)
    return read_topology(tmp_path / "t.clab.yml")


@pytest.mark.parametrize("prefix", ["", "r"])
def test_a_stream_follows_a_graphs_weights_and_delays_under_either_form_of_name(prefix):
    ams, ber = f"{prefix}ams", f"{prefix}ber"
    events = [
        {"join": f"{ber}-host", "source": f"{ams}-host"},
        {"cut": [f"{ams}:eth1", ber]},
        {"at": "200ms", "repair": [ams, ber]},
        {"at": "1s", "stream": f"{ams}-host", "count": 20},
        {"at": "3s", "show": "status", "router": ber},
        {"at": "3s", "trace": ber, "source": f"{ams}-host"},
    ]
    scenario = {"routers": {ams: {"blac": {"priority": 200}}}, "duration": "4s", "events": events}

    result = simulate(CASES / "weighted.graphml", scenario)

    assert (result["delivered"], result["delay_ms"]["min"]) == (20, 22)
    assert result["trees"][0]["branches"] == ["ams:eth2", "ber:eth3", "cph:eth2"]
    assert [dump["router"] for dump in result["dumps"] if dump["rows"]] == ["ber", "ber"]
    assert "delay has no unit, and is taken as ms" in result["notes"][0]


def test_a_network_takes_a_nodes_other_name_everywhere():
    net = Network(CASES / "weighted.graphml", bandwidth=1e8)
    member = net.join("rber-host")
    net.reserve("rams", "rcph", 1e6)
    net.cut("rber", "rams", one_way=True)
    net.reload("rcph", {"blac": {"priority": 3}})
    net.stop("rcph")
    net.kill("rber")

    assert (net.members_at("rber-host"), net.running()) == ([member], ["ams"])
    assert (net.ports["ber"]["eth1"].is_silent, net.ports["ams"]["eth1"].is_silent) == (True, False)
    assert [row["interface"] for row in net.show("rams", "reservations")][-1] == "eth2"
    net.start("rcph")
    assert net.running() == ["ams", "cph"]


def test_a_name_never_moves_to_another_node(tmp_path):
    nx.write_graphml(nx.path_graph(["ome", "rome", "r1", "7", "New York"]), tmp_path / "t.graphml")

    topology = read_topology(tmp_path / "t.graphml", hosts=0)

    assert list(topology.nodes) == ["ome", "rrome", "r1", "r7", "new-york"]
    given = "rome", "rr1", "New York"
    assert list(map(topology.name_of, given)) == ["ome", "r1", "new-york"]
    assert "this node is called rrome" in notes_of(topology)


def test_a_drawing_has_its_drawn_names_and_places_and_no_router_for_a_group():
    topology = read_topology(CASES / "drawn.graphml", hosts=0)

    assert list(topology.nodes) == ["oslo", "bergen", "tromso"]
    assert list(map(str, topology.links)) == ["oslo:eth1 - bergen:eth1", "oslo:eth2 - tromso:eth1"]
    assert (topology.declared, topology.name_of("rn1")) == ((3, 2), "tromso")
    assert topology.nodes["tromso"].position == (320, -20)
    assert notes_of(topology).endswith("groups are left out, and the nodes in them are kept: south")


def test_a_group_in_gml_is_no_router_either(tmp_path):
    (tmp_path / "t.gml").write_text(
        'graph [ node [id 0 label "All" isGroup 1] node [id 1 label "A" graphics [x 1 y 2]]'
        ' node [id 2 LabelGraphics [text "B"]] edge [source 1 target 2] ]'
    )
    nodes = read_topology(tmp_path / "t.gml", hosts=0).nodes
    assert {name: node.position for name, node in nodes.items()} == {"a": (1, -2), "b": None}


def test_a_length_gives_the_delay():
    topology = read_topology(CASES / "lengths.gml", hosts=0)

    assert topology.links[0].delay == pytest.approx(0.0168)
    assert topology.nodes["lisbon"].position == (-9.14, 38.72)


@pytest.mark.parametrize(
    ("attributes", "field", "value", "note"),
    [
        ({"cost": 5, "weight": 9}, "cost", 5, "not used: weight of links"),
        ({"Weight": 7.0}, "cost", 7, ""),
        ({"weight": 0}, "cost", 1, "raised to at least 1"),
        ({"weight": -3}, "cost", 1, 'weight left out: "-3" is not a number'),
        ({"weight": float("nan")}, "cost", 1, "weight left out"),
        ({"weight": 2e9}, "cost", 2_000_000, "multiplied by 0.001"),
        ({"delay": "2ms", "dist": 900}, "delay", 0.002, "not used: dist of links"),
        ({"latency": 5e-05}, "delay", 5e-08, "latency has no unit, and is taken as ms"),
        ({"delay": "slow", "length": "2000 m"}, "delay", 1e-05, 'delay left out: "slow"'),
        ({"bandwidth": "1Gbps"}, "bandwidth", 1e9, ""),
        ({"capacity": 10}, "bandwidth", None, 'capacity left out: "10" is not a bandwidth'),
        ({"loss": "2%"}, "loss", 0.02, ""),
        ({"Jitter": 3}, "jitter", 0.003, "Jitter has no unit, and is taken as ms"),
        ({"Colour": 3}, "cost", 1, "not used: Colour of links"),
    ],
)
def test_a_links_attribute_is_used_or_noted(written, attributes, field, value, note):
    topology = written(line(attributes))

    assert getattr(topology.links[0], field) == pytest.approx(value)
    assert note in notes_of(topology)
    assert bool(note) == bool(topology.notes)


def test_fractional_weights_keep_their_proportions(written):
    topology = written(line({"weight": 0.25}, {"weight": 0.1}, {}))

    assert [link.cost for link in topology.links] == [25, 10, 100]
    assert "1 of 3 links have no cost" in notes_of(topology)


def test_opposite_edges_that_differ_are_noted(written):
    topology = written(
        nx.DiGraph([("a", "b", {"cost": 2}), ("b", "a", {"cost": 3, "delay": "1s"})])
    )

    assert [(link.cost, link.delay) for link in topology.links] == [(2, 1)]
    assert "a link is the same in both directions" in notes_of(topology)


def test_attributes_of_nodes_and_of_the_graph_are_noted(written):
    graph = line({})
    graph.graph["owner"] = "us"
    graph.add_node("n0", role="host", lat=400.0)
    graph.add_node("n1", lon=4.0)

    notes = notes_of(written(graph))

    assert "not used: role of nodes; owner of the graph" in notes
    assert 'lat left out: "400.0" is not a number from -90 to 90' in notes
    assert "they need both a latitude and a longitude" in notes


def test_network_sysctls_are_kept_and_others_are_noted(tmp_path):
    topology = lab(
        tmp_path,
        """
topology:
  defaults: {sysctls: {net.ipv4.conf.all.force_igmp_version: 3, vm.swappiness: 1}}
  nodes:
    a:
      sysctls:
        net.ipv4.conf.all.force_igmp_version: 2
        net.ipv4.conf.eth1/7.rp_filter: "0"
        net/../kernel/hostname: x
        net.//.kernel.hostname: x
    b: {}
  links: [{endpoints: ["a:eth1", "b:eth1"]}]
""",
    )

    assert [each[:2] for each in topology.nodes["a"].sysctls] == [
        ("net/ipv4/conf/all/force_igmp_version", "2"),
        ("net/ipv4/conf/eth1.7/rp_filter", "0"),
    ]
    assert [each.value for each in topology.nodes["b"].sysctls] == ["3"]
    assert "vm.swappiness: sysctl left out" in topology.notes[0]
    assert notes_of(topology).count("sysctl left out") == 3
    assert "a, b: the simulator sets no sysctls" in Network(topology).plan.notes


def test_a_labs_other_keys_are_noted(tmp_path):
    (tmp_path / "a.yml").write_text("interfaces: {eth1: {capacity: 1Mbit/s}, eth9: edge}")
    topology = lab(
        tmp_path,
        """
mgmt: {network: x}
topology:
  nodes:
    a: {image: frr, cmd: sleep 9, labels: {icon: box, lsrd.config: a.yml}}
    lan: {kind: bridge, exec: [date]}
    h: {labels: {lsrd.role: host}}
  links:
    - {endpoints: ["a:eth1", "lan:p1"], vars: {delay: 5ms, lsrd.cost: 4}}
    - {endpoints: ["lan:p2", "h:eth1"], ipv4: [10.9.9.9/24]}
""",
    )

    for note in (
        "keys of the lab: mgmt",
        "keys of nodes: image, cmd, labels.icon",
        "keys of links: vars.delay",
        "no commands in a LAN",
        "cost left out",
        "10.9.9.9/24 left out",
        "a.yml:1: interfaces.eth9: the topology has no link at eth9 of a",
    ):
        assert note in notes_of(topology)
    port = settings_from(Plan(topology).config("a")).interfaces["eth1"]
    assert (port.role, port.capacity) == ("edge", 1_000_000)


def test_the_projects_own_labs_need_no_note():
    for path in PROJECT.glob("containerlab/*.clab.yml"):
        assert notes_of(read_topology(path)) == ""


def test_a_comparison_takes_a_nodes_other_name_and_repeats_the_files_notes(tmp_path):
    options = "--modes=cbt", "--seeds=1", "--members=1", "-j1", "--rp=rcph", "--out"

    done = lsrd("compare", CASES / "weighted.graphml", *options, tmp_path)

    assert "delay has no unit" in done.stderr
    assert "unserved" not in done.stderr

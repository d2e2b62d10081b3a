"""Tests how a run is chosen: networkx graphs, and the mode, RP and metric."""

import networkx as nx
import numpy as np
import pytest

from lsrd.errors import BadInput
from lsrd.sim import Network, simulate
from tests.command import lsrd, lsrd_json


def triangle():
    """Return a graph whose direct link from A to C is longer than the way through B."""
    graph = nx.Graph(name="triangle")
    graph.add_edge("A", "B", length=np.float64(200))
    graph.add_edge("B", "C", length=400, loss=None)
    graph.add_edge("A", "C", length=2000)
    return graph


SCENARIO = {"events": [{"join": "C-host"}, {"at": 1, "stream": "A-host", "count": 3}]}


def test_the_metric_decides_the_path_through_a_graph():
    hops, distance = (simulate(triangle(), SCENARIO, metric=each) for each in (None, "distance"))

    assert [each["streams"][0]["tree_cost"] for each in (hops, distance)] == [1, 600]
    assert [each["delay_ms"]["min"] for each in (hops, distance)] == [12, 5]
    assert (hops["topology"], distance["parameters"]["metric"]) == ("triangle", "distance")


@pytest.mark.parametrize(
    ("graph", "links"),
    [
        (nx.grid_2d_graph(2, 2), 4),
        (nx.MultiGraph([(0, 1), (0, 1), (1, -1)]), 3),
        (nx.cycle_graph(3).to_directed(), 3),
        (nx.random_geometric_graph(3, 2, seed=1), 3),
    ],
)
def test_every_kind_of_graph_can_be_simulated(graph, links):
    net = Network(graph)

    assert len(net.plan.topology.links) == links + len(graph)
    assert [net.plan.topology.name_of(str(node)) for node in graph] == net.routers
    assert not any("not used" in note for note in net.plan.notes)


def test_a_router_is_called_by_its_key_unless_that_is_the_name_of_another():
    grid, labelled = Network(nx.grid_2d_graph(1, 2)), nx.path_graph(2)
    nx.set_node_attributes(labelled, {0: "1", 1: "2"}, "label")

    grid.power_off((0, 1))

    assert grid.running() == ["r0-0"]
    assert any("the keys 1 are names of other" in note for note in Network(labelled).plan.notes)


def test_a_summary_says_how_to_get_the_overhead():
    assert "not counted; add --overhead" in lsrd("sim", "random:3").stdout


def test_a_network_takes_a_mode_and_an_rp_beside_its_config():
    graph = nx.path_graph(3)
    graph.nodes[2]["label"] = "Oslo"
    net = Network(graph, mode="shared", rp=2, config={"limits": {"entries": 999}}, ipv6=True)
    members = [net.join("0-host", group) for group in ("239.1.1.1", "ff0e::1")]
    net.run(1)
    for member in members:
        net.stream("1-host", member.group, count=3)
    net.run(1)

    assert [member.delivered for member in members] == [3, 3]
    services = {net.service("0-host", member.group) for member in members}
    assert services == {("shared", net.plan.router_ids["oslo"])}
    assert net.router("oslo").settings.limits.entries == 999


def test_an_rp_replaces_the_scenarios_own_and_is_noted_where_it_has_no_use():
    config = {"groups": {"239.0.0.0/8": {"mode": "cbt", "core": "10.255.0.1"}}}

    assert simulate(triangle(), SCENARIO | {"config": config}, rp="C")["rp"] == "c"
    assert (
        "--rp has no effect, since ssm has no RP"
        in simulate(triangle(), mode="ssm", rp="C")["notes"]
    )


@pytest.mark.parametrize(
    ("topology", "options", "cause"),
    [
        (nx.Graph(), {}, "the graph has no nodes"),
        (nx.Graph([(1, "1")]), {}, 'another node already has the id "1"'),
        ([(1, 2)], {}, "a topology is a name, a path or a networkx graph"),
        ("random:3", {"metric": "distance"}, "gives no link a length or a delay"),
        ("random:3", {"metric": "hop"}, 'there is no metric "hop"'),
        ("random:3", {"rp": "r1"}, "--rp needs a --mode"),
        ("random:3", {"rp": "r9", "mode": "shared"}, '--rp: random-3 has no node "r9"'),
    ],
)
def test_a_bad_choice_is_refused(topology, options, cause):
    for build in simulate, Network:
        with pytest.raises(BadInput, match=cause):
            build(topology, **options)


def test_the_commands_take_a_metric_and_an_rp_and_the_plan_shows_costs_and_delays(tmp_path):
    nx.write_gml(nx.Graph([("a", "b", {"length": 200}), ("b", "c")]), file := tmp_path / "n.gml")
    options = file, "--metric", "distance", "--mode", "shared", "--rp", "c"

    plan, result = lsrd_json("lab", "plan", *options), lsrd_json("sim", *options)

    links = [(each["cost"], each["delay_ms"]) for each in plan["nodes"][1]["interfaces"]]
    assert links == [(200, 1), (200, None), (1, None)]
    assert any("cost as much as the median, 200 km" in note for note in plan["notes"])
    assert plan["nodes"][0]["config"]["groups"]["224.0.0.0/4"]["rp"] == "10.255.0.3"
    assert result["rp"] == "c"

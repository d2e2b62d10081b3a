"""Costs and stress on graphs that are small enough to work out by hand."""

from random import Random

import networkx as nx
import pytest

from lsrd.experiments import networks
from lsrd.experiments.confidence import mean_and_margin
from lsrd.experiments.footprint import footprint_of
from lsrd.experiments.reference import Reference
from lsrd.experiments.study import Claim, Table
from lsrd.experiments.timers import UPKEEP
from lsrd.scenario.modes import group_range
from lsrd.sim import Network, from_sketch, simulate
from lsrd.trees.mode import mode_choices

# r2 is the only core router, and r1 is 3 away from it.
#
#                  .-- r3 -- h3
# src -- r1 === r2 --- r4 -- r5 -- h5
#                      h4
FORK = "src-r1 r1-r2=3 r2-r3-h3 r2-r4-h4 r4-r5-h5"
MEMBERS = ["r3", "r4", "r5"]
UNICAST = 4 + 4 + 5


@pytest.mark.parametrize(
    ("mode", "centre", "cost", "max_stress", "stressed", "stretch"),
    [
        ("dense", None, 3 + 1 + 1 + 1, 1, 0, 1),
        ("ssm", None, 3 + 1 + 1 + 1, 1, 0, 1),
        ("erm", "r1", 4 + 4 + 1, 2, 1 / 4, 1),  # r1 to r3 and to r4, and r4 to r5
        ("erm-dense", None, 4 + 4 + 1, 2, 1 / 4, 1),
        ("erm2", "r1", 4 + 2 + 1, 1, 0, (1 + 4 / 2 + 5 / 3) / 3),  # r1, r3, r4, r5 in a chain
        ("shared", "r5", 5 + 3, 1, 0, (6 / 2 + 4 / 2 + 1) / 3),  # to r5, and back to r3
        ("cbt", "r3", 4 + 3, 1, 0, (1 + 4 / 2 + 5 / 3) / 3),  # to r3, and along the tree
    ],
)
def test_a_datagrams_footprint(mode, centre, cost, max_stress, stressed, stretch):
    groups = {"239.1.1.1": group_range(mode, lambda: f"10.255.0.{centre[1:]}")}
    net = Network(from_sketch(FORK), config={"groups": groups})
    net.stream("src", count=1)
    for router in MEMBERS:
        net.run(1)
        net.join(f"h{router[1:]}", source="src")
    net.run(1)

    footprint = footprint_of(net, "src", "239.1.1.1")

    row = footprint.row(Reference(net.plan), "r1", MEMBERS)
    assert footprint.delays.keys() == {"h3", "h4", "h5"}
    assert (row["tree_cost"], row["max_stress"]) == (cost, max_stress)
    assert row["relative_cost"] == pytest.approx(cost / UNICAST)
    assert (row["stressed_share"], row["stretch"]) == pytest.approx((stressed, stretch))


def test_the_references():
    reference = Reference(Network(from_sketch(f"{FORK} r1-r5=4")).plan)

    assert reference.unicast_cost("r1", MEMBERS) == 4 + 4 + 4
    assert reference.steiner_cost(["r1", *MEMBERS]) == 3 + 1 + 1 + 1


@pytest.mark.parametrize("model", networks.MODELS)
@pytest.mark.parametrize("degree", [3.5, 20])
def test_a_random_graph_is_connected_and_has_the_degree_asked_for(model, degree):
    graph = networks.flat_random_graph(model, 200, degree, Random(1))

    assert nx.is_connected(graph)
    assert 2 * graph.number_of_edges() / 200 == pytest.approx(degree, rel=0.12)


def test_canet_has_the_papers_size():
    kinds = [node.kind for node in networks.canet(dedicated_rp=False).nodes.values()]

    assert (kinds.count("lsr"), kinds.count("host")) == (17, 207)


@pytest.mark.parametrize(("count", "t"), [(2, 12.706), (3, 4.303), (6, 2.571), (20, 2.093)])
def test_intervals_follow_students_table(count, t):
    values = [1.0] + [0.0] * (count - 1)  # whose standard error is 1 / count

    assert mean_and_margin(values) == pytest.approx((1 / count, t / count), rel=1e-3)


@pytest.mark.parametrize(
    ("values", "measured", "holds"), [([2], 2, True), ([4], 4, False), ([], None, False)]
)
def test_a_claim_holds_only_within_its_threshold(values, measured, holds):
    claim = Claim("Small", "2", "the mean", lambda tables: tables["t"].mean("x"), 1, 3)

    verdict = claim.verdict({"t": Table([{"x": each} for each in values])})

    text = "Small: the mean is from 1 to 3"
    assert verdict == {"claim": text, "paper": "2", "measured": measured, "holds": holds}


def test_upkeep_is_exactly_what_an_idle_network_sends():
    topology, sent = from_sketch("h1-r1-r2-h2"), set()
    joins = [{"join": "h1", "group": group} for group in ("224.0.0.251", "ff02::fb")]  # no tree

    for mode in (name for name, choice in mode_choices().items() if choice.mode.range_type):
        result = simulate(topology, {"duration": 25, "events": joins}, mode=mode, overhead=True)
        sent |= {row["kind"] for row in result["control"]["kinds"] if row["packets"]}

    assert sent == set(UPKEEP)

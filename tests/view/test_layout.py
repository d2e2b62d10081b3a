"""Tests that the view places nodes by their coordinates, and never on top of each other."""

from itertools import combinations

import pytest

from lsrd.topology.outline import outline_of
from lsrd.topology.plan import Plan
from lsrd.topology.read import read_topology
from lsrd.topology.sketch import from_sketch
from lsrd.view.layout import lay_out

ONE_TOWN = """graph [
  node [id 0 label "a" Longitude 5 Latitude 50]  node [id 1 label "b" Longitude 5 Latitude 50]
  node [id 2 label "c" Longitude 25 Latitude 60] node [id 3 label "between"] node [id 4]
  edge [source 0 target 1] edge [source 1 target 3] edge [source 3 target 2]
]"""


def points_of(topology):
    points = lay_out(outline_of(Plan(topology)))
    assert all(abs(a - b) > 0.1 for a, b in combinations(points.values(), 2))
    return points


@pytest.mark.parametrize("suffix", [None, "gml", "graphml"])
def test_abilene_is_drawn_as_on_a_map(request, suffix):
    folder = suffix and request.getfixturevalue("public_data")
    topology = read_topology(
        folder / f"topologies/Abilene.{suffix}" if suffix else "topohub:Abilene"
    )

    points = points_of(topology)

    assert topology.nodes["new-york"].position == pytest.approx((-74.01, 40.71), abs=0.01)
    west, *_, east = sorted(points, key=lambda name: points[name].real)
    south, *_, north = sorted(points, key=lambda name: points[name].imag)
    assert (west, east, south, north) == ("seattle", "new-york", "houston", "seattle")


def test_nodes_of_one_town_or_of_none(tmp_path):
    (tmp_path / "towns.gml").write_text(ONE_TOWN)

    points = points_of(read_topology(tmp_path / "towns.gml"))

    assert points["b"].real < points["between"].real < points["c"].real


def test_without_coordinates_a_chain_runs_from_left_to_right():
    points = points_of(from_sketch("src-r1-r2-lan1-r3-r4-h1"))

    assert sorted(points, key=lambda name: points[name].real) == ["r1", "r2", "lan1", "r3", "r4"]


@pytest.mark.parametrize(("sketch", "count"), [("r1", 1), ("h1-h2", 2), ("r1-r2 r3-r4 h1", 5)])
def test_odd_networks(sketch, count):
    assert len(points_of(from_sketch(sketch))) == count

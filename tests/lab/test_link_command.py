"""`lsrd lab link`, and the options and labels that impair a lab's links, as a user gives them."""

import pytest

from lsrd.lab.impairments.links import ImpairedLinks
from lsrd.topology.read import read_topology
from tests.command import footprint, lsrd, lsrd_json

LAB = """name: wire
topology:
  defaults: {labels: {lsrd.role: host}}
  nodes: {h1: {}, h2: {}}
  links:
    - endpoints: [h1:eth1, h2:eth1]
      vars: {lsrd.delay: 30ms, lsrd.jitter: 2ms}
"""
GRAPH = """graph [
  node [ id 1 ] node [ id 2 ] node [ id 3 ]
  edge [ source 1 target 2 dist 1000 ]
  edge [ source 2 target 3 delay 7 ]
]"""


@pytest.mark.live
def test_labels_apply_and_the_command_changes_one_figure_at_a_time(tmp_path, monkeypatch):
    monkeypatch.setenv("LSRD_LAB_DIR", str(tmp_path / "labs"))
    (path := tmp_path / "wire.clab.yml").write_text(LAB)
    before = footprint()
    lsrd("lab", "up", path)
    try:
        lsrd("lab", "link", "h2", "h1", "--jitter", "0", "--loss", "1%", "--one-way")
        lsrd("lab", "link", "h1", "h2", "--one-way", "silent")
        (link,) = lsrd_json("lab", "status")["links"]
    finally:
        lsrd("lab", "down")

    fields = "from", "delay_ms", "jitter_ms", "loss_percent", "silent"
    assert [tuple(row[key] for key in fields) for row in link["impairments"]] == [
        ("h1:eth1", 30, 2, 0, True),
        ("h2:eth1", 30, 0, 1, False),
    ]
    assert link["up"]
    assert footprint() <= before


@pytest.mark.parametrize(
    ("words", "error"),
    [
        ("link a b", "required: state"),
        ("link a b --delay 20", '--delay: "20" is not a duration'),
        ("link a b --loss 101%", '--loss: "101%" is not a loss'),
        ("link a b down --one-way", "down in both directions"),
        ("plan random:3 --bfd", "use --routing ospf"),
    ],
)
def test_a_mistake_is_refused_before_any_lab_is_asked(words, error):
    assert error in lsrd("lab", *words.split(), status=2).stderr


@pytest.mark.parametrize(
    ("delays", "expected"), [(False, [None, 0.007, None]), (True, [0.005, 0.007, 0.001])]
)
def test_only_delays_applies_lengths_and_the_simulator_s_default(tmp_path, delays, expected):
    (path := tmp_path / "line.gml").write_text(GRAPH)
    topology = read_topology(path, hosts=1)
    links = ImpairedLinks(topology.links, topology.nodes, tmp_path / "log", delays)

    assert [links.figures(link.a).delay for link in topology.links] == expected

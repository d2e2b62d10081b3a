"""Tests reading a lab that is split over machines, with a file for each and VXLAN links between."""

import pytest

from lsrd.errors import BadInput
from lsrd.lab.plan_report import plan_report
from lsrd.sim import simulate
from lsrd.topology.clab.files import MAX_FILES
from lsrd.topology.plan import Plan
from lsrd.topology.read import read_topology
from tests.command import PROJECT

A, B = (PROJECT / f"containerlab/split-{each}.clab.yml" for each in "ab")


def chain(folder, length):
    """Write a lab that is a chain of machines, with one router on each."""
    for n in range(length):
        links = [
            f"{{type: vxlan, endpoint: {{node: r{n}, interface: to{m}}}, vni: 7,"
            f" vars: {{lsrd.peer: {m}.clab.yml}}}}"
            for m in (n - 1, n + 1)
            if 0 <= m < length
        ]
        text = f"topology: {{nodes: {{r{n}: {{}}}}, links: [{', '.join(links)}]}}"
        (folder / f"{n}.clab.yml").write_text(text)
    return sorted(folder.iterdir())


def test_each_file_gives_the_whole_lab_and_counts_its_own_part():
    a, b = read_topology(A), read_topology(B)

    assert plan_report(Plan(a), {})["nodes"] == plan_report(Plan(b), {})["nodes"]
    assert (a.declared, b.declared) == ((3, 3), (2, 2))
    result = simulate(B)
    assert result["delivered"] == result["expected"] > 0


def test_peers_of_peers_are_read_too(tmp_path):
    links = [[(str(e), e.mtu) for e in read_topology(path).links] for path in chain(tmp_path, 3)]

    assert links == [[("r0:to1 - r1:to0", 1450), ("r1:to2 - r2:to1", 1450)]] * 3
    with pytest.raises(BadInput, match=f"limit of {MAX_FILES} files"):
        read_topology(chain(tmp_path, MAX_FILES + 1)[0])


@pytest.mark.parametrize(
    ("old", "new", "error"),
    [
        ("vni: 100", "vni: 101", r"split-a.clab.yml:\d+: .*has no link with VNI 100"),
        ("vni: 100", "vni: many", r"split-b.clab.yml:\d+: .*vni: "),
        ("labels: {lsrd.peer: split-a.clab.yml}", "", "and lsrd.peer: split-a.clab.yml"),
        ("peer: split-a", "peer: split-b", "another machine"),
        ("peer: split-a", "peer: split-c", "there is no file"),
        ("mtu: 1450", "mtu: 1400", r"split-b.clab.yml:\d+: .*mtu: it must be the same as at"),
        ("14789", "4789", "dst-port: it must be the same"),
        ("type: vxlan", "type: macvlan", "is for a link of"),
        ("h2", "h1", "split-a.clab.yml has a node of this name too"),
    ],
)
def test_halves_that_do_not_fit_are_refused_at_their_line(tmp_path, old, new, error):
    (tmp_path / A.name).write_text(A.read_text())
    (tmp_path / B.name).write_text(B.read_text().replace(old, new))

    with pytest.raises(BadInput, match=error):
        read_topology(tmp_path / A.name)

"""Tests how resource contexts are added to forwarding entries, and how a config sets them."""

import re
from ipaddress import IPv4Address
from types import SimpleNamespace

import pytest

from lsrd.config.document import parse_document
from lsrd.config.reader import read_settings, settings_from
from lsrd.errors import BadInput
from lsrd.forwarding.entry import Branch, Entry, Flow, Label, Space, Tunnel
from lsrd.forwarding.plane import PlaneLimits
from lsrd.forwarding.resources import TreeBranch
from lsrd.forwarding.table import ForwardingTable
from tests.command import PROJECT

OWN, FAR, SOURCE, GROUP = map(IPv4Address, ["10.255.0.1", "10.255.0.2", "10.1.1.2", "239.1.1.1"])
FLOW, SHARED = Flow(SOURCE, GROUP), Label(Space.UNICAST, 100)


def test_tunnels_get_the_context_of_their_own_entry_and_lose_it_again():
    plane = {}
    install = SimpleNamespace(install=lambda entry: plane.update({entry.id: entry}))
    table = ForwardingTable(install, PlaneLimits(), OWN)
    shared = Entry(SHARED, None, (Branch("eth1"),), group=GROUP)
    table.put(shared)
    table.put(Entry(FLOW, None, source=SOURCE, group=GROUP), [Tunnel(OWN, (100,)), Tunnel(FAR)])

    def contexts():
        return [[branch.resource for branch in plane[tree].branches] for tree in (SHARED, FLOW)]

    table.set_resources({TreeBranch(None, GROUP, "eth1"): 1, TreeBranch(SOURCE, GROUP, "eth1"): 2})
    table.set_lsp(FAR, Branch("eth1", labels=(200,)))
    assert contexts() == [[1], [2, 2]]
    assert table.get(SHARED) == shared  # a protocol reads back what it wrote

    table.set_lsp(FAR, Branch("eth2", labels=(200,)))
    assert contexts() == [[1], [2, 0]]
    table.set_resources({})
    assert contexts() == [[0], [0, 0]]


@pytest.mark.parametrize(
    ("old", "new", "error"),
    [
        (
            "500kbit/s",
            "6Mbit/s",
            "r.yml:8: reservations[1]: 6Mbit/s for (*, 239.1.1.1) on eth2 does",
        ),
        ("500kbit/s", "500", 'r.yml:8: reservations[1].rate: "500" is not a bandwidth'),
        ("500kbit/s", "1kbit/s", "r.yml:8: reservations[1].rate: 1kbit/s is not from 8kbit/s to"),
        ("10Mbit/s}", "10MB/s}", 'r.yml:5: interfaces.eth2.capacity: "10MB/s" is not a bandwidth'),
        (", capacity: 10Mbit/s", "", "r.yml:7: reservations[0]: eth2 has no capacity"),
        (
            "group: 239",
            "source: 10.1.1.2, group: 232",
            "(10.1.1.2, 232.1.1.1) on eth2 is listed twice",
        ),
        ("239.1.1.1", "224.0.0.5", "r.yml:8: reservations[1].group: 224.0.0.5 is not a group"),
    ],
)
def test_a_wrong_reservation_is_an_error_with_its_place(old, new, error):
    path = PROJECT / "configs/reservations.yml"
    assert [each.rate for each in read_settings(path).reservations] == [4_000_000, 500_000]

    with pytest.raises(BadInput, match=re.escape(error)):
        settings_from(parse_document(path.read_text().replace(old, new), "r.yml"))

"""Checks that `ByGroup` finds its items by key and by group."""

from ipaddress import IPv4Address

import pytest

from lsrd.core.by_group import ByGroup
from lsrd.forwarding.entry import Flow

S1, S2, G1, G2 = map(IPv4Address, ["10.0.0.1", "10.0.0.2", "239.0.0.1", "239.0.0.2"])


@pytest.fixture
def table():
    table = ByGroup()
    table[Flow(S1, G1)], table[Flow(S1, G2)], table[Flow(S2, G1)] = "abc"
    return table


def test_items_are_found_by_key_and_by_group(table):
    assert [table[Flow(S2, G1)], table.get(Flow(S1, G2)), table.get(Flow(S2, G2))] == [
        "c",
        "b",
        None,
    ]
    assert table.of(G1) == {Flow(S1, G1): "a", Flow(S2, G1): "c"}
    assert list(table.values()) == ["a", "c", "b"]


def test_a_group_goes_with_its_last_key_and_a_look_up_does_not_bring_it_back(table):
    del table[Flow(S1, G1)], table[Flow(S1, G2)]

    assert table.of(G2) == {}
    with pytest.raises(KeyError):
        table[Flow(S1, G2)]
    assert table.groups() == [G1]

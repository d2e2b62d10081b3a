"""Tests how `Host` refuses and reports a tree with no room, no label or too many branches."""

from ipaddress import IPv4Address

import pytest

from lsrd.forwarding.drops import Drop
from lsrd.forwarding.entry import MAX_FAN_OUT, AnySource, Branch, Entry
from lsrd.forwarding.labels import LabelPool
from lsrd.sim import Network, from_sketch


@pytest.fixture
def net():
    return Network(from_sketch("r1-r2"), config={"limits": {"entries": 1}})


def test_an_entry_without_room_counts_once_and_a_minute_has_one_warning(net):
    host = net.router("r1").host
    entries = [Entry(AnySource(IPv4Address("239.1.1.1") + n), ()) for n in range(3)]

    assert [host.install(each.id.group, each) for each in entries] == [True, False, False]

    assert host.table.drops()[Drop.TABLE_FULL] == 2
    assert net.warnings() == ["r1: table-full: no room for 239.1.1.2; raise limits.entries"]


def test_a_tree_that_finds_no_label_is_named(net):
    host = net.router("r1").host
    labels = LabelPool(host.clock, range(16, 17))

    assert [host.take_label(f"tree {n}", labels, n) for n in (1, 2)] == [16, None]

    assert host.table.drops()[Drop.NO_LABEL] == 1
    assert net.warnings() == ["r1: no-label: no label is free for tree 2"]


def test_branches_past_the_fan_out_get_no_copy(net):
    host = net.router("r1").host
    branches = tuple(Branch(f"eth{n}") for n in range(MAX_FAN_OUT + 1))

    assert host.limit_fan_out("a tree", branches[:-1]) == branches[:-1]
    assert not net.warnings()
    assert host.limit_fan_out("a tree", branches) == branches[:-1]
    assert f"a tree has {MAX_FAN_OUT + 1} branches" in net.warnings()[0]

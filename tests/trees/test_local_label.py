"""Tests the allocation of a tree's local label, its reuse after a restart, and its hold-down."""

from types import SimpleNamespace

import pytest

from lsrd.forwarding.entry import Entry, Label, Space
from lsrd.forwarding.labels import LabelPool
from lsrd.sim import Network, from_sketch
from lsrd.trees.joins.settings import JoinSettings
from lsrd.trees.local_label import LocalLabel

HOLD_TIME, GRACE_TIME = 18, 20


@pytest.fixture
def net():
    return Network(from_sketch("r1-r2"))


def services_with(net, labels):
    """Return r1's services, with a label pool of only these labels."""
    real = net.router("r1").services
    pool = LabelPool(real.host.clock, labels)
    return SimpleNamespace(host=real.host, neighbors=real.neighbors, labels=pool)


def allocate(services, stale=None):
    return LocalLabel.allocate(services, JoinSettings(), "a tree", stale)


def test_each_join_of_a_tree_gets_another_label_until_none_is_free(net):
    services = services_with(net, range(16, 18))

    first = allocate(services)
    first.release()
    second = allocate(services)

    assert {first.label, second.label} == {16, 17}
    assert allocate(services) is None
    assert net.warnings() == ["r1: no-label: no label is free for a tree"]


def test_the_label_of_a_stale_entry_is_taken_over(net):
    services, old = services_with(net, range(16, 100000)), Label(Space.UNICAST, 4242)
    services.labels.reserve(old, old.value)

    local_label = allocate(services, Entry(old, None))

    assert local_label.id == old
    assert list(services.labels) == [local_label]


def test_releasing_a_label_removes_its_entry(net):
    services = services_with(net, range(16, 17))
    local_label = allocate(services)
    entry = Entry(local_label.id, None)

    local_label.install(entry)
    assert services.host.table.get(entry.id) == entry
    local_label.release()
    assert services.host.table.get(entry.id) is None


@pytest.mark.parametrize(("noted", "longest"), [([], HOLD_TIME), ([5], HOLD_TIME), ([60, 30], 60)])
def test_the_hold_down_outlasts_the_longest_hold_time_that_was_noted(net, noted, longest):
    services = services_with(net, range(16, 17))
    local_label = allocate(services)
    for hold_time in noted:
        local_label.note_hold_time(hold_time)

    local_label.release()

    net.run(longest + HOLD_TIME + GRACE_TIME - 0.1)
    assert allocate(services) is None
    net.run(0.2)
    assert allocate(services).label == 16

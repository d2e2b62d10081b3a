"""Tests the branchless entries that drop unwanted streams: when they come, and when they go."""

from collections import Counter
from ipaddress import IPv4Address
from types import SimpleNamespace

import pytest

from lsrd.forwarding.drops import Drop
from lsrd.forwarding.entry import AnySource, Branch, Entry, Flow, Label, Space
from lsrd.forwarding.labels import LabelPool
from lsrd.sim import Network, from_sketch
from lsrd.trees.joins.settings import JoinSettings
from lsrd.trees.sinks import Sinks

FLOW = Flow(IPv4Address("10.9.0.1"), IPv4Address("232.1.1.1"))
LABEL = Label(Space.UNICAST, 16)
IDLE_TIME, HOLD_TIME = 5, 18


class Rig:
    """One router's sinks, with room for three. A test sets the packet counters in `packets`."""

    def __init__(self):
        self.net = Network(from_sketch("r1-r2"))
        host = self.net.router("r1").host
        self.table, self.packets, self.discarded = host.table, Counter(), []
        self.table.counters = lambda tree: SimpleNamespace(packets=self.packets[tree])
        self.table.discard = lambda tree, reason: self.discarded.append((tree, reason))
        self.labels = LabelPool(host.clock, range(16, 17))
        settings = JoinSettings.model_validate({"max-unwanted": 3})
        self.sinks = Sinks(host, settings, self.labels, "ssm")

    def add(self, tree, wait=0, interface="eth1"):
        return self.sinks.add(tree, FLOW, wait, interface)


@pytest.fixture
def rig():
    return Rig()


def test_a_sink_lasts_while_packets_arrive(rig):
    assert rig.add(FLOW)
    sink = Entry(FLOW, None, (), owner="ssm", source=FLOW.source, group=FLOW.group)
    assert rig.table.get(FLOW) == sink

    rig.packets[FLOW] += 1
    rig.net.run(2 * IDLE_TIME - 0.1)
    assert rig.table.get(FLOW) == sink
    rig.net.run(0.2)
    assert rig.table.get(FLOW) is None


def test_further_packets_do_not_prolong_the_wait_for_a_tree(rig):
    rig.add(FLOW, wait=1)
    rig.net.run(0.9)
    assert rig.add(FLOW, wait=1)
    assert rig.table.get(FLOW) is None

    rig.net.run(0.2)
    assert rig.table.get(FLOW) is not None


@pytest.mark.parametrize("wait", [0, 1])
def test_the_entry_of_a_tree_is_neither_replaced_nor_removed(rig, wait):
    entry = Entry(FLOW, None, (Branch("eth1"),))
    rig.add(FLOW, wait)

    rig.table.put(entry)
    rig.net.run(3 * IDLE_TIME)

    assert rig.table.get(FLOW) == entry


def test_the_sink_of_a_whole_group_accepts_from_no_interface(rig):
    rig.add(AnySource(FLOW.group))

    assert rig.table.get(AnySource(FLOW.group)).accepts == ()


def test_the_label_of_a_sink_goes_to_no_tree_until_a_hold_time_after_it(rig):
    rig.add(LABEL)

    rig.net.run(IDLE_TIME + HOLD_TIME - 0.1)
    assert rig.table.get(LABEL) is None
    assert rig.labels.take("a tree") is None
    rig.net.run(0.2)
    assert rig.labels.take("a tree") == LABEL.value


@pytest.mark.parametrize("label", [Label(Space.UNICAST, 15), Label(Space.MULTICAST, 16)])
def test_a_label_that_this_router_cannot_have_assigned_gets_no_sink(rig, label):
    assert not rig.add(label)

    assert rig.table.get(label) is None
    assert rig.discarded == [(label, Drop.NO_ENTRY)]


def test_one_lan_cannot_take_the_room_of_another(rig):
    flows = [FLOW._replace(source=FLOW.source + n) for n in range(3)]

    assert [rig.add(flow) for flow in flows] == [True, True, False]

    assert rig.discarded == [(flows[2], Drop.NO_ENTRY)]
    assert "eth1 has its share; raise ssm.max-unwanted" in rig.net.warnings()[0]
    assert rig.add(flows[2], interface="eth2")


def test_clearing_removes_the_sinks_and_drops_the_packets_that_wait(rig):
    rig.add(FLOW)
    rig.add(LABEL, wait=1)

    rig.sinks.clear()
    rig.net.run(2)

    assert (rig.table.get(FLOW), rig.table.get(LABEL)) == (None, None)
    assert rig.discarded == [(LABEL, Drop.NO_ENTRY)]

"""Tests when a tree that has no way in makes a router ask an edge for the stream."""

from dataclasses import replace
from ipaddress import ip_address

import pytest

from lsrd.forwarding.entry import Branch, Colour, Entry, Flow, InBranch, Label, Space
from lsrd.scenario.lookup import host_interface
from lsrd.services.demand import Demand
from tests.services.membership.test_policy import edge_of, set_edge


@pytest.mark.parametrize("colour", [None, Colour.RED])
def test_only_an_ordinary_tree_asks_and_only_until_it_has_a_way_in(virtual, colour):
    net = virtual("src-r1 r1-r2 r1-r3 r3-h1")
    set_edge(net, "src", upstream=True)
    router, (_, edge) = net.router("r1"), edge_of(net, "src")
    parent, child = router.services.neighbors.lsrs
    flow = Flow(host_interface(net.plan, "src").address, ip_address("232.1.1.1"))
    branch = Branch(child.interface, child.mac, (100,))
    entry = Entry(Label(Space.UNICAST, 99), (), (branch,), source=flow.source, group=flow.group)

    router.host.table.put(replace(entry, colour=colour))
    net.run(0.1)
    assert router.get(Demand).edge_of(flow) == (None if colour else edge)

    router.host.table.put(replace(entry, colour=colour, accepts=(InBranch(parent.interface),)))
    net.run(0.1)
    assert router.get(Demand).edge_of(flow) is None

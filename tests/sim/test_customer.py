"""Tests the simulated customer's router by itself, with another such router as its neighbour."""

from ipaddress import ip_address

import pytest
from scapy.contrib.pim import PIMv2Hdr, PIMv2JoinPrune

from lsrd.sim.customer import packets
from lsrd.sim.customer.messages import Assert, JoinPrune, ListedSource

CHANNELS = pytest.mark.parametrize("group", ["232.1.1.1", "ff3e::1"])


def sent(heard, kind):
    return [(node, frame.message) for node, _, frame in heard if type(frame.message) is kind]


def test_scapy_reads_the_flags_of_its_joins_and_prunes():
    own, rp, source, group = map(ip_address, ["10.0.0.2", "10.9.9.9", "10.1.1.2", "239.1.1.1"])
    shared, pruned = ListedSource(rp, group, True, True), ListedSource(source, group, rpt=True)
    message = JoinPrune(ip_address("10.0.0.1"), 210, (shared,), (pruned,))

    packet = packets.write(own, packets.ALL_PIM_ROUTERS[4], message)

    (listed,) = PIMv2JoinPrune(packet[24:]).jp_ips
    flags = [(e.src_ip, e.sparse, e.wildcard, e.rpt) for e in [*listed.join_ips, *listed.prune_ips]]
    assert flags == [("10.9.9.9", 1, 1, 1), ("10.1.1.2", 1, 0, 1)]
    assert PIMv2Hdr(packet[20:24]).type == 3
    assert packets.read(packet).message == message


@CHANNELS
def test_a_join_is_refreshed_every_minute_and_a_leave_prunes_the_tree(virtual, group):
    net = virtual("src-pim1-pim2-h1 r1", ipv6=True)
    heard, member = net.overhear(), net.join("h1", group, source="src")
    net.run(1)
    net.stream("src", group, rate=0.1)
    net.run(299)
    assert (member.delivered, member.duplicates) == (30, 0)
    assert [message.hold_time for _, message in sent(heard, JoinPrune)] == [210] * 5

    net.leave(member)
    net.run(0.1)
    assert not net.carried("pim1", "pim2", datagrams=1)


@CHANNELS
def test_a_router_overrides_its_neighbours_prune(virtual, group):
    net = virtual("src-pim1-lan1 lan1-pim2-h1 lan1-pim3-h2 r1", ipv6=True)
    stays, leaves = (net.join(host, group, source="src") for host in ("h1", "h2"))
    net.run(1)
    net.stream("src", group)
    net.leave(leaves)
    net.run(10)
    net.finish(stays)


@CHANNELS
def test_an_assert_leaves_one_of_two_routers_that_forward_onto_a_lan(virtual, group):
    sketch = "h1-pim3-lan1 src-lan0 lan0-pim1-lan1 lan0-pim2-lan1 lan1-h2 r1"
    net = virtual(sketch, ipv6=True)  # pim2 is the DR for h2, and pim3 joins at pim1
    heard = net.overhear()
    members = [net.join(host, group, source="src") for host in ("h1", "h2")]
    net.run(1)
    net.stream("src", group, rate=1)
    net.run(200)

    assert {node for node, _ in sent(heard, Assert)} >= {"pim1", "pim2"}
    assert [(each.delivered, each.duplicates) for each in members] == [(200, 1)] * 2

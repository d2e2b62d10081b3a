"""Tests the forwarder's policy, and what it offers to protocols and to the router's programs."""

from ipaddress import IPv4Address, ip_network

import pytest

from lsrd.forwarding.drops import Drop
from lsrd.forwarding.entry import AnySource, Branch, Entry, Label, Space
from lsrd.forwarding.local import NATIVE_TIME, LocalStreams
from lsrd.forwarding.mpls import plain_frame
from lsrd.forwarding.plane import EXPIRY_BURST, EXPIRY_RATE
from lsrd.forwarding.policy import Policy
from lsrd.sim.clock import VirtualClock
from tests.forwarding.test_forwarder import FLOW, FLOW6, ONWARD, TREE, Router
from tests.frames import datagram, frame


@pytest.mark.parametrize("flow", [FLOW, FLOW6])
def test_a_denied_range_holds_whatever_entry_matches(flow):
    router, group = Router(), ip_network(flow.group)
    for tree in flow, TREE:
        router.table.put(Entry(tree, None, (ONWARD,)))
    arrivals = ("edge0", frame(datagram(*flow))), ("core0", frame(datagram(*flow), (6, 16)))

    router.plane.set_policy(Policy({group.supernet(8): True}))
    assert not any(router.feed(*each) for each in arrivals)
    router.plane.set_policy(Policy({group.supernet(8): True, group: False}))
    assert all(router.feed(*each) for each in arrivals)
    assert router.drops == {Drop.DENIED: 2}


def test_an_edge_that_lists_its_groups_denies_the_other_family_too():
    router = Router()
    for flow in FLOW, FLOW6:
        router.table.put(Entry(flow, None, (ONWARD,)))
    router.plane.set_policy(Policy(allowed_sends={"edge0": [ip_network(FLOW.group)]}))

    assert router.feed("edge0", frame(datagram(*FLOW)))
    assert not router.feed("edge0", frame(datagram(*FLOW6)))
    assert router.feed("edge1", frame(datagram(*FLOW6)))


def test_expired_unicast_is_passed_up_in_bursts_and_multicast_never():
    router, expired = Router(), []
    router.on_ttl_expired = lambda _, data: expired.append(data)
    router.table.put(Entry(Label(Space.UNICAST, 20), None, (ONWARD,)))
    probe = frame(datagram(FLOW.source, "10.9.9.9"), (20,), ttl=1)

    for data in [frame(datagram(*FLOW), (20,), ttl=1)] * 200 + [probe] * 200:
        router.feed("core0", data)
    assert set(expired) == {probe}
    assert len(expired) == pytest.approx(EXPIRY_BURST, abs=1)

    router.clock.run(20 / EXPIRY_RATE)
    for _ in range(200):
        router.feed("core0", probe)
    assert len(expired) == pytest.approx(EXPIRY_BURST + 20, abs=1)


def test_a_diversion_takes_held_and_new_packets_but_no_injected_one():
    router, taken = Router(), []
    held, later, injected = (datagram(*FLOW, size=size) for size in (40, 41, 42))
    router.feed("edge0", frame(held))

    router.plane.divert(FLOW, taken.append)
    router.table.put(Entry(FLOW, None, (ONWARD,)))
    assert not router.feed("edge0", frame(later))
    router.plane.inject("edge0", plain_frame(injected))

    assert taken == [held, later]
    assert [copy[-42:] for _, copy in router.sent] == [injected]


def test_a_block_withholds_one_source_from_one_interface():
    router, other = Router(), IPv4Address("10.9.0.1")
    router.table.put(Entry(AnySource(FLOW.group), None, (Branch("edge1"), ONWARD)))
    router.plane.block(FLOW, "edge1", True)

    assert [name for name, _ in router.feed("core0", frame(datagram(*FLOW)))] == ["core1"]
    assert len(router.feed("core0", frame(datagram(other, FLOW.group)))) == 2
    assert not router.drops


def test_a_tree_serves_a_listener_again_once_the_native_stream_has_ended():
    clock, delivered = VirtualClock(), []
    local = LocalStreams(clock, lambda *copy: delivered.append(copy))
    local.set_listeners({AnySource(FLOW.group): [7]})
    flow = FLOW.source.packed + FLOW.group.packed

    local.on_arrival(flow, 7)
    local.deliver(flow, b"first")
    clock.run(NATIVE_TIME)
    local.on_arrival(flow, 8)
    local.deliver(flow, b"second")

    assert delivered == [(7, b"second")]

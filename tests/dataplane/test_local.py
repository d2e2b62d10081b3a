"""Tests that each live plane treats the router's own programs as the Python forwarder does."""

import socket
from ipaddress import IPv4Address, IPv4Network

import pytest
from pyroute2 import IPRoute

from lsrd.forwarding.entry import LOCAL, AnySource, Branch, Entry, Flow, InBranch, Label, Space
from lsrd.forwarding.local import LOCAL_PORT
from tests.frames import SENDER, datagram, frame
from tests.needs import eventually

pytestmark = pytest.mark.live

ROUTER_ID, ON_EDGE, HOST = map(IPv4Address, ["10.255.0.1", "10.0.0.1", "10.0.0.2"])
EVERYWHERE = Branch("edge0"), Branch("edge1"), Branch(LOCAL), Branch("core0", SENDER, (16,))


@pytest.fixture(scope="module")
def router(rig):
    with rig.namespace.entered(), IPRoute(groups=0) as netlink:
        netlink.link("set", index=LOCAL_PORT.index, state="up")
    rig.run(rig.plane.serve_programs({}))
    rig.reference.set_port(LOCAL_PORT)
    for name in "edge0", "edge1", "core1":
        rig.get_tapped(name)
    rig.both("set_sources", {IPv4Network("10.0.0.0/24"): "edge0"})
    rig.both("set_homes", {ROUTER_ID: LOCAL, ON_EDGE: "edge0"})
    return rig


def punted(rig):
    return getattr(rig.plane, "punted", 0)


@pytest.mark.parametrize(
    ("source", "home", "by", "group"),
    [
        (ROUTER_ID, LOCAL, "edge1", "239.0.0.1"),
        (ROUTER_ID, LOCAL, "core1", "239.0.0.2"),
        (ON_EDGE, "edge0", "edge0", "239.0.0.3"),
    ],
)
def test_each_link_gets_one_copy_and_the_kernel_makes_them(router, source, home, by, group):
    flow, before = Flow(source, IPv4Address(group)), punted(router)
    router.set_table([Entry(flow, (InBranch(home),), EVERYWHERE)])

    copies = router.feed(by, frame(datagram(*flow)), is_sent=True)

    assert sorted(name for name, _ in copies) == sorted({"core0", "edge0", "edge1", by})
    assert punted(router) == before


def test_the_edge_of_the_source_address_gets_a_copy_too(router):
    flow = Flow(ON_EDGE, IPv4Address("239.0.0.4"))
    router.set_table([Entry(flow, (InBranch("edge0"),), EVERYWHERE)])

    copies = router.feed("edge1", frame(datagram(*flow)), is_sent=True)

    assert sorted(name for name, _ in copies) == ["core0", "edge0", "edge1"]


def test_a_packet_with_another_machines_address_is_left_alone(router):
    foreign, own = (Flow(source, IPv4Address("239.0.0.5")) for source in (HOST, ON_EDGE))
    router.set_table([Entry(AnySource(own.group), None, EVERYWHERE)])

    assert len(router.feed("edge0", frame(datagram(*foreign)), is_sent=True)) == 1
    assert len(router.feed("edge0", frame(datagram(*own)), is_sent=True)) == 3


def test_a_listener_gets_a_labelled_stream_without_the_daemon(router):
    group, tree, before = IPv4Address("239.0.0.6"), Label(Space.UNICAST, 20), punted(router)
    index = router.ports["edge1"].index
    router.set_table([Entry(tree, None, (Branch(LOCAL), Branch("core1", SENDER, (21,))))])
    router.both("set_listeners", {AnySource(group): [index]})
    with router.namespace.entered(), socket.socket(type=socket.SOCK_DGRAM) as listener:
        request = group.packed + bytes(4) + index.to_bytes(4, "little")
        listener.setsockopt(socket.IPPROTO_IP, socket.IP_ADD_MEMBERSHIP, request)
        listener.bind(("", 9999))
        listener.settimeout(10)

        router.wires["core0"].send(frame(datagram(HOST, group, port=9999), (20,)))

        eventually(lambda: any(name == "core1" for name, _ in router.collect()))
        assert listener.recvfrom(100)[1][0] == str(HOST)
    assert punted(router) == before

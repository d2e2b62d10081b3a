"""Tests IPv6 in namespaces, with real sockets, the kernel's own MLD and hand-written routes."""

import socket
from contextlib import contextmanager
from itertools import count

import pytest

from lsrd.traffic import enable_timestamps
from tests.daemon.test_kernel import ip, sysctl
from tests.lab.test_sockets import wait_for_member
from tests.modes.test_ssm import toward
from tests.needs import eventually
from tests.stories import PLANES, built

NUMBERS = count(1)
SOURCES = "fd00:1::/64"


@pytest.fixture(scope="module", params=PLANES)
def net(request):
    """A network in which r3 has two paths to the source, both across one LAN."""
    sketch = "src-r1 r1-r2 r1-lancore r2-lancore r3-lancore r2-h1 r3-h2"
    quick = {"mld": {"last-member-interval": "100ms"}}
    with built(request.param, sketch, quick, ipv6=True) as network:
        yield network


@pytest.fixture
def groups(net):
    number = next(NUMBERS)
    yield {"dense": f"ff05::1:{number:x}", "ssm": f"ff3e::8000:{number:x}"}
    for stream in net.streams:
        stream.stop()


def groups_at(net, router):
    return {row["group"]: row for row in net.show(router, "groups")}


def ways_out(net, router, group):
    return [way for row in net.show(router, "trees") if row["group"] == group for way in row["out"]]


@contextmanager
def udp(net, host):
    with net.lab.inside(host):
        made = socket.socket(socket.AF_INET6, socket.SOCK_DGRAM)
    with made:
        yield made


@pytest.mark.parametrize("mode", ["dense", "ssm"])
def test_members_get_every_datagram_once_and_the_last_leave_brings_quiet(net, groups, mode):
    group, source = groups[mode], "src" if mode == "ssm" else None
    members = [net.join(host, group, source=source) for host in ("h1", "h2")]
    net.run_until(lambda: all(group in groups_at(net, router) for router in ("r2", "r3")))
    if mode == "ssm":
        net.run_until(lambda: len(ways_out(net, "r1", group)) == 2)
    net.settle()

    stream = net.stream("src", group, count=50, rate=500)
    net.run_until(lambda: not stream.running)

    net.finish(*members)
    for member in members:
        net.leave(member)
    net.run_until(lambda: not ways_out(net, "r1", group))


def test_plain_sockets_get_small_full_and_fragmented_datagrams(net, groups):
    group = groups["dense"]
    with udp(net, "src") as sender, udp(net, "h2") as member:
        enable_timestamps(member)
        member.settimeout(5)
        member.bind(("::", 5000))
        request = socket.inet_pton(socket.AF_INET6, group) + bytes(4)
        member.setsockopt(socket.IPPROTO_IPV6, socket.IPV6_JOIN_GROUP, request)
        wait_for_member(net, "r3", group)
        sender.setsockopt(socket.IPPROTO_IPV6, socket.IPV6_MULTICAST_HOPS, 16)
        sender.connect((group, 5000))
        payloads = [bytes([size % 251]) * size for size in (1, 1452, 1453, 4000)]

        for payload in payloads:
            sender.send(payload)

        assert sorted(member.recv(5000) for _ in payloads) == sorted(payloads)


def test_a_host_that_speaks_only_mldv1_joins_and_leaves(net, groups):
    group = groups["dense"]
    sysctl(net, "h1", "ipv6/conf/eth1/force_mld_version", 1)
    net.stream("src", group, rate=200)

    member = net.join("h1", group)
    net.flows_to(member)
    assert groups_at(net, "r2")[group]["version"] == 1

    net.leave(member)
    net.run_until(lambda: group not in groups_at(net, "r2"), within=5)
    sysctl(net, "h1", "ipv6/conf/eth1/force_mld_version", 0)


def test_the_upstream_follows_routes_of_every_form(net, groups):
    lan = {r: net.plan.interfaces[r][toward(net, r, "lancore")] for r in ("r1", "r2", "r3")}
    member, device = net.join("h2", groups["ssm"], source="src"), f"dev {lan['r3'].name}"
    net.stream("src", groups["ssm"], rate=200)

    def after(command, upstream):
        ip(net, "r3", f"-6 route {command.replace('?', f'{SOURCES} metric 5')}")
        wanted = {str(net.plan.router_ids[upstream])}
        eventually(lambda: {row["upstream"] for row in net.show("r3", "lsg")} == wanted)
        net.flows_to(member)

    after(f"add ? via {lan['r2'].link_local} {device}", "r2")
    after(f"append ? via {lan['r1'].link_local} {device}", "r1")
    after(f"delete ? via {lan['r1'].link_local} {device}", "r2")
    after(f"replace ? via ::ffff:{net.plan.router_ids['r1']} {device} onlink", "r1")
    after(f"replace ? via ::ffff:{lan['r2'].address} {device} onlink", "r2")
    after("delete ?", "r1")
    ip(net, "r3", f"address add 2001:db8::3/64 {device}")
    ip(net, "r2", f"address add 2001:db8::2/64 dev {lan['r2'].name}")
    after("add ? via 2001:db8::2", "r2")
    after("delete ?", "r1")

"""Tests protected streams with real daemons and sockets, on one ring for each data plane.

If one path pauses for longer than `MEMORY`, its copies are rightly delivered too.
"""

import re
import signal
import socket
import subprocess
from itertools import count

import pytest

from lsrd.forwarding.protection import MEMORY
from lsrd.traffic import Listener, Sender
from tests.needs import tool
from tests.pauses import assert_gives
from tests.stories import PLANES, built, doubles, losses

RING = "src-r1 r1-r2-r3 r1-r4-r3 r3-h1"
RANGES = {
    "standby": ("232.5.0.0/16", "ff3e::5:0/112"),
    "hitless": ("232.6.0.0/16", "ff3e::6:0/112"),
}
CONFIG = {
    "groups": {p: {"mode": "ssm", "protection": kind} for kind in RANGES for p in RANGES[kind]},
    "neighbors": {"hold-time": "60s"},  # so that only the data plane reacts to a failure
}
UDP_SEGMENT = 103
_numbers = count(1)


@pytest.fixture(scope="module", params=PLANES)
def ring(request):
    with built(request.param, RING, CONFIG, ipv6=True) as net:
        net.plane = request.param
        net.impair("r4", "r3", delay=0.02)
        yield net


@pytest.fixture
def net(ring):
    yield ring
    for stream in ring.streams:
        stream.stop()
    ring.lab.set_link("r1", "r2", up=True, reroute=False)


def new_groups(kind):
    """Return a group of each family that no other test has."""
    number = next(_numbers)
    return [prefix.replace("0/", f"{number}/").partition("/")[0] for prefix in RANGES[kind]]


def status(net, group):
    return next((row for row in net.show("r3", "protection") if row["group"] == group), {})


def wait_for_trees(net, groups):
    net.run_until(lambda: all(status(net, group).get("protected") for group in groups), 30)


def flowing(net, kind):
    groups = new_groups(kind)
    members = [net.listen("h1", group, source="src") for group in groups]
    wait_for_trees(net, groups)
    for group in groups:
        net.stream("src", group, rate=100)
    net.flows_to(*members)
    return members


def doubled(net, members):
    """Stop the streams, wait until the members have all of them, and return what came twice."""
    for stream in net.streams:
        stream.stop()
    net.drain(0.05)
    net.run_until(lambda: not losses(members))
    return doubles(members)


def test_hitless_loses_nothing_when_the_faster_path_fails_silently(net):
    def play():
        members = flowing(net, "hitless")
        if net.plane == "ebpf":
            net.lab.signal_daemon("r3", signal.SIGSTOP)
        try:
            net.lab.silence("r1", "r2")
            net.flows_to(*members)
            net.lab.set_link("r1", "r2", up=True, reroute=False)
            net.flows_to(*members)
        finally:
            net.lab.signal_daemon("r3", signal.SIGCONT)
        return doubled(net, members)

    assert_gives({}, play, unless_longer_than=MEMORY, attempts=3)
    assert net.drops("r3")["redundant"]


def test_standby_changes_to_the_path_that_works(net):
    members = flowing(net, "standby")

    net.lab.silence("r1", "r2")
    net.flows_to(*members)

    def paths_in_use():
        rows = (status(net, str(member.group)) for member in members)
        return [row.get(row["in_use"]) for row in rows]

    net.run_until(lambda: paths_in_use() == 2 * [["10.255.0.4", "10.255.0.1"]])


@pytest.mark.parametrize(("sender", "member"), [("src", "h1"), ("r1", "r3")])
@pytest.mark.parametrize("family", [0, 1], ids=["ipv4", "ipv6"])
def test_each_datagram_of_a_batch_arrives_once(net, sender, member, family):
    group = new_groups("hitless")[family]
    edge = next(name for name, port in net.plan.interfaces["r1"].items() if port.role == "edge")
    with net.lab.inside(sender):
        source = Sender(group, interface=edge if sender == "r1" else None)
        address = source.source()
    with net.lab.inside(member):
        listener = Listener(group, include=[address], on_a_router=member == "r3")
    with source, listener:
        wait_for_trees(net, [group])
        source.socket.setsockopt(socket.IPPROTO_UDP, UDP_SEGMENT, 100)
        datagrams = [bytes([number]) * 100 for number in range(20)]
        listener.socket.settimeout(10)

        for batch in datagrams[:10], datagrams[10:]:
            source.socket.sendto(b"".join(batch), (group, source.port))
            assert sorted(listener.socket.recv(2000) for _ in batch) == batch


def test_a_coloured_tree_uses_its_reservation(net):
    net.reload("r1", {"interfaces": {"eth2": {"role": "core", "capacity": "100Mbit/s"}}})
    member, _ = flowing(net, "hitless")

    net.reserve("r1", "r2", "1Mbit/s", member.group)

    (row,) = net.show("r1", "reservations")
    command = [tool("tc"), "-s", "class", "show", "dev", "eth2", "classid", row["resource"]]

    def has_sent():
        with net.lab.inside("r1"):
            return re.search(r"Sent [1-9]", subprocess.check_output(command, text=True))

    net.run_until(has_sent)


@pytest.mark.parametrize("ring", PLANES[:1], indirect=True)
def test_a_restart_of_the_first_or_the_last_router_loses_nothing(net):
    def play():
        members = flowing(net, "hitless")
        for router in "r1", "r3":
            net.kill(router)
            net.start(router)
            wait_for_trees(net, [str(member.group) for member in members])
            net.flows_to(*members)
        return doubled(net, members)

    assert_gives({}, play, unless_longer_than=MEMORY, attempts=3)

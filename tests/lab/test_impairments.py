"""Delay, jitter, loss and silent failures on a lab's links, by the relay or by netem.

Nothing here sets an upper bound on a time. tests/interop/in_guest_links.py runs the checks that
hold for both on a kernel with netem.
"""

import os
import signal
import socket
import subprocess
from contextlib import contextmanager
from math import sqrt

import pytest
from pyroute2 import IPRoute
from pyroute2.netlink.rtnl.ndmsg import NUD_PERMANENT

from lsrd.forwarding.resources import CONTEXTS
from lsrd.lab.impairments import links
from lsrd.lab.impairments.relay import keeps_priorities
from lsrd.lab.live_network import play_live
from lsrd.lab.status import status_report
from lsrd.scenario.lookup import host_interface
from lsrd.scenario.script import read_scenario
from lsrd.traffic import enable_timestamps
from tests.needs import eventually, tool
from tests.stories import built

pytestmark = pytest.mark.live

SKETCH = "src-r1-r2-lan lan-h1 lan-h2"
UDP_SEGMENT = 103


@pytest.fixture(scope="module")
def shared():
    """A lab that uses the relay even if the kernel has netem, with a router on each plane."""
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(links, "has_netem", lambda: False)
        with built("ebpf", SKETCH, routers={"r2": {"dataplane": "raw"}}) as network:
            yield network


@pytest.fixture
def net(shared):
    for host, peer in ("h1", "h2"), ("h2", "h1"):
        do_without_arp(shared, host, peer)
    yield shared
    for stream in shared.streams:
        stream.stop()
    for member in shared.members:
        shared.leave(member)
    for link in shared.lab.links():
        shared.impair(str(link.a), str(link.b), delay=0, jitter=0, loss=0)
        shared.lab.impairments.set_silent(link.ends, False)
    shared.lab.reroute()


def do_without_arp(net, host, peer):
    """If an impaired link lost ARP's probes, the host itself would drop what a test counts."""
    port = host_interface(net.plan, peer)
    entry = {"dst": str(port.address), "lladdr": port.mac.hex(":"), "state": NUD_PERMANENT}
    with net.lab.inside(host), IPRoute(groups=0) as netlink:
        netlink.neigh("replace", ifindex=socket.if_nametoindex("eth1"), **entry)


def direction(net, sender):
    rows = (row for link in status_report(net.lab)["links"] for row in link["impairments"])
    return next((row for row in rows if row["from"] == sender), {"drops": {}})


def dropped(net, cause):
    return net.lab.impairments.total_drops()[cause]


def carrier_changes(net, node):
    with net.lab.inside(node):
        text = subprocess.check_output([tool("ip"), "-s", "-s", "link", "show", "eth1"], text=True)
    return text.split()[-1]


@contextmanager
def udp(net, sender, receiver):
    """Two connected sockets, between which a datagram has passed."""
    with net.lab.inside(receiver):
        far = socket.socket(type=socket.SOCK_DGRAM)
    with net.lab.inside(sender):
        near = socket.socket(type=socket.SOCK_DGRAM)
    with near, far:
        enable_timestamps(far)  # for its large buffer
        far.settimeout(30)
        far.bind((net.lab.address(receiver), 0))
        near.connect(far.getsockname())
        near.send(b"first")
        far.connect(far.recvfrom(16)[1])
        yield near, far


def flowing(net, group, *hosts):
    members = [net.join(host, group, source="src") for host in hosts]
    warm_up = net.stream("src", group, rate=50)
    net.flows_to(*members, within=30)
    warm_up.stop()
    return members


def test_delays_add_up_along_a_tree_and_keep_the_carrier(net):
    before = carrier_changes(net, "r2")
    near, far = flowing(net, "232.1.0.1", "h1", "h2")
    net.impair("r1", "r2", delay=0.02)
    net.impair("r2", "lan", delay=0.01)
    net.impair("lan", "h2", delay=0.03, one_way=True)
    stream = net.stream("src", "232.1.0.1", count=50, rate=200)
    net.run_until(
        lambda: all(m.heard(stream) and m.heard(stream).received == 50 for m in (near, far))
    )

    assert near.heard(stream).min_delay > 0.0299
    assert far.heard(stream).min_delay > 0.0599
    assert near.duplicates == far.duplicates == 0
    assert carrier_changes(net, "r2") == before
    assert direction(net, "lan:eth3")["delay_ms"] == 30
    assert "delay_ms" not in direction(net, "h2:eth1")


def test_jitter_reorders_and_loses_nothing(net):
    with udp(net, "h1", "h2") as (near, far):
        net.impair("h1", "lan", delay=0.1, jitter=0.1)
        sent = [number.to_bytes(2) for number in range(100)]
        for data in sent:
            near.send(data)
        received = [far.recv(16) for _ in sent]

    assert received != sent
    assert sorted(received) == sent


def test_loss_is_within_its_binomial_range_for_each_segment_of_a_batch(net):
    count, loss, before = 1000, 0.2, dropped(net, "link-loss")
    with udp(net, "h1", "h2") as (near, far):
        net.impair("h1", "lan", loss=loss, one_way=True)
        for _ in range(count // 4):
            near.send(bytes(100))
        eventually(lambda: dropped(net, "link-loss") > before)
        if net.lab.impairments.relay:  # netem takes a batch as one frame
            near.setsockopt(socket.SOL_UDP, UDP_SEGMENT, 100)
        size = 25 if net.lab.impairments.relay else 1
        for _ in range(count * 3 // 4 // size):
            near.send(bytes(100 * size))
        received = 0
        far.setblocking(False)

        def is_all_accounted_for():
            nonlocal received
            try:
                while True:
                    assert far.recv(2048) == bytes(100)  # and so its checksum was right
                    received += 1
            except BlockingIOError:
                return received + dropped(net, "link-loss") - before >= count

        eventually(is_all_accounted_for, 30)

    assert abs(count - received - count * loss) < 5 * sqrt(count * loss * (1 - loss))


def test_tcp_crosses_a_delayed_link_with_its_offloads_on(net):
    net.impair("h1", "lan", delay=0.002)
    data = os.urandom(100_000)
    with net.lab.inside("h2"):
        server = socket.create_server(("", 0))
    with server, net.lab.inside("h1"), socket.socket() as client:
        client.settimeout(30)
        client.setsockopt(socket.SOL_SOCKET, socket.SO_SNDBUF, 1 << 20)
        client.connect((net.lab.address("h2"), server.getsockname()[1]))
        client.sendall(data)
        with server.accept()[0] as accepted, accepted.makefile("rb") as file:
            assert file.read(len(data)) == data
    assert dropped(net, "relay-malformed") == 0


def test_a_link_fails_silently_in_one_direction_until_it_is_brought_up(net):
    before = carrier_changes(net, "h1")
    with udp(net, "h1", "h2") as (near, far):
        net.lab.silence("h1", "lan", one_way=True)
        near.send(b"lost")  # with no error for the sender
        far.send(b"back")
        near.settimeout(30)
        assert near.recv(16) == b"back"
        assert direction(net, "h1:eth1")["silent"]
        assert direction(net, "h1:eth1")["drops"]["link-silent"] >= 1

        net.lab.set_link("h1", "lan", up=True)
        near.send(b"again")
        assert far.recv(16) == b"again"
    assert carrier_changes(net, "h1") == before


def test_a_capture_has_each_frame_once_in_both_directions(net):
    with udp(net, "h1", "h2") as (near, far), net.lab.capture(("h1", "lan")) as capture:
        net.impair("h1", "lan", delay=0.005)
        near.settimeout(30)
        near.send(b"question")
        far.recv(16)
        far.send(b"response")
        near.recv(16)

    ours = [f for f in capture.frames if f.data.endswith((b"question", b"response"))]
    assert [frame.sender for frame in ours] == ["h1", "lan"]


def test_a_delayed_frame_still_takes_its_reserved_class(net):
    net.impair("r1", "r2", delay=0.005)
    net.reload("r1", {"interfaces": {"eth2": {"role": "core", "capacity": "10Mbit/s"}}})
    if net.lab.impairments.relay and not keeps_priorities():
        assert any("reservations have no effect" in each for each in net.lab.warnings())
        return
    (member,) = flowing(net, "232.1.0.2", "h1")
    net.reserve("r1", "r2", "1Mbit/s", "232.1.0.2", source="src")
    net.stream("src", "232.1.0.2", rate=50)

    def sent_in_the_class():
        handle = f"{CONTEXTS[0] >> 16:x}:{CONTEXTS[0] & 0xFFFF:x}"
        with net.lab.inside("r1"):
            words = [tool("tc"), "-s", "class", "show", "dev", "eth2", "classid", handle]
            return subprocess.check_output(words, text=True).partition("Sent ")[2].split()[:1]

    net.run_until(lambda: sent_in_the_class() not in ([], ["0"]))
    net.flows_to(member)


def test_an_impairment_outlasts_a_cut_and_a_restart_of_the_daemon(net):
    net.impair("r1", "r2", delay=0.02)
    net.cut("r1", "r2")
    net.repair("r1", "r2")
    net.stop("r1")
    net.start("r1")
    (member,) = flowing(net, "232.1.0.3", "h1")

    assert member.heard(net.streams[-1]).min_delay > 0.0199


def test_a_scenario_s_figures_apply_and_its_defaults_end_with_it(net):
    events = [
        {"impair": ["h1", "lan"], "delay": "10ms", "loss": "0%"},
        {"cut": ["h1", "lan"], "silent": True},
        {"stream": "h1", "to": "h2", "rate": 100},
    ]
    scenario = read_scenario({"duration": 0.5, "network": {"jitter": "1ms"}, "events": events})
    result = play_live(scenario, net.lab)

    assert result["delivered"] == 0
    assert result["drops"].get("link-silent", 0) >= result["streams"][0]["sent"]
    assert direction(net, "h1:eth1")["delay_ms"] == 10
    assert not any(net.lab.impairments.defaults)


def test_a_relay_that_dies_is_replaced_and_its_frames_are_counted(net):
    with udp(net, "h1", "h2") as (near, far):
        net.impair("h1", "lan", delay=600, one_way=True)
        for _ in range(5):
            near.send(b"held")
        net.impair("lan", "h2", delay=0.001)
        for _ in range(2):  # between the two, the relay reads all that was sent before the first
            with udp(net, "r2", "h2"):
                pass
        os.kill(net.lab.impairments.relay.pid, signal.SIGKILL)
        net.impair("h1", "lan", delay=0.001)
        eventually(lambda: net.lab.impairments.relay.crashes)
        near.send(b"later")
        assert far.recv(16) == b"later"

    assert dropped(net, "relay-crash") >= 5
    warnings = status_report(net.lab)["warnings"]
    assert any("has died once" in each for each in warnings)
    assert any("h1:eth1 sent: relay-crash" in each for each in warnings)


def test_what_a_frozen_relay_cannot_take_is_counted(net):
    with udp(net, "h1", "h2") as (near, _):
        net.impair("h1", "lan", loss=1, one_way=True)
        before, pid = dropped(net, "link-loss"), eventually(lambda: net.lab.impairments.relay.pid)
        os.kill(pid, signal.SIGSTOP)
        try:
            for _ in range(count := 30_000):
                near.send(bytes(1400))
        finally:
            os.kill(pid, signal.SIGCONT)
        eventually(
            lambda: dropped(net, "link-loss") - before + dropped(net, "relay-overrun") >= count
        )

    assert dropped(net, "relay-overrun") > 0

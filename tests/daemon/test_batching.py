"""Tests `batching: true` on real daemons, with plain sockets as senders and members."""

import json
import os
import socket
import subprocess
import sys
from contextlib import ExitStack, suppress
from ipaddress import ip_address
from itertools import count, product
from random import Random

import pytest

from lsrd.dataplane.ebpf import gatherer, offloads
from lsrd.sim import Network, from_sketch
from lsrd.traffic.sockets import set_membership
from tests.daemon import test_programs
from tests.needs import tool
from tests.stories import built

pytestmark = pytest.mark.live

# r4 has batching off, and r5 is behind a bridge.
SKETCH = "src-r1-r2-r3-h1 r2-r4-h2 r2-lan-r5-h3"
MEMBERS = "h1", "h2", "h3"
CARD = "card"
"""An edge of r1 that is no veth, and so has its own GRO as a network card does."""
MODES = test_programs.MODES | {
    "standby": {"mode": "ssm", "protection": "standby"},
    "hitless": {"mode": "ssm", "protection": "hitless"},
}
NUMBERS = {mode: number for number, mode in enumerate(MODES, 1)}
CONFIG = test_programs.config_of(MODES) | {"batching": True}
JOIN, JOIN_SOURCE, UDP_SEGMENT, SNDBUFFORCE, RCVBUFFORCE, MTU_DISCOVER = 42, 46, 103, 32, 33, 10
BURST = 20
_serials = count(1)


@pytest.fixture(scope="module")
def lab():
    with built("ebpf", SKETCH, CONFIG, {"r4": {"batching": False}}, ipv6=True) as net:
        run_in_r1(net, f"ip link add {CARD} up type bridge; ip address add 10.9.9.1/24 dev {CARD}")
        net.reload("r1", {"interfaces": {CARD: "edge"}})
        yield net


def run_in_r1(net, script):
    with net.lab.inside("r1"):
        return subprocess.check_output(["sh", "-ec", script], text=True)


@pytest.fixture
def net(lab):
    """The lab. The sender is pinned, since on another CPU it could overtake its own packets."""
    lab.run_until(
        lambda: all(row(lab, *link)["sends_batches"] for link in [("r1", "r2"), ("r2", "r3")])
    )
    cpus = os.sched_getaffinity(0)
    os.sched_setaffinity(0, [min(cpus)])
    with ExitStack() as lab.undo:
        yield lab
    os.sched_setaffinity(0, cpus)


def port(net, node, toward):
    links = net.plan.interfaces[node].items()
    return next(name for name, each in links if toward in (end.node for end in each.link.ends))


def row(net, router, toward):
    rows = net.show(router, "batching")
    return next(each for each in rows if each["interface"] == port(net, router, toward))


def tap(net, node, toward, length=len):
    """Return a function that gives the lengths of a link's frames since its last call."""
    with net.lab.inside(node):
        wire = net.undo.enter_context(socket.socket(socket.AF_PACKET, socket.SOCK_RAW))
        wire.bind((port(net, node, toward), 3))
    wire.setsockopt(socket.SOL_SOCKET, RCVBUFFORCE, 1 << 24)
    return lambda: list(map(length, waiting(wire)))


def waiting(receiver):
    with suppress(BlockingIOError):
        while True:
            yield receiver.recv(70000, socket.MSG_DONTWAIT)


class Stream:
    """A sender of numbered datagrams at src, and a member on each other host."""

    def __init__(self, net, mode, version):
        n, serial = NUMBERS.get(mode), next(_serials)
        group = f"239.{n}.0.{serial}" if version == 4 else f"ff0e:{n}::{serial}"
        self.group = ip_address("255.255.255.255" if mode == "broadcast" else group)
        self.headers = 28 if version == 4 else 48
        self._net, self._numbers = net, count()
        self.sender = self._open("src")
        self.sender.setsockopt(socket.SOL_SOCKET, socket.SO_BROADCAST, 1)
        self.sender.setsockopt(socket.IPPROTO_IP, socket.IP_MULTICAST_TTL, 16)
        if version == 6:
            self.sender.setsockopt(socket.IPPROTO_IPV6, socket.IPV6_MULTICAST_HOPS, 16)
        self.sender.connect((str(self.group), 7777))
        source = ip_address(self.sender.getsockname()[0])
        self._members = {host: self._open(host) for host in MEMBERS}
        for member in self._members.values():
            member.bind((str(self.group), 7777))
            if mode in ("ssm", "mldp", "standby", "hitless"):
                set_membership(member, JOIN_SOURCE, 0, self.group, source)
            elif mode != "broadcast":
                set_membership(member, JOIN, 0, self.group)

    def _open(self, host):
        family = socket.AF_INET if self.group.version == 4 else socket.AF_INET6
        with self._net.lab.inside(host):
            return self._net.undo.enter_context(socket.socket(family, socket.SOCK_DGRAM))

    def flows(self):
        """Send one datagram, and tell whether every member has had one since the last call."""
        self.sender.send(b"probe")
        self._net.settle()
        return all([list(waiting(member)) for member in self._members.values()])  # noqa: C419

    def send(self, size, is_segmented):
        """Send a burst with a short last datagram, and return the datagrams."""
        sent = [next(self._numbers).to_bytes(4).ljust(size) for _ in range(BURST - 1)] + [b"last"]
        self.sender.setsockopt(socket.IPPROTO_UDP, UDP_SEGMENT, size * is_segmented)
        for data in [b"".join(sent)] if is_segmented else sent:
            self.sender.send(data)
        return sent

    def check(self, size, is_segmented=False):
        """Send a burst, which must arrive once and in order. Return its bytes, with headers."""
        sent = self.send(size, is_segmented)
        assert self.receive() == dict.fromkeys(MEMBERS, sent)
        return sum(self.headers + len(each) for each in sent)

    def receive(self):
        """Return what each member gets, once that is as much as a burst."""
        heard = {host: [] for host in MEMBERS}

        def has_ended():
            for host, member in self._members.items():
                heard[host] += [each for each in waiting(member) if each != b"probe"]
            return all(len(each) >= BURST for each in heard.values())

        self._net.run_until(has_ended)
        return heard

    def counters(self):
        """Return the packets and bytes of the group's entries, on each router that has any."""
        totals = {}
        for router in "r1", "r2", "r3", "r4", "r5":
            for each in self._net.show(router, "trees"):
                if each["group"] == str(self.group) or not each["group"]:
                    key = router, each["source"], each["group"], each["label"], each["prefix"]
                    totals[key] = each["packets"], each["bytes"]
        return totals


def flowing(net, *cases):
    streams = [Stream(net, *case) for case in cases]
    net.run_until(lambda: all([each.flows() for each in streams]), 30)  # noqa: C419
    return streams


@pytest.mark.parametrize("mode", [*MODES, "broadcast"])
def test_each_datagram_arrives_once_and_in_order_and_is_counted(net, mode):
    streams = flowing(net, *product([mode], [4] if mode == "broadcast" else [4, 6]))
    to_r3, *single = (tap(net, *link) for link in [("r3", "r2"), ("r4", "r2"), ("r5", "lan")])
    for stream in streams:
        before, sizes = stream.counters(), (64, 1500 - stream.headers)

        octets = sum(stream.check(*case) for case in product(sizes, [False, True]))

        after = stream.counters()
        for router in "r1", "r2", "r3", "r4", "r5":
            grown = {
                key: (packets - before[key][0], size - before[key][1])
                for key, (packets, size) in after.items()
                if key[0] == router and key in before
            }
            if of_the_group := [each for key, each in grown.items() if key[2]]:
                assert (4 * BURST, octets) in of_the_group, router
            else:  # an LSP or a BIFT, which carries control messages too
                assert max(grown.values()) >= (4 * BURST, octets), router
        assert (max(to_r3()) > 2000) == (mode not in ("bier", "standby", "hitless"))
        assert max(length for lengths in single for length in lengths()) < 1600


def test_single_datagrams_are_gathered(net):
    for stream in flowing(net, ("ssm", 4), ("ssm", 6)):
        lengths = tap(net, "r3", "r2")

        net.run_until(lambda: stream.check(1000) and max(lengths()) > 2000)  # noqa: B023


def test_a_labelled_batch_that_is_too_big_for_a_link_is_fragmented_there(net):
    def set_mtu(mtu):
        with net.lab.inside("r2"):
            subprocess.run([tool("ip"), "link", "set", name, "mtu", str(mtu)], check=True)
        net.run_until(
            lambda: (name, mtu) in ((e["name"], e["mtu"]) for e in net.show("r2", "interfaces"))
        )

    [stream], name = flowing(net, ("ssm", 4)), port(net, "r2", "r3")
    stream.sender.setsockopt(socket.IPPROTO_IP, MTU_DISCOVER, 0)  # so that DF is not set
    net.undo.callback(set_mtu, net.plan.interfaces["r2"][name].mtu)
    set_mtu(1300)

    sent = stream.send(1400, is_segmented=True)

    # The daemon makes the fragments, so the short datagram may overtake them.
    assert {host: sorted(each) for host, each in stream.receive().items()} == dict.fromkeys(
        MEMBERS, sorted(sent)
    )


@pytest.mark.parametrize("host", MEMBERS)
def test_tcp_crosses_an_lsp_in_batches(net, host):
    with net.lab.inside(host):
        server = net.undo.enter_context(socket.create_server(("", 0)))
    with net.lab.inside("src"):
        address = net.lab.address(host), server.getsockname()[1]
        client = net.undo.enter_context(socket.create_connection(address, 10))
    peer, data = net.undo.enter_context(server.accept()[0]), Random(1).randbytes(30_000)
    frames = tap(net, "r2", "r1", lambda frame: len(frame) * (frame[12:14] == b"\x88\x47"))

    for _ in range(3):
        client.sendall(data)
        assert peer.recv(len(data), socket.MSG_WAITALL) == data

    assert max(frames()) > 2000
    retransmissions = client.getsockopt(socket.IPPROTO_TCP, socket.TCP_INFO, 104)[100:]
    assert int.from_bytes(retransmissions, sys.byteorder) < 5  # a lost batch would take many


def test_show_says_where_batches_go_and_why_not(net):
    assert row(net, "r1", "src") == {
        "interface": port(net, "r1", "src"),
        "role": "edge",
        "gathers": True,
        "sends_batches": True,
        "why_not": None,
    }
    assert row(net, "r2", "r4")["why_not"] == "10.255.0.4 takes no batches"
    assert row(net, "r4", "r2")["why_not"] == "batching is off in the config"
    assert "leads to a bridge" in row(net, "r2", "lan")["why_not"]


@pytest.mark.parametrize("kind", ["impaired", "shaped"])
def test_a_link_gets_single_packets_while_it_is(net, kind):
    def set_link(is_on):
        if kind == "impaired":
            net.impair("r2", "r3", delay=0.001 * is_on)
        else:
            capacity = {"role": "core", "capacity": "1gbit" if is_on else None}
            net.reload("r2", {"interfaces": {port(net, "r2", "r3"): capacity}})
        net.run_until(lambda: row(net, "r2", "r3")["sends_batches"] != is_on)

    [stream], lengths = flowing(net, ("ssm", 4)), tap(net, "r3", "r2")

    set_link(True)
    stream.check(1000, is_segmented=True)
    assert max(lengths()) < 1600
    assert kind in row(net, "r2", "r3")["why_not"]

    set_link(False)
    net.run_until(lambda: stream.check(1000, is_segmented=True) and max(lengths()) > 2000)


def settings(net):
    """Tell whether r1 has the gathering device, GRO on its card, and no limit on its core."""
    ethtool, core = tool("ethtool"), port(net, "r1", "r2")
    assert "receive-offload: on" not in run_in_r1(net, f"{ethtool} -k {port(net, 'r1', 'src')}")
    return [
        "lsrd-gather" in run_in_r1(net, "ip link"),
        "rx-udp-gro-forwarding: on" in run_in_r1(net, f"{ethtool} -k {CARD}"),
        "gso_max_segs 1 " not in run_in_r1(net, f"ip -d link show {core}"),
    ]


def test_a_senders_batch_does_not_overtake_single_datagrams_and_alone_it_is_not_held(net):
    def gathered():
        (link,) = json.loads(run_in_r1(net, "ip -j -s link show lsrd-gather"))
        return link["stats64"]["tx"]["packets"]

    [stream] = flowing(net, ("ssm", 4))
    sent = [bytes([number]) * 100 for number in range(BURST)]
    stream.sender.setsockopt(socket.IPPROTO_UDP, UDP_SEGMENT, 100)
    for _ in range(10):
        for data in *sent[:5], b"".join(sent[5:]):
            stream.sender.send(data)
        assert stream.receive() == dict.fromkeys(MEMBERS, sent)

    before = gathered()
    stream.check(100, is_segmented=True)
    assert gathered() == before > 0


def test_a_full_gathering_device_loses_nothing(net):
    def set_interval(seconds):
        with net.lab.inside("r1"):
            offloads.set_polling(socket.if_nametoindex("lsrd-timer"), seconds)

    def forwarded():
        return sum(e["packets"] for e in net.show("r1", "trees") if e["group"] == str(stream.group))

    [stream] = flowing(net, ("ssm", 4))
    stream.sender.setsockopt(socket.SOL_SOCKET, SNDBUFFORCE, 1 << 24)
    before = forwarded()
    net.undo.callback(set_interval, gatherer.INTERVAL)
    set_interval(0.2)

    sent = sum(len(stream.send(64, is_segmented=False)) for _ in range(20))

    net.run_until(lambda: forwarded() == before + sent)


def test_a_deleted_gathering_device_is_made_again(net):
    [stream], lengths = flowing(net, ("ssm", 4)), tap(net, "r3", "r2")

    run_in_r1(net, "ip link del lsrd-gather")

    net.run_until(stream.flows)
    net.run_until(lambda: stream.check(1000) and max(lengths()) > 2000)


def test_a_reload_turns_it_off_and_on_and_the_neighbour_follows(net):
    [stream] = flowing(net, ("ssm", 4))
    for is_on in False, True:
        net.reload("r1", {"batching": is_on})

        net.run_until(lambda: row(net, "r2", "r1")["sends_batches"] == is_on)  # noqa: B023
        assert settings(net) == 3 * [is_on]
        stream.check(1000, is_segmented=True)


def test_every_setting_is_put_back_after_a_kill(net):
    as_found = [False, False, True]
    net.kill("r1")
    assert settings(net) == 3 * [True]
    with net.lab.inside("r1"):
        subprocess.run([sys.executable, "-m", "lsrd", "cleanup"], check=True, capture_output=True)
    assert settings(net) == as_found

    net.start("r1")
    net.run_until(lambda: settings(net) == 3 * [True])
    net.kill("r1")
    net.start("r1")  # this daemon finds the settings changed, and must still know what they were
    net.run_until(lambda: row(net, "r1", "r2")["sends_batches"])
    net.stop("r1")
    assert settings(net) == as_found
    net.start("r1")


def test_the_simulator_says_that_it_ignores_the_key():
    net = Network(from_sketch("a-r1-b"), config={"batching": True})

    assert "r1: the simulator makes no batches" in net.plan.notes

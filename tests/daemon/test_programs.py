"""Tests that programs on a router can send and listen with plain sockets, as on a host."""

import socket
import struct
from collections import Counter
from contextlib import ExitStack, suppress
from dataclasses import replace
from ipaddress import ip_address, ip_interface
from itertools import count, product
from pathlib import Path

import pytest

from lsrd.errors import Failure
from lsrd.sim import from_sketch
from lsrd.traffic.sockets import set_membership
from tests.stories import PLANES, built

SKETCH = "a-r1 b-r1 r1-r2 r2-r3 r3-c"
ROUTERS = "r1", "r2", "r3"
R2 = "10.255.0.2"
MODES = {
    "dense": "dense",
    "ssm": "ssm",
    "mldp": {"mode": "mldp", "root": "source"},
    "shared": {"mode": "shared", "rp": R2},
    "cbt": {"mode": "cbt", "core": R2},
    "erm": {"mode": "erm", "rp": R2},
    "erm-dense": "erm-dense",
    "erm2": {"mode": "erm2", "manager": R2},
    "bier": "bier",
}
NUMBERS = {mode: number for number, mode in enumerate(MODES, 1)}


def config_of(modes):
    """Return a config in which the nth mode has 239.n.0.0/16 and ff0e:n::/32."""
    groups = {
        prefix: group_range
        for n, group_range in enumerate(modes.values(), 1)
        for prefix in (f"239.{n}.0.0/16", f"ff0e:{n}::/32")
    }
    return {"groups": groups, "broadcast": {"ports": [7777]}}


CONFIG = config_of(MODES)
JOIN, JOIN_SOURCE = 42, 46


class Site:
    """A lab, and plain sockets in it. An interface is named by the node that it leads to."""

    def __init__(self, network, undo):
        self.net, self._undo = network, undo
        self._serials = count(1)

    def group(self, mode, version):
        n, serial = NUMBERS[mode], next(self._serials)
        text = f"239.{n}.{serial // 256}.{serial % 256}" if version == 4 else f"ff0e:{n}::{serial}"
        return ip_address(text)

    def interface(self, node, toward):
        return next(
            each
            for each in self.net.plan.interfaces[node].values()
            if toward in (other.node for other in each.segment.attachments)
        )

    def address(self, node, toward, version):
        if toward != "lo":
            return self.interface(node, toward).address_for(self.group("dense", version))
        return self.net.plan.router_ids[node] if version == 4 else ip_address(f"fd09::{node[1]}")

    def open(self, node, toward, group):
        """Return a UDP socket, and the interface's index. With None, the kernel chooses."""
        name = toward if toward in (None, "lo") else self.interface(node, toward).name
        family = socket.AF_INET if group.version == 4 else socket.AF_INET6
        with self.net.lab.inside(node):
            opened = socket.socket(family, socket.SOCK_DGRAM | socket.SOCK_NONBLOCK)
            return self._undo.enter_context(opened), socket.if_nametoindex(name) if name else 0


class Stream:
    """A sender of numbered datagrams, and its listeners."""

    def __init__(self, site, group, node, by, source=None, port=5000, size=40):
        self._site, self.group, self._port, self._size = site, group, port, size
        self._name = f"{group} from {node} by {by}"
        self._sender, index = site.open(node, by, group)
        self.sent, self.heard = 0, {}
        option = self._sender.setsockopt
        if group.version == 6:
            option(socket.IPPROTO_IPV6, socket.IPV6_MULTICAST_HOPS, 16)
            option(socket.IPPROTO_IPV6, socket.IPV6_MULTICAST_IF, index)
        else:
            option(socket.SOL_SOCKET, socket.SO_BROADCAST, 1)
            option(socket.IPPROTO_IP, socket.IP_MULTICAST_TTL, 16)
            option(socket.IPPROTO_IP, socket.IP_MULTICAST_IF, struct.pack("8xI", index))
        if source:
            self._sender.bind((str(source), 0))
        self._sender.connect((str(group), port))
        self.source = ip_address(self._sender.getsockname()[0])

    def listen(self, node, on=None, names_source=False):
        listener, index = self._site.open(node, on, self.group)
        listener.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
        listener.bind((str(self.group), self._port))
        if self.group.is_multicast:
            option = JOIN_SOURCE if names_source else JOIN
            set_membership(listener, option, index, self.group, *[self.source] * names_source)
        self.heard[f"{self._name} at {node} on {on}", listener] = Counter()
        return listener

    def send(self):
        self._sender.send(self.sent.to_bytes(4).ljust(self._size))
        self.sent += 1

    def faults(self, numbers):
        """Yield each listener that has not had each of these datagrams exactly once."""
        for (name, listener), heard in self.heard.items():
            with suppress(BlockingIOError):
                while data := listener.recv(9000):
                    heard[int.from_bytes(data[:4])] += len(data) == self._size
            if any(heard[number] != 1 for number in numbers):
                yield name, [heard[number] for number in numbers]


def assert_each_arrives_once(site, *streams, datagrams=3):
    """Send until every listener has had a datagram, and then check the next ones."""
    net = site.net

    def send_and_check(sends):
        for stream in streams * sends:
            stream.send()
        net.settle()
        return faults(sends)

    def faults(last):
        return dict(each for s in streams for each in s.faults(range(s.sent - last, s.sent)))

    with suppress(Failure):  # what follows says more
        net.run_until(lambda: not send_and_check(1))
    send_and_check(datagrams)
    with suppress(Failure):
        net.run_until(lambda: not faults(datagrams), within=3)
    net.drain(0.05)  # a late duplicate has its chance
    assert not faults(datagrams)


def with_ipv6_loopbacks(topology):
    nodes = {
        name: replace(node, loopbacks=(ip_interface(f"fd09::{name[1]}/128"),))
        for name, node in topology.nodes.items()
        if name.startswith("r")
    }
    return replace(topology, nodes={**topology.nodes, **nodes})


@pytest.fixture(scope="module", params=PLANES)
def lab(request):
    topology = with_ipv6_loopbacks(from_sketch(SKETCH))
    without_an_edge = {"r2": {"bier": {"id": 9}}}
    with built(request.param, topology, CONFIG, without_an_edge, ipv6=True) as net:
        yield net


@pytest.fixture
def site(lab):
    with ExitStack() as undo:
        yield Site(lab, undo)


def test_a_sender_on_a_router_loses_not_even_its_first_datagram(site):
    streams = [Stream(site, site.group(mode, 4), "r2", "lo") for mode in ("dense", "shared")]
    # No program has sent by these interfaces yet, so they have no tap.
    streams.append(Stream(site, site.group("dense", 4), "r2", "r1"))
    streams.append(Stream(site, site.group("dense", 6), "r1", "b"))
    for stream in streams:
        stream.listen("c")
    site.net.run_until(lambda: len(site.net.show("r3", "groups")) == len(streams))
    assert not site.net.show("r2", "groups")

    for stream in streams:
        stream.send()

    site.net.run_until(lambda: not any(any(each.faults([0])) for each in streams))


@pytest.mark.parametrize("mode", MODES)
def test_programs_send_and_listen_on_any_interface(site, mode):
    streams = []
    ways = [  # the sender's node, its interface and that of its address; where the routers join
        ("a", None, "r1", ("a", "r1", "c")),
        ("r1", "a", "a", ("lo", "r3", "r2")),
        ("r1", "b", "a", (None, None, None)),
        ("r1", "a", "lo", ("a", "lo", "lo")),
        ("r2", "r3", "lo", ("r2", "r1", "r2")),
    ]
    for version, (node, by, owner, joins) in product((4, 6), ways):
        source = site.address(node, owner, version)
        streams.append(Stream(site, site.group(mode, version), node, by, source))
        for place in ("a", None), ("b", None), ("c", None), *zip(ROUTERS, joins, strict=True):
            streams[-1].listen(*place, names_source=mode in ("ssm", "mldp"))

    assert_each_arrives_once(site, *streams)


def test_a_sender_that_names_no_interface_sends_large_datagrams_from_the_router_id(site):
    stream = Stream(site, site.group("dense", 4), "r1", None, size=4000)
    for node in "a", "r1", "r3", "c":
        stream.listen(node)

    assert_each_arrives_once(site, stream)
    assert stream.source == site.net.plan.router_ids["r1"]


def test_listeners_on_several_interfaces_each_get_one_copy(site):
    stream = Stream(site, site.group("dense", 4), "a", None)
    for place in ("r1", "a"), ("r1", "lo"), ("r3", "c"), ("r3", "r2"), ("r3", "lo"):
        stream.listen(*place)

    assert_each_arrives_once(site, stream)


@pytest.mark.parametrize(("version", "on"), list(product((4, 6), ("lo", "r3"))))
def test_a_source_specific_join_is_seen_behind_a_newer_any_source_one(site, version, on):
    streams = [Stream(site, site.group(mode, version), "a", None) for mode in ("ssm", "dense")]
    for stream, names_source in zip(streams, (True, False), strict=True):
        stream.listen("r2", on, names_source)

    assert_each_arrives_once(site, *streams)


def test_a_listener_at_the_sources_edge_needs_no_tree_of_its_own(site):
    stream = Stream(site, site.group("ssm", 4), "a", None)
    stream.listen("r1", "a")  # the mode ignores a join that names no source
    stream.listen("c", names_source=True)

    assert_each_arrives_once(site, stream)


def test_a_strict_reverse_path_filter_does_not_silence_a_listener(site):
    with site.net.lab.inside("r3"):
        Path("/proc/sys/net/ipv4/conf", site.interface("r3", "c").name, "rp_filter").write_text("1")
    stream = Stream(site, site.group("dense", 4), "a", None)
    stream.listen("r3", "c")

    assert_each_arrives_once(site, stream)


@pytest.mark.parametrize(("node", "by"), [("a", "r1"), ("r1", "a"), ("r2", "lo")])
def test_programs_send_and_hear_broadcasts_to_a_listed_port(site, node, by):
    source = site.address(node, by, 4)
    stream = Stream(site, ip_address("255.255.255.255"), node, by, source, port=7777)
    for listener in "b", "c", *ROUTERS:
        stream.listen(listener)

    assert_each_arrives_once(site, stream)


def test_a_closed_socket_leaves_the_tree(site):
    def joined():
        rows = site.net.show("r2", "groups")
        return [(row["interface"], row["sources"]) for row in rows if row["group"] == group]

    stream = Stream(site, site.group("ssm", 4), "a", None)
    group, listener = str(stream.group), stream.listen("r2", "r3", names_source=True)
    assert_each_arrives_once(site, stream)
    assert joined() == [("lo", [str(stream.source)])]

    listener.close()

    site.net.run_until(lambda: not joined())
    site.net.run_until(lambda: all(row["group"] != group for row in site.net.show("r1", "trees")))


@pytest.mark.live
def test_a_listener_on_a_shared_lan_is_served_by_its_dr_and_answers_its_own_routers_queries():
    sketch = "a-r1 r1-r2 r1-r3 r2-lan r3-lan lan-c"
    timers = {"igmp": {"query-interval": "1s", "response-interval": "100ms"}}
    with built("ebpf", sketch, timers) as net, ExitStack() as undo:
        site = Site(net, undo)
        querier = min(("r2", "r3"), key=lambda router: site.interface(router, "c").address)
        with net.lab.inside("c"):
            wire = undo.enter_context(socket.socket(socket.AF_PACKET, socket.SOCK_DGRAM, 0x0008))
        wire.setblocking(False)
        stream = Stream(site, site.group("dense", 4), "a", None)
        stream.listen(querier, "c")

        def hears_an_answer():
            """The record MODE_IS_EXCLUDE is sent only in answer to a query (RFC 3376, 4.2.12)."""
            with suppress(BlockingIOError):
                while not wire.recv(99).endswith(b"\2\0\0\0" + stream.group.packed):
                    pass
                return True

        net.run_until(hears_an_answer)
        assert_each_arrives_once(site, stream)

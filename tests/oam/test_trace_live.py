"""Runs the `lsrd trace` command in one live lab, which each test breaks in a different way."""

import socket
import subprocess
import threading
from contextlib import contextmanager

import pytest

from tests.command import lsrd, lsrd_json
from tests.interop.networks import built
from tests.needs import eventually, tool

pytestmark = pytest.mark.live

ERM2 = "239.5.0.1"


@pytest.fixture(scope="module")
def net():
    """Yield the lab. Its r4 has no BLAC, because it lies beyond a router that is not lsrd."""
    sketch = "src-r1-r2-r3-h1 r3-frr1-r4-far r4-h4"
    config = {"groups": {ERM2: {"mode": "erm2", "manager": "10.255.0.1"}}}
    with built(sketch, config=config, routers={"r4": {"blac": {"role": "none"}}}) as net:
        yield net


def traced(net, group, source="src", at="r3"):
    with net.lab.inside(at):
        return lsrd_json("trace", net.lab.address(source), group, "--interval", "300ms")


def finds(net, group, *expected, **how):
    """Repeat a trace until the fault has taken effect and is found."""
    names = {str(address): name for name, address in net.plan.router_ids.items()}
    seen = []

    def found():
        findings = traced(net, group, **how)["findings"]
        seen[:] = [(each["hop"], names.get(each["router"]), each["cause"]) for each in findings]
        print(findings)
        return seen == list(expected)

    eventually(found, within=20)


@contextmanager
def streaming(net, group, host="src", member="h1", **how):
    if member:
        net.listen(member, group)
    stream = net.stream(host, group, rate=50, **how)
    yield
    stream.stop()


@contextmanager
def changed(net, node, change, undo):
    def ip(words):
        with net.lab.inside(node):
            subprocess.run([tool("ip"), *words.split()], check=True)

    ip(change)
    try:
        yield
    finally:
        ip(undo)


def test_a_sound_stream_as_text(net):
    source = net.lab.address("src")
    with streaming(net, "239.1.0.1"):
        net.flows_to(net.members[-1])
        with net.lab.inside("r3"):
            head, *hops, _, verdict = lsrd("trace", source, "239.1.0.1").stdout.splitlines()
        label = str(net.labels("r2")[source, "239.1.0.1"])

    assert head.split()[:3] == ["HOP", "ROUTER", "MODE"]
    assert hops[1].split()[:8] == ["1", "10.255.0.2", "dense", "eth1", label, "eth2", "6,", label]
    assert [int(hop.split()[-2]) > 0 for hop in hops] == [True] * 3
    assert verdict == f"({source}, 239.1.0.1) reaches this router"


def test_through_an_lsp_as_a_scenario_asks(net):
    with streaming(net, ERM2):
        net.flows_to(net.members[-1])
        trace = net.trace("r3", "src", ERM2, interval=0.3)
    assert [hop["router"] for hop in trace["hops"]] == ["10.255.0.3", "10.255.0.1"]
    assert trace["hops"][1]["out_labels"][-1] == trace["hops"][0]["in_label"]


def test_ttl_1(net):
    with streaming(net, "239.1.0.2", ttl=1):
        finds(net, "239.1.0.2", (2, "r1", "ttl"))


def test_pruned_for_want_of_a_member(net):
    with streaming(net, "239.1.0.3", member=None):
        finds(net, "239.1.0.3", (2, "r1", "pruned"), (0, "r3", "no-member"))


def test_no_route(net):
    source = net.lab.address("src")
    with changed(net, "r2", f"route add unreachable {source}", f"route del unreachable {source}"):
        finds(net, "239.1.0.1", (1, "r2", "no-route"))


@pytest.mark.parametrize(("hop", "router", "interface"), [(1, "r2", "eth2"), (0, "r3", "eth1")])
def test_mtu_at_either_end_of_a_link(net, hop, router, interface):
    link, mtu = f"link set {interface} mtu", net.plan.interfaces[router][interface].mtu
    with changed(net, router, f"{link} 1000", f"{link} {mtu}"), big_datagrams(net, "239.1.0.1"):
        finds(net, "239.1.0.1", (hop, router, "mtu"))


@contextmanager
def big_datagrams(net, group):
    with net.lab.inside("src"):
        sender = socket.socket(type=socket.SOCK_DGRAM)  # Linux sets DF by default
    sender.setsockopt(socket.IPPROTO_IP, socket.IP_MULTICAST_TTL, 16)
    done = threading.Event()

    def send():
        while not done.wait(0.02):
            sender.sendto(bytes(1400), (group, 9))

    thread = threading.Thread(target=send)
    thread.start()
    try:
        yield
    finally:
        done.set()
        thread.join()
        sender.close()


def test_no_blac(net):
    with streaming(net, "239.1.0.4", host="far", member="h4"):
        finds(net, "239.1.0.4", (0, "r4", "no-blac"), source="far", at="r4")


def test_it_stops_at_frr(net):
    net.listen("h1", "232.1.0.1", source="far")
    with net.lab.inside("r3"):
        words = "trace", net.lab.address("far"), "232.1.0.1", "--interval", "100ms"
        eventually(lambda: "PIM Hellos" in lsrd(*words).stdout)
        *_, finding, sent, received = lsrd(*words).stdout.splitlines()
    assert finding.startswith(f"hop 1, not-lsrd: {net.plan.interfaces['frr1']['eth1'].address} ")
    assert sent.split(":")[1].strip() == "a Join that asks for plain IP"
    assert received.split(":")[1].strip() == "PIM Hellos, and 0 packets of the stream"


def test_bad_input(net):
    with net.lab.inside("r3"):
        assert "source first" in lsrd("trace", "239.1.0.1", "10.1.1.2", status=2).stderr
        assert "not an IPv4 or IPv6" in lsrd("trace", "src", "239.1.0.1", status=2).stderr
    with net.lab.inside("h1"):
        assert "no lsrd runs" in lsrd("trace", "10.1.1.2", "239.1.0.1", status=1).stderr


def test_a_dead_daemon(net):
    net.kill("r2")
    finds(net, "239.1.0.1", (1, "r2", "dead-daemon"))

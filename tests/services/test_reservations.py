"""Tests bandwidth reservations: their admission, and the queues that guarantee their rates."""

import json
import socket
import subprocess
from dataclasses import replace
from math import ceil

import pytest
from scapy.contrib.mpls import MPLS
from scapy.layers.inet import IP, UDP
from scapy.layers.l2 import Ether

from lsrd.errors import BadInput, Failure
from lsrd.lab.live_network import play_live
from lsrd.scenario.script import read_scenario
from lsrd.sim import from_sketch, simulate
from tests.command import lsrd, lsrd_json
from tests.needs import eventually, tool
from tests.stories import Virtual

LINE = "src-r1-r2-h1"
VIDEO, NOISE = "239.1.1.1", "239.2.2.2"
SIZE = 1200
FRAME = 8 * (SIZE + 50)
"""Bits on a core link, with UDP, IP, two labels and Ethernet."""
PART = 240
"""A little fewer frames than the shortest queue holds."""


def shaped(capacity="10Mbit/s", interface="eth2", role="core", **more):
    return {"interfaces": {interface: {"role": role, "capacity": capacity}}, **more}


def reservation(rate, group=VIDEO, **more):
    return {"group": group, "interface": "eth2", "rate": rate, **more}


def offer(net, group, mbit, seconds=None):
    rate = mbit * 1e6 / FRAME
    return net.stream("src", group, rate=rate, size=SIZE, count=seconds * rate if seconds else 1e9)


def fill(net, mbit=15):
    """Start a competing stream, and wait until the link drops some of it."""
    member = net.listen("h1", NOISE)
    stream = offer(net, NOISE, mbit)
    net.run_until(lambda: member.tally.lost)
    return stream, member


def loss(net, member, mbit=4, seconds=3):
    """Send at this rate for so long, and return the fraction that is lost.

    A live sender or daemon that has waited for a CPU catches up in one burst. So there the stream
    is sent in parts, each of which fits in a class's queue.
    """
    parts = 1 if isinstance(net, Virtual) else ceil(seconds * mbit * 1e6 / FRAME / PART)
    streams = [send_through(net, member, mbit, seconds / parts) for _ in range(parts)]
    return sum(len(member.missing(each)) for each in streams) / sum(each.sent for each in streams)


def send_through(net, member, mbit, seconds):
    """Send a stream and then a probe. Once the probe arrives, the stream has left the queue."""
    stream = offer(net, VIDEO, mbit, seconds)
    net.run_until(lambda: not stream.running, within=30)
    probe = net.stream("src", VIDEO, rate=50)
    net.run_until(lambda: member.heard(probe))
    probe.stop()
    return stream


def resources(net, router="r1"):
    rows = net.show(router, "trees")
    return {(row["group"], way["resource"]) for row in rows for way in row["out"]}


def tc(net, line):
    with net.lab.inside("r1"):
        return subprocess.check_output([tool("tc"), *line.split()], text=True)


def bytes_in(net, minor):
    statistics = tc(net, f"-s class show dev eth2 classid 6456:{minor}")
    return int(statistics.split("Sent ")[1].split()[0])


def root_qdisc(net):
    [root] = json.loads(tc(net, "-j qdisc show dev eth2 root"))
    return root["kind"]


def test_a_reserved_tree_crosses_a_full_link_and_an_unreserved_one_does_not(
    network, record_property
):
    net = network(LINE, routers={"r1": shaped()})
    member = net.listen("h1", VIDEO)
    fill(net)

    net.reserve("r1", "r2", "4Mbit/s", VIDEO)
    reserved = loss(net, member)
    net.release("r1", "r2", VIDEO)
    unreserved = loss(net, member)

    record_property("loss", (reserved, unreserved))
    assert reserved < 0.01
    assert unreserved > 0.1


def test_a_tree_that_offers_too_much_starves_neither_hellos_nor_the_rest(network):
    quick = {"neighbors": {"hello-interval": "200ms", "hold-time": "2s"}}
    config = shaped("1Mbit/s", reservations=[reservation("500kbit/s", NOISE)])
    net = network(LINE, quick, {"r1": config})
    member = net.listen("h1", VIDEO)
    fill(net, 5)

    assert loss(net, member, mbit=0.35, seconds=1) == 0
    flood, states = offer(net, VIDEO, 5, seconds=3), set()
    net.run_until(
        lambda: states.add(net.show("r2", "neighbors")[0]["state"]) or not flood.running, within=30
    )
    assert states == {"up"}


def test_a_reservation_outlives_a_prune_and_a_graft(network):
    net = network(LINE, routers={"r1": shaped(reservations=[reservation("4Mbit/s")])})
    [context] = [row["resource"] for row in net.show("r1", "reservations")]
    member = net.listen("h1", VIDEO)
    net.stream("src", VIDEO, rate=50)
    net.flows_to(member)
    assert resources(net) == {(VIDEO, context)}

    net.leave(member)
    net.run_until(lambda: not resources(net))
    assert [row["trees"] for row in net.show("r1", "reservations")] == [0]

    member = net.listen("h1", VIDEO)
    net.flows_to(member)
    assert resources(net) == {(VIDEO, context)}
    fill(net)
    assert loss(net, member, seconds=1) < 0.01


def test_admission_and_what_a_reload_keeps(network):
    net = network(LINE, routers={"r1": shaped(reservations=[reservation("4Mbit/s")])})

    def rates():
        return {
            row["group"]: (row["rate"], row["origin"]) for row in net.show("r1", "reservations")
        }

    with pytest.raises(BadInput, match="only 5Mbit/s is free, of the 9Mbit/s"):
        net.reserve("r1", "r2", 5_000_001, NOISE)
    with pytest.raises(BadInput, match="eth1 has no capacity"):
        net.reserve("r1", "src", "1Mbit/s")
    with pytest.raises(BadInput, match="nothing is reserved"):
        net.release("r1", "r2", NOISE)
    assert rates() == {VIDEO: (4e6, "config")}

    net.reserve("r1", "r2", "5Mbit/s", NOISE)
    net.reserve("r1", "r2", "3Mbit/s", VIDEO)  # its old rate does not count against it
    with pytest.raises(BadInput, match="no room for what `lsrd reserve` has reserved"):
        net.reload("r1", shaped("9Mbit/s"))
    assert rates() == {VIDEO: (3e6, "command"), NOISE: (5e6, "command")}

    net.reload("r1", shaped("20Mbit/s"))
    assert rates() == {VIDEO: (4e6, "config"), NOISE: (5e6, "command")}
    net.reload("r1", {"reservations": []})
    assert rates() == {NOISE: (5e6, "command")}


@pytest.mark.parametrize("group", ["239.1.1.1", "232.1.1.1", "255.255.255.255"])
def test_in_any_mode_a_source_has_its_own_context_before_its_groups(virtual, group):
    config = {"broadcast": {"ports": [9999]}}
    net = virtual(f"{LINE} b-r1 c-r1", config, {"r2": shaped(role="edge")})
    net.reserve("r2", "h1", "1Mbit/s", group)
    net.reserve("r2", "h1", "1Mbit/s", group, source="src")
    for host in "src", "b", "c":
        net.join("h1", group, source=None if group.startswith("255") else host)
        net.stream(host, group)
    net.run(1)

    own = str(net.streams[0].source)
    rows = net.show("r2", "reservations")
    assert {row["source"]: row["trees"] for row in rows} == {None: 2, own: 1}


@pytest.mark.parametrize(
    ("offered", "delivered"),
    [((0.1, 20), (0.1, 9.9)), ((20, 1), (9, 1)), ((20, 20), (4.5, 5.5))],
    ids=["the rest borrows", "the tree borrows", "each has its own"],
)
def test_what_one_class_leaves_another_borrows(network, offered, delivered):
    """The test runs at a fifth of these rates, to save CPU."""
    net = network(LINE, routers={"r1": shaped("2Mbit/s", reservations=[reservation("800kbit/s")])})
    members = [net.listen("h1", group) for group in (VIDEO, NOISE)]
    streams = {m: offer(net, m.group, mbit / 5) for m, mbit in zip(members, offered, strict=True)}
    # Full queues keep the link busy while a live sender waits for a CPU.
    greedy = [member for member, mbit in zip(members, offered, strict=True) if mbit > 10]
    net.run_until(lambda: all(streams[m].sent - m.tally.received > PART for m in greedy))

    before = [member.tally.received for member in members]
    net.run_until(lambda: sum(member.tally.received for member in members) > sum(before) + 300)

    got = [member.tally.received - n for member, n in zip(members, before, strict=True)]
    assert [10 * each / sum(got) for each in got] == pytest.approx(delivered, abs=0.5)


def test_a_links_bandwidth_is_its_capacity_even_when_it_is_full_already(network):
    topology = from_sketch(LINE)
    first, slow, last = topology.links
    net = network(replace(topology, links=(first, replace(slow, bandwidth=10e6), last)))
    member = net.listen("h1", VIDEO)
    fill(net)

    net.reserve("r1", "r2", "4Mbit/s", VIDEO)

    held_up = net.stopwatch()
    assert loss(net, member, seconds=1) < 0.01
    assert member.heard(net.streams[1]).mean_delay < 0.15 + held_up()


SCENARIO = {
    "network": {"bandwidth": "10Mbit/s"},
    "duration": "2s",
    "events": [
        {"join": "h1"},
        {"reserve": ["r1", "r2"], "rate": "4Mbit/s", "source": "src"},
        {"at": "500ms", "stream": "src", "count": 5},
        {"at": "1500ms", "show": "reservations", "router": "r1"},
        {"at": "1500ms", "release": ["r1", "r2"], "source": "src"},
        {"at": "1500ms", "show": "reservations", "router": "r1"},
    ],
}


def test_one_scenario_reserves_live_as_in_virtual_time(live):
    played = play_live(read_scenario(SCENARIO), live(LINE).lab)
    simulated = simulate(from_sketch(LINE), SCENARIO)

    assert played["dumps"] == simulated["dumps"]
    assert [[row["trees"] for row in dump["rows"]] for dump in played["dumps"]] == [[1], []]


def test_the_command(live):
    net = live(LINE, routers={"r1": shaped()})
    member = net.listen("h1", VIDEO)
    net.stream("src", VIDEO)
    net.flows_to(member)

    with net.lab.inside("r1"):
        done = lsrd("reserve", VIDEO, "eth2", "4Mbit/s")
        assert done.stdout == "reserved 4Mbit/s for (*, 239.1.1.1) on eth2\n"
        lsrd("reserve", VIDEO, "eth2", "2.5mbit")
        assert "2500Kbit" in tc(net, "class show dev eth2 classid 6456:100")
        assert "2.5Mbit/s  6456:100" in lsrd("show", "reservations").stdout
        assert "]@6456:100" in lsrd("show", "trees").stdout
        for words, cause in [
            (f"{NOISE} eth2 7Mbit/s", "does not fit: only 6.5Mbit/s is free"),
            (f"{NOISE} eth2 7", 'rate: "7" is not a bandwidth'),
            (f"{NOISE} eth9 1Mbit/s", "eth9 is not under `interfaces`"),
            ("10.0.0.1 eth2 1Mbit/s", "group: 10.0.0.1 is not a group"),
            (f"{NOISE} eth2", "give either a rate"),
            (f"{VIDEO} eth2 --release --source 10.9.9.9", "nothing is reserved for (10.9.9.9,"),
        ]:
            assert cause in lsrd("reserve", *words.split(), status=2).stderr
        lsrd("reserve", VIDEO, "eth2", "--release")
        assert lsrd_json("show", "reservations") == []
    assert "6456:100" not in tc(net, "class show dev eth2")


def test_the_kernels_own_control_traffic_has_its_classes_and_marked_data_does_not(live):
    net = live("src-r1-h1", routers={"r1": shaped(role="edge")})
    member = net.listen("h1", VIDEO)

    def send_marked(node, address):
        with net.lab.inside(node), socket.socket(type=socket.SOCK_DGRAM) as sender:
            sender.setsockopt(socket.IPPROTO_IP, socket.IP_TOS, 0xC0)
            sender.setsockopt(socket.IPPROTO_IP, socket.IP_MULTICAST_TTL, 8)
            sender.sendto(bytes(1000), (address, member.port))

    send_marked("src", VIDEO)
    eventually(lambda: bytes_in(net, 2))
    send_marked("r1", net.lab.address("h1"))  # after an ARP request
    eventually(lambda: bytes_in(net, 6))

    assert (bytes_in(net, 2), bytes_in(net, 6)) == (1042, 1042)


def test_a_message_that_passes_through_in_an_lsp_is_control_traffic(live):
    net = live("r2-r1-r3-r4", {"ldp": {}}, {"r1": shaped()})
    ours, theirs = (net.plan.interfaces[router]["eth1"] for router in ("r2", "r1"))

    def lsps_toward_r3():
        rows = net.show("r1", "trees")
        return [
            row
            for row in rows
            if row["label"] and row["out"] and row["out"][0]["interface"] == "eth2"
        ]

    # One is swapped and one is popped.
    net.run_until(lambda: {len(row["out"][0]["labels"]) for row in lsps_toward_r3()} == {0, 1})
    lsps, before = lsps_toward_r3(), bytes_in(net, 7)
    with net.lab.inside("r2"), socket.socket(socket.AF_PACKET, socket.SOCK_RAW) as sender:
        for lsp in lsps:
            frame = Ether(src=ours.mac.hex(":"), dst=theirs.mac.hex(":"))
            frame /= MPLS(label=lsp["label"], s=0, ttl=9) / MPLS(label=4, ttl=9)
            frame /= IP(src="10.255.0.1", dst="10.255.0.4") / UDP() / bytes(1400)
            sender.sendto(bytes(frame), ("eth1", 0))

    eventually(lambda: bytes_in(net, 7) - before > 1400 * len(lsps))
    assert bytes_in(net, 2) < 1400


def test_the_qdisc_goes_with_the_capacity_and_with_the_daemon_even_after_a_crash(live):
    net = live(LINE, routers={"r1": shaped()})
    assert root_qdisc(net) == "htb"
    tc(net, "qdisc del dev eth2 root")
    eventually(lambda: "ipv6" in tc(net, "filter show dev eth2"))

    net.stop("r1")
    assert root_qdisc(net) == "noqueue"

    net.start("r1")
    net.reserve("r1", "r2", "1Mbit/s")
    net.kill("r1")
    assert "6456:100" in tc(net, "class show dev eth2")
    net.start("r1")
    assert root_qdisc(net) == "htb"
    assert "6456:100" not in tc(net, "class show dev eth2")

    net.reload("r1", shaped("100Gbit/s"))
    assert "rate 100Gbit" in tc(net, "class show dev eth2 classid 6456:1")
    assert "limit 8192p" in tc(net, "qdisc show dev eth2")
    net.reload("r1", shaped(None))
    assert root_qdisc(net) == "noqueue"


def test_a_users_own_qdisc_is_never_replaced(live):
    net = live(LINE, routers={"r1": shaped()})
    tc(net, "qdisc replace dev eth2 root handle 1: pfifo")
    refusal = r"cannot shape eth2: lsrd will not replace its qdisc \(pfifo 1:\)"

    eventually(lambda: "cannot shape eth2" in net.lab.log_path("r1").read_text())
    with pytest.raises(Failure, match=refusal):
        net.reserve("r1", "r2", "1Mbit/s")
    with pytest.raises(Failure, match=refusal):
        net.reload("r1", {})
    assert not net.show("r1", "reservations")
    net.stop("r1")
    with net.lab.inside("r1"):
        done = lsrd("run", "--config", net.lab.config_path("r1"), status=1)

    assert "run `tc qdisc del dev eth2 root`" in done.stderr
    assert [each["kind"] for each in json.loads(tc(net, "-j qdisc show dev eth2"))] == ["pfifo"]

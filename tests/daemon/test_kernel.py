"""Tests lab networks on what only a real kernel has: changing interfaces, limits, and host IGMP."""

import os
import socket
import subprocess
from collections import Counter
from dataclasses import replace
from itertools import combinations
from pathlib import Path

from lsrd.sim import from_sketch
from lsrd.topology.read import read_topology
from lsrd.traffic import Listener, Sender
from tests.frames import datagram, frame
from tests.needs import eventually, tool

IP_MTU_DISCOVER, WITHOUT_DF, WITH_DF = 10, 0, 2


def ip(net, node, line):
    with net.lab.inside(node):
        subprocess.run([tool("ip"), *line.split()], check=True)


def sysctl(net, node, name, value):
    with net.lab.inside(node):
        Path("/proc/sys/net", name).write_text(str(value))


def test_an_interface_that_is_made_later_and_made_again_is_used(live):
    net = live("src-r1-r2 h1", routers={"r2": {"interfaces": {"later": "edge"}}})
    net.stream("src", rate=100)
    namespace = f"/proc/{os.getpid()}/fd/{net.lab.namespace('h1').fd}"

    for _ in range(2):
        ip(net, "r2", f"link add later type veth peer name eth0 netns {namespace}")
        for node, name, address in ("r2", "later", "10.9.0.1/24"), ("h1", "eth0", "10.9.0.2/24"):
            ip(net, node, f"address add {address} dev {name}")
            ip(net, node, f"link set {name} up")
        with net.lab.inside("h1"), Listener("239.1.1.1", interface="eth0") as listener:
            assert listener.receive(5, seconds=10).received == 5
        ip(net, "r2", "link delete later")


def test_forty_edge_links_each_with_a_listener(live):
    net = live("src-r1-r2 " + " ".join(f"r2-h{n}" for n in range(40)))
    members = [net.join(f"h{n}") for n in range(40)]
    net.run_until(lambda: len(net.show("r2", "groups")) == 40)

    net.stream("src", rate=100)
    net.flows_to(*members)

    net.finish(*members)


def test_twenty_five_neighbours_and_forty_groups_with_default_sysctls(live):
    net = live("src-r1 r2-h1 " + " ".join(f"r1-r{n}" for n in range(2, 27)))
    with net.lab.inside("r1"):
        assert Path("/proc/sys/net/ipv4/igmp_max_memberships").read_text() == "20\n"
    groups = [f"239.1.1.{n}" for n in range(1, 41)]
    members = [net.join("h1", group) for group in groups]
    net.run_until(lambda: len(net.show("r2", "groups")) == 40)

    for member in members:  # in turn, since each flood sets all 26 daemons to work
        net.stream("src", member.group, count=5, rate=100)
        net.flows_to(member)

    assert len(net.show("r1", "neighbors")) == 25
    net.finish(*members)


def test_a_host_that_changes_from_igmp_v2_to_v3_and_its_neighbour_both_keep_receiving(live):
    igmp = {"query-interval": "1s", "response-interval": "300ms"}  # a membership lasts 2.3 s
    net = live("src-r1-lan1 lan1-h1 lan1-h2", {"igmp": igmp})
    sysctl(net, "h1", "ipv4/conf/eth1/force_igmp_version", 2)
    members = [net.listen("h1"), net.join("h2")]
    stream = net.stream("src", rate=100)
    net.flows_to(*members)
    assert net.show("r1", "groups")[0]["version"] == 2

    sysctl(net, "h1", "ipv4/conf/eth1/force_igmp_version", 0)
    goal = stream.sent + 2 * 230
    net.run_until(lambda: stream.sent > goal)

    assert net.show("r1", "groups")[0]["version"] == 3
    net.finish(*members)


def test_an_igmp_v1_host_is_served(live):
    net = live("src-r1-h1")
    sysctl(net, "h1", "ipv4/conf/eth1/force_igmp_version", 1)
    member = net.listen("h1")
    net.stream("src", rate=100)
    net.flows_to(member)

    assert net.show("r1", "groups")[0]["version"] == 1


def test_with_mtu_1500_everywhere_only_df_packets_that_cannot_fit_are_lost(live):
    topology = from_sketch("src-r1-r2-h1")
    net = live(replace(topology, links=tuple(replace(each, mtu=1500) for each in topology.links)))
    member = net.listen("h1")

    def send(sizes, discovery):
        for size in sizes:
            with net.lab.inside("src"), Sender("239.1.1.1", size=size - 28) as sender:
                sender.socket.setsockopt(socket.IPPROTO_IP, IP_MTU_DISCOVER, discovery)
                sender.send()

    send([*range(1488, 1501), 4028], WITHOUT_DF)
    net.run_until(lambda: member.tally.received == 14)
    send(range(1488, 1501), WITH_DF)
    net.run_until(lambda: net.drops("r1")["too-big"] == 8 and member.tally.received == 14 + 5)

    warnings = [line for line in net.lab.log_path("r1").read_text().splitlines() if "MTU" in line]
    assert ["dropped" in line for line in warnings] == [False, True]
    assert "eth2 has MTU 1500" in warnings[1]
    assert "set it to 1508 or more" in warnings[1]


def test_an_unknown_label_with_ttl_255_crosses_each_link_of_a_full_mesh_at_most_twice(live):
    net = live("src-r1 r1-r2 " + " ".join(f"r{a}-r{b}" for a, b in combinations(range(2, 7), 2)))
    data = frame(datagram("10.1.1.2", "239.1.1.1", ttl=255), (6, 999), ttl=255)

    with net.lab.capture() as capture:
        with net.lab.inside("r1"), socket.socket(socket.AF_PACKET, socket.SOCK_RAW) as wire:
            wire.sendto(data, ("eth2", 0))
        # Four routers take it from r2, and each drops the copies of the other three.
        eventually(lambda: sum(net.drops(r)["wrong-in-branch"] for r in net.routers) == 12)

    crossings = Counter(each.link for each in capture.frames if each.data[22:] == data[22:])
    assert (len(crossings), max(crossings.values())) == (11, 2)


def test_geant_comes_up_and_delivers_exactly_once(live, public_data):
    net = live(read_topology(public_data / "topologies/Geant2012.graphml"))
    source, *hosts = (f"{router}-host" for router in net.routers)
    members = [net.join(host) for host in hosts]
    net.run_until(lambda: sum(bool(net.show(router, "groups")) for router in net.routers) == 39)

    net.stream(source, rate=50)
    net.flows_to(*members)

    net.finish(*members)


def test_trees_that_rest_on_ldp_survive_a_new_mac_on_a_core_link(live):
    groups = {"232.9.0.0/16": "mldp", "239.9.0.0/16": {"mode": "erm", "rp": "10.255.0.1"}}
    net = live("src-r1-r2-r3-h1", {"groups": groups})
    members = [net.join("h1", "232.9.0.1", source="src"), net.join("h1", "239.9.0.1")]
    for member in members:
        net.stream("src", member.group, rate=50)
    net.flows_to(*members)

    def new_macs_are_known():
        with net.lab.inside("r1"):  # r1's kernel would otherwise keep the old MAC for 40 s
            return "02:00:00:00:00:77" in subprocess.getoutput(f"{tool('ip')} neighbor")

    ip(net, "r2", "link set eth1 address 02:00:00:00:00:77")

    net.run_until(new_macs_are_known)
    goals = {member: member.tally.received + 50 for member in members}
    net.run_until(lambda: all(member.tally.received > goal for member, goal in goals.items()))

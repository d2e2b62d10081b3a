"""Tests that a flood of Joins or Registers from an edge meets a limit, and harms no stream."""

import socket
import subprocess
from ipaddress import ip_address

import pytest

from lsrd.forwarding.mpls import plain_frame
from lsrd.scenario.modes import group_range
from lsrd.sim.customer import packets
from lsrd.sim.customer.messages import Hello, JoinPrune, ListedSource, Register
from lsrd.trees.mode import installed_modes
from tests.frames import datagram
from tests.needs import tool

LIMIT = 20
RANGES = {4: "239.1.0.0/16", 6: "ff0e::/16"}
MODES = [name for name, mode in installed_modes().items() if not mode.carries_broadcasts]
ANY_SOURCE_MODES = [name for name in MODES if not installed_modes()[name].is_source_specific]


def group(number, version=4):
    return ip_address(RANGES[version].partition("/")[0]) + number


def config(mode, version=4):
    limits = {"max-groups": LIMIT}
    return {
        "groups": {RANGES[version]: group_range(mode, lambda: "10.255.0.1")},
        "igmp": limits,
        "mld": limits,
    }


def joins(port, router, source, groups):
    """A frame for each group, from a port to the router's port on the same link."""
    version = source.version
    own, upstream = (each.address if version == 4 else each.link_local for each in (port, router))
    for each in groups:
        message = JoinPrune(upstream, 30, (ListedSource(source, each),))
        yield plain_frame(packets.write(own, packets.ALL_PIM_ROUTERS[version], message), port.mac)


def registers(port, router, source, groups, rp):
    for each in groups:
        message = Register(source, each, datagram(source, each))
        packet = packets.write(port.address_for(each), rp, message)
        yield router.mac + plain_frame(packet, port.mac)[6:]


def flood_a_site(virtual, mode, version, table, frames_of):
    """Streams run into pim1's site, out of it and past it, while pim1 floods r2."""
    net = virtual("src-r1-r2-pim1-box r2-h1", config(mode, version), ipv6=version == 6)
    net.run(2)
    ways = ("src", "box"), ("box", "h1"), ("src", "h1")
    members = [net.join(to, group(n, version), source=at) for n, (at, to) in enumerate(ways, 1)]
    net.run(1)
    for number, (sender, _) in enumerate(ways, 1):
        net.stream(sender, group(number, version), rate=2)
    net.flows_to(*members)
    port, flood = net.ports["pim1"]["eth1"], [group(100 + n, version) for n in range(10 * LIMIT)]

    for frame in frames_of(net, port.attachment, port.peer.attachment, flood):
        port.send(frame)
        net.run(0.01)

    rows = [row for row in net.show("r2", table) if row["state"] != "sent"]
    assert len(rows) == LIMIT
    assert net.drops("r2")["table-full"] == len(flood) - (LIMIT - 1)  # one is a running stream's
    assert net.said("r2", f"raise {'igmp' if version == 4 else 'mld'}.max-groups")
    members.append(net.join("h1", group(4, version), source="src"))
    net.run(1)
    net.stream("src", group(4, version), rate=2)
    net.flows_to(*members)
    net.finish(*members)
    return net


@pytest.mark.parametrize(("mode", "version"), [*((mode, 4) for mode in MODES), ("ssm", 6)])
def test_a_flood_of_joins_meets_the_limit_and_then_expires(virtual, mode, version):
    def frames(net, port, router, groups):
        return joins(port, router, net.address_of("src", groups[0]), groups)

    net = flood_a_site(virtual, mode, version, "pim-joins", frames)

    net.run(30)
    assert len([row for row in net.show("r2", "pim-joins") if row["state"] == "join"]) == 1


@pytest.mark.parametrize(("mode", "version"), [*((m, 4) for m in ANY_SOURCE_MODES), ("dense", 6)])
def test_a_flood_of_registers_meets_the_limit(virtual, mode, version):
    def frames(net, port, router, groups):
        rp = net.plan.rp_addresses["r2"][version == 6]
        return registers(port, router, net.address_of("box", groups[0]), groups, rp)

    flood_a_site(virtual, mode, version, "pim-sources", frames)


@pytest.mark.live
def test_a_daemon_forwards_a_stream_through_both_floods(live):
    rp, behind = ip_address("10.255.9.9"), ip_address("10.77.0.2")
    edge = {"r2": {"interfaces": {"eth3": {"role": "edge", "pim": True}}}}
    net = live("src-r1-r2-h1 r2-noisy", config("dense") | {"pim": {"rp": str(rp)}}, edge)
    port, router = net.plan.interfaces["noisy"]["eth1"], net.plan.interfaces["r2"]["eth3"]
    with net.lab.inside("r2"):
        route = ["route", "add", str(behind), "via", str(port.address)]
        subprocess.run([tool("ip"), *route], check=True)
    member = net.listen("h1", group(1))
    net.stream("src", group(1), rate=20)
    net.flows_to(member)
    flood = [group(100 + n) for n in range(10 * LIMIT)]
    hello = packets.write(port.address, packets.ALL_PIM_ROUTERS[4], Hello(105, 0, 1))
    frames = [
        plain_frame(hello, port.mac),
        *joins(port, router, net.address_of("src"), flood),
        *registers(port, router, behind, flood, rp),
    ]

    def has_met_both_limits():
        for frame in frames:
            link.send(frame)
        joined = [row for row in net.show("r2", "pim-joins") if row["state"] == "join"]
        is_full = len(joined) == len(net.show("r2", "pim-sources")) == LIMIT
        return is_full and net.drops("r2")["table-full"] >= 2000

    with net.lab.inside("noisy"):
        link = socket.socket(socket.AF_PACKET, socket.SOCK_RAW)
    with link:
        link.bind((port.name, 0))
        net.run_until(has_met_both_limits, within=30)

    net.flows_to(member)
    net.finish(member)

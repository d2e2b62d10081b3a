"""Tests broadcast mode: UDP to 255.255.255.255 under label Y, by RPF, RPB and extended RPF."""

import pytest

from tests.frames import parts

EVERYONE = "255.255.255.255"
MESH = "src-r1 r1-r2 r1-r3 r2-r3 r2-r4 r3-r4 r4-r5 r3-r5 r1-h1 r4-h2 r5-lan1 r2-lan1 lan1-h3"


def config(**keys):
    return {"broadcast": {"ports": [9999], **keys}}


@pytest.mark.parametrize("size", [64, 4000])
def test_a_listed_port_reaches_every_lan_once(network, size):
    net = network(MESH, config())
    members = [net.join(host, EVERYONE) for host in ("h1", "h2", "h3")]
    unlisted = net.join("h2", EVERYONE, port=53)
    net.stream("src", EVERYONE, port=53, rate=100, size=size)
    net.stream("src", EVERYONE, rate=100, size=size)
    net.flows_to(*members)

    frames = net.carried("r1", "r2", datagrams=30)

    net.finish(*members)
    assert unlisted.tally.received == 0
    [row] = net.show("r5", "bft")
    assert {tuple(label for label, _, _ in parts(f)[0]) for _, f in frames} == {(5, row["label"])}


def test_no_port_is_listed_by_default(virtual):
    net = virtual(MESH)
    member = net.join("h2", EVERYONE)
    net.stream("src", EVERYONE)
    net.run(2)

    assert (member.tally.received, net.show("r1", "bft")) == (0, [])


@pytest.mark.parametrize(("forwarding", "copies"), [("rpf", 10), ("rpb", 7), ("extended-rpf", 4)])
def test_the_refinements_send_fewer_copies(network, forwarding, copies):
    """For 5 routers and 7 links, RPF sends 2 * 7 - (5 - 1), RPB 7, and extended RPF 5 - 1."""
    net = network(MESH, config(forwarding=forwarding))
    members = [net.join(host, EVERYONE) for host in ("h1", "h2", "h3")]
    net.stream("src", EVERYONE, rate=100)

    def branches():
        rows = [row for r in net.routers for row in net.show(r, "trees") if row["label"]]
        return sum(bool(way["labels"]) for row in rows for way in row["out"])

    net.flows_to(*members)
    net.run_until(lambda: branches() == copies)
    net.finish(*members)


@pytest.mark.parametrize("forwarding", ["rpb", "extended-rpf"])
def test_the_refinements_follow_a_route_change_at_once(virtual, forwarding):
    net = virtual(MESH, config(forwarding=forwarding))
    member = net.join("h2", EVERYONE)
    net.stream("src", EVERYONE, rate=100)
    net.run(1)

    net.cut("r2", "r4")
    net.run(1)

    assert member.tally.lost <= 1
    assert member.duplicates == 0

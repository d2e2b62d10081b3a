"""Tests simulated links that drop frames, in one direction or both, but keep their carrier."""

import pytest

from lsrd.sim import Network, from_sketch, simulate

LINE = from_sketch("src-r1-r2-h1")
TRIANGLE = from_sketch("src-r1-r2-h1 r1-r3-r2")


def both_ways(net, port):
    """Return how many of five unicast datagrams arrive from src at h1, and from h1 at src."""
    ways = ("src", "h1"), ("h1", "src")
    streams = [net.stream(a, to=b, port=port, count=5, rate=100) for a, b in ways]
    net.run(0.2)
    return [stream.receiver.delivered for stream in streams]


@pytest.mark.parametrize(
    ("ends", "kind", "arrived"),
    [
        (("r1", "r2"), "silent", [0, 0]),
        (("r1", "r2"), "one_way", [0, 5]),
        (("r2", "r1"), "one_way", [5, 0]),
        (("r2", "h1"), "one_way", [0, 5]),
    ],
)
def test_a_silent_link_drops_frames_until_it_is_repaired(ends, kind, arrived):
    net = Network(LINE, convergence=2)

    net.cut(*ends, **{kind: True})

    assert both_ways(net, port=7) == arrived
    assert all(port.is_up for ports in net.ports.values() for port in ports.values())
    net.run(2)
    net.repair(*ends, convergence=0)
    net.run(0)
    assert both_ways(net, port=9) == [5, 5]


def test_routes_leave_a_one_way_link_in_both_directions_and_its_subnet_stays_connected():
    net = Network(TRIANGLE)
    [link] = TRIANGLE.links_between("r1", "r2")
    near, far = (net.plan.interfaces[end.node][end.interface] for end in link.ends)

    net.cut("r1", "r2", one_way=True)
    net.run(0.2)

    for one, other in (near, far), (far, near):
        routes = net.router(one.node).host.routes
        assert routes.lookup(net.plan.router_ids[other.node])[0].interface != one.name
        assert routes.lookup(other.address) == ((one.name, None),)


@pytest.mark.parametrize("kind", ["silent", "one-way"])
def test_a_stream_is_out_until_routes_follow_a_silent_failure(kind):
    cut = {"at": "2s", "cut": ["r1", "r2"], kind: True, "convergence": "1s"}
    events = [{"join": "h1"}, {"at": "1s", "stream": "src", "rate": 50}, cut]

    result = simulate(TRIANGLE, {"duration": "5s", "events": events})

    assert 500 <= result["members"][0]["longest_gap_ms"] <= 1100
    assert result["drops"]["link-silent"] >= 25


@pytest.mark.parametrize("ends", [("r1", "r2"), ("r2", "r1")])
def test_tcp_carries_nothing_across_a_link_that_works_one_way(ends):
    timers = {"keepalive-time": "3s", "hold-time": "60s"}
    net = Network(LINE, config={"ldp": timers}, convergence=60)
    net.run(2)
    before = net.messages()["LdpKeepAlive"]
    net.run(2)
    assert net.messages()["LdpKeepAlive"] > before

    net.cut(*ends, one_way=True)
    before = net.messages()["LdpKeepAlive"]
    net.run(2)

    assert net.messages()["LdpKeepAlive"] == before

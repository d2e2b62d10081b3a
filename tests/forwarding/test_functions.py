"""Tests what the forwarder does with the per-packet function of a mode's entry."""

import sys
from ipaddress import ip_network
from itertools import repeat

import pytest

from lsrd.forwarding.drops import Drop
from lsrd.forwarding.entry import UNWRAPPED, Arrival, Branch, Copy, Entry, InBranch, Label, Space
from lsrd.forwarding.functions import LOG_INTERVAL
from lsrd.forwarding.policy import Policy
from tests.forwarding.test_forwarder import FLOW, FLOW6, PEER, Router
from tests.frames import SENDER, datagram, frame, parts

LABEL = Label(Space.UNICAST, 16)
ONWARD = Branch("core1", PEER, (17,))
PACKET = datagram(*FLOW)


def router_with(function):
    router = Router()
    router.table.put(Entry(LABEL, None, function=function, owner="mine"))
    return router


@pytest.mark.parametrize("flow", [FLOW, FLOW6])
def test_a_function_gets_the_bytes_and_its_copies_follow_the_usual_rules(flow):
    arrivals, packet = [], datagram(*flow)

    def function(arrival):
        arrivals.append(arrival)
        yield Copy(ONWARD, b"new" + arrival.payload[4:])
        yield Copy(ONWARD, bytes(1497))
        yield Copy(Branch("gone"), arrival.payload[4:])
        yield Copy(Branch("edge0"), arrival.payload[4:])
        yield Copy(Branch(UNWRAPPED), arrival.payload[4:])

    router = router_with(function)
    router.plane.set_sources({})
    router.table.put(Entry(flow, (InBranch(UNWRAPPED),), (Branch("edge1"),)))

    sent = router.feed("core0", frame(b"head" + packet, (16,), ttl=9))

    assert arrivals == [Arrival("core0", SENDER, b"head" + packet)]
    assert [(name, parts(copy)) for name, copy in sent] == [
        ("core1", ([(17, 0, 8)], b"new" + packet)),
        ("edge0", ([], datagram(*flow, ttl=8))),
        ("edge1", ([], datagram(*flow, ttl=8))),
    ]
    assert router.drops == {Drop.TOO_BIG: 1, Drop.SEND_FAILED: 1}
    assert [router.table.counters(each).packets for each in (LABEL, flow)] == [1, 1]


def test_a_function_sees_no_packet_that_has_expired_or_is_denied():
    arrivals = []
    router = router_with(lambda arrival: arrivals.append(arrival) or [])
    router.plane.set_policy(Policy({ip_network(FLOW.group): True}))

    router.feed("core0", frame(b"\x10" + datagram(*FLOW6), (16,), ttl=1))
    router.feed("core0", frame(b"\x60\0\0\0\0\0" + PACKET, (16,)))  # it begins as IPv6 does
    router.feed("core0", frame(b"unwanted", (16,)))

    assert [each.payload for each in arrivals] == [b"unwanted"]
    assert router.drops == {Drop.TTL_EXPIRED: 1, Drop.DENIED: 1, Drop.NO_OUT_BRANCH: 1}


def fails_halfway():
    yield Copy(ONWARD, PACKET)
    raise KeyError("lost")


@pytest.mark.parametrize(
    ("result", "cause"),
    [
        (fails_halfway, f"KeyError: 'lost' ({__file__}:"),
        (sys.exit, "SystemExit"),
        (lambda: None, "it returned NoneType, and not copies"),
        (lambda: PACKET, "and not 69"),
        (lambda: repeat(Copy(ONWARD, PACKET)), "more than 256 copies"),
        (lambda: [Copy("core1", PACKET)], "must be a Copy with a Branch"),
        (lambda: [Copy(ONWARD, "text")], "must be bytes"),
        (lambda: [Copy(ONWARD, bytes(65536))], "at most 65535"),
        (lambda: [Copy(Branch("core1", b"short"), PACKET)], "a MAC of 6 bytes"),
        (lambda: [Copy(Branch("core1", PEER, [17]), PACKET)], "a tuple of up to 3 labels"),
        (lambda: [Copy(Branch("core1", PEER, (1 << 20,)), PACKET)], "a label has 20 bits"),
        (lambda: [Copy(ONWARD._replace(is_numbered=True), PACKET)], "only an interface, a MAC"),
        (lambda: [Copy(Branch("edge1"), b"not IP")], "must be an IP packet"),
        (lambda: [Copy(Branch(UNWRAPPED), datagram("10.0.0.1", "10.0.0.2"))], "to a group"),
    ],
    ids=lambda value: value[:12] if isinstance(value, str) else "",
)
def test_a_failing_function_costs_a_drop_and_few_warnings(caplog, result, cause):
    router = router_with(lambda _: result())

    for pause in 0, LOG_INTERVAL / 2, LOG_INTERVAL:
        router.clock.run(pause)
        assert router.feed("core0", frame(PACKET, (16,))) == []

    assert router.drops == {Drop.MODE_FAILED: 3}
    assert len(caplog.messages) == 2
    assert caplog.messages[0].startswith("the per-packet function of mine failed for unicast 16")
    assert cause in caplog.messages[0]


def test_a_packet_cannot_be_unwrapped_in_a_loop():
    def again(arrival):
        return [Copy(Branch(UNWRAPPED), arrival.payload)]

    router = router_with(again)
    router.table.put(Entry(FLOW, None, function=again))

    assert router.feed("core0", frame(PACKET, (16,))) == []
    assert router.drops == {Drop.MODE_FAILED: 1}

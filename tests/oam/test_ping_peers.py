"""Tests `lsrd ping --trace` through simulated routers that reply as other vendors' routers do."""

from dataclasses import replace
from ipaddress import IPv4Address

import pytest

import lsrd_codecs as c
from lsrd.cli import ping as command
from lsrd.oam.ping.messages import DownstreamMapping, ReturnCode
from lsrd.oam.ping.service import Pinger
from tests.oam.test_ping import (
    GROUP,
    IN_BAND,
    LINE,
    R1,
    R2,
    R3,
    R4,
    R5,
    TREE,
    asked,
    fec,
    hops,
    label_at,
    lost,
    network,
)

ELSEWHERE = [
    DownstreamMapping(IPv4Address(f"192.0.2.{n}"), IPv4Address(f"198.51.100.{n}"), 1500, (100 + n,))
    for n in range(1, 13)
]
PATH = [(1, R2, "switched"), (2, R3, "switched"), (3, R4, "egress")]


def answers(net, router, *changes):
    """Pass a router's replies through these functions before they are encoded."""
    responder = net.router(router).get(Pinger)._responder
    send = responder._send

    def changed(reply, envelope):
        for change in changes:
            reply = change(reply)
        send(reply, envelope)

    responder._send = changed


def with_branches(change, **header):
    return lambda reply: replace(reply, downstreams=tuple(change(reply.downstreams)), **header)


by_interface = with_branches(lambda all_: (each._replace(address=each.interface) for each in all_))


def without_arrival(reply):
    return replace(reply, arrival=None)


def text_of(report, capsys):
    command._print_report(report)
    return capsys.readouterr().out


@pytest.fixture
def tree():
    net = network(TREE, IN_BAND)
    for host in "h1", "h2", "h3":
        net.join(host, GROUP, source="src")
    net.run(1)
    net.trace_it = lambda **how: net.ping("r1", "10.1.1.2", group=GROUP, trace=True, **how)
    return net


@pytest.fixture
def line():
    return network(LINE, {"ldp": {}})


def address_of(net, router):
    return str(net.ports[router]["eth1"].attachment.address)


@pytest.mark.parametrize("says_where", [True, False])
def test_branches_that_are_named_by_interface_address_are_not_lost(tree, says_where):
    for router in "r2", "r3", "r4", "r5":
        answers(tree, router, by_interface, *[without_arrival] * (not says_where))

    report = tree.trace_it()
    assert (report["ok"], lost(report), report["sent"]) == (True, [], 3)

    tree.reload("r3", {"ping": {"max-rate": 0}})
    report = tree.trace_it(forget=True)
    suspects = ["r3"] if says_where else ["r3", "r4"]
    reason = "downstream" if says_where else "one-of-several"
    assert not report["ok"]
    assert lost(report) == [(address_of(tree, each), reason, R2) for each in suspects]


def test_a_branch_with_an_unknown_address_is_told_by_its_label(tree):
    unknown = {"address": IPv4Address("127.0.0.1"), "interface": 0}
    answers(tree, "r2", with_branches(lambda all_: (each._replace(**unknown) for each in all_)))
    assert tree.trace_it()["ok"]

    tree.reload("r3", {"ping": {"max-rate": 0}})
    assert lost(tree.trace_it(forget=True)) == [("127.0.0.1", "downstream", R2)]


def test_a_leaf_that_answers_every_request_does_not_stand_in_for_a_lost_one(tree):
    answers(tree, "r3", without_arrival)
    tree.router("r3").get(Pinger)._responder._is_asked = lambda request: True
    assert tree.trace_it()["ok"]

    tree.reload("r5", {"ping": {"max-rate": 0}})
    assert lost(tree.trace_it(forget=True)) == [(R5, "downstream", R4)]


@pytest.mark.parametrize(
    ("router", "code"), [("r2", ReturnCode.SEE_DOWNSTREAM), ("r4", ReturnCode.EGRESS)]
)
@pytest.mark.parametrize("branch", [ReturnCode.SWITCHED, ReturnCode.NO_MPLS_FORWARDING])
def test_each_branch_may_have_its_own_return_code(tree, router, code, branch, capsys):
    extra = [ELSEWHERE[0]._replace(code=branch, subcode=1)] * (branch != ReturnCode.SWITCHED)
    switched = {"code": ReturnCode.SWITCHED, "subcode": 1}
    change = with_branches(
        lambda a: [*(each._replace(**switched) for each in a), *extra], code=code
    )
    answers(tree, router, change)

    report = tree.trace_it()

    assert (report["ok"], lost(report), hops(report)[-1]) == (not extra, [], (3, R5, "egress"))
    failed = [
        (each["router"], each["result"], each["code"], each["subcode"])
        for row in report["routers"]
        for each in row["downstream"]
        if each["result"] != "switched"
    ]
    assert failed == [("192.0.2.1", "no-mpls-forwarding", 9, 1)] * len(extra)
    assert text_of(report, capsys).count("no-mpls-forwarding") == 2 * len(extra)


def test_a_branchs_code_is_ignored_under_any_other_header_and_14_needs_a_branch(line):
    answers(line, "r2", with_branches(lambda all_: (each._replace(code=9) for each in all_)))
    assert line.ping("r1", R4, trace=True)["ok"]

    answers(line, "r3", with_branches(lambda _: (), code=ReturnCode.SEE_DOWNSTREAM))
    assert not line.ping("r1", R4, trace=True)["ok"]


@pytest.mark.parametrize("place", [0, 1, len(ELSEWHERE)])
@pytest.mark.parametrize("changes", [(), (by_interface,)])
def test_the_request_may_take_any_of_the_equal_cost_next_hops(line, place, changes):
    among_others = with_branches(lambda real: [*ELSEWHERE[:place], *real, *ELSEWHERE[place:]])
    answers(line, "r2", *changes, among_others)

    report = line.ping("r1", R4, trace=True)

    assert (hops(report), report["ok"], report["sent"]) == (PATH, True, 4 if place else 3)


def test_a_router_that_is_none_of_the_equal_cost_next_hops_is_a_mismatch(line, capsys):
    answers(line, "r2", with_branches(lambda _: ELSEWHERE[:2]))
    report = line.ping("r1", R4, trace=True)
    assert (hops(report), report["ok"]) == ([PATH[0], (2, R3, "downstream-mismatch")], False)

    line.reload("r3", {"ping": {"max-rate": 0}})
    report = line.ping("r1", R4, trace=True)
    assert lost(report) == [(f"192.0.2.{n}", "one-of-several", R2) for n in (1, 2)]
    assert "no reply says which" in text_of(report, capsys)


def test_a_trace_goes_on_past_a_router_that_gives_or_takes_no_mapping(line):
    def knows_only_rfc_4379(reply):
        code = ReturnCode.NOT_UNDERSTOOD if reply.downstreams else reply.code
        return replace(reply, code=code, downstreams=())

    answers(line, "r2", knows_only_rfc_4379)
    answers(line, "r3", with_branches(lambda _: ()))

    report = line.ping("r1", R4, trace=True)

    assert (hops(report), report["ok"]) == (PATH, True)


def test_a_trace_is_not_sound_while_a_branch_or_an_expected_leaf_is_unchecked(tree, capsys):
    short = tree.trace_it(ttl=2)
    assert (short["ok"], lost(short)) == (False, [(R5, "beyond-ttl", R4)])
    assert "raise --ttl" in text_of(short, capsys)
    assert lost(tree.trace_it(expect=[R2, R3])) == [(R2, "expected", None)]


def test_replies_without_room_are_counted_and_spoil_the_verdict(tree, monkeypatch):
    monkeypatch.setattr("lsrd.oam.ping.results.MAX_ROWS", 2)
    report = tree.ping("r1", "10.1.1.2", group=GROUP)
    assert (report["ok"], report["unlisted"]) == (False, 3)


def test_a_request_under_a_router_alert_or_an_entropy_label_is_answered():
    config = {"ldp": {"egress-label": "explicit-null"}}
    net = network(LINE, config | {"mldp": {"lsps": [{"root": R1, "lsp-id": 7}]}})
    transit, leaf = label_at(net, "r2", R4), net.show("r2", "mldp")[0]["in_label"]
    lsp = c.TargetFECStackTLV(fecs=[c.EchoP2MPFEC(root=R1, opaque=b"\1\0\4\0\0\0\7")])
    stack = c.DownstreamLabels(labels=[c.DownstreamLabel(label=transit)])
    mapping = c.DownstreamTLV(address=R2, interface=address_of(net, "r2"), details=[stack])

    for tlvs, labels, ttl, expected in [
        ([fec(R2)], [1, 0], 255, {(R2, 3)}),
        ([fec(R4)], [1, transit], 255, {(R2, 8), (R3, 8), (R4, 3)}),
        ([fec(R4), mapping], [1, transit], 1, {(R2, 8)}),
        ([lsp], [1, leaf], 255, {(R2, 3), (R3, 3), (R4, 3)}),
        ([fec(R2)], [0, 7, 99999], 255, {(R2, 3)}),
        ([fec(R4), mapping], [transit, 7, 99999], 1, {(R2, 8)}),
    ]:
        replies = asked(net, *tlvs, labels=labels, ttl=ttl)
        assert {(each.src, each.code) for each in replies} == expected, labels

"""Tests that streams have no gap beside other vendors' queriers, with their default timers."""

from dataclasses import replace
from ipaddress import IPv4Address, IPv6Address, IPv6Interface

import pytest

from lsrd.services.membership.messages import MldQuery, MldReport, Query, Record, RecordType
from tests.services.membership.conftest import GROUP

JOINED = ["eth1 joined (*, 239.1.1.1)"]
OTHER, OTHER_GROUP = IPv4Address("10.0.0.1"), IPv4Address("239.9.9.9")
QUERIERS = {
    "v1 every 60 s": (60, {"version": 1}),
    "v1 every 125 s": (125, {"version": 1}),
    "v2 every 60 s": (60, {"version": 2}),
    "v2 every 125 s": (125, {"version": 2}),
    "v2 every 300 s": (300, {"version": 2}),
    "v3 every 60 s": (60, {"robustness": 2, "interval": 60}),
    "v3 every 125 s": (125, {"robustness": 2, "interval": 125}),
    "v3 with QRV and QQIC 0": (125, {}),
}
each_querier = pytest.mark.parametrize(("interval", "fields"), QUERIERS.values(), ids=QUERIERS)


def repeat(lan, message, interval, until):
    for when in range(0, until, interval):
        lan.clock.call_at(lan.clock.time() + when, lambda: lan.send(message))


@each_querier
@pytest.mark.parametrize("specific_interval", [None, 30])
def test_a_member_stays_while_a_querier_comes_stays_and_goes(
    lan, interval, fields, specific_interval
):
    router = lan.router(5)
    listener = lan.listener(fields.get("version", 3))
    lan.run(15)
    repeat(lan, Query(OTHER, **fields), interval, until=700)
    if specific_interval:  # these go on after the General Queries have ended
        about_a_group = Query(OTHER, OTHER_GROUP, **(fields | {"response_time": 1}))
        version = max(2, about_a_group.version)
        repeat(lan, replace(about_a_group, version=version), specific_interval, until=1300)

    listener.slowness = 0  # the earliest answer to the other querier, and the latest to us
    lan.run(700)
    listener.slowness = 0.99
    lan.run(1000)

    assert router.said() == JOINED
    assert router.querier == router.address
    if interval < 300:
        assert not [when for when in router.general_queries() if 15 < when < 700]


@each_querier
@pytest.mark.parametrize(("kind", "sources"), [("TO_EX", ""), ("ALLOW", "a")])
def test_what_was_learnt_before_a_takeover_lasts_until_the_new_querier_has_asked_twice(
    lan, interval, fields, kind, sources
):
    """The host's answer to the first query is lost, or suppressed by a switch."""
    router = lan.router(5)
    lan.report(kind, sources)
    lan.run(19)
    repeat(lan, Query(OTHER, **fields), interval, until=1000)

    lan.run(min(interval, 125) + 10)
    assert router.forwards("a") == "a"
    lan.run(200)
    assert router.forwards() == ""


def test_a_takeover_does_not_prolong_a_membership_that_is_being_left(lan):
    router = lan.router(5)
    lan.report("TO_EX")
    lan.report("TO_IN")
    lan.query(OTHER, robustness=2, interval=125)
    lan.run(2.1)
    assert router.forwards() == ""


def test_a_silent_member_expires_though_a_fast_and_a_slow_router_take_turns(lan):
    router = lan.router(5)
    lan.report("TO_EX")
    repeat(lan, Query(OTHER, robustness=2, interval=20), 20, until=300)
    repeat(lan, Query(OTHER + 1, version=1), 61, until=300)
    lan.run(261)
    assert router.forwards() == ""


@pytest.mark.parametrize("version", [2, 3])
def test_a_switchs_query_ends_no_membership_though_the_switch_keeps_the_answer(lan, version):
    router = lan.router(5)
    lan.report("IS_EX", version=version)
    lan.query("0.0.0.0", "", version=version, response_time=1)
    lan.run(20)
    assert router.said() == JOINED


def test_a_leave_is_followed_with_the_count_of_the_router_that_asks(lan):
    router = lan.router(5)
    lan.report("IS_EX")
    lan.query(OTHER + 8, "", response_time=1, robustness=4)
    lan.run(3.9)
    assert router.forwards("a") == "a"
    lan.run(0.2)
    assert router.forwards() == ""


@each_querier
def test_a_router_that_starts_under_another_querier_finds_the_members_at_once(
    lan, interval, fields
):
    lan.listener(max(2, fields.get("version", 3)))
    repeat(lan, Query(OTHER, **fields), interval, until=600)
    lan.run(30)
    router = lan.router(5)
    lan.run(0.6)
    assert router.said() == JOINED
    lan.run(570)
    assert router.said() == JOINED


@pytest.mark.parametrize("fields", [{"version": 2}, {}, {"robustness": 2, "interval": 125}])
def test_mld_follows_a_slow_querier_too(lan, fields):
    router, other, group = lan.router(5), IPv6Address("fe80::1"), IPv6Address("ff0e::1")
    router.interface = replace(router.interface, ipv6=(IPv6Interface("fe80::5/64"),))
    router.igmp.on_interface_changed(router.interface)
    report = MldReport(other + 9, (Record(RecordType.IS_EX, group),), fields.get("version", 3))
    lan.send(report)
    lan.run(1)
    repeat(lan, MldQuery(other, **fields), 125, until=600)
    repeat(lan, MldQuery(other, group + 1, **fields, response_time=1), 30, until=600)
    lan.run(134)
    repeat(lan, report, 125, until=400)
    lan.run(466)
    assert router.said() == ["eth1 joined (*, ff0e::1)"]
    assert router.igmp.querier("eth1", 6) == other


def test_ignored_joins_are_remembered_up_to_a_limit_and_for_a_time(lan):
    router = lan.router(max_groups=2)
    router.igmp.require_sources(lambda group: True)
    for number in range(3):
        lan.report("IS_EX", group=GROUP + number, version=2)
    ignored = router.igmp.link("eth1", 4).ignored

    assert [ignored.reason(GROUP + n) for n in range(3)] == [None, "needs-source", "needs-source"]
    lan.report("TO_IN", group=GROUP + 1, version=2)
    assert [ignored.reason(GROUP + n) for n in range(3)] == [None, None, "needs-source"]
    lan.run(45)
    assert ignored.reason(GROUP + 2) is None

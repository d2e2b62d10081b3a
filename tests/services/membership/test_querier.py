"""Tests the querier: its election, the timing and version of its queries, and a link's limits."""

from dataclasses import replace
from ipaddress import IPv4Interface
from string import ascii_letters

import pytest

from lsrd.forwarding.drops import Drop

ALL = "abcdefgz"
JOINED = ["eth1 joined (*, 239.1.1.1)"]


def test_a_new_querier_asks_twice_quickly_and_then_every_interval(lan):
    router = lan.router()
    lan.run(45)
    assert router.general_queries() == [0, 1, 21, 41]
    assert [query.response_time for _, query in router.sent] == [0.5, 0.5, 5, 5]
    assert {(query.robustness, query.interval) for _, query in router.sent} == {(2, 20)}


def test_the_lowest_address_asks_and_everyone_listens(lan):
    routers = [lan.router(number) for number in (3, 1, 2)]
    lan.listener()
    lan.run(200)
    assert [str(router.querier) for router in routers] == ["10.0.0.1"] * 3
    assert routers[0].general_queries() == routers[2].general_queries() == [0]
    assert all(router.said() == JOINED for router in routers)


def test_a_newcomer_learns_the_querier_and_the_members_within_a_second(lan):
    querier = lan.router(1)
    lan.listener()
    lan.run(30)
    newcomer = lan.router(2)
    lan.run(1)
    assert (newcomer.querier, newcomer.forwards()) == (querier.address, ALL)


def test_the_next_lowest_takes_over_before_any_member_is_forgotten(lan):
    first, second, third = (lan.router(number) for number in (1, 2, 3))
    listener = lan.listener()
    listener.slowness = 0  # the earliest answer to the old querier, and the latest to the new
    lan.run(30)
    first.switch_off()
    listener.slowness = 0.99
    lan.run(200)
    assert second.querier == third.querier == second.address
    assert second.said() == third.said() == JOINED


def test_a_router_that_is_not_the_querier_follows_a_leave_within_three_seconds(lan):
    lan.router(1)
    other = lan.router(2)
    listener = lan.listener()
    lan.run(30)
    listener.leave()
    lan.run(3)
    assert (other.forwards(), other.specific_queries()) == ("", [])


@pytest.mark.parametrize(("suppress", "remains"), [(False, "b"), (True, "ab")])
def test_another_routers_query_lowers_timers_unless_it_has_the_s_flag(lan, suppress, remains):
    router = lan.router(5)
    lan.report("ALLOW", "ab")
    lan.query("10.0.0.1", "a", response_time=1, suppress=suppress)
    lan.run(3)
    assert router.forwards() == remains


def test_the_queriers_interval_and_robustness_are_adopted(lan):
    router = lan.router(5)
    lan.query("10.0.0.1", robustness=3, interval=125)
    lan.report("IS_EX")
    lan.run(3 * 125)
    assert (router.general_queries(), router.forwards()) == ([0], ALL)
    lan.run(11)
    assert (router.querier, router.forwards()) == (router.address, "")
    assert router.sent[-1][1].interval == 20


def test_hosts_may_take_as_long_as_the_querier_allows_them(lan):
    router = lan.router(5)
    listener = lan.listener()
    for listener.slowness in (0, 0.99, 0, 0.99):
        lan.query("10.0.0.1", robustness=1, interval=60, response_time=12)
        lan.run(60)
    assert router.said() == JOINED


def test_a_slower_router_that_only_asks_about_one_group_does_not_starve_the_rest(lan):
    router = lan.router(5)
    lan.listener()
    lan.run(10)
    lan.query("10.0.0.1", "", response_time=1, robustness=2, interval=125)
    lan.run(120)
    assert router.said() == JOINED


def test_a_snooping_switch_is_no_candidate(lan):
    router = lan.router(5)
    lan.query("0.0.0.0")
    assert router.querier == router.address


def test_a_router_that_changes_its_address_stands_again(lan):
    old, new = lan.router(2), lan.router(3)
    lan.run(5)
    new.igmp.on_interface_changed(replace(new.interface, addresses=(IPv4Interface("10.0.0.1/24"),)))
    lan.run(1)
    assert str(old.querier) == str(new.querier) == "10.0.0.1"


def test_an_interface_without_an_address_asks_from_the_router_id(lan):
    router = lan.router(7)
    router.igmp.on_interface_changed(replace(router.interface, addresses=()))
    assert str(router.sent[-1][1].address) == "10.255.0.7"


def test_a_version_1_querier_ignores_leaves(lan):
    router = lan.router(version=1)
    lan.report("IS_EX", version=2)
    lan.report("TO_IN", version=2)
    lan.run(30)
    assert router.forwards() == ALL
    assert {(query.version, query.group) for _, query in router.sent} == {(1, None)}


def test_a_version_1_querier_gives_hosts_their_ten_seconds(lan):
    router = lan.router(version=1, robustness=1)
    listener = lan.listener(1)
    for listener.slowness in (0, 0.99, 0, 0.99):
        lan.run(19.9)
    assert router.said() == JOINED


def test_a_version_2_querier_stops_asking_once_it_is_answered(lan):
    router = lan.router(version=2)
    lan.report("IS_EX", version=2)
    lan.report("TO_IN", version=2)
    lan.report("IS_EX", version=2)
    lan.run(5)
    assert (router.forwards(), router.specific_queries()) == (ALL, ["G"])
    assert {query.version for _, query in router.sent} == {2}


def test_a_router_of_another_version_is_warned_of_once(lan):
    router = lan.router()
    for _ in range(3):
        lan.query("10.0.0.9", version=2)
    (warning,) = router.said("igmp")
    assert "IGMPv2" in warning
    assert "igmp.version" in warning


def test_a_long_list_of_sources_is_asked_about_in_parts_that_fit_the_link(lan):
    router = lan.router(mtu=36 + 4 * 20)
    lan.report("ALLOW", ascii_letters)
    lan.report("BLOCK", ascii_letters)
    assert list(map(len, router.specific_queries())) == [20, 20, 12]


def test_groups_beyond_the_limit_are_counted_and_those_within_it_live_on(lan):
    router = lan.router(max_groups=2)
    lan.listener()
    for last in range(5):
        lan.report("TO_EX", group=f"239.2.0.{last}")
    assert [row["group"] for row in router.rows] == ["239.1.1.1", "239.2.0.0"]
    assert router.drops == [Drop.TABLE_FULL] * 4
    (warning,) = router.said("igmp")
    assert "igmp.max-groups" in warning

    lan.run(60)
    lan.report("TO_EX", group="239.3.0.0")
    assert [row["group"] for row in router.rows] == ["239.1.1.1", "239.3.0.0"]


@pytest.mark.parametrize(("kind", "forwarded"), [("ALLOW", "abc"), ("TO_EX", "defgz")])
def test_sources_beyond_the_limit_are_counted_and_left_out(lan, kind, forwarded):
    router = lan.router(max_sources=3)
    lan.report(kind, "abcde")
    assert (router.forwards(), router.drops) == (forwarded, [Drop.TABLE_FULL])


@pytest.mark.parametrize("order", [1, -1])
def test_new_timers_take_effect_on_reload_and_no_member_is_lost(lan, order):
    slow = {"query_interval": "125s", "response_interval": "12s"}
    quick = {"query_interval": "2s", "response_interval": "1s"}
    before, after = (slow, quick)[::order]
    router = lan.router(**before)
    lan.listener()
    lan.run(30)
    router.reload(**after)
    lan.report("IS_EX")
    lan.run(300)
    assert router.said() == JOINED
    assert router.sent[-1][1].interval == router.settings.query_interval


def test_a_reload_does_not_reopen_the_election(lan):
    lan.router(1)
    other = lan.router(2)
    lan.run(5)
    other.reload(query_interval="10s")
    assert other.general_queries() == [0]

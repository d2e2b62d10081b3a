"""Tests one group's state: the tables of RFC 3376 row by row, its timers, and older hosts.

Each letter is a source. No record ever names z, so z is forwarded exactly in EXCLUDE mode.
"""

import pytest

ALL = "abcdefgz"
GMI, LMQT = 45, 2


@pytest.mark.parametrize(
    ("kind", "at_once", "queries", "after_lmqt", "after_old_timers"),
    [
        ("IS_IN", "abc", [], "abc", "bc"),
        ("ALLOW", "abc", [], "abc", "bc"),
        ("BLOCK", "ab", ["b", "b"], "a", ""),
        ("TO_IN", "abc", ["a", "a"], "bc", "bc"),
        ("IS_EX", "abdefgz", [], "abdefgz", "adefgz"),
        ("TO_EX", "abdefgz", ["b", "b"], "adefgz", "adefgz"),
    ],
)
def test_include_ab_meets_a_record_for_bc(
    lan, kind, at_once, queries, after_lmqt, after_old_timers
):
    router = lan.router()
    lan.report("ALLOW", "ab")
    lan.run(10)

    lan.report(kind, "bc")
    assert router.forwards() == at_once
    lan.run(LMQT)
    assert (router.specific_queries(), router.forwards()) == (queries, after_lmqt)
    lan.run(GMI - 10)
    assert router.forwards() == after_old_timers
    lan.run(10)
    assert router.rows == []


@pytest.mark.parametrize(
    ("kind", "at_once", "queries", "after_lmqt", "after_old_timers"),
    [
        ("IS_IN", "abcefgz", [], "abcefgz", "bce"),
        ("ALLOW", "abcefgz", [], "abcefgz", "bce"),
        ("BLOCK", "abefgz", ["be", "be"], "afgz", ""),
        ("TO_IN", "abcefgz", ["a", "G", "a", "G"], "bce", "bce"),
        ("IS_EX", "abdefgz", [], "abdefgz", "adefgz"),
        ("TO_EX", "abdefgz", ["be", "be"], "adfgz", "adfgz"),
    ],
)
def test_exclude_with_ab_requested_and_cd_refused_meets_a_record_for_bce(
    lan, kind, at_once, queries, after_lmqt, after_old_timers
):
    router = lan.router()
    lan.report("IS_EX", "cd")
    lan.report("ALLOW", "ab")
    lan.run(10)

    lan.report(kind, "bce")
    assert router.forwards() == at_once
    lan.run(LMQT)
    assert (router.specific_queries(), router.forwards()) == (queries, after_lmqt)
    lan.run(GMI - 10)
    assert router.forwards() == after_old_timers
    lan.run(10)
    assert router.rows == []


@pytest.mark.parametrize(("kind", "remains"), [("TO_EX", "bcdefgz"), ("IS_EX", ALL)])
def test_a_newly_refused_source_inherits_the_group_timer_only_from_a_change(lan, kind, remains):
    router = lan.router(5)
    lan.query("10.0.0.1", interval=20, response_time=5)  # a non-querier lowers no timer
    lan.report("IS_EX")
    lan.run(30)
    lan.query("10.0.0.1", interval=20, response_time=5)
    lan.report(kind, "a")
    lan.run(25)
    assert router.forwards() == remains


def test_a_silent_member_is_forgotten_after_the_membership_interval(lan):
    router = lan.router()
    lan.report("TO_EX")
    lan.run(GMI - 0.1)
    assert router.forwards() == ALL
    lan.run(0.2)
    assert router.said() == ["eth1 joined (*, 239.1.1.1)", "eth1 left (*, 239.1.1.1)"]


@pytest.mark.parametrize("version", [2, 3])
def test_one_of_two_members_leaves_without_a_gap_and_the_last_within_three_seconds(lan, version):
    router = lan.router()
    first, second = lan.listener(version), lan.listener(version)
    lan.run(30)

    first.leave()
    lan.run(100)
    assert router.said() == ["eth1 joined (*, 239.1.1.1)"]

    second.leave()
    lan.run(3)
    assert router.forwards() == ""


def test_a_repeated_leave_does_not_put_the_end_off(lan):
    router = lan.router()
    lan.report("TO_EX")
    lan.report("TO_IN")
    lan.run(0.9)
    lan.report("TO_IN")
    lan.run(1.2)
    assert (router.forwards(), router.specific_queries()) == ("", ["G", "G"])


def test_a_query_that_was_answered_is_repeated_with_the_s_flag(lan):
    router = lan.router()
    lan.report("TO_EX")
    lan.report("TO_IN")
    lan.report("IS_EX")
    lan.run(5)
    assert (router.forwards(), router.specific_queries()) == (ALL, ["G", "G!"])


def test_answered_and_unanswered_sources_are_repeated_apart(lan):
    router = lan.router()
    lan.report("ALLOW", "ab")
    lan.report("BLOCK", "ab")
    lan.report("IS_IN", "a")
    lan.run(5)
    assert (router.forwards(), router.specific_queries()) == ("a", ["ab", "a!", "b"])


def test_leaving_what_nobody_joined_changes_nothing(lan):
    router = lan.router()
    lan.report("TO_IN")
    lan.report("BLOCK", "a")
    lan.report("IS_IN")
    assert router.rows == router.specific_queries() == router.changed == []


def test_a_version_2_host_gets_every_source_whatever_newer_hosts_refuse(lan):
    router = lan.router()
    lan.report("IS_EX", version=2)
    lan.report("BLOCK", "a")
    lan.report("TO_EX", "b")
    lan.run(5)
    assert (router.forwards(), router.specific_queries()) == (ALL, [])


@pytest.mark.parametrize("leaver", [2, 3])
def test_no_leave_counts_beside_a_version_1_host(lan, leaver):
    router = lan.router()
    lan.report("IS_EX", version=1)
    lan.report("TO_IN", version=leaver)
    lan.run(5)
    assert (router.forwards(), router.specific_queries()) == (ALL, [])


def test_a_group_steps_up_a_version_as_its_older_hosts_go(lan):
    router = lan.router()
    lan.listener(3)
    lan.report("IS_EX", version=1)
    lan.run(10)
    lan.report("IS_EX", version=2)
    versions = []
    for seconds in (30, 10, 10):
        lan.run(seconds)
        versions.append(router.rows[0]["version"])
    assert versions == [1, 2, 3]


def test_a_host_that_changes_to_version_3_in_mid_stream_still_receives(lan):
    router = lan.router()
    older = lan.listener(2)
    lan.listener(3)
    lan.run(30)
    older.version = 3
    lan.run(2 * GMI)
    assert router.said() == ["eth1 joined (*, 239.1.1.1)"]
    assert router.rows[0]["version"] == 3

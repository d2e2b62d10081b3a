"""Tests what the membership service reports about listeners, to the modes and to `lsrd show`."""

from dataclasses import replace
from ipaddress import IPv4Address

import pytest
from hypothesis import given
from hypothesis import strategies as st
from pydantic import ValidationError

from lsrd.forwarding.entry import Flow, Role
from lsrd.services.membership.messages import Record, RecordType, Report
from tests.services.membership.conftest import GROUP, MAC, Lan, letters, settings, source

JOIN = Report(IPv4Address("10.0.0.9"), (Record(RecordType.TO_EX, GROUP),))


def test_groups_and_their_sources_are_listed(lan):
    router = lan.router()
    lan.report("ALLOW", "ba")
    lan.report("TO_EX", "c", group="239.0.0.9")
    lan.run(5)
    assert list(map(str, router.igmp.groups())) == ["239.0.0.9", "239.1.1.1"]
    assert letters(router.igmp.sources(GROUP)) == "ab"
    common = {"interface": "eth1", "version": 3, "expires": 40}
    assert router.rows == [
        {"group": "239.0.0.9", "mode": "exclude", "sources": ["10.9.0.99"], **common},
        {"group": "239.1.1.1", "mode": "include", "sources": ["10.9.0.97", "10.9.0.98"], **common},
    ]


def test_groups_that_never_leave_their_link_are_not_kept(lan):
    router = lan.router()
    lan.report("TO_EX", group="224.0.0.251")
    assert router.rows == []


def test_each_edge_interface_has_its_own_members_and_a_core_one_has_none(lan):
    router = lan.router()
    for name, role in (("eth2", Role.EDGE), ("eth3", Role.CORE)):
        interface = replace(router.interface, name=name, role=role)
        router.igmp.on_interface_up(interface)
        router.igmp.on_message(interface, MAC, JOIN)
    assert router.igmp.interfaces_wanting(Flow(source("a"), GROUP)) == ["eth2"]
    assert router.igmp.querier("eth3") is None


def test_a_link_that_goes_down_loses_its_members_and_finds_them_when_it_returns(lan):
    router = lan.router()
    lan.listener()
    lan.run(5)
    lan.report("TO_IN")  # leaves a retransmission pending
    router.sent.clear()
    router.changed.clear()

    router.igmp.on_interface_down(router.interface)
    assert (router.forwards(), router.changed) == ("", [GROUP])
    lan.run(100)
    assert router.sent == []

    router.igmp.on_interface_up(router.interface)
    lan.run(1)
    assert router.forwards("a") == "a"


records = st.tuples(st.sampled_from(RecordType), st.text("abcde", max_size=4), st.just(3))
older = st.sampled_from(
    [(RecordType.IS_EX, "", 1), (RecordType.IS_EX, "", 2), (RecordType.TO_IN, "", 2)]
)


@given(st.lists(st.tuples(records | older, st.sampled_from([0, 0.5, 2, 30])), max_size=12))
def test_whatever_hosts_say_subscribers_keep_up_the_limit_holds_and_all_expires(story):
    lan = Lan()
    router = lan.router(max_sources=3)
    told = [""]
    router.igmp.subscribe(lambda group: told.append(router.forwards()))
    for (kind, sources, version), pause in story:
        lan.report(kind.name, sources, version=version)
        lan.run(pause)
        assert told[-1] == router.forwards()
        refused = set("abcde") - set(told[-1]) if "z" in told[-1] else ()
        assert len(router.igmp.sources(GROUP)) + len(refused) <= 3
    lan.run(45)
    assert (router.rows, told[-1]) == ([], "")


@pytest.mark.parametrize(
    ("keys", "cause"),
    [
        ({"response_interval": "20s"}, "shorter than query-interval"),
        ({"last_member_interval": "50ms"}, "50ms is too short; the least is 100ms"),
        ({"version": 2, "query_interval": "60s", "response_interval": "26s"}, "to 25.5s"),
        ({"query_interval": "9h"}, "at most 31744s"),
    ],
)
def test_timers_that_a_query_cannot_carry_are_refused(keys, cause):
    with pytest.raises(ValidationError, match=cause):
        settings(**keys)

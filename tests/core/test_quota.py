"""Checks the share of a table that `Quota` gives each LAN and peer."""

import pytest

from lsrd.core.quota import Quota, lan_client, peer_client

ETH1, ETH2 = lan_client("eth1"), lan_client("eth2")


def fill(quota, client):
    """Ask for more slots than the table has, and return how many the client got."""
    return sum(quota.take((client, number), client) for number in range(100))


@pytest.mark.parametrize(("client", "share"), [(ETH1, 48), (peer_client("r2"), 63), (None, 72)])
def test_one_client_gets_only_its_share(client, share):
    assert fill(Quota(lambda: 72, "max-trees"), client) == share


def test_a_flooded_lan_leaves_room_for_the_next_and_the_warning_says_why():
    quota = Quota(lambda: 72, "max-trees")

    assert [fill(quota, ETH1), fill(quota, ETH2)] == [48, 16]
    assert quota.refusal("G", ETH1) == "no room for G, since eth1 has its share; raise max-trees"
    assert fill(quota, None) == 8
    assert quota.refusal("G", ETH1) == "no room for G; raise max-trees"


def test_a_key_is_charged_to_its_first_client_until_it_is_released():
    quota = Quota(lambda: 3, "max-trees")
    assert [quota.take(key, ETH1) for key in "abc"] == [True, True, False]
    assert quota.take("a", ETH2)
    assert not quota.take("c", ETH1)

    quota.release("a")
    quota.release("never taken")

    assert quota.take("c", ETH1)
    assert [key in quota for key in "abc"] == [False, True, True]


def test_the_shares_follow_a_changed_limit():
    limit = 72
    quota = Quota(lambda: limit, "max-trees")
    fill(quota, ETH1)
    limit = 90
    assert fill(quota, ETH1) == 60
    limit = 10
    assert fill(quota, None) == 0

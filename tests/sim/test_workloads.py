"""Tests a scenario's workload: what is drawn from the seed, and that every mode serves it."""

from collections import Counter

import pytest

from lsrd.errors import BadInput
from lsrd.scenario.events import JoinEvent, LeaveEvent
from lsrd.scenario.script import read_scenario
from lsrd.sim import from_sketch, simulate
from lsrd.trees.mode import mode_choices
from tests.command import PROJECT, lsrd_json

RING = from_sketch("h1-r1-r2-r3-r4-r1 h2-r2 h3-r3 h4-r4")
HOSTS = [f"h{number}" for number in range(1000)]


def drawn(duration=10, seed=1, hosts=HOSTS, **keys):
    workload = read_scenario({"duration": duration, "workload": keys}).workload
    return workload.events(hosts, duration, seed)


def joins(events):
    return [each for each in events if isinstance(each, JoinEvent)]


@pytest.mark.parametrize(
    ("keys", "weights"),
    [
        ({}, [12, 6, 4, 3]),
        ({"exponent": 2}, [144, 36, 16, 9]),
        ({"popularity": "uniform"}, [1, 1, 1, 1]),
    ],
)
def test_a_groups_share_of_the_joins_follows_its_popularity(keys, weights):
    counts = Counter(each.group for each in joins(drawn(groups=4, members=400, stay=1, **keys)))

    shares = [counts[group] / counts.total() for group in sorted(counts)]
    assert shares == pytest.approx([each / sum(weights) for each in weights], abs=0.02)


def test_members_stay_and_pause_for_their_mean_times():
    events = drawn(groups=5, members=600, stay=2, pause=1)

    def joined_at(time):
        change = {"join": 1, "leave": -1, "stream": 0}
        return sum(change[each.verb] for each in events if each.at <= time)

    assert [joined_at(time) for time in (0, 5, 10)] == pytest.approx([400] * 3, abs=35)
    leaves = sum(isinstance(each, LeaveEvent) for each in events)
    assert leaves == pytest.approx(600 * 10 / 3, rel=0.06)


def test_a_host_is_in_a_group_once_and_never_in_its_own_even_if_all_are_full():
    events = drawn(hosts=HOSTS[:4], groups=3, sources=2, members=6, stay=0.5, exponent=10)

    seats = {(each.stream, each.group) for each in events if each.verb == "stream"}
    for each in events:
        if each.verb == "join":
            assert (*each.join, each.group) not in seats
            seats.add((*each.join, each.group))
        elif each.verb == "leave":
            seats.remove((*each.leave, each.group))
    assert len(seats) == 12


def test_the_seed_decides_the_draws():
    first, again, other = (drawn(seed=seed, groups=3, stay=2) for seed in (1, 1, 2))

    assert first == again != other


CHURN = {"duration": 3, "workload": {"groups": 3, "members": 5, "stay": 2, "rate": 20}}


@pytest.fixture(scope="module")
def stays():
    return stays_in(simulate(RING, CHURN))


def stays_in(result):
    return [(row["host"], row["joined"], row["left"]) for row in result["members"]]


@pytest.mark.parametrize(
    ("mode", "ipv6"),
    [
        (name, ipv6)
        for name, choice in mode_choices().items()
        for ipv6 in (False, True)
        if not (ipv6 and choice.mode.carries_broadcasts)
    ],
)
def test_every_mode_serves_the_same_members(mode, ipv6, stays):
    result = simulate(RING, CHURN, mode=mode, ipv6=ipv6)

    assert stays_in(result) == stays
    assert len({(row["group"], row["port"]) for row in result["streams"]}) == 3
    assert all((":" in row["group"]) == ipv6 for row in result["streams"])
    assert (result["mode"], result["duplicates"]) == (mode, 0)
    assert result["delivered"] > 0.9 * result["expected"] > 150  # a join may take 500 ms


def test_members_ask_for_each_source_where_the_config_makes_a_group_source_specific():
    workload = {"groups": 2, "sources": 2, "members": 4, "first-group": "232.255.255.255"}

    result = simulate(RING, {"duration": 2, "workload": workload})

    named = Counter((row["group"], bool(row["source"])) for row in result["members"])
    assert named == {("232.255.255.255", True): 4, ("233.0.0.0", False): 2}
    assert sorted(result["mode"].split(",")) == ["dense", "ssm"]
    assert result["delivered"] == result["expected"] == 80


def test_a_written_member_of_a_workloads_group_stays_and_gets_its_source():
    scenario = CHURN | {"events": [{"join": ["h1", "h2", "h3", "h4"]}]}

    written = simulate(RING, scenario, mode="ssm", name_sources=True)["members"][:4]

    assert [(row["left"], row["delivered"]) for row in written] == [(None, 40)] * 4


def test_written_joins_name_their_sources_only_on_request():
    scenario = {"duration": 2, "events": [{"join": "h3"}, {"at": 1, "stream": "h1", "count": 5}]}

    runs = (simulate(RING, scenario, mode="ssm", name_sources=each) for each in (False, True))

    assert [result["delivered"] for result in runs] == [0, 5]


@pytest.mark.parametrize(
    ("keys", "options", "cause"),
    [
        ({"groups": 10_001}, {}, "workload.groups: .*10,?000"),
        ({"groups": 6000, "sources": 2}, {}, "12,000 streams are over the limit of 10,000"),
        ({"members": 7}, {}, "7 members are too many: with 4 hosts, these groups have room for 6"),
        ({"sources": 4}, {}, "it needs 5 hosts"),
        ({"members": 1000, "stay": 0.01}, {}, "joins are over the limit of 100,000"),
        ({"groups": 100, "rate": 100_000}, {}, "datagrams are over the limit of 10,000,000"),
        ({"pause": 1}, {}, '"pause" needs "stay"'),
        ({"start": 6}, {}, "its streams start at 6s, but the scenario ends at 6s"),
        ({"popularity": "zipff"}, {}, "workload.popularity: .*zipf"),
        ({"popularity": "uniform", "exponent": 2}, {}, '"exponent" is only for'),
        ({"first-group": "239.255.255.255"}, {}, "there are not 2 groups from 239.255.255.255 on"),
        ({"first-group": "224.0.0.255"}, {}, "routers do not forward"),
        ({"first-group": "239.1.1.1"}, {"mode": "broadcast"}, "a broadcast has no group"),
        ({"groups": 1001}, {"mode": "broadcast"}, "a group is a port, and the limit is 1000"),
    ],
)
def test_a_bad_workload_is_refused_with_its_place_and_cause(keys, options, cause):
    with pytest.raises(BadInput, match=cause) as refusal:
        simulate(RING, {"duration": 6, "workload": {"groups": 2} | keys}, **options)

    assert str(refusal.value).startswith("the scenario: workload")


def test_check_takes_the_example_for_a_scenario():
    found = lsrd_json("check", PROJECT / "containerlab/workload.yml")

    assert (found["kind"], found["groups"], found["members"]) == ("scenario", 20, 40)

"""Tests the pacing of soft-state refreshes: intervals, hold times, and the walk over a table."""

from collections import Counter

import pytest

from lsrd.sim.clock import VirtualClock
from lsrd.trees.joins.settings import JoinSettings
from lsrd.trees.refresh import TableWalk, hold_time, longest_hold_time, refresh_interval


@pytest.mark.parametrize(("size", "seconds"), [(0, 5), (1250, 5), (1500, 6), (10000, 40)])
def test_a_large_table_is_refreshed_less_often_than_the_join_interval(size, seconds):
    assert refresh_interval(JoinSettings(), size) == seconds


@pytest.mark.parametrize(
    ("interval", "grace_time", "seconds"), [(5, 0, 18), (40, 20, 140), (1, 8, 9), (1, 60, 13)]
)
def test_a_hold_time_outlasts_two_lost_refreshes_and_a_limited_stall(interval, grace_time, seconds):
    assert hold_time(interval, grace_time) == seconds


def test_the_longest_hold_time_allows_for_a_full_table():
    assert longest_hold_time(JoinSettings.model_validate({"max-trees": 5000})) == 20 + 18


def walk_over(table):
    """Return a clock, a walk over the table, and the list of its visits as (time, item)."""
    clock, visits = VirtualClock(), []
    walk = TableWalk(clock, lambda: table, lambda item: visits.append((clock.time(), item)))
    return clock, walk, visits


def test_a_small_table_is_visited_at_once():
    _, walk, visits = walk_over("abc")

    walk.start()

    assert visits == [(0, "a"), (0, "b"), (0, "c")]


def test_a_large_table_is_visited_in_order_at_the_refresh_rate():
    clock, walk, visits = walk_over(range(300))

    walk.start()
    clock.run(10)

    assert [item for _, item in visits] == list(range(300))
    assert Counter(time for time, _ in visits) == {0: 125, 0.5: 125, 1: 50}


def test_a_new_pass_starts_only_when_the_last_has_ended():
    clock, walk, visits = walk_over(range(200))

    walk.start()
    walk.start()
    clock.run(10)
    assert len(visits) == 200

    walk.start()
    clock.run(10)
    assert len(visits) == 400


def test_a_table_that_has_shrunk_counts_as_large_until_its_pass_ends():
    clock, walk, _ = walk_over(range(300))

    walk.start()
    assert (walk.effective_size(10), walk.effective_size(500)) == (175, 500)

    clock.run(10)
    assert walk.effective_size(10) == 10

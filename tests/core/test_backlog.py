"""Checks how `Backlog` divides its work into turns."""

from lsrd.core.backlog import KEYS_PER_TURN, Backlog
from lsrd.sim.clock import VirtualClock

TWO_TURNS = 2 * KEYS_PER_TURN


def test_the_first_turn_is_immediate_and_other_events_run_between_turns():
    clock, done = VirtualClock(), []
    Backlog(clock, done.append).add(range(TWO_TURNS + 1))
    assert done == list(range(KEYS_PER_TURN))

    clock.call_at(0, lambda: done.append("hello"))
    clock.run(0)

    assert done == [*range(TWO_TURNS), "hello", TWO_TURNS]


def test_a_queued_key_is_not_queued_again_but_a_finished_one_is():
    clock, done = VirtualClock(), []
    backlog = Backlog(clock, done.append)
    backlog.add(range(KEYS_PER_TURN + 1))
    backlog.add([0, KEYS_PER_TURN])
    assert len(done) == KEYS_PER_TURN

    clock.run(0)

    assert done[KEYS_PER_TURN:] == [KEYS_PER_TURN, 0]


def test_clear_drops_the_queued_keys():
    clock, done = VirtualClock(), []
    backlog = Backlog(clock, done.append)
    backlog.add(range(TWO_TURNS))
    backlog.clear()
    backlog.add(["next"])

    assert done[KEYS_PER_TURN:] == ["next"]
    clock.run(1)
    assert len(done) == KEYS_PER_TURN + 1

"""The four kinds of timer, in virtual time."""

from itertools import pairwise
from random import Random

import pytest

from lsrd.clock import Periodic, Retry, SoftState, Timer
from lsrd.sim.clock import VirtualClock


class Calls(list):
    """The times at which it has been called, on a clock of its own."""

    def __init__(self):
        self.clock = VirtualClock()
        self._start = self.clock.time()

    def __call__(self):
        self.append(self.clock.time() - self._start)


@pytest.fixture
def calls():
    return Calls()


@pytest.mark.parametrize("delay", [1, 5])
def test_starting_a_timer_again_moves_its_one_deadline_either_way(calls, delay):
    timer = Timer(calls.clock, calls)
    timer.start(4)
    calls.clock.run(1)

    timer.start(delay)
    assert timer.remaining == delay
    calls.clock.run(10)

    assert calls == [1 + delay]
    assert (timer.running, timer.remaining) == (False, 0)


def test_a_timer_that_was_postponed_and_then_stopped_never_fires(calls):
    timer = Timer(calls.clock, calls)
    timer.start(1)
    timer.start(3)
    calls.clock.run(2)

    timer.stop()
    calls.clock.run(10)

    assert calls == []


def test_a_periodic_timer_is_up_to_a_tenth_early_and_takes_a_new_interval(calls):
    interval = 10
    periodic = Periodic(calls.clock, Random(1), lambda: interval, calls)
    periodic.start()
    calls.clock.run(200)
    periods = [later - earlier for earlier, later in pairwise([0, *calls])]
    assert 9 <= min(periods) < 9.5 < max(periods) <= 10

    interval = 1
    calls.clock.run(15)

    assert 0.9 <= calls[-1] - calls[-2] <= 1


def test_a_periodic_timer_can_be_stopped_from_its_own_callback(calls):
    periodic = Periodic(calls.clock, Random(1), lambda: 1, lambda: (calls(), periodic.stop()))
    periodic.start()

    calls.clock.run(10)

    assert len(calls) == 1


def test_a_retry_doubles_its_pause_up_to_the_longest_and_begins_anew(calls):
    retry = Retry(calls.clock, calls)
    retry.start(first_pause=1, longest_pause=5)
    calls.clock.run(18)
    retry.start(first_pause=1, longest_pause=5)
    calls.clock.run(1.5)
    retry.stop()
    calls.clock.run(20)

    assert calls == [0, 1, 3, 7, 12, 17, 18, 19]


def test_soft_state_expires_only_what_is_neither_refreshed_nor_dropped():
    clock, expired = VirtualClock(), []
    state = SoftState(clock, lambda key: expired.append((key, key in state)))
    assert [state.hold(key, 2) for key in ("kept", "left", "dropped")] == [True] * 3
    clock.run(1)
    assert not state.hold("kept", 5)
    assert list(state) == ["kept", "left", "dropped"]
    assert [state.drop("dropped"), state.drop("dropped")] == [True, False]

    clock.run(2)
    assert expired == [("left", False)]
    assert state.remaining("kept") == 3

    state.clear()
    clock.run(10)
    assert (len(state), len(expired)) == (0, 1)

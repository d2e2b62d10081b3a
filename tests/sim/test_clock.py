"""Tests that the simulator's clock keeps the order of scheduling when items share a line."""

from random import Random

import pytest

from lsrd.sim.clock import VirtualClock


def order_of_events(seed, uses_lines):
    clock, random, seen = VirtualClock(), Random(seed), []

    def happen(number):
        seen.append((clock.time(), number))
        for _ in range(random.randrange(4) if len(seen) < 300 else 0):
            when, child = clock.time() + random.choice([0, 1, 1, 1, 2]), random.random()
            if random.random() < 0.8 and uses_lines:
                clock.line_at(when, lambda line: list(map(happen, line))).append(child)
            else:
                clock.call_at(when, lambda child=child: happen(child))

    for number in range(10):
        happen(number)
    clock.run(1000)
    return seen


@pytest.mark.parametrize("seed", range(5))
def test_items_in_lines_happen_in_the_same_order_as_callbacks(seed):
    in_lines = order_of_events(seed, uses_lines=True)

    assert len(in_lines) > 300
    assert in_lines == order_of_events(seed, uses_lines=False)

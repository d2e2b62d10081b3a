"""Tests that the simulator's clock keeps the order of scheduling when items share a batch."""

from random import Random

import pytest

from lsrd.sim.clock import VirtualClock


def order_of_events(seed, uses_batches):
    clock, random, seen = VirtualClock(), Random(seed), []

    def happen(number):
        seen.append((clock.time(), number))
        for _ in range(random.randrange(4) if len(seen) < 300 else 0):
            when, child = clock.time() + random.choice([0, 1, 1, 1, 2]), random.random()
            if random.random() < 0.8 and uses_batches:
                clock.batch_at(when, lambda batch: list(map(happen, batch))).append(child)
            else:
                clock.call_at(when, lambda child=child: happen(child))

    for number in range(10):
        happen(number)
    clock.run(1000)
    return seen


@pytest.mark.parametrize("seed", range(5))
def test_items_in_batches_happen_in_the_same_order_as_callbacks(seed):
    in_batches = order_of_events(seed, uses_batches=True)

    assert len(in_batches) > 300
    assert in_batches == order_of_events(seed, uses_batches=False)

"""Checks when `Batch` sends its items, and where `split_to_fit` cuts a list."""

from ipaddress import ip_address

import pytest

from lsrd.core.batch import Batch, flow_item_size, split_to_fit
from lsrd.core.flow_lists import write_flow_list
from lsrd.core.message import LSR_OVERHEAD
from lsrd.forwarding.entry import Flow
from lsrd.sim.clock import VirtualClock


@pytest.fixture
def batching():
    """Return a clock, a batch with a window of 1 s, and the list of (time, items) that it sends."""
    clock, sent = VirtualClock(), []
    return clock, Batch(clock, lambda items: sent.append((clock.time(), items)), lambda: 1), sent


def test_a_first_item_goes_at_once_and_later_ones_wait_for_the_window(batching):
    clock, batch, sent = batching
    batch.put("a", "prune")
    assert sent == []  # never from within the call
    clock.run(0.5)
    batch.put("b", "prune")
    batch.put("c", "prune")
    batch.put("b", "graft")
    clock.run(4.5)
    batch.put("d", "prune")
    clock.run(0)

    assert sent == [(0, {"a": "prune"}), (1, {"b": "graft", "c": "prune"}), (5, {"d": "prune"})]


def test_a_long_burst_goes_in_order_1024_items_a_window(batching):
    clock, batch, sent = batching
    for key in range(2049):
        batch.put(key, None)
    clock.run(9)

    assert [(time, len(items)) for time, items in sent] == [(0, 1024), (1, 1024), (2, 1)]
    assert [key for _, items in sent for key in items] == list(range(2049))


def test_flush_sends_everything_now_and_cancel_sends_nothing(batching):
    clock, batch, sent = batching
    for key in range(1025):
        batch.put(key, None)
    batch.flush()
    batch.put("cancelled", None)
    batch.cancel()
    clock.run(0.5)
    batch.put("a", None)
    clock.run(9)

    assert [(time, len(items)) for time, items in sent] == [(0, 1024), (0, 1), (0.5, 1)]


@pytest.mark.parametrize(
    ("sizes", "runs"),
    [
        ([], []),
        ([4, 6, 1], [(4, 6), (1,)]),
        ([4, 7, 3], [(4,), (7, 3)]),
        ([11, 1], [(11,), (1,)]),  # an item that is too big goes alone, and is not lost
    ],
)
def test_a_list_is_cut_where_the_next_item_would_not_fit(sizes, runs):
    assert list(split_to_fit(sizes, int, LSR_OVERHEAD + 10)) == runs


@pytest.mark.parametrize("addresses", [("10.1.1.2", "239.1.1.1"), ("fd00::2", "ff0e::1")])
def test_the_size_of_an_item_is_that_of_its_bytes(addresses):
    flow = Flow(*map(ip_address, addresses))
    assert flow_item_size(flow) == len(write_flow_list([(flow, 0)]))

"""Tests retransmission to one peer: the send window, the RTO, and the detection of a dead peer."""

from functools import partial
from random import Random
from types import SimpleNamespace

import pytest

from lsrd.sim.clock import VirtualClock
from lsrd.trees.joins.settings import JoinSettings
from lsrd.trees.refresh import RATE
from lsrd.trees.retransmit import STALLED_WINDOW, WINDOW, Retransmitter, RetransmitterTable


class Peer:
    """Answers requests one after another. Each takes `service` seconds, and the path `delay`."""

    def __init__(self, delay=0.002, service=0.0):
        self.clock = VirtualClock()
        host = SimpleNamespace(clock=self.clock, random=Random(1))
        services = SimpleNamespace(host=host, neighbors=SimpleNamespace(grace_time=20.0))
        self.table = RetransmitterTable(services, JoinSettings())
        self.delay, self.service = delay, service
        self.is_up, self.ignored = True, set()
        self.retransmitters, self.sent, self.silent = [], [], set()
        self.lapsed = set()
        self._held_until = {}
        self._busy_until = 0.0

    def start(self, count):
        numbers = range(len(self.retransmitters), len(self.retransmitters) + count)
        for number in numbers:
            send, silent = partial(self._send, number), partial(self.silent.add, number)
            self.retransmitters.append(Retransmitter(self.table, send, silent))
            self.retransmitters[number].start("peer")
        return numbers

    def sent_during(self, seconds):
        self.sent.clear()
        self.clock.run(seconds)
        return list(self.sent)

    def _send(self, number):
        now, retransmitter = self.clock.time(), self.retransmitters[number]
        self.sent.append(number)
        if self.is_up and number not in self.ignored:
            self._busy_until = max(self._busy_until, now) + self.service
            if self._busy_until > self._held_until.get(number, float("inf")):
                self.lapsed.add(number)
            self._held_until[number] = self._busy_until + retransmitter.hold_time
            self.clock.call_at(self._busy_until + self.delay, retransmitter.on_ack)


def test_a_lone_request_is_repeated_with_back_off_and_then_reported():
    peer = Peer()
    peer.is_up = False
    peer.start(1)

    assert len(peer.sent_during(1.9)) == 4
    assert not peer.silent
    peer.clock.run(0.2)
    assert peer.silent == {0}


def test_a_slow_peer_gets_each_request_once_and_is_never_given_up():
    peer = Peer(service=0.002)
    peer.start(2000)
    assert len(peer.sent) == WINDOW

    peer.clock.run(4.1)

    assert sorted(peer.sent) == list(range(2000))
    assert all(each.is_established for each in peer.retransmitters)
    assert not peer.silent


@pytest.mark.parametrize("delay", [0.6, 4.2, 12])
def test_the_time_out_follows_the_round_trip(delay):
    peer = Peer(delay)
    peer.start(1)
    peer.clock.run(3 * delay + 10)
    peer.silent.clear()

    sent = peer.sent_during(10 * (delay + 5))

    assert len(sent) <= 11
    assert not peer.silent
    assert not peer.lapsed


def test_an_outage_is_not_taken_for_a_long_round_trip():
    peer = Peer(delay=1.2)
    peer.is_up = False
    peer.start(1)
    peer.clock.run(15)
    peer.is_up = True

    peer.clock.run(4)

    assert peer.retransmitters[0].is_established
    assert 1.2 < peer.table.longest_rto < 4


def test_a_table_that_grows_is_refreshed_at_a_bounded_rate_and_nothing_lapses():
    peer = Peer()
    peer.start(10)
    peer.clock.run(1)
    peer.start(4000)
    peer.clock.run(20)

    assert len(peer.sent_during(40)) < 40 * 1.5 * RATE
    assert not peer.lapsed


def test_a_refresh_does_not_wait_for_a_window_that_is_full_of_new_requests():
    peer = Peer(delay=3)
    (running,) = peer.start(1)
    peer.clock.run(30)
    while not peer.retransmitters[running].is_acked:
        peer.clock.run(0.1)
    peer.start(4 * WINDOW)
    peer.sent.clear()

    peer.retransmitters[running].send_now()

    assert peer.sent == [running]


def test_requests_that_get_no_answer_do_not_condemn_the_others():
    peer = Peer()
    peer.start(3)
    peer.clock.run(1)
    peer.ignored = set(range(3, 1003))
    peer.start(1000)

    peer.clock.run(30)

    assert peer.silent == peer.ignored
    assert not peer.lapsed


def test_a_dead_peer_is_only_probed_and_all_hear_of_its_death_and_its_return():
    peer = Peer()
    everyone = set(peer.start(3000))
    peer.clock.run(1)

    peer.is_up = False
    peer.clock.run(7.5)
    assert peer.silent == everyone
    assert len(peer.sent_during(10)) <= 101 * 2 * STALLED_WINDOW

    peer.is_up = True
    peer.clock.run(1)
    assert not any(each.has_timed_out for each in peer.retransmitters)


def test_the_return_of_a_peer_is_noticed_within_half_a_second():
    peer = Peer()
    peer.is_up = False
    peer.start(1)
    peer.clock.run(82)

    peer.is_up = True
    peer.clock.run(0.61)

    assert peer.retransmitters[0].is_established


def test_requests_that_end_leave_their_places_to_those_that_wait():
    peer = Peer(delay=0.05)
    peer.start(WINDOW + 1)

    for retransmitter in peer.retransmitters[:WINDOW]:
        retransmitter.stop()

    assert peer.sent_during(0.01) == [WINDOW]
    assert peer.table.size == 1

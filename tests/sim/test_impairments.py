"""Changes of a link's delay, jitter and loss while a simulation runs."""

from math import sqrt

import pytest

from lsrd.errors import BadInput
from lsrd.sim.network import Network
from lsrd.sim.simulation import simulate
from lsrd.topology.sketch import from_sketch

LINE = from_sketch("h1-r1-r2-h2")


def crossing(net, source, to, count=1):
    stream = net.stream(source, to=to, count=count, rate=1000)
    net.run(count / 1000 + 1)
    return stream.receiver.heard(stream)


def test_a_one_way_delay_leaves_the_other_direction_and_zero_takes_it_away():
    net = Network(LINE)
    net.impair("r1", "r2", delay=0.02, one_way=True)
    assert crossing(net, "h1", "h2").mean_delay == pytest.approx(0.022)
    assert crossing(net, "h2", "h1").mean_delay == pytest.approx(0.003)

    net.impair("r2", "r1", delay=0)
    assert crossing(net, "h1", "h2").mean_delay == pytest.approx(0.002)


def test_jitter_spreads_the_delay_evenly_and_keeps_the_other_figures():
    net = Network(LINE, delay=0)
    net.impair("r1", "r2", delay=0.02)
    net.impair("r1", "r2", jitter=0.005)
    heard = crossing(net, "h1", "h2", 500)

    assert 0.015 <= heard.min_delay < 0.0155 < 0.0245 < heard.max_delay <= 0.025
    assert heard.mean_delay == pytest.approx(0.02, abs=0.0005)


def test_jitter_never_makes_a_frame_arrive_before_it_was_sent():
    heard = crossing(Network(LINE, delay=0, jitter=0.01), "h1", "h2", 100)

    assert heard.received == 100
    assert heard.min_delay == pytest.approx(0, abs=1e-6)
    assert heard.max_delay > 0.01


def test_the_event_sets_a_loss_that_the_network_s_default_does_not_override():
    events = [
        {"impair": ["r1", "r2"], "loss": "20%", "delay": 0, "one-way": True},
        {"loss": "0%"},
        {"stream": "h1", "to": "h2", "count": 1000, "rate": 1000},
        {"stream": "h2", "to": "h1", "count": 100, "rate": 100},
    ]
    there, back = simulate(LINE, {"duration": "1s", "events": events})["members"]

    assert abs(there["delivered"] - 800) < 4 * sqrt(1000 * 0.2 * 0.8)
    assert (there["mean_delay_ms"], back["delivered"]) == (2, 100)


@pytest.mark.parametrize(
    ("keys", "error"),
    [
        ({}, 'it needs "delay", "jitter" or "loss"'),
        ({"loss": "0.5"}, "write it as a percentage"),
        ({"jitter": "3s"}, "the limit is 2s"),
        ({"delay": "20"}, "not a duration"),
        ({"impair": ["r1", "h2"], "delay": "1ms"}, "no link between"),
    ],
)
def test_a_mistake_in_the_event_is_refused_with_its_cause(keys, error):
    with pytest.raises(BadInput, match=rf"events\[0\].*{error}"):
        simulate(LINE, {"events": [{"impair": ["r1", "r2"], **keys}]})


def test_a_figure_out_of_range_is_refused():
    with pytest.raises(BadInput, match="loss is a number from 0 to 1, not 5"):
        Network(LINE).impair("r1", "r2", loss=5)

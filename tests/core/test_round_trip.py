"""Checks the estimates of `RoundTrip` against values worked out from RFC 6298."""

import pytest

from lsrd.core.round_trip import RoundTrip


@pytest.mark.parametrize(
    ("samples", "mean", "timeout"),
    [
        pytest.param([], 0, 0, id="no sample"),
        pytest.param([1], 1, 1 + 4 * 0.5, id="the first sample"),
        pytest.param([1, 2], 1.125, 1.125 + 4 * 0.625, id="a later sample"),
        pytest.param([1] * 50, 1, 1.25, id="a steady path keeps a margin of a quarter"),
        pytest.param([8, 0.5], 4, 4 + 4 * 2, id="a far shorter sample halves the estimate"),
        pytest.param([600], 20, 30, id="a stall is capped, and so is the time-out"),
    ],
)
def test_the_estimate(samples, mean, timeout):
    round_trip = RoundTrip()
    for sample in samples:
        round_trip.add(sample)

    assert (round_trip.mean, round_trip.timeout) == (mean, timeout)
    assert round_trip.is_measured == bool(samples)

"""Computes a mean and its 95% confidence interval by Student's t, for the plots' error bars."""

from collections.abc import Sequence
from functools import cache
from math import atan, cos, pi, sin, sqrt
from statistics import fmean, stdev


def mean_and_margin(values: Sequence[float]) -> tuple[float, float]:
    """Return the mean and half the width of its interval. That is zero for a single value."""
    count = len(values)
    margin = _critical_t(count - 1) * stdev(values) / sqrt(count) if count > 1 else 0.0
    return fmean(values), margin


@cache
def _critical_t(freedom: int) -> float:
    """Return the two-sided 95% critical value for these degrees of freedom, by bisection."""
    low, high = 0.0, 13.0
    while high - low > 1e-6:
        middle = (low + high) / 2
        low, high = (middle, high) if _within(middle, freedom) < 0.95 else (low, middle)
    return high


def _within(t: float, freedom: int) -> float:
    """Return the probability of a value from -t to t (Abramowitz and Stegun, 26.7.3 and 26.7.4)."""
    angle, is_odd = atan(t / sqrt(freedom)), freedom % 2
    term, total = cos(angle) ** is_odd, 0.0
    for power in range(is_odd, freedom - 1, 2):
        total += term
        term *= cos(angle) ** 2 * (power + 1) / (power + 2)
    return 2 / pi * (angle + sin(angle) * total) if is_odd else sin(angle) * total

"""Converts durations and bit rates between numbers and the text that users write, such as `500ms`.

Configs, scenarios and topologies are parsed with these functions, and `lsrd show` prints with them.
"""

import re

NUMBER_PATTERN = r"(?:\d+(?:\.\d*)?|\.\d+)(?:[eE][-+]?\d{1,3})?"
"""A regular expression for an unsigned number, such as 5, 0.25 or 5e-05."""

_UNITS = {"ns": 1e-9, "us": 1e-6, "ms": 1e-3, "s": 1.0, "m": 60.0, "min": 60.0, "h": 3600.0}
_UNITS |= {"\N{MICRO SIGN}s": 1e-6, "\N{GREEK SMALL LETTER MU}s": 1e-6}
_PREFIXES = {"": 1.0, "k": 1e3, "m": 1e6, "g": 1e9, "t": 1e12}
MAX_COST = 2**24 - 1
"""The highest cost of a link, which is that of IS-IS with wide metrics."""
MAX_DURATION = 18 * 3600.0  # the most whole hours that fit in 16 bits of seconds


def parse_duration(text: object) -> float:
    """Return the seconds in text such as `500ms`."""
    match = re.fullmatch(rf"\s*({NUMBER_PATTERN})\s*([^\W\d]+)\s*", str(text))
    if not match or match[2] not in _UNITS:
        raise ValueError(f'"{text}" is not a duration; give a number and a unit, as in 500ms or 3s')
    seconds = float(match[1]) * _UNITS[match[2]]
    if seconds > MAX_DURATION:
        raise ValueError(f"{text} is too long; the limit is 18h")
    return seconds


def duration_text(seconds: float) -> str:
    """Return a duration as it is written in a config, such as 500ms or 3s."""
    return f"{1000 * seconds:.13g}ms" if 0 < seconds < 1 else f"{seconds:.13g}s"


def milliseconds(seconds: float) -> float:
    """Convert seconds to milliseconds, rounded to the microsecond."""
    return round(seconds * 1000, 3)


def parse_bandwidth(text: str) -> float:
    """Return the bit/s in text such as `100Mbit/s`, `10 Gbps` or tc's `1gbit`.

    A capital B would mean bytes, and is refused.
    """
    match = re.fullmatch(rf"({NUMBER_PATTERN})\s*([kmgtKMGT]?)(?:bits?(?:/s)?|bps|b/s)", text)
    if not match or not 0 < float(match[1]) < 1e15:
        raise ValueError(f'"{text}" is not a bandwidth; write it as in 100Mbit/s or 10Gbit/s')
    return float(match[1]) * _PREFIXES[match[2].lower()]


def rate_text(rate: float) -> str:
    """Return a rate as it is written in a config, such as 2.5Mbit/s, exact to the bit."""
    for prefix, unit in ("T", 1e12), ("G", 1e9), ("M", 1e6), ("k", 1e3):
        if rate >= unit:
            return f"{rate / unit:.13g}{prefix}bit/s"
    return f"{rate:g}bit/s"

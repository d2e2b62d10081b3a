"""Parses the numbers that topology and scenario files give for a link, such as its cost and loss.

Each parser raises ValueError with the cause.
"""

import re

from lsrd.topology.impairment import MAX_JITTER
from lsrd.units import MAX_COST, NUMBER_PATTERN, parse_duration
from lsrd.units import parse_bandwidth as parse_bandwidth


def parse_whole(text: str, least: int, most: int) -> int:
    """Parse a whole number within limits. It may be written as in `5.0`."""
    match = re.fullmatch(r"(\d{1,18})(?:\.0*)?", text)
    if not match or not least <= int(match[1]) <= most:
        raise ValueError(f'"{text}" is not a whole number from {least:,} to {most:,}')
    return int(match[1])


def parse_cost(text: str) -> int:
    return parse_whole(text, 1, MAX_COST)


def parse_delay(text: str) -> float:
    """Parse a duration into seconds. Zero needs no unit."""
    return 0.0 if text in ("0", "0.0") else parse_duration(text)


def parse_jitter(text: str) -> float:
    if (jitter := parse_delay(text)) > MAX_JITTER:
        raise ValueError(f"{text} is too much jitter; the limit is {MAX_JITTER:g}s")
    return jitter


def parse_loss(text: str) -> float:
    """Parse a percentage into a probability from 0 to 1.

    A bare 0.5 is refused, since netem takes it for 0.5% and other tools for 50%.
    """
    if text in ("0", "0.0"):
        return 0.0
    match = re.fullmatch(rf"({NUMBER_PATTERN})\s*%", text)
    if not match or float(match[1]) > 100:
        raise ValueError(f'"{text}" is not a loss; write it as a percentage, from 0% to 100%')
    return float(match[1]) / 100

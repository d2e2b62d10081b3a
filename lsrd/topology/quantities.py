"""A link's numbers, as people write them. Each parser raises ValueError with the cause."""

import re

from lsrd.core.section import NUMBER_PATTERN
from lsrd.core.section import parse_bandwidth as parse_bandwidth

MAX_COST = 2**24 - 1  # IS-IS's wide metric


def parse_whole(text: str, least: int, most: int) -> int:
    match = re.fullmatch(r"(\d{1,18})(?:\.0*)?", text)
    if not match or not least <= int(match[1]) <= most:
        raise ValueError(f'"{text}" is not a whole number from {least:,} to {most:,}')
    return int(match[1])


def parse_cost(text: str) -> int:
    return parse_whole(text, 1, MAX_COST)


def parse_loss(text: str) -> float:
    """A chance, from a percentage. A bare 0.5 is refused: netem takes it for 0.5%, others 50%."""
    if text in ("0", "0.0"):
        return 0.0
    match = re.fullmatch(rf"({NUMBER_PATTERN})\s*%", text)
    if not match or float(match[1]) > 100:
        raise ValueError(f'"{text}" is not a loss; write it as a percentage, from 0% to 100%')
    return float(match[1]) / 100

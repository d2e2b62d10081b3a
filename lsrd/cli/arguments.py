"""Defines the argparse types that several commands share: bounded numbers, durations and IP
addresses.

When one of them refuses a value, its error says what it expected.
"""

import re
from argparse import ArgumentTypeError
from collections.abc import Callable
from contextlib import suppress
from ipaddress import IPv4Address, IPv6Address, ip_address
from typing import TypeVar

Number = TypeVar("Number", int, float)

_SECONDS = {"ms": 0.001, "s": 1, "m": 60, "h": 3600, None: 1}


def number_between(low: Number, high: Number) -> Callable[[str], Number]:
    """Return an argparse type for a number within these bounds, and of their type."""
    noun = "a whole number" if isinstance(low, int) else "a number"

    def parse(text: str) -> Number:
        with suppress(ValueError):
            if low <= (number := type(low)(text)) <= high:
                return number
        raise ArgumentTypeError(f'"{text}" is not {noun} from {low} to {high:.0f}')

    return parse


def duration(text: str) -> float:
    """Parse a time such as 500ms or 2m, and return seconds. A bare number means seconds."""
    if match := re.fullmatch(r"(\d{1,9}(?:\.\d+)?|\.\d+)(ms|s|m|h)?", text):
        return float(match[1]) * _SECONDS[match[2]]
    raise ArgumentTypeError(f'"{text}" is not a time such as 500ms, 3s or 2m')


def address(text: str) -> IPv4Address | IPv6Address:
    try:
        return ip_address(text)
    except ValueError:
        raise ArgumentTypeError(f'"{text}" is not an IPv4 or IPv6 address') from None

"""Converts the values that a Python caller passes into the plain data that a YAML file would give.

The simulator's Python API uses it, so that arguments get the same validation as files.
"""

from collections.abc import Iterable, Mapping, Set
from datetime import timedelta
from ipaddress import IPv4Address, IPv4Network, IPv6Address, IPv6Network
from os import PathLike
from typing import Any

from pydantic import BaseModel

from lsrd.config.document import MAX_DEPTH
from lsrd.errors import BadInput

_WRITTEN_AS_TEXT = IPv4Address, IPv6Address, IPv4Network, IPv6Network, PathLike


def to_plain_data(value: Any, depth: int = 0) -> Any:
    """Convert numpy values, sequences, mappings, addresses, paths and time spans, recursively.

    A whole float such as 1e3 becomes an int. Any other value is returned unchanged, for validation
    to accept or refuse.
    """
    if depth > MAX_DEPTH:
        raise BadInput(f"a value is nested deeper than the limit of {MAX_DEPTH} levels")
    if hasattr(value, "tolist"):  # numpy's scalars and arrays, and pandas' series
        value = value.tolist()
    match value:
        case str() | bytes() | BaseModel():
            return value
        case float() if value.is_integer() and abs(value) < 2**53:
            return int(value)
        case timedelta():
            return f"{value.total_seconds()}s"
        case _ if isinstance(value, _WRITTEN_AS_TEXT):
            return str(value)
        case Mapping():
            return {str(key): to_plain_data(item, depth + 1) for key, item in value.items()}
        case Set():  # in an order that is the same in every run
            return sorted((to_plain_data(item, depth + 1) for item in value), key=str)
        case Iterable():
            return [to_plain_data(item, depth + 1) for item in value]
    return value

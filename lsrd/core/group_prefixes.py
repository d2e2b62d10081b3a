"""Defines the config's types for prefixes of groups: a list of them, and a mapping keyed by them.

A prefix may be written for every IPv6 scope at once, as in `ff3x::/32`.
"""

import re
from ipaddress import IPv4Network, IPv6Network, ip_address, ip_network
from typing import Annotated, TypeVar

from pydantic import AfterValidator, BeforeValidator, Field, PlainValidator

from lsrd.core.scopes import in_every_scope
from lsrd.core.section import check_keys_differ
from lsrd.forwarding.entry import LIMITED_BROADCAST, LINK_LOCAL, Prefix, is_forwarded

V = TypeVar("V")

MAX_RANGES = 1024
"""The most prefixes that may be written in one list or mapping."""
MULTICAST = {4: IPv4Network("224.0.0.0/4"), 6: IPv6Network("ff00::/8")}
_BROADCAST = IPv4Network(LIMITED_BROADCAST)


def _parse_prefix(text: str) -> Prefix:
    try:
        prefix, first = ip_network(text, strict=False), ip_address(text.partition("/")[0])
    except ValueError:
        raise ValueError(f'"{text}" is not a prefix such as 239.1.0.0/16 or ff0e::/16') from None
    if not (prefix[0].is_multicast and prefix[-1].is_multicast):
        raise ValueError(f"{text} is not within the multicast range {MULTICAST[prefix.version]}")
    if not is_forwarded(prefix[-1]):
        local = LINK_LOCAL if prefix.version == 4 else "a group of scope 0, 1 or 2"
        raise ValueError(f"{local} is never forwarded, so it takes no mode or policy")
    if prefix.network_address != first:
        raise ValueError(f"{text} has bits set beyond its length; did you mean {prefix}?")
    return prefix


def _parse_prefixes(key: object) -> tuple[Prefix, ...]:
    has_any_scope = re.match(r"ff[0-9a-f]x:", text := str(key), re.IGNORECASE)
    return tuple(map(_parse_prefix, in_every_scope(text) if has_any_scope else [text]))


def _check_no_duplicates(ranges: object) -> object:
    if isinstance(ranges, dict) and len(ranges) <= MAX_RANGES:
        check_keys_differ(ranges, _parse_prefixes)
    return {} if ranges is None else ranges


def _by_prefix(ranges: dict[tuple[Prefix, ...], V]) -> dict[Prefix, V]:
    """Index the ranges by prefix. An entry for one scope wins over an `ff3x` entry for all."""
    wide_first = sorted(ranges.items(), key=lambda item: -len(item[0]))
    return {prefix: value for prefixes, value in wide_first for prefix in prefixes}


def _parse_listed(item: object) -> tuple[Prefix, ...]:
    is_broadcast = item in (str(LIMITED_BROADCAST), str(_BROADCAST))
    return (_BROADCAST,) if is_broadcast else _parse_prefixes(item)


def _check_is_a_list(value: object) -> object:
    if not isinstance(value, list):
        raise ValueError("expected a list such as [232.1.0.0/16, ff3e::/32], or [] for no group")
    return value


def _flatten(items: list[tuple[Prefix, ...]]) -> list[Prefix]:
    return [prefix for prefixes in items for prefix in prefixes]


GroupPrefixes = Annotated[
    list[Annotated[Prefix, PlainValidator(_parse_listed)]],
    Field(max_length=MAX_RANGES),
    AfterValidator(_flatten),
]
"""A list of prefixes of groups. It may also name 255.255.255.255."""
MUST_BE_A_LIST = BeforeValidator(_check_is_a_list)
"""Refuses a key with nothing under it, where an empty list and no list mean opposite things."""

ByGroupPrefix = Annotated[
    dict[Annotated[Prefix, PlainValidator(_parse_prefixes)], V],
    Field(max_length=MAX_RANGES),
    BeforeValidator(_check_no_duplicates),
    AfterValidator(_by_prefix),
]
"""A mapping from prefixes of groups, as in `ByGroupPrefix[GroupRange]`."""

"""The config's `groups` section: the mode of each range."""

import re
from ipaddress import IPv4Network, IPv6Network, ip_address, ip_network
from typing import Annotated

from pydantic import AfterValidator, BeforeValidator, Field, PlainValidator

from lsrd.core.scopes import in_every_scope
from lsrd.core.section import check_keys_differ, unknown_word
from lsrd.forwarding.entry import LINK_LOCAL, Prefix, is_forwarded
from lsrd.trees.mode import GroupRange, installed_modes

MAX_RANGES = 1024
MULTICAST = {4: IPv4Network("224.0.0.0/4"), 6: IPv6Network("ff00::/8")}


def _parse_prefix(text: str) -> Prefix:
    try:
        prefix, first = ip_network(text, strict=False), ip_address(text.partition("/")[0])
    except ValueError:
        raise ValueError(f'"{text}" is not a prefix such as 239.1.0.0/16 or ff0e::/16') from None
    if not (prefix[0].is_multicast and prefix[-1].is_multicast):
        raise ValueError(f"{text} is not within the multicast range {MULTICAST[prefix.version]}")
    if not is_forwarded(prefix[-1]):
        local = LINK_LOCAL if prefix.version == 4 else "a group of scope 0, 1 or 2"
        raise ValueError(f"{local} is never forwarded, so it takes no mode")
    if prefix.network_address != first:
        raise ValueError(f"{text} has bits set beyond its length; did you mean {prefix}?")
    return prefix


def _parse_prefixes(key: object) -> tuple[Prefix, ...]:
    has_any_scope = re.match(r"ff[0-9a-f]x:", text := str(key), re.IGNORECASE)
    return tuple(map(_parse_prefix, in_every_scope(text) if has_any_scope else [text]))


def _each_once(ranges: object) -> object:
    if isinstance(ranges, dict) and len(ranges) <= MAX_RANGES:
        check_keys_differ(ranges, _parse_prefixes)
    return {} if ranges is None else ranges


def _by_prefix(ranges: dict[tuple[Prefix, ...], GroupRange]) -> dict[Prefix, GroupRange]:
    """One scope's own entry wins over that for every scope."""
    wide_first = sorted(ranges.items(), key=lambda item: -len(item[0]))
    return {prefix: groups for prefixes, groups in wide_first for prefix in prefixes}


def _parse_range(value: object) -> GroupRange:
    given = value if isinstance(value, dict) else {"mode": value}
    choices = {name: mode.range_type for name, mode in installed_modes().items() if mode.range_type}
    if given.get("mode") is None:
        raise ValueError(f"it needs a mode: {', '.join(choices)}")
    if str(given["mode"]) not in choices:
        raise unknown_word("mode", given["mode"], choices)
    return choices[str(given["mode"])].model_validate(given)


Groups = Annotated[
    dict[
        Annotated[Prefix, PlainValidator(_parse_prefixes)],
        Annotated[GroupRange, PlainValidator(_parse_range)],
    ],
    Field(max_length=MAX_RANGES),
    BeforeValidator(_each_once),
    AfterValidator(_by_prefix),
]

"""Builds the model of a router's whole config file.

The sections that belong to no protocol are defined here: `groups`, `dataplane` and `limits`.
`settings_type` adds the section that each service and each installed mode declares.
"""

import re
from functools import cache
from ipaddress import IPv4Network, IPv6Network, ip_address, ip_network
from typing import Annotated, Any, Literal, Self

from pydantic import (
    AfterValidator,
    BeforeValidator,
    Field,
    PlainValidator,
    create_model,
    model_validator,
)

from lsrd.config.mqtt import MqttSettings
from lsrd.core.group_range import GroupRange
from lsrd.core.scopes import in_every_scope
from lsrd.core.section import Count, Interval, Section, check_keys_differ, unknown_word
from lsrd.core.settings import RouterSettings
from lsrd.errors import Failure
from lsrd.forwarding.entry import LINK_LOCAL, Prefix, is_forwarded
from lsrd.forwarding.plane import PlaneLimits
from lsrd.router.protocols import protocol_types
from lsrd.trees.mode import installed_modes

MAX_RANGES = 1024
MULTICAST = {4: IPv4Network("224.0.0.0/4"), 6: IPv6Network("ff00::/8")}

_DEFAULT_LIMITS = PlaneLimits()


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


def _check_no_duplicates(ranges: object) -> object:
    if isinstance(ranges, dict) and len(ranges) <= MAX_RANGES:
        check_keys_differ(ranges, _parse_prefixes)
    return {} if ranges is None else ranges


def _by_prefix(ranges: dict[tuple[Prefix, ...], GroupRange]) -> dict[Prefix, GroupRange]:
    """Index the ranges by prefix. An entry for one scope wins over an `ff3x` entry for all."""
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


_Prefix = Annotated[Prefix, PlainValidator(_parse_prefixes)]
_Range = Annotated[GroupRange, PlainValidator(_parse_range)]
_Ranges = Annotated[dict[_Prefix, _Range], Field(max_length=MAX_RANGES)]
_Groups = Annotated[_Ranges, BeforeValidator(_check_no_duplicates), AfterValidator(_by_prefix)]


class LimitSettings(Section):
    """The `limits` section: the sizes of the forwarding table and of the queue of held packets."""

    entries: Count = _DEFAULT_LIMITS.entries
    branches: Annotated[int, Field(strict=True, ge=1, le=1 << 24)] = _DEFAULT_LIMITS.branches
    hold_packets: Count = _DEFAULT_LIMITS.hold_packets
    hold_packets_per_tree: Count = _DEFAULT_LIMITS.hold_packets_per_tree
    hold_bytes: Annotated[int, Field(strict=True, ge=1, le=1 << 30)] = _DEFAULT_LIMITS.hold_bytes
    hold_time: Interval = _DEFAULT_LIMITS.hold_time

    def for_plane(self) -> PlaneLimits:
        return PlaneLimits(**dict(self))


class Settings(RouterSettings):
    """A whole config, as a host sees it. Instances are of the subclass from `settings_type`."""

    groups: _Groups = Field(default_factory=dict)
    dataplane: Literal["auto", "ebpf", "raw"] = "auto"
    mqtt: MqttSettings = Field(default_factory=MqttSettings)
    limits: LimitSettings = Field(default_factory=LimitSettings)

    @model_validator(mode="after")
    def _check_across_sections(self) -> Self:
        """Run the protocols' checks in reverse order, so that a service comes after its users."""
        for kind in reversed(protocol_types()):
            kind.check_settings(self)
        return self


@cache
def settings_type() -> type[Settings]:
    """Return `Settings` with a section for each protocol. Refuse a mode whose name is taken."""
    kinds = protocol_types()
    names = [kind.name.replace("-", "_") for kind in kinds]
    for mode in installed_modes():
        if [*names, *Settings.model_fields, *dir(Settings)].count(mode.replace("-", "_")) > 1:
            raise Failure(f"cannot load the mode {mode}: that name is taken")
    sections: dict[str, Any] = {
        name: (kind.settings_type, Field(default_factory=kind.default_settings))
        for name, kind in zip(names, kinds, strict=True)
        if kind.settings_type
    }
    return create_model("Settings", __base__=Settings, **sections)

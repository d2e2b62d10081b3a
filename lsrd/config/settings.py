"""Builds the model of a router's whole config file.

The sections that belong to no protocol are defined here: `groups`, `dataplane` and `limits`.
`settings_type` adds the section that each service and each installed mode declares.
"""

from functools import cache
from typing import Annotated, Any, Literal, Self

from pydantic import Field, PlainValidator, create_model, model_validator

from lsrd.config.metrics import MetricsSettings
from lsrd.config.mqtt import MqttSettings
from lsrd.core.group_prefixes import ByGroupPrefix
from lsrd.core.group_range import DENY, GroupRange
from lsrd.core.section import Count, Flag, Interval, Section, unknown_word
from lsrd.core.settings import RouterSettings
from lsrd.errors import Failure
from lsrd.forwarding.plane import PlaneLimits
from lsrd.router.protocols import protocol_types
from lsrd.trees.mode import installed_modes

_DEFAULT_LIMITS = PlaneLimits()


def _parse_range(value: object) -> GroupRange:
    given = value if isinstance(value, dict) else {"mode": value}
    choices = {name: mode.range_type for name, mode in installed_modes().items() if mode.range_type}
    choices[DENY] = GroupRange
    if given.get("mode") is None:
        raise ValueError(f"it needs a mode: {', '.join(choices)}")
    if str(given["mode"]) not in choices:
        raise unknown_word("mode", given["mode"], choices)
    return choices[str(given["mode"])].model_validate(given)


_Range = Annotated[GroupRange, PlainValidator(_parse_range)]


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

    groups: ByGroupPrefix[_Range] = Field(default_factory=dict)
    dataplane: Literal["auto", "ebpf", "raw"] = "auto"
    batching: Flag = False
    mqtt: MqttSettings = Field(default_factory=MqttSettings)
    metrics: MetricsSettings = Field(default_factory=MetricsSettings)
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
        if [*names, DENY, *Settings.model_fields, *dir(Settings)].count(mode.replace("-", "_")) > 1:
            raise Failure(f"cannot load the mode {mode}: that name is taken")
    sections: dict[str, Any] = {
        name: (kind.settings_type, Field(default_factory=kind.default_settings))
        for name, kind in zip(names, kinds, strict=True)
        if kind.settings_type
    }
    return create_model("Settings", __base__=Settings, **sections)

"""A router's settings as a whole: its own keys, and a section for each protocol and mode."""

from dataclasses import fields
from functools import cache
from typing import Annotated, Any, Literal, Self

from pydantic import BeforeValidator, Field, ValidationError, create_model, model_validator
from pydantic_core import InitErrorDetails

from lsrd.config.mqtt import MqttSettings
from lsrd.core.section import Count, Interval, RouterId, Section
from lsrd.errors import Failure
from lsrd.forwarding.plane import PlaneLimits
from lsrd.forwarding.resources import MAX_RESERVATIONS
from lsrd.oam.ping.settings import PingSettings
from lsrd.router.groups import Groups
from lsrd.router.interfaces import Interfaces
from lsrd.services.blac.settings import BlacSettings
from lsrd.services.ldp.settings import LdpSettings
from lsrd.services.membership.settings import IgmpSettings, MldSettings
from lsrd.services.neighbors.settings import NeighborSettings
from lsrd.services.reservations.admission import Admission, AdmissionError, Capacities
from lsrd.services.reservations.settings import Reservation
from lsrd.trees.mode import installed_modes

_DEFAULT_LIMITS = PlaneLimits()


class LimitSettings(Section):
    entries: Count = _DEFAULT_LIMITS.entries
    branches: Annotated[int, Field(strict=True, ge=1, le=1 << 24)] = _DEFAULT_LIMITS.branches
    hold_packets: Count = _DEFAULT_LIMITS.hold_packets
    hold_packets_per_tree: Count = _DEFAULT_LIMITS.hold_packets_per_tree
    hold_bytes: Annotated[int, Field(strict=True, ge=1, le=1 << 30)] = _DEFAULT_LIMITS.hold_bytes
    hold_time: Interval = _DEFAULT_LIMITS.hold_time

    def for_plane(self) -> PlaneLimits:
        return PlaneLimits(
            **{field.name: getattr(self, field.name) for field in fields(PlaneLimits)}
        )


def _needs_ldp(value: object) -> bool:
    return isinstance(value, Section) and value.needs_ldp


class Settings(Section):
    """Without the modes' sections, which `settings_type` adds."""

    router_id: RouterId
    interfaces: Interfaces
    dataplane: Literal["auto", "ebpf", "raw"] = "auto"
    groups: Groups = Field(default_factory=dict)
    neighbors: NeighborSettings = Field(default_factory=NeighborSettings)
    igmp: IgmpSettings = Field(default_factory=IgmpSettings)
    mld: MldSettings = Field(default_factory=MldSettings)
    blac: BlacSettings = Field(default_factory=BlacSettings)
    ldp: LdpSettings = Field(default_factory=lambda: LdpSettings(enabled=False))
    reservations: Annotated[
        list[Reservation],
        Field(max_length=MAX_RESERVATIONS),
        BeforeValidator(lambda value: [] if value is None else value),
    ] = Field(default_factory=list)
    ping: PingSettings = Field(default_factory=PingSettings)
    mqtt: MqttSettings = Field(default_factory=MqttSettings)
    limits: LimitSettings = Field(default_factory=LimitSettings)

    @property
    def capacities(self) -> Capacities:
        return {name: each.capacity for name, each in self.interfaces.items()}

    @model_validator(mode="after")
    def _admits_its_reservations(self) -> Self:
        admission = Admission(self.capacities)
        for number, each in enumerate(self.reservations):
            try:
                admission.admit(each.branch, each.rate)
            except (
                AdmissionError
            ) as refusal:  # a plain ValueError would be placed at the top of the file
                where, cause = ("reservations", number), {"error": refusal}
                error = InitErrorDetails(type="value_error", loc=where, input=each, ctx=cause)
                raise ValidationError.from_exception_data("Settings", [error]) from None
        return self

    @model_validator(mode="after")
    def _has_the_lsps_it_needs(self) -> Self:
        needs = [
            f"{p} needs LSPs for its mode" for p, each in self.groups.items() if each.needs_lsps
        ]
        needs += [f"the section {name} needs it" for name, each in self if _needs_ldp(each)]
        if needs and not self.ldp.enabled:
            if "ldp" in self.model_fields_set:
                raise ValueError(f"ldp.enabled is false, but {needs[0]}")
            self.ldp.enabled = True
        return self

    def of_mode(self, name: str) -> Section:
        section: Section = getattr(self, name.replace("-", "_"))
        return section


@cache
def settings_type() -> type[Settings]:
    for name in installed_modes():
        if name.replace("-", "_") in (*Settings.model_fields, *dir(Settings)):
            raise Failure(f"cannot load the mode {name}: that name is taken")
    sections: dict[str, Any] = {
        name.replace("-", "_"): (mode.settings_type, Field(default_factory=mode.settings_type))
        for name, mode in installed_modes().items()
    }
    return create_model("Settings", __base__=Settings, **sections)

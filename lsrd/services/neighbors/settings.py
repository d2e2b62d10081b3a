"""Defines the config's `neighbors` section: Hello timers, DR priority and the neighbour limit."""

from typing import Annotated, Self

from pydantic import Field, model_validator

from lsrd.core.section import Count, Duration, Flag, Interval, Section, check_longer


class NeighborSettings(Section):
    hello_interval: Interval = 1.0
    hold_time: Interval = 5.0
    grace_time: Duration = 20.0
    priority: Annotated[int, Field(strict=True, ge=0, le=0xFFFFFFFF)] = 1
    handover_time: Duration = 2.0
    generation_id: Flag = True
    labelled_joins: Flag = True
    max_per_interface: Count = 128

    @model_validator(mode="after")
    def _outlasts_a_hello(self) -> Self:
        check_longer("hold-time", self.hold_time, "hello-interval", self.hello_interval)
        return self

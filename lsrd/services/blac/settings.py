"""Defines the config's `blac` section: the election, label ranges, leases, timers and limits."""

import re
from typing import Annotated, Literal, Self

from pydantic import Field, PlainValidator, model_validator

from lsrd.core.section import Count, Duration, Flag, Interval, RouterId, Section
from lsrd.forwarding.entry import FIRST_LABEL, LAST_LABEL


def _parse_labels(text: object) -> range:
    match = re.fullmatch(r"\s*(\d{1,7})\s*-\s*(\d{1,7})\s*", str(text))
    if not match or not FIRST_LABEL <= int(match[1]) <= int(match[2]) <= LAST_LABEL:
        raise ValueError(f'"{text}" is not a range of labels within {FIRST_LABEL}-{LAST_LABEL}')
    return range(int(match[1]), int(match[2]) + 1)


Labels = Annotated[range, PlainValidator(_parse_labels)]
Factor = Annotated[float, Field(strict=True, gt=1, le=1000)]


class BlacSettings(Section):
    # The election.
    address: RouterId | None = None
    role: Literal["candidate", "designated", "default", "none"] = "candidate"
    priority: Annotated[int, Field(strict=True, ge=1, le=254)] = 128
    address_interval: Interval = 1.0
    beta: Factor = 3.0
    settle_time: Interval = 0.5

    # As the BLAC.
    multicast_labels: Labels = range(FIRST_LABEL, LAST_LABEL + 1)
    broadcast_labels: Labels = range(FIRST_LABEL, LAST_LABEL + 1)
    lease: Interval = 30.0
    delayed_response: Duration = 0.01

    # As an ingress.
    alpha: Factor = 4.0
    initial_rtt: Interval = 0.05
    max_backoff: Interval = 2.0
    idle_time: Interval = 30.0

    # Forwarding.
    unknown_label: Literal["learn", "drop", "flood"] = "learn"
    flood_ttl: Annotated[int, Field(strict=True, ge=2, le=8)] = 4
    layer2: Flag = False

    max_labels: Count = 32768
    max_labels_per_ingress: Count = 16384

    @property
    def unused_keys(self) -> tuple[str, ...]:
        if self.address:
            return "role", "priority"
        return () if self.role == "candidate" else ("priority",)

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        if self.address and {"role", "priority"} & self.model_fields_set:
            raise ValueError("a static address leaves no election; remove role and priority")
        if self.role != "candidate" and "priority" in self.model_fields_set:
            raise ValueError(f'only a candidate has a priority, and the role is "{self.role}"')
        if self.lease < 3 * self.address_interval:
            raise ValueError("lease must be at least three times address-interval")
        return self

"""Defines the config's `igmp` and `mld` sections: versions, timers and limits.

It checks that each timer fits its field in a query or an advertisement.
"""

from typing import Annotated, ClassVar, Self

from pydantic import Field, field_validator, model_validator

from lsrd.core.section import Count, Duration, Interval, Section, at_least

_ResponseTime = Annotated[float, at_least("100ms")]
"""At least 100 ms, because a query states the time in tenths of a second."""


class QuerierSettings(Section):
    key: ClassVar[str]
    version: int
    """The version of the queries that are sent. Reports of every version are accepted."""
    robustness: Annotated[int, Field(strict=True, ge=1, le=7)] = 2
    query_interval: Interval = 20.0
    response_interval: _ResponseTime = 5.0
    last_member_interval: _ResponseTime = 1.0
    advertisement_interval: Duration = 20.0
    """The interval of Multicast Router Discovery, which core interfaces run too. Zero turns it
    off."""
    max_groups: Count = 4096
    """The most groups on one interface."""
    max_sources: Count = 256
    """The most sources of one group on one interface."""
    max_total_sources: Count = 16384
    """The most sources of all groups on one interface."""
    max_tracked: Count = 16384
    """The most pairs of a host and a stream that `immediate-leave` tracks on one interface."""

    @property
    def igmp_version(self) -> int:
        """`version` in IGMP's numbering."""
        return self.version

    @property
    def longest_response(self) -> float:
        """The longest Max Resp Time, in seconds, that a query of this version can state."""
        raise NotImplementedError

    @model_validator(mode="after")
    def _fits_in_a_query(self) -> Self:
        longest = self.longest_response
        for key, seconds in (
            ("response-interval", self.response_interval),
            ("last-member-interval", self.last_member_interval),
        ):
            if seconds > longest:
                raise ValueError(f"{key} must be from 100ms to {longest:g}s to fit in a query")
        if self.query_interval > 31744:  # RFC 3376, section 4.1.7
            raise ValueError("query-interval must be at most 31744s to fit in a query")
        if self.response_interval >= self.query_interval:  # section 8.3
            raise ValueError(
                f"response-interval ({self.response_interval:g}s) must be shorter than "
                f"query-interval ({self.query_interval:g}s)"
            )
        return self

    @field_validator("advertisement_interval")
    @classmethod
    def _fits_in_an_advertisement(cls, seconds: float) -> float:
        if seconds and not (4 <= seconds <= 180 and seconds.is_integer()):  # RFC 4286, 3.1.1
            raise ValueError("give whole seconds from 4s to 180s, or 0s to send no advertisements")
        return seconds


class IgmpSettings(QuerierSettings):
    key = "igmp"
    version: Annotated[int, Field(strict=True, ge=1, le=3)] = 3

    @property
    def longest_response(self) -> float:
        return 25.5 if self.version == 2 else 3174.4  # RFC 3376, sections 7.3.1 and 4.1.1


class MldSettings(QuerierSettings):
    key = "mld"
    version: Annotated[int, Field(strict=True, ge=1, le=2)] = 2

    @property
    def igmp_version(self) -> int:
        return self.version + 1

    @property
    def longest_response(self) -> float:
        return 65.5 if self.version == 1 else 8387.5  # 16 bits of ms; RFC 3810, section 5.1.3

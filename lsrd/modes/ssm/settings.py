"""Defines the config's `ssm` section, with its static joins, and the keys of an `ssm` range."""

from typing import Annotated, Self

from pydantic import Field, PlainValidator, model_validator

from lsrd.core.group_range import GroupRange
from lsrd.core.section import (
    BLANK_IS_EMPTY,
    Count,
    Section,
    check_family,
    parse_group,
    parse_source,
)
from lsrd.forwarding.entry import Address, Protection
from lsrd.trees.joins.settings import JoinSettings

NAME = "ssm"
MAX_STATIC_JOINS = 16384


class StaticJoin(Section):
    """An (S, G) that this router joins whether or not a host asks for it."""

    source: Annotated[Address, PlainValidator(lambda text: parse_source(text))]
    group: Annotated[Address, PlainValidator(lambda text: parse_group(text, "232.1.1.1"))]
    interface: str | None = None
    """The edge interface that gets the stream. Without one, the tree ends at this router."""

    @model_validator(mode="after")
    def _is_of_one_family(self) -> Self:
        check_family(self.source, self.group)
        return self


_StaticJoins = Annotated[list[StaticJoin], Field(max_length=MAX_STATIC_JOINS), BLANK_IS_EMPTY]


class SsmSettings(JoinSettings):
    joins: _StaticJoins = Field(default_factory=list)
    max_coloured_trees: Count = 32768


class SsmRange(GroupRange):
    protection: Protection | None = None

    @property
    def needs_link_state(self) -> bool:
        return self.protection is not None

    def __str__(self) -> str:
        """Describe the range without its protection, which each member's router chooses."""
        return self.mode


def protection_of(groups: GroupRange | None) -> Protection | None:
    return groups.protection if isinstance(groups, SsmRange) else None

"""Defines the config's `ssm` section: the timers of Joins, and a list of static joins."""

from typing import Annotated, Self

from pydantic import Field, PlainValidator, model_validator

from lsrd.core.section import BLANK_IS_EMPTY, Section, check_family, parse_group, parse_source
from lsrd.forwarding.entry import Address
from lsrd.trees.joins.settings import JoinSettings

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

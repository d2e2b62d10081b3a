"""Parses and validates bandwidth reservations, from the config and from `lsrd reserve`."""

from typing import Annotated, Self

from pydantic import BeforeValidator, PlainValidator, model_validator

from lsrd.core.section import Section, check_family, parse_group, parse_rate, parse_source
from lsrd.forwarding.entry import Address
from lsrd.forwarding.resources import TreeBranch


def _parse_source(text: object) -> Address:
    return parse_source(text, hint="; leave it out for any source")


def _parse_group(text: object) -> Address:
    return parse_group(text, "239.1.1.1", or_broadcast=True)


Rate = Annotated[int, BeforeValidator(parse_rate)]


class _OnBranch(Section):
    group: Annotated[Address, PlainValidator(_parse_group)]
    source: Annotated[Address, PlainValidator(_parse_source)] | None = None
    interface: str

    @model_validator(mode="after")
    def _is_of_one_family(self) -> Self:
        check_family(self.source, self.group)
        return self

    @property
    def branch(self) -> TreeBranch:
        return TreeBranch(self.source, self.group, self.interface)


class Reservation(_OnBranch):
    """One item of the config's `reservations` list."""

    rate: Rate


class ReserveRequest(_OnBranch):
    """The arguments of `lsrd reserve`."""

    rate: Rate | None
    """None releases the reservation."""

"""The config's `interfaces` section."""

from typing import Annotated, Self

from pydantic import AfterValidator, BeforeValidator, Field, PlainValidator, model_validator

from lsrd.core.scopes import SCOPES
from lsrd.core.section import Section, unknown_word
from lsrd.forwarding.entry import Role
from lsrd.services.reservations.settings import Capacity

MAX_INTERFACES = 1024


def _parse_scope(value: object) -> int:
    if str(value) in map(str, range(3, 14)):
        return int(str(value))
    if isinstance(value, str) and value in SCOPES:
        return SCOPES[value]
    raise ValueError(f'"{value}" is not a scope; use {", ".join(SCOPES)}, or 3 to 13')


class InterfaceSettings(Section):
    role: Role
    capacity: Capacity | None = None
    boundary: Annotated[int, PlainValidator(_parse_scope)] | None = None

    @model_validator(mode="after")
    def _bounds_only_an_edge(self) -> Self:
        if self.boundary and self.role is not Role.EDGE:
            raise ValueError("only an edge can be a boundary, since the core is one zone")
        return self


def _check_interface_name(name: str) -> str:
    """The kernel's own rule."""
    if not 0 < len(name.encode()) <= 15 or name in (".", ".."):
        raise ValueError("an interface's name has 1 to 15 bytes")
    if any(c in "/:" or c.isspace() or not c.isprintable() for c in name):
        raise ValueError("an interface's name has no slash, colon or space")
    return name


def _expand_role(value: object) -> object:
    if isinstance(value, dict):
        return value
    if value is None:
        raise ValueError('it needs a role; use "core" or "edge"')
    if value not in list(Role):
        raise unknown_word("role", value, Role)
    return {"role": value}


Interfaces = Annotated[
    dict[
        Annotated[str, AfterValidator(_check_interface_name)],
        Annotated[InterfaceSettings, BeforeValidator(_expand_role)],
    ],
    Field(max_length=MAX_INTERFACES),
]

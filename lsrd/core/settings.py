"""Defines `RouterSettings`, the config as protocols see it, and the `interfaces` section.

`lsrd.config.settings` extends that class with the host's sections and with each protocol's.
"""

from collections.abc import Callable
from functools import cache, lru_cache
from typing import Annotated, Any, Self, TypeVar

from pydantic import AfterValidator, BeforeValidator, Field, PlainValidator, model_validator

from lsrd.core.group_prefixes import MUST_BE_A_LIST, ByGroupPrefix, GroupPrefixes
from lsrd.core.group_range import GroupRange
from lsrd.core.scopes import SCOPES
from lsrd.core.section import Flag, RouterId, Section, parse_rate, parse_source, unknown_word
from lsrd.forwarding.entry import Address, Prefix, Role
from lsrd.forwarding.resources import MIN_CAPACITY
from lsrd.units import MAX_COST

S = TypeVar("S", bound=Section)

MAX_INTERFACES = 1024
MAX_MAPPED_SOURCES = 16
_ROLES = tuple(Role)
_EDGE_KEYS = "pim", "allow_joins", "allow_sends", "immediate_leave", "upstream"


def _parse_scope(value: object) -> int:
    if str(value) in map(str, range(3, 14)):
        return int(str(value))
    if isinstance(value, str) and value in SCOPES:
        return SCOPES[value]
    raise ValueError(f'"{value}" is not a scope; use {", ".join(SCOPES)}, or 3 to 13')


_Capacity = Annotated[int, BeforeValidator(lambda text: parse_rate(text, MIN_CAPACITY))]


class InterfaceSettings(Section):
    """One entry under `interfaces`. The config may give just the role, as in `eth1: core`."""

    role: Role
    capacity: _Capacity | None = None
    cost: Annotated[int, Field(strict=True, ge=1, le=MAX_COST)] = 1
    """The cost that link state advertises for this interface's links."""
    boundary: Annotated[int, PlainValidator(_parse_scope)] | None = None
    pim: Flag = False
    """Whether PIM routers on this edge are neighbours."""
    allow_joins: Annotated[GroupPrefixes | None, MUST_BE_A_LIST] = None
    """The groups that may be received on this edge. None allows them all."""
    allow_sends: Annotated[GroupPrefixes | None, MUST_BE_A_LIST] = None
    """The groups that may be sent from this edge. None allows them all."""
    immediate_leave: Flag = False
    """Whether a stream stops as soon as the last host that is known to want it leaves."""
    upstream: Flag = False
    """Whether this router asks, as a host does, for the streams whose sources are behind here."""

    @model_validator(mode="after")
    def _bounds_only_an_edge(self) -> Self:
        if self.boundary and self.role is not Role.EDGE:
            raise ValueError("only an edge can be a boundary, since the core is one zone")
        return self

    @model_validator(mode="after")
    def _has_edge_keys_only_on_an_edge(self) -> Self:
        for name in _EDGE_KEYS if self.role is not Role.EDGE else ():
            if getattr(self, name) not in (None, False):
                raise ValueError(f'{name.replace("_", "-")} is only for the role "edge"')
        return self


@lru_cache  # the routers of a simulation all have the same few names
def _check_interface_name(name: str) -> str:
    """Apply the kernel's rules for the name of an interface."""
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
    if value not in _ROLES:
        raise unknown_word("role", value, Role)
    return {"role": value}


def _parse_mapped(value: object) -> tuple[Address, ...]:
    if value is None or isinstance(value, dict):
        raise ValueError("expected a list of sources, such as [10.1.1.2]")
    listed = value if isinstance(value, list) else [value]
    if len(listed) > MAX_MAPPED_SOURCES:
        raise ValueError(f"over the limit of {MAX_MAPPED_SOURCES} sources")
    return tuple(dict.fromkeys(map(parse_source, listed)))


_Mapped = tuple[Address, ...]


def _check_families(ssm_map: dict[Prefix, _Mapped]) -> dict[Prefix, _Mapped]:
    for prefix, sources in ssm_map.items():
        for source in sources:
            if source.version != prefix.version:
                raise ValueError(f"{source} cannot send to {prefix}, which is IPv{prefix.version}")
    return ssm_map


_SsmMap = Annotated[
    ByGroupPrefix[Annotated[_Mapped, PlainValidator(_parse_mapped)]],
    AfterValidator(_check_families),
]
_Name = Annotated[str, AfterValidator(_check_interface_name)]
_Interface = Annotated[InterfaceSettings, BeforeValidator(_expand_role)]


class RouterSettings(Section):
    """A whole config. The fields here are those that no single protocol owns."""

    router_id: RouterId
    interfaces: dict[_Name, _Interface] = Field(max_length=MAX_INTERFACES)
    groups: dict[Prefix, GroupRange]
    ssm_map: _SsmMap = Field(default_factory=dict)
    """By group prefix, the sources that a join gets if it names none."""

    _as_written: dict[str, Any]

    @model_validator(mode="wrap")
    @classmethod
    def _keep_as_written(cls, data: Any, validate: Callable[[Any], Self]) -> Self:
        settings = validate(data)
        settings._as_written = data
        return settings

    @property
    def as_written(self) -> dict[str, Any]:
        """Return the plain data that these settings were read from."""
        return self._as_written

    @property
    def capacities(self) -> dict[str, int | None]:
        """Return the capacity of every configured interface, in bit/s."""
        return {name: each.capacity for name, each in self.interfaces.items()}

    def section_of(self, kind: type[S]) -> S:
        """Return the section of this class, as in `settings.section_of(LdpSettings)`."""
        section: S = getattr(self, _field_names(type(self))[kind])
        return section

    def section_named(self, name: str) -> Any:
        """Return the section that has a protocol's name."""
        return getattr(self, name.replace("-", "_"))

    def update_from(self, new: Self) -> None:
        """Copy another config into this one, including the record of which sections it has."""
        super().update_from(new)
        self.__pydantic_fields_set__ = set(new.model_fields_set)
        self._as_written = new.as_written


@cache
def _field_names(settings: type[RouterSettings]) -> dict[object, str]:
    """Return the name of the first field of each type."""
    fields = reversed(settings.model_fields.items())
    return {field.annotation: name for name, field in fields if isinstance(field.annotation, type)}

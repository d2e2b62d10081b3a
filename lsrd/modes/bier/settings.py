"""Defines the config's `bier` section, and the keys of a `bier` range."""

from ipaddress import IPv4Address
from typing import Annotated, Self

from pydantic import AfterValidator, Field, model_validator

from lsrd.core.group_range import GroupRange
from lsrd.core.section import BLANK_IS_EMPTY, Count, RouterId, Section
from lsrd.forwarding.bier import LENGTHS
from lsrd.forwarding.entry import FIRST_LABEL, LAST_LABEL, MAX_SETS, Prefix
from lsrd.trees.joins.settings import JoinSettings

NAME = "bier"
DEFAULT_LENGTH = 256
MAX_ID = 0xFFFF
MAX_CONFIGURED = 4096
"""The most routers, and the most neighbours, that the config may list."""


def highest_id(length: int) -> int:
    return min(MAX_ID, MAX_SETS * length)


def _check_length(length: int) -> int:
    if length not in LENGTHS:
        raise ValueError(f"a bit string has {', '.join(map(str, LENGTHS[:-1]))} or 1024 bits")
    return length


BfrId = Annotated[int, Field(strict=True, ge=1, le=MAX_ID)]
FirstLabel = Annotated[int, Field(strict=True, ge=FIRST_LABEL, le=LAST_LABEL - MAX_SETS + 1)]
"""The label of set 0. The other sets have the labels that follow."""
_Prefixes = Annotated[list[Prefix], Field(max_length=1024), BLANK_IS_EMPTY]


class ConfiguredRouter(Section):
    """An ingress or egress router that link state does not tell of."""

    id: BfrId
    sources: _Prefixes = Field(default_factory=list)
    """The prefixes of the sources for which it is the ingress."""


class ConfiguredNeighbor(Section):
    """A neighbour that forwards BIER, but is not lsrd."""

    label: FirstLabel


class BierSettings(JoinSettings):
    id: BfrId | None = None
    bit_string_length: Annotated[int, Field(strict=True), AfterValidator(_check_length)] = (
        DEFAULT_LENGTH
    )
    label: FirstLabel | None = None
    max_joins: Count = 262144
    routers: dict[RouterId, ConfiguredRouter] = Field(
        default_factory=dict, max_length=MAX_CONFIGURED
    )
    """By router id."""
    neighbors: dict[RouterId, ConfiguredNeighbor] = Field(
        default_factory=dict, max_length=MAX_CONFIGURED
    )
    """By the address that routes have as their gateway."""

    @model_validator(mode="after")
    def _has_usable_ids(self) -> Self:
        holders: dict[int, IPv4Address | str] = {self.id: "this router"} if self.id else {}
        for router, each in self.routers.items():
            if (other := holders.setdefault(each.id, router)) != router:
                raise ValueError(f"{other} and {router} cannot both have the id {each.id}")
        if (largest := max(holders, default=0)) > (most := highest_id(self.bit_string_length)):
            raise ValueError(
                f"the id {largest} needs a longer bit-string-length:"
                f" {MAX_SETS} sets of {self.bit_string_length} bits end at {most}"
            )
        return self


class BierRange(GroupRange):
    @property
    def needs_link_state(self) -> bool:
        return True

    @property
    def needs_one_ingress(self) -> bool:
        return True

    @property
    def chooses_its_ingress(self) -> bool:
        return True

    @property
    def involves_the_core(self) -> bool:
        return False

"""Defines the config's `mldp` section, and the keys of an mLDP group range.

They name static LSPs, give the root for each source prefix, and tune make-before-break.
"""

from collections import deque
from ipaddress import ip_network
from typing import Annotated, Literal, Self

from pydantic import Field, PlainValidator, TypeAdapter, model_validator

from lsrd.core.group_range import GroupRange
from lsrd.core.section import (
    BLANK_IS_EMPTY,
    Duration,
    Flag,
    Interval,
    Opaque,
    RootAddress,
    Section,
    check_keys_differ,
    parse_root_address,
)
from lsrd.forwarding.entry import Address, Prefix
from lsrd.forwarding.prefixes import PrefixMap
from lsrd.services.ldp.multipoint import MultipointFec, MultipointType, generic_id
from lsrd.trees.joins.settings import JoinSettings

MAX_ROOTS = 65536
MAX_STATIC_LSPS = 16384

Root = Address | Literal["source"]
"""A root's address, or the word "source", which makes each source's own address the root."""


def _parse_root(text: object) -> Root:
    return "source" if text == "source" else parse_root_address(text)


def _parse_prefix(text: object) -> Prefix:
    try:
        prefix = ip_network(str(text))
    except ValueError as error:
        raise ValueError(f"not a prefix of sources such as 10.1.1.0/24: {error}") from None
    if prefix.is_multicast:
        raise ValueError(f"{prefix} is a range of groups; give that its root under `groups`")
    return prefix


_Root = Annotated[Root, PlainValidator(_parse_root)]
_Prefix = Annotated[Prefix, PlainValidator(_parse_prefix)]
_RootOfPrefix = Annotated[dict[_Prefix, _Root], Field(max_length=MAX_ROOTS)]
_ROOTS: TypeAdapter[dict[Prefix, Root]] = TypeAdapter(_RootOfPrefix)
_parsed_roots: deque[tuple[dict[object, object], PrefixMap[Root]]] = deque(maxlen=4)
"""The latest tables of roots, so that all simulated routers share one large map.

Comparing a table costs far less than making a cache key of it.
"""


def _parse_roots(given: object) -> PrefixMap[Root]:
    if not isinstance(given, dict | None):
        raise ValueError("expected a mapping, as in {10.1.1.0/24: 10.255.0.1}")
    table = given or {}
    for earlier, parsed in list(_parsed_roots):
        if earlier == table:
            return parsed
    texts = {str(key): "" if root is None else str(root) for key, root in table.items()}
    roots = _ROOTS.validate_python(texts)
    if len(roots) < len(texts):
        check_keys_differ(texts, _parse_prefix)
    parsed = PrefixMap(roots.items())
    _parsed_roots.append((dict(table), parsed))
    return parsed


class _LspName(Section):
    """The keys that, together with a root, identify a static LSP."""

    type: Literal["p2mp", "mp2mp"] = "p2mp"
    lsp_id: Annotated[int, Field(strict=True, ge=0, le=0xFFFFFFFF)] | None = None
    opaque: Opaque | None = None

    @model_validator(mode="after")
    def _has_one_name(self) -> Self:
        if self.lsp_id is not None and self.opaque:
            raise ValueError("lsp-id is itself an opaque value, so give only one of the two")
        return self

    @property
    def is_named(self) -> bool:
        return self.lsp_id is not None or self.opaque is not None

    def rooted_at(self, root: Address) -> MultipointFec:
        opaque = self.opaque or generic_id(self.lsp_id or 0)
        return MultipointFec(MultipointType[self.type.upper()], root, opaque)


class StaticLsp(_LspName):
    """An entry under `mldp.lsps`: an LSP that this router joins whether or not a host listens."""

    root: RootAddress

    @model_validator(mode="after")
    def _is_named(self) -> Self:
        if not self.is_named:
            raise ValueError("a static LSP needs an lsp-id or an opaque value")
        return self


class MldpRange(_LspName, GroupRange):
    """A range whose streams are signalled in band, unless it names a static LSP to carry them."""

    root: _Root | None = None

    @model_validator(mode="after")
    def _is_complete(self) -> Self:
        if self.is_named and not isinstance(self.root, Address):
            raise ValueError("a static LSP needs the address of its root")
        if self.type == "mp2mp" and not self.is_named:
            raise ValueError("an MP2MP LSP is static, so it needs an lsp-id or an opaque value")
        return self

    @property
    def carrier(self) -> MultipointFec | None:
        """Return the FEC of the static LSP that carries the range, or None if it is in band."""
        root = self.root
        return self.rooted_at(root) if self.is_named and isinstance(root, Address) else None

    @property
    def needs_lsps(self) -> bool:
        return True

    @property
    def involves_the_core(self) -> bool:
        return False

    def __str__(self) -> str:
        """Describe the range without an in-band root, since each leaf may choose its own."""
        return f"{self.mode} on {self.carrier}" if self.carrier else self.mode


_StaticLsps = Annotated[list[StaticLsp], Field(max_length=MAX_STATIC_LSPS), BLANK_IS_EMPTY]


class MldpSettings(JoinSettings):
    model_config = JoinSettings.model_config | {"arbitrary_types_allowed": True}

    roots: Annotated[PrefixMap[Root], PlainValidator(_parse_roots)] = Field(
        default_factory=lambda: _parse_roots(None)
    )
    lsps: _StaticLsps = Field(default_factory=list)
    make_before_break: Flag = True
    switch_time: Interval = 5.0
    max_skew: Duration = 0.002

    @property
    def needs_ldp(self) -> bool:
        return bool(self.lsps)

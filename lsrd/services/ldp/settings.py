"""Defines the config's `ldp` section: how LSPs are set up, passwords, timers and limits."""

import re
from ipaddress import IPv4Network
from typing import Annotated, Literal, Self

from pydantic import BeforeValidator, Field, PlainValidator, model_validator

from lsrd.core.section import Count, Flag, Interval, RouterId, Section


def _parse_prefix(text: object) -> IPv4Network:
    try:
        prefix = IPv4Network(str(text))
    except ValueError as error:
        raise ValueError(f"not an IPv4 prefix such as 10.1.2.0/24: {error}") from None
    if prefix.is_multicast or not prefix.prefixlen:
        raise ValueError(f"{prefix} cannot be bound to an LSP")
    return prefix


_Prefix = Annotated[IPv4Network, PlainValidator(_parse_prefix)]


def _parse_file_name(text: object) -> str:
    if not (isinstance(text, str) and 0 < len(text) <= 4096 and text.isprintable()):
        raise ValueError("expected the name of a file that holds the password")
    return text


def _check_safe_to_quote(data: object) -> object:
    """Refuse a malformed mapping, whose usual error might quote a misplaced password."""
    if not isinstance(data, dict | None):
        raise ValueError("expected a mapping of keys to values")
    if not all(re.fullmatch(r"[\w./-]+", str(key)) for key in data or ()):
        raise ValueError("each key is one word, with a colon and a space after it")
    return data or {}


_FileName = Annotated[str, PlainValidator(_parse_file_name)]
_SAFE_TO_QUOTE = BeforeValidator(_check_safe_to_quote)


class PeerSettings(Section):
    password_file: _FileName


_Peers = Annotated[dict[RouterId, Annotated[PeerSettings, _SAFE_TO_QUOTE]], Field(max_length=1024)]


class ExplicitRoute(Section):
    id: Annotated[int, Field(strict=True, ge=1, le=0xFFFF)]
    path: Annotated[tuple[RouterId, ...], Field(min_length=1, max_length=64)]
    loose: Flag = False
    prefixes: Annotated[tuple[_Prefix, ...], Field(max_length=1024)] = ()


class LdpSettings(Section):
    enabled: Flag = True
    setup: Literal["control-driven", "data-driven", "on-request"] = "control-driven"
    explicit_routes: Annotated[tuple[ExplicitRoute, ...], Field(max_length=1024)] = ()
    forwarding: Literal["lsrd", "kernel"] = "lsrd"
    egress_label: Literal["implicit-null", "explicit-null"] = "implicit-null"
    loop_detection: Flag = False
    max_hops: Annotated[int, Field(strict=True, ge=1, le=255)] = 254
    transport_address: RouterId | None = None
    password_file: _FileName | None = None
    peers: Annotated[_Peers, _SAFE_TO_QUOTE] = Field(default_factory=dict)
    """The settings of single peers, by LSR id."""
    password_required: Flag = False
    hello_interval: Interval = 1.0
    hold_time: Interval = 15.0
    keepalive_time: Interval = 30.0
    idle_time: Interval = 30.0
    max_peers: Count = 1024
    max_fecs: Count = 16384

    def password_files(self) -> dict[str, str]:
        """Return the name of each password file, by the path of its key in the config."""
        files = {"ldp.password-file": self.password_file} if self.password_file else {}
        for router, peer in self.peers.items():
            files[f"ldp.peers.{router}.password-file"] = peer.password_file
        return files

    @model_validator(mode="before")
    @classmethod
    def _check_keys(cls, data: object) -> object:
        return _check_safe_to_quote(data)

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        if self.password_required and not self.password_files():
            raise ValueError("password-required needs a password-file, here or under peers")
        routes = self.explicit_routes
        for claims in [each.id for each in routes], [p for each in routes for p in each.prefixes]:
            seen = set()
            for claim in claims:
                if claim in seen:
                    raise ValueError(f"explicit-routes has {claim} twice")
                seen.add(claim)
        return self

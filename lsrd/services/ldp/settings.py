"""Defines the config's `ldp` section: how LSPs are set up, explicit routes, timers and limits."""

from ipaddress import IPv4Network
from typing import Annotated, Literal, Self

from pydantic import Field, PlainValidator, model_validator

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
    hello_interval: Interval = 1.0
    hold_time: Interval = 15.0
    keepalive_time: Interval = 30.0
    idle_time: Interval = 30.0
    max_peers: Count = 1024
    max_fecs: Count = 16384

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        routes = self.explicit_routes
        for claims in [each.id for each in routes], [p for each in routes for p in each.prefixes]:
            seen = set()
            for claim in claims:
                if claim in seen:
                    raise ValueError(f"explicit-routes has {claim} twice")
                seen.add(claim)
        return self

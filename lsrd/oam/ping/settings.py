"""Defines the config's `ping` section, and the options of the `lsrd ping` command."""

from typing import Annotated, Self

from pydantic import Field, model_validator

from lsrd.core.section import Flag, Opaque, RootAddress, RouterId, Section

MAX_JITTER = 10.0
"""The most seconds that a reply is delayed. With `max-rate`, it bounds the pending replies."""

_Word = Annotated[str, Field(max_length=64)]


class PingSettings(Section):
    max_rate: Annotated[int, Field(strict=True, ge=0, le=1000)] = 100


class PingOptions(Section):
    """The arguments of one `lsrd ping`. Times are in seconds."""

    target: _Word | None = None
    """The address or prefix of a unicast LSP or, together with `group`, a source."""
    group: _Word | None = None
    root: RootAddress | None = None
    lsp_id: Annotated[int, Field(strict=True, ge=0, lt=1 << 32)] | None = None
    opaque: Opaque | None = None
    mp2mp: Flag = False

    count: Annotated[int, Field(strict=True, ge=1, le=1000)] = 3
    interval: Annotated[float, Field(ge=0.02, le=60)] = 0.2
    timeout: Annotated[float, Field(ge=0.02, le=60)] = 1.0
    ttl: Annotated[int, Field(strict=True, ge=1, le=255)] = 255
    size: Annotated[int, Field(strict=True, ge=0, le=65000)] = 0
    router_alert: Flag = False
    trace: Flag = False

    jitter: Annotated[float, Field(ge=0, le=MAX_JITTER)] = 0.0
    responder: RouterId | None = None
    expect: Annotated[tuple[RouterId, ...], Field(max_length=128)] = ()
    forget: Flag = False

    @model_validator(mode="after")
    def _names_one_lsp(self) -> Self:
        if [self.target, self.lsp_id, self.opaque].count(None) != 2:
            raise ValueError("name one LSP: by a prefix, a source and group, --lsp-id or --opaque")
        if self.target and (self.mp2mp or (self.root and not self.group)):
            flag = "--mp2mp" if self.mp2mp else "--root"
            raise ValueError(f"{flag} goes with --lsp-id or --opaque")
        if self.responder and (self.expect or self.trace):
            raise ValueError("--responder asks one router, so it takes no --expect or --trace")
        return self

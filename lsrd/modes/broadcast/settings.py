"""Defines the config's `broadcast` section: the UDP ports to forward and the flooding algorithm."""

from typing import Annotated, Literal

from pydantic import Field

from lsrd.core.section import Interval, Section

UdpPort = Annotated[int, Field(strict=True, ge=1, le=65535)]


class BroadcastSettings(Section):
    ports: Annotated[tuple[UdpPort, ...], Field(max_length=1024)] = ()
    forwarding: Literal["rpf", "rpb", "extended-rpf"] = "rpf"
    path_interval: Interval = 1.0

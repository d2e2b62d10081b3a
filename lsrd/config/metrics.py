"""Defines the config's `metrics` section: where Prometheus can scrape the router, and how much."""

import re
from contextlib import suppress
from ipaddress import IPv4Address, IPv6Address
from typing import Annotated, NamedTuple

from pydantic import Field, PlainValidator

from lsrd.core.section import Section
from lsrd.forwarding.entry import Address


class ListenAddress(NamedTuple):
    """A local address and a TCP port. An address of None means all addresses of both families."""

    address: Address | None
    port: int

    def __str__(self) -> str:
        host = f"[{self.address}]" if isinstance(self.address, IPv6Address) else self.address
        return f"{host or ''}:{self.port}"


def _parse_listen(text: object) -> ListenAddress:
    if match := re.fullmatch(r"(?:\[(.+)\]|([^:]*)):([0-9]{1,5})", str(text).strip()):
        ipv6, ipv4, port = match[1], match[2], int(match[3])
        if not 0 < port <= 0xFFFF:
            raise ValueError(f"the port must be from 1 to 65535, not {port}")
        with suppress(ValueError):
            ipv4 = "127.0.0.1" if ipv4 == "localhost" else ipv4
            address = IPv6Address(ipv6) if ipv6 else IPv4Address(ipv4) if ipv4 else None
            if not (address and address.is_multicast):
                return ListenAddress(address, port)
    raise ValueError(
        f'"{text}" is not an address of this router and a port; write it in quotes, as in'
        ' "127.0.0.1:9342", "[::1]:9342", or ":9342" for all addresses'
    )


class MetricsSettings(Section):
    listen: Annotated[ListenAddress, PlainValidator(_parse_listen)] | None = None
    max_series: Annotated[int, Field(strict=True, ge=100, le=1 << 20)] = 50_000

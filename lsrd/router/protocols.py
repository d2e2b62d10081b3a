"""Lists the protocols that every router runs, in the order in which they are given events.

To add a service, write its `RoutingProtocol` in a folder under `lsrd/services/`, and add a line to
`PROTOCOLS`. Its config section, tables, commands and name in `lsrd debug` follow from its class,
and its codecs from the `wire.py` in its folder.
"""

from functools import cache
from pkgutil import resolve_name

from lsrd.core.protocol import RoutingProtocol
from lsrd.trees.mode import installed_modes

MODES = "lsrd.modes"
"""Stands for all the modes that are installed under this entry point, in order of name."""

PROTOCOLS = (
    "lsrd.services.nexthops.service:NextHops",
    "lsrd.services.neighbors.service:Neighbors",
    "lsrd.services.range_check.service:RangeCheck",
    "lsrd.services.membership.service:Membership",
    "lsrd.services.linkstate.service:LinkState",
    "lsrd.services.blac.service:Blac",
    "lsrd.services.ldp.service:Ldp",
    "lsrd.services.demand:Demand",
    "lsrd.services.pim.service:Pim",
    "lsrd.trees.joins.service:Joins",
    MODES,
    "lsrd.services.membership.upstream:Upstream",
    "lsrd.services.membership.router_discovery:MulticastRouterDiscovery",
    "lsrd.services.reservations.service:Reservations",
    "lsrd.oam.trace.service:Tracer",
    "lsrd.oam.ping.service:Pinger",
    "lsrd.oam.time_exceeded:TimeExceeded",
    "lsrd.services.membership.service:Mld",
    "lsrd.services.streams.service:StreamMonitor",
    "lsrd.trees.restart:Restart",
)
"""Each class is named as an entry point names it. The protocols are stopped in reverse order."""

_class_named = cache(resolve_name)


def protocol_types() -> list[type[RoutingProtocol]]:
    """Import the classes of `PROTOCOLS`, and return them in order."""
    kinds: list[type[RoutingProtocol]] = []
    for name in PROTOCOLS:
        kinds += installed_modes().values() if name == MODES else [_class_named(name)]
    return kinds

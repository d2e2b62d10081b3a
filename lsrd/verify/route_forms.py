"""Rewrites a simulated router's routes in other forms that Linux allows, for `lsrd verify`.

Each form names the same next hop differently, for example by a secondary address or by no gateway
at all. The modes must find the same RPF neighbour in every form.
"""

from collections.abc import Iterable, Mapping
from dataclasses import replace
from enum import StrEnum
from ipaddress import IPv4Address, IPv4Interface
from itertools import count

from lsrd.core.host import NextHop, Routes
from lsrd.forwarding.entry import Address, Prefix, Role
from lsrd.topology.model import LinkEnd, NodeKind, Topology
from lsrd.topology.plan import Plan

_SECONDARY_ADDRESSES = IPv4Address("172.16.0.1")


class RouteForm(StrEnum):
    """A way of naming the next hop of a route."""

    PRIMARY = "primary"
    """The gateway is the neighbour's first address on the link."""
    SECONDARY = "secondary"
    """The gateway is another of the neighbour's addresses on the link."""
    ROUTER_ID = "router-id"
    """The gateway is the neighbour's router id, as with `onlink` on an unnumbered link."""
    LINK_LOCAL = "link-local"
    """The gateway is the neighbour's IPv6 link-local address, if it has one, as in RFC 8950."""
    DEVICE = "device"
    """A route by a point-to-point link has no gateway."""
    SUMMARY = "summary"
    """No other router's id has a route of its own, as behind a default route."""


def with_secondary_addresses(topology: Topology) -> Topology:
    """Give each router a second IPv4 address on each of its core interfaces."""
    plan, numbers = Plan(topology), count()

    def extended(end: LinkEnd) -> LinkEnd:
        port = plan.interfaces[end.node][end.interface]
        if topology.nodes[end.node].kind is not NodeKind.LSR or port.role is not Role.CORE:
            return end
        secondary = IPv4Interface(_SECONDARY_ADDRESSES + next(numbers))
        return replace(end, addresses=(*port.addresses, secondary))

    links = (replace(link, a=extended(link.a), b=extended(link.b)) for link in topology.links)
    return replace(topology, links=tuple(links))


class RewrittenRoutes(Routes):
    """Wraps one router's routes, and presents them in one form."""

    def __init__(self, plan: Plan, router: str, routes: Routes, form: RouteForm) -> None:
        self._routes = routes
        self._hidden = set(plan.router_ids.values()) if form is RouteForm.SUMMARY else set()
        self._hops: dict[NextHop, NextHop] = {}
        for port in plan.interfaces[router].values():
            others = [each for each in port.segment.attachments if each.node != router]
            for other in others if port.role is Role.CORE else ():
                gateways: dict[RouteForm, Address | None] = {
                    RouteForm.SECONDARY: other.addresses[-1].ip,
                    RouteForm.ROUTER_ID: plan.router_ids[other.node],
                    RouteForm.LINK_LOCAL: other.link_local if other.ipv6 else other.address,
                    RouteForm.DEVICE: None if len(others) == 1 else other.address,
                }
                rewritten = NextHop(port.name, gateways.get(form, other.address))
                self._hops[NextHop(port.name, other.address)] = rewritten
                if other.ipv6:  # an IPv6 route may have an IPv4 gateway too, as in 6PE
                    self._hops[NextHop(port.name, other.link_local)] = rewritten

    def lookup(self, address: Address) -> tuple[NextHop, ...]:
        return self._rewritten(self._routes.lookup(address))

    def table(self) -> Mapping[Prefix, tuple[NextHop, ...]]:
        return {
            prefix: self._rewritten(hops)
            for prefix, hops in self._routes.table().items()
            if prefix.network_address not in self._hidden
        }

    def metric(self, address: Address) -> int | None:
        return self._routes.metric(address)

    def own_addresses(self, version: int = 4) -> Iterable[Address]:
        return self._routes.own_addresses(version)

    def sources(self, edges: frozenset[str]) -> Mapping[Prefix, str | None]:
        return self._routes.sources(edges)

    def _rewritten(self, hops: tuple[NextHop, ...]) -> tuple[NextHop, ...]:
        return tuple(self._hops.get(hop, hop) for hop in hops)

"""Adapts a node's routes to a container, where the management interface already has the default
route.

It keeps the lab's traffic from leaving by the management network.
"""

from collections.abc import Iterable
from ipaddress import IPv4Network

from pyroute2 import IPRoute

from lsrd.core.host import NextHop
from lsrd.forwarding.entry import Prefix
from lsrd.topology.addresses import only_ipv4
from lsrd.topology.ipv6 import routable
from lsrd.topology.plan import Plan
from lsrd.topology.routing import DEFAULT, IPV6_DEFAULT, Routing, Table

_GROUPS = IPv4Network("224.0.0.0/4"), IPv4Network("255.255.255.255/32")
_LAST_RESORT = 0xFF002000
"""The metric of the unreachable routes. FRR reads its top byte as an administrative distance, and
so prefers any route of its own.
"""


def container_table(plan: Plan, node: str) -> Table:
    """Return the node's routes, with a specific route for all that its default route covers.

    The lab's own default route would lose to that of the management interface.
    """
    routing = Routing(plan)
    table = routing.table(node)
    if not (default := table.get(DEFAULT)):
        return table
    # The lab's IPv6 default route is removed, since it would win over the management network's.
    if plan.is_dual_stack and (ipv6_default := table.pop(IPV6_DEFAULT, None)):
        ways = {p: routing.next_hops(node, p[0]) for p in _ipv6_subnets(plan)}
        table = {prefix: hops for prefix, hops in ways.items() if hops == ipv6_default} | table
    on_link = tuple(NextHop(hop.interface) for hop in default)  # a group has no gateway
    narrower = dict.fromkeys(_prefixes(plan), default) | dict.fromkeys(_GROUPS, on_link)
    return {p: h for p, h in narrower.items() if routing.next_hops(node, p[0]) == default} | table


def add_unreachable_routes(prefixes: Iterable[Prefix]) -> None:
    """Add last-resort routes that keep these prefixes off the management network in a failure."""
    with IPRoute(groups=0) as netlink:
        for prefix in prefixes:
            if prefix.prefixlen and not (prefix.version == 6 and prefix.is_multicast):
                netlink.route("replace", dst=str(prefix), type="unreachable", priority=_LAST_RESORT)


def _prefixes(plan: Plan) -> Iterable[Prefix]:
    for node, interfaces in plan.interfaces.items():
        yield from (IPv4Network(a.ip) for a in only_ipv4(plan.loopbacks(node)) if not a.is_loopback)
        yield from (address.network for each in interfaces.values() for address in each.addresses)


def _ipv6_subnets(plan: Plan) -> Iterable[Prefix]:
    ports = (each for interfaces in plan.interfaces.values() for each in interfaces.values())
    return (address.network for port in ports for address in routable(port.ipv6))

"""Checks whether the FRR daemons of a lab are ready: OSPF has installed the expected routes, BFD's
sessions are up, pimd and its PIM neighbours hear each other, and every daemon answers.

`lsrd lab up` waits for that.
"""

from collections.abc import Collection, Iterator, Mapping
from ipaddress import IPv4Network
from itertools import permutations

from lsrd.config.settings import Settings
from lsrd.forwarding.entry import Role
from lsrd.lab.frr.router import FrrRouter
from lsrd.lab.readiness import Show
from lsrd.topology.model import Link
from lsrd.topology.ospf import OspfRoutes
from lsrd.topology.plan import Attachment, Plan
from lsrd.topology.routing import Routing, Table


def frr_not_ready_reasons(
    plan: Plan,
    routers: Mapping[str, FrrRouter],
    cut: Collection[Link],
    off: Collection[str],
    lsrs: Mapping[str, Settings],
    show: Show,
) -> Iterator[str]:
    """Yield each reason why FRR is not ready. `lsrs` has the routers in which lsrd runs."""
    ospf = OspfRoutes(plan, cut, off)
    for node, router in routers.items():
        if "ospfd" in router.started:
            yield from _wrong_routes(plan, router, ospf.learnt(node))
    with_pimd = {node: router for node, router in routers.items() if "pimd" in router.started}
    with_bfdd = {node: router for node, router in routers.items() if "bfdd" in router.started}
    for wire in Routing(plan, cut, off).live_segments():
        watchers = [each for each in wire if each.node in with_bfdd and each.role is Role.CORE]
        for near, far in permutations(watchers, 2):
            if near.node != far.node and not _bfd_is_up(with_bfdd[near.node], near, far):
                yield f"bfdd in {near.node} has no session with {far.node} on {near.name}"
        speakers = [each for each in wire if each.node in with_pimd or _runs_pim(each, lsrs)]
        for near, far in permutations(speakers, 2):
            if near.node == far.node:
                continue
            if near.node in with_pimd:
                if not _pimd_hears(with_pimd[near.node], near, far):
                    yield f"pimd in {near.node} does not hear {far.node} on {near.name}"
            elif far.node in with_pimd and lsrs[near.node].interfaces[near.name].pim:
                rows = show(near.node, "neighbors")
                heard = {(row["interface"], row["address"]) for row in rows if row["state"] == "up"}
                if (near.name, str(far.address)) not in heard:
                    yield f"{near.node} does not hear pimd in {far.node} on {near.name}"
    for router in routers.values():
        for daemon in router.started:
            router.command(daemon)


def _wrong_routes(plan: Plan, router: FrrRouter, expected: Table) -> Iterator[str]:
    """Yield a reason for each expected route that is missing or takes another path.

    Paths are compared only for router ids: OSPF adds a subnet's own cost, and the plan does not.
    """
    known = router.show("zebra", "ip route")
    router_ids = set(map(IPv4Network, plan.router_ids.values()))
    for prefix, hops in expected.items():
        ways = {
            hop.get("interfaceName")
            for route in known.get(str(prefix), ())
            if route.get("installed")
            for hop in route["nexthops"]
            if hop.get("active")
        }
        if not ways:
            yield f"OSPF has given {router.node} no route to {prefix}"
        elif prefix in router_ids and ways != {hop.interface for hop in hops}:
            yield f"OSPF has not given {router.node} the shortest paths to {prefix}"


def _runs_pim(port: Attachment, lsrs: Mapping[str, Settings]) -> bool:
    """Tell whether lsrd takes PIM routers as neighbours here. Its config may override the plan."""
    interface = lsrs[port.node].interfaces.get(port.name) if port.node in lsrs else None
    return interface is not None and (interface.role is Role.CORE or interface.pim)


def _bfd_is_up(router: FrrRouter, near: Attachment, far: Attachment) -> bool:
    return any(
        (each["peer"], each.get("interface"), each["status"]) == (str(far.address), near.name, "up")
        for each in router.show("bfdd", "bfd peers")
    )


def _pimd_hears(router: FrrRouter, near: Attachment, far: Attachment) -> bool:
    return str(far.address) in router.show("pimd", "ip pim neighbor").get(near.name, ())

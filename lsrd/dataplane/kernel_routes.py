"""lsrd's own routes in the kernel: MPLS ones, and an IP table that rules send arrivals through."""

import asyncio
import logging
import socket
from collections.abc import Hashable
from contextlib import closing, suppress
from pathlib import Path
from typing import Any

from pyroute2 import AsyncIPRoute, NetlinkError
from pyroute2.netlink import NLM_F_DUMP, NLM_F_REQUEST
from pyroute2.netlink.rtnl import RTM_GETROUTE
from pyroute2.netlink.rtnl.rtmsg import rtmsg

from lsrd.dataplane.netlink import open_netlink, primary_name
from lsrd.forwarding.entry import Label, Prefix

log = logging.getLogger("lsrd.dataplane")

TABLE = RULE_PRIORITY = 6456
PROTOCOL = 108
MPLS_SYSCTLS = Path("/proc/sys/net/mpls")

_AF_MPLS = 28

_Request = tuple[str, str, dict[str, Any]]
"""A method of pyroute2, its verb, and its arguments."""


class KernelRoutes:
    """Changes are made in the background. Of several to one route, only the last is."""

    def __init__(self) -> None:
        self._loop = asyncio.get_running_loop()
        self._made: set[Hashable] = set()
        self._waiting: dict[Hashable, _Request] = {}
        self._worker: asyncio.Task[None] | None = None

    def put(self, tree: Prefix | Label, **way: Any) -> None:
        self._made.add(tree)
        self._queue(tree, ("route", "replace", _route(tree) | way))

    def remove(self, tree: Prefix | Label) -> None:
        if tree in self._made:
            self._made.remove(tree)
            self._queue(tree, ("route", "del", _route(tree)))

    def steer(self, interface: str) -> None:
        if interface not in self._made:
            self._made.add(interface)
            self._queue(interface, ("rule", "add", _rule(interface)))

    def unsteer(self, interface: str) -> None:
        if interface in self._made:
            self._made.remove(interface)
            self._queue(interface, ("rule", "del", _rule(interface)))

    async def close(self) -> None:
        self._waiting.clear()
        if self._worker:
            await self._worker
            await remove_all(surely_ours=True)

    def _queue(self, key: Hashable, request: _Request) -> None:
        self._waiting[key] = request
        if not self._worker or self._worker.done():
            self._worker = self._loop.create_task(self._work())

    async def _work(self) -> None:
        with closing(AsyncIPRoute(groups=0)) as netlink:
            while self._waiting:
                key = next(iter(self._waiting))
                method, verb, arguments = self._waiting.pop(key)
                try:
                    await getattr(netlink, method)(verb, **arguments)
                except NetlinkError as error:
                    if verb == "replace":  # a route goes by itself with its link
                        log.warning("the kernel refuses the route for %s: %s", key, error.args[1])


async def remove_all(surely_ours: bool = False) -> bool:
    """Of this daemon, or of one that crashed. True if there was anything."""
    async with open_netlink() as netlink:
        rules = [each async for each in await netlink.get_rules(family=socket.AF_INET)]
        steered = [each.get("FRA_IIFNAME") for each in rules if each.get("FRA_TABLE") == TABLE]
        if not (steered or surely_ours):
            return False
        for route in await _our_routes():
            with suppress(NetlinkError):
                await netlink.route("del", **_identity(route))
        for interface in steered:
            await netlink.rule("del", **_rule(interface))
    return True


async def _our_routes() -> list[Any]:
    """It never dumps the main table, which pyroute2 would take long to read if it is large."""
    routes, request = [], rtmsg()
    request["family"], request["attrs"] = socket.AF_INET, [("RTA_TABLE", TABLE)]
    with suppress(FileNotFoundError):  # there is no such table
        async with open_netlink(strict_check=True) as netlink:
            dump = await netlink.nlm_request(request, RTM_GETROUTE, NLM_F_REQUEST | NLM_F_DUMP)
            routes += [each async for each in dump]
    if MPLS_SYSCTLS.is_dir():  # a kernel without MPLS would answer with all its other routes
        async with open_netlink() as netlink:
            routes += [each async for each in await netlink.route("dump", family=_AF_MPLS)]
    return [each for each in routes if each["proto"] == PROTOCOL]


def _route(tree: Prefix | Label) -> dict[str, Any]:
    if isinstance(tree, Label):
        return {"family": _AF_MPLS, "dst": tree.value, "proto": PROTOCOL}
    return {"dst": str(tree), "table": TABLE, "proto": PROTOCOL}


def _identity(route: Any) -> dict[str, Any]:
    if route["family"] == _AF_MPLS:
        return {"family": _AF_MPLS, "dst": route.get("RTA_DST")[0]["label"], "proto": PROTOCOL}
    return {"dst": f"{route.get('RTA_DST')}/{route['dst_len']}", "table": TABLE, "proto": PROTOCOL}


def _rule(interface: str) -> dict[str, Any]:
    return {"table": TABLE, "priority": RULE_PRIORITY, "iifname": primary_name(interface)}

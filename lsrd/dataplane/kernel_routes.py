"""Adds and removes the routes and policy rules that lsrd puts in the Linux kernel.

These are MPLS routes, and IPv4 routes in a table of lsrd's own. A rule for each interface sends
arriving packets through that table. `kernel_mpls.py` installs LSPs this way. The raw plane installs
blackhole routes, so that the kernel does not also forward the unicast that lsrd labels.
"""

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
"""The name of a pyroute2 method, its verb, and its arguments."""


class KernelRoutes:
    """Applies route changes in the background.

    If several changes to one route are waiting, only the last is made.
    """

    def __init__(self) -> None:
        self._loop = asyncio.get_running_loop()
        self._installed: set[Hashable] = set()
        self._waiting: dict[Hashable, _Request] = {}
        self._worker: asyncio.Task[None] | None = None

    def put(self, tree: Prefix | Label, **next_hop: Any) -> None:
        self._installed.add(tree)
        self._queue(tree, ("route", "replace", _route(tree) | next_hop))

    def remove(self, tree: Prefix | Label) -> None:
        if tree in self._installed:
            self._installed.remove(tree)
            self._queue(tree, ("route", "del", _route(tree)))

    def add_rule(self, interface: str) -> None:
        """Make packets that arrive on an interface go through lsrd's table."""
        if interface not in self._installed:
            self._installed.add(interface)
            self._queue(interface, ("rule", "add", _rule(interface)))

    def remove_rule(self, interface: str) -> None:
        if interface in self._installed:
            self._installed.remove(interface)
            self._queue(interface, ("rule", "del", _rule(interface)))

    async def close(self) -> None:
        self._waiting.clear()
        if self._worker:
            await self._worker
            await remove_all(force=True)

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
                    if verb == "replace":  # a delete may fail, since a route vanishes with its link
                        log.warning("the kernel refuses the route for %s: %s", key, error.args[1])


async def remove_all(force: bool = False) -> bool:
    """Remove the routes and rules of this daemon or a crashed one. Tell whether there were any.

    Without `force`, routes are looked for only if one of lsrd's rules exists.
    """
    async with open_netlink() as netlink:
        rules = [each async for each in await netlink.get_rules(family=socket.AF_INET)]
        interfaces = [each.get("FRA_IIFNAME") for each in rules if each.get("FRA_TABLE") == TABLE]
        if not (interfaces or force):
            return False
        for route in await _our_routes():
            with suppress(NetlinkError):
                await netlink.route("del", **_identity(route))
        for interface in interfaces:
            await netlink.rule("del", **_rule(interface))
    return True


async def _our_routes() -> list[Any]:
    """Return lsrd's routes. The main table is not dumped, since pyroute2 is slow on a large one."""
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
    """Return the arguments with which pyroute2 deletes a dumped route."""
    if route["family"] == _AF_MPLS:
        return {"family": _AF_MPLS, "dst": route.get("RTA_DST")[0]["label"], "proto": PROTOCOL}
    return {"dst": f"{route.get('RTA_DST')}/{route['dst_len']}", "table": TABLE, "proto": PROTOCOL}


def _rule(interface: str) -> dict[str, Any]:
    return {"table": TABLE, "priority": RULE_PRIORITY, "iifname": primary_name(interface)}

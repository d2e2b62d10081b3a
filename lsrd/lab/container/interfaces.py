"""Watches the network interfaces that containerlab puts into a container.

It matches them to the node's planned interfaces, and renames those that containerlab had to name
differently.
"""

import os
import re
import select
import socket
from collections.abc import Iterator, Mapping
from contextlib import suppress
from typing import Any

from pyroute2 import IPRoute, NetlinkError
from pyroute2.netlink.exceptions import NetlinkDumpInterrupted
from pyroute2.netlink.rtnl import RTMGRP_LINK
from pyroute2.netlink.rtnl.ifinfmsg import IFF_UP

from lsrd.errors import Failure
from lsrd.topology.plan import Attachment

MANAGEMENT = "eth0"


class InterfaceMonitor:
    """Follows the interfaces of the caller's namespace, and matches them to a node's plan."""

    def __init__(self, planned: Mapping[str, Attachment]) -> None:
        self._planned = planned
        self._events = socket.socket(socket.AF_NETLINK, socket.SOCK_RAW)
        self._events.bind((0, RTMGRP_LINK))
        self._by_given_name = {
            re.sub("[/ ]", "-", end.written_as): end.interface
            for each in planned.values()
            for end in each.link.ends
            if end.written_as and (end.node, end.interface) == (each.node, each.name)
        }
        """The planned name of each interface that containerlab calls something else."""

    def close(self) -> None:
        self._events.close()

    def has_changed(self, within: float) -> bool:
        """Tell whether any interface has changed since the last call, or does within the time."""
        if not select.select([self._events], [], [], within)[0]:
            return False
        with suppress(OSError):  # the queue is empty, or has overflowed
            while True:
                self._events.recv(1, socket.MSG_DONTWAIT)
        return True

    def with_flag(self, flag: int) -> dict[str, int]:
        """Return the index of each planned interface that has this flag, by name."""
        found = {each.get("ifname"): each["index"] for each in _dump() if each["flags"] & flag}
        return {name: found[name] for name in self._planned if name in found}

    def unplanned(self) -> set[str]:
        """Return the interfaces that are up and lead out of the container, but are not planned."""
        leading_out = {
            each.get("ifname")
            for each in _dump()
            if each["flags"] & IFF_UP
            and each.get("link_netnsid") is not None
            and not self._new_name(each)
        }
        return leading_out - {MANAGEMENT, *self._planned}

    def rename(self) -> None:
        """Give each interface its planned name, once containerlab has brought it up.

        If Linux cannot take the name in the file, containerlab leaves the interface a random one,
        and adds the name as an altname, with a dash for each slash and space.
        """
        for link in _dump() if self._by_given_name else ():
            current, index = link.get("ifname"), link["index"]
            name = self._new_name(link)
            if name and current not in self._planned and link["flags"] & IFF_UP:
                try:
                    with IPRoute(groups=0) as netlink:
                        netlink.link("set", index=index, state="down")  # as Linux before 6.2 asks
                        netlink.link("set", index=index, ifname=name)
                        netlink.link("set", index=index, state="up")
                except NetlinkError as error:
                    cause = os.strerror(error.code)
                    raise Failure(f"cannot rename {current} to {name}: {cause}") from None

    def _new_name(self, link: Any) -> str | None:
        return next(filter(None, map(self._by_given_name.get, _names(link))), None)


def _dump() -> list[Any]:
    """Return all links. The dump is repeated if containerlab interrupts it by adding a link."""
    while True:
        with suppress(NetlinkDumpInterrupted), IPRoute(groups=0) as netlink:
            return list(netlink.get_links())


def _names(link: Any) -> Iterator[str]:
    yield link.get("ifname")
    if properties := link.get_attr("IFLA_PROP_LIST"):
        yield from properties.get_attrs("IFLA_ALT_IFNAME")

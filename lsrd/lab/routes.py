"""Writes a lab node's static unicast routes into the kernel, by netlink. It remembers what it has
written, and sends only the routes that differ.

The requests are packed here because pyroute2 takes 0.4 ms for each. Cutting a link in a lab of
forty routers moves hundreds of routes, and the routers disagree until the last one has moved.
"""

import errno
import os
import socket
import struct
from collections.abc import Collection

from pyroute2.netlink import NLM_F_ACK, NLM_F_CREATE, NLM_F_REPLACE, NLM_F_REQUEST
from pyroute2.netlink.rtnl import RTM_DELROUTE, RTM_NEWROUTE

from lsrd.core.host import NextHop
from lsrd.dataplane.netlink import attribute
from lsrd.errors import Failure
from lsrd.forwarding.entry import Prefix
from lsrd.lab.namespace import Namespace
from lsrd.topology.routing import Hops, Table

METRIC = 20
"""The routes' metric. It is above zero, so that connected routes and a user's own routes win."""

_HEADER = struct.Struct("IHH8x")  # struct nlmsghdr
_ROUTE = struct.Struct("BB2xBBBB4x")  # struct rtmsg
_NEXT_HOP = struct.Struct("H2xi")  # struct rtnexthop
_RTA_DST, _RTA_OIF, _RTA_GATEWAY, _RTA_PRIORITY, _RTA_MULTIPATH, _RTA_VIA = 1, 4, 5, 6, 9, 18
_RT_TABLE_MAIN, _RT_TABLE_LOCAL, _RTPROT_STATIC, _RTN_UNICAST = 254, 255, 4, 1
_RT_SCOPE_UNIVERSE, _RT_SCOPE_LINK, _RT_SCOPE_NOWHERE = 0, 253, 255
_FAMILIES = {4: socket.AF_INET, 6: socket.AF_INET6}


class StaticRoutes:
    """The routes that the lab has written into one node."""

    def __init__(self, node: str, namespace: Namespace) -> None:
        self._node = node
        self._namespace = namespace
        self._written: dict[Prefix, Hops | None] = {}
        """Each route's next hops, or None if the kernel may have changed or removed the route."""

    def invalidate(self, interface: str) -> None:
        """Mark the routes through an interface, so that the next `write` sends them again.

        The kernel removes them when the interface goes down, and does not restore them.
        """
        for prefix, hops in self._written.items():
            if hops and any(hop.interface == interface for hop in hops):
                self._written[prefix] = None

    def write(self, table: Table, down: Collection[str]) -> None:
        """Make the node's routes equal to `table`.

        Next hops on the interfaces in `down` are left out, since the kernel would refuse them.
        """
        if down:
            table = {
                prefix: usable
                for prefix, hops in table.items()
                if (usable := tuple(hop for hop in hops if hop.interface not in down))
            }
        changes = [(key, hops) for key, hops in table.items() if self._written.get(key) != hops]
        changes += [(prefix, ()) for prefix in self._written if prefix not in table]
        if not changes:
            return
        with self._namespace.entered(), socket.socket(socket.AF_NETLINK, socket.SOCK_RAW) as kernel:
            indexes = {name: index for index, name in socket.if_nameindex()}
            for prefix, hops in changes:
                self._change(kernel, indexes, prefix, hops)

    def _change(
        self, kernel: socket.socket, indexes: dict[str, int], prefix: Prefix, hops: Hops
    ) -> None:
        code = errno.ENODEV
        if all(hop.interface in indexes for hop in hops):
            kernel.send(_request(prefix, hops, indexes))
            code = -struct.unpack_from("i", kernel.recv(256), _HEADER.size)[0]
        if code and (hops or code != errno.ESRCH):
            way = ", ".join(hop.interface for hop in hops) or "nothing"
            raise Failure(f"{self._node}: cannot route {prefix} by {way}: {os.strerror(code)}")
        if hops:
            self._written[prefix] = hops
        else:
            del self._written[prefix]


def _request(prefix: Prefix, hops: Hops, indexes: dict[str, int]) -> bytes:
    """Return the netlink message that replaces a route, or deletes it if there are no next hops."""
    kind, flags = RTM_NEWROUTE, NLM_F_CREATE | NLM_F_REPLACE
    match hops:
        case []:
            kind, flags, scope, way = RTM_DELROUTE, 0, _RT_SCOPE_NOWHERE, b""
        case [hop]:
            scope = _RT_SCOPE_UNIVERSE if hop.gateway else _RT_SCOPE_LINK
            way = attribute(_RTA_OIF, struct.pack("i", indexes[hop.interface]))
            way += _gateway(prefix, hop)
        case _:
            scope, paths = _RT_SCOPE_UNIVERSE, b""
            for hop in hops:
                via = _gateway(prefix, hop)
                paths += _NEXT_HOP.pack(_NEXT_HOP.size + len(via), indexes[hop.interface]) + via
            way = attribute(_RTA_MULTIPATH, paths)
    family = _FAMILIES[prefix.version]
    # IPv6 multicast routes must be in the local table, or each interface's ff00::/8 there wins.
    table = _RT_TABLE_LOCAL if prefix.version == 6 and prefix.is_multicast else _RT_TABLE_MAIN
    body = (
        _ROUTE.pack(family, prefix.prefixlen, table, _RTPROT_STATIC, scope, _RTN_UNICAST)
        + attribute(_RTA_DST, prefix.network_address.packed)
        + attribute(_RTA_PRIORITY, struct.pack("I", METRIC))
        + way
    )
    return _HEADER.pack(_HEADER.size + len(body), kind, flags | NLM_F_REQUEST | NLM_F_ACK) + body


def _gateway(prefix: Prefix, hop: NextHop) -> bytes:
    if hop.gateway is None:
        return b""
    if hop.gateway.version == prefix.version:
        return attribute(_RTA_GATEWAY, hop.gateway.packed)
    family = struct.pack("H", _FAMILIES[hop.gateway.version])
    return attribute(_RTA_VIA, family + hop.gateway.packed)

"""Connects a live data plane to the sockets of the programs on the router itself.

`LocalSockets` taps what they send, and hands them packets. The two fallback routes let them use
groups on a router that has no other route for those.
"""

import errno
import socket
from collections import Counter
from collections.abc import Callable, Mapping
from contextlib import suppress
from functools import partial
from struct import pack

from lsrd.dataplane import filters, sockets
from lsrd.dataplane.kernel_routes import PROTOCOL, TABLE
from lsrd.dataplane.netlink import open_netlink
from lsrd.dataplane.sockets import PacketSocket
from lsrd.forwarding import ipv4, ipv6
from lsrd.forwarding.drops import Drop
from lsrd.forwarding.local import HOST_MTU, LOCAL_PORT, as_sent_by

_DEFAULT_TABLE, _LOCAL_TABLE, _LINK_SCOPE = 253, 255, 253
_BY_LOOPBACK = {"oif": LOCAL_PORT.index, "proto": PROTOCOL, "priority": TABLE}
_FALLBACK_ROUTES = (
    # The kernel tries this table only after the main one, so even a default route comes first.
    {"dst": "224.0.0.0/4", "table": _DEFAULT_TABLE, "scope": _LINK_SCOPE},
    # Linux makes any other type of IPv6 route by the loopback interface an unreachable one.
    {"dst": "ff00::/8", "table": _LOCAL_TABLE, "type": "local", "metrics": {"mtu": HOST_MTU}},
)
_IP_PKTINFO = 8


class LocalSockets:
    """The taps on the interfaces that programs send by, and the raw sockets that reach programs."""

    def __init__(self, drops: Counter[Drop], on_sent: Callable[[bytes], object]) -> None:
        """`on_sent` gets each multicast or broadcast frame, as `as_sent_by` marks it."""
        self._drops = drops
        self._on_sent = on_sent
        self._taps: dict[int, PacketSocket] = {}
        self._raw: dict[socket.AddressFamily, socket.socket] = {}

    async def tap(self, interfaces: Mapping[int, str]) -> None:
        """Tap these interfaces, which are given by index, and no others."""
        for index in interfaces.keys() - self._taps.keys():
            with suppress(OSError):  # the interface has gone
                tap = self._taps[index] = PacketSocket(interfaces[index], self._drops)
                tap.listen_to_outgoing(filters.sent_by_programs(), partial(self._read, index, tap))
        gone = [self._taps.pop(index) for index in self._taps.keys() - interfaces.keys()]
        await PacketSocket.close_all(gone)

    def deliver(self, index: int, packet: bytes) -> None:
        """Give a packet to the sockets that have joined on an interface.

        The kernel loops a multicast packet back, and sends none with a TTL of 0 on the link.
        """
        family = ipv6 if packet[0] >> 4 == 6 else ipv4
        self.send(index, packet if index == LOCAL_PORT.index else family.with_ttl(packet, 0))

    def send(self, index: int, packet: bytes) -> None:
        """Send an IP packet by an interface, so that the router's own sockets there get it too."""
        if packet[0] >> 4 == 6:
            family, group = socket.AF_INET6, packet[24:40]
            interface = socket.IPPROTO_IPV6, socket.IPV6_PKTINFO, pack("16xI", index)
        else:
            family, group = socket.AF_INET, packet[16:20]
            # The kernel checks this source, and not the header's, against the source filters.
            interface = socket.IPPROTO_IP, _IP_PKTINFO, pack("I4s4x", index, packet[12:16])
        try:
            address = socket.inet_ntop(family, group), 0
            self._raw_socket(family).sendmsg([packet], [interface], 0, address)
        except OSError as error:
            self._drops[Drop.TOO_BIG if error.errno == errno.EMSGSIZE else Drop.SEND_FAILED] += 1

    def count_overruns(self) -> None:
        for tap in self._taps.values():
            tap.count_overruns()

    async def close(self) -> None:
        await self.tap({})
        while self._raw:
            self._raw.popitem()[1].close()

    def _read(self, index: int, tap: PacketSocket) -> None:
        for frame in tap.receive_batch():
            self._on_sent(as_sent_by(index, frame))

    def _raw_socket(self, family: socket.AddressFamily) -> socket.socket:
        if family not in self._raw:
            kind = socket.SOCK_RAW | socket.SOCK_NONBLOCK
            raw = self._raw[family] = socket.socket(family, kind, socket.IPPROTO_RAW)
            raw.setsockopt(socket.SOL_SOCKET, socket.SO_BROADCAST, 1)
            raw.setsockopt(socket.SOL_SOCKET, socket.SO_SNDBUF, sockets.BUFFER)
            sockets.mark_as_ours(raw)
        return self._raw[family]


async def add_fallback_routes() -> None:
    """Route the groups that have no other route by the loopback interface, if that is up."""
    await _change_fallback_routes("replace")


async def remove_fallback_routes() -> bool:
    """Remove those routes. Tell whether there were any."""
    return await _change_fallback_routes("del")


async def _change_fallback_routes(verb: str) -> bool:
    has_changed = False
    for route in _FALLBACK_ROUTES:
        with suppress(OSError):  # no such route or IP version, or no CAP_NET_ADMIN
            async with open_netlink() as netlink:
                await netlink.route(verb, **_BY_LOOPBACK, **route)
                has_changed = True
    return has_changed

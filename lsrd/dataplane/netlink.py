"""Gives the data planes their access to rtnetlink.

`open_netlink` opens a socket for requests. `NetlinkWatch` notices when another program deletes a
link, a qdisc or a filter, so that lsrd can put its own back.
"""

import asyncio
import os
import socket
from collections.abc import AsyncIterator, Awaitable, Callable, Iterator
from contextlib import asynccontextmanager, closing, suppress
from struct import Struct
from typing import Any

from pyroute2 import AsyncIPRoute, NetlinkError
from pyroute2.netlink import rtnl

_DELETIONS = rtnl.RTM_DELLINK, rtnl.RTM_DELQDISC, rtnl.RTM_DELTFILTER
_ADDITIONS = rtnl.RTM_NEWQDISC, rtnl.RTM_NEWTFILTER
_ATTRIBUTE, _ATTRIBUTE_TYPE = Struct("=HH"), 0x3FFF
_HEADERS = Struct("=4xH22xII")
"""A netlink message's type, and for a filter also its parent and the word with its priority."""
_INGRESS = 0xFFFF
"""The major number of the ingress qdisc's handle."""


@asynccontextmanager
async def open_netlink(strict_check: bool = False) -> AsyncIterator[Any]:
    """Open a pyroute2 socket, and raise its errors as OSError like those of any system call.

    With `strict_check`, the kernel filters a dump by the request's fields.
    """
    try:
        with closing(AsyncIPRoute(groups=0, strict_check=strict_check)) as netlink:
            yield netlink
    except NetlinkError as error:
        raise OSError(error.code, os.strerror(error.code)) from None


def attribute(kind: int, value: bytes) -> bytes:
    """Return a netlink attribute with its padding, for a message that pyroute2 cannot write."""
    return _ATTRIBUTE.pack(_ATTRIBUTE.size + len(value), kind) + value + bytes(-len(value) % 4)


def attributes(data: bytes, start: int = 0) -> Iterator[tuple[int, bytes]]:
    """Yield the type and the value of each netlink attribute from `start` on."""
    while start < len(data):
        length, kind = _ATTRIBUTE.unpack_from(data, start)
        yield kind & _ATTRIBUTE_TYPE, data[start + _ATTRIBUTE.size : start + length]
        start += length + -length % 4


def primary_name(interface: str) -> str:
    """Return an interface's primary name, given any name. Sysctls and rules know no altnames."""
    with suppress(OSError):  # the interface has gone
        return socket.if_indextoname(socket.if_nametoindex(interface))
    return interface


class NetlinkWatch:
    """Calls `repair` when a link, qdisc or filter is deleted, or a filter is put before lsrd's."""

    def __init__(self, repair: Callable[[], Awaitable[None]], priority: int = 0) -> None:
        """`priority` is that of the caller's own ingress filters, if it has any."""
        self._repair = repair
        self._priority = priority
        self.follows_additions = False
        """Whether every new qdisc or filter calls `repair` too."""
        self._changed = asyncio.Event()
        self._socket = socket.socket(socket.AF_NETLINK, socket.SOCK_RAW | socket.SOCK_NONBLOCK)
        self._socket.bind((0, rtnl.RTMGRP_LINK | rtnl.RTMGRP_TC))
        asyncio.get_running_loop().add_reader(self._socket, self._read)
        self._task = asyncio.create_task(self._run())

    async def close(self) -> None:
        asyncio.get_running_loop().remove_reader(self._socket)
        self._socket.close()
        self._task.cancel()
        await asyncio.wait([self._task])

    def _read(self) -> None:
        try:
            message = self._socket.recv(_HEADERS.size)
        except OSError:  # notifications were lost
            self._changed.set()
            return
        kind, parent, info = _HEADERS.unpack(message.ljust(_HEADERS.size))
        is_ahead = parent >> 16 == _INGRESS and info >> 16 < self._priority
        is_followed = self.follows_additions and kind in _ADDITIONS
        if kind in _DELETIONS or is_followed or (kind == rtnl.RTM_NEWTFILTER and is_ahead):
            self._changed.set()

    async def _run(self) -> None:
        while await self._changed.wait():
            self._changed.clear()
            await self._repair()

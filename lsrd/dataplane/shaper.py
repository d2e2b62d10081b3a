"""Sets up Linux HTB queueing on each interface that has a capacity, for bandwidth reservations.

The classes and their rates come from `forwarding/resources.py`. The shaper keeps the kernel in step
with them, repairs what another program deletes, and removes its qdiscs at the end.
"""

import asyncio
import errno
import logging
import os
import socket
from collections.abc import Iterable, Mapping
from contextlib import closing, suppress
from typing import Any

from pyroute2 import AsyncIPRoute, NetlinkError

from lsrd.dataplane.netlink import NetlinkWatch
from lsrd.errors import Failure
from lsrd.forwarding import resources
from lsrd.forwarding.resources import LINK, MESSAGES, QDISC, ROUTING, UNRESERVED, ClassRate, Shape

log = logging.getLogger("lsrd.dataplane")

_ROOT, _INGRESS = 0xFFFFFFFF, 0xFFFFFFF1
_QUANTUM = 1600  # bytes that a class borrows before the next of its priority has a turn

_IPV4, _ARP, _IPV6, _LLC = 0x0800, 0x0806, 0x86DD, 0x0004
_EVERYTHING = "0x0/0x0+0"
_FILTERS = (
    (_ARP, _EVERYTHING, MESSAGES),
    (_LLC, _EVERYTHING, MESSAGES),  # IS-IS
    (_IPV4, "0xe0000000/0xffffff00+16", MESSAGES),  # 224.0.0.0/24, which no router forwards
    (_IPV4, "0xc0/0xc0+1", ROUTING),  # network control, RFC 4594: LDP, BGP, OSPF and BFD
    (_IPV6, "0x0c/0x0c+0", ROUTING),
    (_IPV6, "0x3aff/0xffff+6", MESSAGES),  # neighbour discovery: ICMPv6 with a hop limit of 255
)
"""The tc filters that classify the kernel's own packets.

A host can forge a DSCP, so packets that match by DSCP get the class ROUTING, and not the class of
lsrd's Hellos.
"""

_FIXES = {
    errno.EPERM: "it needs CAP_NET_ADMIN",
    errno.ENOENT: "load the kernel's modules with `sudo modprobe -a sch_htb cls_u32`",
}


class _ForeignQdisc(Failure):
    """The interface has a qdisc that the user added."""


class Shaper:
    """Keeps lsrd's HTB qdisc on each shaped interface.

    It replaces only a default qdisc, which the kernel puts back when lsrd's is deleted.
    """

    def __init__(self) -> None:
        self._wanted: Mapping[str, Shape] = {}
        self._applied: dict[int, Shape] = {}
        self._lock = asyncio.Lock()
        self._watch: NetlinkWatch | None = None
        self._faults: dict[int, Failure] = {}

    async def adopt(self) -> None:
        """Take over the previous daemon's qdiscs, since replacing a qdisc would lose frames."""
        with closing(AsyncIPRoute(groups=0)) as netlink:
            for index in await _shaped():
                classes = [each["handle"] async for each in await netlink.get_classes(index)]
                reserved = {each: 0 for each in classes if each in resources.CONTEXTS}
                self._applied[index] = Shape(0, reserved)

    async def check(self, names: Iterable[str]) -> None:
        """Raise `Failure` if one of these interfaces has a qdisc that the user added."""
        for index, name in _existing(names).items():
            with closing(AsyncIPRoute(groups=0)) as netlink:
                await _check_is_free(netlink, index, name)

    async def reconcile(self, shapes: Mapping[str, Shape]) -> dict[str, str]:
        """Apply these shapes. Return the reason for each interface that could not be shaped."""
        async with self._lock:
            self._wanted, self._faults = shapes, {}
            if shapes and not self._watch:
                self._watch = NetlinkWatch(self._repair)
            return await self._reconcile()

    async def follow_links(self) -> None:
        """Apply the shapes again, after interfaces have come or gone."""
        async with self._lock:
            for why in (await self._reconcile()).values():
                log.warning("%s", why)

    async def close(self) -> None:
        await self.close_for_restart()
        await self.reconcile({})

    async def close_for_restart(self) -> None:
        """Stop watching, and leave the qdiscs in place for the next daemon."""
        async with self._lock:
            if watch := self._watch:
                self._watch = None
                await watch.close()

    async def _reconcile(self) -> dict[str, str]:
        """Apply the wanted shapes, and return the faults that are new.

        An attempt that the kernel refused is not repeated. Its clean-up deletes a qdisc, which the
        watch reports, and so it would be retried without end.
        """
        names, new_faults = _existing(self._wanted), {}
        for index in self._applied.keys() - names.keys():
            del self._applied[index]
            await _remove(index)
        self._faults = {index: each for index, each in self._faults.items() if index in names}
        for index, name in names.items():
            shape, fault = self._wanted[name], self._faults.get(index)
            if self._applied.get(index) == shape or not isinstance(fault, _ForeignQdisc | None):
                continue
            try:
                await _apply(index, name, shape, self._applied.pop(index, None))
            except Failure as failure:
                await _remove(index)
                self._faults[index] = failure
                if str(failure) != str(fault):
                    new_faults[name] = str(failure)
            else:
                self._applied[index] = shape
                self._faults.pop(index, None)
        return new_faults

    async def _repair(self) -> None:
        async with self._lock:
            shaped = await _shaped()
            for index, name in _existing(self._wanted).items():
                if index in self._applied and index not in shaped:
                    del self._applied[index]
                    log.warning("lsrd's qdisc on %s was deleted or replaced", name)
        await self.follow_links()


async def remove_all() -> bool:
    """Remove a dead daemon's qdiscs. Tell whether there were any."""
    indexes = await _shaped()
    for index in indexes:
        await _remove(index)
    if indexes and await _shaped():
        raise PermissionError(errno.EPERM, os.strerror(errno.EPERM))
    return bool(indexes)


def _existing(names: Iterable[str]) -> dict[int, str]:
    """Return those of the named interfaces that exist, by index."""
    found = {}
    for name in names:
        with suppress(OSError):
            found[socket.if_nametoindex(name)] = name
    return found


def _is_ours(qdisc: Any) -> bool:
    return (qdisc["parent"], qdisc["handle"], qdisc.get("TCA_KIND")) == (_ROOT, QDISC, "htb")


async def _shaped() -> set[int]:
    """Return the indexes of the interfaces that have lsrd's qdisc."""
    with closing(AsyncIPRoute(groups=0)) as netlink:
        return {each["index"] async for each in await netlink.get_qdiscs() if _is_ours(each)}


async def _remove(index: int) -> None:
    """Delete lsrd's qdisc. The kernel refuses if the root qdisc has another handle or kind."""
    with closing(AsyncIPRoute(groups=0)) as netlink, suppress(NetlinkError):
        await netlink.tc("del", "htb", index, QDISC)


async def _check_is_free(netlink: Any, index: int, name: str) -> None:
    """Raise `_ForeignQdisc` if the user has added a qdisc, at the root or under a default `mq`.

    Only the kernel's default qdiscs have no handle.
    """
    qdiscs = [each async for each in await netlink.get_qdiscs(index) if each["index"] == index]
    theirs = [each for each in qdiscs if each["handle"] and each["parent"] != _INGRESS]
    if theirs and not any(map(_is_ours, theirs)):
        kind, handle = theirs[0].get("TCA_KIND"), theirs[0]["handle"] >> 16
        raise _ForeignQdisc(
            f"cannot shape {name}: lsrd will not replace its qdisc ({kind} {handle:x}:);"
            f" run `tc qdisc del dev {name} root`, or take its capacity out of the config"
        )


async def _apply(index: int, name: str, shape: Shape, before: Shape | None) -> None:
    """Change an interface from one shape to another. Classes that remain keep their queues."""
    had, shares = before.shares if before else {}, shape.shares
    try:
        with closing(AsyncIPRoute(groups=0)) as netlink:
            if not before:
                await _check_is_free(netlink, index, name)
                await netlink.tc("add", "htb", index, QDISC, default=UNRESERVED & 0xFFFF)
            for context in had.keys() - shares.keys():
                await netlink.tc("del-class", index=index, handle=context)
            is_resized = not before or before.capacity != shape.capacity
            if is_resized:
                await _put_class(netlink, index, LINK, ClassRate(shape.capacity), shape)
            for context, share in shares.items():
                if is_resized or share != had.get(context):
                    await _put_class(netlink, index, context, share, shape)
                if is_resized or context not in had:
                    length = shape.queue_length
                    await netlink.tc("replace", "pfifo", index, parent=context, limit=length)
            if not before:
                for order, (protocol, key, target) in enumerate(_FILTERS, 1):
                    rule = {"prio": order, "protocol": protocol, "keys": [key], "target": target}
                    await netlink.tc("add-filter", "u32", index, parent=QDISC, **rule)
    except NetlinkError as error:
        fix = f"; {_FIXES[error.code]}" if error.code in _FIXES else ""
        raise Failure(f"cannot shape {name}: {os.strerror(error.code)}{fix}") from None


async def _put_class(
    netlink: Any, index: int, context: int, share: ClassRate, shape: Shape
) -> None:
    await netlink.tc(
        *("replace-class", "htb", index, context),
        parent=QDISC if context == LINK else LINK,
        rate=share.rate // 8,
        burst=share.burst,
        ceil=shape.capacity // 8,
        cburst=ClassRate(shape.capacity).burst,
        prio=int(share.rank),
        quantum=_QUANTUM,
    )

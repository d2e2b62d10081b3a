"""Attaches the eBPF program to interfaces as a tc filter, and removes it again.

This module makes the eBPF plane's changes to a network namespace: the filters and their clsact
qdiscs, the interfaces' offload settings, and the punt device by which frames reach the
daemon. Each filter records how to undo the changes, so that they can be undone after a crash.
"""

import asyncio
import errno
import logging
import socket
import time
from contextlib import suppress
from pathlib import Path
from typing import Any, NamedTuple

from pyroute2 import NetlinkError
from pyroute2.netlink.rtnl.ifinfmsg import IFF_RUNNING

from lsrd.dataplane.ebpf import offloads, tcx
from lsrd.dataplane.ebpf.libbpf import Program
from lsrd.dataplane.netlink import open_netlink
from lsrd.forwarding.entry import Port
from lsrd.forwarding.ipv4 import ETH_IPV4
from lsrd.forwarding.ipv6 import ETH_IPV6

log = logging.getLogger("lsrd.dataplane")

PUNT_DEVICE, PUNT_PEER = "lsrd-kernel", "lsrd-daemon"
"""A veth pair. The program punts into the first, and the daemon reads segments from the second."""
GATHERER, GATHERER_PEER = "lsrd-gather", "lsrd-timer"
"""The veth pair of `gatherer`."""
_CARRIER_TIMEOUT = 30.0
_OWN_DEVICES = PUNT_DEVICE, PUNT_PEER, GATHERER, GATHERER_PEER

RUNS_FIRST = "runs before lsrd's filter, and a frame that it does not let continue is not forwarded"

_NAME = "lsrd"
"""The start of a filter's name, whose parts are separated by colons.

The second part is the program's id, which pyroute2 cannot otherwise read. Each further part is an
offload setting that lsrd has changed, and must restore.
"""
PRIORITY = 6456
_TAPS = {PRIORITY: ETH_IPV4, PRIORITY + 1: ETH_IPV6}
"""The egress filters by priority. Each names its ethertype, so that switched frames skip them."""
_INGRESS, _EGRESS = 0xFFFFFFF2, 0xFFFFFFF3
_EVERY_ETHERTYPE = socket.htons(3)
_MAX_MTU = 65535

# A filter's handle records the interface's original setup, so that a later daemon can restore it
# even if this one crashes. The low bits are its gso_max_segs, or 0 if that was not changed.
_OURS, _MADE_THE_QDISC, _SEGMENTS = 1 << 24, 1 << 16, 0xFFFF


class OriginalSetup(NamedTuple):
    """How an interface was set up before lsrd changed it, as its filter records."""

    handle: int = 0
    changed: frozenset[str] = frozenset()
    """The names of the settings in `offloads` that lsrd has changed."""

    @property
    def gso_max_segs(self) -> int:
        """The original limit of a core interface, and 0 for any other."""
        return self.handle & _SEGMENTS


class HookedInterface(NamedTuple):
    """An interface that has lsrd's filter, with the setup to restore when that is removed."""

    port: Port
    original: OriginalSetup


async def create_punt_device() -> None:
    """Create the punt device. Nothing may be sent to it until its peer is hooked."""
    await create_veth(PUNT_DEVICE, PUNT_PEER, gso_max_segs=1)


async def create_veth(device: str, peer: str, **settings: int) -> None:
    """Create a veth pair that takes frames of any size, and sends none of its own."""
    async with open_netlink() as netlink:
        other_end = {"ifname": peer, "mtu": _MAX_MTU}
        await netlink.link("add", kind="veth", ifname=device, mtu=_MAX_MTU, peer=other_end)
        for name in device, peer:
            with suppress(OSError):  # a kernel without IPv6, or a container's read-only /proc/sys
                Path("/proc/sys/net/ipv6/conf", name, "disable_ipv6").write_text("1")
            await netlink.link("set", index=socket.if_nametoindex(name), state="up", **settings)
        # The end that came up first silently drops what it sends, until the kernel has noticed its
        # carrier. A busy kernel may take a second or more.
        deadline = time.monotonic() + _CARRIER_TIMEOUT
        while not (await netlink.link("get", ifname=device))[0]["flags"] & IFF_RUNNING:
            if time.monotonic() > deadline:
                raise OSError(errno.ENETDOWN, f"{device} gets no carrier")
            await asyncio.sleep(0.001)


async def hook(
    index: int, program: Program, *, segment: bool, earlier: OriginalSetup | None = None
) -> OriginalSetup:
    """Attach a program at an interface's ingress, and return the interface's original setup.

    The previous daemon's program is replaced in one step, so that no frame slips between the two.
    If lsrd's filter was deleted, `earlier` is the setup that it had recorded.

    With `segment`, the kernel segments outgoing packets and fills in their checksums itself. A
    network card cannot be trusted to do that once there are labels before the IP header.
    """
    async with open_netlink() as netlink:
        (link,) = await netlink.link("get", index=index)
        existing = await _our_filter(netlink, index)
        handle, changed = _recorded(existing) if existing else earlier or OriginalSetup()
        if segment:
            changed |= offloads.checksums_to_turn_off(link)
        if not existing:
            segments = handle & _SEGMENTS or min(link.get("IFLA_GSO_MAX_SEGS"), _SEGMENTS)
            handle = _OURS | (segments if segment else 0)
            try:
                await netlink.tc("add", "clsact", index)
                handle |= _MADE_THE_QDISC
            except NetlinkError as error:
                if error.code != errno.EEXIST:
                    raise
        original = OriginalSetup(handle, changed)
        await record(netlink, index, program, original)
        if segment and link.get("IFLA_GSO_MAX_SEGS") != 1:
            await netlink.link("set", index=index, gso_max_segs=1)
    offloads.change(index, changed - offloads.GATHERING)
    return original


async def record(netlink: Any, index: int, program: Program, original: OriginalSetup) -> None:
    """Add or replace the ingress filter, with this record of the interface's original setup."""
    name = ":".join([_NAME, str(program.id), *sorted(original.changed)])
    await _put_filter(netlink, index, original.handle, program, name=name, parent=_INGRESS)


async def tap(index: int, program: Program) -> None:
    """Attach a program to the IP packets that leave by a hooked interface."""
    async with open_netlink() as netlink:
        if await _egress_filters(netlink, index) is None:
            log.warning(
                "%s has an `ingress` qdisc, so lsrd forwards nothing that this router's programs"
                " send by it; a `clsact` qdisc in its place takes the same filters",
                socket.if_indextoname(index),
            )
            return
        for priority, ethertype in _TAPS.items():
            place = {"name": _NAME, "parent": _EGRESS, "prio": priority, "protocol": ethertype}
            await _put_filter(netlink, index, _OURS, program, **place)


async def _put_filter(
    netlink: Any, index: int, handle: int, program: Program, **place: Any
) -> None:
    place = {"fd": program.fd, "prio": PRIORITY, "direct_action": True} | place
    await netlink.tc("replace-filter", "bpf", index, handle, **place)


async def is_hooked(index: int, with_tap: bool = False) -> bool:
    """Tell whether an interface has lsrd's ingress filter, and if asked the egress ones too."""
    async with open_netlink() as netlink:
        egress = await _egress_filters(netlink, index) if with_tap else None
        lacks_tap = egress is not None and sum(map(_is_ours, egress)) != len(_TAPS)
        return not lacks_tap and await _our_filter(netlink, index) is not None


async def is_tapped(index: int) -> bool:
    async with open_netlink() as netlink:
        return any(map(_is_ours, await _egress_filters(netlink, index) or ()))


async def has_egress_actions(netlink: Any, index: int) -> bool:
    """Tell whether another program's egress filter may divert or drop an interface's frames."""

    def may_act(each: Any) -> bool:
        actions = (each.get(("TCA_OPTIONS", name)) for name in ("TCA_U32_ACT", "TCA_U32_POLICE"))
        return each.get("TCA_KIND") != "u32" or any(actions)

    filters = await _egress_filters(netlink, index) or ()
    return any(may_act(each) for each in filters if not _is_ours(each))


async def hooks_ahead(index: int) -> list[str]:
    """Describe the XDP program and the tc filters that get an interface's frames before lsrd."""
    async with open_netlink() as netlink:
        (link,) = await netlink.link("get", index=index)
        filters = await _filters(netlink, index, _INGRESS)
    xdp = link.get(("IFLA_XDP", "IFLA_XDP_PROG_ID"))
    ahead = [f"the XDP program {tcx.describe(xdp)}"] if xdp else []
    for each in filters:
        if (priority := each["info"] >> 16) < PRIORITY:
            kind = each.get("TCA_KIND")
            name = f" {_name_of(each)}" if kind == "bpf" else ""
            ahead.append(f"the {kind} filter{name} at priority {priority}")
    return list(dict.fromkeys(ahead))


async def hooked_programs() -> dict[int, int]:
    """Return the id of lsrd's program on each interface that has it, or 0 if that is unknown."""
    programs = {}
    async with open_netlink() as netlink:
        for index, name in socket.if_nameindex():
            if name not in _OWN_DEVICES and (found := await _our_filter(netlink, index)):
                number = _name_of(found).partition(":")[2].partition(":")[0]
                programs[index] = int(number) if number.isdecimal() else 0
    return programs


def has_punt_device() -> bool:
    return has_device(PUNT_DEVICE)


def has_device(device: str) -> bool:
    return any(name == device for _, name in socket.if_nameindex())


async def claim_punt_device() -> None:
    """Set the previous daemon's punt device up. This fails without the right to replace filters."""
    async with open_netlink() as netlink:
        await netlink.link("set", index=socket.if_nametoindex(PUNT_DEVICE), state="up")


async def delete_punt_device() -> None:
    await delete_device(PUNT_DEVICE)


async def delete_device(name: str) -> None:
    if has_device(name):
        async with open_netlink() as netlink:
            await netlink.link("del", index=socket.if_nametoindex(name))


async def unhook(index: int) -> None:
    """Remove lsrd's filter and restore the interface's original setup, if it still exists."""
    with suppress(OSError):
        await _unhook(index)


async def remove_all() -> bool:
    """Remove a dead daemon's filters and devices. Tell whether there were any."""
    had_punt_device, hooked = has_punt_device(), await hooked_programs()
    for index in hooked:
        await _unhook(index)
    await delete_device(GATHERER)
    await delete_punt_device()
    return had_punt_device or bool(hooked)


async def _unhook(index: int) -> None:
    async with open_netlink() as netlink:
        filters = await _filters(netlink, index, _INGRESS)
        filters += await _egress_filters(netlink, index) or ()
        ours = [each for each in filters if _is_ours(each)]
        for original in map(_recorded, ours):
            offloads.restore(index, original.changed)
            if original.gso_max_segs:
                await netlink.link("set", index=index, gso_max_segs=original.gso_max_segs)
        if ours == filters and any(each["handle"] & _MADE_THE_QDISC for each in ours):
            await netlink.tc("del", "clsact", index)
        else:
            for each in ours:
                await netlink.tc(
                    "del-filter", index=index, parent=each["parent"], info=each["info"]
                )


async def _filters(netlink: Any, index: int, parent: int) -> list[Any]:
    """Return an interface's filters, without the heading of each priority, which has no handle."""
    found = await netlink.get_filters(index=index, parent=parent)
    return [each async for each in found if each["handle"]]


async def _egress_filters(netlink: Any, index: int) -> list[Any] | None:
    """Return the egress filters of a hooked interface, or None if it can have none.

    An `ingress` qdisc takes the place of `clsact`, and treats every request as one for its only
    side. So it answers with lsrd's ingress filter, the only one that names no ethertype.
    """
    found = await _filters(netlink, index, _EGRESS)
    ethertypes = (each["info"] & 0xFFFF for each in found if _is_ours(each))
    return None if _EVERY_ETHERTYPE in ethertypes else found


async def _our_filter(netlink: Any, index: int) -> Any:
    return next(filter(_is_ours, await _filters(netlink, index, _INGRESS)), None)


def _is_ours(message: Any) -> bool:
    if message["info"] >> 16 not in _TAPS or message.get("TCA_KIND") != "bpf":
        return False
    return _name_of(message).partition(":")[0] == _NAME


def _recorded(message: Any) -> OriginalSetup:
    return OriginalSetup(message["handle"], frozenset(_name_of(message).split(":")[2:]))


def _name_of(message: Any) -> str:
    return str(message.get(("TCA_OPTIONS", "TCA_BPF_NAME")))

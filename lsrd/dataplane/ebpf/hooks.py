"""Attaches the eBPF program to interfaces as a tc filter, and removes it again.

This module makes the eBPF plane's changes to a network namespace: the filters and their clsact
qdiscs, the offload settings of core interfaces, and the punt device by which frames reach the
daemon. Each filter records how to undo the changes, so that they can be undone after a crash.
"""

import errno
import logging
import os
import socket
from collections.abc import Collection, Iterator
from contextlib import closing, contextmanager, suppress
from pathlib import Path
from typing import Any, NamedTuple

from pyroute2 import NetlinkError
from pyroute2.ethtool.ioctl import IoctlEthtool, NoSuchDevice

from lsrd.dataplane.ebpf import tcx
from lsrd.dataplane.ebpf.libbpf import Program
from lsrd.dataplane.netlink import open_netlink
from lsrd.forwarding.ipv4 import ETH_IPV4
from lsrd.forwarding.ipv6 import ETH_IPV6

log = logging.getLogger("lsrd.dataplane")

PUNT_DEVICE, PUNT_PEER = "lsrd-kernel", "lsrd-daemon"
"""A veth pair. The program punts into the first, and the daemon reads segments from the second."""

RUNS_FIRST = "runs before lsrd's filter, and a frame that it does not let continue is not forwarded"

_NAME = "lsrd"
"""The start of a filter's name, whose parts are separated by colons.

The second part is the program's id, which pyroute2 cannot otherwise read. Each further part is a
checksum offload that lsrd turned off, and must turn on again.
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
    checksums: frozenset[str] = frozenset()


async def create_punt_device() -> None:
    """Create the punt device. Nothing may be sent to it until its peer is hooked."""
    async with open_netlink() as netlink:
        peer = {"ifname": PUNT_PEER, "mtu": _MAX_MTU}
        await netlink.link("add", kind="veth", ifname=PUNT_DEVICE, mtu=_MAX_MTU, peer=peer)
        for name in PUNT_DEVICE, PUNT_PEER:
            with suppress(OSError):  # a kernel without IPv6, or a container's read-only /proc/sys
                Path("/proc/sys/net/ipv6/conf", name, "disable_ipv6").write_text("1")
            await netlink.link("set", index=socket.if_nametoindex(name), gso_max_segs=1, state="up")


async def hook(
    index: int,
    program: Program,
    tap: Program | None = None,
    *,
    segment: bool,
    earlier: OriginalSetup | None = None,
) -> OriginalSetup:
    """Attach a program at an interface's ingress, and `tap` at its egress.

    Return the interface's original setup.

    The previous daemon's program is replaced in one step, so that no frame slips between the two.
    If lsrd's filter was deleted, `earlier` is the setup that it had recorded.

    With `segment`, the kernel segments outgoing packets and fills in their checksums itself. A
    network card cannot be trusted to do that once there are labels before the IP header.
    """
    async with open_netlink() as netlink:
        (link,) = await netlink.link("get", index=index)
        existing = await _our_filter(netlink, index)
        handle, offloads = _recorded(existing) if existing else earlier or OriginalSetup()
        if segment:
            offloads |= _checksums_to_turn_off(link)
        name = ":".join([_NAME, str(program.id), *sorted(offloads)])
        place = {"fd": program.fd, "name": name, "parent": _INGRESS}
        place |= {"prio": PRIORITY, "direct_action": True}
        if existing:
            await netlink.tc("replace-filter", "bpf", index, handle, **place)
        else:
            segments = handle & _SEGMENTS or min(link.get("IFLA_GSO_MAX_SEGS"), _SEGMENTS)
            handle = _OURS | (segments if segment else 0)
            try:
                await netlink.tc("add", "clsact", index)
                handle |= _MADE_THE_QDISC
            except NetlinkError as error:
                if error.code != errno.EEXIST:
                    raise
            await netlink.tc("add-filter", "bpf", index, handle, **place)
            if segment:
                await netlink.link("set", index=index, gso_max_segs=1)
        if tap and await _egress_filters(netlink, index) is None:
            log.warning(
                "%s has an `ingress` qdisc, so lsrd forwards nothing that this router's programs"
                " send by it; a `clsact` qdisc in its place takes the same filters",
                link.get("IFLA_IFNAME"),
            )
        elif tap:
            place |= {"fd": tap.fd, "name": _NAME, "parent": _EGRESS}
            for priority, ethertype in _TAPS.items():
                place |= {"prio": priority, "protocol": ethertype}
                await netlink.tc("replace-filter", "bpf", index, _OURS, **place)
    _set_offloads(index, offloads, on=False)
    return OriginalSetup(handle, offloads)


def _checksums_to_turn_off(link: Any) -> set[str]:
    """Return the transmit checksum offloads to turn off, as `ethtool -K DEV tx off` would.

    A sender behind a veth leaves its checksums for a card to fill in. Once the program has pushed
    labels, the kernel still describes the frame to the card as plain IP, and many cards then write
    a wrong checksum. With the offloads off, the kernel fills the checksum in itself. A veth
    computes no checksum and only passes the frame on, so its offloads can stay.
    """
    if link.get(("IFLA_LINKINFO", "IFLA_INFO_KIND")) == "veth":
        return set()
    with _open_ethtool(link["index"]) as card:
        features = card.get_features()
    offloaded = {
        name: is_changeable
        for name, is_on, is_changeable, *_ in features
        if is_on and name.startswith("tx-checksum-")
    }
    if not all(offloaded.values()):
        log.warning(
            "%s cannot turn its checksum offload off, so labelled packets may leave with wrong"
            " checksums; run `ethtool -K CARD tx off` for the network card beneath it",
            link.get("IFLA_IFNAME"),
        )
    return {name for name, is_changeable in offloaded.items() if is_changeable}


def _set_offloads(index: int, names: Collection[str], on: bool) -> None:
    if names:
        with _open_ethtool(index) as card:
            features = card.get_features()
            for name in names:
                features[name] = on
            card.set_features(features)


@contextmanager
def _open_ethtool(index: int) -> Iterator[Any]:
    """Open an interface's ethtool settings."""
    try:
        with closing(IoctlEthtool(socket.if_indextoname(index))) as card:
            yield card
    except NoSuchDevice:
        raise OSError(errno.ENODEV, os.strerror(errno.ENODEV)) from None


async def is_hooked(index: int) -> bool:
    async with open_netlink() as netlink:
        egress = await _egress_filters(netlink, index)
        has_taps = egress is None or sum(map(_is_ours, egress)) == len(_TAPS)
        return has_taps and await _our_filter(netlink, index) is not None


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
            if name not in (PUNT_DEVICE, PUNT_PEER) and (
                found := await _our_filter(netlink, index)
            ):
                number = _name_of(found).partition(":")[2].partition(":")[0]
                programs[index] = int(number) if number.isdecimal() else 0
    return programs


def has_punt_device() -> bool:
    return any(name == PUNT_DEVICE for _, name in socket.if_nameindex())


async def delete_punt_device() -> None:
    if has_punt_device():
        async with open_netlink() as netlink:
            await netlink.link("del", index=socket.if_nametoindex(PUNT_DEVICE))


async def unhook(index: int) -> None:
    """Remove lsrd's filter and restore the interface's original setup, if it still exists."""
    with suppress(OSError):
        await _unhook(index)


async def remove_all() -> bool:
    """Remove a dead daemon's filters and punt device. Tell whether there were any."""
    had_punt_device, hooked = has_punt_device(), await hooked_programs()
    for index in hooked:
        await _unhook(index)
    await delete_punt_device()
    return had_punt_device or bool(hooked)


async def _unhook(index: int) -> None:
    async with open_netlink() as netlink:
        filters = await _filters(netlink, index, _INGRESS)
        filters += await _egress_filters(netlink, index) or ()
        ours = [each for each in filters if _is_ours(each)]
        for handle, offloads in map(_recorded, ours):
            _set_offloads(index, offloads, on=True)
            if handle & _SEGMENTS:
                await netlink.link("set", index=index, gso_max_segs=handle & _SEGMENTS)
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

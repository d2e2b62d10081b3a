"""Changes and restores the offload settings of an interface.

Each setting has one value that lsrd may give it. So the names of the changed settings are all that
must be recorded to undo the changes.
"""

import ctypes
import errno
import logging
import os
import socket
from collections.abc import Collection, Iterator
from contextlib import ExitStack, closing, contextmanager
from pathlib import Path
from typing import Any

from pyroute2.ethtool.ioctl import IoctlEthtool, NoSuchDevice

log = logging.getLogger("lsrd.dataplane")

POLLING = "napi_defer_hard_irqs"
_GRO_FEATURES = frozenset({"rx-gro", "rx-udp-gro-forwarding"})
_VETH_TIMERS = {"gro_flush_timeout": 30_000, POLLING: 1}
"""With these, GRO on a veth ends a batch after a pause of 30 µs. The second makes it poll for
packets at that interval. To set the timer anew for each packet would cost all that batching gains.
"""
GATHERING = _GRO_FEATURES.union(_VETH_TIMERS)
"""The settings that lsrd turns on to gather packets. The others are checksums that it turns off."""

_FSOPEN, _FSCONFIG, _FSMOUNT = 430, 431, 432  # the same on every architecture but Alpha and MIPS
_CLOSE_ON_EXEC, _CREATE = 1, 6


def is_veth(link: Any) -> bool:
    return bool(link.get(("IFLA_LINKINFO", "IFLA_INFO_KIND")) == "veth")


def checksums_to_turn_off(link: Any) -> set[str]:
    """Return the transmit checksum offloads to turn off, as `ethtool -K DEV tx off` would.

    A sender behind a veth leaves its checksums for a card to fill in. Once the program has pushed
    labels, the kernel still describes the frame to the card as plain IP, and many cards then write
    a wrong checksum. With the offloads off, the kernel fills the checksum in itself. A veth
    computes no checksum and only passes the frame on, so its offloads can stay.
    """
    if is_veth(link):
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


def gathering_to_turn_on(link: Any) -> set[str]:
    """Return the settings that are off, and that an interface needs to gather UDP into batches.

    A card hands over all that has arrived since its last interrupt. A veth hands over each packet
    at once, so there GRO needs a time for which to wait.
    """
    with _open_ethtool(link["index"]) as card:
        features = card.get_features()
    names = {name for name in _GRO_FEATURES if not features[name]}
    if is_veth(link):
        with _in_sysfs(link["index"]) as folder:
            names |= {name for name in _VETH_TIMERS if not int((folder / name).read_text())}
    return names


def change(index: int, names: Collection[str]) -> None:
    """Give these settings lsrd's values."""
    _set(index, names, is_changed=True)


def restore(index: int, names: Collection[str]) -> None:
    """Give these settings the values that they had before `change`."""
    _set(index, names, is_changed=False)


def _set(index: int, names: Collection[str], is_changed: bool) -> None:
    # The timers come first, because a veth drops what it holds when GRO is turned off.
    if timers := sorted(_VETH_TIMERS.keys() & names):
        try:
            with _in_sysfs(index) as folder:
                for name in timers:
                    (folder / name).write_text(str(_VETH_TIMERS[name] if is_changed else 0))
        except OSError as error:
            if is_changed:
                raise
            where = f"{' and '.join(timers)} of {socket.if_indextoname(index)}"
            log.warning("cannot set %s back to 0: %s", where, error.strerror)
    if switches := set(names) - _VETH_TIMERS.keys():
        with _open_ethtool(index) as card:
            features = card.get_features()
            for name in switches:
                features[name] = is_changed if name in GATHERING else not is_changed
            card.set_features(features)


@contextmanager
def _open_ethtool(index: int) -> Iterator[Any]:
    """Open an interface's ethtool settings."""
    try:
        with closing(IoctlEthtool(socket.if_indextoname(index))) as card:
            yield card
    except NoSuchDevice:
        raise OSError(errno.ENODEV, os.strerror(errno.ENODEV)) from None


@contextmanager
def _in_sysfs(index: int) -> Iterator[Path]:
    """Yield an interface's folder in a sysfs that no other process sees. This needs CAP_SYS_ADMIN.

    /sys will not do. It shows the network namespace that mounted it, which may be the machine's.
    """
    with ExitStack() as opened:
        context = _system_call(_FSOPEN, b"sysfs", _CLOSE_ON_EXEC)
        opened.callback(os.close, context)
        _system_call(_FSCONFIG, context, _CREATE, 0, 0, 0)
        root = _system_call(_FSMOUNT, context, _CLOSE_ON_EXEC, 0)
        opened.callback(os.close, root)
        yield Path(f"/proc/self/fd/{root}/class/net", socket.if_indextoname(index))


def _system_call(*words: int | bytes) -> int:
    arguments = (ctypes.c_long(each) if isinstance(each, int) else each for each in words)
    if (result := int(ctypes.CDLL(None, use_errno=True).syscall(*arguments))) < 0:
        raise OSError(ctypes.get_errno(), os.strerror(ctypes.get_errno()))
    return result

"""Changes and restores the offload settings of an interface.

Each setting has one value that lsrd may give it. So the names of the changed settings are all that
must be recorded to undo the changes.
"""

import ctypes
import errno
import logging
import os
import socket
from collections.abc import Collection, Iterator, Mapping
from contextlib import ExitStack, closing, contextmanager
from pathlib import Path
from typing import Any

from pyroute2.ethtool.ioctl import IoctlEthtool, NoSuchDevice

log = logging.getLogger("lsrd.dataplane")

GATHERING = frozenset({"rx-gro", "rx-udp-gro-forwarding"})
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


def gathering_to_turn_on(index: int) -> set[str]:
    """Return the settings that are off, and that an interface needs to gather UDP into batches."""
    with _open_ethtool(index) as card:
        features = card.get_features()
    return {name for name in GATHERING if not features[name]}


def change(index: int, names: Collection[str]) -> None:
    """Give these settings lsrd's values."""
    set_features(index, {name: name in GATHERING for name in names})


def restore(index: int, names: Collection[str]) -> None:
    """Give these settings the values that they had before `change`."""
    set_features(index, {name: name not in GATHERING for name in names})


def set_features(index: int, values: Mapping[str, bool]) -> None:
    if values:
        with _open_ethtool(index) as card:
            features = card.get_features()
            for name, is_on in values.items():
                features[name] = is_on
            card.set_features(features)


def turn_tso_off(index: int) -> None:
    """Turn TCP segmentation off, after which a veth's peer takes every frame through GRO."""
    with _open_ethtool(index) as card:
        names = [name for name, is_on, *_ in card.get_features() if is_on]
    set_features(index, {name: False for name in names if name.startswith("tx-tcp")})


def set_polling(index: int, interval: float) -> None:
    """Make a busy interface with GRO look for frames only at this interval. 0 ends that."""
    with _in_sysfs(index) as folder:
        (folder / "gro_flush_timeout").write_text(str(round(1e9 * interval)))
        (folder / "napi_defer_hard_irqs").write_text("1" if interval else "0")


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

"""Resolves next-hop addresses to MACs for the daemon, using the kernel's neighbour cache.

The kernel does the ARP and Neighbor Discovery. This module triggers them over netlink, and tracks
each address that the router has looked up, so that it can report a change of MAC.
"""

import asyncio
from collections.abc import Callable
from dataclasses import dataclass

from lsrd.daemon import netlink
from lsrd.daemon.netlink import Subscription
from lsrd.forwarding.entry import Address, Mac

MAX_TRACKED = 1024
"""The most addresses that are tracked. Beyond that, the least recently used one is dropped."""

_FIRST_PAUSE, _LONGEST_PAUSE = 1.0, 30.0
_READS_PER_TURN = 256


@dataclass(slots=True)
class _Tracked:
    mac: Mac | None = None
    """The last known MAC. It is kept when the kernel expires an unused entry."""
    retry: asyncio.TimerHandle | None = None


class NeighborCache:
    """The MACs of the addresses that the router has looked up, kept current with the kernel."""

    def __init__(self, on_changed: Callable[[int], None]) -> None:
        """`on_changed` is called with a link's index when a tracked address gets a new MAC."""
        self._on_changed = on_changed
        self._loop = asyncio.get_running_loop()
        self._tracked: dict[tuple[int, bytes], _Tracked] = {}
        self._events: Subscription | None = None

    def mac_of(self, link: int, address: Address) -> Mac | None:
        """Return the MAC of an address on a link. If it is unknown, start resolving it."""
        key = link, address.packed
        if tracked := self._tracked.pop(key, None):
            self._tracked[key] = tracked
            return tracked.mac
        if not self._events:
            self._events = Subscription(netlink.NEIGHBOR_GROUPS)
            self._loop.add_reader(self._events.fileno(), self._read, self._events)
        if len(self._tracked) >= MAX_TRACKED:
            self._forget(next(iter(self._tracked)))
        tracked = self._tracked[key] = _Tracked()
        tracked.mac = self._resolve(key, _FIRST_PAUSE)
        return tracked.mac

    def forget_link(self, link: int) -> None:
        for key in [key for key in self._tracked if key[0] == link]:
            self._forget(key)

    def close(self) -> None:
        for key in list(self._tracked):
            self._forget(key)
        if events := self._events:
            self._events = None
            self._loop.remove_reader(events.fileno())
            events.close()

    def _forget(self, key: tuple[int, bytes]) -> None:
        if retry := self._tracked.pop(key).retry:
            retry.cancel()

    def _resolve(self, key: tuple[int, bytes], pause: float) -> Mac | None:
        """Have the kernel resolve or confirm an address, and return the MAC that it has now.

        This repeats even after an answer, because an address can move to another router.
        """
        self._tracked[key].retry = self._loop.call_later(pause, self._retry, key, pause)
        found = netlink.get_neighbor(*key)
        if not (found and found.is_static):
            netlink.use_neighbor(*key)
        return found.mac if found else None

    def _retry(self, key: tuple[int, bytes], pause: float) -> None:
        self._learn(key, self._resolve(key, min(2 * pause, _LONGEST_PAUSE)))

    def _read(self, events: Subscription) -> None:
        """Process notifications. If the kernel drops one, the next retry makes up for it."""
        for _ in range(_READS_PER_TURN):
            if (messages := events.read()) is None:
                return
            for message in messages:
                if message.kind == netlink.RTM_NEWNEIGH:
                    found = netlink.read_neighbor(message.body)
                    self._learn((found.link, found.address), found.mac)

    def _learn(self, key: tuple[int, bytes], mac: Mac | None) -> None:
        if mac and (tracked := self._tracked.get(key)) and tracked.mac != mac:
            tracked.mac = mac
            self._on_changed(key[0])

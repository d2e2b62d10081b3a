"""Looks addresses up in the kernel's neighbour cache, which ARP and Neighbor Discovery fill."""

import asyncio
from collections.abc import Callable
from dataclasses import dataclass

from lsrd.daemon import netlink
from lsrd.daemon.netlink import Subscription
from lsrd.forwarding.entry import Address, Mac

MAX_ASKED = 1024
"""Addresses that are followed. The one that was asked about longest ago makes room."""

_FIRST_PAUSE, _LONGEST_PAUSE = 1.0, 30.0
_TURN = 256


@dataclass(slots=True)
class _Asked:
    mac: Mac | None = None
    """The last one known. It stays when the kernel forgets an entry that nobody has used."""
    retry: asyncio.TimerHandle | None = None


class NeighborCache:
    def __init__(self, on_changed: Callable[[int], None]) -> None:
        """`on_changed` gets a link's index when the answer for an address on it has changed."""
        self._on_changed = on_changed
        self._loop = asyncio.get_running_loop()
        self._asked: dict[tuple[int, bytes], _Asked] = {}
        self._events: Subscription | None = None

    def mac_of(self, link: int, address: Address) -> Mac | None:
        """If the kernel does not know it yet, it is made to find out."""
        key = link, address.packed
        if asked := self._asked.pop(key, None):
            self._asked[key] = asked
            return asked.mac
        if not self._events:
            self._events = Subscription(netlink.NEIGHBOR_GROUPS)
            self._loop.add_reader(self._events.fileno(), self._read, self._events)
        if len(self._asked) >= MAX_ASKED:
            self._forget(next(iter(self._asked)))
        asked = self._asked[key] = _Asked()
        asked.mac = self._resolve(key, _FIRST_PAUSE)
        return asked.mac

    def forget_link(self, link: int) -> None:
        for key in [key for key in self._asked if key[0] == link]:
            self._forget(key)

    def close(self) -> None:
        for key in list(self._asked):
            self._forget(key)
        if events := self._events:
            self._events = None
            self._loop.remove_reader(events.fileno())
            events.close()

    def _forget(self, key: tuple[int, bytes]) -> None:
        if retry := self._asked.pop(key).retry:
            retry.cancel()

    def _resolve(self, key: tuple[int, bytes], pause: float) -> Mac | None:
        """This is repeated even after an answer, because an address can move to another router."""
        self._asked[key].retry = self._loop.call_later(pause, self._retry, key, pause)
        found = netlink.get_neighbor(*key)
        if not (found and found.is_static):
            netlink.use_neighbor(*key)
        return found.mac if found else None

    def _retry(self, key: tuple[int, bytes], pause: float) -> None:
        self._learn(key, self._resolve(key, min(2 * pause, _LONGEST_PAUSE)))

    def _read(self, events: Subscription) -> None:
        """If the kernel drops a notification, the next retry makes up for it."""
        for _ in range(_TURN):
            if (messages := events.read()) is None:
                return
            for message in messages:
                if message.kind == netlink.RTM_NEWNEIGH:
                    found = netlink.read_neighbor(message.body)
                    self._learn((found.link, found.address), found.mac)

    def _learn(self, key: tuple[int, bytes], mac: Mac | None) -> None:
        if mac and (asked := self._asked.get(key)) and asked.mac != mac:
            asked.mac = mac
            self._on_changed(key[0])

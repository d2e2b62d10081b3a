"""Follows which groups the programs on the router have joined, and on which interfaces.

The kernel announces no change to its memberships. So the daemon reads them whenever the kernel
sends an IGMP or MLD report, and also at a fixed interval.
"""

import asyncio
from collections import defaultdict
from collections.abc import Collection
from contextlib import suppress
from itertools import islice
from pathlib import Path

from lsrd.clock import Timer
from lsrd.core.host import Host
from lsrd.daemon.kernel import KernelMonitor
from lsrd.daemon.memberships import KernelMemberships, read_broadcast_ports
from lsrd.forwarding.drops import Drop
from lsrd.forwarding.entry import LIMITED_BROADCAST, AnySource, Flow
from lsrd.forwarding.local import LOCAL_PORT, MAX_LISTENERS, Listeners
from lsrd.router.local_edge import LocalEdge

READING_INTERVAL = 1.0
"""Seconds between two readings, when no report prompts one."""

_PAUSE_FACTOR = 10  # after a reading, pause for at least this multiple of its time
_STRICT = "1"


class LocalPrograms:
    """Keeps a router's `LocalEdge` informed of the memberships on the served interfaces."""

    def __init__(self, host: Host, edge: LocalEdge, kernel: KernelMonitor) -> None:
        self._host = host
        self._edge = edge
        self._kernel = kernel
        self._loop = asyncio.get_running_loop()
        self._timer = Timer(self._loop, self._read)
        self._memberships = KernelMemberships()
        self._earliest = 0.0
        self._served: Collection[int] = ()
        self._last: tuple[Listeners, set[int]] = {}, set()

    def serve(self, interfaces: Collection[int]) -> None:
        """Serve the programs that join on these interfaces, or on the loopback interface."""
        self._served = {LOCAL_PORT.index, *interfaces}
        self._read()

    def on_kernel_report(self) -> None:
        """Read the memberships as soon as the last reading's pause allows."""
        if self._timer.running:
            self._timer.start(max(0.0, self._earliest - self._loop.time()))

    def has_listeners(self, index: int) -> bool:
        return any(index in indexes for indexes in self._last[0].values())

    def stop(self) -> None:
        self._timer.stop()
        self._memberships.close()

    def _read(self) -> None:
        began = self._loop.time()
        listeners = self._listeners()
        filtered = {index for index in set().union(*listeners.values()) if self._is_strict(index)}
        pause = _PAUSE_FACTOR * (self._loop.time() - began)
        self._earliest = began + pause
        self._timer.start(max(READING_INTERVAL, pause))
        if (listeners, filtered) != self._last:
            self._last = listeners, filtered
            self._edge.set_listeners(listeners, filtered)

    def _listeners(self) -> Listeners:
        found = (each for each in self._memberships.read() if each[1] in self._served)
        listeners: defaultdict[Flow | AnySource, list[int]] = defaultdict(list)
        for tree, index in islice(found, MAX_LISTENERS):
            listeners[tree].append(index)
        if next(found, None):
            why = f"this router's programs have over {MAX_LISTENERS} memberships, the limit"
            self._host.refuse(Drop.TABLE_FULL, why)
        ports = self._host.table.plane.broadcast_ports
        if ports and not ports.isdisjoint(read_broadcast_ports()):
            listeners[AnySource(LIMITED_BROADCAST)] = sorted(self._served)
        return listeners

    def _is_strict(self, index: int) -> bool:
        """Tell whether an interface's reverse-path filter (`rp_filter`) is strict."""
        with suppress(OSError, KeyError):  # the interface has gone
            names = "all", self._kernel.links[index].name
            files = (Path("/proc/sys/net/ipv4/conf", name, "rp_filter") for name in names)
            return max(each.read_text().strip() for each in files) == _STRICT
        return False

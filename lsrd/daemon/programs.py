"""Follows which groups the programs on the router have joined, and on which interfaces.

The kernel lists the memberships in /proc/net, and announces no change. So the daemon reads the
lists whenever the kernel sends an IGMP or MLD report, and also at a fixed interval.
"""

import asyncio
import sys
from collections import Counter, defaultdict
from collections.abc import Collection, Iterator
from contextlib import suppress
from ipaddress import IPv4Address, IPv6Address, ip_address
from itertools import islice
from pathlib import Path

from lsrd.clock import Timer
from lsrd.core.host import Host
from lsrd.daemon.kernel import KernelMonitor
from lsrd.forwarding.drops import Drop
from lsrd.forwarding.entry import LIMITED_BROADCAST, Address, AnySource, Flow, is_forwarded
from lsrd.forwarding.local import LOCAL_PORT, MAX_LISTENERS, Listeners
from lsrd.router.local_edge import LocalEdge

READING_INTERVAL = 1.0
"""Seconds between two readings, when no report prompts one."""

_PAUSE_FACTOR = 10  # after a reading, pause for at least this multiple of its time
_PROC = Path("/proc/thread-self/net")
_ALL_SITE_ROUTERS = IPv6Address("ff05::2")  # the kernel itself joins it, on every interface
_STRICT = "1"


class Programs:
    """Keeps a router's `LocalEdge` informed of the memberships on the served interfaces."""

    def __init__(self, host: Host, edge: LocalEdge, kernel: KernelMonitor) -> None:
        self._host = host
        self._edge = edge
        self._kernel = kernel
        self._loop = asyncio.get_running_loop()
        self._timer = Timer(self._loop, self._read)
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
        found = (each for each in read_memberships() if each[1] in self._served)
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
        """Tell whether an interface has the strict form of the kernel's reverse-path filter."""
        with suppress(OSError, KeyError):  # the interface has gone
            names = "all", self._kernel.links[index].name
            files = (Path("/proc/sys/net/ipv4/conf", name, "rp_filter") for name in names)
            return max(each.read_text().strip() for each in files) == _STRICT
        return False


def read_memberships() -> Iterator[tuple[Flow | AnySource, int]]:
    """Yield each forwarded (S, G) and (*, G) that a socket has joined, with the interface's index.

    The kernel counts a group's sockets, and the sockets that include each source. Some socket takes
    any source if one excludes a source, or if there are more sockets than the includes explain.
    """
    sockets = {
        (index, group): users
        for index, group, users in (*_ipv4_groups(), *_ipv6_groups())
        if is_forwarded(group) and group != _ALL_SITE_ROUTERS
    }
    includes: Counter[tuple[int, Address]] = Counter()
    excluding = set()
    for index, group, source, included, excluded in _source_filters() if sockets else ():
        includes[index, group] += included
        if excluded:
            excluding.add((index, group))
        if included and (index, group) in sockets:
            yield Flow(source, group), index
    for (index, group), users in sockets.items():
        if users > includes[index, group] or (index, group) in excluding:
            yield AnySource(group), index


def read_broadcast_ports() -> Iterator[int]:
    """Yield the port of each UDP socket that would receive a datagram to 255.255.255.255."""
    for _, local, *_ in _rows("udp")[1:]:
        address, port = local.split(":")
        if address in ("00000000", "FFFFFFFF"):
            yield int(port, 16)


def _ipv4_groups() -> Iterator[tuple[int, Address, int]]:
    index = 0
    for row in _rows("igmp")[1:]:
        if row[-1].startswith("V"):  # an interface's heading, which ends with its IGMP version
            index = int(row[0])
        else:
            yield index, IPv4Address(int(row[0], 16).to_bytes(4, sys.byteorder)), int(row[1])


def _ipv6_groups() -> Iterator[tuple[int, Address, int]]:
    for index, _, group, users, *_ in _rows("igmp6"):
        yield int(index), _address(group), int(users)


def _source_filters() -> Iterator[tuple[int, Address, Address, int, int]]:
    for index, *_, group, source, included, excluded in (
        *_rows("mcfilter")[1:],
        *_rows("mcfilter6")[1:],
    ):
        yield int(index), _address(group), _address(source), int(included), int(excluded)


def _address(digits: str) -> Address:
    return ip_address(bytes.fromhex(digits.removeprefix("0x")))


def _rows(name: str) -> list[list[str]]:
    try:
        return [line.split() for line in (_PROC / name).read_text("ascii", "replace").splitlines()]
    except OSError:  # a kernel without IPv6
        return []

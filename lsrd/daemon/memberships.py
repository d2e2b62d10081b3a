"""Reads from /proc/net which groups, sources and broadcasts the machine's sockets listen to."""

import socket
import sys
from collections import Counter
from collections.abc import Iterator
from contextlib import suppress
from ipaddress import IPv4Address, IPv6Address, ip_address
from pathlib import Path
from typing import NamedTuple

from lsrd.forwarding.entry import Address, AnySource, Flow, is_forwarded
from lsrd.forwarding.local import LOCAL_PORT
from lsrd.traffic.sockets import MCAST_JOIN_SOURCE_GROUP, set_membership

_PROC = Path("/proc/thread-self/net")
_ALL_SITE_ROUTERS = IPv6Address("ff05::2")  # the kernel itself joins it, on every interface
_MARKERS = {  # groups for experiments (RFC 4727), which no router forwards
    4: Flow(IPv4Address("127.0.0.1"), IPv4Address("224.0.0.254")),
    6: Flow(IPv6Address("::1"), IPv6Address("ff01::114")),
}
_ATTEMPTS = 3


class _SourceFilter(NamedTuple):
    """How many sockets on one interface include a source of a group, and how many exclude it."""

    ifindex: int
    flow: Flow
    included: int
    excluded: int


class KernelMemberships:
    """Reads the memberships of all sockets in the network namespace."""

    def __init__(self) -> None:
        self._markers: dict[int, socket.socket] = {}

    def read(self) -> Iterator[tuple[Flow | AnySource, int]]:
        """Yield each forwarded (S, G) and (*, G) that is joined, with the interface's index.

        The kernel counts a group's sockets, and those that include each source. Some socket takes
        any source if one excludes a source, or if there are more sockets than the includes explain.
        """
        sockets = {
            (index, group): users
            for index, group, users in (*_ipv4_groups(), *_ipv6_groups())
            if is_forwarded(group) and group != _ALL_SITE_ROUTERS
        }
        includes: Counter[tuple[int, Address]] = Counter()
        excluding = set()
        for version in {group.version for _, group in sockets}:
            for index, flow, included, excluded in self._source_filters(version):
                includes[index, flow.group] += included
                if excluded:
                    excluding.add((index, flow.group))
                if included and (index, flow.group) in sockets:
                    yield flow, index
        for (index, group), users in sockets.items():
            if users > includes[index, group] or (index, group) in excluding:
                yield AnySource(group), index

    def close(self) -> None:
        while self._markers:
            self._markers.popitem()[1].close()

    def _source_filters(self, version: int) -> list[_SourceFilter]:
        """Return the source filters of one IP version.

        Linux starts its list only at an interface whose newest group has a source. So a marker is
        joined on the first interface, and joined again whenever another group has come after it.
        """
        for _ in range(_ATTEMPTS):
            rows = _rows("mcfilter" if version == 4 else "mcfilter6")[1:]
            filters = list(map(_source_filter, rows))
            if filters and filters[0].ifindex == LOCAL_PORT.index:
                break
            self._join_marker(version)
        return filters

    def _join_marker(self, version: int) -> None:
        if version in self._markers:
            self._markers.pop(version).close()
        source, group = _MARKERS[version]
        with suppress(OSError):  # the loopback interface has no IPv6
            family = socket.AF_INET if version == 4 else socket.AF_INET6
            marker = self._markers[version] = socket.socket(family, socket.SOCK_DGRAM)
            set_membership(marker, MCAST_JOIN_SOURCE_GROUP, LOCAL_PORT.index, group, source)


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


def _source_filter(row: list[str]) -> _SourceFilter:
    index, *_, group, source, included, excluded = row
    flow = Flow(_address(source), _address(group))
    return _SourceFilter(int(index), flow, int(included), int(excluded))


def _address(digits: str) -> Address:
    return ip_address(bytes.fromhex(digits.removeprefix("0x")))


def _rows(name: str) -> list[list[str]]:
    try:
        return [line.split() for line in (_PROC / name).read_text("ascii", "replace").splitlines()]
    except OSError:  # a kernel without IPv6
        return []

"""Sets interfaces up for batching, and finds those that cannot take batches.

An edge gathers packets by GRO. A core link passes batches if its `gso_max_segs` is not 1, since the
kernel otherwise segments them as they leave. That comes after the link's qdisc and filters. So for
a link that has any, the program is told to cut each batch before it makes the copies.
"""

import errno
import socket
from collections.abc import Mapping
from contextlib import suppress
from operator import sub
from pathlib import Path
from typing import Any

from pyroute2 import NetlinkError

from lsrd.clock import Clock, Timer
from lsrd.dataplane.ebpf import hooks, offloads
from lsrd.dataplane.ebpf.libbpf import Program
from lsrd.dataplane.ebpf.maps import KernelTable
from lsrd.dataplane.netlink import open_netlink
from lsrd.forwarding.entry import LOCAL, Mac, Role
from lsrd.forwarding.mpls import ETHERNET

SAMPLING_INTERVAL = 0.5
"""Seconds between two looks at what the senders on the edges send."""

_BUSY = 100  # frames in that time
_INGRESS = 0xFFFFFFF1


class BatchingLinks:
    """Keeps the hooked interfaces' settings in line with what each link can take."""

    def __init__(
        self, clock: Clock, program: Program, table: KernelTable, hooked: dict[str, hooks.Hooked]
    ) -> None:
        self._program = program
        self._table = table
        self._hooked = hooked
        self._sampling = Timer(clock, self._sample)
        self._received: dict[str, tuple[int, int]] = {}
        self._unpolled: set[int] = set()
        """The edges whose senders make their own batches, by index."""
        self.takers: Mapping[str, Mac] | None = None
        """The neighbour that takes batches on each core link, or None while batching is off."""
        self.not_gathering: dict[str, str | None] = {}
        """For each edge, why it gathers no packets, or None if it does."""
        self.not_sending: dict[str, str | None] = {}
        """For each interface, why it gets single packets, or None if it gets batches."""

    async def apply(self, takers: Mapping[str, Mac] | None) -> None:
        """Look at every link again, and change its settings if need be."""
        was_off, self.takers = self.takers is None, takers
        is_gathering = (
            each.original.changed & offloads.GATHERING for each in self._hooked.values()
        )
        if was_off and takers is None and not any(is_gathering):  # a killed daemon's edges may be
            return
        not_gathering, not_sending, queued = {}, {}, []
        async with open_netlink() as netlink:
            with_qdiscs = await _with_added_qdiscs(netlink)
            for name in self._hooked.keys() - {LOCAL}:
                port = self._hooked[name].port
                with suppress(OSError, NetlinkError):  # the interface has gone
                    (link,) = await netlink.link("get", index=port.index)
                    why = None
                    if takers is not None:
                        why = await _traffic_control(netlink, port.index, with_qdiscs)
                    queued += [name] if why else []
                    if port.role is Role.EDGE:
                        not_gathering[name] = await self._set_edge(netlink, name, link)
                    else:
                        why = await self._set_core(netlink, name, link, why)
                    not_sending[name] = why
        self.not_gathering, self.not_sending = not_gathering, not_sending
        self._table.set_unbatched(queued)
        if takers is None:
            self._sampling.stop()
            self._unpolled.clear()
        elif not self._sampling.running:
            self._sample()

    def _sample(self) -> None:
        """Stop polling a veth while its frames are batches already, since that only slows them."""
        before, self._received = self._received, _received()
        for port, original in self._hooked.values():
            if offloads.POLLING not in original.changed:
                continue
            with suppress(OSError, KeyError):  # the interface has just come or gone
                name = socket.if_indextoname(port.index)
                size, frames = map(sub, self._received[name], before[name])
                has_batches = size > frames * (port.mtu + ETHERNET)
                if frames >= _BUSY and has_batches != (port.index in self._unpolled):
                    switch = offloads.restore if has_batches else offloads.change
                    switch(port.index, [offloads.POLLING])
                    self._unpolled ^= {port.index}
        self._sampling.start(SAMPLING_INTERVAL)

    async def _set_core(self, netlink: Any, name: str, link: Any, why: str | None) -> str | None:
        """Let a core link pass batches unless there is a reason against it. Return that reason."""
        original = self._hooked[name].original.gso_max_segs
        why = why or await _path_problem(netlink, link, (self.takers or {}).get(name))
        if link.get("IFLA_GSO_MAX_SEGS") != (limit := 1 if why else original):
            await netlink.link("set", index=link["index"], gso_max_segs=limit)
        return why or ("its gso_max_segs is 1" if original == 1 else None)

    async def _set_edge(self, netlink: Any, name: str, link: Any) -> str | None:
        """Turn an edge's gathering on or off. Return why it cannot be turned on, if so."""
        changed = self._hooked[name].original.changed
        if self.takers is None:
            offloads.restore(link["index"], changed & offloads.GATHERING)
            await self._record(netlink, name, changed - offloads.GATHERING)
            return None
        try:
            missing = offloads.gathering_to_turn_on(link)
            await self._record(netlink, name, changed | missing)  # first, in case of a crash
            offloads.change(link["index"], missing)
            if offloads.POLLING in missing:
                self._unpolled.discard(link["index"])
        except OSError as error:
            if error.errno in (errno.EPERM, errno.EACCES, errno.EROFS):
                return "GRO on a veth needs root, CAP_SYS_ADMIN and a writable sysfs"
            return f"GRO cannot be turned on: {error.strerror}"
        return None

    async def _record(self, netlink: Any, name: str, changed: frozenset[str]) -> None:
        port, before = self._hooked[name]
        if changed != before.changed:
            original = before._replace(changed=changed)
            await hooks.record(netlink, port.index, self._program, original)
            self._hooked[name] = hooks.Hooked(port, original)


def _received() -> dict[str, tuple[int, int]]:
    """Return the bytes and the frames that each interface has received, before any GRO."""
    lines = Path("/proc/thread-self/net/dev").read_text().splitlines()[2:]
    rows = (line.replace(":", " ").split() for line in lines)
    return {name: (int(size), int(frames)) for name, size, frames, *_ in rows}


async def _with_added_qdiscs(netlink: Any) -> set[int]:
    """Return the interfaces that have an egress qdisc besides the default, which has no handle."""
    qdiscs = await netlink.get_qdiscs()
    return {each["index"] async for each in qdiscs if each["handle"] and each["parent"] != _INGRESS}


async def _traffic_control(netlink: Any, index: int, with_qdiscs: set[int]) -> str | None:
    """Describe what would queue, delay or drop a batch as if it were one packet, if anything."""
    if index in with_qdiscs:
        return "it is shaped or impaired by a qdisc"
    if await hooks.has_egress_actions(netlink, index):
        return "it has an egress filter, as an impaired link does"
    return None


async def _path_problem(netlink: Any, link: Any, taker: Mac | None) -> str | None:
    """Return why a labelled batch might not reach a router that takes it, or None if it will.

    Nothing but lsrd can segment such a batch. So the link must be a veth whose other end is the
    neighbour's own interface, and not a bridge that may lead on to a card.
    """
    if not offloads.is_veth(link):
        return "it is not a veth"
    if taker is None:
        return "no neighbour there takes batches"
    namespace = link.get("IFLA_LINK_NETNSID")
    place = {} if namespace is None else {"if_netnsid": namespace}
    try:
        (peer,) = await netlink.link("get", index=link.get("IFLA_LINK"), **place)
    except NetlinkError:
        return "the daemon may not look at the veth's other end"
    if peer.get("IFLA_MASTER") or peer.get("IFLA_ADDRESS") != taker.hex(":"):
        return "the veth leads to a bridge or another device, and not straight to the neighbour"
    return None

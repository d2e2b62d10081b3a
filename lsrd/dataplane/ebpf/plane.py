"""The eBPF plane: the kernel forwards, and the Python forwarder takes what the kernel passes up."""

import asyncio
import logging
from collections import Counter
from collections.abc import Collection, Mapping, Sequence
from contextlib import suppress
from typing import NamedTuple, Self

from lsrd.dataplane import filters, sockets
from lsrd.dataplane.ebpf import hooks, layout, maps
from lsrd.dataplane.ebpf.stale import StaleTable, read_stale_table
from lsrd.dataplane.ebpf.tcx import TcxLinks
from lsrd.dataplane.kernel_stack import KernelStack
from lsrd.dataplane.links import Links
from lsrd.dataplane.sockets import PacketSocket
from lsrd.dataplane.watch import Watch
from lsrd.errors import Failure
from lsrd.forwarding.drops import Drop
from lsrd.forwarding.entry import Entry, Port, Prefix, Role, TreeId
from lsrd.forwarding.forwarder import Forwarder
from lsrd.forwarding.plane import Counters, PlaneLimits, PlaneListener

log = logging.getLogger("lsrd.dataplane")


class _Hooked(NamedTuple):
    port: Port
    found: hooks.Found


class EbpfPlane:
    """Both halves hold the whole table. A packet is counted by the one that deals with it."""

    name = "ebpf"
    outlives_its_daemon = True

    @classmethod
    async def open(cls, listener: PlaneListener, limits: PlaneLimits) -> Self:
        plane = cls(listener, limits)
        try:
            await plane._take_over()
            await plane._open_hatch()
        except OSError as error:
            await plane.close()
            fix = "it needs CAP_NET_ADMIN, and the kernel modules veth, sch_ingress and cls_bpf"
            raise Failure(f"cannot set up {hooks.HATCH} ({error.strerror}); {fix}") from None
        plane._watch = Watch(plane._mend, hooks.PRIORITY)
        return plane

    def __init__(self, listener: PlaneListener, limits: PlaneLimits) -> None:
        loop = asyncio.get_running_loop()
        self._program = maps.load(limits)
        self._kernel = maps.Maps(self._program, loop, limits)
        self._drops: Counter[Drop] = Counter()
        self._links = Links(self._drops)
        self._stack = KernelStack()
        self._python = Forwarder(loop, listener, self._links.send_copy, limits, self._stack.route)
        self._hooked: dict[str, _Hooked] = {}
        self._tcx = TcxLinks(loop, self._program.function("lsrd_forward"))
        self._ahead: dict[str, list[str]] = {}
        """By interface, the other hooks that were last found to run before the filter."""
        self._changing = asyncio.Lock()
        self._watch: Watch | None = None
        self._queues: list[PacketSocket] = []
        self._last_read = 0
        self._remains = StaleTable()
        self._still_old: dict[int, str | None] = {}
        """The interfaces where an earlier daemon's program runs, and their names in its table."""

    @property
    def stale_entries(self) -> Sequence[Entry]:
        return self._remains.entries

    async def finish_takeover(self) -> None:
        self._remains = StaleTable()
        async with self._changing:
            while self._still_old:
                index, name = self._still_old.popitem()
                await hooks.unhook(index)
                if name and name not in self._hooked:
                    self._kernel.remove_port(name)
                    self._python.remove_port(name)
                    await self._links.close(name)

    async def attach(self, port: Port) -> None:
        hooked = self._hooked.get(port.name)
        if hooked and (hooked.port.index, hooked.port.role) != (port.index, port.role):
            await self.detach(port.name)
        port = Port(port.name, port.index, port.role, port.mac, port.mtu)
        async with self._changing:
            if await self._links.open(port.name, port.index):
                self._python.set_port(port)
                self._kernel.set_port(port)
                if port.name not in self._hooked:
                    await self._hook(port)

    async def detach(self, name: str) -> None:
        self._kernel.remove_port(name)
        self._python.remove_port(name)
        async with self._changing:
            if hooked := self._hooked.pop(name, None):
                self._tcx.remove(hooked.port.index)
                self._ahead.pop(name, None)
                await hooks.unhook(hooked.port.index)
        await self._links.close(name)

    def send(self, interface: str, frame: bytes) -> None:
        self._links.send_message(interface, frame)

    def set_shaped(self, interfaces: Collection[str]) -> None:
        self._links.shaped = interfaces
        self._kernel.set_shaped(interfaces)

    async def close(self) -> None:
        await self.close_for_restart()
        await self.finish_takeover()
        while self._hooked:
            await hooks.unhook(self._hooked.popitem()[1].port.index)
        with suppress(OSError):  # it is not ours to delete
            await hooks.close_hatch()

    async def close_for_restart(self) -> None:
        """What is attached goes on as it is now: later changes to the table do not reach it."""
        async with self._changing:
            self._tcx.close()
            self._kernel.close()
            self._program.close()
            if watch := self._watch:
                self._watch = None
                await watch.close()
        await asyncio.gather(self._close_queues(), self._links.close_all())
        self._stack.close()

    def install(self, entry: Entry) -> None:
        self._python.install(entry)  # first, so that held packets leave before the kernel's
        self._kernel.install(entry)

    def remove(self, tree: TreeId) -> None:
        self._kernel.remove(tree)
        self._python.remove(tree)

    def discard(self, tree: TreeId, reason: Drop) -> None:
        self._python.discard(tree, reason)

    def prolong_hold(self, tree: TreeId, seconds: float) -> None:
        self._python.prolong_hold(tree, seconds)

    def lease(self, interface: str, seconds: float | None) -> None:
        self._kernel.lease(interface, seconds)

    def set_table_lease(self, seconds: float) -> None:
        self._kernel.set_table_lease(seconds)

    def set_sources(self, sources: Mapping[Prefix, str | None]) -> None:
        self._python.set_sources(sources)
        self._kernel.set_sources(sources)

    def set_broadcast_ports(self, ports: Collection[int]) -> None:
        self._python.set_broadcast_ports(ports)
        self._kernel.set_broadcast_ports(ports)

    def counters(self, tree: TreeId) -> Counters:
        fast, slow = self._kernel.counters(tree), self._python.counters(tree)
        return Counters(fast.packets + slow.packets, fast.bytes + slow.bytes)

    def drops(self) -> Mapping[Drop, int]:
        for queue in self._queues:
            queue.count_overruns()
        return self._drops + Counter(self._kernel.drops()) + Counter(self._python.drops())

    @property
    def passed_up(self) -> int:
        """Data packets that have left the fast path, modulo 2**32."""
        return int(self._kernel.shared.last_up)

    async def _take_over(self) -> None:
        """The old program forwards on each interface until `attach` puts ours in its place.

        By then both halves must be able to send by every port, attached or not.
        """
        if not hooks.has_hatch():
            return
        programs = await hooks.hooked_programs()
        await hooks.close_hatch()  # whose marks would mean other ports to us
        self._remains = read_stale_table(max(programs.values(), default=0))
        self._still_old = dict.fromkeys(programs)
        for port in self._remains.ports:
            self._still_old[port.index] = port.name
            self._python.set_port(port)
            self._kernel.set_port(port)
            with suppress(Failure):  # `attach` will meet the same, and say so
                await self._links.open(port.name, port.index)

    async def _hook(self, port: Port, earlier: hooks.Found | None = None) -> None:
        program, is_core = self._program.function("lsrd_forward"), port.role is Role.CORE
        if port.index in self._still_old:
            del self._still_old[port.index]
            if (port.index, port.role) not in ((p.index, p.role) for p in self._remains.ports):
                await hooks.unhook(port.index)  # it may have been set up for the other role
        found = await hooks.hook(port.index, program, segment=is_core, earlier=earlier)
        self._hooked[port.name] = _Hooked(port, found)
        self._tcx.add(port.index, port.name)
        await self._warn_of_hooks_ahead(port)

    async def _warn_of_hooks_ahead(self, port: Port) -> None:
        ahead = await hooks.hooks_ahead(port.index)
        for each in ahead:
            if each not in self._ahead.get(port.name, ()):
                log.warning("%s: %s %s", port.name, each, hooks.RUNS_FIRST)
        self._ahead[port.name] = ahead

    async def _mend(self) -> None:
        async with self._changing:
            with suppress(OSError):
                if not hooks.has_hatch():
                    log.warning("%s was deleted; making it again", hooks.HATCH)
                    await self._close_queues()
                    await self._open_hatch()
            for port, found in list(self._hooked.values()):
                with suppress(OSError):  # the interface has gone, and `detach` will follow
                    if not await hooks.is_hooked(port.index):
                        await self._hook(port, found)
                        log.warning("the filter on %s was deleted; added it again", port.name)
                    else:
                        await self._warn_of_hooks_ahead(port)

    async def _close_queues(self) -> None:
        queues, self._queues = self._queues, []
        await PacketSocket.close_all(queues)

    async def _open_hatch(self) -> None:
        self._kernel.shared.hatch = await hooks.open_hatch(self._program.function("lsrd_sink"))
        # Apart, so that no flood of data, and none from a host, can crowd out a Hello.
        for kind in layout.MESSAGES, layout.EDGE_MESSAGES, layout.DATA:
            self._listen(kind)

    def _listen(self, kind: int) -> None:
        queue = PacketSocket(hooks.BEHIND_HATCH, self._drops)
        self._queues.append(queue)
        queue.show_marks()
        queue.listen(filters.marked(kind, layout.QUEUE_SHIFT), lambda: self._read(queue))

    def _read(self, queue: PacketSocket) -> None:
        for _ in range(sockets.TURN):
            if (received := queue.receive_marked()) is None:
                break
            mark, frames = received
            number, serial = divmod(mark, layout.SERIALS)
            kind, port = divmod(number, layout.MAX_PORTS)
            for frame in frames:
                self._python.receive(self._kernel.port_names.get(port, ""), frame)
            is_later = (serial - self._last_read) % layout.SERIALS < layout.SERIALS // 2
            if kind == layout.DATA and is_later:  # two CPUs may queue theirs out of turn
                self._last_read = serial
        else:
            return  # more may wait, and segments of one packet share a number
        self._kernel.shared.last_done = self._last_read

"""Implements the eBPF data plane, with a fast path in the kernel and a slow path in Python.

`EbpfPlane` installs every entry in both. It attaches the program to interfaces, feeds the frames
that the program punts to the Python forwarder, takes over from the previous daemon's program in a
restart, and repairs what another program deletes.
"""

import asyncio
import ctypes
import logging
import socket
from collections import Counter
from collections.abc import Callable, Collection, Mapping, Sequence
from contextlib import ExitStack, suppress
from functools import partial
from typing import Self

from lsrd.dataplane import filters, sockets
from lsrd.dataplane.ebpf import hooks, layout, maps
from lsrd.dataplane.ebpf.batching import BatchingLinks
from lsrd.dataplane.ebpf.protection import KernelProtection
from lsrd.dataplane.ebpf.stale import StaleTable, read_stale_table
from lsrd.dataplane.ebpf.tcx import TcxLinks
from lsrd.dataplane.kernel_stack import KernelStack
from lsrd.dataplane.links import LinkSocketTable
from lsrd.dataplane.local_sockets import LocalSockets
from lsrd.dataplane.netlink import NetlinkWatch
from lsrd.dataplane.sender_watch import SenderWatch
from lsrd.dataplane.sockets import PacketSocket
from lsrd.errors import Failure
from lsrd.forwarding.drops import Drop
from lsrd.forwarding.entry import LOCAL, Address, Entry, Flow, Mac, Port, Prefix, Role, TreeId
from lsrd.forwarding.forwarder import Forwarder
from lsrd.forwarding.local import LOCAL_PORT, Listeners
from lsrd.forwarding.plane import Counters, PlaneLimits, PlaneListener
from lsrd.forwarding.policy import Policy

log = logging.getLogger("lsrd.dataplane")


class EbpfPlane:
    """A `LivePlane` whose two paths each hold the whole table.

    A packet is counted by the path that handles it, and the counters are the sum of the two.
    """

    name = "ebpf"
    outlives_its_daemon = True

    @classmethod
    async def open(cls, listener: PlaneListener, limits: PlaneLimits) -> Self:
        plane = None
        try:
            programs = await hooks.hooked_programs() if hooks.has_punt_device() else None
            with ExitStack() as opened:
                newest = None if programs is None else max(programs.values(), default=0)
                stale = StaleTable() if newest is None else read_stale_table(newest, opened)
                plane = cls(listener, limits, stale)
                await plane._take_over(programs or {})
            await plane._open_punt_device()
        except OSError as error:
            if plane:
                await plane.close()
            fix = "it needs CAP_NET_ADMIN, and the kernel modules veth, sch_ingress and cls_bpf"
            raise Failure(f"cannot set up {hooks.PUNT_DEVICE} ({error.strerror}); {fix}") from None
        plane._watch = NetlinkWatch(plane._repair, hooks.PRIORITY)
        return plane

    def __init__(self, listener: PlaneListener, limits: PlaneLimits, stale: StaleTable) -> None:
        loop = asyncio.get_running_loop()
        self._bpf = maps.load(limits, filter(None, map(stale.maps.get, layout.PROTECTION_MAPS)))
        self._protection = KernelProtection(self._bpf, loop)
        self._fast_path = maps.KernelTable(self._bpf, loop, limits)
        self._drops: Counter[Drop] = Counter()
        self._links = LinkSocketTable(self._drops)
        self._stack = KernelStack()
        self._programs = LocalSockets(
            self._drops, lambda sent: self._slow_path.receive(LOCAL, sent)
        )
        self._slow_path = Forwarder(
            loop,
            listener,
            self._links.send_copy,
            limits,
            self._stack.route,
            self._programs.deliver,
            self._protection,
        )
        self._hooked: dict[str, hooks.HookedInterface] = {}
        program = self._bpf.program("lsrd_forward")
        self._tcx = TcxLinks(loop, program)
        reflect = self._bpf.program("lsrd_reflect")
        self.batching = BatchingLinks(program, reflect, self._fast_path, self._hooked)
        self._senders = SenderWatch(self._drops, self._tap)
        self._on_kernel_report = partial(listener.on_frame, LOCAL, b"")
        self._tapped: set[int] = set()
        self._ahead: dict[str, list[str]] = {}
        """By interface, the other hooks that were last found to run before the filter."""
        self._lock = asyncio.Lock()
        self._watch: NetlinkWatch | None = None
        self._queues: list[PacketSocket] = []
        self._is_peer_hooked = False
        self._last_read = 0
        self._stale = stale
        self._old_hooks: dict[int, str | None] = {}
        """The interfaces where the previous daemon's program runs, and their names in its table."""

    @property
    def stale_entries(self) -> Sequence[Entry]:
        return self._stale.entries

    async def finish_takeover(self) -> None:
        if self._stale.maps:
            self._protection.sweep()
        self._stale = StaleTable()
        async with self._lock:
            while self._old_hooks:
                index, name = self._old_hooks.popitem()
                await hooks.unhook(index)
                if name and name not in self._hooked:
                    self._fast_path.remove_port(name)
                    self._slow_path.remove_port(name)
                    await self._links.close(name)

    async def attach(self, port: Port) -> None:
        hooked = self._hooked.get(port.name)
        if hooked and (hooked.port.index, hooked.port.role) != (port.index, port.role):
            await self.detach(port.name)
        port = Port(port.name, port.index, port.role, port.mac, port.mtu)
        async with self._lock:
            if await self._links.open(port.name, port.index):
                self._slow_path.set_port(port)
                self._fast_path.set_port(port)
                if port.name not in self._hooked:
                    await self._hook(port)

    async def detach(self, name: str) -> None:
        self._fast_path.remove_port(name)
        self._slow_path.remove_port(name)
        async with self._lock:
            if hooked := self._hooked.pop(name, None):
                self._tcx.remove(hooked.port.index)
                self._senders.unwatch(hooked.port.index)
                self._ahead.pop(name, None)
                await hooks.unhook(hooked.port.index)
        await self._links.close(name)

    async def serve_programs(self, others: Mapping[int, str]) -> None:
        self._senders.on_report = self._on_kernel_report
        async with self._lock:
            if LOCAL not in self._hooked:
                self._slow_path.set_port(LOCAL_PORT)
                self._fast_path.set_port(LOCAL_PORT)
                await self._hook(LOCAL_PORT)
            await self._programs.tap(others)

    def send_and_loop_back(self, index: int, packet: bytes) -> None:
        self._programs.send(index, packet)

    def send(self, interface: str, frame: bytes) -> None:
        self._links.send_message(interface, frame)

    def set_shaped(self, interfaces: Collection[str]) -> None:
        self._links.shaped = interfaces
        self._fast_path.set_shaped(interfaces)

    async def set_batching(self, takers: Mapping[str, Mac] | None) -> None:
        """Turn batching on, given each core link's neighbour that takes batches, or off."""
        async with self._lock:
            if self._watch:
                self._watch.follows_additions = takers is not None
                await self.batching.apply(takers)

    async def close(self) -> None:
        await self.close_for_restart()
        await self.finish_takeover()
        while self._hooked:
            await hooks.unhook(self._hooked.popitem()[1].port.index)
        with suppress(OSError):  # this process may lack the right to delete it
            await hooks.delete_punt_device()

    async def close_for_restart(self) -> None:
        """Leave the attached program forwarding. Later changes to the table do not reach it."""
        await self.set_batching(None)  # no daemon would notice that a link ceases to take batches
        await self._senders.close()
        async with self._lock:
            self._tcx.close()
            self._fast_path.close()
            self._bpf.close()
            if watch := self._watch:
                self._watch = None
                await watch.close()
        await asyncio.gather(self._close_queues(), self._links.close_all(), self._programs.close())
        self._stack.close()

    def install(self, entry: Entry) -> None:
        self._slow_path.install(entry)  # first, so that held packets leave before the kernel's
        self._fast_path.install(entry)

    def remove(self, tree: TreeId) -> None:
        self._fast_path.remove(tree)
        self._slow_path.remove(tree)

    def discard(self, tree: TreeId, reason: Drop) -> None:
        self._slow_path.discard(tree, reason)

    def prolong_hold(self, tree: TreeId, seconds: float) -> None:
        self._slow_path.prolong_hold(tree, seconds)

    def lease(self, interface: str, seconds: float | None) -> None:
        self._fast_path.lease(interface, seconds)

    def set_table_lease(self, seconds: float) -> None:
        self._fast_path.set_table_lease(seconds)

    def set_sources(self, sources: Mapping[Prefix, str | None]) -> None:
        self._slow_path.set_sources(sources)
        self._fast_path.set_sources(sources)

    def set_homes(self, homes: Mapping[Address, str]) -> None:
        self._slow_path.set_homes(homes)
        self._fast_path.set_homes(homes)

    def set_listeners(self, listeners: Listeners, filtered: Collection[int] = ()) -> None:
        self._slow_path.set_listeners(listeners)
        self._fast_path.set_listeners(listeners, filtered)

    def set_broadcast_ports(self, ports: Collection[int]) -> None:
        self._slow_path.set_broadcast_ports(ports)
        self._fast_path.set_broadcast_ports(ports)
        self._senders.set_broadcast_ports(ports)

    @property
    def broadcast_ports(self) -> frozenset[int]:
        return self._slow_path.broadcast_ports

    def set_policy(self, policy: Policy) -> None:
        self._slow_path.set_policy(policy)
        self._fast_path.set_policy(policy)

    def inject(self, interface: str, frame: bytes) -> None:
        self._slow_path.inject(interface, frame)

    def send_packet(self, interface: str, packet: bytes) -> None:
        self._slow_path.send_packet(interface, packet)

    def divert(self, flow: Flow, receive: Callable[[bytes], object] | None) -> None:
        self._fast_path.divert(flow, receive is not None)
        self._slow_path.divert(flow, receive)

    def block(self, flow: Flow, interface: str, is_blocked: bool) -> None:
        self._slow_path.block(flow, interface, is_blocked)
        self._fast_path.block(flow, interface, is_blocked)

    def set_reporting_edges(self, interfaces: Collection[str]) -> None:
        self._slow_path.set_reporting_edges(interfaces)
        self._fast_path.set_reporting_edges(interfaces)

    def route(self, packet: bytes) -> None:
        self._slow_path.route(packet)

    def tree_in_use(self, flow: Flow) -> TreeId | None:
        return self._slow_path.tree_in_use(flow)

    def counters(self, tree: TreeId) -> Counters:
        fast, slow = self._fast_path.counters(tree), self._slow_path.counters(tree)
        return Counters(fast.packets + slow.packets, fast.bytes + slow.bytes)

    def drops(self) -> Mapping[Drop, int]:
        for queue in self._queues:
            queue.count_overruns()
        self._programs.count_overruns()
        return self._drops + Counter(self._fast_path.drops()) + Counter(self._slow_path.drops())

    @property
    def punted(self) -> int:
        """The number of data packets that have been punted to the slow path, modulo 2**32."""
        return int(self._fast_path.shared.last_punted)

    async def _take_over(self, programs: Collection[int]) -> None:
        """Stop the previous daemon's program from punting, and open all the ports of its table.

        The old program forwards on each interface until `attach` replaces it. From the first
        replacement on, both paths must be able to send on every port, attached or not.
        """
        # The old program must stop punting, since its marks have other port numbers. The device is
        # kept if possible, because that program still segments batches on it.
        shared = self._stale.maps.get("shared")
        if shared and shared.value_size == ctypes.sizeof(layout.Shared):
            await hooks.claim_punt_device()
            maps.shared_in(shared).punt_device = 0
        else:
            await hooks.delete_punt_device()
        self._old_hooks = dict.fromkeys(programs)
        for port in self._stale.ports:
            self._old_hooks[port.index] = port.name
            self._slow_path.set_port(port)
            self._fast_path.set_port(port)
            if port.name != LOCAL:
                with suppress(Failure):  # `attach` will fail in the same way, and report it
                    await self._links.open(port.name, port.index)

    async def _hook(self, port: Port, earlier: hooks.OriginalSetup | None = None) -> None:
        program, is_core = self._bpf.program("lsrd_forward"), port.role is Role.CORE
        await self._hook_punt_peer()
        if port.index in self._old_hooks:
            del self._old_hooks[port.index]
            if await hooks.is_tapped(port.index):
                self._senders.add(port.index)
            if (port.index, port.role) not in ((p.index, p.role) for p in self._stale.ports):
                await hooks.unhook(port.index)  # it may have been set up for the other role
        original = await hooks.hook(port.index, program, segment=is_core, earlier=earlier)
        self._hooked[port.name] = hooks.HookedInterface(port, original)
        self._senders.watch(port.index)
        if self._senders.needs_tap(port.index):
            await self._add_tap(port.index)
        self._tcx.add(port.index, port.name)
        await self._warn_of_hooks_ahead(port)

    async def _tap(self, index: int) -> None:
        """Tap an interface by which a program has begun to send, if it is attached."""
        async with self._lock:
            if any(each.port.index == index for each in self._hooked.values()):
                with suppress(OSError):  # the interface has gone
                    await self._add_tap(index)

    async def _add_tap(self, index: int) -> None:
        await hooks.tap(index, self._bpf.program("lsrd_tap"))
        self._tapped.add(index)

    async def _warn_of_hooks_ahead(self, port: Port) -> None:
        ahead = await hooks.hooks_ahead(port.index)
        for each in ahead:
            if each not in self._ahead.get(port.name, ()):
                log.warning("%s: %s %s", port.name, each, hooks.RUNS_FIRST)
        self._ahead[port.name] = ahead

    async def _repair(self) -> None:
        """Put back the punt device and any filter that another program has deleted."""
        async with self._lock:
            with suppress(OSError):
                if not hooks.has_punt_device():
                    log.warning("%s was deleted; making it again", hooks.PUNT_DEVICE)
                    await self._close_queues()
                    await self._open_punt_device()
            for port, original in list(self._hooked.values()):
                with suppress(OSError):  # the interface has gone, and `detach` will follow
                    if not await hooks.is_hooked(port.index, port.index in self._tapped):
                        await self._hook(port, original)
                        log.warning("the filter on %s was deleted; added it again", port.name)
                    else:
                        await self._warn_of_hooks_ahead(port)
            await self.batching.apply(self.batching.takers)

    async def _close_queues(self) -> None:
        queues, self._queues = self._queues, []
        await PacketSocket.close_all(queues)

    async def _open_punt_device(self) -> None:
        """Create the punt device, unless the previous daemon's is kept, and listen on it."""
        if is_new := not hooks.has_punt_device():
            await hooks.create_punt_device()
        shared = self._fast_path.shared
        shared.punt_peer = socket.if_nametoindex(hooks.PUNT_PEER)
        self._is_peer_hooked = False
        if is_new:
            await self._hook_punt_peer()
        shared.punt_device = shared.segmenter = socket.if_nametoindex(hooks.PUNT_DEVICE)
        # Separate queues, so that neither data nor a host's messages can crowd out a Hello.
        for kind in layout.MESSAGES, layout.EDGE_MESSAGES, layout.DATA:
            self._listen(kind)

    async def _hook_punt_peer(self) -> None:
        """Have this program forward the segments of batches, for which it needs its whole table."""
        if not self._is_peer_hooked:
            program = self._bpf.program("lsrd_forward")
            await hooks.hook(self._fast_path.shared.punt_peer, program, segment=False)
            self._is_peer_hooked = True

    def _listen(self, kind: int) -> None:
        queue = PacketSocket(hooks.PUNT_PEER, self._drops)
        self._queues.append(queue)
        queue.enable_marks()
        queue.listen(filters.marked(kind, layout.QUEUE_SHIFT), lambda: self._read(queue))

    def _read(self, queue: PacketSocket) -> None:
        """Forward a batch of punted frames, and tell the program once the backlog is gone."""
        for _ in range(sockets.READ_BATCH):
            if (received := queue.receive_marked()) is None:
                break
            mark, frames = received
            number, serial = divmod(mark, layout.SERIALS)
            kind, port = divmod(number, layout.MAX_PORTS)
            for frame in frames:
                self._slow_path.receive(self._fast_path.port_names.get(port, ""), frame)
            is_later = (serial - self._last_read) % layout.SERIALS < layout.SERIALS // 2
            if kind == layout.DATA and is_later:  # two CPUs may queue frames out of order
                self._last_read = serial
        else:
            return  # more may wait, and segments of one packet share a number
        self._fast_path.shared.last_handled = self._last_read

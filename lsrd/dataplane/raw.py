"""Implements the raw data plane, which runs the Python forwarder between packet sockets.

It is slower than the eBPF plane, but needs neither eBPF nor root outside a user namespace.
"""

import asyncio
import logging
from collections.abc import Collection, Mapping
from contextlib import suppress
from functools import partial
from pathlib import Path

from lsrd.dataplane import filters, local_sockets, sockets
from lsrd.dataplane.kernel_routes import KernelRoutes
from lsrd.dataplane.kernel_stack import KernelStack
from lsrd.dataplane.links import LinkSockets, LinkSocketTable
from lsrd.dataplane.netlink import primary_name
from lsrd.dataplane.sender_watch import SenderWatch
from lsrd.dataplane.sockets import PacketSocket
from lsrd.forwarding.drops import Drop
from lsrd.forwarding.entry import LOCAL, Entry, Port, Prefix, TreeId
from lsrd.forwarding.forwarder import Forwarder
from lsrd.forwarding.local import LOCAL_PORT
from lsrd.forwarding.plane import PlaneLimits, PlaneListener

log = logging.getLogger("lsrd.dataplane")


class RawPlane(Forwarder):
    """A `LivePlane` in Python. Its sockets get copies, so the kernel still sees every frame.

    The kernel must not also route the unicast that this plane labels. So the plane gives it a
    blackhole route for each such prefix, unless `KernelMpls` has turned `adds_blackholes` off.
    """

    name = "raw"
    adds_blackholes = True
    outlives_its_daemon = False
    stale_entries = ()

    def __init__(self, listener: PlaneListener, limits: PlaneLimits) -> None:
        sockets.check_permission()
        self._stack = KernelStack()
        loop = asyncio.get_running_loop()
        super().__init__(loop, listener, self._send_copy, limits, self._stack.route, self._deliver)
        self._programs = local_sockets.LocalSockets(self._drops, partial(self.receive, LOCAL))
        self._senders = SenderWatch(self._drops, self._tap)
        self._on_kernel_report = partial(listener.on_frame, LOCAL, b"")
        self._others: Mapping[int, str] = {}
        self._routes = KernelRoutes()
        self._links = LinkSocketTable(self._drops)
        self._takes_unicast = False

    async def attach(self, port: Port) -> None:
        if await self._links.open(port.name, port.index, self._listen):
            self.set_port(port)
            self._senders.watch(port.index)
            if self._takes_unicast:
                self._add_rule(port.name)
        else:
            self.remove_port(port.name)

    async def detach(self, name: str) -> None:
        if port := self._ports.get(name):
            self._senders.unwatch(port.index)
        self.remove_port(name)
        self._routes.remove_rule(name)
        await self._links.close(name)

    async def serve_programs(self, others: Mapping[int, str]) -> None:
        self._senders.on_report = self._on_kernel_report
        self.set_port(LOCAL_PORT)
        self._others = others
        await self._tap()

    def send_and_loop_back(self, index: int, packet: bytes) -> None:
        self._programs.send(index, packet)

    def send(self, interface: str, frame: bytes) -> None:
        self._links.send_message(interface, frame)

    def set_shaped(self, interfaces: Collection[str]) -> None:
        self._links.shaped = interfaces

    def set_broadcast_ports(self, ports: Collection[int]) -> None:
        super().set_broadcast_ports(ports)
        self._senders.set_broadcast_ports(ports)

    async def close(self) -> None:
        await self._senders.close()
        await asyncio.gather(self._links.close_all(), self._routes.close(), self._programs.close())
        self._stack.close()

    async def close_for_restart(self) -> None:
        await self.close()

    async def finish_takeover(self) -> None:
        """Do nothing, since what the previous daemon left was removed before this plane opened."""

    def install(self, entry: Entry) -> None:
        super().install(entry)
        if isinstance(entry.id, Prefix):
            self._update_unicast()
            if self.adds_blackholes:
                self._routes.put(entry.id, type="blackhole" if entry.branches else "throw")

    def remove(self, tree: TreeId) -> None:
        super().remove(tree)
        if isinstance(tree, Prefix):
            self._routes.remove(tree)
            self._update_unicast()

    def drops(self) -> Mapping[Drop, int]:
        for _, link in self._links:
            link.control.count_overruns()
            link.data.count_overruns()
        self._programs.count_overruns()
        return super().drops()

    async def _tap(self, new_index: int = 0) -> None:
        """Tap the interfaces that programs send by, which now include `new_index`."""
        ports = (port for port in self._ports.values() if self._senders.needs_tap(port.index))
        await self._programs.tap({port.index: port.name for port in ports} | {**self._others})

    def _deliver(self, index: int, packet: bytes) -> None:
        self._programs.deliver(index, packet)

    def _send_copy(self, interface: str, frame: bytes, resource: int) -> None:
        self._links.send_copy(interface, frame, resource)

    def _update_unicast(self) -> None:
        """Receive plain unicast only while there is an entry for some prefix."""
        if self._takes_unicast != bool(self._prefixes):
            self._takes_unicast = not self._takes_unicast
            for name, link in self._links:
                with suppress(OSError):  # the interface has gone, and `detach` will follow
                    self._listen(name, link)
                    (self._add_rule if self._takes_unicast else self._routes.remove_rule)(name)

    def _add_rule(self, interface: str) -> None:
        """Have the kernel apply the blackhole routes to what arrives on an interface."""
        if self.adds_blackholes:
            self._routes.add_rule(interface)
            names = "all", primary_name(interface)
            settings = (Path("/proc/sys/net/ipv4/conf", each, "rp_filter") for each in names)
            if any(int(each.read_text()) for each in settings):
                log.warning("%s: on the raw plane, LSPs need its rp_filter to be 0", interface)

    def _listen(self, name: str, link: LinkSockets) -> None:
        data = filters.data(unicast=self._takes_unicast)
        link.control.listen(filters.control(), partial(self._read, name, link.control))
        link.data.listen(data, partial(self._read, name, link.data))

    def _read(self, interface: str, source: PacketSocket) -> None:
        for frame in source.receive_batch():
            self.receive(interface, frame)

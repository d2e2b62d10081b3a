"""The raw plane: the Python forwarder between packet sockets. It needs neither root nor eBPF."""

import asyncio
import logging
from collections.abc import Collection, Mapping
from contextlib import suppress
from functools import partial
from pathlib import Path

from lsrd.dataplane import filters, sockets
from lsrd.dataplane.kernel_routes import KernelRoutes
from lsrd.dataplane.kernel_stack import KernelStack
from lsrd.dataplane.links import Link, Links
from lsrd.dataplane.netlink import primary_name
from lsrd.dataplane.sockets import PacketSocket
from lsrd.forwarding.drops import Drop
from lsrd.forwarding.entry import Entry, Port, Prefix, TreeId
from lsrd.forwarding.forwarder import Forwarder
from lsrd.forwarding.plane import PlaneLimits, PlaneListener

log = logging.getLogger("lsrd.dataplane")


class RawPlane(Forwarder):
    """Its sockets get copies, so the kernel's own stack still sees every frame.

    Unicast that it labels must not be routed as well, so it `diverts` that to a black hole.
    """

    name = "raw"
    diverts = True
    outlives_its_daemon = False
    stale_entries = ()

    def __init__(self, listener: PlaneListener, limits: PlaneLimits) -> None:
        sockets.check_permission()
        self._stack = KernelStack()
        loop = asyncio.get_running_loop()
        super().__init__(loop, listener, self._send_copy, limits, self._stack.route)
        self._routes = KernelRoutes()
        self._links = Links(self._drops)
        self._takes_unicast = False

    async def attach(self, port: Port) -> None:
        if await self._links.open(port.name, port.index, self._listen):
            self.set_port(port)
            if self._takes_unicast:
                self._steer(port.name)
        else:
            self.remove_port(port.name)

    async def detach(self, name: str) -> None:
        self.remove_port(name)
        self._routes.unsteer(name)
        await self._links.close(name)

    def send(self, interface: str, frame: bytes) -> None:
        self._links.send_message(interface, frame)

    def set_shaped(self, interfaces: Collection[str]) -> None:
        self._links.shaped = interfaces

    async def close(self) -> None:
        await asyncio.gather(self._links.close_all(), self._routes.close())
        self._stack.close()

    async def close_for_restart(self) -> None:
        await self.close()

    async def finish_takeover(self) -> None:
        """Nothing to do: whatever was left has been removed."""

    def install(self, entry: Entry) -> None:
        super().install(entry)
        if isinstance(entry.id, Prefix):
            self._follow_prefixes()
            if self.diverts:
                self._routes.put(entry.id, type="blackhole" if entry.branches else "throw")

    def remove(self, tree: TreeId) -> None:
        super().remove(tree)
        if isinstance(tree, Prefix):
            self._routes.remove(tree)
            self._follow_prefixes()

    def drops(self) -> Mapping[Drop, int]:
        for _, link in self._links:
            link.control.count_overruns()
            link.data.count_overruns()
        return super().drops()

    def _send_copy(self, interface: str, frame: bytes, resource: int) -> None:
        self._links.send_copy(interface, frame, resource)

    def _follow_prefixes(self) -> None:
        """Plain unicast is worth reading only while some entry could take it."""
        if self._takes_unicast != bool(self._prefixes):
            self._takes_unicast = not self._takes_unicast
            for name, link in self._links:
                with suppress(OSError):  # the interface has gone, and `detach` will follow
                    self._listen(name, link)
                    (self._steer if self._takes_unicast else self._routes.unsteer)(name)

    def _steer(self, interface: str) -> None:
        if self.diverts:
            self._routes.steer(interface)
            names = "all", primary_name(interface)
            settings = (Path("/proc/sys/net/ipv4/conf", each, "rp_filter") for each in names)
            if any(int(each.read_text()) for each in settings):
                log.warning("%s: on the raw plane, LSPs need its rp_filter to be 0", interface)

    def _listen(self, name: str, link: Link) -> None:
        data = filters.data(unicast=self._takes_unicast)
        link.control.listen(filters.control(), partial(self._read, name, link.control))
        link.data.listen(data, partial(self._read, name, link.data))

    def _read(self, interface: str, source: PacketSocket) -> None:
        left = sockets.TURN
        while left > 0 and (frames := source.receive()) is not None:
            left -= len(frames) or 1
            for frame in frames:
                self.receive(interface, frame)

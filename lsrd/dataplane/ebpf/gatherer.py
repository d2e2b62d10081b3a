"""Sets up the gathering device, which batches the datagrams that arrive on veth edges.

A network card hands GRO all that has arrived since its last interrupt. A veth hands over each
packet at once. GRO's own timer does not make up for that: each packet restarts it, so a steady
stream waits until its batch is full.

So the program sends a stream through a veth pair and back. The far end polls for packets at a fixed
interval, and returns them. The near end has GRO with no timer, so it gathers the packets of each
poll, and holds nothing back.
"""

import errno
import socket
from collections.abc import Collection
from contextlib import suppress

from lsrd.dataplane.ebpf import hooks, offloads
from lsrd.dataplane.ebpf.libbpf import Program
from lsrd.dataplane.ebpf.maps import KernelTable

INTERVAL = 200e-6
"""The seconds for which a packet may wait. Less costs more timers, and makes smaller batches."""


class Gatherer:
    """Keeps the device for as long as some edge uses it."""

    def __init__(self, table: KernelTable, forward: Program, reflect: Program) -> None:
        self._table = table
        self._programs = {hooks.GATHERER: forward, hooks.GATHERER_PEER: reflect}
        self.problem: str | None = None
        """Why the device cannot be set up. Nothing is retried while an edge still wants it."""

    async def serve(self, edges: Collection[str]) -> None:
        """Gather the streams of these edges, and of no others."""
        if not edges:
            self.problem = None
            await self._delete()
        elif not (self.problem or await self._is_intact()):
            try:
                await self._delete()  # a killed daemon may have left one
                await self._create()
            except OSError as error:
                self.problem = f"{hooks.GATHERER} cannot be set up: {error.strerror}"
                if error.errno in (errno.EPERM, errno.EACCES, errno.EROFS):
                    self.problem = "gathering on a veth needs root with CAP_SYS_ADMIN"
                await self._delete()
        self._table.set_gathering(() if self.problem else edges)

    async def _is_intact(self) -> bool:
        with suppress(OSError):  # another program has deleted it
            near, far = map(socket.if_nametoindex, self._programs)
            is_ours = near == self._table.shared.gatherer
            return is_ours and await hooks.is_hooked(near) and await hooks.is_hooked(far)
        return False

    async def _create(self) -> None:
        await hooks.create_veth(hooks.GATHERER, hooks.GATHERER_PEER)
        near, far = map(socket.if_nametoindex, self._programs)
        offloads.set_polling(far, INTERVAL)
        offloads.set_features(far, {"rx-gro": True})
        offloads.change(near, offloads.GATHERING)
        for index, program in zip((near, far), self._programs.values(), strict=True):
            offloads.turn_tso_off(index)
            await hooks.hook(index, program, segment=False)
        self._table.shared.being_gathered = 0
        self._table.shared.gatherer = near

    async def _delete(self) -> None:
        self._table.set_gathering(())
        with suppress(OSError):  # another program has just deleted it
            await hooks.delete_device(hooks.GATHERER)
        self._table.shared.gatherer = 0

"""Decides whether the router forwards batches, and which of its neighbours take them.

The eBPF plane then checks each link. `lsrd show batching` gives the reasons of both.
"""

import logging
from collections.abc import Callable, Iterator

from lsrd.config.settings import Settings
from lsrd.core.protocol import Row
from lsrd.dataplane.ebpf.plane import EbpfPlane
from lsrd.dataplane.live import LivePlane
from lsrd.forwarding.entry import Mac, Role
from lsrd.services.ldp.settings import LdpSettings
from lsrd.services.neighbors.service import Neighbors

log = logging.getLogger("lsrd.daemon")

_DOWN = "it is down"


class Batching:
    """The daemon's side of the config key `batching`."""

    _neighbors: Neighbors

    def __init__(self, settings: Settings, plane: LivePlane, changed: Callable[[], None]) -> None:
        """`changed` asks for a call of `reconcile`."""
        self._settings = settings
        self._plane = plane if isinstance(plane, EbpfPlane) else None
        self._changed = changed
        self._was_asked_for = False

    def follow(self, neighbors: Neighbors) -> None:
        self._neighbors = neighbors
        neighbors.subscribe(self._on_neighbor)
        neighbors.subscribe_to_batches(self._on_neighbor)

    async def reconcile(self) -> None:
        """Bring the Hellos and the data plane in line with the config and the neighbours."""
        why_off = self._why_off()
        if why_off and self._settings.batching and not self._was_asked_for:
            log.warning("batching has no effect, since %s", why_off)
        self._was_asked_for = self._settings.batching
        self._neighbors.announce_batches(not why_off)
        if self._plane:
            await self._plane.set_batching(None if why_off else dict(self._takers()))

    def rows(self) -> Iterator[Row]:
        """Yield the rows of `lsrd show batching`. `gathers` is None for a core interface."""
        why_off = self._why_off()
        for name, configured in self._settings.interfaces.items():
            is_edge = configured.role is Role.EDGE
            not_gathering = not_sending = why_off
            if self._plane and not why_off:
                links = self._plane.batching
                not_gathering = links.not_gathering.get(name, _DOWN) if is_edge else None
                not_sending = links.not_sending.get(name, _DOWN)
                if not (is_edge or not_sending is _DOWN):
                    not_sending = self._neighbor_problem(name) or not_sending
            reasons = dict.fromkeys(filter(None, [not_gathering, not_sending]))
            yield {
                "interface": name,
                "role": str(configured.role),
                "gathers": not not_gathering if is_edge else None,
                "sends_batches": not not_sending,
                "why_not": "; ".join(reasons) or None,
            }

    def _on_neighbor(self, *_: object) -> None:
        if not self._why_off():
            self._changed()

    def _why_off(self) -> str | None:
        if not self._settings.batching:
            return "batching is off in the config"
        if not self._plane:
            return "the raw plane forwards single packets"
        if self._settings.section_of(LdpSettings).forwarding == "kernel":
            return "the kernel's MPLS cannot segment a labelled batch"
        return None

    def _takers(self) -> Iterator[tuple[str, Mac]]:
        for neighbor in self._neighbors.lsrs:
            if not self._neighbor_problem(neighbor.interface):
                yield neighbor.interface, neighbor.mac

    def _neighbor_problem(self, interface: str) -> str | None:
        match list(self._neighbors.on_link(interface)):
            case []:
                return "it has no neighbour"
            case [neighbor] if neighbor.stale:
                return f"the Hellos of {neighbor.id} have stopped"
            case [neighbor] if not neighbor.hello.takes_batches:
                return f"{neighbor.id} takes no batches"
            case [_]:
                return None
            case _:
                return "it is a LAN with several routers"

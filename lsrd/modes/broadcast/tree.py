"""One source's broadcasts at this router: a row of the BFT."""

from collections.abc import Iterable

from lsrd.clock import SoftState
from lsrd.forwarding.entry import Flow
from lsrd.modes.broadcast.messages import UNREACHABLE_HOPS, SourcePath
from lsrd.modes.broadcast.outbox import PathOutbox
from lsrd.modes.broadcast.settings import BroadcastSettings
from lsrd.services.neighbors.neighbor import Change, Neighbor
from lsrd.trees.flooding.tree import FloodTree, FloodTreeOwner


class BroadcastTree(FloodTree):
    """Plain RPF sends to every LSR but the upstream one, and most of them drop their copy.

    RPB (Deering and Cheriton) lets only the router nearest the source send on each link. Extended
    RPF (Dalal and Metcalfe) sends only to those whose way back leads through here. Either way, a
    neighbour that has not told its path gets a copy.
    """

    def __init__(
        self, mode: FloodTreeOwner, settings: BroadcastSettings, outbox: PathOutbox, flow: Flow
    ) -> None:
        super().__init__(mode, flow)
        self._settings = settings
        self._outbox = outbox
        self._paths: dict[Neighbor, SourcePath] = {}
        self._fresh: SoftState[Neighbor] = SoftState(mode.services.host.clock, self._forget)
        self._told: tuple[int, Neighbor | None] | None = None

    @property
    def hops(self) -> int:
        above = self._paths.get(self.upstream) if self.upstream else None
        return (
            0
            if self.edges
            else min(above.hops + 1, UNREACHABLE_HOPS)
            if above
            else UNREACHABLE_HOPS
        )

    def downstream(self) -> Iterable[Neighbor]:
        return filter(self._gets_a_copy, super().downstream())

    def update(self) -> None:
        super().update()
        if self._told != (self.hops, self.upstream):
            self.advertise(self._services.neighbors.lsrs)

    def close(self) -> None:
        self._fresh.clear()
        super().close()

    def advertise(self, lsrs: Iterable[Neighbor]) -> None:
        self._told = self.hops, self.upstream
        if self._settings.forwarding != "rpf":
            for lsr in lsrs:
                self._outbox.put(lsr, SourcePath(self.flow, self.hops, lsr is self.upstream))

    def on_path(self, sender: Neighbor, path: SourcePath, lifetime: float) -> None:
        if self._fresh.hold(sender, lifetime):
            self.advertise([sender])  # it may have had no row yet when we told it
        if self._paths.get(sender) != path:
            self._paths[sender] = path
            self.update()

    def on_neighbor(self, neighbor: Neighbor, change: Change) -> None:
        self._fresh.drop(neighbor)
        self._paths.pop(neighbor, None)

    def _forget(self, neighbor: Neighbor) -> None:
        self._paths.pop(neighbor, None)
        self.update()

    def _gets_a_copy(self, lsr: Neighbor) -> bool:
        path, forwarding = self._paths.get(lsr), self._settings.forwarding
        if path is None or path.through_you or forwarding == "rpf":
            return True
        return forwarding == "rpb" and self._is_parent_of(lsr.interface)

    def _is_parent_of(self, link: str) -> bool:
        ours = self.hops, self._services.host.router_id
        rivals = ((path.hops, lsr.id) for lsr, path in self._paths.items() if lsr.interface == link)
        return all(ours < rival for rival in rivals)

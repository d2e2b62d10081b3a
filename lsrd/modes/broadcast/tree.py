"""Decides which neighbours get a copy of one source's broadcasts: by RPF, RPB or extended RPF.

Each tree is a row of the broadcast forwarding table (BFT). The module also batches the Reverse_Path
messages that the trees send.
"""

from collections import defaultdict
from collections.abc import Iterable

from lsrd.clock import SoftState
from lsrd.core.batch import Batch, flow_item_size, split_to_fit
from lsrd.core.host import Host
from lsrd.forwarding.entry import Flow
from lsrd.modes.broadcast.messages import UNREACHABLE_HOPS, ReversePath, SourcePath
from lsrd.modes.broadcast.settings import BroadcastSettings
from lsrd.services.neighbors.neighbor import Change, Neighbor
from lsrd.trees.flooding.tree import FloodTree, FloodTreeOwner

_INTERVALS_PER_LIFETIME = 3.5


class PathOutbox:
    """Batches the paths to be advertised into as few messages per neighbour as will fit."""

    def __init__(self, host: Host, settings: BroadcastSettings) -> None:
        self._host = host
        self._settings = settings
        self._batch: Batch[tuple[Neighbor, Flow], SourcePath] = Batch(host.clock, self._send)

    def put(self, lsr: Neighbor, path: SourcePath) -> None:
        self._batch.put((lsr, path.flow), path)

    def _send(self, pending: dict[tuple[Neighbor, Flow], SourcePath]) -> None:
        host, lifetime = self._host, _INTERVALS_PER_LIFETIME * self._settings.path_interval
        lists: dict[Neighbor, list[SourcePath]] = defaultdict(list)
        for (lsr, _), path in pending.items():
            lists[lsr].append(path)
        for lsr, paths in lists.items():
            if interface := host.interfaces.get(lsr.interface):
                for part in split_to_fit(paths, lambda p: flow_item_size(p.flow), interface.mtu):
                    message = ReversePath(host.router_id, lsr.id, lifetime, part)
                    host.send(interface.name, message, lsr.mac)


class BroadcastTree(FloodTree):
    """The flood of one source's broadcasts at this router.

    Plain RPF sends to every LSR except the RPF neighbour, and most of them drop their copy. In RPB
    (Deering and Cheriton), only the router nearest the source sends on each link. Extended RPF
    (Dalal and Metcalfe) sends only to neighbours whose route to the source leads through this
    router. In both, a neighbour that has not advertised its path gets a copy.
    """

    def __init__(
        self, mode: FloodTreeOwner, settings: BroadcastSettings, outbox: PathOutbox, flow: Flow
    ) -> None:
        super().__init__(mode, flow)
        self._settings = settings
        self._outbox = outbox
        self._paths: dict[Neighbor, SourcePath] = {}
        self._path_timers: SoftState[Neighbor] = SoftState(mode.services.host.clock, self._forget)
        self._advertised: tuple[int, Neighbor | None] | None = None

    @property
    def hops(self) -> int:
        """Return this router's distance from the source, which is 0 at the source's edge router."""
        if self.edges:
            return 0
        path = self._paths.get(self.upstream) if self.upstream else None
        return min(path.hops + 1, UNREACHABLE_HOPS) if path else UNREACHABLE_HOPS

    def downstream(self) -> Iterable[Neighbor]:
        return filter(self._gets_a_copy, super().downstream())

    def update(self) -> None:
        super().update()
        if self._advertised != (self.hops, self.upstream):
            self.advertise(self._services.neighbors.lsrs)

    def close(self) -> None:
        self._path_timers.clear()
        super().close()

    def advertise(self, lsrs: Iterable[Neighbor]) -> None:
        """Send this router's path to these neighbours. Plain RPF needs no advertisements."""
        self._advertised = self.hops, self.upstream
        if self._settings.forwarding != "rpf":
            for lsr in lsrs:
                self._outbox.put(lsr, SourcePath(self.flow, self.hops, lsr is self.upstream))

    def on_path(self, sender: Neighbor, path: SourcePath, lifetime: float) -> None:
        if self._path_timers.hold(sender, lifetime):
            self.advertise([sender])  # it may have had no BFT row yet when we last advertised
        if self._paths.get(sender) != path:
            self._paths[sender] = path
            self.update()

    def on_neighbor(self, neighbor: Neighbor, change: Change) -> None:
        self._path_timers.drop(neighbor)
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
        """Tell whether this router is the link's nearest to the source. The lower id wins a tie."""
        ours = self.hops, self._services.host.router_id
        others = ((path.hops, lsr.id) for lsr, path in self._paths.items() if lsr.interface == link)
        return all(ours < other for other in others)

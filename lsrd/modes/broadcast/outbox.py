"""Paths on their way out, gathered into one message for each neighbour."""

from collections import defaultdict

from lsrd.core.batch import Batch, flow_item_size, split_to_fit
from lsrd.core.host import Host
from lsrd.forwarding.entry import Flow
from lsrd.modes.broadcast.messages import ReversePath, SourcePath
from lsrd.modes.broadcast.settings import BroadcastSettings
from lsrd.services.neighbors.neighbor import Neighbor

_INTERVALS_A_LIFETIME = 3.5


class PathOutbox:
    def __init__(self, host: Host, settings: BroadcastSettings) -> None:
        self._host = host
        self._settings = settings
        self._batch: Batch[tuple[Neighbor, Flow], SourcePath] = Batch(host.clock, self._send)

    def put(self, lsr: Neighbor, path: SourcePath) -> None:
        self._batch.put((lsr, path.flow), path)

    def _send(self, news: dict[tuple[Neighbor, Flow], SourcePath]) -> None:
        host, lifetime = self._host, _INTERVALS_A_LIFETIME * self._settings.path_interval
        lists: dict[Neighbor, list[SourcePath]] = defaultdict(list)
        for (lsr, _), path in news.items():
            lists[lsr].append(path)
        for lsr, paths in lists.items():
            if interface := host.interfaces.get(lsr.interface):
                for part in split_to_fit(
                    paths, lambda path: flow_item_size(path.flow), interface.mtu
                ):
                    message = ReversePath(host.router_id, lsr.id, lifetime, part)
                    host.send(interface.name, message, lsr.mac)

"""Prunes and Grafts on their way out, gathered into one message for each neighbour."""

from collections import defaultdict

from lsrd.core.batch import Batch, flow_item_size, split_to_fit
from lsrd.core.host import Host
from lsrd.forwarding.entry import Flow
from lsrd.modes.dense.messages import Graft, Prune
from lsrd.modes.dense.settings import DenseSettings
from lsrd.services.neighbors.neighbor import Neighbor

SEQUENCE_SPACE = 1 << 32

Kind = type[Prune | Graft]


class DenseOutbox:
    def __init__(self, host: Host, settings: DenseSettings) -> None:
        self._host = host
        self._settings = settings
        self._batch: Batch[tuple[Neighbor, Flow], Kind] = Batch(host.clock, self._send)
        self.sequence = 0
        """That of the next Graft."""

    def put(self, kind: Kind, neighbor: Neighbor, flow: Flow) -> None:
        self._batch.put((neighbor, flow), kind)

    def _send(self, wishes: dict[tuple[Neighbor, Flow], Kind]) -> None:
        lists: dict[tuple[Neighbor, Kind], list[Flow]] = defaultdict(list)
        for (neighbor, flow), kind in wishes.items():
            lists[neighbor, kind].append(flow)
        for (neighbor, kind), flows in lists.items():
            if interface := self._host.interfaces.get(neighbor.interface):
                for part in split_to_fit(flows, flow_item_size, interface.mtu):
                    self._host.send(interface.name, self._write(kind, neighbor, part), neighbor.mac)

    def _write(self, kind: Kind, neighbor: Neighbor, flows: tuple[Flow, ...]) -> Prune | Graft:
        if kind is Prune:
            return Prune(self._host.router_id, neighbor.id, self._settings.prune_lifetime, flows)
        graft = Graft(self._host.router_id, neighbor.id, self.sequence, flows)
        self.sequence = (self.sequence + 1) % SEQUENCE_SPACE
        return graft

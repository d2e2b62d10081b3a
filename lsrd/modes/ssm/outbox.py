"""Collects the Joins, acknowledgements and Prunes of coloured trees, and sends them in bulk."""

from collections import defaultdict
from typing import NamedTuple

from lsrd.core.batch import Batch, flow_item_size, split_to_fit
from lsrd.core.host import Host
from lsrd.forwarding.entry import Flow
from lsrd.modes.ssm.messages import (
    HOP_SIZE,
    Bindings,
    ProtectedJoin,
    ProtectedJoinAck,
    ProtectedMessage,
    ProtectedPrune,
    TreeKey,
)
from lsrd.modes.ssm.settings import SsmSettings
from lsrd.services.neighbors.neighbor import Neighbor

_Kind = TreeKey | type[ProtectedJoinAck] | type[ProtectedPrune]
"""What the bindings of one message have in common. A `TreeKey` stands for that tree's Join."""


class _Slot(NamedTuple):
    """A place in the queue. A Join and a Prune of one label share it, so the later one wins."""

    neighbor: Neighbor
    flow: Flow
    label: int
    is_ack: bool = False


class ColouredOutbox:
    def __init__(self, host: Host, settings: SsmSettings) -> None:
        self._host, self._settings = host, settings
        self._queue: Batch[_Slot, _Kind] = Batch(host.clock, self._send)

    def join(self, upstream: Neighbor, flow: Flow, label: int, tree: TreeKey) -> None:
        self._queue.put(_Slot(upstream, flow, label), tree)

    def prune(self, upstream: Neighbor, flow: Flow, label: int) -> None:
        self._queue.put(_Slot(upstream, flow, label), ProtectedPrune)

    def acknowledge(self, child: Neighbor, flow: Flow, label: int) -> None:
        self._queue.put(_Slot(child, flow, label, is_ack=True), ProtectedJoinAck)

    def flush(self) -> None:
        self._queue.flush()

    def _send(self, queued: dict[_Slot, _Kind]) -> None:
        lists: dict[tuple[Neighbor, _Kind], list[tuple[Flow, int]]] = defaultdict(list)
        for slot, kind in queued.items():
            lists[slot.neighbor, kind].append((slot.flow, slot.label))
        for (neighbor, kind), bindings in lists.items():
            if interface := self._host.interfaces.get(neighbor.interface):
                mtu = interface.mtu - (
                    HOP_SIZE * len(kind.path) if isinstance(kind, TreeKey) else 0
                )
                for part in split_to_fit(bindings, lambda item: flow_item_size(item[0]), mtu):
                    message = self._message(neighbor, kind, part)
                    self._host.send(interface.name, message, neighbor.mac)

    def _message(self, neighbor: Neighbor, kind: _Kind, bindings: Bindings) -> ProtectedMessage:
        ends = self._host.router_id, neighbor.id
        if not isinstance(kind, TreeKey):
            return kind(*ends, bindings)
        hold_time, onward = self._settings.hold_time, kind.path[1:]
        return ProtectedJoin(*ends, kind.protection, kind.colour, hold_time, onward, bindings)

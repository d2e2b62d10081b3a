"""One spell of being joined to one neighbour under one label (RFC 7761, section 4.5.5)."""

from collections.abc import Hashable

from lsrd.clock import Retry
from lsrd.core.host import Host
from lsrd.forwarding.entry import Entry, Label, Space, TreeId
from lsrd.forwarding.labels import LabelPool
from lsrd.services.neighbors.neighbor import Neighbor
from lsrd.trees.joins.messages import Join, TreeName
from lsrd.trees.joins.outbox import JoinPruneOutbox
from lsrd.trees.joins.settings import JoinSettings

_ATTEMPTS = 6


class Upstream:
    """It owns its label in the pool, so the next spell cannot get the same one."""

    def __init__(
        self,
        host: Host,
        settings: JoinSettings,
        outbox: JoinPruneOutbox,
        labels: LabelPool[Hashable],
        tree: TreeName,
        neighbor: Neighbor,
    ) -> None:
        self.neighbor = neighbor
        self.label: int | None = None
        self._host = host
        self._settings = settings
        self._outbox = outbox
        self._labels = labels
        self._tree = tree
        self._insisting = Retry(host.clock, self._attempt)
        self._attempts = self._packets = self._hold_time = 0

    @property
    def arrival(self) -> TreeId:
        """How the neighbour's copies are recognised."""
        return self._tree.plain if self.label is None else Label(Space.UNICAST, self.label)

    def take_label(self, heirloom: Entry | None) -> bool:
        """That of an earlier daemon's entry, if its copies came by the same link."""
        if heirloom and any(
            way.interface == self.neighbor.interface for way in heirloom.accepts or ()
        ):
            self._labels.transfer(heirloom.id, self)
        self.label = self._host.take_label(self._tree, self._labels, self)
        return self.label is not None

    def join(self) -> None:
        """PIM acknowledges nothing, so repeat the Join a few times, or until data answers it."""
        self._attempts = 0
        self._packets = self._host.table.counters(self.arrival).packets
        self._insisting.start(self._settings.join_retry, self._settings.join_interval)

    def refresh(self) -> None:
        self._hold_time = max(self._hold_time, self._settings.hold_time)
        self._outbox.join(self.neighbor, Join(self._tree, self.label))

    def end(self, grace_time: float) -> None:
        self._insisting.stop()
        self._labels.free(self, rest=2 * self._hold_time + grace_time)

    def _attempt(self) -> None:
        answered = (
            self._attempts and self._host.table.counters(self.arrival).packets > self._packets
        )
        self._attempts += 1
        if answered or self._attempts == _ATTEMPTS:
            self._insisting.stop()
        if not answered:
            self.refresh()

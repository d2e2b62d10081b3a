"""Keeps the upstream state of one PIM tree: this router's Join to its RPF neighbour.

It holds the label that the Join carries, and repeats the Join until data arrives (compare RFC 7761,
section 4.5.5). A tree makes a new `UpstreamJoin` whenever its RPF neighbour changes.
"""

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


class UpstreamJoin:
    """A Join to one neighbour. Each instance owns its label, so its successor gets another one."""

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
        self._retries = Retry(host.clock, self._attempt)
        self._attempts = self._packets = self._hold_time = 0

    @property
    def arrival(self) -> TreeId:
        """The forwarding key of the neighbour's packets: the label, or else the plain tree."""
        return self._tree.plain if self.label is None else Label(Space.UNICAST, self.label)

    def take_label(self, stale: Entry | None) -> bool:
        """Allocate the Join's label, and return False if none is free.

        A stale entry's label is reused if its packets came in by the same interface.
        """
        link = self.neighbor.interface
        if stale and any(each.interface == link for each in stale.accepts or ()):
            self._labels.transfer(stale.id, self)
        self.label = self._host.take_label(self._tree, self._labels, self)
        return self.label is not None

    def join(self) -> None:
        """Send the Join, and repeat it a few times or until data arrives.

        PIM has no acknowledgements.
        """
        self._attempts = 0
        self._packets = self._host.table.counters(self.arrival).packets
        self._retries.start(self._settings.join_retry, self._settings.join_interval)

    def refresh(self) -> None:
        """Send the Join once."""
        self._hold_time = max(self._hold_time, self._settings.hold_time)
        self._outbox.join(self.neighbor, Join(self._tree, self.label))

    def end(self, grace_time: float) -> None:
        """Stop repeating the Join, and free the label with a hold-down.

        The caller sends the Prune.
        """
        self._retries.stop()
        self._labels.free(self, rest=2 * self._hold_time + grace_time)

    def _attempt(self) -> None:
        table = self._host.table
        answered = self._attempts and table.counters(self.arrival).packets > self._packets
        self._attempts += 1
        if answered or self._attempts == _ATTEMPTS:
            self._retries.stop()
        if not answered:
            self.refresh()

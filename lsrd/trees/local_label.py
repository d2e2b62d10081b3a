"""Allocates a fresh local label each time this router joins a tree, and frees it on leaving.

CBT and ERM use it. Because a label serves only one join, late packets and messages from an earlier
join cannot be mistaken for those of the current one.
"""

from collections.abc import Sequence
from typing import Self

from lsrd.forwarding.entry import Entry, Label, Space, Tunnel
from lsrd.trees.joins.settings import JoinSettings
from lsrd.trees.mode import Services


class LocalLabel:
    """The incoming label of one tree, from `allocate` until `release`."""

    label: int

    def __init__(self, services: Services, settings: JoinSettings, tree: object) -> None:
        self._services = services
        self._settings = settings
        self._tree = tree
        self._hold_time: float = settings.hold_time

    @classmethod
    def allocate(
        cls, services: Services, settings: JoinSettings, tree: object, stale: Entry | None = None
    ) -> Self | None:
        """Take over the label of a stale entry, or else allocate a new one.

        Return None if none is free.
        """
        local_label = cls(services, settings, tree)
        if stale:
            services.labels.transfer(stale.id, local_label)
        if (label := services.host.take_label(tree, services.labels, local_label)) is None:
            return None
        local_label.label = label
        return local_label

    @property
    def id(self) -> Label:
        """The key of the label's forwarding entry."""
        return Label(Space.UNICAST, self.label)

    def install(self, entry: Entry, tunnels: Sequence[Tunnel] = ()) -> None:
        self._services.host.install(self._tree, entry, tunnels)

    def note_hold_time(self, hold_time: float) -> None:
        """Lengthen the hold-down, because another router may keep the label for this long."""
        self._hold_time = max(self._hold_time, hold_time)

    def release(self) -> None:
        """Remove the label's entry, and hold the label down until no router can be using it."""
        self._services.host.table.remove(self.id)
        usual = self._settings.hold_time
        rest = max(self._hold_time, usual) + usual + self._services.neighbors.grace_time
        self._services.labels.free(self, rest)

"""One stay on a tree, under a label that is used for nothing before or after it."""

from collections.abc import Sequence
from typing import Self

from lsrd.forwarding.entry import Entry, Label, Space, Tunnel
from lsrd.trees.joins.settings import JoinSettings
from lsrd.trees.mode import Services


class LocalLabel:
    label: int

    def __init__(self, services: Services, settings: JoinSettings, tree: str) -> None:
        self._services = services
        self._settings = settings
        self._tree = tree
        self._hold_time: float = settings.hold_time

    @classmethod
    def allocate(
        cls, services: Services, settings: JoinSettings, tree: str, inherited: Entry | None = None
    ) -> Self | None:
        """Take a new label, or else that of an entry which an earlier daemon left."""
        local_label = cls(services, settings, tree)
        if inherited:
            services.labels.transfer(inherited.id, local_label)
        if (label := services.host.take_label(tree, services.labels, local_label)) is None:
            return None
        local_label.label = label
        return local_label

    @property
    def id(self) -> Label:
        return Label(Space.UNICAST, self.label)

    def install(self, entry: Entry, tunnels: Sequence[Tunnel] = ()) -> None:
        self._services.host.install(self._tree, entry, tunnels)

    def note_hold_time(self, hold_time: float) -> None:
        """Another router may remember the label for this long, so it must rest for longer."""
        self._hold_time = max(self._hold_time, hold_time)

    def release(self) -> None:
        self._services.host.table.remove(self.id)
        usual = self._settings.hold_time
        rest = max(self._hold_time, usual) + usual + self._services.neighbors.grace_time
        self._services.labels.free(self, rest)

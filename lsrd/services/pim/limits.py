"""Applies to an edge's PIM state the limits that the config sets for its IGMP and MLD reports."""

from collections import Counter

from lsrd.core.host import Host
from lsrd.core.settings import RouterSettings
from lsrd.forwarding.drops import Drop
from lsrd.forwarding.entry import Address, AnySource, Flow
from lsrd.services.membership.settings import IgmpSettings, MldSettings


class EdgeLimits:
    """Counts the groups and sources of one table, for one edge and one IP version."""

    def __init__(self, host: Host, settings: RouterSettings, interface: str, version: int) -> None:
        self._host = host
        self._interface = interface
        self._settings = settings.section_of(IgmpSettings if version == 4 else MldSettings)
        self._entries: Counter[Address] = Counter()
        self._sources: Counter[Address] = Counter()
        self._total_sources = 0

    def take(self, tree: Flow | AnySource, what: str) -> bool:
        """Count a new entry. If that would exceed a limit, warn of `what` and return False."""
        if key := self._exceeded_by(tree):
            why = (
                f"no room for {what} {tree} on {self._interface}; raise {self._settings.key}.{key}"
            )
            self._host.refuse(Drop.TABLE_FULL, why)
            return False
        self._count(tree, 1)
        return True

    def release(self, tree: Flow | AnySource) -> None:
        self._count(tree, -1)
        if not self._entries[tree.group]:
            del self._entries[tree.group], self._sources[tree.group]

    def _count(self, tree: Flow | AnySource, step: int) -> None:
        self._entries[tree.group] += step
        if isinstance(tree, Flow):
            self._sources[tree.group] += step
            self._total_sources += step

    def _exceeded_by(self, tree: Flow | AnySource) -> str | None:
        settings = self._settings
        if tree.group not in self._entries and len(self._entries) >= settings.max_groups:
            return "max-groups"
        if isinstance(tree, AnySource):
            return None
        if self._sources[tree.group] >= settings.max_sources:
            return "max-sources"
        return "max-total-sources" if self._total_sources >= settings.max_total_sources else None

"""Presents the programs on the router itself to its protocols, as the hosts of one more edge.

That edge is `LOCAL`. It comes up when a program first joins a group, or sends from an address that
belongs to no other edge. Until then a router in the core does not count as an edge router.
"""

from collections import defaultdict
from collections.abc import Collection, Iterable
from dataclasses import astuple

from lsrd.core.host import Interface
from lsrd.forwarding.compiled import uses_interface
from lsrd.forwarding.entry import LOCAL, Address, AnySource, Entry, Flow, Port, Role, is_forwarded
from lsrd.forwarding.local import LOCAL_PORT, Listeners
from lsrd.forwarding.plane import Report
from lsrd.router.router import Router
from lsrd.services.membership.service import RouterJoins


class LocalEdge:
    """The host that runs a router tells this class what the router's programs do."""

    def __init__(self, router: Router, port: Port = LOCAL_PORT) -> None:
        self._router = router
        self._host = router.host
        self._interface = Interface(*astuple(port))
        self._listeners: Listeners = {}
        self._joins: dict[Address, RouterJoins] = {}
        self._neighbors = router.services.neighbors
        self._neighbors.subscribe_to_lans(self._update_joins)
        self._neighbors.subscribe_to_pim_lans(self._update_joins)

    def resume(self, stale_entries: Iterable[Entry]) -> None:
        """Bring the edge up if the previous daemon had streams on it."""
        if any(uses_interface(entry, LOCAL) for entry in stale_entries):
            self._come_up()

    def follow_addresses(self) -> None:
        """Tell the data plane at which edge the streams from each own address enter."""
        own = (each for version in (4, 6) for each in self._host.routes.own_addresses(version))
        routable = (each for each in own if not (each.is_loopback or each.is_link_local))
        self._host.table.plane.set_homes({each: self._host.home_of(each) for each in routable})

    def set_listeners(self, listeners: Listeners, filtered: Collection[int] = ()) -> None:
        """Set what the programs have joined. See `DataPlane.set_listeners`."""
        self._listeners = listeners
        self._host.table.plane.set_listeners(listeners, filtered)
        if listeners:
            self._come_up()
        self._update_joins()

    def on_report(self, report: Report) -> None:
        """Pass a data plane's report to the router. It may be of a program's first packet."""
        if report.interface == LOCAL:
            self._come_up()
        self._router.on_report(report)

    def _come_up(self) -> None:
        self._router.set_interface(self._interface)

    def _update_joins(self) -> None:
        wanted: defaultdict[Address, set[Flow | AnySource]] = defaultdict(set)
        served = {version: self._served_by_others(version) for version in (4, 6)}
        for tree, indexes in self._listeners.items():
            if is_forwarded(tree.group) and served[tree.group.version].isdisjoint(indexes):
                wanted[tree.group].add(tree)
        before, self._joins = self._joins, {g: _joins_of(g, each) for g, each in wanted.items()}
        for group in before | self._joins:
            if before.get(group) != self._joins.get(group):
                self._router.services.membership.set_joins(LOCAL, group, self._joins.get(group))

    def _served_by_others(self, version: int) -> set[int]:
        """Return the edges whose DR is another router. That router hears the kernel's reports."""
        edges = (each for each in self._host.interfaces.values() if each.role is Role.EDGE)
        return {each.index for each in edges if not self._neighbors.is_dr(each.name, version)}


def _joins_of(group: Address, trees: set[Flow | AnySource]) -> RouterJoins:
    sources = frozenset(each.source for each in trees if isinstance(each, Flow))
    return RouterJoins(any_source=AnySource(group) in trees, sources=sources)

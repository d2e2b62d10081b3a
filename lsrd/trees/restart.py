"""Restart without loss: adopt what the data plane still forwards, relearn, and sweep the rest."""

from collections.abc import Iterable, Iterator
from dataclasses import replace
from functools import partial

from lsrd.clock import Timer
from lsrd.core.host import Interface
from lsrd.core.protocol import RouterContext, RoutingProtocol, Row
from lsrd.core.scopes import crosses_boundary
from lsrd.forwarding.entry import Entry, Label, Role, Space
from lsrd.services.neighbors.settings import NeighborSettings
from lsrd.trees.mode import Mode, Services

_LATE_ANSWERS = 1.0
"""Seconds for interfaces to come up, and for a report that was sent at the last moment."""


class Restart(RoutingProtocol):
    """Neighbours need not know of it: they only tell a new generation id their state again."""

    name = "restart"

    def __init__(self, router: RouterContext) -> None:
        self._services = services = router.get(Services)
        self._table = router.host.table
        self._modes = router.all_of(Mode)
        self._neighbors = router.settings.section_of(NeighborSettings)
        self._reroute = router.on_routes_changed
        self._labels: list[Label] = []
        self._meeting = Timer(services.host.clock, self._end_meeting)
        self._recovering = Timer(services.host.clock, services.ldp.end_recovery)
        self._relearning = Timer(services.host.clock, self._sweep)
        services.neighbors.subscribe_to_lans(self._leave_other_routers_lans)

    def status_fields(self) -> Row:
        return {"relearning": self._relearning.running}

    def adopt(self, stale_entries: Iterable[Entry]) -> None:
        """Before any protocol starts."""
        services, adopted = self._services, 0
        served: set[str] = set()
        for entry in stale_entries:
            served.update(_served_by(entry))
            if entry.group and entry.group.version == 6:
                services.membership.resume_mld(way.interface for way in entry.branches)
            # Neighbours may still send with this label, so no other tree may be given it.
            if isinstance(label := entry.id, Label) and label.space is Space.UNICAST:
                services.labels.reserve(label, label.value)
                self._labels.append(label)
            if (owner := self._owner_of(entry)) and owner.adopts(entry):
                adopted += self._table.add_stale(entry)
        if adopted:
            text = f"adopted {adopted} forwarding entries from an earlier daemon"
            services.host.report("restart", text, action="adopted", entries=adopted)
            services.neighbors.await_old_neighbors(served)
            self._meeting.start(self._neighbors.hold_time)  # unless an interface comes up
        if adopted or self._labels:  # for two queries, in case an answer is lost
            answers = 2 * services.membership.response_interval + _LATE_ANSWERS
            self._relearning.start(max(answers, self._neighbors.hold_time))
        if adopted:  # in time for peers to take the last new labels before the old ones are swept
            services.ldp.begin_recovery()
            self._recovering.start(0.75 * self._relearning.remaining)

    def start(self) -> None:
        self._table.plane.set_table_lease(self._neighbors.hold_time + self._neighbors.grace_time)

    def on_interface_up(self, interface: Interface) -> None:
        if interface.role is Role.EDGE:
            self._table.trim_stale(partial(_as_allowed_on, interface))
        if self._meeting.running:  # a neighbour answers at once, or else with its next Hello
            self._meeting.start(1.5 * self._neighbors.hello_interval)

    def on_reload(self) -> None:
        self.start()
        for entry in self._table.stale:
            if not self._owner_of(entry):
                self._table.remove(entry.id)

    def _owner_of(self, entry: Entry) -> RoutingProtocol | None:
        if entry.owner == self._services.ldp.name:
            return self._services.ldp
        mode = self._modes.get(entry.owner)
        return mode if mode and mode.still_owns(entry) else None

    def _end_meeting(self) -> None:
        self._services.neighbors.stop_awaiting()
        self._reroute()

    def _leave_other_routers_lans(self) -> None:
        interfaces = self._services.host.interfaces.values()
        edges = {each.name for each in interfaces if each.role is Role.EDGE}
        if theirs := edges.difference(self._services.neighbors.lans):
            self._table.trim_stale(partial(_without_copies_to, theirs))

    def _sweep(self) -> None:
        had_entries, swept = bool(self._table.stale), self._table.sweep()
        for mode in self._modes.values():
            mode.on_relearnt()
        while self._labels:  # the trees that claimed theirs own them by now
            self._services.labels.free(self._labels.pop(), rest=self._neighbors.grace_time)
        if had_entries:
            text = f"relearnt the adopted entries, and removed {swept} that nobody claimed"
            self._services.host.report("restart", text, action="swept", entries=swept)


def _served_by(entry: Entry) -> Iterator[str]:
    """Yield the interfaces that an entry served. On such an edge the old daemon was the DR."""
    yield from (way.interface for way in entry.branches)
    if entry.is_leased and entry.branches:
        yield from (way.interface for way in entry.accepts or ())


def _as_allowed_on(edge: Interface, entry: Entry) -> Entry:
    """To the earlier daemon it may have been a core interface, or no boundary."""
    if entry.group and not crosses_boundary(entry.group, edge.boundary):
        accepts = entry.accepts and tuple(w for w in entry.accepts if w.interface != edge.name)
        return _without_copies_to({edge.name}, replace(entry, accepts=accepts))
    is_labelled = any(way.labels for way in entry.branches if way.interface == edge.name)
    return _without_copies_to({edge.name}, entry) if is_labelled else entry


def _without_copies_to(interfaces: set[str], entry: Entry) -> Entry:
    rest = tuple(way for way in entry.branches if way.interface not in interfaces)
    return entry if rest == entry.branches else replace(entry, branches=rest)

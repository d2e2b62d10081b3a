"""Restarts the daemon without losing packets, in the manner of graceful restart.

The eBPF data plane keeps forwarding while no daemon runs. The new daemon offers each entry that it
finds there to the protocol that owns it, and keeps the adopted ones as stale entries. The protocols
then relearn their state from neighbours and hosts, and whatever is still stale after that is
removed.
"""

from collections.abc import Iterable, Iterator
from dataclasses import replace
from functools import partial

from lsrd.clock import Timer
from lsrd.core.host import Interface
from lsrd.core.protocol import RouterContext, RoutingProtocol, Row
from lsrd.core.scopes import crosses_boundary
from lsrd.forwarding.entry import Entry, Label, Role, Space
from lsrd.services.membership.policy import EdgePolicy
from lsrd.services.neighbors.messages import TRIGGERED_HELLO_DELAY
from lsrd.services.neighbors.settings import NeighborSettings
from lsrd.services.pim.messages import OVERRIDE_INTERVAL
from lsrd.trees.mode import Mode, Services

_LATE_ANSWERS = 1.0
"""Extra seconds for interfaces to come up, and for a membership report sent at the last moment."""


class Restart(RoutingProtocol):
    """Runs the timers of a restart.

    It sends no messages: neighbours see a new generation id in the Hellos, and resend their state
    as they would after any restart.
    """

    name = "restart"

    def __init__(self, router: RouterContext) -> None:
        self._services = services = router.get(Services)
        self._table = router.host.table
        self._modes = router.all_of(Mode)
        self._neighbors = router.settings.section_of(NeighborSettings)
        self._reroute = router.on_routes_changed
        self._labels: list[Label] = []
        self._awaiting_neighbors = Timer(services.host.clock, self._stop_awaiting_neighbors)
        self._recovering = Timer(services.host.clock, services.ldp.end_recovery)
        self._relearning = Timer(services.host.clock, self._sweep)
        services.neighbors.subscribe_to_lans(self._trim_non_dr_lans)

    def status_fields(self) -> Row:
        return {"relearning": self._relearning.running}

    def adopt(self, stale_entries: Iterable[Entry]) -> None:
        """Offer the previous daemon's entries to their owners.

        Call this before any protocol starts.
        """
        services, adopted = self._services, 0
        served: set[str] = set()
        for entry in stale_entries:
            served.update(_served_by(entry))
            if entry.group and entry.group.version == 6:
                services.membership.resume_mld(branch.interface for branch in entry.branches)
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
            # This wait is shortened when an interface comes up.
            self._awaiting_neighbors.start(self._neighbors.hold_time)
        if adopted or self._labels:  # wait for two queries, in case a report is lost
            answers = 2 * services.membership.response_interval + _LATE_ANSWERS
            has_pim = any(services.membership.policy.settings_of(name).pim for name in served)
            joins = TRIGGERED_HELLO_DELAY + OVERRIDE_INTERVAL if has_pim else 0.0
            self._relearning.start(max(answers, joins, self._neighbors.hold_time))
        # End LDP's recovery early enough for peers to get the new labels before the sweep.
        if adopted:
            services.ldp.begin_recovery()
            self._recovering.start(0.75 * self._relearning.remaining)

    def start(self) -> None:
        self._table.plane.set_table_lease(self._neighbors.hold_time + self._neighbors.grace_time)

    def on_interface_up(self, interface: Interface) -> None:
        self._apply_policy([interface])
        if self._awaiting_neighbors.running:  # a neighbour replies at once, or with its next Hello
            self._awaiting_neighbors.start(1.5 * self._neighbors.hello_interval)

    def on_reload(self) -> None:
        self.start()
        for entry in self._table.stale:
            if not self._owner_of(entry):
                self._table.remove(entry.id)
        self._apply_policy(self._services.host.interfaces.values())

    def _apply_policy(self, interfaces: Iterable[Interface]) -> None:
        policy = self._services.membership.policy
        for edge in (each for each in interfaces if each.role is Role.EDGE):
            self._table.trim_stale(partial(_as_allowed_on, policy, edge))

    def _owner_of(self, entry: Entry) -> RoutingProtocol | None:
        if entry.owner == self._services.ldp.name:
            return self._services.ldp
        mode = self._modes.get(entry.owner)
        return mode if mode and mode.still_owns(entry) else None

    def _stop_awaiting_neighbors(self) -> None:
        self._services.neighbors.stop_awaiting()
        self._reroute()

    def _trim_non_dr_lans(self) -> None:
        interfaces = self._services.host.interfaces.values()
        edges = {each.name for each in interfaces if each.role is Role.EDGE}
        if not_dr := edges.difference(self._services.neighbors.lans):
            self._table.trim_stale(partial(_without_copies_to, not_dr))

    def _sweep(self) -> None:
        had_entries, swept = bool(self._table.stale), self._table.sweep()
        for mode in self._modes.values():
            mode.on_relearnt()
        while self._labels:  # a label that a tree has claimed has a new owner by now
            self._services.labels.free(self._labels.pop(), rest=self._neighbors.grace_time)
        if had_entries:
            text = f"relearnt the adopted entries, and removed {swept} that nobody claimed"
            self._services.host.report("restart", text, action="swept", entries=swept)


def _served_by(entry: Entry) -> Iterator[str]:
    """Yield the interfaces that an entry served. On such an edge the previous daemon was the DR."""
    yield from (branch.interface for branch in entry.branches)
    if entry.is_leased and entry.has_copies:
        yield from (branch.interface for branch in entry.accepts or ())


def _as_allowed_on(policy: EdgePolicy, edge: Interface, entry: Entry) -> Entry:
    """Return a stale entry without what the edge interface's present config forbids.

    Under the previous daemon the interface may have had the core role, or another policy.
    """
    if entry.group and not crosses_boundary(entry.group, edge.boundary):
        accepts = entry.accepts and tuple(w for w in entry.accepts if w.interface != edge.name)
        return _without_copies_to({edge.name}, replace(entry, accepts=accepts))
    is_labelled = any(branch.labels for branch in entry.branches if branch.interface == edge.name)
    is_refused = entry.group and policy.join_refusal(edge.name, entry.group)
    return _without_copies_to({edge.name}, entry) if is_labelled or is_refused else entry


def _without_copies_to(interfaces: set[str], entry: Entry) -> Entry:
    rest = tuple(branch for branch in entry.branches if branch.interface not in interfaces)
    return entry if rest == entry.branches else replace(entry, branches=rest)

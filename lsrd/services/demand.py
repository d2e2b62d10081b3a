"""Works out which streams this router wants from behind an edge that sends only what is asked for.

The PIM service turns the result into Joins, and the membership service into IGMP and MLD reports.
The demand is read from the forwarding table, so it follows the trees of any mode.
"""

from collections.abc import Callable, Iterable, Iterator

from lsrd.core.backlog import Backlog
from lsrd.core.batch import Batch
from lsrd.core.by_group import ByGroup
from lsrd.core.host import Interface
from lsrd.core.protocol import RouterContext, RoutingProtocol
from lsrd.forwarding.entry import Address, Entry, Flow, is_forwarded
from lsrd.services.membership.policy import EdgePolicy
from lsrd.services.membership.service import Membership
from lsrd.services.neighbors.service import Neighbors


class Demand(RoutingProtocol):
    """The wanted streams whose sources are behind an edge with `pim` or `upstream`.

    A stream is wanted while its (S, G) entry accepts packets from that edge and has a branch. A
    data-driven mode has no such entry until the first packet comes. So a stream is also wanted
    while a member at this router names its source, or while its tree has no incoming interface.
    """

    name = "demand"

    def __init__(self, router: RouterContext) -> None:
        self._host = host = router.host
        self._router = router
        self._policy = router.get(EdgePolicy)
        self._membership = router.get(Membership)
        self._neighbors = router.get(Neighbors)
        self._edges: set[str] = set()
        """The edges that are up and must be asked."""
        self._wanted: ByGroup[Flow, str] = ByGroup()
        self._lapsed: set[Flow] = set()
        """The streams that still have an entry, although their DR has stopped registering here."""
        self._subscribers: list[Callable[[Flow], None]] = []
        # A mode may remove an entry and put it back within one event, which must not cause a Prune.
        self._due: Batch[Flow, None] = Batch(host.clock, self._update)
        self._groups_due = Backlog(host.clock, self._on_members)
        self._membership.subscribe(self._on_members)
        self._neighbors.subscribe_to_lans(self.on_routes_changed)

    def subscribe(self, changed: Callable[[Flow], None]) -> None:
        """Call back with a flow after its `edge_of` has changed."""
        self._subscribers.append(changed)

    def edge_of(self, flow: Flow) -> str | None:
        """Return the edge from behind which a stream is wanted, or None if it is not wanted."""
        return self._wanted.get(flow)

    def set_lapsed(self, flow: Flow, has_lapsed: bool) -> None:
        """Note that a source's registration has timed out, or has begun again.

        Its Registers may now go to another router, which then brings the stream in too.
        """
        (self._lapsed.add if has_lapsed else self._lapsed.discard)(flow)
        self._review([flow])

    def flows_on(self, edge: str) -> list[Flow]:
        return [flow for flow in self._flows() if self._wanted[flow] == edge]

    def start(self) -> None:
        self._host.table.subscribe(self._on_entry)

    def on_interface_up(self, interface: Interface) -> None:
        self.on_reload()

    def on_interface_down(self, interface: Interface) -> None:
        self.on_reload()

    def on_reload(self) -> None:
        up = ((name, self._policy.settings_of(name)) for name in self._host.interfaces)
        before, self._edges = self._edges, {name for name, each in up if each.pim or each.upstream}
        if before or self._edges:
            self._review(_flows_of(self._host.table.installed_entries()))
            self._review(self._flows())
            self.on_routes_changed()

    def on_routes_changed(self) -> None:
        if self._edges:
            self._groups_due.add(self._membership.groups())

    def _flows(self) -> list[Flow]:
        return [flow for group in self._wanted.groups() for flow in self._wanted.of(group)]

    def _on_entry(self, entry: Entry) -> None:
        if self._edges or self._lapsed:
            self._review(_flows_of([entry]))
            if entry.source and entry.group and self.edge_of(Flow(entry.source, entry.group)):
                self._review([Flow(entry.source, entry.group)])  # it may have an upstream now

    def _on_members(self, group: Address) -> None:
        if self._edges:
            self._review(self._wanted.of(group))
            self._review(_flows_of(self._host.table.entries_of(group)))
            self._review(Flow(source, group) for source in self._membership.sources(group))

    def _review(self, flows: Iterable[Flow]) -> None:
        for flow in flows:
            self._due.put(flow, None)

    def _update(self, flows: Iterable[Flow]) -> None:
        for flow in flows:
            edge = self._edge_to_ask(flow)
            if edge not in self._edges or self._policy.send_refusal(edge, flow.group):
                edge = None
            if edge == self._wanted.get(flow):
                continue
            if edge:
                self._wanted[flow] = edge
            else:
                del self._wanted[flow]
            for changed in self._subscribers:
                changed(flow)

    def _edge_to_ask(self, flow: Flow) -> str | None:
        if not is_forwarded(flow.group):  # nobody can be asked for a broadcast
            return None
        entry = self._host.table.installed(flow)
        if entry is None:
            self._lapsed.discard(flow)
        elif entry.accepts and entry.has_copies:
            edge = entry.accepts[0].interface
            return None if flow in self._lapsed and self._needs_register(flow.group, edge) else edge
        edges = self._host.edges_toward(flow.source)
        return edges[0] if edges and self._is_awaited(flow, edges[0]) else None

    def _is_awaited(self, flow: Flow, edge: str) -> bool:
        """Tell whether a stream is wanted, although no entry forwards it from its edge yet."""
        if (found := self._router.groups.match(flow.group)) and found.chooses_its_ingress:
            return False
        if any(lan in self._neighbors.lans for lan in self._membership.interfaces_requesting(flow)):
            return not self._needs_register(flow.group, edge)
        # A site with two links to the domain registers its source at only one of the two routers.
        entries = self._host.table.entries_of(flow.group)
        return any(
            entry.branches or edge in self._membership.interfaces_wanting(flow)
            for entry in entries
            if entry.source == flow.source and _lacks_a_way_in(entry)
        )

    def _needs_register(self, group: Address, edge: str) -> bool:
        """Tell whether only the router at which a source registers may bring its stream in."""
        found = self._router.groups.match(group)
        return bool(found and found.needs_one_ingress and self._policy.is_registered(edge, group))


def _lacks_a_way_in(entry: Entry) -> bool:
    """Tell whether an entry accepts packets from nowhere.

    A red or blue tree does not count, since it keeps its path and so cannot use an edge instead.
    """
    return entry.accepts == () and entry.colour is None


def _flows_of(entries: Iterable[Entry]) -> Iterator[Flow]:
    """Yield the stream of each entry that may affect the demand."""
    for entry in entries:
        if isinstance(entry.id, Flow):
            yield entry.id
        elif _lacks_a_way_in(entry) and entry.source and entry.group:
            yield Flow(entry.source, entry.group)

"""Provides `FloodMode`, the base class of the `broadcast` and `dense` modes.

It keeps one tree for each stream that has a label from the BLAC. It also handles packets that match
no entry: it requests a label for a new local stream, and applies `blac.unknown-label` to a labelled
packet that arrives before its Assignment.

The BLAC (Broadcast Label Assignment Center) is the router elected to assign domain-wide labels.
"""

from collections.abc import Iterable, Iterator
from typing import ClassVar, Generic, TypeVar

from lsrd.clock import SoftState
from lsrd.core.backlog import Backlog
from lsrd.core.host import Interface
from lsrd.core.protocol import Row
from lsrd.core.quota import peer_client
from lsrd.core.section import Section
from lsrd.forwarding.drops import Drop
from lsrd.forwarding.entry import FIRST_LABEL, Branch, Entry, Flow, Label, Space
from lsrd.forwarding.plane import Report
from lsrd.services.blac.messages import Binding, space_of
from lsrd.services.neighbors.neighbor import Change, Neighbor
from lsrd.trees.flooding.tree import FloodTree, labelled_branches
from lsrd.trees.mode import Mode, Services

_BLIND_FLOOD_TIME = 1.0
_MAX_BLIND_FLOODS = 256


T = TypeVar("T", bound=FloodTree)


class FloodMode(Mode, Generic[T]):
    """Keeps a tree for each flow that has a label in the mode's label `space`."""

    space: ClassVar[Space]

    def __init__(self, services: Services, settings: Section) -> None:
        super().__init__(services, settings)
        self.trees: dict[Flow, T] = {}
        self._blind: SoftState[Label] = SoftState(services.host.clock, self._end_blind_flood)
        self._backlog = Backlog(services.host.clock, self._on_labels)
        services.blac.subscribe(self.space, self._on_labels)
        services.neighbors.subscribe(self._on_neighbor)
        services.neighbors.subscribe_to_lans(self._update_all)

    def open_tree(self, flow: Flow) -> T:
        """Create the mode's kind of tree for a flow that has just got a label."""
        raise NotImplementedError

    def close_tree(self, tree: T) -> None:
        tree.close()

    def lans_for(self, flow: Flow) -> Iterable[str]:
        """Return the edge interfaces that get a copy. The caller leaves out the source's own."""
        return self.services.neighbors.elected_lans

    def rows(self) -> Iterator[Row]:
        return (row for tree in self.trees.values() for row in tree.rows())

    def serves(self, flow: Flow) -> bool:
        return self.services.mode_of(flow.group) == self.name

    def adopts(self, entry: Entry) -> bool:
        return entry.source is not None  # the entry of a blind flood has no source

    def start(self) -> None:
        blac = self.services.blac
        for entry, flow in self._stale_flows():
            if isinstance(entry.id, Label):
                blac.bindings.learn(Binding(flow, entry.id.value), blac.settings.lease)

    def on_interface_up(self, interface: Interface) -> None:
        """Request labels for the stale entries of streams that enter by this interface.

        Their packets match those entries, so the data plane would never report the streams.
        """
        for entry, flow in self._stale_flows():
            ways_in = [way.interface for way in entry.accepts or ()]
            enters_here = entry.id == flow and ways_in == [interface.name]
            enters_here &= self.services.host.passes(interface.name, flow.group)
            if enters_here and interface.name in self.services.host.edges_toward(flow.source):
                self.services.blac.ingress.admit(flow, interface.name)

    def on_relearnt(self) -> None:
        self._update_all()

    def on_reload(self) -> None:
        bindings = (row.binding for row in self.services.blac.bindings)
        self._backlog.add(flow for flow, _ in bindings if space_of(flow) is self.space)

    def on_report(self, report: Report) -> None:
        if report.reason is Drop.NO_ENTRY:
            if refusal := self._on_miss(report):
                self.services.host.table.discard(report.id, refusal)
            return
        entry = self.services.host.table.get(report.id)
        sender = self.services.neighbors.sender(report.interface, report.mac)
        if entry and entry.source and entry.group and sender:
            # Go by the entry's flow, since the sender must stop sending this label here. If the
            # sender has bound the label to another flow, the BLAC will correct one of the two
            # routers.
            flow = Flow(entry.source, entry.group)
            if report.flow in (flow, None) and (tree := self.trees.get(flow)):
                tree.on_unwanted_data(sender)

    def _stale_flows(self) -> Iterator[tuple[Entry, Flow]]:
        for entry in self.services.host.table.stale:
            if entry.owner == self.name and entry.source and entry.group:
                yield entry, Flow(entry.source, entry.group)

    def _on_miss(self, report: Report) -> Drop | None:
        """Handle a held packet that matched no entry. Return a reason if it is to be dropped."""
        blac, flow = self.services.blac, report.flow
        assert flow, "the router chose this mode by the flow's group"
        if not isinstance(report.id, Label):
            if self.services.host.edges_toward(flow.source)[:1] != [report.interface]:
                return Drop.NO_ENTRY  # plain IP from the core
            return None if blac.ingress.admit(flow, report.interface) else Drop.TABLE_FULL
        if report.id.space is not self.space or report.id.value < FIRST_LABEL:
            return Drop.NO_ENTRY
        match blac.settings.unknown_label:
            case "learn":
                sender = self.services.neighbors.sender(report.interface, report.mac)
                client = peer_client(sender.id if sender else report.interface)
                binding = Binding(flow, report.id.value)
                learned = blac.bindings.learn(binding, blac.settings.lease, client)
                return None if learned or self.services.host.table.get(report.id) else Drop.NO_ENTRY
            case "flood":
                return self._flood_blindly(report.id, flow)
            case "drop":
                return Drop.NO_ENTRY

    def _flood_blindly(self, label: Label, flow: Flow) -> Drop | None:
        """Flood a packet with an unknown label without an RPF check, until the Assignment arrives.

        This is what the BLAC paper does. A low TTL limits the loops.
        """
        services = self.services
        if len(self._blind) >= _MAX_BLIND_FLOODS:
            return Drop.TABLE_FULL
        settings, edges = services.blac.settings, services.host.edges_toward(flow.source)
        lans = (Branch(lan) for lan in self.lans_for(flow) if lan not in edges)
        branches = (*lans, *labelled_branches(services.neighbors.lsrs, label, settings.layer2))
        branches = services.host.limit_fan_out(flow, branches)
        entry = Entry(
            label, None, branches, ttl_limit=settings.flood_ttl, owner=self.name, group=flow.group
        )
        self._blind.hold(label, _BLIND_FLOOD_TIME)
        return None if services.host.table.put(entry) else Drop.TABLE_FULL

    def _end_blind_flood(self, label: Label) -> None:
        entry = self.services.host.table.get(label)
        if entry and entry.accepts is None:
            self.services.host.table.remove(label)

    def _on_labels(self, flow: Flow) -> None:
        if self.services.blac.bindings.of(flow) and self.serves(flow):
            if flow not in self.trees:
                self.trees[flow] = self.open_tree(flow)
            self.trees[flow].update()
        elif flow in self.trees:
            self.close_tree(self.trees.pop(flow))

    def _on_neighbor(self, neighbor: Neighbor, change: Change) -> None:
        for tree in self.trees.values():
            tree.on_neighbor(neighbor, change)
        self._update_all()

    def _update_all(self) -> None:
        self._backlog.add(self.trees)

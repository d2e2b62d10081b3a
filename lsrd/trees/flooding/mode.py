"""A flooding mode as a whole: its trees, and the packets that come before their label is known."""

from collections.abc import Iterable, Iterator
from typing import ClassVar, Generic, TypeVar

from lsrd.clock import SoftState
from lsrd.core.backlog import Backlog
from lsrd.core.host import Interface
from lsrd.core.protocol import Row
from lsrd.core.quota import peer_client
from lsrd.core.section import Section
from lsrd.forwarding.drops import Drop
from lsrd.forwarding.entry import (
    FIRST_LABEL,
    Branch,
    Entry,
    Flow,
    InBranch,
    Label,
    Space,
)
from lsrd.forwarding.plane import Report
from lsrd.services.blac.messages import Binding, space_of
from lsrd.services.neighbors.neighbor import Change, Neighbor
from lsrd.trees.flooding.tree import FloodTree, labelled_branches
from lsrd.trees.mode import Mode, Services

_BLIND_FLOOD_TIME = 1.0
_MAX_BLIND_FLOODS = 256


T = TypeVar("T", bound=FloodTree)


class FloodMode(Mode, Generic[T]):
    """Keeps a tree for each flow that has a label in the mode's space."""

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
        raise NotImplementedError

    def close_tree(self, tree: T) -> None:
        tree.close()

    def lans_for(self, flow: Flow) -> Iterable[str]:
        """The edge interfaces that get a copy, unless the source is there."""
        return self.services.neighbors.lans

    def rows(self) -> Iterator[Row]:
        return (row for tree in self.trees.values() for row in tree.rows())

    def serves(self, flow: Flow) -> bool:
        return self.services.mode_of(flow.group) == self.name

    def adopts(self, entry: Entry) -> bool:
        return entry.source is not None  # a blind flood has none

    def start(self) -> None:
        blac = self.services.blac
        for entry, flow in self._inherited():
            if isinstance(entry.id, Label):
                blac.bindings.learn(Binding(flow, entry.id.value), blac.settings.lease)

    def on_interface_up(self, interface: Interface) -> None:
        """An inherited entry keeps a stream from ever being reported, so its label is asked for."""
        for entry, flow in self._inherited():
            is_taken_in = entry.id == flow and entry.accepts == (InBranch(interface.name),)
            is_taken_in &= self.services.host.passes(interface.name, flow.group)
            if is_taken_in and interface.name in self.services.host.edges_toward(flow.source):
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
            # The entry says which tree: the sender must stop using this label toward us, and
            # if it has the label for another flow, the BLAC will set one of us right.
            flow = Flow(entry.source, entry.group)
            if report.flow in (flow, None) and (tree := self.trees.get(flow)):
                tree.on_unwanted_data(sender)

    def _inherited(self) -> Iterator[tuple[Entry, Flow]]:
        for entry in self.services.host.table.stale:
            if entry.owner == self.name and entry.source and entry.group:
                yield entry, Flow(entry.source, entry.group)

    def _on_miss(self, report: Report) -> Drop | None:
        """Do something about a held packet, or say why it is to be dropped."""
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
                teacher = peer_client(sender.id if sender else report.interface)
                learned = blac.bindings.learn(
                    Binding(flow, report.id.value), blac.settings.lease, teacher
                )
                return None if learned or self.services.host.table.get(report.id) else Drop.NO_ENTRY
            case "flood":
                return self._flood_blindly(report.id, flow)
            case "drop":
                return Drop.NO_ENTRY

    def _flood_blindly(self, label: Label, flow: Flow) -> Drop | None:
        """The paper's own choice: no RPF until the Assignment comes. The TTL keeps it finite."""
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

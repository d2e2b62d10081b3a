"""Defines the mode's `Mode` class, which installs the per-packet code and keeps the trees."""

from collections.abc import Callable, Iterable, Iterator, Mapping

from lsrd.modes import (
    Address,
    Drop,
    Entry,
    Flow,
    GroupMessage,
    Label,
    Mode,
    Neighbor,
    Report,
    Row,
    Services,
    Space,
)
from lsrd_steer.messages import Want
from lsrd_steer.settings import NAME, SteerRange, SteerSettings
from lsrd_steer.switch import LABEL, Switch
from lsrd_steer.tree import Tree


class SteerMode(Mode):
    name = NAME
    settings_type = SteerSettings
    range_type = SteerRange
    is_source_specific = True
    follows_reverse_paths = False
    has_stateless_core = True

    @classmethod
    def header_size(cls, section: Mapping[str, object]) -> int:
        """Have a lab's core allow for the label and a route through some 50 routers."""
        return 360

    def __init__(self, services: Services, settings: SteerSettings) -> None:
        super().__init__(services, settings)
        self._settings = settings
        self._switch = Switch(services)
        self._trees: dict[Flow, Tree] = {}
        services.membership.subscribe(self._on_members)
        services.neighbors.subscribe_to_lans(self.on_routes_changed)
        services.neighbors.subscribe(lambda *_: self.on_routes_changed())
        services.link_state.subscribe(self.on_routes_changed)

    def start(self) -> None:
        """Keep the one entry that a transit router needs, while any group uses the mode."""
        host, labels, label = self.services.host, self.services.labels, Label(Space.UNICAST, LABEL)
        if not self.is_in_use:
            if labels.label_of((NAME,)):
                host.table.remove(label)
                labels.free((NAME,), rest=0)
        elif labels.label_of((NAME,)) or labels.reserve((NAME,), LABEL):
            host.table.put(Entry(label, None, function=self._switch.forward, owner=NAME))
        else:
            host.refuse(Drop.NO_LABEL, f"steer needs the label {LABEL}, which is not free")

    def on_reload(self) -> None:
        self.start()
        self.on_routes_changed()

    def on_group_message(
        self, message: GroupMessage, interface: str | None, sender: Neighbor | None
    ) -> None:
        assert isinstance(message, Want)
        if tree := self._tree(Flow(message.source, message.group)):
            tree.on_want(message)

    def on_routes_changed(self) -> None:
        groups = *self.services.membership.groups(), *(flow.group for flow in self._trees)
        for group in dict.fromkeys(groups):
            self._on_members(group)

    def on_report(self, report: Report) -> None:
        if report.reason is Drop.NO_ENTRY:
            self.services.host.table.discard(report.id, Drop.NO_ENTRY)

    def tables(self) -> Mapping[str, Callable[[], Iterable[Row]]]:
        return {NAME: self._rows}

    def _on_members(self, group: Address) -> None:
        if self.services.mode_of(group) == NAME:
            for source in self.services.membership.sources(group):
                self._tree(Flow(source, group))
        for tree in [tree for flow, tree in self._trees.items() if flow.group == group]:
            tree.update()

    def _tree(self, flow: Flow) -> Tree | None:
        if flow not in self._trees and len(self._trees) >= self._settings.max_trees:
            self.services.host.refuse(Drop.TABLE_FULL, f"no room for {flow}; raise steer.max-trees")
        elif flow not in self._trees:
            self._trees[flow] = Tree(
                self.services, self._settings, self._switch, flow, lambda: self._trees.pop(flow)
            )
        return self._trees.get(flow)

    def _rows(self) -> Iterator[Row]:
        for (source, group), tree in self._trees.items():
            yield {
                "source": str(source),
                "group": str(group),
                "ingress": tree.ingress and str(tree.ingress),
                "leaves": [str(leaf) for leaf in tree.leaves],
                "header_bytes": len(tree.header),
            }

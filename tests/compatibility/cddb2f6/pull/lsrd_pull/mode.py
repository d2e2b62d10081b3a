"""What a router sees of the mode. It hands each event to the trees that it concerns."""

from collections.abc import Callable, Iterable, Iterator, Mapping

from lsrd.modes import (
    Address,
    Change,
    Drop,
    Flow,
    GroupMessage,
    Mode,
    Neighbor,
    Report,
    Row,
    Services,
)
from lsrd_pull.messages import Pull
from lsrd_pull.settings import PullSettings
from lsrd_pull.tree import NAME, Tree


class PullMode(Mode):
    name = NAME
    settings_type = PullSettings
    is_source_specific = True

    def __init__(self, services: Services, settings: PullSettings) -> None:
        super().__init__(services, settings)
        self._settings = settings
        self._trees: dict[Flow, Tree] = {}
        services.membership.subscribe(self._on_members)
        services.neighbors.subscribe(self._on_neighbor)
        services.neighbors.subscribe_to_lans(self.on_routes_changed)

    def on_group_message(
        self, message: GroupMessage, interface: str | None, sender: Neighbor | None
    ) -> None:
        assert isinstance(message, Pull)
        if sender and (tree := self._tree(Flow(message.source, message.group))):
            tree.on_pull(sender, message)

    def on_routes_changed(self) -> None:
        groups = *self.services.membership.groups(), *(flow.group for flow in self._trees)
        for group in dict.fromkeys(groups):
            self._on_members(group)

    on_reload = on_routes_changed

    def on_report(self, report: Report) -> None:
        """Data builds no tree here, so a packet that has no entry need not wait for one."""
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

    def _on_neighbor(self, neighbor: Neighbor, change: Change) -> None:
        if change is Change.DOWN:
            for tree in list(self._trees.values()):
                tree.drop(neighbor)
        self.on_routes_changed()

    def _tree(self, flow: Flow) -> Tree | None:
        if flow not in self._trees and len(self._trees) >= self._settings.max_trees:
            self.services.host.refuse(Drop.TABLE_FULL, f"no room for {flow}; raise pull.max-trees")
        elif flow not in self._trees:
            self._trees[flow] = Tree(
                self.services, self._settings, flow, lambda: self._trees.pop(flow)
            )
        return self._trees.get(flow)

    def _rows(self) -> Iterator[Row]:
        for (source, group), tree in self._trees.items():
            yield {
                "source": str(source),
                "group": str(group),
                "parent": tree.parent and str(tree.parent.id),
                "label": tree.label or None,
                "children": [str(child.id) for child in tree.children],
            }

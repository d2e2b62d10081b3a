"""One joined tree at this router: a row of the LSG, and a row of the LIB for each branch."""

from collections.abc import Callable, Hashable, Iterator, Mapping
from dataclasses import dataclass, replace

from lsrd.core.host import Host
from lsrd.core.lib_table import lib_row
from lsrd.core.protocol import Row
from lsrd.forwarding.entry import Branch, Entry, InBranch, Label
from lsrd.forwarding.labels import LabelPool
from lsrd.services.neighbors.neighbor import Change, Neighbor
from lsrd.services.neighbors.service import Neighbors
from lsrd.services.nexthops.service import NextHops
from lsrd.trees.joins.downstream import Downstream
from lsrd.trees.joins.messages import TreeName
from lsrd.trees.joins.outbox import JoinPruneOutbox
from lsrd.trees.joins.owner import JoinMode
from lsrd.trees.joins.upstream import Upstream


@dataclass(frozen=True, slots=True)
class JoinContext:
    """What all the trees of one mode stand on."""

    host: Host
    next_hops: NextHops
    neighbors: Neighbors
    labels: LabelPool[Hashable]
    owner: JoinMode
    outbox: JoinPruneOutbox
    closed: Callable[[TreeName], object]
    stale_entries: Mapping[TreeName, Entry]


class JoinTree:
    """Joined toward its root while anybody wants it. It closes when nobody is left."""

    def __init__(self, ground: JoinContext, name: TreeName) -> None:
        self.name = name
        self.is_wanted = False
        self.upstream: Upstream | None = None
        self.downstream = Downstream(
            ground.host.clock, ground.neighbors, self.update, self._echo_prune
        )
        self._ground = ground
        self._root: Entry | None = None
        self._toward: Neighbor | None = None
        self._installed: Entry | None = None
        self._is_forgotten = False
        """By the upstream neighbour, which has restarted."""
        ground.next_hops.track(name.root, self._on_route_changed)

    def update(self) -> None:
        """Derive the entry, and what the upstream is told, from the state. Nothing else does."""
        members = list(self._ground.owner.members(self.name))
        heirloom = self._ground.stale_entries.get(self.name)
        if not (members or self.downstream or heirloom):
            self.close()
            return
        self._root, self._toward = self._route()
        branches = (
            *(Branch(lan) for lan in members if lan),
            *(branch for branch, _ in self.downstream.branches(self._toward)),
        )
        branches = self._ground.host.limit_fan_out(self.name, branches)
        wanted = self.is_wanted = bool(members or branches or heirloom)
        before = self.upstream
        self._choose_upstream(self._toward if wanted else None)
        entry = self._way_in() if wanted else None
        self._install(entry and replace(entry, branches=branches))
        if heirloom and entry and entry.id != heirloom.id:  # the old path would double the new
            self._ground.host.table.remove(heirloom.id)
        is_forgotten, self._is_forgotten = self._is_forgotten, False
        if self.upstream and (self.upstream is not before or is_forgotten):
            self.upstream.join()
        self._ground.owner.on_tree_changed(self.name)

    def close(self) -> None:
        self._choose_upstream(None)
        self.downstream.clear()
        self._install(None)
        self._ground.next_hops.untrack(self.name.root, self._on_route_changed)
        self._ground.closed(self.name)
        self._ground.owner.on_tree_changed(self.name)

    def refresh(self) -> None:
        if self.upstream:
            self.upstream.refresh()
        # A label, or room in the table, may have come free; or another tree has had our entry.
        if (
            not self._installed
            or self._ground.host.table.get(self._installed.id) != self._installed
        ):
            self.update()

    def on_neighbor(self, neighbor: Neighbor, change: Change) -> None:
        """Change the state. An `update` must follow."""
        self.downstream.on_neighbor(neighbor, change)
        if self.upstream and self.upstream.neighbor is neighbor and change is Change.RESTARTED:
            self._is_forgotten = True

    def lsg_row(self) -> Row:
        interface, label = self._arrival()
        return {
            "in_interface": interface,
            "in_label": label,
            "source": self.name.source and str(self.name.source),
            "group": str(self.name.group),
            "upstream": self.upstream and str(self.upstream.neighbor.id),
            "owner": self._ground.owner.name,
        }

    def lib_rows(self) -> Iterator[Row]:
        owner, arrival = self._ground.owner, self._arrival()
        for lan in owner.members(self.name):
            yield lib_row(owner.name, self.name, arrival, (lan, None))
        for branch, neighbor in self.downstream.branches(self._toward):
            departure = branch.interface, next(iter(branch.labels), None)
            yield lib_row(owner.name, self.name, arrival, departure, neighbor and neighbor.id)

    def _echo_prune(self, link: str) -> None:
        self._ground.outbox.echo_prune(link, self.name)

    def _on_route_changed(self) -> None:
        if self._route() != (self._root, self._toward):
            self.update()

    def _route(self) -> tuple[Entry | None, Neighbor | None]:
        root = self._ground.owner.root_entry(self.name)
        if root:
            return root, None
        route = self._ground.next_hops.resolve(self.name.root)
        # Only lsrd takes an IPv6 tree from a Join that comes over IPv4.
        return None, route.pim if self.name.group.version == 4 else route.lsr

    def _choose_upstream(self, neighbor: Neighbor | None) -> None:
        """Another neighbour means another label, so that copies on the old path end here."""
        ground, old = self._ground, self.upstream
        labelled = bool(neighbor and ground.neighbors.takes_labels(neighbor.interface))
        labelled = labelled and ground.owner.wants_labels(self.name)
        if old and old.neighbor is neighbor and (old.label is not None) == labelled:
            return
        self.upstream = None
        tree = {"source": self.name.source, "group": self.name.group}
        if old:
            old.end(ground.neighbors.grace_time)
            ground.outbox.prune(old.neighbor, self.name)  # a Join to the same one replaces this
            if old.neighbor is not neighbor:
                text = f"pruning {self.name} at {old.neighbor}"
                ground.host.report("prune", text, **tree, **old.neighbor.about)
        if neighbor is None:
            return
        settings = ground.owner.settings
        new = Upstream(ground.host, settings, ground.outbox, ground.labels, self.name, neighbor)
        if labelled and not new.take_label(ground.stale_entries.get(self.name)):
            return
        self.upstream = new
        how = f"with label {new.label}" if labelled else "as plain IP"
        text = f"joining {self.name} at {neighbor} {how}"
        ground.host.report("join", text, action="sent", **tree, **neighbor.about, label=new.label)

    def _way_in(self) -> Entry | None:
        if self.upstream is None:
            return self._root
        return Entry(
            self.upstream.arrival,
            self._in_branches(self.upstream.neighbor),
            owner=self._ground.owner.name,
            source=self.name.source,
            group=self.name.group,
        )

    def _in_branches(self, upstream: Neighbor) -> tuple[InBranch, ...]:
        """Plain PIM routers settle by Assert which of them sends on a LAN, so any of them may."""
        neighbors = self._ground.neighbors
        plain = (each for each in neighbors.on_link(upstream.interface) if not each.is_lsrd)
        return tuple(map(neighbors.in_branch, [upstream] if upstream.is_lsrd else plain))

    def _arrival(self) -> tuple[str | None, int | None]:
        if (entry := self._installed) is None:
            return None, None
        interface = entry.accepts[0].interface if entry.accepts else None
        return interface, entry.id.value if isinstance(entry.id, Label) else None

    def _install(self, entry: Entry | None) -> None:
        host = self._ground.host
        before, self._installed = self._installed, entry
        moved = before and (entry is None or entry.id != before.id)
        if before and moved and host.table.get(before.id) == before:  # not another mode's by now
            host.table.remove(before.id)
        if entry and not host.install(self.name, entry):
            self._installed = None

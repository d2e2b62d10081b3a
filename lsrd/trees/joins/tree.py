"""Keeps the state of one PIM tree at this router, and derives its forwarding entry and its Join.

The module also defines `JoinMode`, through which a tree asks its mode for its members and its root.
In the PIM-over-MPLS paper's tables, a tree is one row of the LSG (Label for Source and Group), with
its incoming label, and one row of the LIB (Label Information Base) for each branch.
"""

from collections.abc import Callable, Hashable, Iterable, Iterator, Mapping
from dataclasses import dataclass, replace
from typing import ClassVar, Protocol

from lsrd.clock import Retry
from lsrd.core.host import Host
from lsrd.core.protocol import Row, lib_row
from lsrd.forwarding.entry import Branch, Entry, InBranch, Label, Space, TreeId
from lsrd.forwarding.labels import LabelPool
from lsrd.services.neighbors.neighbor import Change, Neighbor
from lsrd.services.neighbors.service import Neighbors
from lsrd.services.nexthops.service import NextHops
from lsrd.services.pim.asserts import Asserts
from lsrd.services.pim.messages import Join, TreeName
from lsrd.services.pim.outbox import JoinPruneOutbox
from lsrd.trees.joins.downstream import DownstreamJoins
from lsrd.trees.joins.settings import JoinSettings

_JOIN_ATTEMPTS = 6


class JoinMode(Protocol):
    """What a mode implements to have its trees built by PIM Join/Prune."""

    name: ClassVar[str]

    @property
    def settings(self) -> JoinSettings: ...

    def serves(self, tree: TreeName) -> bool:
        """Tell whether the config gives this tree to the mode."""

    def root_entry(self, tree: TreeName) -> Entry | None:
        """Return the tree's entry if its root is at this router. The tree adds its own branches."""

    def members(self, tree: TreeName) -> Iterable[str | None]:
        """Yield the edge interfaces that get a copy, and None if the router itself has joined."""

    def local_trees(self) -> Iterable[TreeName]:
        """Yield every tree that may have `members`."""

    def wants_labels(self, tree: TreeName) -> bool:
        """Tell whether the tree's Joins should carry labels where the link allows them."""

    def on_tree_changed(self, tree: TreeName) -> None:
        """Called when a tree may have gained its first branch, or lost its last."""


@dataclass(frozen=True, slots=True)
class JoinContext:
    """The services and state that all the trees of one mode share."""

    host: Host
    next_hops: NextHops
    neighbors: Neighbors
    asserts: Asserts
    labels: LabelPool[Hashable]
    owner: JoinMode
    outbox: JoinPruneOutbox
    closed: Callable[[TreeName], object]
    stale_entries: Mapping[TreeName, Entry]


def label_hold_down(hold_time: int, grace_time: float) -> float:
    """Return the seconds for which a Join's label is held down, in case its Prune is lost.

    `hold_time` is the longest that any Join with that label has carried.
    """
    return 2 * hold_time + grace_time


class UpstreamJoin:
    """A Join to one neighbour. Each instance owns its label, so its successor gets another one.

    It repeats the Join until data arrives (compare RFC 7761, section 4.5.5). A tree makes a new
    `UpstreamJoin` whenever its RPF neighbour changes.
    """

    def __init__(self, context: JoinContext, tree: TreeName, neighbor: Neighbor) -> None:
        self.neighbor = neighbor
        self.label: int | None = None
        self._host = context.host
        self._settings = context.owner.settings
        self._outbox = context.outbox
        self._labels = context.labels
        self._tree = tree
        self._retries = Retry(context.host.clock, self._attempt)
        self._attempts = self._packets = self._hold_time = 0

    @property
    def arrival(self) -> TreeId:
        """The forwarding key of the neighbour's packets: the label, or else the plain tree."""
        return self._tree.plain if self.label is None else Label(Space.UNICAST, self.label)

    def take_label(self, stale: Entry | None) -> bool:
        """Allocate the Join's label, and return False if none is free.

        A stale entry's label is reused if its packets came in by the same interface.
        """
        link = self.neighbor.interface
        if stale and any(each.interface == link for each in stale.accepts or ()):
            self._labels.transfer(stale.id, self)
        self.label = self._host.take_label(self._tree, self._labels, self)
        return self.label is not None

    def join(self) -> None:
        """Send the Join, and repeat it a few times or until data arrives.

        PIM has no acknowledgements.
        """
        self._attempts = 0
        self._packets = self._host.table.counters(self.arrival).packets
        self._retries.start(self._settings.join_retry, self._settings.join_interval)

    def refresh(self) -> None:
        """Send the Join once."""
        self._hold_time = max(self._hold_time, self._settings.hold_time)
        self._outbox.join(self.neighbor, Join(self._tree, self.label))

    def end(self, grace_time: float) -> None:
        """Stop repeating the Join, and free the label with a hold-down.

        The caller sends the Prune.
        """
        self._retries.stop()
        self._labels.free(self, label_hold_down(self._hold_time, grace_time))

    def _attempt(self) -> None:
        table = self._host.table
        answered = self._attempts and table.counters(self.arrival).packets > self._packets
        self._attempts += 1
        if answered or self._attempts == _JOIN_ATTEMPTS:
            self._retries.stop()
        if not answered:
            self.refresh()


class JoinTree:
    """One (S, G) or (*, G).

    It is joined toward its root while it has members or downstream Joins, and closes itself when it
    has neither.
    """

    def __init__(self, context: JoinContext, name: TreeName) -> None:
        self.name = name
        self.is_wanted = False
        self.upstream: UpstreamJoin | None = None
        self.downstream = DownstreamJoins(
            context.host.clock, context.neighbors, self.update, self._echo_prune
        )
        self._context = context
        self._root: Entry | None = None
        self._rpf_neighbor: Neighbor | None = None
        self._installed: Entry | None = None
        self._upstream_restarted = False
        """Whether the upstream neighbour has restarted, and so needs the Join again."""
        context.next_hops.track(name.root, self._on_route_changed)

    def update(self) -> None:
        """Derive the forwarding entry and the upstream Join from the state.

        No other code does so.
        """
        members = list(self._context.owner.members(self.name))
        stale = self._context.stale_entries.get(self.name)
        if not (members or self.downstream or stale):
            self.close()
            return
        self._root, self._rpf_neighbor = self._route()
        joined = (branch for branch, _ in self._joined_branches())
        others = self._root.branches if self._root else ()
        branches = (*(Branch(lan) for lan in members if lan), *joined, *others)
        branches = self._context.host.limit_fan_out(self.name, branches)
        wanted = self.is_wanted = bool(members or branches or stale)
        before = self.upstream
        self._choose_upstream(self._rpf_neighbor if wanted else None)
        entry = self._entry_without_branches() if wanted else None
        self._install(entry and replace(entry, branches=branches))
        # Both paths together would duplicate packets.
        if stale and entry and entry.id != stale.id:
            self._context.host.table.remove(stale.id)
        upstream_restarted, self._upstream_restarted = self._upstream_restarted, False
        if self.upstream and (self.upstream is not before or upstream_restarted):
            self.upstream.join()
        self._context.owner.on_tree_changed(self.name)

    def close(self) -> None:
        self._choose_upstream(None)
        self.downstream.clear()
        self._install(None)
        self._context.next_hops.untrack(self.name.root, self._on_route_changed)
        self._context.closed(self.name)
        self._context.owner.on_tree_changed(self.name)

    def refresh(self) -> None:
        """Send the periodic Join, and install the entry again if it is missing."""
        if self.upstream:
            self.upstream.refresh()
        # A label or room in the table may have become free, or another tree may have replaced the
        # entry.
        entry = self._installed
        if not entry or self._context.host.table.get(entry.id) != entry:
            self.update()

    def on_neighbor(self, neighbor: Neighbor, change: Change) -> None:
        """Record a change to a neighbour. The caller must then call `update`."""
        self.downstream.on_neighbor(neighbor, change)
        if self.upstream and self.upstream.neighbor is neighbor and change is Change.RESTARTED:
            self._upstream_restarted = True

    def lsg_row(self) -> Row:
        interface, label = self._incoming()
        return {
            "in_interface": interface,
            "in_label": label,
            "source": self.name.source and str(self.name.source),
            "group": str(self.name.group),
            "upstream": self.upstream and str(self.upstream.neighbor.id),
            "owner": self._context.owner.name,
        }

    def lib_rows(self) -> Iterator[Row]:
        owner, arrival = self._context.owner, self._incoming()
        for lan in owner.members(self.name):
            yield lib_row(owner.name, self.name, arrival, (lan, None))
        for branch, neighbor in self._joined_branches():
            departure = branch.interface, next(iter(branch.labels), None)
            yield lib_row(owner.name, self.name, arrival, departure, neighbor and neighbor.id)

    def _joined_branches(self) -> Iterator[tuple[Branch, Neighbor | None]]:
        """Yield the downstream branches, except plain ones where this router has lost an Assert."""
        for branch, neighbor in self.downstream.branches(self._rpf_neighbor):
            if neighbor or not self._context.asserts.winner(branch.interface, self.name.plain):
                yield branch, neighbor

    def _echo_prune(self, link: str) -> None:
        if self.name.group.version == 4:  # only lsrd routers, which need no echo, join IPv6 trees
            self._context.outbox.echo_prune(link, self.name)

    def _on_route_changed(self) -> None:
        if self._route() != (self._root, self._rpf_neighbor):
            self.update()

    def _route(self) -> tuple[Entry | None, Neighbor | None]:
        """Return the root's entry if the tree starts at this router, or else the RPF neighbour."""
        root = self._context.owner.root_entry(self.name)
        if root:
            return root, None
        route = self._context.next_hops.resolve(self.name.root)
        # Only lsrd routers accept an IPv6 tree in a Join that is sent over IPv4.
        neighbor = route.pim if self.name.group.version == 4 else route.lsr
        winner = neighbor and self._context.asserts.winner(neighbor.interface, self.name.plain)
        return None, winner or neighbor

    def _choose_upstream(self, neighbor: Neighbor | None) -> None:
        """Prune the old upstream neighbour, and prepare to join this one.

        A new neighbour gets a new label, so that copies that still come by the old path are
        dropped.
        """
        context, old = self._context, self.upstream
        labelled = bool(neighbor and context.neighbors.takes_labels(neighbor.interface))
        labelled = labelled and context.owner.wants_labels(self.name)
        if old and old.neighbor is neighbor and (old.label is not None) == labelled:
            return
        self.upstream = None
        tree = {"source": self.name.source, "group": self.name.group}
        if old:
            old.end(context.neighbors.grace_time)
            # A Join to the same neighbour replaces this.
            context.outbox.prune(old.neighbor, self.name)
            if old.neighbor is not neighbor:
                text = f"pruning {self.name} at {old.neighbor}"
                context.host.report("prune", text, **tree, **old.neighbor.about)
        if neighbor is None:
            return
        new = UpstreamJoin(context, self.name, neighbor)
        if labelled and not new.take_label(context.stale_entries.get(self.name)):
            return
        self.upstream = new
        how = f"with label {new.label}" if labelled else "as plain IP"
        text = f"joining {self.name} at {neighbor} {how}"
        context.host.report("join", text, action="sent", **tree, **neighbor.about, label=new.label)

    def _entry_without_branches(self) -> Entry | None:
        if self.upstream is None:
            return self._root
        return Entry(
            self.upstream.arrival,
            self._in_branches(self.upstream.neighbor),
            owner=self._context.owner.name,
            source=self.name.source,
            group=self.name.group,
        )

    def _in_branches(self, upstream: Neighbor) -> tuple[InBranch, ...]:
        """Return where the tree's packets are accepted from.

        Plain PIM routers on a LAN may change their forwarder at any time, so any of them is
        accepted. A shared tree also accepts a router that has won the Assert about one source.
        """
        neighbors = self._context.neighbors
        plain = (each for each in neighbors.on_link(upstream.interface) if not each.is_lsrd)
        senders = [upstream] if upstream.is_lsrd else list(plain)
        if self.name.shared:
            senders += self._context.asserts.winners(upstream.interface, self.name.group)
        present = (each for each in senders if each in neighbors.on_link(upstream.interface))
        return tuple(dict.fromkeys(map(neighbors.in_branch, present)))

    def _incoming(self) -> tuple[str | None, int | None]:
        if (entry := self._installed) is None:
            return None, None
        interface = entry.accepts[0].interface if entry.accepts else None
        return interface, entry.id.value if isinstance(entry.id, Label) else None

    def _install(self, entry: Entry | None) -> None:
        host = self._context.host
        before, self._installed = self._installed, entry
        moved = before and (entry is None or entry.id != before.id)
        # Another mode may have replaced it.
        if before and moved and host.table.get(before.id) == before:
            host.table.remove(before.id)
        if entry and not host.install(self.name, entry):
            self._installed = None

"""The forwarding table: the one place where protocols write, and from which a data plane is fed."""

from collections import Counter
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import replace

from lsrd.forwarding.drops import Drop
from lsrd.forwarding.entry import (
    LAST_LABEL,
    MAX_DEPTH,
    MAX_FAN_OUT,
    MAX_IN_BRANCHES,
    Address,
    Branch,
    Entry,
    Label,
    Space,
    TreeId,
    Tunnel,
)
from lsrd.forwarding.plane import Counters, DataPlane, PlaneLimits
from lsrd.forwarding.resources import TreeBranch
from lsrd.forwarding.stale import StaleEntries
from lsrd.forwarding.totals import StreamTotals


class ForwardingTable:
    """Resource contexts are kept beside the entries, and joined to them on the way to the plane.

    So a protocol reads back what it wrote, and no change to a tree can lose a reservation.
    """

    def __init__(self, plane: DataPlane, limits: PlaneLimits, own: Address | None = None) -> None:
        """`own` is the address by which a tunnel names this router."""
        self.plane = plane
        self._own = own
        self._limits = limits
        self._entries: dict[TreeId, Entry] = {}
        self._tunnelled: dict[TreeId, tuple[Entry, Sequence[Tunnel]]] = {}
        self._riders: dict[Address | TreeId, dict[TreeId, None]] = {}
        """The entries with a tunnel, by its end; or by its label, if it ends here."""
        self._lsps: dict[Address, Branch] = {}
        self._resources: dict[Address, dict[TreeBranch, int]] = {}
        """By group."""
        self._drops: Counter[Drop] = Counter()
        self._totals = StreamTotals(limits.entries)
        self.stale = StaleEntries()
        self._unclaimed: set[TreeId] = set()
        """The inherited entries that no protocol has written yet."""

    def __iter__(self) -> Iterator[Entry]:
        return iter(self._entries.values())

    def __len__(self) -> int:
        return len(self._entries)

    def get(self, tree: TreeId) -> Entry | None:
        return self._entries.get(tree)

    def put(self, entry: Entry, tunnels: Sequence[Tunnel] = ()) -> bool:
        """Add or replace an entry, with a further branch for each tunnel whose LSP exists.

        False, and counted, if the table has no room for it.
        """
        if (
            len(entry.branches) + len(tunnels) > MAX_FAN_OUT
            or len(entry.accepts or ()) > MAX_IN_BRANCHES
            or not self._has_room_for(entry.id)
        ):
            self.count(Drop.TABLE_FULL)
            return False
        resolved = self._resolve(entry, tunnels) if tunnels else entry
        for branch in resolved.branches:
            _check(branch)
        self._forget_tunnels(entry.id)
        for tunnel in tunnels:
            self._tunnelled[entry.id] = entry, tunnels
            self._riders.setdefault(self._ride(tunnel), {})[entry.id] = None
        if resolved != self._entries.get(entry.id):
            self._entries[entry.id] = resolved
            self._unclaimed.discard(entry.id)
            self._install(entry.id)
            self._follow(entry.id)
        return True

    def remove(self, tree: TreeId) -> None:
        self._forget_tunnels(tree)
        self._unclaimed.discard(tree)
        if self.stale.forget(tree) | (self._entries.pop(tree, None) is not None):
            self._totals.remove(tree, self.plane.counters(tree))
            self.plane.remove(tree)
            self._follow(tree)

    def add_stale(self, entry: Entry) -> bool:
        """Go on forwarding by an earlier daemon's entry. `get` and iteration do not show it."""
        if has_room := self._has_room_for(entry.id):
            self.stale.keep(entry)
            self._unclaimed.add(entry.id)
            self._install(entry.id)
        return has_room

    def trim_stale(self, what_stays: Callable[[Entry], Entry]) -> None:
        """End a part of each inherited entry. One that stays whole is returned as it is."""
        for entry in self.stale:
            if (rest := what_stays(entry)) is not entry:
                self.stale.keep(rest)
                self._install(entry.id)

    def sweep(self) -> int:
        """End all that is inherited. Return how many entries no protocol had claimed."""
        swept = len(self._unclaimed)
        for entry in self.stale:
            if entry.id in self._unclaimed:
                self.remove(entry.id)
            elif self.stale.forget(entry.id):
                self._install(entry.id)
        return swept

    def installed_entries(self) -> Iterator[Entry]:
        """The entries as the plane has them: with what is inherited, and with their resources."""
        inherited = (each.id for each in self.stale if each.id in self._unclaimed)
        return map(self._in_force, [*self._entries, *inherited])

    def set_lsp(self, end: Address, first_hop: Branch | None) -> None:
        """Say how the LSP to `end` starts, or that there is none. Its tunnels follow."""
        if first_hop == self._lsps.pop(end, None) is None:
            return
        if first_hop:
            self._lsps[end] = first_hop
        self._follow(end)

    def set_resources(self, contexts: Mapping[TreeBranch, int]) -> None:
        """Say which branches have a resource context, in the entries of now and of later."""
        before, self._resources = self._resources, {}
        for branch, context in contexts.items():
            self._resources.setdefault(branch.group, {})[branch] = context
        after = self._resources
        changed = {group for group in before | after if before.get(group) != after.get(group)}
        for tree in (
            [each.id for each in self.installed_entries() if each.group in changed]
            if changed
            else ()
        ):
            if tree in self._entries or tree in self._unclaimed:
                self._install(tree)

    def reserved(self, entry: Entry) -> Entry:
        """An entry as the plane has it. Its own source's context comes before its group's."""
        group = entry.group
        if not (self._resources and group and (contexts := self._resources.get(group))):
            return entry
        branches = []
        for branch in entry.branches:
            own = contexts.get(TreeBranch(entry.source, group, branch.interface))
            context = own or contexts.get(TreeBranch(None, group, branch.interface))
            branches.append(branch._replace(resource=context) if context else branch)
        return replace(entry, branches=tuple(branches))

    def lsp(self, end: Address) -> Branch | None:
        return self._lsps.get(end)

    def has_tunnels_to(self, end: Address) -> bool:
        return end in self._riders

    def discard(self, tree: TreeId, reason: Drop) -> None:
        """Drop the packets that are held for a tree which will get no entry."""
        self.plane.discard(tree, reason)

    def prolong_hold(self, tree: TreeId, seconds: float) -> None:
        """Keep the packets that are held for a tree whose entry is known to be on its way."""
        self.plane.prolong_hold(tree, seconds)

    def counters(self, tree: TreeId) -> Counters:
        """Return what this very entry has accepted. Protocols watch their labels with it."""
        return self.plane.counters(tree)

    def totals(self, tree: TreeId) -> Counters:
        """Return the counters that users see, which include the stream's earlier entries."""
        return self._totals.total(tree, self.plane.counters(tree))

    def count(self, reason: Drop) -> None:
        """Count a drop that happened outside the data plane."""
        self._drops[reason] += 1

    def drops(self) -> dict[Drop, int]:
        in_plane = self.plane.drops()
        return {reason: self._drops[reason] + in_plane.get(reason, 0) for reason in Drop}

    def _has_room_for(self, tree: TreeId) -> bool:
        has_a_place = tree in self._entries or tree in self._unclaimed
        return has_a_place or len(self._entries) + len(self._unclaimed) < self._limits.entries

    def _install(self, tree: TreeId) -> None:
        entry = self._in_force(tree)
        self._totals.add(entry)
        self.plane.install(entry)

    def _in_force(self, tree: TreeId) -> Entry:
        if entry := self._entries.get(tree):
            return self.reserved(self.stale.completed(entry) if self.stale else entry)
        inherited = self.stale.get(tree)
        assert inherited
        return self.reserved(inherited)

    def _resolve(self, entry: Entry, tunnels: Sequence[Tunnel]) -> Entry:
        branches = list(entry.branches)
        for tunnel in tunnels:  # one without an LSP gets no copy: its label would be misread
            if isinstance(ride := self._ride(tunnel), Label):
                branches += self._entries[ride].branches if ride in self._entries else ()
            elif lsp := self._lsps.get(ride):
                labels = lsp.labels + tunnel.labels
                branches.append(lsp._replace(labels=labels, resource=tunnel.resource))
        return replace(entry, branches=tuple(branches[:MAX_FAN_OUT]))

    def _ride(self, tunnel: Tunnel) -> Address | Label:
        return Label(Space.UNICAST, tunnel.labels[0]) if tunnel.end == self._own else tunnel.end

    def _follow(self, ride: Address | TreeId) -> None:
        for tree in list(self._riders.get(ride, ())) if self._riders else ():
            if tree in self._tunnelled:
                self.put(*self._tunnelled[tree])

    def _forget_tunnels(self, tree: TreeId) -> None:
        _, tunnels = self._tunnelled.pop(tree, (None, ()))
        for ride in {self._ride(tunnel) for tunnel in tunnels}:
            del self._riders[ride][tree]
            if not self._riders[ride]:
                del self._riders[ride]


def _check(branch: Branch) -> None:
    labels = branch.labels
    if labels and (len(labels) > MAX_DEPTH or min(labels) < 0 or max(labels) > LAST_LABEL):
        raise ValueError(f"{branch}: a branch takes up to {MAX_DEPTH} labels of 20 bits")

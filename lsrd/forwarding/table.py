"""Implements a router's forwarding table, the one place where protocols write their entries.

Before the table installs an entry in the data plane, it resolves tunnels to the current LSPs, adds
the queueing classes of reservations, and merges in stale branches after a restart. It also answers
for the counters of entries and drops.
"""

from collections import Counter
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import replace

from lsrd.forwarding.bier import LENGTHS
from lsrd.forwarding.drops import Drop
from lsrd.forwarding.entry import (
    LAST_LABEL,
    MAX_DEPTH,
    MAX_FAN_OUT,
    MAX_IN_BRANCHES,
    MAX_SETS,
    Action,
    Address,
    AnySource,
    Bift,
    Branch,
    Entry,
    Flow,
    InBranch,
    Label,
    Protection,
    Space,
    TreeId,
    Tunnel,
)
from lsrd.forwarding.plane import Counters, DataPlane, PlaneLimits
from lsrd.forwarding.resources import TreeBranch
from lsrd.forwarding.stale import StaleEntries
from lsrd.forwarding.totals import StreamTotals


class ForwardingTable:
    """The entries that protocols have written, kept in step with a data plane.

    Resource contexts are stored apart from the entries, and added on the way to the plane. So a
    protocol reads back what it wrote, and no change to a tree can lose a reservation.
    """

    def __init__(self, plane: DataPlane, limits: PlaneLimits, own: Address | None = None) -> None:
        """`own` is the address by which a tunnel names this router."""
        self.plane = plane
        self._own = own
        self._limits = limits
        self._entries: dict[TreeId, Entry] = {}
        self._tunnelled: dict[TreeId, tuple[Entry, Sequence[Tunnel]]] = {}
        self._dependants: dict[Address | TreeId, dict[TreeId, None]] = {}
        """The entries that have a tunnel: by the tunnel's end, or by its label if it ends here."""
        self._lsps: dict[Address, Branch] = {}
        self._resources: dict[Address, dict[TreeBranch, int]] = {}
        """The resource context of each reserved branch, by group."""
        self._drops: Counter[Drop] = Counter()
        self.stream_totals = StreamTotals(limits.entries, lambda tree: self.plane.counters(tree))
        self.stale = StaleEntries()
        self._unclaimed: set[TreeId] = set()
        """The stale entries that no protocol has written yet."""
        self._subscribers: list[Callable[[Entry], None]] = []
        self._by_group: dict[Address, dict[TreeId, None]] | None = None
        """An index of the installed entries, which is kept from the first `entries_of` on."""
        self.senders: dict[TreeId, InBranch] = {}
        """The only router on a link from which a tree is accepted, as `set_sender` has set it."""
        self._narrowed: dict[TreeId, tuple[InBranch, ...]] = {}
        """What an entry accepts since `narrow`, in place of what its protocol wrote."""
        self._kept_alive: dict[TreeId, int] = {}
        """The trees that must look in use, each with the packets that `counters` has added."""

    def __iter__(self) -> Iterator[Entry]:
        return iter(self._entries.values())

    def __len__(self) -> int:
        return len(self._entries)

    def get(self, tree: TreeId) -> Entry | None:
        return self._entries.get(tree)

    def installed(self, tree: TreeId) -> Entry | None:
        """Return a tree's entry as the plane has it, even if it is stale."""
        return self._installed(tree) if self._has(tree) else None

    def entries_of(self, group: Address) -> list[Entry]:
        """Return a group's entries as the plane has them."""
        if self._by_group is None:
            self._by_group = {}
            for entry in self.installed_entries():
                self._index(entry, is_present=True)
        return [self._installed(tree) for tree in self._by_group.get(group, ())]

    def subscribe(self, changed: Callable[[Entry], None]) -> None:
        """Call back with each entry that is installed or removed, but do not write from there."""
        self._subscribers.append(changed)

    def keep_alive(self, tree: TreeId, is_kept: bool) -> None:
        """Set whether a tree looks in use, because its source is known to be sending elsewhere.

        `counters` then has one packet more at each call. `totals`, which users see, does not.
        """
        if is_kept:
            self._kept_alive.setdefault(tree, 0)
        else:
            self._kept_alive.pop(tree, None)

    def set_sender(self, tree: TreeId, sender: InBranch | None) -> None:
        """Accept a tree only from one MAC on an interface where its entry accepts any sender."""
        before = self.senders.pop(tree, None)
        if sender:
            self.senders[tree] = sender
        if sender != before and self._has(tree):
            self._install(tree)

    def narrow(self, sender: InBranch) -> None:
        """Make every entry that accepts any MAC on the sender's interface accept only its MAC.

        This lasts until the entry's protocol changes what it accepts.
        """
        whole = InBranch(sender.interface)
        for entry in self:
            if whole in (accepts := self._narrowed.get(entry.id, entry.accepts or ())):
                self._narrowed[entry.id] = tuple(sender if a == whole else a for a in accepts)
                self._install(entry.id)

    def put(self, entry: Entry, tunnels: Sequence[Tunnel] = ()) -> bool:
        """Add or replace an entry, with a further branch for each tunnel whose LSP exists.

        If the entry would exceed a limit, count a drop and return False.
        """
        if (
            len(entry.branches) + len(tunnels) > MAX_FAN_OUT
            or len(entry.accepts or ()) > MAX_IN_BRANCHES
            or len(entry.bit_strings) > MAX_SETS
            or not self._has_room_for(entry.id)
        ):
            self.count(Drop.TABLE_FULL)
            return False
        resolved = self._resolve(entry, tunnels) if tunnels else entry
        _check(resolved)
        self._forget_tunnels(entry.id)
        for tunnel in tunnels:
            self._tunnelled[entry.id] = entry, tunnels
            self._dependants.setdefault(self._dependency(tunnel), {})[entry.id] = None
        if resolved != (before := self._entries.get(entry.id)):
            if before := before or self.stale.get(entry.id):
                self._index(before, is_present=False)
                if before.accepts != entry.accepts:
                    self._narrowed.pop(entry.id, None)
            self._entries[entry.id] = resolved
            self._unclaimed.discard(entry.id)
            self._install(entry.id)
            self._update_dependants(entry.id)
        return True

    def remove(self, tree: TreeId) -> None:
        self._forget_tunnels(tree)
        self._unclaimed.discard(tree)
        self._narrowed.pop(tree, None)
        entry = self._entries.pop(tree, None) or self.stale.get(tree)
        self.stale.forget(tree)
        if entry:
            self.stream_totals.remove(tree)
            self.plane.remove(tree)
            self._announce(entry, is_present=False)
            self._update_dependants(tree)

    def add_stale(self, entry: Entry) -> bool:
        """Keep forwarding by an entry of the previous daemon. Return False if the table is full.

        `get` and iteration do not show stale entries.
        """
        if has_room := self._has_room_for(entry.id):
            self.stale.add(entry)
            self._unclaimed.add(entry.id)
            self._install(entry.id)
        return has_room

    def trim_stale(self, trim: Callable[[Entry], Entry]) -> None:
        """Replace each stale entry by what `trim` returns: the same object if it is unchanged."""
        for entry in self.stale:
            if (rest := trim(entry)) is not entry:
                self.stale.add(rest)
                self._install(entry.id)

    def sweep(self) -> int:
        """Remove all stale entries and branches.

        Return how many entries no protocol had claimed.
        """
        swept = len(self._unclaimed)
        for entry in self.stale:
            if entry.id in self._unclaimed:
                self.remove(entry.id)
            elif self.stale.forget(entry.id):
                self._install(entry.id)
        return swept

    def installed_entries(self) -> Iterator[Entry]:
        """Return the entries as the plane has them, with stale branches and resource contexts."""
        stale = (each.id for each in self.stale if each.id in self._unclaimed)
        return map(self._installed, [*self._entries, *stale])

    def set_lsp(self, end: Address, first_hop: Branch | None) -> None:
        """Set the first hop of the LSP to `end`, or None if it is gone, and update its tunnels."""
        if self._lsps.pop(end, None) is None and first_hop is None:
            return
        if first_hop:
            self._lsps[end] = first_hop
        self._update_dependants(end)

    def set_resources(self, contexts: Mapping[TreeBranch, int]) -> None:
        """Set which branches have a resource context, in present and future entries."""
        before, self._resources = self._resources, {}
        for branch, context in contexts.items():
            self._resources.setdefault(branch.group, {})[branch] = context
        after = self._resources
        changed = {group for group in before | after if before.get(group) != after.get(group)}
        for entry in list(self.installed_entries()) if changed else ():
            if entry.group in changed and self._has(entry.id):
                self._install(entry.id)

    def reserved(self, entry: Entry) -> Entry:
        """Return an entry with the resource context of each reserved branch filled in.

        A reservation for the entry's source overrides one for the whole group.
        """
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
        """Return the first hop of the LSP to `end`, if there is one."""
        return self._lsps.get(end)

    def has_tunnels_to(self, end: Address) -> bool:
        return end in self._dependants

    def discard(self, tree: TreeId, reason: Drop) -> None:
        """Drop the packets that are held for a tree which will get no entry."""
        self.plane.discard(tree, reason)

    def prolong_hold(self, tree: TreeId, seconds: float) -> None:
        """Keep the packets that are held for a tree whose entry is known to be on its way."""
        self.plane.prolong_hold(tree, seconds)

    def counters(self, tree: TreeId) -> Counters:
        """Return the counters of this entry alone.

        Protocols use them to see if a label is in use.
        """
        counters = self.plane.counters(tree)
        if not self._kept_alive or tree not in self._kept_alive:
            return counters
        self._kept_alive[tree] += 1
        return Counters(counters.packets + self._kept_alive[tree], counters.bytes)

    def totals(self, tree: TreeId) -> Counters:
        """Return the counters that users see, which include the stream's earlier entries."""
        return self.stream_totals.of_entry(tree)

    def count(self, reason: Drop) -> None:
        """Count a drop that happened outside the data plane."""
        self._drops[reason] += 1

    def drops(self) -> dict[Drop, int]:
        """Return the drops for each reason, inside and outside the data plane together."""
        in_plane = self.plane.drops()
        return {reason: self._drops[reason] + in_plane.get(reason, 0) for reason in Drop}

    def _has(self, tree: TreeId) -> bool:
        return tree in self._entries or tree in self._unclaimed

    def _has_room_for(self, tree: TreeId) -> bool:
        return self._has(tree) or len(self._entries) + len(self._unclaimed) < self._limits.entries

    def _install(self, tree: TreeId) -> None:
        entry = self._installed(tree)
        self.stream_totals.add(entry)
        if self.senders and entry.accepts and (sender := self.senders.get(tree)):
            whole = InBranch(sender.interface)
            accepts = tuple(sender if each == whole else each for each in entry.accepts)
            self.plane.install(replace(entry, accepts=accepts))
        else:
            self.plane.install(entry)
        self._announce(entry, is_present=True)

    def _announce(self, entry: Entry, is_present: bool) -> None:
        self._index(entry, is_present)
        for changed in self._subscribers:
            changed(entry)

    def _index(self, entry: Entry, is_present: bool) -> None:
        if self._by_group is None or entry.group is None:
            return
        trees = self._by_group.setdefault(entry.group, {})
        if is_present:
            trees[entry.id] = None
        else:
            trees.pop(entry.id, None)
            if not trees:
                del self._by_group[entry.group]

    def _installed(self, tree: TreeId) -> Entry:
        if entry := self._entries.get(tree):
            if self._narrowed and tree in self._narrowed:
                entry = replace(entry, accepts=self._narrowed[tree])
            return self.reserved(self.stale.merge(entry) if self.stale else entry)
        stale = self.stale.get(tree)
        assert stale
        return self.reserved(stale)

    def _resolve(self, entry: Entry, tunnels: Sequence[Tunnel]) -> Entry:
        """Return the entry with its tunnels turned into branches."""
        branches = list(entry.branches)
        # A tunnel with no LSP gets no copy, since its label would be misread.
        for tunnel in tunnels:
            if isinstance(dependency := self._dependency(tunnel), Label):
                branches += (
                    self._entries[dependency].branches if dependency in self._entries else ()
                )
            elif lsp := self._lsps.get(dependency):
                labels = lsp.labels + tunnel.labels
                branches.append(lsp._replace(labels=labels, resource=tunnel.resource))
        return replace(entry, branches=tuple(branches[:MAX_FAN_OUT]))

    def _dependency(self, tunnel: Tunnel) -> Address | Label:
        """Return what a tunnel's branches derive from: the LSP to an address, or a local label."""
        return Label(Space.UNICAST, tunnel.labels[0]) if tunnel.end == self._own else tunnel.end

    def _update_dependants(self, dependency: Address | TreeId) -> None:
        """Resolve again every entry that has a tunnel through this LSP or label."""
        for tree in list(self._dependants.get(dependency, ())) if self._dependants else ():
            if tree in self._tunnelled:
                self.put(*self._tunnelled[tree])

    def _forget_tunnels(self, tree: TreeId) -> None:
        _, tunnels = self._tunnelled.pop(tree, (None, ()))
        for dependency in {self._dependency(tunnel) for tunnel in tunnels}:
            del self._dependants[dependency][tree]
            if not self._dependants[dependency]:
                del self._dependants[dependency]


def _check(entry: Entry) -> None:
    if entry.protection and not (isinstance(entry.id, Label) and entry.source and entry.group):
        raise ValueError(f"{entry.id}: a protected entry needs a label, a source and a group")
    if entry.bift:
        _check_bift(entry, entry.bift)
    if entry.function and (entry.bift or entry.bit_strings or entry.protection):
        raise ValueError(f"{entry.id}: an entry with a function takes no BIER and no protection")
    if entry.bit_strings and not isinstance(entry.id, Flow | AnySource):
        raise ValueError(f"{entry.id}: only an (S, G) or (*, G) entry takes bit strings")
    for string in entry.bit_strings:
        if string.bits >> LENGTHS[-1] or not 0 <= string.label <= LAST_LABEL:
            raise ValueError(
                f"{string}: a set has a label of 20 bits, and up to {LENGTHS[-1]} bits"
            )
    has_numbers = not entry.bit_strings and (
        entry.protection is Protection.HITLESS or isinstance(entry.id, Flow)
    )
    for branch in entry.branches:
        labels = branch.labels
        if labels and (len(labels) > MAX_DEPTH or min(labels) < 0 or max(labels) > LAST_LABEL):
            raise ValueError(f"{branch}: a branch takes up to {MAX_DEPTH} labels of 20 bits")
        if branch.is_numbered and not (labels and has_numbers):
            raise ValueError(f"{branch}: a number needs a label, and an (S, G) or hitless entry")


def _check_bift(entry: Entry, bift: Bift) -> None:
    if not isinstance(entry.id, Label) or entry.action is not Action.FORWARD or entry.protection:
        raise ValueError(f"{entry.id}: a BIFT is the entry of a label, and only forwards")
    if bift.length not in LENGTHS or bift.own_bit >> bift.length or bift.bfr_id >> 16:
        raise ValueError(f"{bift}: the length is one of {LENGTHS}, and an id has 16 bits")
    for branch in entry.branches:
        if not branch.mac or len(branch.labels) != 1 or branch.bits >> bift.length:
            raise ValueError(f"{branch}: a BIFT's branch has a MAC, one label and a mask that fits")

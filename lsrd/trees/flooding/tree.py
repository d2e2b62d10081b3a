"""Keeps the state of one flooded (S, G) at this router, and derives its forwarding entries.

The stream has an entry for the label that the BLAC assigned to it, or one for each while a new
label replaces an old one. Such an entry accepts packets only from the RPF neighbour. At the ingress
a further entry pushes the label onto plain IP. The `broadcast` and `dense` modes subclass the tree
to choose which neighbours get a copy.

The BLAC (Broadcast Label Assignment Center) is the router elected to assign domain-wide labels.
"""

from collections.abc import Iterable, Iterator
from typing import ClassVar, Protocol

from lsrd.core.protocol import Row
from lsrd.forwarding.drops import Drop
from lsrd.forwarding.entry import (
    ETH_MPLS_MULTICAST,
    Branch,
    Entry,
    Flow,
    InBranch,
    Label,
    Space,
    TreeId,
    Y,
    Z,
)
from lsrd.services.neighbors.neighbor import Change, Neighbor
from lsrd.trees.mode import Services


class FloodTreeOwner(Protocol):
    """What a `FloodTree` needs from its mode."""

    name: ClassVar[str]
    services: Services

    def lans_for(self, flow: Flow) -> Iterable[str]: ...


class FloodTree:
    """One flooded stream. By default every LSR but the RPF neighbour gets a copy."""

    def __init__(self, mode: FloodTreeOwner, flow: Flow) -> None:
        self.flow = flow
        self.upstream: Neighbor | None = None
        self.edges: tuple[str, ...] = ()
        """The edge interfaces that lead to the source, if it is behind this router."""
        self.wanted = False
        """Whether the tree has any outgoing branch."""
        self._mode = mode
        self._services = mode.services
        self._installed: list[TreeId] = []
        self._services.next_hops.track(flow.source, self._on_route_changed)

    def downstream(self) -> Iterable[Neighbor]:
        """Return the LSRs that get a copy."""
        return (lsr for lsr in self._services.neighbors.lsrs if lsr is not self.upstream)

    def on_unwanted_data(self, sender: Neighbor) -> None:
        """Handle a packet that failed the RPF check, or that had no outgoing branch."""

    def on_neighbor(self, neighbor: Neighbor, change: Change) -> None:
        """Record a change to a neighbour. The caller then calls `update`."""

    def update(self) -> None:
        """Derive the tree's forwarding entries from its state. No other code writes them."""
        self.edges, self.upstream = self._route()
        lsrs = list(self.downstream())
        lans = [Branch(lan) for lan in self._mode.lans_for(self.flow) if lan not in self.edges]
        self.wanted = bool(lsrs or lans or self._has_stale_branches())

        blac = self._services.blac
        from_core = (self._services.neighbors.in_branch(self.upstream),) if self.upstream else ()
        entries = []
        for row in blac.bindings.of(self.flow):
            label = row.binding.id
            branches = (*lans, *labelled_branches(lsrs, label, blac.settings.layer2))
            branches = self._services.host.limit_fan_out(self.flow, branches)
            entries.append(self._entry(label, from_core, branches))
            if self.edges and blac.ingress.label(self.flow) == label.value:
                entries.append(self._entry(self.flow, (InBranch(self.edges[0]),), branches))
        self._install(entries)

    def close(self) -> None:
        self._services.next_hops.untrack(self.flow.source, self._on_route_changed)
        self._install([])

    def rows(self) -> Iterator[Row]:
        bindings = self._services.blac.bindings
        arrival = self.upstream.interface if self.upstream else next(iter(self.edges), None)
        for row in bindings.of(self.flow):
            yield {
                "source": str(self.flow.source),
                "group": str(self.flow.group),
                "label": row.binding.label,
                "known_by": "assignment" if row.assigned else "learning",
                "in_interface": arrival,
                "upstream": self.upstream and str(self.upstream.id),
                "expires": round(bindings.remaining(row), 1),
            }

    def _has_stale_branches(self) -> bool:
        stale = self._services.host.table.stale
        rows = self._services.blac.bindings.of(self.flow) if stale else ()
        return any((old := stale.get(row.binding.id)) and old.branches for row in rows)

    def _on_route_changed(self) -> None:
        if self._route() != (self.edges, self.upstream):
            self.update()

    def _route(self) -> tuple[tuple[str, ...], Neighbor | None]:
        route = self._services.next_hops.resolve(self.flow.source)
        return route.edges, None if route.edges else route.lsr

    def _entry(
        self, tree: TreeId, accepts: tuple[InBranch, ...], branches: tuple[Branch, ...]
    ) -> Entry:
        source, group = self.flow
        return Entry(tree, accepts, branches, owner=self._mode.name, source=source, group=group)

    def _install(self, entries: list[Entry]) -> None:
        table = self._services.host.table
        before, self._installed = self._installed, [entry.id for entry in entries]
        for tree in before:
            if tree not in self._installed:
                table.remove(tree)
        for entry in entries:
            if not table.put(entry):
                table.discard(entry.id, Drop.TABLE_FULL)


def labelled_branches(lsrs: Iterable[Neighbor], label: Label, layer2: bool) -> Iterator[Branch]:
    """Return a labelled branch to each LSR.

    The stream's label goes under the BLAC paper's reserved label Y (broadcast) or Z (multicast).
    With `layer2`, multicast has its own ethertype in place of Z.
    """
    if label.space is Space.MULTICAST and layer2:
        return (Branch(n.interface, n.mac, (label.value,), ETH_MPLS_MULTICAST) for n in lsrs)
    stack = Z if label.space is Space.MULTICAST else Y, label.value
    return (Branch(n.interface, n.mac, stack) for n in lsrs)

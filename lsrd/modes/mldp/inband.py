"""Implements in-band signalling (RFC 6826), which builds a P2MP LSP for each requested (S, G).

A leaf puts the source and the group in the LSP's opaque value. The root reads them there, and
installs the entry that forwards that stream into the LSP.
"""

from collections.abc import Callable, Iterator
from functools import partial

from lsrd.core.quota import lan_client
from lsrd.forwarding.drops import Drop
from lsrd.forwarding.entry import Address, Branch, Entry, Flow, InBranch
from lsrd.modes.mldp.context import MODE, EntrySet, MldpContext, Problem, Reason
from lsrd.modes.mldp.lsp import LocalUse, Lsp
from lsrd.modes.mldp.lsp_table import LspTable
from lsrd.modes.mldp.settings import MldpRange
from lsrd.services.ldp.multipoint import MultipointFec, MultipointType, in_band


class InBandLsps:
    """This router's part in in-band LSPs, as a leaf and as a root (RFC 6826, section 2)."""

    def __init__(self, context: MldpContext, lsps: LspTable) -> None:
        self._settings = context.settings
        self._services = context.services
        self._host = context.host
        self._lsps = lsps
        self._joins: dict[Address, dict[Flow, MultipointFec | None]] = {}
        """By group, the FEC of each remote stream that hosts want, or None if it has no root."""
        self._rooted: dict[Flow, dict[Lsp, None]] = {}
        """The LSPs rooted here. A stream has several if leaves name us by different addresses."""
        self._ingress: dict[Address, dict[Flow, EntrySet]] = {}
        self._tracked: dict[Address, tuple[Callable[[], None], list[Address]]] = {}
        """By group, the sources whose routes are tracked, and the callback for those routes."""
        self.is_over_limit = False

    def range_of(self, group: Address) -> MldpRange | None:
        """Return the group's range if it uses in-band signalling, or else None."""
        found = self._services.groups.match(group)
        return found if isinstance(found, MldpRange) and not found.is_named else None

    def fec_of(self, flow: Flow) -> MultipointFec | None:
        if not (groups := self.range_of(flow.group)):
            return None
        root = groups.root or self._settings.roots.match(flow.source)
        address = flow.source if root == "source" else root
        return MultipointFec(MultipointType.P2MP, address, in_band(flow)) if address else None

    def wanted(self) -> Iterator[MultipointFec]:
        return (fec for joins in self._joins.values() for fec in joins.values() if fec)

    def flows_without_root(self) -> Iterator[Flow]:
        return (flow for joins in self._joins.values() for flow, fec in joins.items() if not fec)

    def use_of(self, fec: MultipointFec) -> LocalUse | None:
        flow = fec.flow
        is_joined = flow and self._joins.get(flow.group, {}).get(flow) == fec
        return LocalUse(self._lans(flow)) if flow and is_joined else None

    def problem_at_root(self, flow: Flow) -> Problem | None:
        if not self.range_of(flow.group):
            ours = self._services.groups.match(flow.group)
            return Problem(Reason.WRONG_MODE, f"{flow.group} is {ours} here, at the root")
        if not self._edges_toward(flow):
            return Problem(Reason.NO_SOURCE, f"{flow.source} is behind none of the root's edges")
        return None

    def on_lsp_changed(self, lsp: Lsp, flow: Flow) -> None:
        lsps = self._rooted.pop(flow, {})
        was_rooted = lsp in lsps
        if lsp.is_root and lsp.is_wanted:
            lsps[lsp] = None
        elif was_rooted:
            del lsps[lsp]
        if lsps:
            self._rooted[flow] = lsps
        if was_rooted or lsp in lsps:
            self.update_ingress(flow)

    def update_all(self) -> None:
        self.is_over_limit = False
        known = *self._tracked, *self._ingress, *self._services.groups_of(MODE)
        for group in dict.fromkeys(known):
            self.update_group(group)

    def update_group(self, group: Address) -> None:
        """Open the LSPs for the streams that local hosts want, and update the ingress entries."""
        sources = list(self._services.membership.sources(group)) if self.range_of(group) else []
        self._track(group, sources)
        wanted = [flow for source in sources if self._lans(flow := Flow(source, group))]
        remote = [flow for flow in wanted if not self._edges_toward(flow)]
        before = self._joins.pop(group, {})
        self._lsps.mark(self._lsps.get(fec) for fec in before.values() if fec)
        for flow in remote:
            fec = self._joins.setdefault(group, {})[flow] = self.fec_of(flow)
            if fec:
                self.is_over_limit |= not self._lsps.open(fec, lan_client(self._lans(flow)[0]))
            elif before.get(flow, True):
                self._host.refuse(Drop.UNREACHABLE, no_root(flow).detail)
        for flow in dict.fromkeys([*wanted, *self._ingress.get(group, ())]):
            self.update_ingress(flow)

    def update_ingress(self, flow: Flow) -> None:
        """Derive the entry that copies a local source's stream to LANs and into its LSPs."""
        edges = self._edges_toward(flow) if self.range_of(flow.group) else ()
        down = (branch for lsp in self._rooted.get(flow, ()) for branch in lsp.branches())
        enters = edges and self._host.passes(edges[0], flow.group)
        branches = (*map(Branch, self._lans(flow)), *down) if enters else ()
        branches = self._host.limit_fan_out(flow, branches)
        streams = self._ingress.pop(flow.group, {})
        entries = streams.pop(flow, None) or EntrySet(self._host, flow)
        if branches:
            streams[flow], (source, group) = entries, flow
            accepts = (InBranch(edges[0]),)
            entry = Entry(flow, accepts, branches, owner=MODE, source=source, group=group)
            if not entries.replace_all([entry]):
                self.is_over_limit = True
        else:
            entries.replace_all([])
        if streams:
            self._ingress[flow.group] = streams

    def _track(self, group: Address, sources: list[Address]) -> None:
        """Track the routes to a group's sources, since a source may become local or remote."""
        next_hops = self._services.next_hops
        callback, before = self._tracked.pop(group, (partial(self.update_group, group), []))
        for source in sources:
            next_hops.track(source, callback, warn=False)
        for source in set(before).difference(sources):
            next_hops.untrack(source, callback)
        if sources:
            self._tracked[group] = callback, sources

    def _edges_toward(self, flow: Flow) -> tuple[str, ...]:
        return self._services.next_hops.resolve(flow.source).edges

    def _lans(self, flow: Flow) -> tuple[str, ...]:
        dr_lans, source_lans = self._services.neighbors.lans, self._edges_toward(flow)
        asking = self._services.membership.interfaces_requesting(flow)
        return tuple(lan for lan in asking if lan in dr_lans and lan not in source_lans)


def no_root(flow: Flow) -> Problem:
    """Return the problem of a stream for which no root is configured."""
    hint = "give its group range a root, or its source one under mldp.roots"
    return Problem(Reason.NO_ROOT, f"no root is configured for {flow}; {hint}")

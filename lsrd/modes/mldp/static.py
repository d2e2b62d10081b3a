"""Manages the multipoint LSPs that the config names, and the group ranges that they carry.

For a carried range, it forwards local sources' streams into the LSP, and installs the (*, G)
entries that deliver each group to its LANs.
"""

from collections.abc import Callable, Iterator

from lsrd.forwarding.entry import Action, Address, AnySource, Branch, Entry, Flow
from lsrd.modes.mldp.context import MODE, EntrySet, MldpContext
from lsrd.modes.mldp.lsp import LocalUse, Lsp
from lsrd.modes.mldp.lsp_table import LspTable
from lsrd.modes.mldp.settings import MldpRange
from lsrd.services.ldp.multipoint import MultipointFec
from lsrd.trees.local_sources import LocalSources


class StaticLsps:
    """The configured LSPs, which are up whether or not any host listens.

    An LSP that carries a range is joined by every router that has the range and an edge interface.
    """

    def __init__(
        self, context: MldpContext, lsps: LspTable, on_stream: Callable[[Flow], None]
    ) -> None:
        self._settings = context.settings
        self._services = services = context.services
        self._host = context.host
        self._lsps = lsps
        self.local_sources = LocalSources(services, context.settings, MODE, on_stream)
        self._listed: dict[MultipointFec, None] = {}
        self._carriers: dict[MultipointFec, EntrySet] = {}
        """The LSPs that carry ranges, each with the (*, G) entries of its local groups."""
        self.is_over_limit = False

    def carrier_of(self, group: Address) -> MultipointFec | None:
        """Return the FEC of the static LSP that carries a group, if there is one."""
        found = self._services.groups.match(group)
        return found.carrier if isinstance(found, MldpRange) else None

    def wanted(self) -> Iterator[MultipointFec]:
        return iter(self._listed | self._carriers)

    def use_of(self, fec: MultipointFec) -> LocalUse | None:
        if fec in self._carriers:
            lans = (lan for group in self._joined(fec) for lan in self._services.lans_in(group))
            return LocalUse(tuple(dict.fromkeys(lans)), is_by_group=True)
        return LocalUse() if fec in self._listed else None

    def update_all(self) -> None:
        ranges = self._services.ranges if self._host.has_edges else []
        carriers = [fec for each in ranges if isinstance(each, MldpRange) and (fec := each.carrier)]
        self._lsps.mark(map(self._lsps.get, self.wanted()))
        for fec in self._carriers.keys() - carriers:
            self._carriers.pop(fec).replace_all([])
        for fec in carriers:
            self._carriers.setdefault(fec, EntrySet(self._host, fec))
        self._listed = {each.rooted_at(each.root): None for each in self._settings.lsps}
        opened = [self._lsps.open(fec) for fec in self.wanted()]
        self.is_over_limit = not all(opened)

    def update_group(self, group: Address) -> None:
        if fec := self.carrier_of(group):
            self._lsps.mark([self._lsps.get(fec)])

    def on_lsp_changed(self, lsp: Lsp) -> None:
        if (entries := self._carriers.get(lsp.fec)) is None:
            return
        # Accept from the new upstream too, so that these entries are ready before its label pops.
        ways = tuple(dict.fromkeys(way for each in lsp.entries for way in each.accepts or ()))
        pops = any(each.action is Action.POP for each in lsp.entries)
        wanted = [
            Entry(AnySource(group), ways, lans, owner=MODE, group=group)
            for group in self._joined(lsp.fec)
            if pops and (lans := self._lans_in(group))
        ]
        if not entries.replace_all(wanted):
            self.is_over_limit = True
        for group in self.local_sources.groups():
            if self.carrier_of(group) == lsp.fec:
                for flow in self.local_sources.flows(group):
                    self.update_ingress(flow)

    def update_ingress(self, flow: Flow) -> None:
        if flow not in self.local_sources or not (fec := self.carrier_of(flow.group)):
            return
        ingress_branches = lsp.ingress_branches() if (lsp := self._lsps.get(fec)) else ()
        source_lans = self._host.edges_toward(flow.source)
        lans = (Branch(lan) for lan in self._services.lans_in(flow.group) if lan not in source_lans)
        branches = [*lans, *ingress_branches]
        is_ready = ingress_branches or not self.local_sources.is_new(flow)
        if is_ready and not self._lacks_old_branch(flow, branches):
            self.local_sources.forward(flow, *self._host.limit_fan_out(flow, branches))

    def _lacks_old_branch(self, flow: Flow, branches: list[Branch]) -> bool:
        """Tell whether the stream's stale entry must stay, since a branch is not yet relearnt."""
        old = self._host.table.stale.get(flow)
        relearnt = {(each.interface, each.mac) for each in branches}
        return bool(old and any((b.interface, b.mac) not in relearnt for b in old.branches))

    def _lans_in(self, group: Address) -> tuple[Branch, ...]:
        return self._host.limit_fan_out(group, list(map(Branch, self._services.lans_in(group))))

    def _joined(self, fec: MultipointFec) -> list[Address]:
        return [g for g in self._services.membership.groups() if self.carrier_of(g) == fec]

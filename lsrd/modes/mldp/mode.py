"""Implements mode `mldp`, which carries multicast streams on multipoint LDP's LSPs.

The mode connects the table of LSPs with its two users, in-band signalling and static LSPs. It
passes router events to them, and periodically retries the LSPs that are unresolved.
"""

from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import suppress
from ipaddress import IPv4Address
from random import Random
from typing import Any

from lsrd.clock import Timer
from lsrd.core.host import Interface
from lsrd.core.protocol import Row
from lsrd.forwarding.drops import Drop
from lsrd.forwarding.entry import Address, Entry, Flow, Label, Role
from lsrd.forwarding.plane import Report
from lsrd.modes.mldp.auto_start import AutoStart
from lsrd.modes.mldp.context import MODE, MldpContext, Problem, Reason
from lsrd.modes.mldp.inband import InBandLsps
from lsrd.modes.mldp.lsp import LocalUse, Lsp
from lsrd.modes.mldp.lsp_table import LspTable
from lsrd.modes.mldp.rows import ROW_FORMATS, lib_rows, lsp_row, over_limit_row, rootless_row
from lsrd.modes.mldp.settings import MldpRange, MldpSettings
from lsrd.modes.mldp.static import StaticLsps
from lsrd.services.ldp.multipoint import MultipointFec, MultipointType, in_band
from lsrd.services.ldp.prefix_lsp import FecBinding
from lsrd.trees.mode import NEEDS_MULTIPOINT_LDP, Feed, Keys, Mode, MultipointLsp, Services
from lsrd.trees.sinks import Sinks


class MldpMode(Mode):
    """Owns all multipoint LSPs at this router. Transit LSPs need no config."""

    name = MODE
    settings_type = MldpSettings
    range_type = MldpRange
    is_source_specific = True
    row_formats = ROW_FORMATS

    @classmethod
    def keys_from_topology(cls, config: Any, source_roots: Mapping[str, str]) -> Keys:
        """Supply `roots` if a range needs them, since a router cannot learn them from routes."""
        with suppress(LookupError, TypeError, AttributeError):  # the config's reader reports these
            ranges = (r if isinstance(r, dict) else {"mode": r} for r in config["groups"].values())
            is_needed = any(each.get("mode") == MODE and not each.get("root") for each in ranges)
            if is_needed and (config.get(MODE) or {}).get("roots") is None:
                return {"roots": source_roots}
        return {}

    @classmethod
    def trial_range(cls, random: Random, spare_router: str) -> Keys:
        return {"root": "source"} if random.random() < 0.2 else {}

    @classmethod
    def trial_config(cls, random: Random, group_range: Keys) -> Keys:
        setup = random.choice(["control-driven", "on-request", "on-request"])
        ldp = {"setup": setup, "keepalive-time": "6s"}  # label hold-down is twice the keepalive
        return {"ldp": ldp, MODE: {"make-before-break": random.random() < 0.8}}

    def __init__(self, services: Services, settings: MldpSettings) -> None:
        super().__init__(services, settings)
        self._host = host = services.host
        self._settings = settings
        self._context = context = MldpContext(services, settings)
        self.lsps = LspTable(context, self)
        self._in_band = InBandLsps(context, self.lsps)
        self._static = StaticLsps(context, self.lsps, self._on_stream)
        self._sinks = Sinks(host, settings, services.labels, MODE)
        self._review_timer = Timer(host.clock, self._review)
        services.membership.subscribe(self._on_members)
        services.neighbors.subscribe_to_lans(self._update_all)
        self._auto_start = AutoStart(
            services, lambda: self.is_in_use or settings.needs_ldp, lambda: any(self.lsps)
        )

    def fec_of(self, flow: Flow) -> MultipointFec | None:
        """Return the FEC of the LSP that carries a stream, according to this router's config."""
        return self._static.carrier_of(flow.group) or self._in_band.fec_of(flow)

    def fec_carrying(self, flow: Flow) -> MultipointFec | None:
        """Prefer an LSP that exists, since a root may lack the config by which leaves chose it."""
        configured = self.fec_of(flow)
        if configured and self.lsps.get(configured):
            return configured
        fec = next((lsp.fec for lsp in self.lsps if lsp.fec.flow == flow), configured)
        if fec or self.services.mode_of(flow.group) != MODE:
            return fec
        return MultipointFec(MultipointType.P2MP, self._host.router_id, in_band(flow))

    def multipoint_lsp(self, fec: MultipointFec) -> MultipointLsp | None:
        if not (lsp := self.lsps.get(fec)):
            return None
        labels = [each.id.value for each in lsp.entries if isinstance(each.id, Label)]
        binding = FecBinding(labels, lsp.use is not None, lsp.ingress_branches() or lsp.branches())
        standby_label = lsp.upstream.inactive.label if lsp.upstream.inactive else None
        return MultipointLsp(binding, standby_label, lsp.problem.detail if lsp.problem else None)

    def requires_sources(self, group: Address) -> bool:
        return bool(self._in_band.range_of(group))

    def feed_of(self, flow: Flow) -> Feed:
        """Tell `lsrd trace` which LSPs may carry a stream, and whether they are unresolved.

        A transit router cannot know which LSP carries the stream, so it offers the entries of all.
        """
        carrier = self._static.carrier_of(flow.group)
        lsps = [lsp for lsp in self.lsps if lsp.fec == carrier or lsp.fec.flow == flow]
        has_no_root = flow in self._in_band.flows_without_root()
        is_over_limit = self.fec_of(flow) in self._over_limit()
        is_unresolved = has_no_root or is_over_limit or any(map(self._is_stuck, lsps))
        if not (lsps or self.services.mode_of(flow.group) == MODE):
            lsps = list(self.lsps)
        entries = tuple(each for lsp in lsps for each in lsp.entries if each.group is None)
        feed = Feed(entries=entries, is_unresolved=is_unresolved)
        root = carrier.root if carrier and carrier.kind is MultipointType.MP2MP else None
        if isinstance(root, IPv4Address):
            is_here = any(lsp.is_root for lsp in lsps)
            return feed._replace(root=self._host.router_id if is_here else root, is_two_way=True)
        return feed

    def use_of(self, fec: MultipointFec) -> LocalUse | None:
        joined = self._in_band.use_of(fec)
        return self._static.use_of(fec) if joined is None else joined

    def problem_at_root(self, fec: MultipointFec) -> Problem | None:
        is_in_band = self._static.use_of(fec) is None
        return self._in_band.problem_at_root(fec.flow) if fec.flow and is_in_band else None

    def on_lsp_changed(self, lsp: Lsp) -> None:
        self._static.on_lsp_changed(lsp)
        if flow := lsp.fec.flow:
            self._in_band.on_lsp_changed(lsp, flow)
        if not lsp.is_wanted:
            self.lsps.forget(lsp)
        self._schedule_review(lsp.problem is not None)

    def still_owns(self, entry: Entry) -> bool:
        """Keep a transit entry whatever its group's mode is here, since transit needs no config."""
        is_transit = isinstance(entry.id, Label) and all(each.labels for each in entry.branches)
        return is_transit or entry.group is None or super().still_owns(entry)

    def adopts(self, entry: Entry) -> bool:
        if isinstance(entry.id, Flow) and self._static.carrier_of(entry.id.group):
            return self._static.local_sources.adopts(entry)
        if entry.group and not (entry.branches or entry.is_an_end):  # a sink entry
            return False
        if isinstance(entry.id, Label):
            self._context.stale.add(entry)
        return True

    def on_relearnt(self) -> None:
        self._context.stale.clear()
        self._static.local_sources.on_relearnt()
        self._update_all()

    def start(self) -> None:
        self._auto_start.update()
        self._update_all()

    def on_reload(self) -> None:
        self._sinks.clear()  # their groups may now have another mode
        self._static.local_sources.on_reload()
        self.start()

    def on_interface_up(self, interface: Interface) -> None:
        if self.services.ldp.is_on:  # it is, wherever a range or a static LSP needs this mode
            self._update_all()

    on_interface_down = on_interface_up

    def on_report(self, report: Report) -> None:
        """Handle a packet without an entry. A local stream waits briefly for Mappings in flight."""
        if report.reason is not Drop.NO_ENTRY:
            return
        if isinstance(report.id, Flow) and self._in_band.range_of(report.id.group):
            from_host = self._host.interfaces[report.interface].role is Role.EDGE
            wait = self._settings.join_wait if from_host else 0.0
            self._sinks.add(report.id, report.id, wait, report.interface)
        else:
            self._static.local_sources.on_miss(report)

    def readiness(self) -> Mapping[str, str | None]:
        state = "on" if self.services.ldp.is_on else None
        return {NEEDS_MULTIPOINT_LDP: state} if self.is_in_use or self._settings.needs_ldp else {}

    def tables(self) -> Mapping[str, Callable[[], Iterable[Row]]]:
        return {MODE: self._rows, "lib": lambda: (r for lsp in self.lsps for r in lib_rows(lsp))}

    def _rows(self) -> Iterator[Row]:
        yield from map(lsp_row, self.lsps)
        yield from map(over_limit_row, self._over_limit())
        yield from map(rootless_row, self._in_band.flows_without_root())

    def _over_limit(self) -> list[MultipointFec]:
        """Return the LSPs that this router wants for itself, but that `max-trees` keeps out."""
        wanted = dict.fromkeys([*self._static.wanted(), *self._in_band.wanted()])
        return [fec for fec in wanted if not self.lsps.get(fec)]

    def _is_stuck(self, lsp: Lsp) -> bool:
        """Tell whether a trace should end here, because the LSP is unresolved.

        If the upstream peer has a Hello adjacency but no session, the trace continues, and finds
        that the peer's daemon is dead.
        """
        if not lsp.problem or lsp.upstream.active:
            return False
        links = (hop.interface for hop in self.services.next_hops.resolve(lsp.fec.root).hops)
        is_heard = any(map(self.services.ldp.on_link, links))
        return not (lsp.problem.reason is Reason.NO_SESSION and is_heard)

    def _on_members(self, group: Address) -> None:
        self._in_band.update_group(group)
        self._static.update_group(group)
        self._schedule_review()

    def _on_stream(self, flow: Flow) -> None:
        self._static.update_ingress(flow)
        self._in_band.update_ingress(flow)  # a reload may have taken its range off a static LSP

    def _update_all(self) -> None:
        self._in_band.update_all()
        self._static.update_all()
        self.lsps.mark(self.lsps)
        self._schedule_review()

    def _schedule_review(self, has_problem: bool = False) -> None:
        is_due = has_problem or self._in_band.is_over_limit or self._static.is_over_limit
        if is_due and not self._review_timer.running:
            self._review_timer.start(self._settings.join_interval)

    def _review(self) -> None:
        """Retry refused Mappings, in case there is room now, and warn of each unresolved LSP."""
        for lsp in self.lsps:
            if (element := lsp.upstream.newest) and element.refusal:
                element.advertised_at = None
            if lsp.problem:
                why = f"{lsp.fec} is unresolved: {lsp.problem.detail}"
                self._host.refuse(Drop.UNREACHABLE, why)
        self._update_all()

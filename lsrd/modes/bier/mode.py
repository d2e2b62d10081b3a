"""Connects the parts of mode `bier` to the router's events, and tells the tools about the mode."""

from collections.abc import Callable, Collection, Iterable, Iterator, Mapping, Sequence
from functools import cached_property, partial
from random import Random
from typing import ClassVar

from lsrd.core.host import Interface
from lsrd.core.message import Message
from lsrd.core.protocol import Metric, Row
from lsrd.forwarding import bier
from lsrd.forwarding.drops import Drop
from lsrd.forwarding.entry import Entry, Flow, Mac, Role
from lsrd.forwarding.plane import Report
from lsrd.modes.bier.advertisement import bit_of
from lsrd.modes.bier.bift import Bifts
from lsrd.modes.bier.domain import Domain
from lsrd.modes.bier.groups import Groups
from lsrd.modes.bier.messages import BierJoinPrune
from lsrd.modes.bier.settings import DEFAULT_LENGTH, NAME, BierRange, BierSettings
from lsrd.modes.bier.upstream import EVERY_ROUTER, Tree
from lsrd.services.linkstate.messages import Record, Replacement
from lsrd.trees.mode import QUIET_JOIN_TIMERS, Feed, Keys, Mode, Services

_ETHERNET_MTU = 1500


class BierMode(Mode):
    """Builds its parts when it first needs them. A transit router never has `Groups`."""

    name = NAME
    settings_type = BierSettings
    range_type = BierRange
    follows_reverse_paths = False
    has_stateless_core = True
    router_number_key = "id"
    standing_tables = ("bift",)
    trial_timers: ClassVar = {"join-interval": "2s"}
    quiet_timers = QUIET_JOIN_TIMERS

    @classmethod
    def header_size(cls, section: Keys) -> int:
        length = section.get("bit-string-length")
        return bier.overhead(length if length in bier.LENGTHS else DEFAULT_LENGTH)

    @classmethod
    def trial_config(cls, random: Random, group_range: Keys) -> Keys:
        return {NAME: {"bit-string-length": random.choice([64, 64, 64, 256, 1024])}}

    def __init__(self, services: Services, settings: BierSettings) -> None:
        super().__init__(services, settings)
        self._settings = settings
        self._is_active = False
        self._groups: Groups | None = None
        self._own_id = 0
        self._small_mtus: dict[str, tuple[int, int]] = {}
        services.link_state.subscribe_to_records(self._on_records)

    @cached_property
    def _domain(self) -> Domain:
        self._is_active = True
        return Domain(self.services, self._settings, self._on_domain)

    @cached_property
    def _bifts(self) -> Bifts:
        return Bifts(self.services, self._settings, self._domain, self._on_bifts)

    def still_owns(self, entry: Entry) -> bool:
        return entry.bift is not None or super().still_owns(entry)

    def adopts(self, entry: Entry) -> bool:
        if entry.bift:
            self._bifts.labels.adopt(entry)
            return True
        self._edge().local.adopts(entry)
        return bool(entry.branches or entry.bit_strings)

    def on_relearnt(self) -> None:
        if self._is_active:
            self._bifts.labels.on_relearnt()
            self._bifts.update_soon()
        if self._groups:
            self._groups.local.on_relearnt()
            self._groups.update_all()

    def start(self) -> None:
        if self.is_in_use:
            self._edge()
        if self._is_active or self._settings.routers:
            self._domain.load(self.is_in_use)
            self._bifts.on_reload()

    def stop(self) -> None:
        if self._groups:
            self._groups.upstream.stop()

    def on_reload(self) -> None:
        self.start()
        if groups := self._groups:
            groups.local.on_reload()
            groups.downstream.on_reload()
            groups.sources.forget_ingresses()
            groups.sources.review()
            groups.update_all()

    def on_interface_changed(self, interface: Interface) -> None:
        self.on_routes_changed()

    on_interface_up = on_interface_down = on_interface_changed

    def on_routes_changed(self) -> None:
        if self._is_active:
            self._bifts.routes.review()

    def on_message(self, interface: Interface, mac: Mac, message: Message) -> None:
        assert isinstance(message, BierJoinPrune)
        if self._groups:
            self._groups.downstream.on_join_prune(message)
        else:
            self.services.host.table.count(Drop.WRONG_MODE)

    def on_report(self, report: Report) -> None:
        if report.reason is Drop.NO_ENTRY:
            self._edge().local.on_miss(report)

    def feed_of(self, flow: Flow) -> Feed:
        return self._groups.feed_of(flow) if self._groups else Feed(skips_the_core=True)

    def tables(self) -> Mapping[str, Callable[[], Iterable[Row]]]:
        return {"bift": self._bift_rows, "bier-joins": self._join_rows}

    def metrics(self) -> Iterator[Metric]:
        if self._is_active:
            yield Metric("bier_routers", "Routers with a BFR-id.", self._id_rows, ("state",))
        if groups := self._groups:
            rows = [
                {"direction": "sent", "count": len(groups.upstream)},
                {"direction": "received", "count": len(groups.downstream)},
            ]
            text = "Joins inside BIER that are in force."
            yield Metric("bier_joins", text, lambda: rows, ("direction",), lambda a: a["count"])

    def readiness(self) -> Mapping[str, str | None]:
        if not (self._is_active and self._domain.routers):
            return {}
        is_ready = self._bifts.is_settled
        return {"BIFT": f"{len(self._domain.routers)} BFR-ids" if is_ready else None}

    def _edge(self) -> Groups:
        if self._groups is None:
            self._groups = Groups(self.services, self._settings, self._domain, self._bifts)
        return self._groups

    def _on_records(self, replaced: Sequence[Replacement]) -> None:
        if any(_has_other_attributes(*each) for each in replaced):
            self._domain.read_records_soon()
        if groups := self._groups:
            if any(not (old and new) or old.prefixes != new.prefixes for old, new in replaced):
                groups.sources.forget_ingresses()
            for old, new in replaced:
                if old and new and old.version.generation != new.version.generation:
                    groups.upstream.catch_up(bit_of(self._domain.id_of(new.key.router)))

    def _on_domain(self, changed_ids: int) -> None:
        self._bifts.routes.review()
        if changed_ids and (groups := self._groups):
            groups.upstream.note_missed(changed_ids)
            groups.sources.forget_ingresses()
            groups.sources.review()

    def _on_bifts(self, has_new_bit_strings: bool) -> None:
        self._check_mtus()
        before, self._own_id = self._own_id, self._domain.own_id
        if groups := self._groups:
            if has_new_bit_strings:
                groups.update_all()
            groups.upstream.catch_up(EVERY_ROUTER if before != self._own_id else 0)

    def _check_mtus(self) -> None:
        """Warn once of each core interface that has no room for the BIER header."""
        if not (self._is_active and (lengths := self._bifts.lengths())):
            return
        host, needed = self.services.host, _ETHERNET_MTU + bier.overhead(max(lengths))
        core = (each for each in host.interfaces.values() if each.role is Role.CORE)
        for name, mtu in ((each.name, each.mtu) for each in core if each.mtu < needed):
            if self._small_mtus.get(name) != (mtu, needed):
                self._small_mtus[name] = mtu, needed
                text = (
                    f"{name} has MTU {mtu}, so {_ETHERNET_MTU}-byte packets with a BIER header are"
                    f" fragmented or dropped; set it to {needed} or more"
                )
                host.warn(NAME, text, interface=name)

    def _bift_rows(self) -> Iterable[Row]:
        return self._bifts.rows() if self._is_active else ()

    def _id_rows(self) -> Iterator[Row]:
        for bfr_id in self._domain.ids():
            if self._domain.rivals_for(bfr_id):
                yield {"state": "duplicate"}
            else:
                yield {"state": "unreachable" if self._bifts.problem(bfr_id) else "reachable"}

    def _join_rows(self) -> Iterator[Row]:
        if groups := self._groups:
            yield from groups.upstream.rows(partial(_join_row, "sent"))
            for tree in groups.downstream:
                ids = bier.positions(groups.downstream.routers_of(tree))
                routers = [str(self._domain.routers.get(each, "unknown")) for each in ids]
                yield _join_row("received", tree, ids, routers)


def _has_other_attributes(old: Record | None, new: Record | None) -> bool:
    return (old.attributes if old else ()) != (new.attributes if new else ())


def _join_row(direction: str, tree: Tree, ids: Collection[int], routers: Collection[str]) -> Row:
    return {
        "source": str(tree.source) if isinstance(tree, Flow) else None,
        "group": str(tree.group),
        "direction": direction,
        "bfr_ids": list(ids),
        "routers": list(routers),
    }

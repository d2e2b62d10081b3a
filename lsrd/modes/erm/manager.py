"""The Multicast Manager (the ERM paper, section 4.1): a cache of who is on which tree."""

from collections.abc import Iterator
from dataclasses import dataclass, field
from ipaddress import IPv4Address

from lsrd.clock import K, SoftState
from lsrd.core.protocol import Row
from lsrd.forwarding.drops import Drop
from lsrd.forwarding.entry import Address, Flow
from lsrd.modes.erm.messages import (
    MAX_LISTED,
    ManagerAdd,
    ManagerAnswer,
    ManagerQuery,
    ManagerSubtract,
)
from lsrd.trees.mode import Services

MAX_RECORDS = 1 << 17
"""Of routers on trees, and of standing queries."""


@dataclass(slots=True)
class _Group:
    trees: dict[Address, dict[IPv4Address, None]] = field(default_factory=dict)
    """By source, the edge routers that are on its tree. The root comes first."""
    askers: set[IPv4Address] = field(default_factory=set)


class Manager:
    """All that it knows is refreshed by others, so it may restart at any time."""

    def __init__(self, services: Services, mode: str) -> None:
        self._services = services
        self._mode = mode
        self._groups: dict[Address, _Group] = {}
        clock = services.host.clock
        self._on_trees: SoftState[tuple[Flow, IPv4Address]] = SoftState(
            clock, lambda key: self._remove(*key)
        )
        self._standing: SoftState[tuple[Address, IPv4Address]] = SoftState(clock, self._lapse)

    def on_query(self, query: ManagerQuery) -> None:
        group, asker = query.group, query.origin
        if self._has_room(self._standing, (group, asker)):
            self._standing.hold((group, asker), query.hold_time)
            self._groups.setdefault(group, _Group()).askers.add(asker)
        trees = self._groups.get(group, _Group()).trees
        news = [source for source in trees if source not in query.known]
        for source in news:
            self._answer(asker, Flow(source, group), list(trees[source]))
        if not news:
            self._answer(asker, Flow(type(group)(0), group), [])

    def on_add(self, add: ManagerAdd) -> None:
        flow = Flow(add.source, add.group)
        root = next(iter(self._tree(flow)), None)
        if root != add.root:
            if add.origin != add.root:  # only the root can say that a stream exists
                return
            if root:
                self._remove(flow, root)
        for router in (add.origin, *add.routers) if add.origin == add.root else add.routers:
            if self._has_room(self._on_trees, (flow, router)):
                self._on_trees.hold((flow, router), add.hold_time)
                group = self._groups.setdefault(flow.group, _Group())
                group.trees.setdefault(flow.source, {})[router] = None
        is_new = root != add.root and bool(self._tree(flow))
        if not add.routers:  # so that the root knows that we live, and whose JOINs to wait for
            askers = sorted(self._groups[flow.group].askers - {add.root}) if is_new else []
            self._answer(add.origin, flow, [add.root, *askers] if askers else [])
        if is_new:
            self._answer_all(flow)

    def on_subtract(self, subtract: ManagerSubtract) -> None:
        flow = Flow(subtract.source, subtract.group)
        if subtract.origin in self._tree(flow):
            self._remove(flow, subtract.origin)

    def rows(self) -> Iterator[Row]:
        for address, group in self._groups.items():
            for source, routers in group.trees.items() or [(None, {})]:
                yield {
                    "source": source and str(source),
                    "group": str(address),
                    "on_tree": list(map(str, routers)),
                    "asking": list(map(str, sorted(group.askers))),
                }

    def _tree(self, flow: Flow) -> dict[IPv4Address, None]:
        group = self._groups.get(flow.group)
        return group.trees.get(flow.source, {}) if group else {}

    def _answer_all(self, flow: Flow) -> None:
        """Each may also join those of lower id, which are joining too. Or all would get the root
        as their only candidate, and the tree would be a star."""
        candidates = dict(self._tree(flow))
        for asker in sorted(self._groups[flow.group].askers):
            self._answer(asker, flow, list(candidates))
            candidates[asker] = None

    def _answer(self, asker: IPv4Address, flow: Flow, candidates: list[IPv4Address]) -> None:
        about = self._mode, flow.group, flow.source, tuple(candidates[:MAX_LISTED])
        self._services.courier.send(ManagerAnswer(self._services.host.router_id, asker, *about))

    def _has_room(self, records: SoftState[K], key: K) -> bool:
        if key not in records and len(records) >= MAX_RECORDS:
            self._services.host.refuse(Drop.TABLE_FULL, f"the manager has {MAX_RECORDS} records")
            return False
        return True

    def _remove(self, flow: Flow, router: IPv4Address) -> None:
        routers = self._tree(flow)
        for each in list(routers) if router == next(iter(routers)) else [router]:
            del routers[each]
            self._on_trees.drop((flow, each))
        if not routers:
            del self._groups[flow.group].trees[flow.source]
            self._tidy(flow.group)

    def _lapse(self, key: tuple[Address, IPv4Address]) -> None:
        self._groups[key[0]].askers.remove(key[1])
        self._tidy(key[0])

    def _tidy(self, group: Address) -> None:
        if not (self._groups[group].trees or self._groups[group].askers):
            del self._groups[group]

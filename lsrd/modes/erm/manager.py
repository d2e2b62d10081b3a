"""Implements the Multicast Manager of mode `erm2` (the ERM paper, section 4.1).

The manager records which edge routers are on each tree, and answers their queries with a list of
candidate parents. All of its state is soft, so it may restart at any time.
"""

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
"""The limit on records of routers on trees, and the separate limit on standing queries."""


@dataclass(slots=True)
class _Group:
    trees: dict[Address, dict[IPv4Address, None]] = field(default_factory=dict)
    """For each source, the edge routers that are on its tree. The root comes first."""
    queriers: set[IPv4Address] = field(default_factory=set)


class Manager:
    """Answers QUERY, ADD and SUBTRACT messages for the groups that this router manages."""

    def __init__(self, services: Services, mode: str) -> None:
        self._services = services
        self._mode = mode
        self._groups: dict[Address, _Group] = {}
        clock = services.host.clock
        self._tree_timers = SoftState[tuple[Flow, IPv4Address]](clock, lambda k: self._remove(*k))
        self._query_timers = SoftState(clock, self._expire_query)

    def on_query(self, query: ManagerQuery) -> None:
        group, querier = query.group, query.origin
        if self._has_room(self._query_timers, (group, querier)):
            self._query_timers.hold((group, querier), query.hold_time)
            self._groups.setdefault(group, _Group()).queriers.add(querier)
        trees = self._groups.get(group, _Group()).trees
        unknown = [source for source in trees if source not in query.known]
        for source in unknown:
            self._answer(querier, Flow(source, group), list(trees[source]))
        if not unknown:
            self._answer(querier, Flow(type(group)(0), group), [])

    def on_add(self, add: ManagerAdd) -> None:
        flow = Flow(add.source, add.group)
        root = next(iter(self._tree(flow)), None)
        if root != add.root:
            if add.origin != add.root:  # only the root may announce a stream
                return
            if root:
                self._remove(flow, root)
        for router in (add.origin, *add.routers) if add.origin == add.root else add.routers:
            if self._has_room(self._tree_timers, (flow, router)):
                self._tree_timers.hold((flow, router), add.hold_time)
                group = self._groups.setdefault(flow.group, _Group())
                group.trees.setdefault(flow.source, {})[router] = None
        is_new = root != add.root and bool(self._tree(flow))
        # The answer tells the root that the manager is alive, and whose JOINs to wait for.
        if not add.routers:
            queriers = sorted(self._groups[flow.group].queriers - {add.root}) if is_new else []
            self._answer(add.origin, flow, [add.root, *queriers] if queriers else [])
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
                    "asking": list(map(str, sorted(group.queriers))),
                }

    def _tree(self, flow: Flow) -> dict[IPv4Address, None]:
        group = self._groups.get(flow.group)
        return group.trees.get(flow.source, {}) if group else {}

    def _answer_all(self, flow: Flow) -> None:
        """Tell every router with a standing query about a new tree.

        Each may also join the queriers of lower id, which are joining at the same time. Otherwise
        the root would be everyone's only candidate, and the tree would be a star.
        """
        candidates = dict(self._tree(flow))
        for querier in sorted(self._groups[flow.group].queriers):
            self._answer(querier, flow, list(candidates))
            candidates[querier] = None

    def _answer(self, querier: IPv4Address, flow: Flow, candidates: list[IPv4Address]) -> None:
        about = self._mode, flow.group, flow.source, tuple(candidates[:MAX_LISTED])
        self._services.courier.send(ManagerAnswer(self._services.host.router_id, querier, *about))

    def _has_room(self, records: SoftState[K], key: K) -> bool:
        if key not in records and len(records) >= MAX_RECORDS:
            self._services.host.refuse(Drop.TABLE_FULL, f"the manager has {MAX_RECORDS} records")
            return False
        return True

    def _remove(self, flow: Flow, router: IPv4Address) -> None:
        routers = self._tree(flow)
        for each in list(routers) if router == next(iter(routers)) else [router]:
            del routers[each]
            self._tree_timers.drop((flow, each))
        if not routers:
            del self._groups[flow.group].trees[flow.source]
            self._remove_if_empty(flow.group)

    def _expire_query(self, key: tuple[Address, IPv4Address]) -> None:
        self._groups[key[0]].queriers.remove(key[1])
        self._remove_if_empty(key[0])

    def _remove_if_empty(self, group: Address) -> None:
        if not (self._groups[group].trees or self._groups[group].queriers):
            del self._groups[group]

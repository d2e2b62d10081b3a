"""Implements mode `erm2`, in which an edge router joins the nearest router that is on the tree.

It follows the ERM paper, section 4. A source's edge router announces its stream to a Multicast
Manager with an ADD, and a router with members asks the manager for candidate parents with a QUERY.
This module sends both, and handles the answers.
"""

from collections.abc import Callable, Iterable, Mapping
from functools import partial
from ipaddress import IPv4Address
from random import Random

from lsrd.core.message import GroupMessage
from lsrd.core.protocol import Row
from lsrd.forwarding.drops import Drop
from lsrd.forwarding.entry import Address, Flow
from lsrd.modes.erm.distances import Distances
from lsrd.modes.erm.erm2_tree import Erm2Tree
from lsrd.modes.erm.manager import Manager
from lsrd.modes.erm.messages import (
    MAX_LISTED,
    Distance,
    ManagerAdd,
    ManagerAnswer,
    ManagerQuery,
    ManagerSubtract,
)
from lsrd.modes.erm.settings import Erm2Range, Erm2Settings
from lsrd.modes.erm.source_trees import SourceTreeMode
from lsrd.modes.erm.tree import PeerTreeContext
from lsrd.services.neighbors.neighbor import Neighbor
from lsrd.services.pim.messages import TreeName
from lsrd.trees.mode import Keys, Services
from lsrd.trees.refresh import TableWalk
from lsrd.trees.retransmit import Retransmitter


class Erm2Mode(SourceTreeMode[Erm2Tree]):
    """Sends every message inside an LSP, so core routers take no part."""

    name = "erm2"
    settings_type = Erm2Settings
    range_type = Erm2Range
    frr_kernel_feature = "mpls"

    @classmethod
    def trial_config(cls, random: Random, group_range: Keys) -> Keys:
        config = super().trial_config(random, group_range)
        return config | ({cls.name: {"stress-limit": 1}} if random.random() < 0.3 else {})

    def __init__(self, services: Services, settings: Erm2Settings) -> None:
        super().__init__(services, settings, partial(self._new_tree, settings))
        self._manager = Manager(services, self.name)
        self._distances = Distances(services, self.name)
        self._queries: dict[Address, Retransmitter] = {}
        """A standing QUERY for each group that has a member here."""
        self._roots: dict[Address, dict[Address, IPv4Address]] = {}
        """The root of each tree, by group and source, as the manager last gave it."""
        self._adds: dict[Flow, Retransmitter] = {}
        """A standing ADD for each stream that enters the domain here."""
        self._waiting: dict[Flow, tuple[IPv4Address, ...]] = {}
        """For each local stream, the routers that were waiting when the manager learnt of it."""
        self._refresh_walk = TableWalk(self.host.clock, lambda: self.trees, Erm2Tree.refresh)

    def manager_of(self, group: Address) -> IPv4Address | None:
        found = self.services.groups.match(group)
        return found.manager if isinstance(found, Erm2Range) else None

    def query(self, group: Address) -> None:
        if (manager := self.manager_of(group)) is None:
            return
        if group not in self._queries:
            send, timed_out = partial(self._send_query, group), partial(self._on_no_answer, group)
            self._queries[group] = Retransmitter(self.retransmitters, send, timed_out)
        self._queries[group].start(manager)

    def query_soon(self, group: Address) -> None:
        if group in self._queries:
            self._queries[group].refresh_soon()

    def tree_count(self) -> int:
        return self._refresh_walk.effective_size(len(self.trees))

    def is_manager_silent(self, group: Address) -> bool:
        return group in self._queries and self._queries[group].has_timed_out

    def was_waiting(self, flow: Flow, router: Address) -> bool:
        waiting = self._waiting.get(flow, ())
        return router in waiting or len(waiting) >= MAX_LISTED

    def announce(self, flow: Flow, is_alive: bool) -> None:
        if not is_alive:
            self._waiting.pop(flow, None)
        if add := self._adds.pop(flow, None):
            add.stop()
        if (manager := self.manager_of(flow.group)) is None:
            return
        if is_alive:
            send = partial(self._send_add, flow)
            timed_out = partial(self._report_unreachable, flow.group)
            self._adds[flow] = Retransmitter(self.retransmitters, send, timed_out)
            self._adds[flow].start(manager)
        else:
            about = self.host.router_id, manager, self.name, flow.group, flow.source
            self.services.courier.send(ManagerSubtract(*about))

    def on_members(self, group: Address) -> None:
        """Update the group, and query again if members now want a source that was declined."""
        self.update_group(group)
        names = (TreeName(source, group) for source in self._roots.get(group, ()))
        if any(self.members(name) for name in names if not self.trees.get(name)):
            self.query(group)

    def update_group(self, group: Address) -> None:
        super().update_group(group)
        if not (self.manager_of(group) and self.services.lans_in(group)):
            if group in self._queries:
                self._queries.pop(group).stop()
                self._roots.pop(group, None)
        elif group not in self._queries:
            self.query(group)

    def groups(self) -> Iterable[Address]:
        return dict.fromkeys([*super().groups(), *self._queries])

    def refresh(self) -> None:
        super().refresh()
        self._refresh_walk.start()

    def on_reload(self) -> None:
        """Send every ADD and QUERY again, since a group may have a new manager."""
        super().on_reload()
        for flow in self.announced:
            self.announce(flow, is_alive=True)
        for group in list(self._queries):
            self.query(group)

    def on_group_message(
        self, message: GroupMessage, interface: str | None, sender: Neighbor | None
    ) -> None:
        manager, us = self.manager_of(message.group), self.host.router_id
        match message:
            case ManagerQuery() | ManagerAdd() | ManagerSubtract() if manager != us:
                why = f"{message.origin} takes us for the manager of {message.group}, not {manager}"
                self.host.refuse(Drop.WRONG_MODE, why)
            case ManagerQuery():
                self._manager.on_query(message)
            case ManagerAdd():
                self._manager.on_add(message)
            case ManagerSubtract():
                self._manager.on_subtract(message)
            case ManagerAnswer() if message.origin == manager:
                self._on_answer(message)
            case Distance():
                self._distances.on_message(message)
            case _:
                super().on_group_message(message, interface, sender)

    def tables(self) -> Mapping[str, Callable[[], Iterable[Row]]]:
        return {**super().tables(), "manager": self._manager.rows}

    def _new_tree(
        self, settings: Erm2Settings, context: PeerTreeContext, name: TreeName
    ) -> Erm2Tree:
        return Erm2Tree(context, name, settings, self._distances, self)

    def _send_query(self, group: Address) -> None:
        if manager := self.manager_of(group):
            trees = self.trees.of_group(group)
            known = [t.name.root for t in trees if not (t.needs_candidates or t.is_stuck)]
            most = 4 * MAX_LISTED // len(group.packed)
            terms = self._queries[group].hold_time, tuple(known[:most])
            query = ManagerQuery(self.host.router_id, manager, self.name, group, *terms)
            self.services.courier.send(query)

    def _send_add(self, flow: Flow) -> None:
        if manager := self.manager_of(flow.group):
            us = self.host.router_id
            about = us, manager, self.name, flow.group, flow.source
            self.services.courier.send(ManagerAdd(*about, us, self._adds[flow].hold_time, ()))

    def _report_unreachable(self, group: Address) -> None:
        if manager := self.manager_of(group):
            self.services.courier.report_unreachable("manager", manager, group)

    def _on_answer(self, answer: ManagerAnswer) -> None:
        flow, name = Flow(answer.source, answer.group), TreeName(answer.source, answer.group)
        root, us = next(iter(answer.candidates), None), self.host.router_id
        if (add := self._adds.get(flow)) and root in (None, us):
            if root:
                self._waiting.setdefault(flow, answer.candidates)
            elif not add.is_established:  # no router waits for the group
                self.expect_no_join(flow, even_if_overdue=True)
            add.on_ack()
        query = self._queries.get(answer.group)
        is_new_root = self._roots.get(answer.group, {}).get(answer.source) != root
        # Any other answer acknowledges an ADD.
        if query and (root or answer.source.is_unspecified):
            query.on_ack(is_new=is_new_root)
        if root is None:
            return
        if is_new_root and root != us and not (self.members(name) or self.trees.get(name)):
            self.decline(name, root, by_hops=False)
        if query is None:
            return
        roots = self._roots.setdefault(answer.group, {})
        roots[answer.source] = root
        if len(roots) > MAX_LISTED:
            del roots[next(iter(roots))]
        tree = self.trees.open(name) if self.members(name) else None
        if tree and tree.wants_candidates(answer.candidates):
            tree.on_candidates(answer.candidates)

    def _on_no_answer(self, group: Address) -> None:
        """Join without the manager, which has not answered.

        The JOINs go directly toward each source that a member has named, or that the manager named
        earlier.
        """
        self._report_unreachable(group)
        named = {source: source for source in self.services.membership.sources(group)}
        for source, root in {**named, **self._roots.get(group, {})}.items():
            name = TreeName(source, group)
            if not self.trees.get(name) and self.members(name) and (tree := self.trees.open(name)):
                tree.join_the_root(root)

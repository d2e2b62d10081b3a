"""Keeps the Joins that an ingress router has received: which egress routers want which trees."""

from collections.abc import Callable, Iterable, Iterator

from lsrd.clock import SoftState
from lsrd.core.by_group import ByGroup
from lsrd.core.group_range import DENY
from lsrd.core.quota import Quota, peer_client
from lsrd.forwarding.drops import Drop
from lsrd.forwarding.entry import Address, Flow
from lsrd.modes.bier.advertisement import bit_of
from lsrd.modes.bier.domain import Domain
from lsrd.modes.bier.messages import BierJoinPrune
from lsrd.modes.bier.settings import NAME, BierSettings
from lsrd.modes.bier.upstream import Tree
from lsrd.services.pim.messages import lifetime_of
from lsrd.trees.mode import Services

_TIME_TO_LEARN_AN_ID = 5.0
"""Seconds by which a router's Join may come before its link-state record, without a warning."""


class Downstream:
    """The egress routers of each tree. `changed` is called with a tree whose routers change."""

    def __init__(
        self,
        services: Services,
        settings: BierSettings,
        domain: Domain,
        changed: Callable[[Tree], None],
    ) -> None:
        self._services = services
        self._host = host = services.host
        self._domain = domain
        self._changed = changed
        self._routers: ByGroup[Tree, int] = ByGroup()
        self._joins: SoftState[tuple[Tree, int]] = SoftState(host.clock, self._remove)
        self._quota: Quota[tuple[Tree, int]] = Quota(lambda: settings.max_joins, "bier.max-joins")
        self._trees: Quota[Tree] = Quota(lambda: settings.max_trees, "bier.max-trees")
        self._strangers: SoftState[int] = SoftState(host.clock, self._warn_of_stranger)

    def __len__(self) -> int:
        return len(self._joins)

    def __iter__(self) -> Iterator[Tree]:
        return (tree for group in self.groups() for tree in self._routers.of(group))

    def routers_of(self, tree: Tree) -> int:
        return self._routers.get(tree) or 0

    def groups(self) -> list[Address]:
        return self._routers.groups()

    def flows(self, group: Address) -> Iterable[Flow]:
        return (tree for tree in self._routers.of(group) if isinstance(tree, Flow))

    def on_join_prune(self, message: BierJoinPrune) -> None:
        """Take a message that had this router's bit. Its BFIR-id says who sent it."""
        sender, contents = message.bfir_id, message.contents
        if sender not in self._domain.routers and sender not in self._strangers:
            self._strangers.hold(sender, _TIME_TO_LEARN_AN_ID)
        for name in contents.prunes:
            if self._joins.drop(key := (name.plain, sender)):
                self._remove(key)
        is_for_all = contents.upstream.is_unspecified
        for name, _ in contents.joins:
            if (mode := self._services.mode_of(name.group)) == NAME:
                self._add(name.plain, sender, lifetime_of(contents.hold_time))
            elif mode == DENY:
                self._host.table.count(Drop.DENIED)
            elif is_for_all and mode is None:  # this router has no use for the group
                self._host.table.count(Drop.WRONG_MODE)
            else:
                why = f"{name.group} is {NAME} at {contents.address}, but {mode} here"
                self._host.refuse(Drop.WRONG_MODE, why)

    def on_reload(self) -> None:
        """Forget the Joins of the groups that have another mode now."""
        for key in list(self._joins):
            if self._services.mode_of(key[0].group) != NAME:
                self._joins.drop(key)
                self._remove(key)

    def _add(self, tree: Tree, sender: int, lifetime: float) -> None:
        client = peer_client(f"the BFR-id {sender}")
        if not self._trees.take(tree, client):
            self._host.refuse(Drop.TABLE_FULL, self._trees.refusal(f"a Join of {tree}", client))
        elif not self._quota.take((tree, sender), client):
            if not self.routers_of(tree):
                self._trees.release(tree)
            self._host.refuse(Drop.TABLE_FULL, self._quota.refusal(f"a Join of {tree}", client))
        elif self._joins.hold((tree, sender), lifetime):
            self._routers[tree] = self.routers_of(tree) | bit_of(sender)
            self._changed(tree)

    def _remove(self, key: tuple[Tree, int]) -> None:
        tree, sender = key
        self._quota.release(key)
        if rest := self._routers[tree] & ~bit_of(sender):
            self._routers[tree] = rest
        else:
            del self._routers[tree]
            self._trees.release(tree)
        self._changed(tree)

    def _warn_of_stranger(self, sender: int) -> None:
        if not (sender in self._domain.routers or self._domain.rivals_for(sender)):
            why = f"Joins come from the unknown BFR-id {sender}; list it under bier.routers"
            self._host.refuse(Drop.UNKNOWN_BFR_ID, why)

"""Implements mode `erm-dense`, ERM's flood-and-acknowledge variant (the ERM paper, section 3.1).

A source's edge router floods an announcement of each stream. Every other edge router answers with a
JOIN if it has members, and with a PRUNE if it has none.
"""

from dataclasses import replace
from ipaddress import IPv4Address

from lsrd.clock import SoftState
from lsrd.core.by_group import ByGroup
from lsrd.core.message import GroupMessage
from lsrd.forwarding.drops import Drop
from lsrd.forwarding.entry import LIMITED_BROADCAST, Address, Flow
from lsrd.modes.erm.messages import Flood
from lsrd.modes.erm.settings import ErmDenseRange, SourceTreeSettings
from lsrd.modes.erm.source_trees import SourceTreeMode
from lsrd.modes.erm.tree import PeerTree
from lsrd.services.neighbors.neighbor import Neighbor
from lsrd.services.pim.messages import TreeName
from lsrd.trees.mode import Services
from lsrd.trees.refresh import TableWalk, hold_time, refresh_interval


class ErmDenseMode(SourceTreeMode[PeerTree]):
    """Floods a FLOOD message in place of the paper's data, which would need entries in the core."""

    name = "erm-dense"
    settings_type = SourceTreeSettings
    range_type = ErmDenseRange

    def __init__(self, services: Services, settings: SourceTreeSettings) -> None:
        super().__init__(services, settings, PeerTree)
        self._roots: ByGroup[TreeName, IPv4Address] = ByGroup()
        self._root_timers: SoftState[TreeName] = SoftState(services.host.clock, self._forget)
        self._flood_walk = TableWalk(self.host.clock, lambda: self.announced, self._flood_again)

    def announce(self, flow: Flow, is_alive: bool) -> None:
        us, size = self.host.router_id, self._flood_walk.effective_size(len(self.announced))
        interval = refresh_interval(self.settings, size)
        lifetime = hold_time(interval, self.services.neighbors.grace_time) if is_alive else 0
        self._flood(Flood(us, LIMITED_BROADCAST, self.name, flow.group, flow.source, lifetime))

    def refresh(self) -> None:
        super().refresh()
        self._flood_walk.start()

    def root_of(self, tree: TreeName) -> IPv4Address | None:
        return super().root_of(tree) or self._roots.get(tree)

    def update_group(self, group: Address) -> None:
        super().update_group(group)
        for name in self._roots.of(group):
            if not self.trees.get(name):
                self.trees.update(name)

    def on_group_message(
        self, message: GroupMessage, interface: str | None, sender: Neighbor | None
    ) -> None:
        if not isinstance(message, Flood):
            super().on_group_message(message, interface, sender)
        elif sender is self.services.neighbors.upstream(message.origin):
            if message.ttl > 1:
                self._flood(replace(message, ttl=message.ttl - 1), sender)
            if self.host.has_edges:
                self._on_flood(TreeName(message.source, message.group), message)

    def _flood_again(self, flow: Flow) -> None:
        if flow in self.announced:
            self.announce(flow, is_alive=True)

    def _flood(self, flood: Flood, sender: Neighbor | None = None) -> None:
        """Send a FLOOD to every LSR neighbour except the one that it came from."""
        for neighbor in self.services.neighbors.lsrs:
            if neighbor is not sender and neighbor.interface in self.host.interfaces:
                self.services.courier.tell(neighbor, flood)

    def _on_flood(self, name: TreeName, flood: Flood) -> None:
        known = self._roots.get(name)
        if not flood.lifetime:
            if known == flood.origin:
                self._root_timers.drop(name)
                self._forget(name)
            return
        if not known and len(self._root_timers) >= self.settings.max_trees:
            self.host.refuse(Drop.TABLE_FULL, f"no room for {name}; raise erm-dense.max-trees")
            return
        self._root_timers.hold(name, flood.lifetime)
        if known != flood.origin:
            self._roots[name] = flood.origin
            self.trees.update(name)
            if not self.trees.get(name):  # in the paper, every edge router answers
                self.decline(name, flood.origin, by_hops=True)

    def _forget(self, name: TreeName) -> None:
        del self._roots[name]
        if (tree := self.trees.get(name)) and not tree.is_the_root:
            tree.close()

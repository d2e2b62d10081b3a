"""Implements mode `dense`, the flood-and-prune mode that groups have by default.

The mode keeps a `DenseTree` for each (S, G), passes Prunes, Grafts and membership changes to the
trees, and refreshes their Prunes. `lsrd show mft` and `lsrd show pit` print its state.
"""

from collections.abc import Callable, Iterable, Iterator, Mapping
from typing import ClassVar

from lsrd.clock import SoftState
from lsrd.core.by_group import ByGroup
from lsrd.core.host import Interface, periodic
from lsrd.core.message import Message
from lsrd.core.protocol import Row
from lsrd.forwarding.entry import Address, Flow, Mac, Space
from lsrd.modes.dense.messages import Graft, GraftAck, Prune
from lsrd.modes.dense.settings import DenseSettings
from lsrd.modes.dense.tree import DenseOutbox, DenseTree
from lsrd.services.neighbors.neighbor import Neighbor
from lsrd.trees.flooding.mode import FloodMode
from lsrd.trees.mode import NEEDS_BLAC, Keys, Services


class DenseMode(FloodMode[DenseTree]):
    name = "dense"
    space = Space.MULTICAST
    settings_type = DenseSettings
    default_groups = "224.0.0.0/4", "ff00::/8"
    floods_packets = True
    quiet_timers: ClassVar[Keys] = {"prune-lifetime": "16h"}

    def __init__(self, services: Services, settings: DenseSettings) -> None:
        super().__init__(services, settings)
        host = services.host
        self._settings = settings
        self._outbox = DenseOutbox(host, settings)
        self._by_group: ByGroup[Flow, DenseTree] = ByGroup()
        # A tree can close and reopen while neighbours still hold its Prunes, so remember those.
        self._prunes_of_closed: dict[Flow, list[Neighbor]] = {}
        self._closed_timers: SoftState[Flow] = SoftState(host.clock, self._prunes_of_closed.pop)
        self._refreshes = periodic(host, lambda: settings.prune_lifetime / 3, self._refresh_prunes)
        services.membership.subscribe(self._on_members)

    def start(self) -> None:
        super().start()
        self._refreshes.start()

    def on_reload(self) -> None:
        super().on_reload()
        self._refreshes.start()
        self._refresh_prunes()

    def open_tree(self, flow: Flow) -> DenseTree:
        tree = DenseTree(self, self._settings, self._outbox, flow)
        if self._closed_timers.drop(flow):
            tree.resume_prunes(self._prunes_of_closed.pop(flow))
        self._by_group[flow] = tree
        return tree

    def close_tree(self, tree: DenseTree) -> None:
        flow = tree.flow
        del self._by_group[flow]
        if tree.has_pruned:
            self._prunes_of_closed[flow] = list(tree.pruned_by_us)
            self._closed_timers.hold(flow, self._settings.prune_lifetime)
        tree.close()

    def lans_for(self, flow: Flow) -> Iterable[str]:
        ours = self.services.neighbors.lans
        return (lan for lan in self.services.membership.interfaces_wanting(flow) if lan in ours)

    def on_message(self, interface: Interface, mac: Mac, message: Message) -> None:
        sender = self.services.neighbors.sender(interface.name, mac)
        assert sender, "the router lets LSR messages through only from LSRs"
        match message:
            case Prune():
                for tree in self._trees_of(message.flows):
                    tree.on_prune(sender, message.lifetime)
            case Graft():  # Ack unknown flows too, since a new tree starts unpruned.
                for tree in self._trees_of(message.flows):
                    tree.on_graft(sender)
                host = self.services.host
                ack = GraftAck(host.router_id, sender.id, message.sequence, message.flows)
                host.send(interface.name, ack, sender.mac)
            case GraftAck():
                for tree in self._trees_of(message.flows):
                    tree.on_graft_ack(sender, message.sequence)

    def readiness(self) -> Mapping[str, str | None]:
        """Report that a BLAC is needed, if any group range is dense.

        An IPv6 range counts only at a router that has an IPv6 address.
        """
        services, blac = self.services, self.services.blac.address
        has_ipv6 = any(each.ipv6 for each in services.host.interfaces.values())
        dense = (prefix for prefix, each in services.groups.items() if each.mode == self.name)
        is_needed = any(prefix.version == 4 or has_ipv6 for prefix in dense)
        return {NEEDS_BLAC: str(blac) if blac else None} if is_needed else {}

    def tables(self) -> Mapping[str, Callable[[], Iterable[Row]]]:
        return {"mft": self.rows, "pit": self._pit_rows}

    def _trees_of(self, flows: Iterable[Flow]) -> Iterator[DenseTree]:
        return (tree for flow in flows if (tree := self.trees.get(flow)))

    def _on_members(self, group: Address) -> None:
        for tree in list(self._by_group.of(group).values()):
            tree.update()

    def _refresh_prunes(self) -> None:
        for tree in self.trees.values():
            tree.refresh_prunes()

    def _pit_rows(self) -> Iterator[Row]:
        return (row for tree in self.trees.values() for row in tree.pit_rows())

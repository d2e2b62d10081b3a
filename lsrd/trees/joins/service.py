"""Receives PIM Join/Prune messages and neighbour events, and passes them to each mode's trees.

It also supplies those trees' rows of `lsrd show lsg` and `lsrd show lib`.
"""

from collections.abc import Callable, Iterable, Iterator, Mapping

from lsrd.core.host import Interface
from lsrd.core.message import Message
from lsrd.core.protocol import RouterContext, RoutingProtocol, Row
from lsrd.forwarding.drops import Drop
from lsrd.forwarding.entry import Address, AnySource, Flow, Mac, Role
from lsrd.services.membership.policy import EdgePolicy
from lsrd.services.neighbors.early import EarlyMessages
from lsrd.services.neighbors.neighbor import Change, Neighbor
from lsrd.services.neighbors.service import Neighbors
from lsrd.services.pim.asserts import Asserts
from lsrd.services.pim.messages import JoinPrune
from lsrd.services.pim.service import Pim
from lsrd.trees.joins.table import JoinTreeTable
from lsrd.trees.joins.tree import JoinMode, JoinTree


class Joins(RoutingProtocol):
    name = "joins"

    def __init__(self, router: RouterContext) -> None:
        self._host = host = router.host
        self._neighbors = neighbors = router.get(Neighbors)
        self._router = router
        self._tables: list[JoinTreeTable] = []
        self._early = EarlyMessages[JoinPrune](host)
        self._edges = router.get(Pim)
        self._asserts = asserts = router.get(Asserts)
        asserts.root_of = self._root_of
        asserts.subscribe(self._on_assert_outcome)
        neighbors.subscribe(self._on_neighbor)
        neighbors.subscribe_to_lans(self._on_lans)

    def table_for(self, owner: JoinMode) -> JoinTreeTable:
        """Create a mode's tree table.

        The mode must start it, and report members and unwanted data to it.
        """
        table = JoinTreeTable(self._router, owner)
        self._tables.append(table)
        return table

    def stop(self) -> None:
        for table in self._tables:
            table.stop()

    def on_message(self, interface: Interface, mac: Mac, message: Message) -> None:
        assert isinstance(message, JoinPrune)
        if interface.role is Role.EDGE:
            self._edges.on_message(interface, mac, message)
            return
        if message.address.version == 6:  # no router here has sent a Hello in IPv6
            self._host.table.count(Drop.NOT_A_NEIGHBOR)
            return
        sender = self._neighbors.pim_sender(interface.name, mac)
        if not self._is_addressed_to_us(interface, message.upstream):
            self._overhear(interface, message)
        elif sender and sender.hello.address == message.address:
            self._on_join_prune(sender, message)
        else:
            self._early.keep(interface.name, message.address, message)

    def tables(self) -> Mapping[str, Callable[[], Iterable[Row]]]:
        return {
            "lsg": lambda: (tree.lsg_row() for tree in self._trees() if not tree.name.shared),
            "lib": lambda: (row for tree in self._trees() for row in tree.lib_rows()),
        }

    def _trees(self) -> Iterator[JoinTree]:
        return (tree for table in self._tables for tree in table)

    def _is_addressed_to_us(self, interface: Interface, address: Address) -> bool:
        """Tell whether an Upstream Neighbor Address names this router.

        On a point-to-point link, all zeros means the other end (RFC 7761, section 4.5).
        """
        if address.is_unspecified:
            return len(self._neighbors.on_link(interface.name)) <= 1
        return address == self._host.router_id or any(address == a.ip for a in interface.addresses)

    def _on_join_prune(self, sender: Neighbor, message: JoinPrune) -> None:
        for table in self._tables:
            for name in message.prunes:
                table.on_prune(sender, name)
            for join in message.joins:
                table.on_join(sender, join, message.hold_time)
        for tree, _ in message.joins:
            self._asserts.on_join(sender.interface, tree.plain)
            if self._router.get(EdgePolicy).denies(tree.group):
                self._host.table.count(Drop.DENIED)
            elif not any(table.owner.serves(tree) for table in self._tables):
                root = f" at the RP {tree.root}" if tree.shared else ""
                why = f"{sender.id} joins {tree}{root}, but `groups` here has no such tree"
                self._host.refuse(Drop.WRONG_MODE, why)

    def _overhear(self, interface: Interface, message: JoinPrune) -> None:
        """Override the Prunes that would stop a copy which this router needs.

        A Prune on a shared tree counts for the whole group, whichever RP it names. A (*, G) Join
        also overrides an (S, G, rpt) Prune (RFC 7761, sections 4.5.3 and 4.5.7).
        """
        groups = dict.fromkeys(flow.group for flow in message.rpt_prunes)
        groups |= dict.fromkeys(name.group for name in message.prunes if name.shared)
        for target in self._neighbors.on_link(interface.name):
            if target.has_address(message.upstream):
                for table in self._tables:
                    of_groups = (name for group in groups for name in table.names_of(group))
                    for name in (*message.prunes, *of_groups):
                        table.on_overheard_prune(target, name)

    def _on_neighbor(self, neighbor: Neighbor, change: Change) -> None:
        for table in self._tables:
            table.on_neighbor(neighbor, change)
        if change is Change.UP:
            for message in self._early.take(neighbor):
                self._on_join_prune(neighbor, message)

    def _root_of(self, group: Address) -> Address | None:
        names = (name for table in self._tables for name in table.names_of(group))
        return next((name.root for name in names if name.shared), None)

    def _on_assert_outcome(self, interface: str, tree: Flow | AnySource) -> None:
        for table in self._tables:
            table.update_group(tree.group, ())

    def _on_lans(self) -> None:
        for table in self._tables:
            table.update_all()

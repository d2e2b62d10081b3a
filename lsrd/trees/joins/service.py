"""Receives PIM Join/Prune messages and neighbour events, and passes them to each mode's trees.

It also supplies those trees' rows of `lsrd show lsg` and `lsrd show lib`.
"""

from collections.abc import Callable, Iterable, Iterator, Mapping
from ipaddress import IPv4Address

from lsrd.clock import SoftState
from lsrd.core.host import Interface
from lsrd.core.message import Message
from lsrd.core.protocol import RouterContext, RoutingProtocol, Row
from lsrd.forwarding.drops import Drop
from lsrd.forwarding.entry import Mac, Role
from lsrd.services.neighbors.neighbor import Change, Neighbor
from lsrd.services.neighbors.service import Neighbors
from lsrd.trees.joins.messages import JoinPrune
from lsrd.trees.joins.table import JoinTreeTable
from lsrd.trees.joins.tree import JoinMode, JoinTree

_HELLO_DELAY = 5.0
"""Seconds that a router may take to send a Hello to a new neighbour (RFC 7761, section 4.11)."""
_MAX_BEFORE_HELLO = 256
"""The most messages on one interface that are kept until their sender's Hello arrives."""


class Joins(RoutingProtocol):
    name = "joins"

    def __init__(self, router: RouterContext) -> None:
        self._host = host = router.host
        self._neighbors = neighbors = router.get(Neighbors)
        self._router = router
        self._tables: list[JoinTreeTable] = []
        self._before_hello: SoftState[tuple[str, Mac, JoinPrune]] = SoftState(
            host.clock, lambda _: host.table.count(Drop.NOT_A_NEIGHBOR)
        )
        """Messages that arrived before their sender's Hello, and might not be repeated for a
        minute."""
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
            why = f"a Join/Prune from {message.address} on the edge interface {interface.name}"
            self._host.refuse(Drop.LABEL_ON_EDGE, why)
            return
        sender = self._neighbors.pim_sender(interface.name, mac)
        if not self._is_addressed_to_us(interface, message.upstream):
            self._overhear(interface, message)
        elif sender and sender.hello.address == message.address:
            self._on_join_prune(sender, message)
        elif sum(name == interface.name for name, _, _ in self._before_hello) < _MAX_BEFORE_HELLO:
            self._before_hello.drop((interface.name, mac, message))  # a repeat goes to the back
            self._before_hello.hold((interface.name, mac, message), _HELLO_DELAY)
        else:
            self._host.table.count(Drop.NOT_A_NEIGHBOR)

    def tables(self) -> Mapping[str, Callable[[], Iterable[Row]]]:
        return {
            "lsg": lambda: (tree.lsg_row() for tree in self._trees() if not tree.name.shared),
            "lib": lambda: (row for tree in self._trees() for row in tree.lib_rows()),
        }

    def _trees(self) -> Iterator[JoinTree]:
        return (tree for table in self._tables for tree in table)

    def _is_addressed_to_us(self, interface: Interface, address: IPv4Address) -> bool:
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
            if not any(table.owner.serves(tree) for table in self._tables):
                root = f" at the RP {tree.root}" if tree.shared else ""
                why = f"{sender.id} joins {tree}{root}, but `groups` here has no such tree"
                self._host.refuse(Drop.WRONG_MODE, why)

    def _overhear(self, interface: Interface, message: JoinPrune) -> None:
        for target in self._neighbors.on_link(interface.name):
            if target.has_address(message.upstream):
                for table in self._tables:
                    for name in message.prunes:
                        table.on_overheard_prune(target, name)

    def _on_neighbor(self, neighbor: Neighbor, change: Change) -> None:
        for table in self._tables:
            table.on_neighbor(neighbor, change)
        if change is Change.UP:
            place = neighbor.interface, neighbor.mac, neighbor.hello.address
            for interface, mac, message in list(self._before_hello):
                if (interface, mac, message.address) == place:
                    self._before_hello.drop((interface, mac, message))
                    self._on_join_prune(neighbor, message)

    def _on_lans(self) -> None:
        for table in self._tables:
            table.update_all()

"""Keeps the PIM routers on an edge with `pim: true`, and elects the DR among them (RFC 7761, 4.3).

IPv4 and IPv6 each have their own neighbours and their own DR.
"""

from collections.abc import Callable

from lsrd.clock import SoftState
from lsrd.core.host import Host, Interface
from lsrd.forwarding.drops import Drop
from lsrd.forwarding.entry import Address, Mac
from lsrd.services.neighbors.messages import FOREVER, Hello
from lsrd.services.neighbors.neighbor import Change, Neighbor
from lsrd.services.neighbors.settings import NeighborSettings


class PimLan:
    """One edge, for one IP version. A neighbour there is known by its address.

    `changed` is called when a neighbour comes, restarts or goes, and with None as the change when
    it only has another priority or other addresses.
    """

    def __init__(
        self,
        host: Host,
        settings: NeighborSettings,
        interface: str,
        version: int,
        changed: Callable[["PimLan", Neighbor, Change | None], None],
    ) -> None:
        self.interface = interface
        self.version = version
        self.neighbors: dict[Address, Neighbor] = {}
        self.dr: Neighbor | None = None
        """The designated router, unless that is this router."""
        self._claims: dict[Address, Neighbor] = {}
        self._host = host
        self._settings = settings
        self._changed = changed
        self._alive: SoftState[Neighbor] = SoftState(host.clock, self._remove)

    @property
    def address(self) -> Address:
        """This router's primary address on the LAN."""
        return own_address(self._host, self._host.interfaces[self.interface], self.version)

    def owner_of(self, address: Address) -> Neighbor | None:
        """Return the neighbour that has an address, as its primary one or as another.

        A secondary address may move, as a virtual router's does. It belongs to the neighbour that
        last began to list it (section 4.3.4).
        """
        others = (each for each in self.neighbors.values() if each.has_address(address))
        return self.neighbors.get(address) or self._claims.get(address) or next(others, None)

    def expires(self, neighbor: Neighbor) -> float | None:
        return self._alive.remaining(neighbor) if neighbor in self._alive else None

    def on_hello(self, mac: Mac, hello: Hello) -> None:
        neighbor = self.neighbors.get(hello.address)
        if hello.hold_time == 0:
            if neighbor:
                self._remove(neighbor)
        elif neighbor:
            before, has_moved, listed = neighbor.hello, neighbor.mac != mac, neighbor.addresses
            neighbor.hello, neighbor.mac = hello, mac
            self._restart_hold_timer(neighbor)
            if before != hello or has_moved:
                self._move_claims(neighbor, listed, neighbor.addresses)
                has_restarted = before.generation != hello.generation
                self._changed(self, neighbor, Change.RESTARTED if has_restarted else None)
        elif (count := len(self.neighbors)) >= self._settings.max_per_interface:
            why = f"{self.interface} has {count} neighbours; raise neighbors.max-per-interface"
            self._host.refuse(Drop.TABLE_FULL, why)
        else:
            neighbor = self.neighbors[hello.address] = Neighbor(self.interface, mac, hello)
            self._move_claims(neighbor, (), neighbor.addresses)
            self._restart_hold_timer(neighbor)
            self._changed(self, neighbor, Change.UP)

    def elect(self, priority: int) -> bool:
        """Elect the DR, given this router's priority, and tell whether it has changed.

        The priorities count only if every neighbour has one (section 4.3.2).
        """
        by_priority = all(each.hello.priority is not None for each in self.neighbors.values())
        ranks: dict[tuple[int | None, Address], Neighbor | None] = {
            (each.hello.priority if by_priority else 0, address): each
            for address, each in self.neighbors.items()
        }
        ranks[priority if by_priority else 0, self.address] = None
        before, self.dr = self.dr, ranks[max(ranks)]
        return self.dr is not before

    def close(self) -> list[Neighbor]:
        """Forget every neighbour without a call to `changed`, and return them."""
        gone, self.neighbors = list(self.neighbors.values()), {}
        self._alive.clear()
        self._claims.clear()
        return gone

    def _move_claims(
        self, neighbor: Neighbor, before: tuple[Address, ...], now: tuple[Address, ...]
    ) -> None:
        for address in set(before) - set(now):
            if self._claims.get(address) is neighbor:
                del self._claims[address]
        self._claims |= dict.fromkeys(set(now) - set(before), neighbor)

    def _restart_hold_timer(self, neighbor: Neighbor) -> None:
        if neighbor.hello.hold_time == FOREVER:
            self._alive.drop(neighbor)
        else:
            self._alive.hold(neighbor, neighbor.hello.hold_time)

    def _remove(self, neighbor: Neighbor) -> None:
        del self.neighbors[neighbor.hello.address]
        self._move_claims(neighbor, neighbor.addresses, ())
        self._alive.drop(neighbor)
        self._changed(self, neighbor, Change.DOWN)


def own_address(host: Host, interface: Interface, version: int) -> Address:
    """Return the source address of this router's PIM messages on an interface."""
    return host.address_on(interface) if version == 4 else interface.link_local

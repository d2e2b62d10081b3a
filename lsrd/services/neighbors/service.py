"""Keeps the table of neighbours, from their PIM Hellos.

The service tells its subscribers when a neighbour comes up, restarts, goes stale or goes down. It
also answers which neighbour sent a frame, and which is the RPF neighbour toward an address.
"""

from collections.abc import Callable, Collection, Iterable, Iterator, Mapping

from lsrd.clock import SoftState
from lsrd.core.host import Interface, periodic
from lsrd.core.message import Message
from lsrd.core.protocol import Metric, RouterContext, RoutingProtocol, Row
from lsrd.forwarding.drops import Drop
from lsrd.forwarding.entry import Address, InBranch, Mac, Role
from lsrd.services.neighbors.domain import Domain
from lsrd.services.neighbors.election import DrElection
from lsrd.services.neighbors.hellos import HelloSender, LinkFacts
from lsrd.services.neighbors.messages import FOREVER, Capability, Hello
from lsrd.services.neighbors.neighbor import Change, Neighbor
from lsrd.services.neighbors.pim_lan import PimLan
from lsrd.services.neighbors.settings import NeighborSettings
from lsrd.services.nexthops.service import NextHops

_MAY_CHANGE = Capability.EDGE | Capability.MLDP
"""The capabilities that a neighbour may change without being taken for a different router."""


class Neighbors(RoutingProtocol):
    name = "neighbors"
    settings_type = NeighborSettings

    def __init__(self, router: RouterContext) -> None:
        self._host = host = router.host
        self._settings = settings = router.settings.section_of(NeighborSettings)
        self._configured = router.settings
        self.domain = Domain(host, settings)
        self._hello_sender = HelloSender(host, settings)
        self._links: dict[str, dict[Mac, Neighbor]] = {}
        self._with_plain_routers: set[str] = set()
        """The links that have a neighbour which is not lsrd."""
        self._shared: set[str] = set()
        """The core links that are known to have had three routers since they came up."""
        self._alive: SoftState[Neighbor] = SoftState(host.clock, self._time_out)
        self._hellos = periodic(host, lambda: settings.hello_interval, self._send_hellos)
        self._next_hops = router.get(NextHops)
        self._next_hops.add_router_source(self.on_link)
        self._subscribers: list[Callable[[Neighbor, Change], None]] = []
        self._edge_subscribers: list[Callable[[], None]] = []
        self._address_subscribers: list[Callable[[str], None]] = []
        self._mldp_subscribers: list[Callable[[], None]] = []
        self._batch_subscribers: list[Callable[[], None]] = []
        self.lsrs: tuple[Neighbor, ...] = ()
        """The lsrd neighbours on core links, stale ones included."""
        self.pim_lans: dict[tuple[str, int], PimLan] = {}
        """The edges with `pim` that are up, by name and IP version."""
        self._pim_subscribers: list[Callable[[Neighbor, Change | None], None]] = []
        self._election = DrElection(router, self.pim_lans, self._rivals, self._send_hello)
        self._warned_of: set[str] = set()
        """The edges without `pim` that have had a warning about a PIM router."""

    @property
    def grace_time(self) -> float:
        return self._settings.grace_time

    @property
    def hold_time(self) -> float:
        return self._settings.hold_time

    @property
    def lans(self) -> tuple[str, ...]:
        """The edge interfaces on which this router delivers what the membership service asks for.

        They are those where it is the DR, and all that have `pim`, since a Join counts whoever is
        the DR. There the membership service leaves out the hosts of another DR.
        """
        return self._election.lans

    @property
    def elected_lans(self) -> tuple[str, ...]:
        """The edge interfaces on which this router is elected among the routers of its domain.

        It alone brings their streams into a shared tree. Other PIM routers cannot, so they do not
        count.
        """
        return self._election.elected_lans

    def subscribe(self, changed: Callable[[Neighbor, Change], None]) -> None:
        """Call `changed` on every change to a neighbour on a core link."""
        self._subscribers.append(changed)

    def subscribe_to_edge_routers(self, changed: Callable[[], None]) -> None:
        """Call `changed` on every change to a router of this domain on an edge."""
        self._edge_subscribers.append(changed)

    def subscribe_to_lans(self, changed: Callable[[], None]) -> None:
        """Call `changed` whenever `lans` or `elected_lans` changes."""
        self._election.lan_subscribers.append(changed)

    def subscribe_to_pim_routers(self, changed: Callable[[Neighbor, Change | None], None]) -> None:
        """Call `changed` on every change to a neighbour in `pim_lans`, as `PimLan` describes."""
        self._pim_subscribers.append(changed)

    def subscribe_to_pim_lans(self, changed: Callable[[], None]) -> None:
        """Call `changed` whenever `pim_lans` changes, or `is_dr` does for one of them."""
        self._election.pim_lan_subscribers.append(changed)

    def is_dr(self, interface: str, version: int = 4) -> bool:
        """Tell whether this router serves an edge's hosts."""
        return self._election.is_dr(interface, version)

    def subscribe_to_addresses(self, changed: Callable[[str], None]) -> None:
        """Call `changed` with the interface on which a neighbour's addresses have changed."""
        self._address_subscribers.append(changed)

    def subscribe_to_mldp(self, changed: Callable[[], None]) -> None:
        """Call `changed` when a neighbour's distance to an mLDP user appears, changes or goes."""
        self._mldp_subscribers.append(changed)

    def announce_mldp(self, distance: int | None) -> None:
        """Advertise the hop count to the nearest router that uses mLDP, or that there is none."""
        if distance != self._hello_sender.mldp_distance:
            self._hello_sender.mldp_distance = distance
            self._send_hellos()

    def subscribe_to_batches(self, changed: Callable[[], None]) -> None:
        """Call `changed` when a known neighbour starts or ceases to take batches."""
        self._batch_subscribers.append(changed)

    def announce_batches(self, takes_batches: bool) -> None:
        """Advertise on core links whether this router takes labelled batches."""
        if takes_batches != self._hello_sender.takes_batches:
            self._hello_sender.takes_batches = takes_batches
            self._send_hellos()

    def on_link(self, interface: str) -> Collection[Neighbor]:
        return self._links.get(interface, {}).values()

    def takes_labels(self, interface: str) -> bool:
        """Tell whether a Join on this link may carry a label.

        Every router there must accept labels.
        """
        offers = (neighbor.takes_labels for neighbor in self.on_link(interface))
        return self._settings.labelled_joins and all(offers)

    def runs_asserts(self, interface: str) -> bool:
        """Tell whether Asserts elect the forwarder of a core link.

        They are needed only beside plain routers, and would cut off an lsrd router that does not
        follow them.
        """
        lsrd = (each.hello for each in self.on_link(interface) if each.is_lsrd)
        return interface in self._with_plain_routers and all(each.follows_asserts for each in lsrd)

    def sender(self, interface: str, mac: Mac) -> Neighbor | None:
        """Return the LSR that a frame came from, if it came from one."""
        neighbor = self.pim_sender(interface, mac)
        return neighbor if neighbor and neighbor.floods else None

    def pim_sender(self, interface: str, mac: Mac) -> Neighbor | None:
        """Return the PIM neighbour on a core link that a frame came from.

        If the link has only one neighbour, the MAC is not checked. So the frame may be from a
        router that has not been heard yet, and an RPF check must use `in_branch` instead.
        """
        link = self._links.get(interface)
        if not link or self._host.interfaces[interface].role is not Role.CORE:
            return None
        return link.get(mac) or (next(iter(link.values())) if len(link) == 1 else None)

    def is_known(self, interface: str, mac: Mac) -> bool:
        """Tell whether a MAC is that of a neighbour on an edge with `pim`."""
        lans = filter(None, (self.pim_lans.get((interface, version)) for version in (4, 6)))
        return any(each.mac == mac for lan in lans for each in lan.neighbors.values())

    def in_branch(self, neighbor: Neighbor) -> InBranch:
        """Return the RPF check for a neighbour: its interface, and on a shared link its MAC too."""
        name = neighbor.interface
        return InBranch(name, None if self.is_point_to_point(name) else neighbor.mac)

    def is_point_to_point(self, interface: str) -> bool:
        """Tell whether a link has shown no sign of a third router since it came up.

        The present neighbours alone would not do, since a lost Hello or a one-way failure may hide
        a router, whose packets then come before its next Hello.
        """
        return interface not in self._shared and len(self.on_link(interface)) <= 1

    def upstream(self, address: Address) -> Neighbor | None:
        """Return the RPF neighbour toward an address, among the LSRs."""
        return self._next_hops.resolve(address).lsr

    def await_old_neighbors(self, served: Collection[str]) -> None:
        """After a restart, defer the RPF and DR choices until the neighbours can have replied.

        Otherwise the first neighbour to reply on an equal-cost route would attract all the trees.
        `served` has the interfaces on which the previous daemon forwarded. Any other LAN may have
        another DR.
        """
        self._next_hops.awaits_neighbors = True
        self._election.served_before = served

    def stop_awaiting(self) -> None:
        """End `await_old_neighbors`, with effect from the next `on_routes_changed`."""
        self._next_hops.awaits_neighbors = False
        self._election.served_before = None

    def start(self) -> None:
        self._hellos.start()

    def stop(self) -> None:
        for interface in self._host.interfaces.values():
            self._send_hello(interface, is_goodbye=True)

    def on_interface_up(self, interface: Interface) -> None:
        # Use a new generation id each time, since routers on a LAN do not see this link go down.
        self._hello_sender.new_generation(interface.name)
        self._links[interface.name] = {}
        if interface.role is Role.EDGE:
            self._election.on_interface_up(interface.name)
            self._follow_pim_setting(interface)
        self._send_hello(interface)
        self._election.elect()

    def on_interface_changed(self, interface: Interface) -> None:
        self._send_hello(interface)
        self._election.elect()

    def on_interface_down(self, interface: Interface) -> None:
        self._hello_sender.forget(interface.name)
        self._shared.discard(interface.name)
        self._with_plain_routers.discard(interface.name)
        self._election.on_interface_down(interface.name)
        self.domain.forget(interface.name)
        self._warned_of.discard(interface.name)
        self._close_pim_lans(interface.name)
        gone = list(self._links.pop(interface.name).values())
        for neighbor in gone:
            self._alive.drop(neighbor)
        for neighbor in gone:
            self._announce(neighbor, Change.DOWN)
        self._election.elect()

    def on_routes_changed(self) -> None:
        self.review_domain()

    def review_domain(self) -> None:
        """Elect again, after a change to the routers that the core leads to."""
        for name, mac, hello in self.domain.take_newcomers():
            if not self._election.is_silent_on(name):
                self._on_hello(self._host.interfaces[name], mac, hello)
        self._election.elect()

    def on_reload(self) -> None:
        self._hello_sender.on_reload()
        self._hellos.start()
        for interface in self._host.interfaces.values():
            self._follow_pim_setting(interface)
        self._send_hellos()
        self._election.elect()

    def on_message(self, interface: Interface, mac: Mac, message: Message) -> None:
        assert isinstance(message, Hello)
        known = self._links[interface.name].get(mac) if interface.role is Role.CORE else None
        if known and known.hello is message and not known.stale:
            self._restart_hold_timer(known)
            return
        if self._election.is_silent_on(interface.name):
            return
        if message.address.version == 4:  # first, since it may start a handover
            self._on_hello(interface, mac, message)
        if lan := self.pim_lans.get((interface.name, message.address.version)):
            if message.address != lan.address:
                lan.on_hello(mac, message)
        elif interface.role is Role.EDGE and message.router_id is None and message.hold_time:
            self._warn_of_pim_router(interface.name, message)

    def _on_hello(self, interface: Interface, mac: Mac, message: Hello) -> None:
        """Handle a Hello for `on_link`, which on an edge has only the routers of this domain."""
        if interface.role is Role.CORE and message.router_id == self._host.router_id:
            if not self._hello_sender.is_ours(message):
                why = f"{message.address} on {interface.name} has our router id"
                self._host.refuse(Drop.BAD_MESSAGE, why)
            return
        link = self._links[interface.name]
        neighbor = link.get(mac)
        if neighbor and (message.hold_time == 0 or not _same_router(neighbor.hello, message)):
            self._remove(neighbor)
            neighbor = None
        if message.hold_time == 0:
            self.domain.forget(interface.name, mac)
            return
        if neighbor is None:
            self._add(interface, Neighbor(interface.name, mac, message))
            return
        before, neighbor.hello = neighbor.hello, message
        self._restart_hold_timer(neighbor)
        is_news = message.link_is_shared and interface.name not in self._shared
        if is_news and interface.role is Role.CORE:
            self._shared.add(interface.name)
            self._narrow_rpf_checks(neighbor)
        if before.mldp_distance != message.mldp_distance:
            self._announce_mldp_change()
        if before.takes_batches != message.takes_batches:
            for subscriber in self._batch_subscribers:
                subscriber()
        if neighbor.stale or before.generation != message.generation:
            neighbor.stale = False
            self._send_hello(interface)
            self._announce(neighbor, Change.RESTARTED)
            return
        if before.priority != message.priority:
            self._election.elect()
        if (before.secondary, before.ipv6) != (message.secondary, message.ipv6):
            for changed in self._address_subscribers:
                changed(interface.name)

    def status_fields(self) -> Row:
        return {"neighbors": len(self.lsrs)}

    def tables(self) -> Mapping[str, Callable[[], Iterable[Row]]]:
        return {"neighbors": self._rows}

    def metrics(self) -> Iterator[Metric]:
        yield Metric(
            "neighbor_up",
            "Whether a neighbouring router's Hellos arrive.",
            self._rows,
            ("interface", "address", "router_id"),
            lambda row: row["state"] == "up",
        )

    def _add(self, interface: Interface, neighbor: Neighbor) -> None:
        link = self._links[interface.name]
        if interface.role is Role.EDGE and not self._in_domain(neighbor):
            if self.domain.keep(interface.name, neighbor.mac, neighbor.hello):
                self._send_hello(interface)  # it may find a way to this router first
            return
        self.domain.forget(interface.name, neighbor.mac)
        for other in list(link.values()):
            if other.hello.address == neighbor.hello.address:  # the same router, with a new MAC
                self._remove(other)
        if len(link) >= self._settings.max_per_interface:
            why = f"{interface.name} has {len(link)} neighbours; raise neighbors.max-per-interface"
            self._host.refuse(Drop.TABLE_FULL, why)
            return
        link[neighbor.mac] = neighbor
        if not neighbor.is_lsrd:
            self._with_plain_routers.add(interface.name)
        if interface.role is Role.CORE and (len(link) > 1 or neighbor.hello.link_is_shared):
            self._shared.add(interface.name)
        if interface.role is Role.EDGE:
            self._election.on_newcomer(interface.name)
        self._restart_hold_timer(neighbor)
        self._send_hello(interface)  # first, or the neighbour would drop the protocols' messages
        self._announce(neighbor, Change.UP)

    def _narrow_rpf_checks(self, only: Neighbor) -> None:
        """Have the entries that accept any sender on a link accept just its one neighbour.

        That is what `in_branch` now gives their trees, for which nothing else has changed.
        """
        # Otherwise an entry may be for an LDP peer that sends no PIM Hellos.
        if all(each.mac == only.mac for each in self._next_hops.routers_on(only.interface)):
            self._host.table.narrow(self.in_branch(only))

    def _announce_mldp_change(self) -> None:
        for changed in self._mldp_subscribers:
            changed()

    def _restart_hold_timer(self, neighbor: Neighbor) -> None:
        if neighbor.hello.hold_time == FOREVER:
            self._alive.drop(neighbor)
        else:
            self._alive.hold(neighbor, neighbor.hello.hold_time)

    def _time_out(self, neighbor: Neighbor) -> None:
        if neighbor.stale or not self._is_lsr(neighbor):
            self._remove(neighbor)
        else:
            neighbor.stale = True
            self._alive.hold(neighbor, self._settings.grace_time)
            self._announce(neighbor, Change.STALE)

    def _remove(self, neighbor: Neighbor) -> None:
        del self._links[neighbor.interface][neighbor.mac]
        if all(each.is_lsrd for each in self.on_link(neighbor.interface)):
            self._with_plain_routers.discard(neighbor.interface)
        self._alive.drop(neighbor)
        self._announce(neighbor, Change.DOWN)

    def _follow_pim_setting(self, interface: Interface) -> None:
        name, configured = interface.name, self._configured.interfaces.get(interface.name)
        if not (configured and configured.pim and interface.role is Role.EDGE):
            self._close_pim_lans(name)
        elif (name, 4) not in self.pim_lans:
            # Neighbours that knew this router already must send their Joins again.
            self._hello_sender.new_generation(name)
            self._election.on_pim_enabled(name)
            for version in 4, 6:
                lan = PimLan(self._host, self._settings, name, version, self._on_pim_router)
                self.pim_lans[name, version] = lan

    def _close_pim_lans(self, interface: str) -> None:
        lans = [self.pim_lans.pop((interface, version), None) for version in (4, 6)]
        for neighbor in [each for lan in lans if lan for each in lan.close()]:
            self._report(neighbor, Change.DOWN)
            for changed in self._pim_subscribers:
                changed(neighbor, Change.DOWN)

    def _on_pim_router(self, lan: PimLan, neighbor: Neighbor, change: Change | None) -> None:
        if change:
            self._report(neighbor, change)
        if change in (Change.UP, Change.RESTARTED):
            self._send_hello(self._host.interfaces[lan.interface])
        self._election.elect()
        for changed in self._pim_subscribers:
            changed(neighbor, change)

    def _warn_of_pim_router(self, interface: str, hello: Hello) -> None:
        if interface not in self._warned_of:
            self._warned_of.add(interface)
            text = (
                f"{hello.address} on {interface} is a PIM router, which may deliver too, or may "
                f"yield to this one; set interfaces.{interface}.pim to make it a neighbour"
            )
            self._host.warn("neighbor", text, neighbor=hello.address, interface=interface)

    def _report(self, neighbor: Neighbor, change: Change) -> None:
        text = f"neighbor {neighbor} is {change}"
        self._host.report("neighbor", text, state=change, **neighbor.about)

    def _announce(self, neighbor: Neighbor, change: Change) -> None:
        if (neighbor.interface, 4) not in self.pim_lans:
            self._report(neighbor, change)
        interface = self._host.interfaces.get(neighbor.interface)
        if interface and interface.role is Role.EDGE:
            self._election.elect()
            for edge_changed in self._edge_subscribers:
                edge_changed()
            return
        self._next_hops.refresh_link(neighbor.interface)
        everyone = (each for link in self._links.values() for each in link.values())
        self.lsrs = tuple(filter(self._is_lsr, everyone))
        # Subscribers get plain PIM routers too, since any router changes whether `in_branch` needs
        # a MAC.
        for changed in self._subscribers:
            changed(neighbor, change)
        self._next_hops.notify()
        if neighbor.hello.mldp_distance is not None:
            self._announce_mldp_change()

    def _is_lsr(self, neighbor: Neighbor) -> bool:
        return neighbor.floods and self._is_on_core(neighbor)

    def _is_on_core(self, neighbor: Neighbor) -> bool:
        return self._host.interfaces[neighbor.interface].role is Role.CORE

    def _in_domain(self, neighbor: Neighbor) -> bool:
        """Tell whether a neighbour on an edge LAN is a router of this domain."""
        hello = neighbor.hello
        if hello.router_id == self._host.router_id:  # this router has two interfaces on the LAN
            return self._hello_sender.is_ours(hello)
        return hello.router_id is not None and hello.router_id in self.domain

    def _rivals(self, edge: str) -> list[Neighbor]:
        return [each for each in self.on_link(edge) if self._in_domain(each)]

    def _send_hellos(self) -> None:
        for interface in self._host.interfaces.values():
            self._send_hello(interface)

    def _send_hello(self, interface: Interface, is_goodbye: bool = False) -> None:
        name = interface.name
        if interface.role is Role.CORE:
            has_plain_router, is_shared = name in self._with_plain_routers, name in self._shared
            link = LinkFacts(interface, self._settings.priority, has_plain_router, is_shared)
        elif self._election.is_silent_on(name):
            self._host.table.plane.lease(name, None)
            return
        else:
            ipv6 = self.pim_lans.get((name, 6))
            has_rivals = self._links[name] or (
                ipv6 and (ipv6.neighbors or self.pim_lans[name, 4].neighbors)
            )
            # Stop forwarding when another router would take over as DR.
            self._host.table.plane.lease(name, self._settings.hold_time if has_rivals else None)
            runs_ipv6 = bool(ipv6 and (interface.ipv6 or ipv6.neighbors))
            priority = self._election.priority(name)
            link = LinkFacts(interface, priority, has_pim=ipv6 is not None, runs_ipv6=runs_ipv6)
        self._hello_sender.send(link, is_goodbye)

    def _rows(self) -> Iterator[Row]:
        for name, link in self._links.items():
            for neighbor in link.values() if (name, 4) not in self.pim_lans else ():
                timed = neighbor in self._alive
                yield self._row(neighbor, self._alive.remaining(neighbor) if timed else None)
        for lan in self.pim_lans.values():
            for neighbor in lan.neighbors.values():
                yield self._row(neighbor, lan.expires(neighbor)) | {"dr": neighbor is lan.dr}

    def _row(self, neighbor: Neighbor, expires: float | None) -> Row:
        hello = neighbor.hello
        return {
            "interface": neighbor.interface,
            "role": str(self._host.interfaces[neighbor.interface].role),
            "router_id": hello.router_id and str(hello.router_id),
            "address": str(hello.address),
            "mac": neighbor.mac.hex(":"),
            "state": "stale" if neighbor.stale else "up",
            "expires": expires and round(expires, 1),
            "priority": hello.priority,
            "dr": None,
        }


def _same_router(before: Hello, now: Hello) -> bool:
    return before is now or (
        before.address == now.address
        and before.router_id == now.router_id
        and before.capabilities | _MAY_CHANGE == now.capabilities | _MAY_CHANGE
        and before.join_attributes == now.join_attributes
    )

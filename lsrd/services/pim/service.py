"""Receives the PIM messages of edges, checks who sent them, and passes them to the right part.

It also supplies `lsrd show pim-joins`, `lsrd show pim-sources` and `lsrd show asserts`.
"""

from collections.abc import Callable, Iterable, Iterator, Mapping

from lsrd.core.backlog import Backlog
from lsrd.core.host import Interface
from lsrd.core.message import Message
from lsrd.core.protocol import RouterContext, RoutingProtocol, Row
from lsrd.forwarding.drops import Drop
from lsrd.forwarding.entry import Address, Flow, Label, Mac, Role
from lsrd.forwarding.plane import Report
from lsrd.services.demand import Demand
from lsrd.services.membership.service import Membership
from lsrd.services.neighbors.early import EarlyMessages
from lsrd.services.neighbors.neighbor import Change, Neighbor
from lsrd.services.neighbors.pim_lan import PimLan
from lsrd.services.neighbors.service import Neighbors
from lsrd.services.pim.asserts import Asserts, Tree
from lsrd.services.pim.downstream import Downstream
from lsrd.services.pim.fragments import Reassembly
from lsrd.services.pim.messages import Assert, JoinPrune, Register, RegisterFragment
from lsrd.services.pim.outbox import JoinPruneOutbox
from lsrd.services.pim.rp import RendezvousPoint
from lsrd.services.pim.settings import PimSettings
from lsrd.services.pim.upstream import Upstream


class Pim(RoutingProtocol):
    name = "pim"
    settings_type = PimSettings

    def __init__(self, router: RouterContext) -> None:
        self._router = router
        self._host = host = router.host
        self._settings = settings = router.settings.section_of(PimSettings)
        self._neighbors = neighbors = router.get(Neighbors)
        self._membership = router.get(Membership)
        self._demand = router.get(Demand)
        self._asserts = router.get(Asserts)
        self._outbox = JoinPruneOutbox(host, settings)
        self._upstream = Upstream(router, self._outbox, self._asserts, self._edge_to_join)
        self._rp = RendezvousPoint(router, self._upstream.update)
        self._downstream: dict[PimLan, Downstream] = {}
        self._reassemblies: dict[PimLan, Reassembly] = {}
        self._early: EarlyMessages[JoinPrune] = EarlyMessages(host)
        self._to_tell: Backlog[tuple[str, Register, Mac]] = Backlog(
            host.clock, lambda each: host.send(*each)
        )
        self._demand.subscribe(self._upstream.update)
        self._asserts.subscribe(self._on_assert_outcome)
        neighbors.subscribe_to_pim_lans(self._on_lans)
        neighbors.subscribe_to_pim_routers(self._on_neighbor)

    def start(self) -> None:
        self._rp.start()
        self._asserts.start()

    def stop(self) -> None:
        # A DR would not register its source again for a minute, so the next daemon needs that Join.
        self._upstream.stop(keeps=self._rp.__contains__)
        self._asserts.stop()

    def on_routes_changed(self) -> None:
        self._rp.review()
        self._asserts.review()
        self._upstream.update_all()

    def on_reload(self) -> None:
        self.on_routes_changed()
        self._upstream.on_reload()

    def on_interface_down(self, interface: Interface) -> None:
        self._asserts.review()

    def on_message(self, interface: Interface, mac: Mac, message: Message) -> None:
        match message:
            case JoinPrune():
                self._on_join_prune(interface, message)
            case Assert():
                self._on_assert(interface, mac, message)
            case Register() | RegisterFragment() if interface.role is Role.EDGE:
                self._on_register(interface, mac, message)

    def on_dropped_packet(self, report: Report) -> None:
        """Look at every report of the data plane, since the packet may be another forwarder's."""
        if report.flow and not isinstance(report.id, Label):
            self._asserts.on_data(report.interface, report.flow)

    def tables(self) -> Mapping[str, Callable[[], Iterable[Row]]]:
        return {
            "pim-joins": self._join_rows,
            "pim-sources": self._rp.rows,
            "asserts": self._asserts.rows,
        }

    def _on_join_prune(self, interface: Interface, message: JoinPrune) -> None:
        lan = self._neighbors.pim_lans.get((interface.name, message.address.version))
        if lan is None:
            why = f"a Join/Prune from {message.address} on the edge interface {interface.name}"
            self._host.refuse(Drop.LABEL_ON_EDGE, f"{why}, which does not have pim: true")
        elif message.address in lan.neighbors:
            self._apply(lan, message)
        elif message.address != lan.address:
            self._early.keep(interface.name, message.address, message)

    def _apply(self, lan: PimLan, message: JoinPrune) -> None:
        if self._is_addressed_to_us(lan, message.upstream):
            self._downstream[lan].on_join_prune(message)
            for join in message.joins:
                self._asserts.on_join(lan.interface, join.tree.plain)
        elif target := lan.owner_of(message.upstream):
            self._upstream.on_overheard(target, message)

    def _is_addressed_to_us(self, lan: PimLan, address: Address) -> bool:
        """On a point-to-point link, all zeros means the other end (RFC 7761, section 4.5)."""
        if address.is_unspecified:
            return len(lan.neighbors) == 1
        interface = self._host.interfaces[lan.interface]
        own = [each.ip for each in (interface.addresses if lan.version == 4 else interface.ipv6)]
        return address in (lan.address, self._host.router_id, *own)

    def _on_assert(self, interface: Interface, mac: Mac, message: Assert) -> None:
        if lan := self._neighbors.pim_lans.get((interface.name, message.address.version)):
            sender = lan.neighbors.get(message.address)
        else:
            sender = self._neighbors.pim_sender(interface.name, mac)
        if sender and sender.hello.address == message.address:
            self._asserts.on_assert(sender, message)
        else:
            self._host.table.count(Drop.NOT_A_NEIGHBOR)

    def _on_register(
        self, interface: Interface, mac: Mac, message: Register | RegisterFragment
    ) -> None:
        edge, rp = interface.name, self._settings.rp_for(message.rp)
        lan = self._neighbors.pim_lans.get((edge, message.rp.version))
        what = f"a Register from {message.address} on {edge}"
        if lan is None:
            if message.rp == rp:  # any other is in transit, and the kernel routes it
                self._host.refuse(Drop.NOT_A_NEIGHBOR, f"{what}, which does not have pim: true")
        elif message.rp != rp:
            why = f"{what} is for the RP {message.rp}, but pim.rp is {rp or 'not set'}"
            self._host.refuse(Drop.WRONG_MODE, why)
            own = self._host.router_id, *self._host.routes.own_addresses(message.rp.version)
            if isinstance(message, Register) and message.rp in own:
                self._host.send(edge, message.stop, mac)  # RFC 7761, section 4.4.2
        else:
            self._relay(edge, mac, message)
            reassemble = self._reassemblies[lan].add
            if register := message if isinstance(message, Register) else reassemble(message):
                self._rp.on_register(edge, mac, register)

    def _relay(self, edge: str, mac: Mac, message: Message) -> None:
        """Pass a Register to the LAN's other routers of this domain, which are the same RP.

        Any of them may be the one whose tree the members are on.
        """
        peers = [each.mac for each in self._neighbors.on_link(edge)]
        for peer in peers if mac not in peers else ():
            self._host.send(edge, message, peer)

    def _tell_of_sources(self, neighbor: Neighbor) -> None:
        """Pass the registered sources to a new router of this domain, which may be elected.

        It would otherwise hear of each only with the DR's next Null-Register, a minute later.
        """
        edge = neighbor.interface
        if any(each.mac == neighbor.mac for each in self._neighbors.on_link(edge)):
            probes = self._rp.null_registers(edge, neighbor.hello.address.version)
            self._to_tell.add((edge, probe, neighbor.mac) for probe in probes)

    def _edge_to_join(self, flow: Flow) -> str | None:
        return self._demand.edge_of(flow) or self._rp.edge_to_join(flow)

    def _on_lans(self) -> None:
        lans = list(self._neighbors.pim_lans.values())
        gone = [lan for lan in self._downstream if lan not in lans]
        new = [lan for lan in lans if lan not in self._downstream]
        for lan in gone:
            self._downstream.pop(lan).clear()
            del self._reassemblies[lan]
            self._membership.set_dr(lan.interface, lan.version, True)
        for lan in new:
            self._downstream[lan] = Downstream(self._router, lan, self._outbox)
            self._reassemblies[lan] = Reassembly(self._host)
            for flow in self._demand.flows_on(lan.interface):
                self._upstream.update(flow)
        for lan in lans:
            is_dr = self._neighbors.is_dr(lan.interface, lan.version)
            self._membership.set_dr(lan.interface, lan.version, is_dr)
        if gone or new:
            self._host.table.plane.set_reporting_edges({lan.interface for lan in lans})

    def _on_neighbor(self, neighbor: Neighbor, change: Change | None) -> None:
        self._upstream.on_neighbor(neighbor, change)
        lan = self._neighbors.pim_lans.get((neighbor.interface, neighbor.hello.address.version))
        if change in (Change.UP, Change.RESTARTED):
            self._tell_of_sources(neighbor)
        if lan and change is Change.UP:
            for message in self._early.take(neighbor):
                self._apply(lan, message)
        elif lan and not lan.neighbors:
            self._downstream[lan].clear()

    def _on_assert_outcome(self, interface: str, tree: Tree) -> None:
        if isinstance(tree, Flow):
            self._upstream.on_assert_outcome(interface, tree)

    def _join_rows(self) -> Iterator[Row]:
        for downstream in self._downstream.values():
            yield from downstream.rows()
        yield from self._upstream.rows()

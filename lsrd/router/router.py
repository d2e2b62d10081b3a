"""A router: its protocols and its forwarding table. It does no I/O and reads no clock."""

from collections import defaultdict
from collections.abc import Callable, Collection, Hashable, Iterable, Iterator, Mapping
from functools import partial

from lsrd.core.codec import is_valid_source
from lsrd.core.host import Host, Interface
from lsrd.core.message import GroupMessage, LsrMessage, Message, Way
from lsrd.core.protocol import RoutingProtocol, Row
from lsrd.errors import BadInput
from lsrd.forwarding.drops import Drop
from lsrd.forwarding.entry import (
    FIRST_LABEL,
    LAST_LABEL,
    LIMITED_BROADCAST,
    Action,
    Address,
    Entry,
    Flow,
    Mac,
    Prefix,
    Role,
    is_forwarded,
)
from lsrd.forwarding.labels import LabelPool
from lsrd.forwarding.plane import Report
from lsrd.oam.ping.lsps import LspLookup
from lsrd.oam.ping.service import Pinger
from lsrd.oam.trace.messages import TraceMessage
from lsrd.oam.trace.service import Tracer
from lsrd.router.settings import Settings
from lsrd.router.tables import drop_rows, interface_rows, tree_rows
from lsrd.services.blac.service import Blac
from lsrd.services.courier import Courier
from lsrd.services.ldp.service import Ldp
from lsrd.services.membership.router_discovery import MulticastRouterDiscovery
from lsrd.services.membership.service import Membership, Mld
from lsrd.services.neighbors.neighbor import Neighbor
from lsrd.services.neighbors.service import Neighbors
from lsrd.services.nexthops.service import NextHops
from lsrd.services.range_check.service import RangeCheck
from lsrd.services.reservations.service import Reservations
from lsrd.trees.joins.service import Joins
from lsrd.trees.mode import Mode, Services, group_ranges, installed_modes
from lsrd.trees.rendezvous.mode import RendezvousRange
from lsrd.trees.restart import Restart

FIXED_AT_START = "router-id", "dataplane", "limits"


class Router:
    """Its host tells it of interfaces, routes, messages and the data plane's reports."""

    def __init__(self, settings: Settings, host: Host) -> None:
        self.settings = settings
        self.host = host
        next_hops = NextHops(host)
        neighbors = Neighbors(host, settings.neighbors, next_hops)
        membership = Membership(host, settings.igmp, settings.mld)
        blac = Blac(host, settings.blac, next_hops, neighbors)
        labels: LabelPool[Hashable] = LabelPool(host.clock, range(FIRST_LABEL, LAST_LABEL + 1))
        joins = Joins(host, next_hops, neighbors, labels)
        groups = group_ranges(settings.groups)
        ldp = Ldp(host, settings.ldp, next_hops, neighbors, labels)
        ldp.may_auto_start = "ldp" not in settings.model_fields_set
        courier = Courier(host, neighbors, ldp, self._on_group_message)
        self.services = Services(
            host, next_hops, neighbors, membership, blac, groups, labels, joins, courier, ldp
        )
        accord = RangeCheck(self.services, lambda: settings.groups)
        self._modes = {
            name: mode(self.services, settings.of_mode(name))
            for name, mode in installed_modes().items()
        }
        self.reservations = Reservations(host, settings, self._is_shared)
        self.tracer = Tracer(self.services, self._modes, self._edges_down)
        self._restart = Restart(
            self.services, self._modes, settings.neighbors, self.on_routes_changed
        )
        self.pinger = Pinger(host, settings.ping, LspLookup(host, ldp, self._modes.values()))
        first = next_hops, neighbors, accord, membership, blac, ldp, joins, *self._modes.values()
        self.protocols: dict[str, RoutingProtocol] = {each.name: each for each in first}
        self.protocols[MulticastRouterDiscovery.name] = MulticastRouterDiscovery(
            host, settings.igmp, settings.mld, membership
        )
        for each in self.reservations, self.tracer, self.pinger, Mld(membership), self._restart:
            self.protocols[each.name] = each
        neighbors.subscribe_to_addresses(self.on_link_addresses_changed)
        self._sources: Mapping[Prefix, str | None] = {}

    def start(self, stale_entries: Iterable[Entry] = ()) -> None:
        """With the entries that the data plane has from an earlier run, if it outlived that."""
        self._restart.adopt(stale_entries)
        for protocol in self.protocols.values():
            protocol.start()

    def stop(self) -> None:
        """Backward, so that labels are released before the Hello that says goodbye."""
        for protocol in reversed(self.protocols.values()):
            protocol.stop()

    def reload(self, settings: Settings) -> None:
        """Take new settings, or raise and change nothing. The host then sees to the interfaces."""
        for key in FIXED_AT_START:
            name = key.replace("-", "_")
            if settings.model_dump(include={name}) != self.settings.model_dump(include={name}):
                raise BadInput(f"{key} cannot change while the router runs; restart it instead")
        if settings.ldp.forwarding != self.settings.ldp.forwarding:
            raise BadInput("ldp.forwarding cannot change while the router runs; restart it instead")
        self.reservations.check_reload(settings)
        self.settings.update_from(settings)
        self.services.ldp.may_auto_start = "ldp" not in settings.model_fields_set
        self.services.set_groups(group_ranges(settings.groups))
        for protocol in self.protocols.values():
            protocol.on_reload()

    def set_interface(self, interface: Interface) -> None:
        """An interface is up, or has changed."""
        before = self.host.interfaces.get(interface.name)
        if before == interface:
            return
        if before and _identity(before) != _identity(interface):
            self.remove_interface(interface.name)
            before = None
        self.host.interfaces[interface.name] = interface
        self._follow_sources()
        self.services.next_hops.refresh()
        if not before:
            text = f"{interface.name} is up ({interface.role})"
            self.host.report("interface", text, state="up", interface=interface.name)
        for protocol in self.protocols.values():
            (protocol.on_interface_changed if before else protocol.on_interface_up)(interface)
        if interface.role is Role.EDGE:  # a source may now live behind it
            self.on_routes_changed(())
        self.services.next_hops.notify()

    def remove_interface(self, name: str) -> None:
        if interface := self.host.interfaces.pop(name, None):
            self.host.report("interface", f"{name} is down", state="down", interface=name)
            self.services.next_hops.refresh()
            for protocol in self.protocols.values():
                protocol.on_interface_down(interface)
            if interface.role is Role.EDGE:
                self.on_routes_changed(())
            self.services.next_hops.notify()

    def on_routes_changed(self, changed: Collection[Prefix] | None = None) -> None:
        """The best routes of these prefixes have changed. None means that any may have."""
        self._follow_sources()
        self.services.next_hops.refresh(changed)
        self.services.ldp.follow_routes(changed)
        for protocol in self.protocols.values():
            protocol.on_routes_changed()
        self.services.next_hops.notify()

    def on_link_addresses_changed(self, interface: str) -> None:
        """An address on this link now belongs to another router, and so may a route's gateway."""
        self.services.next_hops.refresh_link(interface)
        self.on_routes_changed(())

    def on_message(self, name: str, mac: Mac, message: Message) -> None:
        interface = self.host.interfaces.get(name)
        if interface is None:
            return
        if isinstance(message, LsrMessage):
            if interface.role is Role.EDGE:
                self.host.table.count(Drop.LABEL_ON_EDGE)
                return
            if isinstance(message, GroupMessage) and message.way is not Way.NEIGHBOR:
                self.services.courier.on_message(name, message)
                return
            sender = self.services.neighbors.sender(name, mac)
            # On a LAN where we have met only one router, the others' frames pass for its.
            if not sender or not (
                mac == sender.mac or message.is_relayed or message.origin == sender.id
            ):
                self.host.table.count(Drop.NOT_A_NEIGHBOR)
                return
            if isinstance(message, GroupMessage):
                self._on_group_message(message, name, sender)
                return
        if protocol := self.protocols.get(message.protocol):
            protocol.on_message(interface, mac, message)

    def on_report(self, report: Report) -> None:
        entry = self.host.table.get(report.id)
        if report.reason is not Drop.NO_ENTRY or (entry and entry.action is Action.WATCH):
            if entry and (owner := self.protocols.get(entry.owner)):
                owner.on_report(report)
        elif entry is None:
            if mode := self._mode_for(report.flow, report.interface):
                mode.on_report(report)
            else:
                self.host.table.discard(report.id, Drop.NO_ENTRY)

    def status(self) -> Row:
        blac = self.services.blac.address
        return {
            "router_id": str(self.host.router_id),
            "blac": blac and str(blac),
            "interfaces": len(self.host.interfaces),
            "neighbors": len(self.services.neighbors.lsrs),
            "trees": len(self.host.table),
            "relearning": self._restart.is_relearning,
            "labels": len(self.services.labels) + self.services.blac.labels,
        }

    def tables(self) -> dict[str, Callable[[], Iterable[Row]]]:
        """What `lsrd show` can ask for, besides the status."""
        tables: dict[str, Callable[[], Iterable[Row]]] = {
            "interfaces": partial(interface_rows, self.settings, self.services),
            "trees": partial(tree_rows, self.host.table),
            "drops": partial(drop_rows, self.host.table),
        }
        parts: dict[str, list[Callable[[], Iterable[Row]]]] = defaultdict(list)
        for protocol in self.protocols.values():
            for name, rows in protocol.tables().items():
                parts[name].append(rows)
        return tables | {name: partial(_joined, each) for name, each in parts.items()}

    def _on_group_message(
        self, message: GroupMessage, interface: str | None, sender: Neighbor | None = None
    ) -> None:
        if isinstance(message, TraceMessage):  # it must get through where the modes differ, too
            self.tracer.on_trace(message)
        elif (ours := self.services.mode_of(message.group)) == message.mode:
            self._modes[message.mode].on_group_message(message, interface, sender)
        else:
            why = f"{message.group} is {message.mode} at {message.origin}, but {ours} here"
            self.host.refuse(Drop.WRONG_MODE, why)

    def _edges_down(self) -> list[str]:
        edges = (name for name, each in self.settings.interfaces.items() if each.role is Role.EDGE)
        return [name for name in edges if name not in self.host.interfaces]

    def _is_shared(self, group: Address) -> bool:
        return isinstance(self.services.groups.match(group), RendezvousRange)

    def _mode_for(self, flow: Flow | None, interface: str) -> Mode | None:
        if flow is None or not self.host.passes(interface, flow.group):
            return None
        if not (
            is_valid_source(flow.source)
            and (is_forwarded(flow.group) or flow.group == LIMITED_BROADCAST)
        ):
            return None
        return self._modes.get(self.services.mode_of(flow.group) or "")

    def _follow_sources(self) -> None:
        interfaces = self.host.interfaces.values()
        edges = frozenset(each.name for each in interfaces if each.role is Role.EDGE)
        sources = self.host.routes.sources(edges) if edges else {}
        if sources is not self._sources and sources != self._sources:
            self._sources = sources
            self.host.table.plane.set_sources(sources)


def _joined(parts: list[Callable[[], Iterable[Row]]]) -> Iterator[Row]:
    """Several protocols may each have rows of one table."""
    return (row for rows in parts for row in rows())


def _identity(interface: Interface) -> object:
    """When this changes, it is another interface."""
    return interface.index, interface.role, interface.mac, interface.boundary

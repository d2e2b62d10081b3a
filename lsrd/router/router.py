"""Defines `Router`, which builds one router's protocols and dispatches everything to them.

Its host, the daemon or the simulator, calls it with interface and route changes, control messages,
the data plane's reports and users' commands. It does no I/O and reads no clock.
"""

from collections.abc import Callable, Collection, Hashable, Iterable, Mapping
from functools import partial
from itertools import chain
from typing import Any, TypeVar

from lsrd.core.codec import is_valid_source
from lsrd.core.group_range import DENY
from lsrd.core.host import Host, Interface
from lsrd.core.message import GroupMessage, LsrMessage, Message, Way
from lsrd.core.protocol import Answer, Cancel, Command, RoutingProtocol, Row
from lsrd.core.section import Section, suggest
from lsrd.core.settings import RouterSettings
from lsrd.errors import BadInput
from lsrd.forwarding.drops import Drop
from lsrd.forwarding.entry import (
    FIRST_LABEL,
    LAST_LABEL,
    LIMITED_BROADCAST,
    Action,
    Entry,
    Flow,
    Mac,
    Prefix,
    Role,
    is_forwarded,
)
from lsrd.forwarding.labels import LabelPool
from lsrd.forwarding.plane import Report
from lsrd.oam.trace.messages import TraceMessage
from lsrd.oam.trace.service import Tracer
from lsrd.router.config_in_force import config_in_force
from lsrd.router.protocols import protocol_types
from lsrd.router.tables import drop_rows, interface_rows, readiness_rows, tree_rows
from lsrd.services.blac.service import Blac
from lsrd.services.courier import Courier
from lsrd.services.ldp.service import Ldp
from lsrd.services.linkstate.service import LinkState
from lsrd.services.membership.policy import EdgePolicy
from lsrd.services.membership.service import Membership
from lsrd.services.neighbors.neighbor import Neighbor
from lsrd.services.neighbors.service import Neighbors
from lsrd.services.nexthops.service import NextHops
from lsrd.services.pim.asserts import Asserts
from lsrd.services.pim.service import Pim
from lsrd.services.streams.service import StreamMonitor
from lsrd.trees.joins.service import Joins
from lsrd.trees.mode import Mode, Services, formatted_rows, group_ranges
from lsrd.trees.restart import Restart

T = TypeVar("T")
Rows = Callable[[], Iterable[Row]]

FIXED_AT_START = "router-id", "dataplane", "limits"
"""The top-level keys of the config that a reload may not change."""


class ShowOptions(Section):
    """The arguments of `lsrd show`."""

    what: object = None
    group: Prefix | None = None
    """The groups whose `trees` are wanted. The client filters other tables itself."""
    text: bool = False
    """Whether the rows are for people, so that a mode may reword those of its own tables."""


class Router:
    """One router. It is also the `RouterContext` that its services are given.

    With `defers_idle_modes`, a mode that `is_idle_without_a_range` is built only when a group range
    has it, or when its tables are asked for. That saves a large simulation time and memory.
    """

    def __init__(
        self, settings: RouterSettings, host: Host, defers_idle_modes: bool = False
    ) -> None:
        self.settings = settings
        self.host = host
        self.labels: LabelPool[Hashable] = LabelPool(host.clock, range(FIRST_LABEL, LAST_LABEL + 1))
        self.groups, self.default_groups = group_ranges(settings.groups), group_ranges({})
        self.protocols: dict[str, RoutingProtocol] = {}
        self.commands = {"show": Command(ShowOptions, self._show)}
        self._instances: dict[object, Any] = {}
        self._by_class: dict[type, dict[str, Any]] = {}
        self._tables: dict[str, Rows] = {}
        self._sources: Mapping[Prefix, str | None] = {}
        self._defers_idle_modes = defers_idle_modes
        self.services = self._instances[Services] = self._build_services()
        self._modes = self.all_of(Mode)
        self._build_protocols()
        self.get(Asserts).aggregates_of = self._aggregates_of
        self.services.neighbors.subscribe_to_addresses(self.on_link_addresses_changed)

    def get(self, kind: Callable[..., T], /) -> T:
        """Return the router's one instance of a service, and build it if it is the first use."""
        if kind not in self._instances:
            self._instances[kind] = kind(self)
        instance: T = self._instances[kind]
        return instance

    def all_of(self, kind: type[T], /) -> dict[str, T]:
        """Return, by name, the protocols that are instances of a class."""
        if kind not in self._by_class:
            self._by_class[kind] = {}
            self._sort_by_class()
        return self._by_class[kind]

    def start(self, stale_entries: Iterable[Entry] = ()) -> None:
        """Start the protocols. `stale_entries` are an earlier daemon's, from the data plane."""
        self.get(Restart).adopt(stale_entries)
        self.host.table.plane.set_policy(self.get(EdgePolicy).for_plane())
        for protocol in self.protocols.values():
            protocol.start()

    def stop(self) -> None:
        """Stop the protocols, last first, so that labels are released before the final Hello."""
        for protocol in reversed(self.protocols.values()):
            protocol.stop()

    def reload(self, settings: RouterSettings) -> None:
        """Apply new settings, or raise and change nothing. The host then updates the interfaces."""
        for key in FIXED_AT_START:
            name = key.replace("-", "_")
            if settings.model_dump(include={name}) != self.settings.model_dump(include={name}):
                raise BadInput(f"{key} cannot change while the router runs; restart it instead")
        for protocol in self.protocols.values():
            protocol.check_reload(settings)
        self.settings.update_from(settings)
        self.groups = group_ranges(settings.groups)
        self.services.set_groups(self.groups)
        self.get(EdgePolicy).load()
        self.host.table.plane.set_policy(self.get(EdgePolicy).for_plane())
        self._build_protocols()
        for protocol in self.protocols.values():
            protocol.on_reload()

    def command(
        self, name: str, parse: Callable[[type[Section]], Section], done: Answer, progress: Answer
    ) -> Cancel | None:
        """Carry out one of `commands`, or raise `Failure`. Return a way to cancel it, if any.

        `parse` validates the user's arguments as the type that it is given. `done` gets the result,
        at once or later, and `progress` gets any lines that come before the result.
        """
        command = self.commands[name]
        return command.run(parse(command.options_type), done, progress)

    def set_interface(self, interface: Interface) -> None:
        """Tell the protocols that an interface has come up or has changed."""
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
        """Tell the protocols that an interface has gone down, if it was up."""
        if interface := self.host.interfaces.pop(name, None):
            self.host.report("interface", f"{name} is down", state="down", interface=name)
            self.services.next_hops.refresh()
            for protocol in self.protocols.values():
                protocol.on_interface_down(interface)
            if interface.role is Role.EDGE:
                self.on_routes_changed(())
            self.services.next_hops.notify()

    def on_routes_changed(self, changed: Collection[Prefix] | None = None) -> None:
        """Handle a change to the best routes of these prefixes. None means any prefix."""
        self._follow_sources()
        self.services.next_hops.refresh(changed)
        self.services.ldp.follow_routes(changed)
        for protocol in self.protocols.values():
            protocol.on_routes_changed()
        self.services.next_hops.notify()

    def on_link_addresses_changed(self, interface: str) -> None:
        """Resolve next hops again, because an address on this link has moved to another router."""
        self.services.next_hops.refresh_link(interface)
        self.on_routes_changed(())

    def on_message(self, name: str, mac: Mac, message: Message) -> None:
        """Check the sender of a control message from the interface `name`, and dispatch it."""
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
            # On a link with one known neighbour, `sender` is that neighbour whatever the MAC.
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
        """Pass a data plane's report to the entry's owner, or a miss to the group's mode."""
        self.get(Pim).on_dropped_packet(report)
        arrival = self.host.interfaces.get(report.interface)
        if arrival and arrival.role is Role.EDGE and report.reason is not Drop.NO_ENTRY:
            return  # only an Assert has a use for it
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
        """Return the fields of `lsrd show status`, apart from those of the host."""
        status: Row = {
            "router_id": str(self.host.router_id),
            "interfaces": len(self.host.interfaces),
        }
        for protocol in self.protocols.values():
            status |= protocol.status_fields()
        labels = len(self.labels) + self.services.blac.labels
        return status | {"trees": len(self.host.table), "labels": labels}

    def tables(self) -> dict[str, Rows]:
        """Return, by name, the function that yields each table's rows for `lsrd show`."""
        if self._defers_idle_modes:
            self._defers_idle_modes = False
            self._build_protocols()
        return self._tables_so_far()

    def show(self, what: str, group: Prefix | None = None, text: bool = False) -> Any:
        """Return the status, the config or a table's rows. `ShowOptions` explains the arguments.

        Only `trees` is an iterator. It is slow to produce, and stays valid while the router runs.
        """
        if what == "status":
            return {**self.status(), **self.host.status_fields()}
        if what == "config":
            return config_in_force(self.settings)
        if what == "trees":
            return tree_rows(self.host.table, self.get(StreamMonitor), group)
        if not (rows := self._tables_so_far().get(what) or self.tables().get(what)):
            known = "status", "config", *self.tables()
            raise BadInput(f'there is no table "{what}"; {suggest(what, known)}')
        return list(formatted_rows(what, rows()) if text else rows())

    def _tables_so_far(self) -> dict[str, Rows]:
        """Return the tables of the protocols that have been built."""
        if not (tables := self._tables):
            tables["interfaces"] = partial(interface_rows, self.settings, self.services)
            tables["trees"] = partial(tree_rows, self.host.table, self.get(StreamMonitor))
            tables["drops"] = partial(drop_rows, self.host.table)
            tables["readiness"] = partial(readiness_rows, self.protocols.values())
            tables |= self.host.tables
            for protocol in self.protocols.values():
                for name, rows in protocol.tables().items():
                    tables[name] = partial(_both, tables[name], rows) if name in tables else rows
        return tables

    def _build_protocols(self) -> None:
        """Build the protocols that are due and do not exist yet.

        A deferred mode misses `start` and the events so far, on which it would have done nothing.
        """
        in_use = {each.mode for each in self.services.ranges}
        self.protocols = {}
        for kind in protocol_types():
            if issubclass(kind, Mode) and kind not in self._instances:
                is_idle = kind.is_idle_without_a_range and kind.name not in in_use
                if is_idle and self._defers_idle_modes:
                    continue
                self._instances[kind] = kind(self.services, self.settings.section_named(kind.name))
            protocol = self.protocols[kind.name] = self.get(kind)
            self.commands |= protocol.control_commands()
        self._sort_by_class()
        self._tables = {}

    def _sort_by_class(self) -> None:
        for kind, found in self._by_class.items():
            found.clear()
            found |= {name: each for name, each in self.protocols.items() if isinstance(each, kind)}

    def _build_services(self) -> Services:
        """Build the services that modes use. Each is then told of neighbours in this order."""
        host, get = self.host, self.get
        lower = get(NextHops), get(Neighbors), get(Membership), get(Blac)
        joins, ldp = get(Joins), get(Ldp)
        courier = Courier(host, get(Neighbors), ldp, self._on_group_message)
        return Services(host, *lower, self.groups, self.labels, joins, courier, ldp, get(LinkState))

    def _show(self, options: ShowOptions, done: Answer, _progress: Answer) -> None:
        done(self.show(str(options.what), options.group, options.text))

    def _on_group_message(
        self, message: GroupMessage, interface: str | None, sender: Neighbor | None = None
    ) -> None:
        if isinstance(message, TraceMessage):  # a trace must also work where the modes differ
            self.get(Tracer).on_trace(message)
        elif (ours := self.services.mode_of(message.group)) == DENY:
            self.host.table.count(Drop.DENIED)
        elif ours == message.mode:
            self._modes[message.mode].on_group_message(message, interface, sender)
        else:
            why = f"{message.group} is {message.mode} at {message.origin}, but {ours} here"
            self.host.refuse(Drop.WRONG_MODE, why)

    def _mode_for(self, flow: Flow | None, interface: str) -> Mode | None:
        """Return the mode that handles a packet without an entry, or None to discard the packet."""
        if flow is None or not self.host.passes(interface, flow.group):
            return None
        is_routed = is_forwarded(flow.group) or flow.group == LIMITED_BROADCAST
        if not (is_routed and is_valid_source(flow.source)):
            return None
        return self._modes.get(self.services.mode_of(flow.group) or "")

    def _aggregates_of(self, flow: Flow) -> Iterable[Entry]:
        mode = self._modes.get(self.services.mode_of(flow.group) or "")
        return mode.feed_of(flow).entries if mode else ()

    def _follow_sources(self) -> None:
        """Tell the data plane which source prefixes lie behind which edge interfaces."""
        interfaces = self.host.interfaces.values()
        edges = frozenset(each.name for each in interfaces if each.role is Role.EDGE)
        sources = self.host.routes.sources(edges) if edges else {}
        if sources is not self._sources and sources != self._sources:
            self._sources = sources
            self.host.table.plane.set_sources(sources)


def _both(first: Rows, second: Rows) -> Iterable[Row]:
    """Join the rows of two protocols that have a table of the same name."""
    return chain(first(), second())


def _identity(interface: Interface) -> object:
    """Return the attributes whose change counts as the interface going down and coming up again."""
    return interface.index, interface.role, interface.mac, interface.boundary

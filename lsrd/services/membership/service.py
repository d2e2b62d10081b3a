"""Runs a querier on each edge interface, and tells the modes which groups and sources hosts want.

The service ignores joins beyond a scope boundary, and joins that name no source for a
source-specific group. It supplies `lsrd show groups`.
"""

from collections.abc import Callable, Iterable, Iterator, Mapping

from lsrd.core.host import Interface
from lsrd.core.message import Message
from lsrd.core.protocol import RouterContext, RoutingProtocol, Row
from lsrd.core.scopes import crosses_boundary
from lsrd.forwarding.entry import Address, Flow, Mac, Role, is_forwarded
from lsrd.services.membership.group import FilterMode, GroupState, in_order
from lsrd.services.membership.messages import Query, Record, RecordType, Report, native_version
from lsrd.services.membership.querier import IgnoreReason, Querier
from lsrd.services.membership.settings import IgmpSettings, MldSettings
from lsrd.services.membership.timer_values import TimerValues


class Membership(RoutingProtocol):
    """IGMP runs on every edge.

    MLD starts when an edge has an IPv6 address, or receives an MLD message.
    """

    name = "igmp"
    settings_type = IgmpSettings

    def __init__(self, router: RouterContext) -> None:
        self._host = router.host
        section = router.settings.section_of
        self._settings = {4: section(IgmpSettings), 6: section(MldSettings)}
        self._applied = {family: each.model_copy() for family, each in self._settings.items()}
        self._links: dict[int, dict[str, Querier]] = {4: {}, 6: {}}
        """The queriers, by IP version and then by interface."""
        self._had_mld: set[str] = set()
        """The interfaces on which MLD ran earlier. Listeners there will not report again until
        queried."""
        self._subscribers: list[Callable[[Address], None]] = []
        self._mld_subscribers: list[Callable[[Interface], None]] = []
        self._warned_of: set[str] = set()
        """The interfaces that have had a warning about a join without a source."""
        self._source_specific: list[Callable[[Address], bool]] = []

    @property
    def response_interval(self) -> float:
        """The longest that a host may take to answer a query from this router."""
        return max(TimerValues(each).response_interval for each in self._settings.values())

    def subscribe(self, callback: Callable[[Address], None]) -> None:
        """Call back with a group whenever its membership on some interface may have changed."""
        self._subscribers.append(callback)

    def subscribe_to_mld(self, callback: Callable[[Interface], None]) -> None:
        """Call back with an interface whenever MLD starts on it."""
        self._mld_subscribers.append(callback)

    def require_sources(self, applies_to: Callable[[Address], bool]) -> None:
        """Ignore joins that name no source (RFC 4604), for the groups that `applies_to` accepts."""
        self._source_specific.append(applies_to)

    def resume_mld(self, interfaces: Iterable[str]) -> None:
        """Start MLD on these interfaces once they are up.

        The previous daemon had listeners there.
        """
        self._had_mld.update(interfaces)

    def interfaces_requesting(self, flow: Flow) -> list[str]:
        """Return the interfaces on which a host has named the flow's source."""
        return [name for name, group in self._states(flow.group) if flow.source in group.requested]

    def interfaces_wanting(self, flow: Flow) -> list[str]:
        """Return the interfaces whose source filter, in either mode, lets the flow through."""
        return [name for name, group in self._states(flow.group) if group.wants(flow.source)]

    def interfaces_in(self, group: Address) -> list[str]:
        """Return the interfaces that have a listener for the group, from any source."""
        return [name for name, _ in self._states(group)]

    def groups(self) -> list[Address]:
        """Return the groups that have a listener on some interface."""
        return in_order({group for _, link in self._queriers() for group in link.groups})

    def sources(self, group: Address) -> list[Address]:
        """Return the sources of a group that hosts have named, on any interface."""
        return in_order({source for _, state in self._states(group) for source in state.requested})

    def querier(self, interface_name: str, family: int = 4) -> Address | None:
        """Return the address of the querier on an edge interface that is up, or else None."""
        link = self.link(interface_name, family)
        return link.elected if link else None

    def link(self, interface_name: str, family: int) -> Querier | None:
        """Return the state of IGMP or MLD on an interface, if it runs there."""
        return self._links[family].get(interface_name)

    def on_interface_up(self, interface: Interface) -> None:
        if interface.role is Role.EDGE:
            self._querier_on(interface, 4)
            if interface.ipv6 or interface.name in self._had_mld:
                self._querier_on(interface, 6)

    def on_interface_changed(self, interface: Interface) -> None:
        for links in self._links.values():
            if link := links.get(interface.name):
                link.on_interface_changed(interface)
        self.on_interface_up(interface)

    def on_interface_down(self, interface: Interface) -> None:
        if interface.name in self._links[6]:
            self._had_mld.add(interface.name)
        gone = [links.pop(interface.name, None) for links in self._links.values()]
        for link in filter(None, gone):
            link.stop()

    def on_reload(self) -> None:
        for family, settings in self._settings.items():
            if settings != self._applied[family]:
                self._applied[family] = settings.model_copy()
                for link in self._links[family].values():
                    link.on_reload()

    def on_message(self, interface: Interface, mac: Mac, message: Message) -> None:
        assert isinstance(message, Query | Report)
        if interface.name not in self._links[4]:
            return
        link = self._querier_on(interface, message.address.version)
        if isinstance(message, Query):
            link.on_query(message)
            return
        for record in message.records:
            if is_forwarded(record.group):
                self._on_record(interface, link, record, message.version)

    def tables(self) -> Mapping[str, Callable[[], Iterable[Row]]]:
        return {"groups": self._rows}

    def _querier_on(self, interface: Interface, family: int) -> Querier:
        links = self._links[family]
        if interface.name not in links:
            settings = self._settings[family]
            links[interface.name] = Querier(self._host, settings, interface, self._notify)
            links[interface.name].start()
            for callback in self._mld_subscribers if family == 6 else ():
                callback(interface)
        return links[interface.name]

    def _queriers(self) -> Iterator[tuple[str, Querier]]:
        return (each for links in self._links.values() for each in links.items())

    def _states(self, group: Address) -> Iterator[tuple[str, GroupState]]:
        for name, link in self._links[group.version].items():
            if state := link.groups.get(group):
                yield name, state

    def _on_record(self, interface: Interface, link: Querier, record: Record, version: int) -> None:
        group = record.group
        is_leave = record.type is RecordType.TO_IN and not record.sources
        any_source = version < 3 or record.type in (RecordType.IS_EX, RecordType.TO_EX)
        if is_leave:
            link.ignored.drop(group)
        if not crosses_boundary(group, interface.boundary):
            if not is_leave:
                link.ignored.add(group, IgnoreReason.BOUNDARY)
        elif not (any_source and any(each(group) for each in self._source_specific)):
            link.on_record(record, version)
        elif not is_leave:
            link.ignored.add(group, IgnoreReason.NEEDS_SOURCE)
            if interface.name not in self._warned_of:
                self._warned_of.add(interface.name)
                why = "names no source, which its mode needs; such joins are ignored"
                self._host.warn("igmp", f"{interface.name}: a join of {group} {why}")

    def _notify(self, group: Address) -> None:
        for callback in self._subscribers:
            callback(group)

    def _rows(self) -> Iterator[Row]:
        for name, link in self._queriers():
            for address in in_order(link.groups):
                group = link.groups[address]
                listed = group.requested if group.mode is FilterMode.INCLUDE else group.excluded
                yield {
                    "interface": name,
                    "group": str(address),
                    "mode": group.mode.value,
                    "sources": [str(source) for source in in_order(listed)],
                    "version": native_version(group.version, address),
                    "expires": round(group.remaining, 1),
                }


class Mld(RoutingProtocol):
    """Passes MLD messages to `Membership`.

    It exists so that `lsrd debug mld` has a protocol of that name.
    """

    name = "mld"
    settings_type = MldSettings

    def __init__(self, router: RouterContext) -> None:
        self._membership = router.get(Membership)

    def on_message(self, interface: Interface, mac: Mac, message: Message) -> None:
        self._membership.on_message(interface, mac, message)

"""Tells the modes which groups and sources are wanted on each edge interface.

It runs a querier on each edge to hear the hosts, and is told of the Joins of PIM routers there. All
of them pass the edge's policy first, so a mode never sees a join that is forbidden, and cannot tell
a mapped source from one that a host has named. The service supplies `lsrd show groups`.
"""

from collections.abc import Callable, Iterable, Iterator, Mapping
from typing import NamedTuple

from lsrd.core.host import Interface
from lsrd.core.message import Message
from lsrd.core.protocol import Metric, RouterContext, RoutingProtocol, Row
from lsrd.forwarding.entry import Address, Flow, Mac, Role, is_forwarded
from lsrd.services.membership.group import FilterMode, GroupState, in_order
from lsrd.services.membership.messages import Query, Report, native_version
from lsrd.services.membership.policy import EdgePolicy, Refusal
from lsrd.services.membership.querier import Querier
from lsrd.services.membership.settings import IgmpSettings, MldSettings
from lsrd.services.membership.timer_values import TimerValues
from lsrd.services.membership.tracking import HostId


class RouterJoins(NamedTuple):
    """What the PIM routers on one edge, or the programs on this router, want of one group."""

    any_source: bool = False
    """Whether there is a (*, G) Join."""
    sources: frozenset[Address] = frozenset()
    """The sources that have an (S, G) Join."""
    pruned: frozenset[Address] = frozenset()
    """The sources that have an (S, G, rpt) Prune."""

    @property
    def excluded(self) -> frozenset[Address]:
        return self.pruned

    def wants(self, source: Address) -> bool:
        return source in self.sources or (self.any_source and source not in self.pruned)


class Membership(RoutingProtocol):
    """IGMP runs on every edge that is not `upstream`.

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
        self._query_subscribers: list[Callable[[Interface, Query], None]] = []
        self._config = router.settings
        self.policy = router.get(EdgePolicy)
        self._rules: dict[str, object] = {}
        """By edge interface, the parts of the config that were last applied to its memberships."""
        self._joins: dict[Address, dict[str, RouterJoins]] = {}
        """What PIM routers ask for, by group and then by interface."""
        self._admitted: dict[Address, dict[str, RouterJoins]] = {}
        """The part of `_joins` that the policy allows."""
        self._not_dr: set[tuple[str, int]] = set()
        self._withheld: set[tuple[str, Flow]] = set()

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

    def subscribe_to_upstream_queries(self, callback: Callable[[Interface, Query], None]) -> None:
        """Call back with each query that arrives on an `upstream` edge."""
        self._query_subscribers.append(callback)

    def require_sources(self, applies_to: Callable[[Address], bool]) -> None:
        """Ignore joins that name no source (RFC 4604), for the groups that `applies_to` accepts."""
        self.policy.require_sources(applies_to)

    def needs_source(self, group: Address) -> bool:
        """Tell whether the group's mode can serve only joins that name a source."""
        return self.policy.needs_source(group)

    def set_joins(self, interface: str, group: Address, joins: RouterJoins | None) -> None:
        """Set what the PIM routers on an edge have joined. A refusal is counted at each call."""
        _put(self._joins, group, interface, joins)
        if joins:
            self.policy.count(self.policy.join_refusal(interface, group))
        self._admit_joins(interface, group)

    def set_dr(self, interface: str, version: int, is_dr: bool) -> None:
        """Say whether this router serves an edge's hosts. PIM Joins are served in either case."""
        if is_dr == ((interface, version) in self._not_dr):
            self._not_dr ^= {(interface, version)}
            link = self.link(interface, version)
            for group in in_order(link.groups if link else ()):
                self._notify(group)

    def withhold(self, interface: str, flow: Flow, is_withheld: bool) -> None:
        """Say whether an edge must not get a stream, because this router has lost an Assert."""
        if is_withheld != ((interface, flow) in self._withheld):
            self._withheld ^= {(interface, flow)}
            self._notify(flow.group)

    def refusal(self, interface: str, group: Address) -> Refusal | None:
        """Return why a join of the group on an interface is being ignored, if one is."""
        link = self.link(interface, group.version)
        if link and (reason := link.ignored.reason(group)):
            return reason
        joins = self._joins.get(group, {}).get(interface)
        return self.policy.join_refusal(interface, group, joins.any_source) if joins else None

    def resume_mld(self, interfaces: Iterable[str]) -> None:
        """Start MLD on these interfaces once they are up.

        The previous daemon had listeners there.
        """
        self._had_mld.update(interfaces)

    def interfaces_requesting(self, flow: Flow) -> list[str]:
        """Return the interfaces on which a member has named the flow's source."""
        states = self._states(flow.group)
        return self._served(flow, (name for name, each in states if flow.source in each.sources))

    def interfaces_wanting(self, flow: Flow) -> list[str]:
        """Return the interfaces whose source filter, in either mode, lets the flow through."""
        states = self._states(flow.group)
        return self._served(flow, (name for name, each in states if each.wants(flow.source)))

    def interfaces_in(self, group: Address) -> list[str]:
        """Return the interfaces that have a member of the group, from any source."""
        return list(dict.fromkeys(name for name, _ in self._states(group)))

    def interfaces_wanting_any(self, group: Address) -> list[str]:
        """Return the interfaces that have a member of the group that names no source."""
        return list(dict.fromkeys(name for name, each in self._states(group) if each.any_source))

    def groups(self) -> list[Address]:
        """Return the groups that have a member on some interface."""
        served = (
            link
            for version, links in self._links.items()
            for name, link in links.items()
            if (name, version) not in self._not_dr
        )
        return in_order({*self._admitted, *(group for link in served for group in link.groups)})

    def sources(self, group: Address) -> list[Address]:
        """Return the sources of a group that members have named, on any interface."""
        return in_order({source for _, state in self._states(group) for source in state.sources})

    def excluded_sources(self, group: Address) -> list[Address]:
        """Return the sources of a group that members do not want, on any interface."""
        return in_order({source for _, each in self._states(group) for source in each.excluded})

    def querier(self, interface_name: str, family: int = 4) -> Address | None:
        """Return the address of the querier on an edge interface that is up, or else None."""
        link = self.link(interface_name, family)
        return link.elected if link else None

    def link(self, interface_name: str, family: int) -> Querier | None:
        """Return the state of IGMP or MLD on an interface, if it runs there."""
        return self._links[family].get(interface_name)

    def on_interface_up(self, interface: Interface) -> None:
        edge = self._config.interfaces.get(interface.name)
        if edge and interface.role is edge.role is Role.EDGE and not edge.upstream:
            self._rules.setdefault(interface.name, self._rules_of(interface.name))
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
        self._rules.pop(interface.name, None)
        gone = [links.pop(interface.name, None) for links in self._links.values()]
        for link in filter(None, gone):
            link.stop()

    def on_reload(self) -> None:
        for name, interface in self._host.interfaces.items():
            if self.policy.settings_of(name).upstream:
                self.on_interface_down(interface)
            elif name not in self._rules:
                self.on_interface_up(interface)
        for name, before in self._rules.items():
            self._rules[name] = now = self._rules_of(name)
            for links in self._links.values() if now != before else ():
                if link := links.get(name):
                    link.apply_policy()
        for group, by_interface in list(self._joins.items()):
            for name in list(by_interface):
                if self._admit_joins(name, group):
                    self.policy.count(self.policy.join_refusal(name, group))
        for family, settings in self._settings.items():
            if settings != self._applied[family]:
                self._applied[family] = settings.model_copy()
                for link in self._links[family].values():
                    link.on_reload()

    def on_message(self, interface: Interface, mac: Mac, message: Message) -> None:
        assert isinstance(message, Query | Report)
        if isinstance(message, Query) and self.policy.settings_of(interface.name).upstream:
            for callback in self._query_subscribers:
                callback(interface, message)
        if interface.name not in self._links[4]:
            return
        link = self._querier_on(interface, message.address.version)
        if isinstance(message, Query):
            link.on_query(message)
            return
        for record in message.records:
            if is_forwarded(record.group):
                link.on_record(HostId(message.address, mac), record, message.version)

    def tables(self) -> Mapping[str, Callable[[], Iterable[Row]]]:
        return {"groups": self._rows}

    def metrics(self) -> Iterator[Metric]:
        yield Metric(
            "groups",
            "Groups that hosts have joined by IGMP or MLD.",
            lambda: ({"interface": name, "querier": link} for name, link in self._queriers()),
            ("interface",),
            lambda row: len(row["querier"].groups),
        )

    def _querier_on(self, interface: Interface, family: int) -> Querier:
        links = self._links[family]
        if interface.name not in links:
            settings = self._settings[family]
            link = Querier(self._host, settings, self.policy, interface, self._notify)
            links[interface.name] = link
            link.start()
            for callback in self._mld_subscribers if family == 6 else ():
                callback(interface)
        return links[interface.name]

    def _queriers(self) -> Iterator[tuple[str, Querier]]:
        return (each for links in self._links.values() for each in links.items())

    def _states(self, group: Address) -> Iterator[tuple[str, GroupState | RouterJoins]]:
        """Yield what each interface wants. One with both hosts and PIM routers comes twice."""
        for name, link in self._links[group.version].items():
            if (state := link.groups.get(group)) and (name, group.version) not in self._not_dr:
                yield name, state
        if self._admitted:
            yield from self._admitted.get(group, {}).items()

    def _served(self, flow: Flow, interfaces: Iterable[str]) -> list[str]:
        names = dict.fromkeys(interfaces)
        return [name for name in names if not (self._withheld and (name, flow) in self._withheld)]

    def _rules_of(self, interface: str) -> object:
        """Return the parts of the config that decide what becomes of a host's report."""
        edge, config = self.policy.settings_of(interface), self._config
        return edge.allow_joins, edge.immediate_leave, config.groups, config.ssm_map

    def _admit_joins(self, interface: str, group: Address) -> bool:
        """Apply the policy to the PIM Joins of a group. Return True if the result has changed."""
        joins = self._joins.get(group, {}).get(interface)
        if joins is None or self.policy.join_refusal(interface, group):
            joins = None
        elif joins.any_source:
            mapped = frozenset(self.policy.mapped_sources(group))
            if mapped or self.policy.needs_source(group):
                joins = RouterJoins(sources=joins.sources | (mapped - joins.pruned))
        before = self._admitted.get(group, {}).get(interface)
        _put(self._admitted, group, interface, joins)
        if has_changed := before != self._admitted.get(group, {}).get(interface):
            self._notify(group)
        return has_changed

    def _notify(self, group: Address) -> None:
        for callback in self._subscribers:
            callback(group)

    def _rows(self) -> Iterator[Row]:
        for name, link in self._queriers():
            for address in in_order(link.groups):
                group = link.groups[address]
                listed = group.excluded if group.any_source else group.sources
                version, expires = native_version(group.version, address), round(group.remaining, 1)
                yield _row(name, address, group.any_source, listed, version, expires)
        for address in in_order(self._admitted):
            for name, joins in self._admitted[address].items():
                listed = joins.pruned - joins.sources if joins.any_source else joins.sources
                origin = "pim" if name in self._config.interfaces else "local"
                yield _row(name, address, joins.any_source, listed, origin, None)


def _row(
    interface: str,
    group: Address,
    any_source: bool,
    listed: Iterable[Address],
    version: int | str,
    expires: float | None,
) -> Row:
    return {
        "interface": interface,
        "group": str(group),
        "mode": (FilterMode.EXCLUDE if any_source else FilterMode.INCLUDE).value,
        "sources": [str(source) for source in in_order(listed)],
        "version": version,
        "expires": expires,
    }


def _put(
    table: dict[Address, dict[str, RouterJoins]],
    group: Address,
    interface: str,
    joins: RouterJoins | None,
) -> None:
    """Set an interface's joins in a table by group, or remove them if they ask for nothing."""
    if joins and (joins.any_source or joins.sources):
        table.setdefault(group, {})[interface] = joins
    elif table.get(group, {}).pop(interface, None) and not table[group]:
        del table[group]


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

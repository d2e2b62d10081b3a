"""Asks each `upstream` edge for the streams that this router wants from behind it.

There the router is an IGMP and MLD host, like the upstream side of a proxy (RFC 4605). It names the
sources that `Demand` lists. It asks for every source of a group that one of its own members wants
from any source, since it cannot know where those sources are. It supplies `lsrd show upstream`.
"""

from collections.abc import Callable, Iterable, Iterator, Mapping

from lsrd.core.backlog import Backlog
from lsrd.core.host import Interface
from lsrd.core.protocol import RouterContext, RoutingProtocol, Row
from lsrd.forwarding.entry import Address, Flow, is_forwarded
from lsrd.services.demand import Demand
from lsrd.services.membership.group import FilterMode, in_order
from lsrd.services.membership.host_side import EVERYTHING, NOTHING, HostSide, Reception
from lsrd.services.membership.messages import Query, native_version
from lsrd.services.membership.service import Membership
from lsrd.services.membership.settings import IgmpSettings, MldSettings
from lsrd.services.neighbors.service import Neighbors


class Upstream(RoutingProtocol):
    name = "upstream"

    def __init__(self, router: RouterContext) -> None:
        self._host = router.host
        section = router.settings.section_of
        self._settings = {4: section(IgmpSettings), 6: section(MldSettings)}
        self._membership = router.get(Membership)
        self._neighbors = router.get(Neighbors)
        self._demand = router.get(Demand)
        self._edges: dict[str, dict[int, HostSide]] = {}
        """The `upstream` edges that are up, by name and then by IP version."""
        self._demanded: dict[Address, dict[Address, str]] = {}
        """By group and source, the edge from which each stream is wanted."""
        self._reviews = Backlog(self._host.clock, self._update)
        self._demand.subscribe(self._on_demand)
        self._membership.subscribe(self._update)
        self._membership.subscribe_to_upstream_queries(self._on_query)
        self._neighbors.subscribe_to_lans(self._review)

    def stop(self) -> None:
        for name in list(self._edges):
            self._leave(name)

    def on_interface_up(self, interface: Interface) -> None:
        if self._membership.policy.settings_of(name := interface.name).upstream:
            sections = self._settings.items()
            self._edges[name] = {v: HostSide(self._host, each, name) for v, each in sections}
            self._review()

    def on_interface_down(self, interface: Interface) -> None:
        for side in self._edges.pop(interface.name, {}).values():
            side.stop()

    def on_reload(self) -> None:
        for name, interface in self._host.interfaces.items():
            if name not in self._edges:
                self.on_interface_up(interface)
            elif not self._membership.policy.settings_of(name).upstream:
                self._leave(name)
        self._review()

    def tables(self) -> Mapping[str, Callable[[], Iterable[Row]]]:
        return {"upstream": self._rows}

    def _leave(self, name: str) -> None:
        for side in self._edges.pop(name).values():
            side.leave_all()

    def _on_query(self, interface: Interface, query: Query) -> None:
        if sides := self._edges.get(interface.name):
            sides[query.address.version].on_query(query)

    def _on_demand(self, flow: Flow) -> None:
        sources = self._demanded.pop(flow.group, {})
        sources.pop(flow.source, None)
        if edge := self._demand.edge_of(flow):
            sources[flow.source] = edge
        if sources:
            self._demanded[flow.group] = sources
        self._update(flow.group)

    def _review(self) -> None:
        if self._edges:
            sides = (side for each in self._edges.values() for side in each.values())
            asked = (group for side in sides for group in side.groups)
            self._reviews.add([*asked, *self._demanded, *self._membership.groups()])

    def _update(self, group: Address) -> None:
        for name, sides in self._edges.items():
            sides[group.version].listen(group, self._reception(name, group))

    def _reception(self, edge: str, group: Address) -> Reception:
        if not is_forwarded(group) or self._membership.policy.send_refusal(edge, group):
            return NOTHING
        lans = self._membership.interfaces_wanting_any(group)
        if any(lan != edge and lan in self._neighbors.lans for lan in lans):
            return EVERYTHING
        demanded = self._demanded.get(group, {})
        return Reception(sources=frozenset(each for each in demanded if demanded[each] == edge))

    def _rows(self) -> Iterator[Row]:
        for name, sides in self._edges.items():
            for side in sides.values():
                for group in in_order(side.groups):
                    any_source, sources = side.groups[group]
                    yield {
                        "interface": name,
                        "group": str(group),
                        "mode": (FilterMode.EXCLUDE if any_source else FilterMode.INCLUDE).value,
                        "sources": [str(source) for source in in_order(sources)],
                        "version": native_version(side.version, group),
                    }

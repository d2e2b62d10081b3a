"""Derives an edge router's entries and Joins for each group, from its members, sources and Joins.

As an ingress, the router has an (S, G) entry with the bits of the routers that want the stream. As
an egress, it has a (*, G) entry for the members that name no source, and an (S, G) entry for each
source that a member names or excludes. None of these entries names a core interface.
"""

from collections.abc import Iterable
from dataclasses import replace
from functools import partial
from ipaddress import IPv4Address

from lsrd.core.backlog import Backlog
from lsrd.core.by_group import ByGroup
from lsrd.core.quota import Client, Quota, lan_client, peer_client
from lsrd.forwarding.drops import Drop
from lsrd.forwarding.entry import BIER, Address, AnySource, Branch, Entry, Flow, InBranch
from lsrd.modes.bier.advertisement import bit_of
from lsrd.modes.bier.bift import Bifts
from lsrd.modes.bier.domain import Domain
from lsrd.modes.bier.downstream import Downstream
from lsrd.modes.bier.settings import NAME, BierSettings
from lsrd.modes.bier.sources import Location, Sources
from lsrd.modes.bier.upstream import Tree, Upstream
from lsrd.trees.local_sources import LocalSources
from lsrd.trees.mode import Feed, Services

_FROM_BIER = (InBranch(BIER),)
_OTHER_ROUTERS = peer_client("the rest of the domain")


class Groups:
    """All the state that an ingress or egress router has for groups."""

    def __init__(
        self, services: Services, settings: BierSettings, domain: Domain, bifts: Bifts
    ) -> None:
        self._services = services
        self._host = host = services.host
        self._settings = settings
        self._domain = domain
        self._bifts = bifts
        self.sources = Sources(services, domain, self._on_moved)
        self.upstream = Upstream(services, settings, domain, bifts, self.sources)
        self.downstream = Downstream(services, settings, domain, self._on_tree)
        self.local = LocalSources(services, settings, NAME, self._on_tree)
        self._flows: ByGroup[Flow, tuple[str, ...]] = ByGroup()
        """The streams that this router knows of, each with the LANs that the (*, G) entry must
        serve for it."""
        self._written: ByGroup[Tree, Entry] = ByGroup()
        self._quota: Quota[Tree] = Quota(lambda: settings.max_trees, f"{NAME}.max-trees")
        self._backlog = Backlog(host.clock, self._update_group)
        services.membership.subscribe(self._on_members)
        services.neighbors.subscribe_to_lans(self.update_all)

    def update_all(self) -> None:
        known = self._flows.groups(), self._written.groups(), self._services.groups_of(NAME)
        self._backlog.add(group for groups in known for group in groups)

    def feed_of(self, flow: Flow) -> Feed:
        """Tell `lsrd trace` which router sends a stream here, or how this one sends it on."""
        location, table = self.sources.locate(flow.source), self._host.table
        entries = (table.get(flow), table.get(AnySource(flow.group)))
        from_bier = tuple(each for each in entries if each and each.accepts == _FROM_BIER)[:1]
        is_dr, own = self._ingress_edge(flow, location), entries[0]
        if not location.ingresses and not location.edges:  # the trace follows the routes
            return Feed(entries=from_bier)
        may_enter_here = own or not location.rivals
        if location.edges and (is_dr or not from_bier) and may_enter_here:
            return Feed(branch_to=partial(self._branch_to, flow))
        resolve = self._services.next_hops.resolve
        others = (router for router, _ in location.ingresses)
        peer = max(others, key=lambda each: (bool(resolve(each).hops), each), default=None)
        return Feed(peer=peer, entries=from_bier, branch_to=partial(self._branch_to, flow))

    def _branch_to(self, flow: Flow, egress: IPv4Address) -> Branch | None:
        routers = self.downstream.routers_of(flow) | self.downstream.routers_of(AnySource(flow[1]))
        copies = self._bifts.copies(routers & bit_of(self._domain.id_of(egress)))
        return next((branch for branch, _ in copies), None)

    def _on_members(self, group: Address) -> None:
        if self._services.mode_of(group) == NAME:
            self._update_group(group)

    def _on_moved(self, flows: Iterable[Flow]) -> None:
        self.upstream.rejoin(flows)
        self._backlog.add(flow.group for flow in flows)

    def _on_tree(self, tree: Tree) -> None:
        if isinstance(tree, Flow):
            self._update_flow(tree)
            self._update_any_source(tree.group)
        else:
            for flow in [*self._flows.of(tree.group)]:
                self._update_flow(flow)

    def _update_group(self, group: Address) -> None:
        membership = self._services.membership
        named = *membership.sources(group), *membership.excluded_sources(group)
        flows = *self._flows.of(group), *(Flow(source, group) for source in named)
        # Put the (*, G) entry first, so that a LAN which moves to it from an (S, G) has no gap.
        self._update_any_source(group)
        for flow in dict.fromkeys(flows):
            self._update_flow(flow)
        self._update_any_source(group)

    def _update_any_source(self, group: Address) -> None:
        tree = AnySource(group)
        lans = self._served(group, self._services.membership.interfaces_wanting_any(group))
        awaiting = [lan for each in self._flows.of(group).values() for lan in each]
        branches = self._branches(tree, dict.fromkeys([*lans, *awaiting]))
        entry = Entry(tree, _FROM_BIER, branches, owner=NAME, group=group)
        has_room = self._write(tree, entry if branches else None)
        self._set_joined(tree, bool(lans) and has_room)

    def _update_flow(self, flow: Flow) -> None:
        """Derive a stream's entry and its Join. Only the DR of the source's LAN is an ingress."""
        membership, (source, group) = self._services.membership, flow
        requesting = self._served(group, membership.interfaces_requesting(flow))
        wanting = self._served(group, membership.interfaces_wanting(flow))
        any_source = self._served(group, membership.interfaces_wanting_any(group))
        has_filter = bool(requesting) or not set(any_source).issubset(wanting)
        joined = self.downstream.routers_of(flow)
        if not (has_filter or joined or self.local.knows(flow)):
            self._forget(flow)
            return
        self.sources.add(flow)
        location = self.sources.locate(source)
        branches = self._branches(flow, (lan for lan in wanting if lan not in location.edges))
        requesting = [lan for lan in requesting if lan not in location.edges]
        self._flows[flow], entry = (), None
        if not (edge := self._ingress_edge(flow, location)):
            if has_filter:
                entry = Entry(flow, _FROM_BIER, branches, owner=NAME, source=source, group=group)
            elif self.local.knows(flow) and location.edges:  # drop the copy on the source's LAN
                entry = self._ingress_entry(flow, location.edges[0], (), 0)
        elif flow in self.local or ((joined or requesting) and self._may_ask(flow, location)):
            if location.rivals and not self._may_serve_source_joins(flow, location):
                joined = 0
            routers = joined | self.downstream.routers_of(AnySource(group))
            entry = self._ingress_entry(flow, edge, branches, routers)
            requesting = []
            if not (branches or entry.bit_strings) and self._awaits_joins(flow):
                entry = None
        elif location.rivals:
            # Either router may get the stream. An (S, G) entry for one way would hide the other.
            self._flows[flow] = tuple(requesting)
        has_room = self._write(flow, entry)
        self._set_joined(flow, bool(requesting) and has_room)

    def _forget(self, flow: Flow) -> None:
        self._write(flow, None)
        self.upstream.set_joined(flow, False)
        if self._flows.get(flow) is not None:
            del self._flows[flow]
            self.sources.remove(flow)

    def _branches(self, tree: Tree, lans: Iterable[str]) -> tuple[Branch, ...]:
        return self._host.limit_fan_out(tree, list(map(Branch, lans)))

    def _served(self, group: Address, lans: list[str]) -> list[str]:
        if not lans or self._services.mode_of(group) != NAME:
            return []
        return [lan for lan in lans if lan in self._services.neighbors.lans]

    def _ingress_edge(self, flow: Flow, location: Location) -> str | None:
        """Return the edge on which a stream comes in, if this router is the DR of its LAN."""
        is_dr = any(edge in self._services.neighbors.elected_lans for edge in location.edges)
        is_open = is_dr and self._host.passes(location.edges[0], flow.group)
        return location.edges[0] if is_open else None

    def _ingress_entry(
        self, flow: Flow, edge: str, branches: tuple[Branch, ...], routers: int
    ) -> Entry:
        if not self._domain.own_id:
            self._warn_of_missing_id(flow)
        return Entry(
            flow,
            (InBranch(edge),),
            branches,
            is_leased=True,
            owner=NAME,
            source=flow.source,
            group=flow.group,
            bit_strings=self._bifts.bit_strings(routers) if routers else (),
        )

    def _awaits_joins(self, flow: Flow) -> bool:
        """Tell whether the data plane should go on holding the packets of a new stream."""
        return self.local.is_new(flow) and self._host.table.installed(flow) is None

    def _may_ask(self, flow: Flow, location: Location) -> bool:
        """Tell whether a stream gets its entry before its first packet.

        That makes the router ask for the stream, on an edge that sends only what is asked for. If
        the source is behind several routers, only one may ask (RFC 9739, section 3.2.3).
        """
        if not location.rivals:
            return True
        edge = location.edges[0]
        return self._must_be_asked(flow, edge) and self._is_chosen(location)

    def _may_serve_source_joins(self, flow: Flow, location: Location) -> bool:
        """Tell whether the stream is not merely here because this router's own members ask."""
        return self._is_chosen(location) or not self._must_be_asked(flow, location.edges[0])

    def _must_be_asked(self, flow: Flow, edge: str) -> bool:
        """Tell whether a stream behind an edge comes only on request, and not in Registers."""
        policy = self._services.membership.policy
        keys = policy.settings_of(edge)
        return (keys.pim or keys.upstream) and not policy.is_registered(edge, flow.group)

    def _is_chosen(self, location: Location) -> bool:
        """Tell whether the source's router with the highest id is this one, or is on its LAN."""
        on_the_lan = (a.id for b in location.edges for a in self._services.neighbors.on_link(b))
        ingresses = dict(location.ingresses)
        ours = self._host.router_id, *(each for each in on_the_lan if each in ingresses)
        return max(ours) > max(location.rivals)

    def _set_joined(self, tree: Tree, is_joined: bool) -> None:
        if is_joined and not self._domain.own_id:
            self._warn_of_missing_id(tree)
        self.upstream.set_joined(tree, is_joined)

    def _warn_of_missing_id(self, tree: Tree) -> None:
        if self._settings.id is None:
            why = f"this router cannot send or receive {tree} by BIER, since it has no bier.id"
            self._host.refuse(Drop.UNKNOWN_BFR_ID, why)

    def _write(self, tree: Tree, entry: Entry | None) -> bool:
        """Put or remove a tree's entry. Return False if there is no room for it."""
        table, before = self._host.table, self._written.get(tree)
        if entry is None and before and table.stale.get(tree):
            # Members that have not reported since the restart still need the stale branches.
            entry = replace(before, branches=(), bit_strings=())
        if entry is None:
            if before:
                del self._written[tree]
                self._quota.release(tree)
                if (present := table.get(tree)) and present.owner == NAME:
                    table.remove(tree)
            return True
        if not self._quota.take(tree, client := _client_of(entry)):
            self._host.refuse(Drop.TABLE_FULL, self._quota.refusal(tree, client))
            table.discard(tree, Drop.TABLE_FULL)
            return False
        self._written[tree] = entry
        return self._host.install(tree, entry)


def _client_of(entry: Entry) -> Client:
    """Return who is charged for an entry: a LAN of members, other routers, or a source's LAN."""
    if entry.branches:
        return lan_client(entry.branches[0].interface)
    assert entry.accepts
    return _OTHER_ROUTERS if entry.bit_strings else lan_client(entry.accepts[0].interface)

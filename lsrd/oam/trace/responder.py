"""What one router says of a stream. Nearly all of it is in the forwarding table."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from ipaddress import IPv4Address

from lsrd.forwarding.drops import Drop
from lsrd.forwarding.entry import Address, AnySource, Branch, Entry, Flow, InBranch, Label, Role
from lsrd.oam.trace.messages import TraceReply, TraceRequest, UpstreamKind
from lsrd.services.neighbors.neighbor import Change, Neighbor
from lsrd.trees.mode import Feed, Mode, Services

_MAX_GONE = 1024
_WAYS_ON = UpstreamKind.LSR, UpstreamKind.PLAIN_PIM, UpstreamKind.UNKNOWN_NEIGHBOR


class TraceResponder:
    def __init__(self, services: Services, modes: Mapping[str, Mode]) -> None:
        self._services = services
        self._host = services.host
        self._neighbors = services.neighbors
        self._next_hops = services.next_hops
        self._modes = modes
        self._gone: dict[tuple[str, Address], IPv4Address] = {}
        """The ids of the latest lsrd neighbours to go, by what a route may call them."""
        services.neighbors.subscribe(self._on_neighbor)

    def answer(self, request: TraceRequest) -> TraceReply:
        host, us, flow = self._host, self._host.router_id, Flow(request.source, request.group)
        drops = host.table.drops()
        reply = TraceReply(
            *(us, us, self._services.mode_of(flow.group) or "", flow.group, flow.source),
            *(request.number, request.path, request.position, UpstreamKind.LSR),
            ttl_expired=drops[Drop.TTL_EXPIRED],
            too_big=drops[Drop.TOO_BIG],
        )
        edges = self._next_hops.resolve(flow.source).edges
        sought = None if request.sought == us else request.sought
        rival = self._elected_instead(flow, edges)
        if request.past_root and not request.sought:
            sought = rival
        if sought or (request.past_root and not edges):
            return self._looking(replace(reply, is_transit=True), sought)

        mode = self._modes.get(request.mode)
        feed = mode.feed_of(flow) if mode else Feed()
        peer = None if feed.peer == us or request.past_root else feed.peer
        root = None if feed.root == us else feed.root
        if feed.skips_the_core and not (host.has_edges or feed.root == us):
            return replace(self._looking(replace(reply, is_transit=True), root), toward=None)
        reply = replace(reply, is_root=feed.root == us, is_tunnelled=bool(peer))
        reply = replace(reply, is_two_way=feed.is_two_way and not request.past_root)
        may_enter = not rival and (reply.is_root or feed.is_two_way)
        if edges and not peer and (request.past_root or not feed.root or may_enter):
            entry = host.table.get(flow)
            if feed.is_two_way and root:  # its parent is how the trace finds the branch it is on
                reply = self._looking(replace(reply, is_two_way=True), root)
            reply = self._entering(replace(reply, above=UpstreamKind.SOURCE), edges[0])
        else:
            entry = self._carrier(feed, request) or self._entry(request.mode, flow, bool(peer))
            accepted = [] if peer or not entry else [*map(self._at, entry.accepts or ())]
            named = [each for each in accepted if each and each.id == request.upstream]
            upstream = next(iter(named if reply.is_root else named or accepted), None)
            reply = self._looking(reply, peer or root or rival, upstream)
            if feed.is_unresolved and reply.above in _WAYS_ON:
                reply = replace(reply, above=UpstreamKind.UNRESOLVED)
        return self._counted(reply, request, entry)

    def explain(self, reply: TraceReply) -> str | None:
        """The next-hop tracker's reason, if one of our replies names no upstream neighbour."""
        if reply.above in (UpstreamKind.LSR, UpstreamKind.SOURCE, UpstreamKind.PLAIN_PIM):
            return None
        return self._next_hops.explain(reply.toward or reply.source)

    def _elected_instead(self, flow: Flow, edges: Sequence[str]) -> IPv4Address | None:
        """The other router of the source's LAN, if it is the one that sends toward a root."""
        entry = self._host.table.get(flow)
        if (entry and entry.branches) or any(edge in self._neighbors.lans for edge in edges):
            return None
        hellos = (each.hello for edge in edges for each in self._neighbors.on_link(edge))
        best = max(hellos, key=lambda hello: (hello.priority or 0, hello.address), default=None)
        return best.router_id if best else None

    def _carrier(self, feed: Feed, request: TraceRequest) -> Entry | None:
        """Of entries that carry many groups, the one with the child's label, if it has one."""

        def fit(entry: Entry) -> tuple[bool, bool]:
            senders = map(self._at, entry.accepts or ())
            is_from_upstream = any(each and each.id == request.upstream for each in senders)
            return is_from_upstream, bool(request.child and self._branch(entry, request))

        entries = (
            each
            for each in feed.entries
            if request.label is None or any(request.label in way.labels for way in each.branches)
        )
        return max(entries, key=fit, default=None)

    def _entry(self, mode: str, flow: Flow, is_tunnelled: bool) -> Entry | None:
        """The one that takes the stream from the core. Labels of the past may have one too."""
        table = self._host.table
        entries = (
            each
            for each in table
            if each.owner == mode
            and each.group == flow.group
            and each.source in (flow.source, None)
            and (isinstance(each.id, Label) or self._takes_plain_ip_from_the_core(each))
        )
        return max(
            entries,
            key=lambda each: (
                (each.accepts is None) == is_tunnelled,
                bool(each.branches),
                table.totals(each.id).packets,
            ),
            default=None,
        )

    def _takes_plain_ip_from_the_core(self, entry: Entry) -> bool:
        ways = entry.accepts or ()
        return bool(ways) and (isinstance(entry.id, AnySource) or bool(self._at(ways[0])))

    def _looking(
        self, reply: TraceReply, router: IPv4Address | None, upstream: Neighbor | None = None
    ) -> TraceReply:
        """With what lies one hop toward a router, or else toward the source."""
        aim = router or reply.source
        reply, resolution = replace(reply, toward=router), self._next_hops.resolve(aim)
        if upstream := upstream or resolution.lsr or resolution.pim:
            above = UpstreamKind.LSR if upstream.is_lsrd else UpstreamKind.PLAIN_PIM
            reply = replace(reply, above=above, next_hop=upstream.id)
            return self._entering(reply, upstream.interface)
        hop = next((h for h in resolution.hops if h.interface in self._host.interfaces), None)
        if hop is None:
            return replace(reply, above=UpstreamKind.NO_ROUTE)
        reply, gateway = self._entering(reply, hop.interface), hop.gateway or aim
        if gone := self._gone.get((hop.interface, gateway)):
            return replace(reply, above=UpstreamKind.LOST_NEIGHBOR, next_hop=gone)
        if gateway == reply.source:
            return replace(reply, above=UpstreamKind.NO_EDGE)
        stranger = gateway if isinstance(gateway, IPv4Address) else None
        return replace(reply, above=UpstreamKind.UNKNOWN_NEIGHBOR, next_hop=stranger)

    def _entering(self, reply: TraceReply, interface: str) -> TraceReply:
        return replace(reply, in_interface=interface, in_mtu=self._mtu(interface))

    def _counted(self, reply: TraceReply, request: TraceRequest, entry: Entry | None) -> TraceReply:
        table, blac, flow = self._host.table, self._services.blac, Flow(reply.source, reply.group)
        groups = self._services.groups.match(flow.group)
        needs_lsp = request.in_lsp and groups and groups.needs_lsps
        reply = replace(
            reply,
            is_flooded=bool(blac.bindings.of(flow)),
            awaits_label=flow in blac.ingress and blac.ingress.label(flow) is None,
            lacks_lsp=bool(needs_lsp and request.child and not table.lsp(request.child)),
        )
        if entry is None:
            return reply
        packets, octets = table.totals(entry.id)
        label = entry.id.value if isinstance(entry.id, Label) else None
        reply = replace(reply, has_entry=True, in_label=label, packets=packets, octets=octets)
        if not (branch := self._branch(entry, request)):
            return reply
        *_, outer, bottom = None, None, *branch.labels
        reply = replace(reply, out_interface=branch.interface, out_mtu=self._mtu(branch.interface))
        return replace(reply, outer_label=outer, out_label=bottom)

    def _branch(self, entry: Entry, request: TraceRequest) -> Branch | None:
        """The child's. The router that asks has no child, and names a LAN's if it can."""
        if request.child is None:
            return min(entry.branches, key=lambda way: not self._is_an_edge(way), default=None)
        for branch in entry.branches:
            if request.in_lsp:
                if branch.mac and request.label in (None, *branch.labels[-1:]):
                    return branch
            elif any(
                each.id == request.child and branch.mac in (None, each.mac)
                for each in self._neighbors.on_link(branch.interface)
            ) and not self._is_an_edge(branch):
                return branch
        return None

    def _is_an_edge(self, branch: Branch) -> bool:
        interface = self._host.interfaces.get(branch.interface)
        return bool(interface and interface.role is Role.EDGE)

    def _at(self, way: InBranch) -> Neighbor | None:
        return self._neighbors.pim_sender(way.interface, way.mac or b"")

    def _mtu(self, name: str) -> int:
        return interface.mtu if (interface := self._host.interfaces.get(name)) else 0

    def _on_neighbor(self, neighbor: Neighbor, change: Change) -> None:
        for address in neighbor.addresses:
            self._gone.pop((neighbor.interface, address), None)
            if change is Change.DOWN and neighbor.is_lsrd:
                self._gone[neighbor.interface, address] = neighbor.id
        while len(self._gone) > _MAX_GONE:
            del self._gone[next(iter(self._gone))]

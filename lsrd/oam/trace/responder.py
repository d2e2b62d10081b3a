"""Answers a trace request with this router's upstream neighbour, labels and counters for a stream.

Nearly all of that comes from the forwarding table. A mode adds the rest through `Mode.feed_of`.
"""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from ipaddress import IPv4Address

from lsrd.forwarding.drops import Drop
from lsrd.forwarding.entry import Address, AnySource, Branch, Entry, Flow, InBranch, Label, Role
from lsrd.oam.trace.messages import TraceReply, TraceRequest, UpstreamKind
from lsrd.services.membership.policy import Refusal
from lsrd.services.neighbors.neighbor import Change, Neighbor
from lsrd.trees.mode import Feed, Mode, Services

_MAX_LOST_NEIGHBORS = 1024
_HAS_NEXT_HOP = UpstreamKind.LSR, UpstreamKind.PLAIN_PIM, UpstreamKind.UNKNOWN_NEIGHBOR


class TraceResponder:
    def __init__(self, services: Services, modes: Mapping[str, Mode]) -> None:
        self._services = services
        self._host = services.host
        self._neighbors = services.neighbors
        self._next_hops = services.next_hops
        self._modes = modes
        self._lost_neighbors: dict[tuple[str, Address], IPv4Address] = {}
        """The ids of the lsrd neighbours that went down most recently, by interface and address."""
        services.neighbors.subscribe(self._on_neighbor)

    def answer(self, request: TraceRequest) -> TraceReply:
        """Return this router's reply to a request."""
        host, us, flow = self._host, self._host.router_id, Flow(request.source, request.group)
        drops = host.table.drops()
        reply = TraceReply(
            *(us, us, self._services.mode_of(flow.group) or "", flow.group, flow.source),
            *(request.number, request.path, request.position, UpstreamKind.LSR),
            ttl_expired=drops[Drop.TTL_EXPIRED],
            too_big=drops[Drop.TOO_BIG],
        )
        edges = self._next_hops.resolve(flow.source).edges
        if request.is_coloured:
            return self._answer_for_colour(reply, request, edges)
        sought = None if request.sought == us else request.sought
        other_dr = self._other_dr(flow, edges)
        mode = self._modes.get(request.mode)
        feed = mode.feed_of(flow) if mode else Feed()
        if (request.past_root and not request.sought) or (feed.branch_to and request.sought == us):
            sought = other_dr
        if sought or (request.past_root and not edges):
            return self._add_next_hop(replace(reply, is_transit=True), sought)

        peer = None if feed.peer == us or request.past_root else feed.peer
        root = None if feed.root == us else feed.root
        if feed.skips_the_core and not (host.has_edges or feed.root == us):
            return replace(self._add_next_hop(replace(reply, is_transit=True), root), toward=None)
        reply = replace(reply, is_root=feed.root == us, is_tunnelled=bool(peer))
        reply = replace(reply, is_two_way=feed.is_two_way and not request.past_root)
        may_enter = not other_dr and (reply.is_root or feed.is_two_way)
        if edges and not peer and (request.past_root or not feed.root or may_enter):
            entry = host.table.get(flow)
            if feed.is_two_way and root:  # the trace finds the source's branch by this parent
                reply = self._add_next_hop(replace(reply, is_two_way=True), root)
            reply = self._add_in_interface(replace(reply, above=UpstreamKind.SOURCE), edges[0])
        else:
            entry = self._aggregate(feed, request) or self._entry(request.mode, flow, bool(peer))
            accepted = [] if peer or not entry else [*map(self._sender_of, entry.accepts or ())]
            named = [each for each in accepted if each and each.id == request.upstream]
            upstream = next(iter(named if reply.is_root else named or accepted), None)
            reply = self._add_next_hop(reply, peer or root or other_dr, upstream)
            if feed.is_unresolved and reply.above in _HAS_NEXT_HOP:
                reply = replace(reply, above=UpstreamKind.UNRESOLVED)
        reply = self._add_tree_state(reply, request)
        if entry and feed.branch_to and request.child:
            entry = replace(entry, branches=tuple(filter(None, [feed.branch_to(request.child)])))
        return self._add_entry(reply, request, entry) if entry else reply

    def explain(self, request: TraceRequest, reply: TraceReply) -> str | None:
        """Return why a reply names no upstream neighbour, or why its source is not let in."""
        refusal = self._services.membership.policy.send_refusal(reply.in_interface, reply.group)
        if reply.above is UpstreamKind.SOURCE and refusal is Refusal.ALLOW_SENDS:
            return f"allow-sends of {reply.in_interface} does not list {reply.group}"
        if reply.above in (UpstreamKind.LSR, UpstreamKind.SOURCE, UpstreamKind.PLAIN_PIM):
            return None
        if request.is_coloured:  # such a tree does not follow the routes
            return None
        return self._next_hops.explain(reply.toward or reply.source)

    def _answer_for_colour(
        self, reply: TraceReply, request: TraceRequest, edges: Sequence[str]
    ) -> TraceReply:
        """Complete the reply about a red or blue tree, from the entry that has its label."""
        flow = Flow(request.source, request.group)

        def is_meant(entry: Entry) -> bool:
            if request.child:
                return bool(self._branch(entry, request))
            return isinstance(entry.id, Label) and entry.id.value == request.label

        coloured = (e for e in self._host.table if e.colour and (e.source, e.group) == flow)
        if entry := next(filter(is_meant, coloured), None):
            if upstream := next(map(self._sender_of, entry.accepts or ()), None):
                reply = self._add_next_hop(reply, None, upstream)
            else:
                reply = replace(reply, above=UpstreamKind.LOST_NEIGHBOR)
        elif edges:
            entry = self._host.table.get(flow)
            reply = self._add_in_interface(replace(reply, above=UpstreamKind.SOURCE), edges[0])
        return self._add_entry(reply, request, entry) if entry else reply

    def _other_dr(self, flow: Flow, edges: Sequence[str]) -> IPv4Address | None:
        """Return the DR of the source's LAN, if that is another router. It registers the source."""
        entry = self._host.table.get(flow)
        if (entry and entry.branches) or any(
            edge in self._neighbors.elected_lans for edge in edges
        ):
            return None
        hellos = (each.hello for edge in edges for each in self._neighbors.on_link(edge))
        best = max(hellos, key=lambda hello: (hello.priority or 0, hello.address), default=None)
        return best.router_id if best else None

    def _aggregate(self, feed: Feed, request: TraceRequest) -> Entry | None:
        """Choose among the entries of aggregate LSPs. If the child has a label, it must match."""

        def fit(entry: Entry) -> tuple[bool, bool]:
            senders = map(self._sender_of, entry.accepts or ())
            is_from_upstream = any(each and each.id == request.upstream for each in senders)
            return is_from_upstream, bool(request.child and self._branch(entry, request))

        def has_label(entry: Entry) -> bool:
            return request.label is None or any(request.label in b.labels for b in entry.branches)

        return max(filter(has_label, feed.entries), key=fit, default=None)

    def _entry(self, mode: str, flow: Flow, is_tunnelled: bool) -> Entry | None:
        """Return the entry that receives the stream from the core.

        Labels that are no longer in use may still have entries, so the likeliest one is chosen.
        """

        def likelihood(entry: Entry) -> tuple[bool, bool, int]:
            packets = self._host.table.totals(entry.id).packets
            return (entry.accepts is None) == is_tunnelled, bool(entry.branches), packets

        of_group = (e for e in self._host.table if e.owner == mode and e.group == flow.group)
        of_flow = (e for e in of_group if e.source in (flow.source, None) and not e.colour)
        return max(filter(self._takes_from_the_core, of_flow), key=likelihood, default=None)

    def _takes_from_the_core(self, entry: Entry) -> bool:
        """Tell whether an entry takes labelled packets, or plain IP from another router."""
        if isinstance(entry.id, Label) or not entry.accepts:
            return isinstance(entry.id, Label)
        return isinstance(entry.id, AnySource) or bool(self._sender_of(entry.accepts[0]))

    def _add_next_hop(
        self, reply: TraceReply, router: IPv4Address | None, upstream: Neighbor | None = None
    ) -> TraceReply:
        """Add the next hop toward `router` to a reply, or toward the source if `router` is None."""
        target = router or reply.source
        reply, resolution = replace(reply, toward=router), self._next_hops.resolve(target)
        if upstream := upstream or resolution.lsr or resolution.pim:
            above = UpstreamKind.LSR if upstream.is_lsrd else UpstreamKind.PLAIN_PIM
            reply = replace(reply, above=above, next_hop=upstream.id)
            return self._add_in_interface(reply, upstream.interface)
        hop = next((h for h in resolution.hops if h.interface in self._host.interfaces), None)
        if hop is None:
            return replace(reply, above=UpstreamKind.NO_ROUTE)
        reply, gateway = self._add_in_interface(reply, hop.interface), hop.gateway or target
        if gone := self._lost_neighbors.get((hop.interface, gateway)):
            return replace(reply, above=UpstreamKind.LOST_NEIGHBOR, next_hop=gone)
        if gateway == reply.source:
            return replace(reply, above=UpstreamKind.NO_EDGE)
        stranger = gateway if isinstance(gateway, IPv4Address) else None
        return replace(reply, above=UpstreamKind.UNKNOWN_NEIGHBOR, next_hop=stranger)

    def _add_in_interface(self, reply: TraceReply, interface: str) -> TraceReply:
        return replace(reply, in_interface=interface, in_mtu=self._mtu(interface))

    def _add_tree_state(self, reply: TraceReply, request: TraceRequest) -> TraceReply:
        """Add to a reply whether the stream is flooded, and whether it lacks a label or an LSP."""
        table, blac, flow = self._host.table, self._services.blac, Flow(reply.source, reply.group)
        groups = self._services.groups.match(flow.group)
        needs_lsp = request.in_lsp and groups and groups.needs_lsps
        return replace(
            reply,
            is_flooded=bool(blac.bindings.of(flow)),
            awaits_label=flow in blac.ingress and blac.ingress.label(flow) is None,
            lacks_lsp=bool(needs_lsp and request.child and not table.lsp(request.child)),
        )

    def _add_entry(self, reply: TraceReply, request: TraceRequest, entry: Entry) -> TraceReply:
        """Add the entry's labels, counters and outgoing interface to a reply."""
        packets, octets = self._host.table.totals(entry.id)
        label = entry.id.value if isinstance(entry.id, Label) else None
        reply = replace(reply, has_entry=True, in_label=label, packets=packets, octets=octets)
        if not (branch := self._branch(entry, request)):
            return reply
        *_, outer, bottom = None, None, *branch.labels
        reply = replace(reply, out_interface=branch.interface, out_mtu=self._mtu(branch.interface))
        return replace(reply, outer_label=outer, out_label=bottom)

    def _branch(self, entry: Entry, request: TraceRequest) -> Branch | None:
        """Return the branch to the request's child.

        The router that runs the trace has no child, and prefers a branch to a LAN.
        """
        if request.child is None:
            return min(entry.branches, key=lambda each: not self._is_an_edge(each), default=None)
        # The source's router can have a branch of each colour to one child, and an ordinary one.
        labelled = [each for each in entry.branches if request.label in each.labels]
        for branch in labelled if request.is_coloured else [*labelled, *entry.branches]:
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

    def _sender_of(self, branch: InBranch) -> Neighbor | None:
        return self._neighbors.pim_sender(branch.interface, branch.mac or b"")

    def _mtu(self, name: str) -> int:
        return interface.mtu if (interface := self._host.interfaces.get(name)) else 0

    def _on_neighbor(self, neighbor: Neighbor, change: Change) -> None:
        for address in neighbor.addresses:
            self._lost_neighbors.pop((neighbor.interface, address), None)
            if change is Change.DOWN and neighbor.is_lsrd:
                self._lost_neighbors[neighbor.interface, address] = neighbor.id
        while len(self._lost_neighbors) > _MAX_LOST_NEIGHBORS:
            del self._lost_neighbors[next(iter(self._lost_neighbors))]

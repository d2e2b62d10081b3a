"""Runs LDP's label distribution for one prefix FEC, whose LSP follows the unicast route.

A `PrefixLsp` records the labels received from peers and advertised to them. From that state and the
route, it derives the label messages to send and the forwarding entries. It serves each value of
`ldp.setup`, whether labels are advertised unasked or only on request.
"""

from collections.abc import Collection, Iterator
from typing import NamedTuple

from lsrd.core.host import NextHop
from lsrd.core.protocol import Row, lib_row
from lsrd.forwarding.entry import Action, Address, Branch, Entry, Prefix
from lsrd.services.ldp.context import OWNER, LabelAttributes, LspContext
from lsrd.services.ldp.messages import Mapping, Release, Request, Withdraw
from lsrd.services.ldp.peer import IMPLICIT_NULL, Adjacency, Peer
from lsrd.services.ldp.status import Status


class FecRoute(NamedTuple):
    """The route that a prefix's LSP follows."""

    hops: tuple[NextHop, ...]
    is_fec: bool
    """Whether a label for the prefix is advertised to peers."""
    is_longest_match: bool = False
    """Whether this is a wider route, which a host FEC follows for lack of an exact one (RFC
    5283)."""

    @property
    def has_gateway(self) -> bool:
        return any(hop.gateway for hop in self.hops)


def is_host_prefix(prefix: Prefix) -> bool:
    return prefix.prefixlen == prefix.max_prefixlen


class FecBinding(NamedTuple):
    """The control plane's view of one FEC, against which LSP ping checks the data plane."""

    labels: Collection[int]
    """The labels that this router has advertised for the FEC, null labels included."""
    is_egress: bool
    branches: tuple[Branch, ...]
    """The branches by which a packet enters the LSP at this router."""


class ExplicitPath(NamedTuple):
    """An explicit LSP that carries a prefix's packets in place of the routed LSP."""

    number: int
    branch: Branch
    end: Address


class _Advertisement(NamedTuple):
    label: int
    attributes: LabelAttributes


class PrefixLsp:
    """The label state of one prefix. The `on_` methods only change the state; `update` acts on it.

    Downstream Unsolicited sessions get independent control and liberal retention. Downstream on
    Demand sessions get ordered control and conservative retention (RFC 5036, section 2.6).
    """

    def __init__(self, context: LspContext, prefix: Prefix) -> None:
        self.prefix = prefix
        self.route: FecRoute | None = None
        self.explicit_path: ExplicitPath | None = None
        self.has_traffic = False
        self.received: dict[Peer, Mapping] = {}
        self.advertised: dict[Peer, _Advertisement] = {}
        self.pending_request: tuple[Peer, int] | None = None
        """The peer and the Message ID of this router's unanswered Label Request."""
        self._context = context
        self._requests: dict[Peer, Request] = {}
        self._stale_mappings: dict[Peer, Mapping] = {}
        """The labels of restarting peers, which are used until those peers advertise new ones."""
        self._stale_users: dict[Peer, None] = {}
        """The restarting peers whose kernels may still be sending with this router's label."""
        self._next_hop: Adjacency | None = None
        self._mapping: Mapping | None = None

    @property
    def is_empty(self) -> bool:
        """Whether nothing needs this LSP any more, so that the table may delete it."""
        if self.received or self._stale_mappings or self._stale_users:
            return False
        if self._context.is_on_request or (self.route and self.route.is_longest_match):
            return not (self.has_traffic or self._requests or self.explicit_path)
        return not self.route

    @property
    def is_egress(self) -> bool:
        """Whether the prefix is this router's own, or is connected and not a peer's address."""
        return not (self._next_hop or (self.route and self.route.has_gateway))

    def on_mapping(self, peer: Peer, mapping: Mapping) -> None:
        before = self.received.pop(peer, None)
        self._stale_mappings.pop(peer, None)
        if before and before.label != mapping.label:  # appendix A.1.2, LMp.10a
            peer.send(Release((self.prefix,), before.label))
        if self._context.has_looped(mapping):  # LMp.8
            peer.send(Release((self.prefix,), mapping.label, status=Status.LOOP_DETECTED))
            self.on_refusal(peer, Status.LOOP_DETECTED)
            return
        self.received[peer] = mapping
        if self.pending_request and self.pending_request[0] is peer:
            self.pending_request = None

    def on_request(self, peer: Peer, request: Request) -> None:
        self.advertised.pop(peer, None)
        self._requests[peer] = request

    def on_withdraw(self, peer: Peer, label: int | None) -> None:
        if (mapping := self.received.get(peer)) and label in (None, mapping.label):
            del self.received[peer]

    def on_release(self, peer: Peer, label: int | None) -> None:
        """Handle a Label Release.

        An unsolicited label stays on record, or it would be advertised again.
        """
        if (sent := self.advertised.get(peer)) and label in (None, sent.label) and peer.on_demand:
            del self.advertised[peer]
            self._requests.pop(peer, None)

    def on_abort(self, peer: Peer, request_id: int | None) -> bool:
        """Handle a Label Abort Request. Return False if the Request has been answered already."""
        request = self._requests.get(peer)
        if not request or request.id != request_id or peer in self.advertised:
            return False
        del self._requests[peer]
        return True

    def on_refusal(self, peer: Peer, status: Status) -> None:
        """Handle the refusal of this router's Request, and refuse the Requests that waited for it.

        The next packet at the ingress causes a new Request.
        """
        if self.pending_request and self.pending_request[0] is peer:
            self.pending_request, self.has_traffic = None, False
            for requester in list(self._requests):
                self._refuse_request(requester, status)

    def forget(self, peer: Peer, keeps_labels: bool) -> None:
        """Drop the state of a peer whose session has ended.

        With `keeps_labels`, its labels stay in use until `end_restart`.
        """
        if keeps_labels and peer in self.received:
            self._stale_mappings[peer] = self.received[peer]
        if keeps_labels and peer in self.advertised:
            self._stale_users[peer] = None
        for records in self.received, self.advertised, self._requests:
            records.pop(peer, None)
        if self.pending_request and self.pending_request[0] is peer:
            self.pending_request = None

    def end_restart(self, peer: Peer) -> None:
        self._stale_mappings.pop(peer, None)
        self._stale_users.pop(peer, None)

    def update(self) -> None:
        """Derive the Requests, the advertisements and the forwarding entries.

        No other code does so.
        """
        adjacencies = self._adjacencies()
        labelled = [each for each in adjacencies if each.peer in self.received]
        self._next_hop = next(iter(labelled or [a for a in adjacencies if a.peer.is_up]), None)
        self._check_requests()
        self._update_request()
        self._mapping = self.received.get(self._next_hop.peer) if self._next_hop else None
        for each in adjacencies:
            if self._mapping is None and each.peer in self._stale_mappings:
                self._next_hop, self._mapping = each, self._stale_mappings[each.peer]
        self._advertise()
        self._install_ingress()
        if is_host_prefix(self.prefix):
            self._context.host.table.set_lsp(self.prefix.network_address, self.tunnel())

    def tunnel(self) -> Branch | None:
        """Return the first hop for packets that have an inner label.

        An explicit LSP is used only if it ends within the prefix, or another router would see the
        inner label.
        """
        if self.explicit_path and self.explicit_path.end in self.prefix:
            return self.explicit_path.branch
        return self._branch()

    def binding(self) -> FecBinding | None:
        """Return the control plane's view of the FEC, for LSP ping."""
        labels, branch = {each.label for each in self.advertised.values()}, self._branch()
        return self.route and FecBinding(labels, self.is_egress, (branch,) if branch else ())

    def lib_rows(self) -> Iterator[Row]:
        label = next((each.label for each in self.advertised.values()), None)
        branch = self._branch() if is_host_prefix(self.prefix) else self._unicast_branch()
        if branch or label not in (None, IMPLICIT_NULL):
            out = (branch.interface, next(iter(branch.labels), None)) if branch else (None, None)
            yield lib_row(OWNER, self.prefix, (None, label), out, branch and branch.gateway)

    def pft_rows(self) -> Iterator[Row]:
        """Yield the row of the Partial Forwarding Table: the LSP that plain IP packets enter."""
        number, branch, _ = self.explicit_path or (None, self._unicast_branch(), None)
        if branch:
            on_demand = self._next_hop and self._next_hop.peer.on_demand
            setup = self._context.settings.setup if on_demand else "control-driven"
            yield {
                "fec": str(self.prefix),
                "setup": "explicit" if number else setup,
                "lsp": number,
                "out_interface": branch.interface,
                "out_label": next(iter(branch.labels), None),
                "next_hop": str(branch.gateway),
            }

    def binding_rows(self) -> Iterator[Row]:
        for peer in dict.fromkeys([*self.advertised, *self.received]):
            advertised, received = self.advertised.get(peer), self.received.get(peer)
            yield {
                "fec": str(self.prefix),
                "peer": str(peer),
                "local_label": advertised and advertised.label,
                "remote_label": received and received.label,
                "in_use": bool(received and received is self._mapping),
            }

    def _adjacencies(self) -> list[Adjacency]:
        """Return the adjacencies at the route's next hops.

        A route with no gateway leads to a peer only if it is a host route to that peer's address.
        """
        if self.route is None:
            return []
        destination = self.prefix.network_address if is_host_prefix(self.prefix) else None
        return self._context.discovery.toward(self.route.hops, destination)

    def _branch(self) -> Branch | None:
        label = self._mapping.label if self._mapping else None
        return self._next_hop.branch(label) if self._next_hop and label is not None else None

    def _unicast_branch(self) -> Branch | None:
        """Return the branch for plain IP traffic, which avoids a restarting peer's label.

        That peer's kernel can route plain IP, but cannot notice if the label that it swaps to is
        withdrawn.
        """
        is_stale = self._next_hop and self._next_hop.peer in self._stale_mappings
        return None if is_stale else self._branch()

    def _check_requests(self) -> None:
        """Refuse the Requests that have no route or that would loop."""
        route, next_hop, has_looped = self.route, self._next_hop, self._context.has_looped
        for peer, request in list(self._requests.items()):
            is_from_next_hop = next_hop and next_hop.peer is peer
            if not (route and route.is_fec) or (route.is_longest_match and not next_hop):
                self._refuse_request(peer, Status.NO_ROUTE)
            elif peer not in self.advertised and (is_from_next_hop or has_looped(request)):
                self._refuse_request(peer, Status.LOOP_DETECTED)

    def _refuse_request(self, peer: Peer, status: Status) -> None:
        """Refuse a peer's Request.

        If the peer has the label already, `_advertise` withdraws it instead.
        """
        request = self._requests.pop(peer)
        if peer not in self.advertised:
            peer.notify(status, request)

    def _update_request(self) -> None:
        """Release on-demand labels that are not needed, and request the next hop's if it is."""
        is_wanted = self.has_traffic or self._requests or self._stale_users
        downstream = self._next_hop.peer if self._next_hop and is_wanted else None
        for peer in [each for each in self.received if each.on_demand and each is not downstream]:
            peer.send(Release((self.prefix,), self.received.pop(peer).label))
        if self.pending_request and self.pending_request[0] is not downstream:
            self.pending_request = None  # its answer will be released
        lacks_label = downstream not in self.received and not self.pending_request
        if downstream and downstream.on_demand and lacks_label:
            cause = next(iter(self._requests.values()), None)
            attributes = self._context.attributes_after(cause, is_lsp_end=True)
            # Wireshark 4.0 needs a TLV here.
            attributes = attributes._replace(hop_count=attributes.hop_count or 0)
            request = Request((self.prefix,), **attributes._asdict())
            self.pending_request = downstream, downstream.send(request)

    def _upstream_peers(self) -> list[Peer]:
        """Return the peers that should have a label for the prefix."""
        if not (self.route and self.route.is_fec):
            return []
        requesters = (p for p in self._requests if p in self.advertised or not self.pending_request)
        unsolicited = (peer for peer in self._context.discovery.up() if not peer.on_demand)
        upstream_peers = list(dict.fromkeys([*unsolicited, *requesters]))
        if self.route.is_longest_match:  # use ordered control, and skip the next hop
            downstream = self._next_hop.peer if self._next_hop and self._mapping else None
            return [peer for peer in upstream_peers if downstream and peer is not downstream]
        if self._context.is_recovering and not (self._mapping or self.is_egress):
            # Peers that have no new label yet go on using the stale one, which still works.
            return [peer for peer in upstream_peers if peer in self.advertised]
        return upstream_peers

    def _advertise(self) -> None:
        context, upstream_peers, label = self._context, self._upstream_peers(), None
        if (upstream_peers or self._stale_users) and self.route and not self.is_egress:
            carries_tunnels = is_host_prefix(self.prefix)
            branch = self._branch() if carries_tunnels else self._unicast_branch()
            label = context.install_label(self.prefix, branch)
        else:
            context.free(self.prefix)
            label = context.egress_label if upstream_peers else None
        for peer, old in list(self.advertised.items()):
            if peer not in upstream_peers or old.label != label:
                peer.send(Withdraw((self.prefix,), self.advertised.pop(peer).label))
                if peer.on_demand:  # the peer sends a new Request if it needs the label
                    self._requests.pop(peer, None)
                    upstream_peers = [each for each in upstream_peers if each is not peer]
        if label is None:
            for peer in [each for each in upstream_peers if each in self._requests]:
                self._refuse_request(peer, Status.NO_LABEL_RESOURCES)
            return
        attributes = context.attributes_after(self._mapping, is_lsp_end=self._next_hop is None)
        advertisement = _Advertisement(label, attributes)
        for peer in upstream_peers:
            if self.advertised.get(peer) != advertisement:
                request = None if peer in self.advertised else self._requests.get(peer)
                request_id = request.id if request else None
                peer.send(Mapping((self.prefix,), label, request_id, **attributes._asdict()))
                self.advertised[peer] = advertisement

    def _install_ingress(self) -> None:
        """Install or remove the entry that puts the prefix's plain IP packets into the LSP."""
        table, branch = self._context.host.table, self._unicast_branch()
        if self.explicit_path:
            branch = self.explicit_path.branch
        if branch and (branch.labels or self.explicit_path):
            table.put(Entry(self.prefix, None, (branch,), split_horizon=False, owner=OWNER))
        elif self._context.is_on_request or (self.route and self.route.is_longest_match):
            table.remove(self.prefix)
        # There is no label yet, so watch for traffic.
        elif self._next_hop and self._next_hop.peer.on_demand:
            table.put(Entry(self.prefix, None, action=Action.WATCH, owner=OWNER))
        elif self.route and self._context.covering.match_prefix(self.prefix.supernet()):
            table.put(Entry(self.prefix, None, action=Action.ROUTE, owner=OWNER))
        else:
            table.remove(self.prefix)

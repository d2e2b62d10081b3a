"""The LSP of one prefix, which follows its route: control-driven or data-driven."""

from collections.abc import Iterator
from typing import NamedTuple

from lsrd.core.host import NextHop
from lsrd.core.lib_table import lib_row
from lsrd.core.protocol import Row
from lsrd.forwarding.entry import Action, Address, Branch, Entry, Prefix
from lsrd.services.ldp.binding import FecBinding
from lsrd.services.ldp.context import OWNER, LabelAttributes, LspContext
from lsrd.services.ldp.messages import Mapping, Release, Request, Withdraw
from lsrd.services.ldp.peer import IMPLICIT_NULL, Adjacency, Peer
from lsrd.services.ldp.status import Status


class FecRoute(NamedTuple):
    hops: tuple[NextHop, ...]
    is_a_fec: bool
    """Whether peers are given a label for it."""
    is_longest_match: bool = False
    """Whether this is a wider route, which a host's FEC follows for lack of its own (RFC 5283)."""

    @property
    def has_gateway(self) -> bool:
        return any(hop.gateway for hop in self.hops)


def is_host_prefix(prefix: Prefix) -> bool:
    return prefix.prefixlen == prefix.max_prefixlen


class ExplicitPath(NamedTuple):
    """An explicit LSP that takes a prefix's packets instead."""

    number: int
    branch: Branch
    end: Address


class _Advert(NamedTuple):
    label: int
    trail: LabelAttributes


class PrefixLsp:
    """Unsolicited sessions get independent control and liberal retention; on-demand sessions
    get ordered control and conservative retention (RFC 5036, section 2.6)."""

    def __init__(self, context: LspContext, prefix: Prefix) -> None:
        self.prefix = prefix
        self.route: FecRoute | None = None
        self.explicit_path: ExplicitPath | None = None
        self.has_traffic = False
        self.received: dict[Peer, Mapping] = {}
        self.advertised: dict[Peer, _Advert] = {}
        self.pending_request: tuple[Peer, int] | None = None
        """Our Request that is still to be answered."""
        self._context = context
        self._askers: dict[Peer, Request] = {}
        self._stale_mappings: dict[Peer, Mapping] = {}
        """The labels of restarting peers, which serve until those peers give new ones."""
        self._stale_users: dict[Peer, None] = {}
        """The restarting peers whose kernels may still be sending with our label."""
        self._next: Adjacency | None = None
        self._mapping: Mapping | None = None

    @property
    def is_empty(self) -> bool:
        if self.received or self._stale_mappings or self._stale_users:
            return False
        if self._context.is_on_request or (self.route and self.route.is_longest_match):
            return not (self.has_traffic or self._askers or self.explicit_path)
        return not self.route

    @property
    def ends_here(self) -> bool:
        """Tell whether the prefix is ours, or on one of our links and no peer's own address."""
        return not (self._next or (self.route and self.route.has_gateway))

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
        self._askers[peer] = request

    def on_withdraw(self, peer: Peer, label: int | None) -> None:
        if (mapping := self.received.get(peer)) and label in (None, mapping.label):
            del self.received[peer]

    def on_release(self, peer: Peer, label: int | None) -> None:
        """An unsolicited advert stays on record, or it would only be sent again."""
        if (
            (advert := self.advertised.get(peer))
            and label in (None, advert.label)
            and peer.on_demand
        ):
            del self.advertised[peer]
            self._askers.pop(peer, None)

    def on_abort(self, peer: Peer, request_id: int | None) -> bool:
        """False if the Request has been answered already."""
        request = self._askers.get(peer)
        if not request or request.id != request_id or peer in self.advertised:
            return False
        del self._askers[peer]
        return True

    def on_refusal(self, peer: Peer, status: Status) -> None:
        """The next packet at the ingress will ask again."""
        if self.pending_request and self.pending_request[0] is peer:
            self.pending_request, self.has_traffic = None, False
            for asker in list(self._askers):
                self._turn_down(asker, status)

    def forget(self, peer: Peer, keeps_labels: bool) -> None:
        """Its session has ended. With `keeps_labels`, they stay in use until `end_restart`."""
        if keeps_labels and peer in self.received:
            self._stale_mappings[peer] = self.received[peer]
        if keeps_labels and peer in self.advertised:
            self._stale_users[peer] = None
        for records in self.received, self.advertised, self._askers:
            records.pop(peer, None)
        if self.pending_request and self.pending_request[0] is peer:
            self.pending_request = None

    def end_restart(self, peer: Peer) -> None:
        self._stale_mappings.pop(peer, None)
        self._stale_users.pop(peer, None)

    def update(self) -> None:
        """Derive all that is asked, advertised and forwarded. Nothing else does any of that."""
        ways = self._ways()
        self._next = next((way for way in ways if way.peer in self.received), None) or next(
            (way for way in ways if way.peer.is_up), None
        )
        self._screen_requests()
        self._ask()
        self._mapping = self.received.get(self._next.peer) if self._next else None
        for way in ways:
            if self._mapping is None and way.peer in self._stale_mappings:
                self._next, self._mapping = way, self._stale_mappings[way.peer]
        self._advertise()
        self._push()
        if is_host_prefix(self.prefix):
            self._context.host.table.set_lsp(self.prefix.network_address, self.tunnel())

    def tunnel(self) -> Branch | None:
        """The first hop for what has an inner label, which a detour must not expose elsewhere."""
        if self.explicit_path and self.explicit_path.end in self.prefix:
            return self.explicit_path.branch
        return self._branch()

    def binding(self) -> FecBinding | None:
        labels, branch = {each.label for each in self.advertised.values()}, self._branch()
        return self.route and FecBinding(labels, self.ends_here, (branch,) if branch else ())

    def lib_rows(self) -> Iterator[Row]:
        label = next((each.label for each in self.advertised.values()), None)
        branch = self._branch() if is_host_prefix(self.prefix) else self._unicast_branch()
        if branch or label not in (None, IMPLICIT_NULL):
            out = (branch.interface, next(iter(branch.labels), None)) if branch else (None, None)
            yield lib_row(OWNER, self.prefix, (None, label), out, branch and branch.gateway)

    def pft_rows(self) -> Iterator[Row]:
        number, branch, _ = self.explicit_path or (None, self._unicast_branch(), None)
        if branch:
            on_demand = self._next and self._next.peer.on_demand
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

    def _ways(self) -> list[Adjacency]:
        """A route with no gateway leads to a peer only if it is for that peer's own address."""
        if self.route is None:
            return []
        destination = self.prefix.network_address if is_host_prefix(self.prefix) else None
        return self._context.discovery.toward(self.route.hops, destination)

    def _branch(self) -> Branch | None:
        label = self._mapping.label if self._mapping else None
        return self._next.branch(label) if self._next and label is not None else None

    def _unicast_branch(self) -> Branch | None:
        """Plain IP does without a restarting peer's label, since the peer's kernel routes it.

        That peer cannot notice when the label that it swaps to is withdrawn.
        """
        is_stale = self._next and self._next.peer in self._stale_mappings
        return None if is_stale else self._branch()

    def _screen_requests(self) -> None:
        for peer, request in list(self._askers.items()):
            route = self.route
            if not (route and route.is_a_fec) or (route.is_longest_match and not self._next):
                self._turn_down(peer, Status.NO_ROUTE)
            elif peer not in self.advertised and (
                (self._next and self._next.peer is peer) or self._context.has_looped(request)
            ):
                self._turn_down(peer, Status.LOOP_DETECTED)

    def _turn_down(self, peer: Peer, status: Status) -> None:
        """One that has its label already is sent a Withdraw, by `_advertise`."""
        request = self._askers.pop(peer)
        if peer not in self.advertised:
            peer.notify(status, request)

    def _ask(self) -> None:
        is_wanted = self.has_traffic or self._askers or self._stale_users
        source = self._next.peer if self._next and is_wanted else None
        for peer in [each for each in self.received if each.on_demand and each is not source]:
            peer.send(Release((self.prefix,), self.received.pop(peer).label))
        if self.pending_request and self.pending_request[0] is not source:
            self.pending_request = None  # its answer will be released
        if source and source.on_demand and source not in self.received and not self.pending_request:
            trail = self._context.trail(next(iter(self._askers.values()), None), is_an_end=True)
            trail = trail._replace(hop_count=trail.hop_count or 0)  # Wireshark 4.0 needs a TLV here
            self.pending_request = source, source.send(Request((self.prefix,), **trail._asdict()))

    def _takers(self) -> list[Peer]:
        if not (self.route and self.route.is_a_fec):
            return []
        askers = (
            peer for peer in self._askers if peer in self.advertised or not self.pending_request
        )
        unsolicited = (peer for peer in self._context.discovery.up() if not peer.on_demand)
        takers = list(dict.fromkeys([*unsolicited, *askers]))
        if self.route.is_longest_match:  # in ordered control, and never back where it came from
            downstream = self._next.peer if self._next and self._mapping else None
            return [peer for peer in takers if downstream and peer is not downstream]
        if self._context.is_recovering and not (self._mapping or self.ends_here):
            return [
                peer for peer in takers if peer in self.advertised
            ]  # the old label still leads on
        return takers

    def _advertise(self) -> None:
        context, takers, label = self._context, self._takers(), None
        if (takers or self._stale_users) and self.route and not self.ends_here:
            carries_tunnels = is_host_prefix(self.prefix)
            branch = self._branch() if carries_tunnels else self._unicast_branch()
            label = context.switch(self.prefix, branch)
        else:
            context.free(self.prefix)
            label = context.null if takers else None
        for peer, old in list(self.advertised.items()):
            if peer not in takers or old.label != label:
                peer.send(Withdraw((self.prefix,), self.advertised.pop(peer).label))
                if peer.on_demand:  # it asks again if it still cares
                    self._askers.pop(peer, None)
                    takers = [each for each in takers if each is not peer]
        if label is None:
            for peer in [each for each in takers if each in self._askers]:
                self._turn_down(peer, Status.NO_LABEL_RESOURCES)
            return
        advert = _Advert(label, context.trail(self._mapping, is_an_end=self._next is None))
        for peer in takers:
            if self.advertised.get(peer) != advert:
                request = None if peer in self.advertised else self._askers.get(peer)
                answers = request.id if request else None
                peer.send(Mapping((self.prefix,), label, answers, **advert.trail._asdict()))
                self.advertised[peer] = advert

    def _push(self) -> None:
        table, branch = self._context.host.table, self._unicast_branch()
        branch = (
            self.explicit_path.branch
            if self.explicit_path
            else branch
            if branch and branch.labels
            else None
        )
        if branch:
            table.put(Entry(self.prefix, None, (branch,), split_horizon=False, owner=OWNER))
        elif self._context.is_on_request or (self.route and self.route.is_longest_match):
            table.remove(self.prefix)
        elif self._next and self._next.peer.on_demand:  # with no label, only this sees traffic
            table.put(Entry(self.prefix, None, action=Action.WATCH, owner=OWNER))
        elif self.route and self._context.covering.match_prefix(self.prefix.supernet()):
            table.put(Entry(self.prefix, None, action=Action.ROUTE, owner=OWNER))
        else:
            table.remove(self.prefix)

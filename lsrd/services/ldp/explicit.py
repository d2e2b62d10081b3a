"""Sets up LSPs along explicit routes with CR-LDP (RFC 3212, sections 3 and 4.8).

The ingress signals each LSP of `ldp.explicit-routes` with a Label Request that lists the hops, and
Label Mappings return along the same path. `lsrd show erb` lists these LSPs, under the name that the
PIM-over-MPLS paper gives their table.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from ipaddress import IPv4Network

from lsrd.core.host import Event, periodic
from lsrd.core.protocol import Row, lib_row
from lsrd.forwarding.entry import Branch, Prefix
from lsrd.services.ldp.context import OWNER, LspContext
from lsrd.services.ldp.messages import (
    Abort,
    ErHop,
    FecElement,
    LabelMessage,
    LspId,
    Mapping,
    Notification,
    Release,
    Request,
    Withdraw,
)
from lsrd.services.ldp.peer import Adjacency, Peer
from lsrd.services.ldp.prefix_lsp import ExplicitPath
from lsrd.services.ldp.settings import ExplicitRoute
from lsrd.services.ldp.status import Status

RETRY_TIME = 2.0

_FEC = (FecElement.EXPLICIT,)


@dataclass(eq=False, slots=True)
class _Lsp:
    id: LspId
    request: Request
    """The Label Request as received, or at the ingress as built from the config."""
    upstream: Peer | None
    downstream: Adjacency | None = None
    request_id: int = 0
    in_label: int | None = None
    out_label: int | None = None

    @property
    def branch(self) -> Branch | None:
        if self.downstream and self.out_label is not None:
            return self.downstream.branch(self.out_label)
        return None


class ExplicitLspTable:
    """The explicit LSPs through this router.

    One that breaks is torn down back to its ingress, which retries.
    """

    def __init__(self, context: LspContext, changed: Callable[[], None]) -> None:
        self._context = context
        self._changed = changed
        self._lsps: dict[LspId, _Lsp] = {}
        self._configured: dict[LspId, ExplicitRoute] = {}
        self._failures: dict[LspId, Status] = {}
        self._retries = periodic(context.host, lambda: RETRY_TIME, self.signal)

    def configure(self, routes: tuple[ExplicitRoute, ...]) -> None:
        """Tear down the LSPs whose configured routes have changed or gone, and signal new ones."""
        before = self._configured
        self._configured = {LspId(self._context.host.router_id, each.id): each for each in routes}
        for key, old in before.items():
            new = self._configured.get(key)
            if not new or (new.path, new.loose) != (old.path, old.loose):
                self._failures.pop(key, None)
                if key in self._lsps:
                    self._tear_down(self._lsps[key])
        self._retries.run_if(bool(routes))
        self.signal()
        self._changed()

    def signal(self) -> None:
        """Send a Label Request for each configured LSP that is neither up nor being set up."""
        for key, route in self._configured.items():
            if key not in self._lsps:
                hops = tuple(ErHop(IPv4Network(address), route.loose) for address in route.path)
                self._set_up(_Lsp(key, Request(_FEC, lsp=key, route=hops), None))

    def explicit_paths(self) -> dict[Prefix, ExplicitPath]:
        """Return the explicit LSP of each prefix that the config binds to one that is up."""
        return {
            prefix: ExplicitPath(key.number, lsp.branch, route.path[-1])
            for key, route in self._configured.items()
            if (lsp := self._lsps.get(key)) and lsp.branch
            for prefix in route.prefixes
        }

    def on_peer_changed(self, peer: Peer) -> None:
        for lsp in list(self._lsps.values()):
            hop = lsp.downstream
            if hop and hop.peer is peer and not (peer.is_up and hop in peer.adjacencies.values()):
                self._tear_down(lsp, Status.NO_ROUTE)
            elif lsp.upstream is peer and not peer.is_up:
                self._tear_down(lsp)
        self.signal()

    def on_message(self, peer: Peer, message: LabelMessage) -> None:
        request_id = message.request_id
        lsp = self._lsps.get(message.lsp) if message.lsp else self._lsp_by_request(peer, request_id)
        from_downstream = lsp and lsp.downstream and lsp.downstream.peer is peer
        match message:
            case Request():
                self._on_request(peer, message)
            case Mapping() if lsp and from_downstream and request_id in (None, lsp.request_id):
                lsp.out_label = message.label
                self._complete(lsp)
            case Mapping():  # it answers a Request that was abandoned
                peer.send(Release(_FEC, message.label, lsp=message.lsp))
            case Withdraw() if lsp and from_downstream and lsp.out_label is not None:
                self._tear_down(lsp, Status.NO_ROUTE)
            case Withdraw():
                peer.send(Release(_FEC, message.label, lsp=message.lsp))
            case Release() if (
                lsp and lsp.upstream is peer and message.label in (None, lsp.in_label)
            ):
                self._tear_down(lsp)
            case Abort() if lsp and lsp.upstream is peer and lsp.in_label is None:
                self._tear_down(lsp, Status.LABEL_REQUEST_ABORTED)

    def on_notification(self, peer: Peer, notification: Notification) -> None:
        if (lsp := self._lsp_by_request(peer, notification.about_id)) and lsp.out_label is None:
            lsp.downstream = None
            self._tear_down(lsp, notification.status)

    def lib_rows(self) -> Iterator[Row]:
        for lsp in self._lsps.values():
            if branch := lsp.branch:
                out = branch.interface, next(iter(branch.labels), None)
                yield lib_row(OWNER, lsp.id, (None, lsp.in_label), out, branch.gateway)

    def erb_rows(self) -> Iterator[Row]:
        """Yield a row of the Explicit Routing information Base for each explicit LSP."""
        for key in dict.fromkeys([*self._configured, *self._lsps]):
            lsp, route = self._lsps.get(key), self._configured.get(key)
            branch = lsp.branch if lsp else None
            is_up = branch or (lsp and lsp.in_label is not None)
            yield {
                "ingress": str(key.ingress),
                "lsp": key.number,
                "fecs": list(map(str, route.prefixes)) if route else [],
                "state": "up" if is_up else "down",
                "in_label": lsp.in_label if lsp else None,
                "out_interface": branch and branch.interface,
                "out_label": next(iter(branch.labels), None) if branch else None,
                "error": str(self._failures[key]) if key in self._failures else None,
            }

    def _lsp_by_request(self, peer: Peer, request_id: int | None) -> _Lsp | None:
        lsps = (each for each in self._lsps.values() if each.request_id == request_id)
        return next((lsp for lsp in lsps if lsp.downstream and lsp.downstream.peer is peer), None)

    def _on_request(self, peer: Peer, request: Request) -> None:
        known = self._lsps.get(request.lsp) if request.lsp else None
        if known and known.upstream is peer:  # the peer has abandoned its earlier Request
            self._tear_down(known)
        if not request.lsp or not request.route:
            peer.notify(Status.BAD_EXPLICIT_ROUTING_TLV, request)
        elif request.lsp in self._lsps or request.lsp.ingress == self._context.host.router_id:
            peer.notify(Status.LOOP_DETECTED, request)
        elif len(self._lsps) >= self._context.settings.max_fecs:
            peer.notify(Status.NO_LABEL_RESOURCES, request)
        elif not (request.route[0].loose or self._is_here(request.route[0])):
            peer.notify(Status.BAD_INITIAL_ER_HOP, request)
        else:
            self._set_up(_Lsp(request.lsp, request, peer))

    def _set_up(self, lsp: _Lsp) -> None:
        self._lsps[lsp.id] = lsp
        route = lsp.request.route
        while route and self._is_here(route[0]):
            route = route[1:]
        if not route:
            if lsp.upstream:
                self._complete(lsp)
            else:
                self._tear_down(lsp, Status.BAD_EXPLICIT_ROUTING_TLV)
        elif adjacency := self._adjacency_toward(route[0]):
            lsp.downstream = adjacency
            lsp.request_id = adjacency.peer.send(replace(lsp.request, route=route))
        else:
            status = Status.BAD_LOOSE_NODE if route[0].loose else Status.BAD_STRICT_NODE
            self._tear_down(lsp, status)

    def _is_here(self, hop: ErHop) -> bool:
        host = self._context.host
        return any(each in hop.prefix for each in (host.router_id, *host.routes.own_addresses()))

    def _adjacency_toward(self, hop: ErHop) -> Adjacency | None:
        discovery = self._context.discovery
        for peer in discovery.up():
            if any(each in hop.prefix for each in (peer.id.router, *peer.addresses)):
                links = peer.adjacencies.values()
                return min(links, key=lambda each: each.address not in hop.prefix)
        address = hop.prefix.network_address
        hops = self._context.host.routes.lookup(address) if hop.loose else ()
        return next((each for each in discovery.toward(hops, address) if each.peer.is_up), None)

    def _complete(self, lsp: _Lsp) -> None:
        """Put an LSP to use at its ingress, or elsewhere send its Label Mapping upstream."""
        if lsp.upstream is None:
            self._failures.pop(lsp.id, None)
            self._context.host.publish(Event("ldp", f"{lsp.id} is up"))
            self._changed()
            return
        context = self._context
        label = context.install_label(lsp.id, lsp.branch) if lsp.branch else context.egress_label
        if label is None:
            self._tear_down(lsp, Status.NO_LABEL_RESOURCES)
        elif lsp.in_label is None:
            lsp.in_label = label
            lsp.upstream.send(Mapping(_FEC, label, lsp.request.id, lsp=lsp.id))

    def _tear_down(self, lsp: _Lsp, status: Status | None = None) -> None:
        """Remove an LSP, and release it downstream.

        With a `status`, also tell the upstream peer.
        """
        del self._lsps[lsp.id]
        self._context.free(lsp.id)
        if lsp.downstream and lsp.out_label is not None:
            lsp.downstream.peer.send(Release(_FEC, lsp.out_label, lsp=lsp.id))
        elif lsp.downstream:
            lsp.downstream.peer.send(Abort(_FEC, request_id=lsp.request_id, lsp=lsp.id))
        if status is None:
            return
        if lsp.upstream is None:
            if self._failures.get(lsp.id) != status:
                self._failures[lsp.id] = status
                self._context.host.publish(Event("ldp", f"{lsp.id} is down: {status}"))
            if lsp.branch:
                self._changed()
        elif lsp.in_label is None:
            lsp.upstream.notify(status, lsp.request)
        else:
            lsp.upstream.send(Withdraw(_FEC, lsp.in_label, lsp=lsp.id))

"""Carries a mode's messages between routers, which need not be neighbours."""

from collections.abc import Callable
from dataclasses import replace

from lsrd.clock import SoftState, Timer
from lsrd.core.host import Host
from lsrd.core.message import GroupMessage, Way
from lsrd.forwarding.drops import Drop
from lsrd.forwarding.entry import Address, Branch
from lsrd.services.bundles.messages import Bundle, BundleType
from lsrd.services.bundles.outbox import BundleOutbox, SendPath
from lsrd.services.ldp.service import Ldp
from lsrd.services.neighbors.neighbor import Neighbor
from lsrd.services.neighbors.service import Neighbors

_LSP_WAIT = 1.0
_MAX_WAITING = 4096
_LSP_MEMORY = 0.5
"""Seconds. LDP is then asked again, which tells it that an LSP made on demand is still in use."""


class Courier:
    """Where LDP is off, everything goes hop by hop."""

    def __init__(
        self,
        host: Host,
        neighbors: Neighbors,
        ldp: Ldp,
        deliver: Callable[[GroupMessage, str | None, Neighbor | None], None],
    ) -> None:
        self._host = host
        self._neighbors = neighbors
        self._ldp = ldp
        self._deliver = deliver
        self._outbox = BundleOutbox(host)
        self._lsps: dict[Address, Branch] = {}
        self._forgetting = Timer(host.clock, self._lsps.clear)
        self._to_ourselves: list[GroupMessage] = []
        self._looping_back = Timer(host.clock, self._loop_back)
        self._waiting: SoftState[GroupMessage] = SoftState(
            host.clock, lambda _: host.table.count(Drop.NO_ROUTE)
        )
        ldp.subscribe(self._on_lsps)

    def send(self, message: GroupMessage) -> None:
        """It never arrives from within this call. It waits a moment for an LSP that is missing."""
        if message.destination == self._host.router_id:
            self._to_ourselves.append(message)
            self._looping_back.start(0)
            return
        if self._waiting:
            self._waiting.drop(message)
        if self._dispatch(message):
            return
        if len(self._waiting) < _MAX_WAITING:
            self._waiting.hold(message, _LSP_WAIT)
        else:
            self._host.table.count(Drop.NO_ROUTE)

    def tell(self, neighbor: Neighbor, message: GroupMessage) -> None:
        """Send a message straight to a neighbour."""
        self._post(SendPath(neighbor.id, neighbor.interface, neighbor.mac), message)

    def flush(self) -> None:
        """Send all that is queued, because the router is stopping."""
        self._outbox.flush()

    def on_message(self, interface: str, message: GroupMessage) -> None:
        host = self._host
        if isinstance(message, Bundle) and message.destination == host.router_id:
            self._on_bundle(interface, message)
        elif (
            message.destination == host.router_id
            or (message.way is Way.NEXT_EDGE and host.has_edges)
            or host.edges_toward(message.route_target)  # it was sent to a source, for its router
        ):
            if not isinstance(message, Bundle):  # an offer to a source is not for its router
                self._deliver(message, interface, None)
        elif message.ttl <= 1:
            host.table.count(Drop.TTL_EXPIRED)
        elif not self._dispatch(replace(message, ttl=message.ttl - 1)):
            host.table.count(Drop.NO_ROUTE)

    def report_unreachable(self, role: str, router: Address, group: Address) -> None:
        """Count and log that a group's RP, or the like, is silent, with the likely cause."""
        if not self._host.routes.lookup(router):
            cause = "there is no route to it"
        elif self._ldp.is_on and not self._host.table.lsp(router):
            cause = "there is no LSP to it; LDP must run all along the way"
        else:
            cause = "it does not answer; see that it runs, with this router id and the same groups"
        why = f"the {role} {router} of {group} cannot be reached: {cause}"
        self._host.refuse(Drop.UNREACHABLE, why)

    def _dispatch(self, message: GroupMessage) -> bool:
        has_no_lsp = message.route_target.version == 6
        by_hops = message.way is Way.NEXT_EDGE or has_no_lsp or not self._ldp.is_on
        if by_hops and (neighbor := self._neighbors.upstream(message.route_target)):
            self.tell(neighbor, message)
            return True
        lsp = None if has_no_lsp else self._lsp_to(message.destination)
        if lsp and lsp.interface in self._host.interfaces:
            self._post(SendPath(message.destination, lsp.interface, lsp.mac, lsp.labels), message)
            return True
        return False

    def _lsp_to(self, end: Address) -> Branch | None:
        if (lsp := self._lsps.get(end)) is None and (lsp := self._ldp.lsp_to(end)):
            self._lsps[end] = lsp
            if not self._forgetting.running:
                self._forgetting.start(_LSP_MEMORY)
        return lsp

    def _post(self, path: SendPath, message: GroupMessage) -> None:
        if message.may_be_bundled:
            self._outbox.put(path, message)
        else:
            self._host.send(path.interface, message, path.mac, path.labels)

    def _on_bundle(self, interface: str, bundle: Bundle) -> None:
        on_link = self._neighbors.on_link(interface)
        sender = next((each for each in on_link if each.floods and each.id == bundle.origin), None)
        if bundle.purpose is BundleType.ACCEPTANCE:
            self._outbox.on_acceptance(bundle.origin)
        elif bundle.purpose is BundleType.OFFER:
            about = bundle.destination, bundle.origin, bundle.mode, bundle.group
            acceptance = Bundle(*about, BundleType.ACCEPTANCE)
            if sender:
                self.tell(sender, acceptance)
            else:
                self.send(acceptance)
        for message in bundle.messages:
            if message.way is not Way.NEIGHBOR:
                self.on_message(interface, message)
            elif sender:
                self._deliver(message, interface, sender)
            else:
                self._host.table.count(Drop.NOT_A_NEIGHBOR)

    def _on_lsps(self) -> None:
        self._lsps.clear()
        for message in list(self._waiting):
            if self._host.table.lsp(message.destination) and self._dispatch(message):
                self._waiting.drop(message)

    def _loop_back(self) -> None:
        messages, self._to_ourselves = self._to_ourselves, []
        for message in messages:
            self._deliver(message, None, None)

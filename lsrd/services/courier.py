"""Delivers the modes' control messages to any router in the domain, however far away it is.

A message travels inside an LDP LSP, or hop by hop along the unicast route where LDP is off or the
message asks for that. The courier also relays messages in transit, and unpacks bundles.
"""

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
"""Seconds for which a message waits for a missing LSP or route before it is dropped."""
_MAX_WAITING = 4096
_LSP_CACHE_TIME = 0.5
"""Seconds for which an LSP is cached. Asking LDP again also tells it that an on-demand LSP is still
in use.
"""


class Courier:
    """Sends and relays `GroupMessage`s, and calls `deliver` with those that are for this router."""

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
        self._lsp_cache_expiry = Timer(host.clock, self._lsps.clear)
        self._to_ourselves: list[GroupMessage] = []
        self._loopback_timer = Timer(host.clock, self._loop_back)
        self._waiting: SoftState[GroupMessage] = SoftState(
            host.clock, lambda _: host.table.count(Drop.NO_ROUTE)
        )
        ldp.subscribe(self._on_lsps)

    def send(self, message: GroupMessage) -> None:
        """Send a message to its destination, waiting briefly for an LSP if there is none.

        A message to this router itself is delivered later, never from within this call.
        """
        if message.destination == self._host.router_id:
            self._to_ourselves.append(message)
            self._loopback_timer.start(0)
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
        self._enqueue(SendPath(neighbor.id, neighbor.interface, neighbor.mac), message)

    def flush(self) -> None:
        """Send all that is queued, because the router is stopping."""
        self._outbox.flush()

    def on_message(self, interface: str, message: GroupMessage) -> None:
        """Deliver a received message if it is for this router, or else relay it."""
        host = self._host
        if isinstance(message, Bundle) and message.destination == host.router_id:
            self._on_bundle(interface, message)
        elif (
            message.destination == host.router_id
            or (message.way is Way.NEXT_EDGE and host.has_edges)
            or host.edges_toward(message.route_target)  # addressed to a source behind this router
        ):
            # A bundle offer to a source is not meant for its router.
            if not isinstance(message, Bundle):
                self._deliver(message, interface, None)
        elif message.ttl <= 1:
            host.table.count(Drop.TTL_EXPIRED)
        elif not self._dispatch(replace(message, ttl=message.ttl - 1)):
            host.table.count(Drop.NO_ROUTE)

    def report_unreachable(self, role: str, router: Address, group: Address) -> None:
        """Count a drop, and warn that a group's RP, core or manager is silent, and why."""
        if not self._host.routes.lookup(router):
            cause = "there is no route to it"
        elif self._ldp.is_on and not self._host.table.lsp(router):
            cause = "there is no LSP to it; LDP must run all along the way"
        else:
            cause = "it does not answer; see that it runs, with this router id and the same groups"
        why = f"the {role} {router} of {group} cannot be reached: {cause}"
        self._host.refuse(Drop.UNREACHABLE, why)

    def _dispatch(self, message: GroupMessage) -> bool:
        """Send a message on its next hop or into its LSP. Return False if there is neither."""
        has_no_lsp = message.route_target.version == 6
        by_hops = message.way is Way.NEXT_EDGE or has_no_lsp or not self._ldp.is_on
        if by_hops and (neighbor := self._neighbors.upstream(message.route_target)):
            self.tell(neighbor, message)
            return True
        lsp = None if has_no_lsp else self._lsp_to(message.destination)
        if lsp and lsp.interface in self._host.interfaces:
            path = SendPath(message.destination, lsp.interface, lsp.mac, lsp.labels)
            self._enqueue(path, message)
            return True
        return False

    def _lsp_to(self, end: Address) -> Branch | None:
        if (lsp := self._lsps.get(end)) is None and (lsp := self._ldp.lsp_to(end)):
            self._lsps[end] = lsp
            if not self._lsp_cache_expiry.running:
                self._lsp_cache_expiry.start(_LSP_CACHE_TIME)
        return lsp

    def _enqueue(self, path: SendPath, message: GroupMessage) -> None:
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

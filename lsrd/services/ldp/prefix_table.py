"""Holds the LSPs of all prefix FECs, and schedules their updates.

The table creates and deletes a `PrefixLsp` as routes, label messages and traffic require. It
spreads large updates over many turns of the event loop, and releases on-demand LSPs that go idle.
"""

from collections import Counter
from collections.abc import Callable, Collection, Iterable, Iterator
from ipaddress import ip_network
from itertools import islice
from typing import Generic, TypeVar

from lsrd.clock import Retry, Timer
from lsrd.core.backlog import KEYS_PER_TURN
from lsrd.core.host import periodic
from lsrd.forwarding.drops import Drop
from lsrd.forwarding.entry import Address, Prefix
from lsrd.services.ldp.context import LspContext
from lsrd.services.ldp.fecs import FecSelector
from lsrd.services.ldp.messages import (
    Abort,
    FecElement,
    LabelMessage,
    Mapping,
    Notification,
    Release,
    Request,
    Withdraw,
)
from lsrd.services.ldp.peer import Peer
from lsrd.services.ldp.prefix_lsp import ExplicitPath, FecRoute, PrefixLsp, is_host_prefix
from lsrd.services.ldp.status import Status

_REFUSAL_BACKOFF = 0.02, 2.0
_RESCAN_DELAY = 2.0
_LARGE_TABLE = 4 * KEYS_PER_TURN
_HEAD_START = 0.4
"""Seconds after a link event during which a large table updates only urgent LSPs, so that trees are
repaired first.
"""

T = TypeVar("T")


class _PriorityQueue(Generic[T]):
    """A queue without duplicates, in which urgent items go first.

    Unlike a `Backlog` it has no timer: the table takes turns from two such queues in a fixed order.
    """

    def __init__(self) -> None:
        self._urgent: dict[T, None] = {}
        self._rest: dict[T, None] = {}

    def __bool__(self) -> bool:
        return bool(self._urgent or self._rest)

    def add(self, item: T, is_urgent: bool) -> None:
        (self._urgent if is_urgent else self._rest)[item] = None

    @property
    def has_urgent(self) -> bool:
        return bool(self._urgent)

    def take_turn(self, only_urgent: bool) -> list[T]:
        rest = () if only_urgent else islice(self._rest, KEYS_PER_TURN)
        turn = dict.fromkeys([*islice(self._urgent, KEYS_PER_TURN), *rest])
        for item in turn:
            self._urgent.pop(item, None)
            self._rest.pop(item, None)
        return list(turn)


class PrefixLspTable:
    """Events only queue LSPs for an update, and call `wake`. The service then calls `update`.

    Host FECs that have a label or traffic are urgent, because trees use them as tunnels.
    """

    def __init__(self, context: LspContext, wake: Callable[[], None]) -> None:
        self.label_counts: Counter[Peer] = Counter()
        """The number of labels that are retained from each peer."""
        self._context = context
        self._host = host = context.host
        self._settings = settings = context.settings
        self._wake = wake
        self._lsps: dict[Prefix, PrefixLsp] = {}
        self._fecs = FecSelector(context)
        self._on_wider_routes: dict[Prefix, None] = {}
        """The prefixes that follow a wider route, and so may change whenever any such route
        does."""
        self._to_reroute: _PriorityQueue[Prefix] = _PriorityQueue()
        self._to_update: _PriorityQueue[PrefixLsp] = _PriorityQueue()
        self._must_update_all = self._must_reroute_all = self._covering_has_changed = False
        self._head_start = Timer(host.clock, wake)
        self._rescanning = Timer(host.clock, self._rescan)
        self._tunnel_retries = Retry(host.clock, self._retry_tunnels)
        self._packets: dict[PrefixLsp, int] = {}
        """The packet counter, at the last idle check, of each LSP that was requested for
        traffic."""
        self.idle_checks = periodic(host, lambda: settings.idle_time, self._check_idle)

    def __iter__(self) -> Iterator[PrefixLsp]:
        return iter(self._lsps.values())

    def get(self, prefix: Prefix) -> PrefixLsp | None:
        return self._lsps.get(prefix)

    def open(self, prefix: Prefix) -> PrefixLsp:
        """Return a prefix's LSP, creating it if need be."""
        if prefix not in self._lsps:
            self._lsps[prefix] = PrefixLsp(self._context, prefix)
            self._route(prefix)
        return self._lsps[prefix]

    def longest_match(self, address: Address) -> PrefixLsp | None:
        """Return the LSP of the longest routed prefix that contains the address.

        A host FEC that only follows a wider route is skipped until it has a label.
        """
        prefixes = (ip_network((address, n), strict=False) for n in range(32, 0, -1))
        for lsp in filter(None, map(self._lsps.get, prefixes)):
            if lsp.route and (not lsp.route.is_longest_match or lsp.tunnel()):
                return lsp
        return None

    def invalidate_all(self) -> None:
        """Queue every LSP for an update."""
        self._must_update_all = True
        if self._head_start.running:
            self._invalidate(filter(_is_urgent, self))
        self._wake()

    def request_lsp(self, lsp: PrefixLsp) -> None:
        """Note that an LSP has traffic, so that its label is requested from an on-demand peer."""
        self._packets[lsp] = -1
        if not lsp.has_traffic:
            lsp.has_traffic = True
            self._invalidate([lsp])

    def forget(self, peer: Peer, keeps_labels: bool) -> None:
        self._give_head_start()
        self.label_counts.pop(peer, None)
        for lsp in self:
            lsp.forget(peer, keeps_labels)

    def end_restart(self, peer: Peer) -> None:
        for lsp in self:
            lsp.end_restart(peer)
        self.invalidate_all()

    def on_message(self, peer: Peer, message: LabelMessage) -> None:
        prefixes = [fec for fec in message.fecs if isinstance(fec, Prefix)]
        for prefix in list(self._lsps) if FecElement.WILDCARD in message.fecs else prefixes:
            lsp = self.open(prefix)
            self.label_counts[peer] -= peer in lsp.received
            match message:
                case Mapping():
                    lsp.on_mapping(peer, message)
                case Request():
                    lsp.on_request(peer, message)
                case Withdraw():
                    lsp.on_withdraw(peer, message.label)
                case Release():
                    lsp.on_release(peer, message.label)
                case Abort() if lsp.on_abort(peer, message.request_id):
                    peer.notify(Status.LABEL_REQUEST_ABORTED, message)
            self.label_counts[peer] += peer in lsp.received
            self._invalidate([lsp])
            if self._fecs.has_overflowed:  # a label raises the prefix's rank
                self._to_reroute.add(prefix, _is_urgent(lsp))
        if isinstance(message, Withdraw):
            peer.send(Release(message.fecs, message.label))
        if self.label_counts[peer] > self._settings.max_fecs:
            self._host.refuse(Drop.TABLE_FULL, f"{peer} has too many labels; raise ldp.max-fecs")
            peer.end_session(Status.NO_LABEL_RESOURCES)

    def on_notification(self, peer: Peer, notification: Notification) -> None:
        if notification.about_type != Request.type:
            return
        for lsp in self:
            if lsp.pending_request == (peer, notification.about_id):
                lsp.on_refusal(peer, notification.status)
                self._invalidate([lsp])
                if not self._tunnel_retries.running:
                    self._tunnel_retries.start(*_REFUSAL_BACKOFF)

    def follow(
        self,
        is_on: bool,
        explicit_paths: dict[Prefix, ExplicitPath],
        changed: Collection[Prefix] | None,
    ) -> None:
        """Queue these prefixes, or with None all of them, to have their routes looked up again."""
        self._fecs.refresh(is_on, explicit_paths)
        if changed is not None:
            is_wider = self._on_wider_routes and not all(map(is_host_prefix, changed))
            self._reroute([*self._fecs.own, *changed, *(self._on_wider_routes if is_wider else ())])
            return
        self._give_head_start()
        urgent = (lsp.prefix for lsp in self if _is_urgent(lsp))
        self._reroute([*self._fecs.own, *explicit_paths, *urgent])
        self._must_reroute_all = True

    def update(self) -> None:
        """Process one batch of the queued work, and call `wake` if more is left."""
        only_urgent = self._head_start.running
        if self._must_reroute_all and not only_urgent:
            self._reroute_all()
        for prefix in self._to_reroute.take_turn(only_urgent):
            self._route(prefix)
        is_due = self._must_update_all or (self._covering_has_changed and not self._to_reroute)
        if is_due and not only_urgent:
            self._must_update_all = self._covering_has_changed = False
            self._invalidate(self)
        for lsp in self._to_update.take_turn(only_urgent):
            self.label_counts.subtract(lsp.received.keys())
            lsp.update()
            self.label_counts.update(lsp.received.keys())
            if lsp.is_empty and not self._host.table.has_tunnels_to(lsp.prefix.network_address):
                del self._lsps[lsp.prefix]
                self._packets.pop(lsp, None)
                self._on_wider_routes.pop(lsp.prefix, None)
                self._fecs.release(lsp.prefix)
                self._context.covering.discard(lsp.prefix)
        if self._to_reroute or self._to_update:
            if not only_urgent or self._to_reroute.has_urgent or self._to_update.has_urgent:
                self._wake()
        elif self._fecs.has_overflowed and self._fecs.has_room and not self._rescanning.running:
            self._rescanning.start(_RESCAN_DELAY)

    def _give_head_start(self) -> None:
        if len(self._lsps) > _LARGE_TABLE and not self._head_start.running:
            self._head_start.start(_HEAD_START)
            self.invalidate_all()

    def _reroute_all(self) -> None:
        self._must_reroute_all = False
        if not self._fecs.has_overflowed:
            self._rescan()
            return
        self._reroute(self._lsps)
        # Rescanning a large table now would delay the existing LSPs.
        if not self._rescanning.running:
            self._rescanning.start(_RESCAN_DELAY)

    def _rescan(self) -> None:
        self._fecs.has_overflowed = False
        self._reroute([*self._lsps, *self._fecs.table])

    def _reroute(self, prefixes: Iterable[Prefix]) -> None:
        for prefix in prefixes:
            if prefix.version == 4:
                lsp = self._lsps.get(prefix)
                is_urgent = prefix in self._fecs.own or bool(lsp and _is_urgent(lsp))
                self._to_reroute.add(prefix, is_urgent)
        self._wake()

    def _route(self, prefix: Prefix) -> None:
        """Look up a prefix's route.

        A new route creates an LSP, unless LSPs are made only on request.
        """
        fecs, lsp = self._fecs, self._lsps.get(prefix)
        follows_wider_route = fecs.follows_wider_route(prefix)
        is_ours = prefix in fecs.own and not self._context.is_on_request
        if not lsp and follows_wider_route and not (is_ours or fecs.explicit_paths.get(prefix)):
            return
        if route := fecs.route_of(prefix):
            evicted = fecs.admit(prefix, route, is_labelled=bool(lsp and lsp.received))
            if evicted == prefix:
                route = None
            elif evicted:
                self._set_route(self._lsps[evicted], None)
        else:
            fecs.release(prefix)
        if route and not lsp:
            lsp = self._lsps[prefix] = PrefixLsp(self._context, prefix)
        if lsp:
            self._set_route(lsp, route)
        if lsp and follows_wider_route:
            self._on_wider_routes[prefix] = None
        else:
            self._on_wider_routes.pop(prefix, None)

    def _set_route(self, lsp: PrefixLsp, route: FecRoute | None) -> None:
        prefix, covering = lsp.prefix, self._context.covering
        explicit_path = self._fecs.explicit_path_of(prefix, route)
        if (route, explicit_path) == (lsp.route, lsp.explicit_path):
            return
        lsp.route, lsp.explicit_path = route, explicit_path
        self._invalidate([lsp])
        covers = bool(route and (route.has_gateway or explicit_path)) and not is_host_prefix(prefix)
        if covers != bool(covering.get(prefix)):
            self._covering_has_changed = True
            if covers:
                covering[prefix] = True
            else:
                covering.discard(prefix)

    def _invalidate(self, lsps: Iterable[PrefixLsp]) -> None:
        for lsp in lsps:
            self._to_update.add(lsp, _is_urgent(lsp))
        self._wake()

    def _retry_tunnels(self) -> None:
        """Request again the LSPs that tunnels need and that were refused.

        Tunnelled packets never trigger a Request themselves, and a refusal usually comes from
        routes that are still converging.
        """
        table = self._host.table
        ends = ((lsp, lsp.prefix.network_address) for lsp in self._packets)
        broken = [lsp for lsp, end in ends if table.has_tunnels_to(end) and not table.lsp(end)]
        for lsp in broken:
            self.request_lsp(lsp)
        if not broken:
            self._tunnel_retries.stop()

    def _check_idle(self) -> None:
        for lsp, before in list(self._packets.items()):
            self._packets[lsp] = self._host.table.counters(lsp.prefix).packets
            if self._host.table.has_tunnels_to(lsp.prefix.network_address):
                self.request_lsp(lsp)
            elif self._packets[lsp] == before:
                del self._packets[lsp]
                lsp.has_traffic = False
                self._invalidate([lsp])


def _is_urgent(lsp: PrefixLsp) -> bool:
    return bool(lsp.received or lsp.has_traffic) and is_host_prefix(lsp.prefix)

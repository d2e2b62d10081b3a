"""The LSPs of all prefixes: which there are, and which of them traffic calls for."""

from collections import Counter
from collections.abc import Callable, Collection, Iterable, Iterator
from ipaddress import ip_network
from itertools import islice
from typing import Generic, TypeVar

from lsrd.clock import Periodic, Retry, Timer
from lsrd.core.backlog import KEYS_PER_TURN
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

_PAUSES_AFTER_A_REFUSAL = 0.02, 2.0
_RESCAN_DELAY = 2.0
_MANY = 4 * KEYS_PER_TURN
_HEAD_START = 0.4
"""Seconds for which the rest of `_MANY` LSPs wait after a link event, while trees are repaired."""

T = TypeVar("T")


class _Queue(Generic[T]):
    """Work that waits. An item waits only once, and urgent ones go first."""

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
    """Events only mark LSPs as stale, and call `wake`. Its owner then calls `update`.

    Many LSPs are updated in turns. Those of labelled hosts go first, since trees tunnel by them.
    """

    def __init__(self, context: LspContext, wake: Callable[[], None]) -> None:
        self.label_counts: Counter[Peer] = Counter()
        """How many labels we keep of each."""
        self._context = context
        self._host = host = context.host
        self._settings = settings = context.settings
        self._wake = wake
        self._lsps: dict[Prefix, PrefixLsp] = {}
        self._fecs = FecSelector(context)
        self._looked_up: dict[Prefix, None] = {}
        """The prefixes that follow wider routes, and so may move whenever one of those does."""
        self._unrouted: _Queue[Prefix] = _Queue()
        self._stale: _Queue[PrefixLsp] = _Queue()
        self._are_all_stale = self._are_all_unrouted = self._covering_has_changed = False
        self._head_start = Timer(host.clock, wake)
        self._rescanning = Timer(host.clock, self._rescan)
        self._insisting = Retry(host.clock, self._insist)
        self._packets: dict[PrefixLsp, int] = {}
        """Of the LSPs that traffic has called for, at the last look."""
        self.idle_checks = Periodic(
            host.clock, host.random, lambda: settings.idle_time, self._check
        )

    def __iter__(self) -> Iterator[PrefixLsp]:
        return iter(self._lsps.values())

    def get(self, prefix: Prefix) -> PrefixLsp | None:
        return self._lsps.get(prefix)

    def open(self, prefix: Prefix) -> PrefixLsp:
        if prefix not in self._lsps:
            self._lsps[prefix] = PrefixLsp(self._context, prefix)
            self._route(prefix)
        return self._lsps[prefix]

    def routing(self, address: Address) -> PrefixLsp | None:
        """Return the LSP of the narrowest prefix that has the address and a route.

        A host that only follows a wider route is passed over until it has a label.
        """
        prefixes = (ip_network((address, n), strict=False) for n in range(32, 0, -1))
        for lsp in filter(None, map(self._lsps.get, prefixes)):
            if lsp.route and (not lsp.route.is_longest_match or lsp.tunnel()):
                return lsp
        return None

    def invalidate_all(self) -> None:
        self._are_all_stale = True
        if self._head_start.running:
            self._mark(filter(_is_urgent, self))
        self._wake()

    def request_lsp(self, lsp: PrefixLsp) -> None:
        self._packets[lsp] = -1
        if not lsp.has_traffic:
            lsp.has_traffic = True
            self._mark([lsp])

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
            self._mark([lsp])
            if self._fecs.has_overflowed:  # a label gives it a better claim to a place
                self._unrouted.add(prefix, _is_urgent(lsp))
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
                self._mark([lsp])
                if not self._insisting.running:
                    self._insisting.start(*_PAUSES_AFTER_A_REFUSAL)

    def follow(
        self,
        is_on: bool,
        explicit_paths: dict[Prefix, ExplicitPath],
        changed: Collection[Prefix] | None,
    ) -> None:
        """Follow the routes of these prefixes, or with None those of all."""
        self._fecs.refresh(is_on, explicit_paths)
        if changed is not None:
            is_wider = self._looked_up and not all(map(is_host_prefix, changed))
            self._reroute([*self._fecs.own, *changed, *(self._looked_up if is_wider else ())])
            return
        self._give_head_start()
        self._reroute(
            [*self._fecs.own, *explicit_paths, *(lsp.prefix for lsp in self if _is_urgent(lsp))]
        )
        self._are_all_unrouted = True

    def update(self) -> None:
        """Take one turn, and call `wake` if there is more to do."""
        only_urgent = self._head_start.running
        if self._are_all_unrouted and not only_urgent:
            self._reroute_all()
        for prefix in self._unrouted.take_turn(only_urgent):
            self._route(prefix)
        is_due = self._are_all_stale or (self._covering_has_changed and not self._unrouted)
        if is_due and not only_urgent:
            self._are_all_stale = self._covering_has_changed = False
            self._mark(self)
        for lsp in self._stale.take_turn(only_urgent):
            self.label_counts.subtract(lsp.received.keys())
            lsp.update()
            self.label_counts.update(lsp.received.keys())
            if lsp.is_empty and not self._host.table.has_tunnels_to(lsp.prefix.network_address):
                del self._lsps[lsp.prefix]
                self._packets.pop(lsp, None)
                self._looked_up.pop(lsp.prefix, None)
                self._fecs.release(lsp.prefix)
                self._context.covering.discard(lsp.prefix)
        if self._unrouted or self._stale:
            if not only_urgent or self._unrouted.has_urgent or self._stale.has_urgent:
                self._wake()
        elif self._fecs.has_overflowed and self._fecs.has_room and not self._rescanning.running:
            self._rescanning.start(_RESCAN_DELAY)

    def _give_head_start(self) -> None:
        if len(self._lsps) > _MANY and not self._head_start.running:
            self._head_start.start(_HEAD_START)
            self.invalidate_all()

    def _reroute_all(self) -> None:
        self._are_all_unrouted = False
        if not self._fecs.has_overflowed:
            self._rescan()
            return
        self._reroute(self._lsps)
        if not self._rescanning.running:  # a large table would hold up the LSPs that we have
            self._rescanning.start(_RESCAN_DELAY)

    def _rescan(self) -> None:
        self._fecs.has_overflowed = False
        self._reroute([*self._lsps, *self._fecs.table])

    def _reroute(self, prefixes: Iterable[Prefix]) -> None:
        for prefix in prefixes:
            if prefix.version == 4:
                lsp = self._lsps.get(prefix)
                self._unrouted.add(
                    prefix, prefix in self._fecs.own or bool(lsp and _is_urgent(lsp))
                )
        self._wake()

    def _route(self, prefix: Prefix) -> None:
        """Give a prefix its route. A route opens an LSP, unless LSPs are made only on request."""
        fecs, lsp = self._fecs, self._lsps.get(prefix)
        is_looked_up = fecs.is_looked_up(prefix)
        is_ours = prefix in fecs.own and not self._context.is_on_request
        if not lsp and is_looked_up and not (is_ours or fecs.explicit_paths.get(prefix)):
            return
        if route := fecs.route_of(prefix):
            loser = fecs.admit(prefix, route, is_labelled=bool(lsp and lsp.received))
            if loser == prefix:
                route = None
            elif loser:
                self._set_route(self._lsps[loser], None)
        else:
            fecs.release(prefix)
        if route and not lsp:
            lsp = self._lsps[prefix] = PrefixLsp(self._context, prefix)
        if lsp:
            self._set_route(lsp, route)
        if lsp and is_looked_up:
            self._looked_up[prefix] = None
        else:
            self._looked_up.pop(prefix, None)

    def _set_route(self, lsp: PrefixLsp, route: FecRoute | None) -> None:
        prefix, covering = lsp.prefix, self._context.covering
        explicit_path = self._fecs.detour_of(prefix, route)
        if (route, explicit_path) == (lsp.route, lsp.explicit_path):
            return
        lsp.route, lsp.explicit_path = route, explicit_path
        self._mark([lsp])
        covers = bool(route and (route.has_gateway or explicit_path)) and not is_host_prefix(prefix)
        if covers != bool(covering.get(prefix)):
            self._covering_has_changed = True
            if covers:
                covering[prefix] = True
            else:
                covering.discard(prefix)

    def _mark(self, lsps: Iterable[PrefixLsp]) -> None:
        for lsp in lsps:
            self._stale.add(lsp, _is_urgent(lsp))
        self._wake()

    def _insist(self) -> None:
        """A tunnel's packets never call for its LSP, and routes that disagree soon agree again."""
        table = self._host.table
        ends = ((lsp, lsp.prefix.network_address) for lsp in self._packets)
        broken = [lsp for lsp, end in ends if table.has_tunnels_to(end) and not table.lsp(end)]
        for lsp in broken:
            self.request_lsp(lsp)
        if not broken:
            self._insisting.stop()

    def _check(self) -> None:
        for lsp, before in list(self._packets.items()):
            self._packets[lsp] = self._host.table.counters(lsp.prefix).packets
            if self._host.table.has_tunnels_to(lsp.prefix.network_address):
                self.request_lsp(lsp)
            elif self._packets[lsp] == before:
                del self._packets[lsp]
                lsp.has_traffic = False
                self._mark([lsp])


def _is_urgent(lsp: PrefixLsp) -> bool:
    return bool(lsp.received or lsp.has_traffic) and is_host_prefix(lsp.prefix)

"""Holds all of a router's multipoint LSPs, and passes LDP's messages and events to them.

The table also limits the number of LSPs to `max-trees`, and schedules their updates.
"""

from collections.abc import Iterable, Iterator
from itertools import islice

from lsrd.clock import Timer
from lsrd.core.backlog import KEYS_PER_TURN
from lsrd.core.quota import Client, Quota, peer_client
from lsrd.forwarding.drops import Drop
from lsrd.forwarding.entry import Address
from lsrd.modes.mldp.context import MldpContext, why_unsendable
from lsrd.modes.mldp.lsp import Lsp, LspOwner
from lsrd.services.ldp.messages import (
    FecElement,
    LabelMessage,
    Mapping,
    Notification,
    Release,
    Request,
    SessionMessage,
    Withdraw,
)
from lsrd.services.ldp.multipoint import MbbStatus, MultipointFec, MultipointType
from lsrd.services.ldp.peer import Peer
from lsrd.services.ldp.status import Status

_NOT_ERRORS = Status.SUCCESS, Status.LDP_MP_STATUS


class LspTable:
    """The multipoint LSPs, by FEC.

    An event only marks LSPs as dirty, and each is updated once, after the burst of events. Many
    LSPs are updated in batches, so that Hellos can pass in between.
    """

    def __init__(self, context: MldpContext, owner: LspOwner) -> None:
        self._context = context
        self._host = host = context.host
        self._owner = owner
        self._lsps: dict[MultipointFec, Lsp] = {}
        self._quota: Quota[MultipointFec] = Quota(
            lambda: context.settings.max_trees, "mldp.max-trees"
        )
        self._dirty: dict[Lsp, None] = {}
        self._rejections: dict[tuple[Peer, int], Status] = {}
        """The error Notifications of this burst, by peer and by the id of our Mapping."""
        self._parallel: dict[Peer, None] = {}
        """The peers with parallel links. The route to such a peer picks the link for copies."""
        self._tracked: list[Address] = []
        self._update_timer = Timer(host.clock, self._update)
        context.services.ldp.set_multipoint_listener(self)

    def __iter__(self) -> Iterator[Lsp]:
        return iter(self._lsps.values())

    def get(self, fec: MultipointFec) -> Lsp | None:
        return self._lsps.get(fec)

    def open(self, fec: MultipointFec, client: Client | None = None) -> Lsp | None:
        """Return the LSP, which is created if need be, or None if the quota refuses it.

        The LSP is updated soon, and is removed again if nobody wants it then.
        """
        if fec not in self._lsps:
            if not self._quota.take(fec, client):
                self._host.refuse(Drop.TABLE_FULL, self._quota.refusal(fec, client))
                return None
            self._lsps[fec] = Lsp(self._context, self._owner, fec, self.mark)
        self.mark([self._lsps[fec]])
        return self._lsps[fec]

    def forget(self, lsp: Lsp) -> None:
        lsp.close()
        del self._lsps[lsp.fec]
        self._quota.release(lsp.fec)
        self._dirty.pop(lsp, None)

    def mark(self, lsps: Iterable[Lsp | None]) -> None:
        """Schedule an update of these LSPs. Any None among them is skipped."""
        self._dirty |= dict.fromkeys(filter(None, lsps))
        if (self._dirty or self._rejections) and not self._update_timer.running:
            self._update_timer.start(0)

    def on_peer_changed(self, peer: Peer) -> None:
        if not peer.is_up:
            for lsp in self:
                lsp.on_session_lost(peer, may_return=peer.is_restarting)
        self._note_links(peer)
        self._mark_all()

    def on_peer_restart_ended(self, peer: Peer) -> None:
        for lsp in self:
            if (child := lsp.children.get(peer)) and child.is_stale:
                lsp.on_withdraw(peer, None)
        self._note_links(peer)
        self._mark_all()

    def on_recovered(self) -> None:
        self._mark_all()

    def on_peer_message(self, peer: Peer, message: SessionMessage) -> None:
        match message:
            case Notification(mbb=MbbStatus.ACK, fec=fec) if fec and (lsp := self.get(fec)):
                lsp.upstream.on_ack(peer, message.label)
                self.mark([lsp])
            case Notification(about_type=Mapping.type) if message.status not in _NOT_ERRORS:
                self._rejections[peer, message.about_id] = message.status
                self.mark([])
            case Withdraw(fecs=(FecElement.WILDCARD,)):
                for each in self:
                    each.on_withdraw(peer, message.label)
                    each.on_upward_withdraw(peer, message.label)
                self.mark(self)
            case LabelMessage(fecs=(MultipointFec() as fec,)):
                if why_unsendable(peer, fec):  # a reply to this peer must not contain the FEC
                    peer.notify(Status.UNKNOWN_FEC, message)
                else:
                    self._on_label_message(peer, fec, message)

    def _on_label_message(self, peer: Peer, fec: MultipointFec, message: LabelMessage) -> None:
        is_upward, label = fec.kind is MultipointType.MP2MP_UP, message.label
        lsp = self.get(fec._replace(kind=MultipointType.MP2MP) if is_upward else fec)
        element = lsp.upstream.at(peer) if lsp else None
        match message:
            case Mapping() if is_upward and element:
                element.upward = label
            case Mapping() if is_upward:
                peer.send(Release((fec,), label))
            case Mapping() if label is not None and (lsp := self.open(fec, peer_client(peer.id))):
                lsp.on_mapping(peer, label, message.mbb)
            case Mapping():
                peer.send(Release((fec,), label, status=Status.NO_LABEL_RESOURCES))
            case Withdraw():
                if lsp:
                    (lsp.on_upward_withdraw if is_upward else lsp.on_withdraw)(peer, label)
                peer.send(Release((fec,), label))  # section 2.4.2.2
            # Ignore a Release without a label: freeRtr answers an earlier Withdraw with one.
            case Release() if element and not is_upward and label == element.label:
                element.refusal = "released the label"
            case Request():  # multipoint labels are never requested
                peer.notify(Status.NO_ROUTE, message)
        self.mark([lsp])

    def _note_links(self, peer: Peer) -> None:
        """Record whether a peer has parallel links.

        A peer that has no session and is not restarting is forgotten, since no more events follow.
        """
        self._parallel.pop(peer, None)
        if len(peer.adjacencies) > 1 and (peer.is_up or peer.is_restarting):
            self._parallel[peer] = None

    def _mark_all(self) -> None:
        self.mark(self)

    def _apply_rejections(self) -> None:
        """Find the rejected Mappings. A Notification names no FEC, so every LSP is searched."""
        rejections, self._rejections = self._rejections, {}
        for lsp in self:
            for each in lsp.upstream.elements:
                status = rejections.get((each.peer, each.mapping_id))
                if status and each.advertised_at is not None:
                    each.refusal = f'answered the label with "{status}"'
                    self._dirty[lsp] = None

    def _update(self) -> None:
        if self._rejections:
            self._apply_rejections()
        for lsp in list(islice(self._dirty, KEYS_PER_TURN)):
            self._dirty.pop(lsp, None)
            lsp.update()
        self._track_parallel_links()
        self.mark([])

    def _track_parallel_links(self) -> None:
        before, next_hops = self._tracked, self._context.next_hops
        self._tracked = [peer.transport for peer in self._parallel] if self._lsps else []
        for address in self._tracked:
            next_hops.track(address, self._mark_all, warn=False)
        for address in set(before).difference(self._tracked):
            next_hops.untrack(address, self._mark_all)

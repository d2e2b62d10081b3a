"""All of a router's multipoint LSPs, and the messages that reach them."""

from collections.abc import Iterable, Iterator
from itertools import islice

from lsrd.clock import Timer
from lsrd.core import quota
from lsrd.core.backlog import KEYS_PER_TURN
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

_NO_COMPLAINTS = Status.SUCCESS, Status.LDP_MP_STATUS


class LspTable:
    """Events only mark LSPs as stale. Each is updated once, when the burst has been dealt with.

    Many LSPs are updated in turns, so that Hellos pass between them.
    """

    def __init__(self, ground: MldpContext, owner: LspOwner) -> None:
        self._ground = ground
        self._host = host = ground.host
        self._owner = owner
        self._lsps: dict[MultipointFec, Lsp] = {}
        self._room: quota.Quota[MultipointFec] = quota.Quota(
            lambda: ground.settings.max_trees, "mldp.max-trees"
        )
        self._stale: dict[Lsp, None] = {}
        self._complaints: dict[tuple[Peer, int], Status] = {}
        """Of this burst, by the id of the Mapping that each is about."""
        self._parallel: dict[Peer, None] = {}
        """The peers with several links, of which the route to the peer picks one for our copies."""
        self._tracked: list[Address] = []
        self._updating = Timer(host.clock, self._update)
        ground.services.ldp.set_multipoint_listener(self)

    def __iter__(self) -> Iterator[Lsp]:
        return iter(self._lsps.values())

    def get(self, fec: MultipointFec) -> Lsp | None:
        return self._lsps.get(fec)

    def open(self, fec: MultipointFec, holder: quota.Client | None = None) -> Lsp | None:
        """It is updated soon, and goes again if nobody wants it then."""
        if fec not in self._lsps:
            if not self._room.take(fec, holder):
                self._host.refuse(Drop.TABLE_FULL, self._room.refusal(fec, holder))
                return None
            self._lsps[fec] = Lsp(self._ground, self._owner, fec, self.mark)
        self.mark([self._lsps[fec]])
        return self._lsps[fec]

    def forget(self, lsp: Lsp) -> None:
        lsp.close()
        del self._lsps[lsp.fec]
        self._room.release(lsp.fec)
        self._stale.pop(lsp, None)

    def mark(self, lsps: Iterable[Lsp | None]) -> None:
        self._stale |= dict.fromkeys(filter(None, lsps))
        if (self._stale or self._complaints) and not self._updating.running:
            self._updating.start(0)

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
            case Notification(about_type=Mapping.type) if message.status not in _NO_COMPLAINTS:
                self._complaints[peer, message.about_id] = message.status
                self.mark([])
            case Withdraw(fecs=(FecElement.WILDCARD,)):
                for each in self:
                    each.on_withdraw(peer, message.label)
                    each.on_upward_withdraw(peer, message.label)
                self.mark(self)
            case LabelMessage(fecs=(MultipointFec() as fec,)):
                if why_unsendable(peer, fec):  # so no answer may name the FEC
                    peer.notify(Status.UNKNOWN_FEC, message)
                else:
                    self._on_labels(peer, fec, message)

    def _on_labels(self, peer: Peer, fec: MultipointFec, message: LabelMessage) -> None:
        is_upward, label = fec.kind is MultipointType.MP2MP_UP, message.label
        lsp = self.get(fec._replace(kind=MultipointType.MP2MP) if is_upward else fec)
        acceptor = lsp.upstream.at(peer) if lsp else None
        match message:
            case Mapping() if is_upward and acceptor:
                acceptor.upward = label
            case Mapping() if is_upward:
                peer.send(Release((fec,), label))
            case Mapping() if label is not None and (
                lsp := self.open(fec, quota.peer_client(peer.id))
            ):
                lsp.on_mapping(peer, label, message.mbb)
            case Mapping():
                peer.send(Release((fec,), label, status=Status.NO_LABEL_RESOURCES))
            case Withdraw():
                if lsp:
                    (lsp.on_upward_withdraw if is_upward else lsp.on_withdraw)(peer, label)
                peer.send(Release((fec,), label))  # section 2.4.2.2
            # One without a label may be the answer to an earlier Withdraw, as freeRtr's are.
            case Release() if acceptor and not is_upward and label == acceptor.label:
                acceptor.refusal = "released the label"
            case Request():  # multipoint labels are never asked for
                peer.notify(Status.NO_ROUTE, message)
        self.mark([lsp])

    def _note_links(self, peer: Peer) -> None:
        """LDP says nothing more of a peer that has no session and is not restarting."""
        self._parallel.pop(peer, None)
        if len(peer.adjacencies) > 1 and (peer.is_up or peer.is_restarting):
            self._parallel[peer] = None

    def _mark_all(self) -> None:
        self.mark(self)

    def _hear_complaints(self) -> None:
        """A Notification names no FEC, so all LSPs are searched, but once for a whole burst."""
        complaints, self._complaints = self._complaints, {}
        for lsp in self:
            for each in lsp.upstream.acceptors:
                status = complaints.get((each.peer, each.mapping_id))
                if status and each.told_at is not None:
                    each.refusal = f'answered the label with "{status}"'
                    self._stale[lsp] = None

    def _update(self) -> None:
        if self._complaints:
            self._hear_complaints()
        for lsp in list(islice(self._stale, KEYS_PER_TURN)):
            self._stale.pop(lsp, None)
            lsp.update()
        self._track_parallel_links()
        self.mark([])

    def _track_parallel_links(self) -> None:
        before, next_hops = self._tracked, self._ground.next_hops
        self._tracked = [peer.transport for peer in self._parallel] if self._lsps else []
        for address in self._tracked:
            next_hops.track(address, self._mark_all, warn=False)
        for address in set(before).difference(self._tracked):
            next_hops.untrack(address, self._mark_all)

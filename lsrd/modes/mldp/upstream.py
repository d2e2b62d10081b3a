"""An LSP's way toward its root, and how that is changed: make before break (section 8)."""

from collections.abc import Callable, Collection
from dataclasses import dataclass
from typing import NamedTuple

from lsrd.clock import Timer
from lsrd.forwarding.entry import Branch, Label, Space
from lsrd.modes.mldp.context import MldpContext
from lsrd.services.ldp.messages import Mapping, Release, Withdraw
from lsrd.services.ldp.multipoint import MBB_CAPABILITY, MbbStatus, MultipointFec, MultipointType
from lsrd.services.ldp.peer import Peer

_LONGEST_ROUND_TRIP = 0.1
_ROUND_TRIPS_IN_A_SKEW = 3
"""So the old path may be longer by six such links as the new one begins with."""
_LOOKS_IN_A_SKEW = 4
_MOST_LOOKS = 4 * _LOOKS_IN_A_SKEW


@dataclass(eq=False, slots=True)
class AcceptingElement:
    """The RFC's accepting element: a label that one upstream peer was given (section 8.4.2)."""

    peer: Peer
    label: int = 0
    told_at: float | None = None
    """None while the peer's session does not know of it."""
    mapping_id: int = 0
    is_confirmed: bool = False
    """Whether the LSP is known to stand from the root to the peer."""
    refusal: str | None = None
    """How the peer turned the label down."""
    upward: int | None = None
    """The peer's own label for the way to the root of an MP2MP LSP."""

    @property
    def arrival(self) -> Label:
        return Label(Space.UNICAST, self.label)


class _Counts(NamedTuple):
    """Of packets on each label, since the new one was given."""

    old: int
    new: int


class Upstream:
    """The active acceptor forwards. An inactive one only counts, until it takes the other's place.

    The two paths differ in delay, so to switch at the ack would lose what is still on the old one.
    The switch waits for a lull in the stream. Without one, the old label is `retiring`: it goes on
    forwarding for as long as the paths may differ, which doubles a packet sooner than lose one.
    """

    def __init__(
        self, ground: MldpContext, fec: MultipointFec, changed: Callable[[], None]
    ) -> None:
        self.active: AcceptingElement | None = None
        self.inactive: AcceptingElement | None = None
        self.retiring: AcceptingElement | None = None
        self._ground = ground
        self._host = host = ground.host
        self._fec = fec
        self._changed = changed
        self._chosen: Peer | None = None
        self._patience = Timer(host.clock, self._give_up)
        self._looking = Timer(host.clock, self._look)
        self._overlap = Timer(host.clock, self._end_overlap)
        self._skew = 0.0
        self._counts: list[_Counts] = []
        self._head_start = 0
        """What the old label had counted when the new one was given."""

    @property
    def acceptors(self) -> list[AcceptingElement]:
        return [each for each in (self.active, self.inactive, self.retiring) if each]

    @property
    def newest(self) -> AcceptingElement | None:
        """That of the peer which the route leads to."""
        return self.at(self._chosen)

    @property
    def is_settled(self) -> bool:
        """Section 8.1's state 3, in which requests from downstream are acknowledged."""
        return bool(self.active and self.active.is_confirmed and self.active is self.newest)

    def at(self, peer: Peer | None) -> AcceptingElement | None:
        return next(
            (each for each in (self.active, self.inactive) if each and each.peer is peer), None
        )

    def follow(self, peer: Peer | None, onward: Collection[Branch] = ()) -> None:
        """With no peer the old one serves for `switch-time`: a new session may be on its way.

        After our own restart, the `onward` branches show which label the LSP had before.
        """
        for each in self.acceptors:
            is_in_the_way = each is self.retiring and each.peer is peer
            is_outdated = each is self.inactive and each.peer is not peer  # section 8.4.3
            if is_in_the_way or is_outdated or not each.peer.adjacencies:
                self.end(each)
        if peer is not self._chosen:
            self._chosen = peer
            self._patience.stop()
        if peer and not self.at(peer):
            self._open(peer, onward)
        if (new := self.newest) and new.told_at is None:
            self._tell(new)
        if self.inactive and not (self.active and self._asks_for_mbb(self.inactive.peer)):
            self._switch()  # section 2.4.3
        elif self.inactive and self._is_ready(self.inactive) and not self._looking.running:
            self._counts = [self._count()]
            self._looking.start(self._skew / _LOOKS_IN_A_SKEW)
        if self.is_settled or not self.active:
            self._patience.stop()
        elif not self._patience.running:
            self._patience.start(self._ground.settings.switch_time)

    def close(self) -> None:
        for each in self.acceptors:
            self.end(each)
        self.follow(None)

    def on_ack(self, peer: Peer, label: int | None) -> None:
        """Section 8.4.5."""
        each = self.at(peer)
        if each and each.told_at is not None and peer.session and label in (None, each.label):
            # An ack may have been held back, and a session opened by a busy daemon.
            waited = self._host.clock.time() - each.told_at
            round_trip = min(waited, peer.session.round_trip, _LONGEST_ROUND_TRIP)
            self._skew = self._ground.settings.max_skew + _ROUND_TRIPS_IN_A_SKEW * round_trip
            each.is_confirmed = True

    def end(self, acceptor: AcceptingElement) -> None:
        """Sections 2.4.2.1 and 3.3.2.1."""
        if acceptor is self.active:
            self.active = None
        elif acceptor is self.inactive:
            self.inactive = None
            self._looking.stop()
        else:
            self.retiring = None
            self._overlap.stop()
        self._ground.free_label(acceptor)
        peer = acceptor.peer
        if acceptor.told_at is not None and not acceptor.refusal:
            peer.send(Withdraw((self._fec,), acceptor.label))
            if acceptor.upward is not None:
                peer.send(Release((self._fec.upward,), acceptor.upward))
        self._report("prune", f"withdrawing {self._fec} from {peer}", peer)

    def _open(self, peer: Peer, onward: Collection[Branch]) -> None:
        new = AcceptingElement(peer)
        if not self._ground.resume_label(self._fec, new, peer, onward):
            return
        if (label := self._ground.take_label(self._fec, new)) is not None:
            new.label, self.inactive = label, new
            self._head_start = self._packets(self.active)

    def _tell(self, acceptor: AcceptingElement) -> None:
        """Sections 2.4.1.3 and 3.3.1.4."""
        peer, label, asks = acceptor.peer, acceptor.label, self._asks_for_mbb(acceptor.peer)
        acceptor.told_at, acceptor.refusal = self._host.clock.time(), None
        acceptor.is_confirmed = not asks  # section 8.3
        mbb = MbbStatus.REQUEST if asks else None
        acceptor.mapping_id = peer.send(Mapping((self._fec,), label, mbb=mbb))
        text = f"joining {self._fec} at {peer} with label {label}"
        self._report("join", text, peer, action="sent", label=label)

    def _asks_for_mbb(self, peer: Peer) -> bool:
        return self._ground.settings.make_before_break and peer.has(MBB_CAPABILITY)

    def _is_ready(self, acceptor: AcceptingElement) -> bool:
        has_a_way_up = self._fec.kind is MultipointType.P2MP or acceptor.upward is not None
        return acceptor.is_confirmed and has_a_way_up

    def _packets(self, acceptor: AcceptingElement | None) -> int:
        return self._host.table.counters(acceptor.arrival).packets if acceptor else 0

    def _count(self) -> _Counts:
        return _Counts(self._packets(self.active) - self._head_start, self._packets(self.inactive))

    def _look(self) -> None:
        """Switch paths once both have been idle for the largest difference in their delays."""
        self._counts.append(now := self._count())
        pause, looks_left = self._skew / _LOOKS_IN_A_SKEW, _MOST_LOOKS + 1 - len(self._counts)
        # In an MP2MP LSP the new label also counts what we have sent up the old path.
        is_behind = self._fec.kind is MultipointType.P2MP and now.old < now.new
        if self._before(_LOOKS_IN_A_SKEW) == now and not is_behind:
            self._switch()
        elif not looks_left or self._seems_broken():  # then the old label gets all its time still
            self._switch(overlap=self._skew + looks_left * pause)
        else:
            self._looking.start(pause)
            return
        self._changed()

    def _before(self, looks: int) -> _Counts | None:
        return self._counts[-1 - looks] if looks < len(self._counts) else None

    def _seems_broken(self) -> bool:
        """The old path is silent while the new one brings packets, so to wait would lose them."""
        now, is_one_way = self._counts[-1], self._fec.kind is MultipointType.P2MP
        then = self._before(_LOOKS_IN_A_SKEW // 2 if is_one_way else _LOOKS_IN_A_SKEW)
        if not then or then.old != now.old:
            return False
        return then.old < then.new if is_one_way else now.new - then.new > 1

    def _switch(self, overlap: float = 0.0) -> None:
        if self.retiring:
            self.end(self.retiring)
        self.retiring, self.active, self.inactive = self.active, self.inactive, None
        self._looking.stop()
        if self.retiring and overlap:
            self._overlap.start(overlap)
        elif self.retiring:
            self.end(self.retiring)

    def _end_overlap(self) -> None:
        if self.retiring:
            self.end(self.retiring)
            self._changed()

    def _give_up(self) -> None:
        """Section 8.4.3: go on as if the ack had come."""
        if new := self.newest:
            new.is_confirmed = True
        if self.inactive:
            self._switch(overlap=self._skew if self._looking.running else 0.0)
        elif self.active and not new and not self.active.peer.is_restarting:
            self.end(self.active)
        self._changed()

    def _report(self, topic: str, text: str, peer: Peer, **more: object) -> None:
        source, group = self._fec.flow or (None, None)
        interface = next(iter(peer.adjacencies), None)
        about = {"source": source, "group": group, "neighbor": peer, "interface": interface}
        self._host.report(topic, text, **about, lsp=self._fec, **more)

"""Manages a multipoint LSP's label at its upstream peer, and moves the LSP when the route changes.

The move is make-before-break (RFC 6388, section 8): the old path forwards until the new one is
confirmed, and packet counters choose the moment to switch.
"""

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
_ROUND_TRIPS_PER_SKEW = 3
"""The skew allows for this many round trips to the new upstream peer.

So the old path may be six links longer than the new one, if each has the delay of that peer's link.
"""
_POLLS_PER_SKEW = 4
_MAX_POLLS = 4 * _POLLS_PER_SKEW


@dataclass(eq=False, slots=True)
class AcceptingElement:
    """A label that was advertised to one upstream peer (section 8.4.2)."""

    peer: Peer
    label: int = 0
    advertised_at: float | None = None
    """When the Mapping was sent, or None if it has not been sent on the current session."""
    mapping_id: int = 0
    is_confirmed: bool = False
    """Whether the LSP is known to be complete from the root to the peer."""
    refusal: str | None = None
    """How the peer rejected the label, in words for the user."""
    upward: int | None = None
    """The peer's label for packets toward the root of an MP2MP LSP."""

    @property
    def arrival(self) -> Label:
        return Label(Space.UNICAST, self.label)


class _Counts(NamedTuple):
    """The packets counted on the old and the new label since the new one was allocated."""

    old: int
    new: int


class LspUpstream:
    """An LSP's accepting elements. The active one forwards, and an inactive one only counts.

    The old and new paths differ in delay, by up to the skew. Switching at the ack would lose the
    packets still on the old path, so the switch waits for a gap in the stream. If none comes, the
    old element is `retiring`: it keeps forwarding for the skew, since a duplicate is better than a
    loss.
    """

    def __init__(
        self, context: MldpContext, fec: MultipointFec, changed: Callable[[], None]
    ) -> None:
        self.active: AcceptingElement | None = None
        self.inactive: AcceptingElement | None = None
        self.retiring: AcceptingElement | None = None
        self._context = context
        self._host = host = context.host
        self._fec = fec
        self._changed = changed
        self._chosen: Peer | None = None
        self._switch_timer = Timer(host.clock, self._on_switch_timeout)
        self._poll_timer = Timer(host.clock, self._poll)
        self._overlap_timer = Timer(host.clock, self._end_overlap)
        self._skew = 0.0
        self._counts: list[_Counts] = []
        self._head_start = 0
        """The old label's packet count when the new label was allocated."""

    @property
    def elements(self) -> list[AcceptingElement]:
        return [each for each in (self.active, self.inactive, self.retiring) if each]

    @property
    def newest(self) -> AcceptingElement | None:
        """Return the element of the peer that the route now leads to."""
        return self.at(self._chosen)

    @property
    def is_settled(self) -> bool:
        """Tell whether the LSP is in state 3 of section 8.1, and may acknowledge its children."""
        return bool(self.active and self.active.is_confirmed and self.active is self.newest)

    def at(self, peer: Peer | None) -> AcceptingElement | None:
        """Return the active or inactive element of a peer, if it has one."""
        return next((e for e in (self.active, self.inactive) if e and e.peer is peer), None)

    def follow(self, peer: Peer | None, onward: Collection[Branch] = ()) -> None:
        """Make `peer` the upstream, and advance any switch that is in progress.

        With no peer, the old one is kept for `switch-time`, since a new session may be starting.
        After our own restart, the `onward` branches identify the label that the LSP had before.
        """
        for each in self.elements:
            is_reused = each is self.retiring and each.peer is peer
            is_outdated = each is self.inactive and each.peer is not peer  # section 8.4.3
            if is_reused or is_outdated or not each.peer.adjacencies:
                self.end(each)
        if peer is not self._chosen:
            self._chosen = peer
            self._switch_timer.stop()
        if peer and not self.at(peer):
            self._open(peer, onward)
        if (new := self.newest) and new.advertised_at is None:
            self._send_mapping(new)
        if self.inactive and not (self.active and self._asks_for_mbb(self.inactive.peer)):
            self._switch()  # section 2.4.3
        elif self.inactive and self._is_ready(self.inactive) and not self._poll_timer.running:
            self._counts = [self._count()]
            self._poll_timer.start(self._skew / _POLLS_PER_SKEW)
            # Routers on the old path may now be waiting for this one, and their `switch-time` began
            # at about the same moment. Leave them half of it, or they would cut the old path first.
            self._switch_timer.start(self._time_to_switch() / 2)
        if self.is_settled or not self.active:
            self._switch_timer.stop()
        elif not self._switch_timer.running:
            self._switch_timer.start(self._context.settings.switch_time)

    def close(self) -> None:
        for each in self.elements:
            self.end(each)
        self.follow(None)

    def on_ack(self, peer: Peer, label: int | None) -> None:
        """Handle a make-before-break ack, and estimate the skew from it (section 8.4.5)."""
        each = self.at(peer)
        if each and each.advertised_at is not None and peer.session and label in (None, each.label):
            # Take the least estimate: the ack may have been held back, and a busy daemon may have
            # inflated the session's round trip.
            waited = self._host.clock.time() - each.advertised_at
            round_trip = min(waited, peer.session.round_trip, _LONGEST_ROUND_TRIP)
            self._skew = self._context.settings.max_skew + _ROUND_TRIPS_PER_SKEW * round_trip
            each.is_confirmed = True

    def end(self, element: AcceptingElement) -> None:
        """Remove an element, and withdraw its label (sections 2.4.2.1 and 3.3.2.1)."""
        if element is self.active:
            self.active = None
        elif element is self.inactive:
            self.inactive = None
            self._poll_timer.stop()
        else:
            self.retiring = None
            self._overlap_timer.stop()
        self._context.free_label(element)
        peer = element.peer
        if element.advertised_at is not None and not element.refusal:
            peer.send(Withdraw((self._fec,), element.label))
            if element.upward is not None:
                peer.send(Release((self._fec.upward,), element.upward))
        self._report("prune", f"withdrawing {self._fec} from {peer}", peer)

    def _open(self, peer: Peer, onward: Collection[Branch]) -> None:
        new = AcceptingElement(peer)
        if not self._context.resume_label(self._fec, new, peer, onward):
            return
        if (label := self._context.take_label(self._fec, new)) is not None:
            new.label, self.inactive = label, new
            self._head_start = self._packets(self.active)

    def _send_mapping(self, element: AcceptingElement) -> None:
        """Advertise an element's label to its peer (sections 2.4.1.3 and 3.3.1.4)."""
        peer, label, asks = element.peer, element.label, self._asks_for_mbb(element.peer)
        element.advertised_at, element.refusal = self._host.clock.time(), None
        element.is_confirmed = not asks  # section 8.3
        mbb = MbbStatus.REQUEST if asks else None
        element.mapping_id = peer.send(Mapping((self._fec,), label, mbb=mbb))
        text = f"joining {self._fec} at {peer} with label {label}"
        self._report("join", text, peer, action="sent", label=label)

    def _asks_for_mbb(self, peer: Peer) -> bool:
        return self._context.settings.make_before_break and peer.has(MBB_CAPABILITY)

    def _time_to_switch(self) -> float:
        timer = self._switch_timer
        return timer.remaining if timer.running else self._context.settings.switch_time

    def _is_ready(self, element: AcceptingElement) -> bool:
        has_upward_label = self._fec.kind is MultipointType.P2MP or element.upward is not None
        return element.is_confirmed and has_upward_label

    def _packets(self, element: AcceptingElement | None) -> int:
        return self._host.table.counters(element.arrival).packets if element else 0

    def _count(self) -> _Counts:
        return _Counts(self._packets(self.active) - self._head_start, self._packets(self.inactive))

    def _poll(self) -> None:
        """Switch paths once both have been idle for the largest difference in their delays."""
        self._counts.append(now := self._count())
        pause, polls_left = self._skew / _POLLS_PER_SKEW, _MAX_POLLS + 1 - len(self._counts)
        # In an MP2MP LSP the new label also counts what we have sent up the old path.
        is_behind = self._fec.kind is MultipointType.P2MP and now.old < now.new
        if self._counts_before(_POLLS_PER_SKEW) == now and not is_behind:
            self._switch()
        elif not polls_left or self._seems_broken():
            # The old label keeps forwarding for the rest of the polling time too.
            self._switch(overlap=self._skew + polls_left * pause)
        else:
            self._poll_timer.start(pause)
            return
        self._changed()

    def _counts_before(self, polls: int) -> _Counts | None:
        return self._counts[-1 - polls] if polls < len(self._counts) else None

    def _seems_broken(self) -> bool:
        """Tell whether only the new path brings packets, so that waiting would lose them."""
        now, is_one_way = self._counts[-1], self._fec.kind is MultipointType.P2MP
        then = self._counts_before(_POLLS_PER_SKEW // 2 if is_one_way else _POLLS_PER_SKEW)
        if not then or then.old != now.old:
            return False
        return then.old < then.new if is_one_way else now.new - then.new > 1

    def _switch(self, overlap: float = 0.0) -> None:
        if self.retiring:
            self.end(self.retiring)
        self.retiring, self.active, self.inactive = self.active, self.inactive, None
        self._poll_timer.stop()
        if self.retiring and overlap:
            self._overlap_timer.start(overlap)
        elif self.retiring:
            self.end(self.retiring)

    def _end_overlap(self) -> None:
        if self.retiring:
            self.end(self.retiring)
            self._changed()

    def _on_switch_timeout(self) -> None:
        """Proceed as if the ack had come (section 8.4.3)."""
        if new := self.newest:
            new.is_confirmed = True
        if self.inactive:
            self._switch(overlap=self._skew if self._poll_timer.running else 0.0)
        elif self.active and not new and not self.active.peer.is_restarting:
            self.end(self.active)
        self._changed()

    def _report(self, topic: str, text: str, peer: Peer, **more: object) -> None:
        source, group = self._fec.flow or (None, None)
        interface = next(iter(peer.adjacencies), None)
        about = {"source": source, "group": group, "neighbor": peer, "interface": interface}
        self._host.report(topic, text, **about, lsp=self._fec, **more)

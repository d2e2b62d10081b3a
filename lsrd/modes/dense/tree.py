"""One (S, G) in dense mode: a row of the MFT, and its part of the PIT (BLAC paper, section 4)."""

from collections.abc import Iterable, Iterator
from enum import StrEnum
from typing import TypeGuard

from lsrd.clock import Retry, SoftState
from lsrd.core.protocol import Row
from lsrd.forwarding.entry import Flow, Mac
from lsrd.modes.dense.messages import Graft, Prune
from lsrd.modes.dense.outbox import SEQUENCE_SPACE, DenseOutbox
from lsrd.modes.dense.settings import DenseSettings
from lsrd.services.neighbors.neighbor import Change, Neighbor
from lsrd.trees.flooding.tree import FloodTree, FloodTreeOwner


class UpstreamState(StrEnum):
    """What this router has last told the neighbour toward the source."""

    FORWARDING = "forwarding"
    PRUNED = "pruned"
    ACK_PENDING = "ack-pending"


class DenseTree(FloodTree):
    """Flooded to every LSR that has not pruned it, and to every LAN that has a member."""

    def __init__(
        self, mode: FloodTreeOwner, settings: DenseSettings, outbox: DenseOutbox, flow: Flow
    ) -> None:
        super().__init__(mode, flow)
        clock = mode.services.host.clock
        self._settings = settings
        self._outbox = outbox
        self._pit: SoftState[Neighbor] = SoftState(clock, lambda _: self.update())
        self.silenced: dict[Neighbor, None] = {}
        """Those that we have pruned, on the tree or off."""
        self._out_of_touch: SoftState[tuple[str, Mac]] = SoftState(clock)
        """Those that we have lost, though they may still hear us and hold our Prune."""
        self._grafting = Retry(clock, self._send_graft)
        self._first_graft = 0
        self.has_pruned = False
        """Whether some neighbour may hold a Prune of ours."""

    @property
    def state(self) -> UpstreamState:
        if self._grafting.running:
            return UpstreamState.ACK_PENDING
        return UpstreamState.PRUNED if self.upstream in self.silenced else UpstreamState.FORWARDING

    def downstream(self) -> Iterable[Neighbor]:
        return (lsr for lsr in super().downstream() if lsr not in self._pit)

    def update(self) -> None:
        before, was_wanted = self.upstream, self.wanted
        super().update()
        upstream = self.upstream
        if upstream is before and self.wanted == was_wanted:
            return
        if self._grafting.running and before is not upstream and self._is_off_tree(before):
            self._prune(before)  # it may have missed the Graft, and still hold our last Prune
        self._grafting.stop()
        if upstream is None:
            return
        if self.wanted and self.has_pruned:
            self._graft(upstream)
        elif was_wanted and not self.wanted:
            self._prune(upstream)

    def close(self) -> None:
        self._grafting.stop()
        self._pit.clear()
        self._out_of_touch.clear()
        super().close()

    def on_prune(self, sender: Neighbor, lifetime: float) -> None:
        if self._pit.hold(sender, lifetime):
            self.update()

    def on_graft(self, sender: Neighbor) -> None:
        if self._pit.drop(sender):
            self.update()

    def on_graft_ack(self, sender: Neighbor, sequence: int) -> None:
        is_recent = (sequence - self._first_graft) % SEQUENCE_SPACE < SEQUENCE_SPACE // 2
        if sender is self.upstream and is_recent:
            self._grafting.stop()

    def on_unwanted_data(self, sender: Neighbor) -> None:
        # The report may be older than the tree's present state, so ask that state again.
        if not self.wanted if sender is self.upstream else self._settings.off_tree_prune:
            self._prune(sender)

    def on_neighbor(self, neighbor: Neighbor, change: Change) -> None:
        self._pit.drop(neighbor)
        place = neighbor.interface, neighbor.mac
        if change is Change.DOWN and neighbor in self.silenced:
            del self.silenced[neighbor]
            self._out_of_touch.hold(place, self._settings.prune_lifetime)
        elif (change is Change.UP and self._out_of_touch.drop(place)) or (
            change is Change.RESTARTED and neighbor in self.silenced
        ):
            self._prune(neighbor)

    def resume_prunes(self, silenced: Iterable[Neighbor]) -> None:
        """Take over the Prunes of this flow's last tree, before the first `update`."""
        self.has_pruned = True
        self.silenced = {lsr: None for lsr in silenced if lsr in self._services.neighbors.lsrs}
        self.refresh_prunes()

    def refresh_prunes(self) -> None:
        if not self._settings.prune_refresh:
            return  # they run out, data floods again, and it is pruned again
        for neighbor in self.silenced:
            self._outbox.put(Prune, neighbor, self.flow)

    def rows(self) -> Iterator[Row]:
        for row in super().rows():
            pruned = [neighbor.interface for neighbor in self._pit]
            yield row | {"state": self.upstream and str(self.state), "pruned": pruned}

    def pit_rows(self) -> Iterator[Row]:
        for neighbor in self._pit:
            yield {
                "source": str(self.flow.source),
                "group": str(self.flow.group),
                "interface": neighbor.interface,
                "neighbor": str(neighbor.id),
                "expires": round(self._pit.remaining(neighbor), 1),
            }

    def _is_off_tree(self, lsr: Neighbor | None) -> TypeGuard[Neighbor]:
        return self._settings.off_tree_prune and lsr in self._services.neighbors.lsrs

    def _prune(self, neighbor: Neighbor) -> None:
        if neighbor not in self.silenced:
            self._report("prune", "pruning", neighbor)
        self.silenced[neighbor] = None
        self.has_pruned = True
        self._outbox.put(Prune, neighbor, self.flow)

    def _graft(self, upstream: Neighbor) -> None:
        self._report("graft", "grafting", upstream)
        self.silenced.pop(upstream, None)
        self._first_graft = self._outbox.sequence
        if self._settings.graft_retransmission:
            self._grafting.start(self._settings.graft_retry, self._settings.max_graft_retry)
        else:
            self._send_graft()

    def _report(self, topic: str, verb: str, neighbor: Neighbor) -> None:
        about = self.flow._asdict() | neighbor.about
        self._services.host.report(topic, f"{verb} {self.flow} at {neighbor}", **about)

    def _send_graft(self) -> None:
        assert self.upstream
        self._outbox.put(Graft, self.upstream, self.flow)

"""Holds the prune and graft state of one (S, G) in dense mode (Samadian-Barzoki et al., section 4).

A tree is a row of the multicast forwarding table (MFT). The neighbours that have pruned it are its
part of the pruned interfaces table (PIT). The module also batches the Prunes and Grafts that the
trees send.
"""

from collections import defaultdict
from collections.abc import Iterable, Iterator
from enum import StrEnum
from typing import TypeGuard

from lsrd.clock import Retry, SoftState
from lsrd.core.batch import Batch, flow_item_size, split_to_fit
from lsrd.core.host import Host
from lsrd.core.protocol import Row
from lsrd.forwarding.entry import Flow, Mac
from lsrd.modes.dense.messages import Graft, Prune
from lsrd.modes.dense.settings import DenseSettings
from lsrd.services.neighbors.neighbor import Change, Neighbor
from lsrd.trees.flooding.tree import FloodTree, FloodTreeOwner

SEQUENCE_SPACE = 1 << 32

_Kind = type[Prune | Graft]


class DenseOutbox:
    """Batches Prunes and Grafts into as few messages per neighbour as will fit.

    If both are queued for one neighbour and flow, only the later one is sent.
    """

    def __init__(self, host: Host, settings: DenseSettings) -> None:
        self._host = host
        self._settings = settings
        self._batch: Batch[tuple[Neighbor, Flow], _Kind] = Batch(host.clock, self._send)
        self.sequence = 0
        """The sequence number of the next Graft."""

    def put(self, kind: _Kind, neighbor: Neighbor, flow: Flow) -> None:
        self._batch.put((neighbor, flow), kind)

    def _send(self, pending: dict[tuple[Neighbor, Flow], _Kind]) -> None:
        lists: dict[tuple[Neighbor, _Kind], list[Flow]] = defaultdict(list)
        for (neighbor, flow), kind in pending.items():
            lists[neighbor, kind].append(flow)
        for (neighbor, kind), flows in lists.items():
            if interface := self._host.interfaces.get(neighbor.interface):
                for part in split_to_fit(flows, flow_item_size, interface.mtu):
                    self._host.send(interface.name, self._write(kind, neighbor, part), neighbor.mac)

    def _write(self, kind: _Kind, neighbor: Neighbor, flows: tuple[Flow, ...]) -> Prune | Graft:
        if kind is Prune:
            return Prune(self._host.router_id, neighbor.id, self._settings.prune_lifetime, flows)
        graft = Graft(self._host.router_id, neighbor.id, self.sequence, flows)
        self.sequence = (self.sequence + 1) % SEQUENCE_SPACE
        return graft


class UpstreamState(StrEnum):
    """What this router has last asked of its RPF neighbour."""

    FORWARDING = "forwarding"
    PRUNED = "pruned"
    ACK_PENDING = "ack-pending"


class DenseTree(FloodTree):
    """One (S, G), flooded to every LSR that has not pruned it and to every LAN with a member."""

    def __init__(
        self, mode: FloodTreeOwner, settings: DenseSettings, outbox: DenseOutbox, flow: Flow
    ) -> None:
        super().__init__(mode, flow)
        clock = mode.services.host.clock
        self._settings = settings
        self._outbox = outbox
        self._pit: SoftState[Neighbor] = SoftState(clock, lambda _: self.update())
        self.pruned_by_us: dict[Neighbor, None] = {}
        """The neighbours to which this router has sent a Prune: the RPF neighbour, or others."""
        self._lost_neighbors: SoftState[tuple[str, Mac]] = SoftState(clock)
        """Pruned neighbours that went down. They may still hear us, and still hold our Prune."""
        self._graft_retry = Retry(clock, self._send_graft)
        self._first_graft_sequence = 0
        self.has_pruned = False
        """Whether any neighbour may still hold a Prune from this router."""

    @property
    def state(self) -> UpstreamState:
        if self._graft_retry.running:
            return UpstreamState.ACK_PENDING
        is_pruned = self.upstream in self.pruned_by_us
        return UpstreamState.PRUNED if is_pruned else UpstreamState.FORWARDING

    def downstream(self) -> Iterable[Neighbor]:
        return (lsr for lsr in super().downstream() if lsr not in self._pit)

    def update(self) -> None:
        """Derive the entries. Prune or graft if the RPF neighbour or the demand has changed."""
        before, was_wanted = self.upstream, self.wanted
        super().update()
        upstream = self.upstream
        if upstream is before and self.wanted == was_wanted:
            return
        if self._graft_retry.running and before is not upstream and self._is_off_tree(before):
            # The old RPF neighbour may have missed the Graft, and still hold our last Prune.
            self._prune(before)
        self._graft_retry.stop()
        if upstream is None:
            return
        if self.wanted and self.has_pruned:
            self._graft(upstream)
        elif was_wanted and not self.wanted:
            self._prune(upstream)

    def close(self) -> None:
        self._graft_retry.stop()
        self._pit.clear()
        self._lost_neighbors.clear()
        super().close()

    def on_prune(self, sender: Neighbor, lifetime: float) -> None:
        if self._pit.hold(sender, lifetime):
            self.update()

    def on_graft(self, sender: Neighbor) -> None:
        if self._pit.drop(sender):
            self.update()

    def on_graft_ack(self, sender: Neighbor, sequence: int) -> None:
        is_recent = (sequence - self._first_graft_sequence) % SEQUENCE_SPACE < SEQUENCE_SPACE // 2
        if sender is self.upstream and is_recent:
            self._graft_retry.stop()

    def on_unwanted_data(self, sender: Neighbor) -> None:
        # The data plane's report may be out of date, so check that the stream is still unwanted.
        if not self.wanted if sender is self.upstream else self._settings.off_tree_prune:
            self._prune(sender)

    def on_neighbor(self, neighbor: Neighbor, change: Change) -> None:
        self._pit.drop(neighbor)
        link_address = neighbor.interface, neighbor.mac
        if change is Change.DOWN and neighbor in self.pruned_by_us:
            del self.pruned_by_us[neighbor]
            self._lost_neighbors.hold(link_address, self._settings.prune_lifetime)
        elif (change is Change.UP and self._lost_neighbors.drop(link_address)) or (
            change is Change.RESTARTED and neighbor in self.pruned_by_us
        ):
            self._prune(neighbor)

    def resume_prunes(self, pruned: Iterable[Neighbor]) -> None:
        """Take over the Prunes of this flow's previous tree. Call it before the first `update`."""
        self.has_pruned = True
        self.pruned_by_us = {lsr: None for lsr in pruned if lsr in self._services.neighbors.lsrs}
        self.refresh_prunes()

    def refresh_prunes(self) -> None:
        if not self._settings.prune_refresh:
            return  # the Prunes expire, data floods again, and new Prunes follow
        for neighbor in self.pruned_by_us:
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
        if neighbor not in self.pruned_by_us:
            self._report("prune", "pruning", neighbor)
        self.pruned_by_us[neighbor] = None
        self.has_pruned = True
        self._outbox.put(Prune, neighbor, self.flow)

    def _graft(self, upstream: Neighbor) -> None:
        self._report("graft", "grafting", upstream)
        self.pruned_by_us.pop(upstream, None)
        self._first_graft_sequence = self._outbox.sequence
        if self._settings.graft_retransmission:
            self._graft_retry.start(self._settings.graft_retry, self._settings.max_graft_retry)
        else:
            self._send_graft()

    def _report(self, topic: str, verb: str, neighbor: Neighbor) -> None:
        about = self.flow._asdict() | neighbor.about
        self._services.host.report(topic, f"{verb} {self.flow} at {neighbor}", **about)

    def _send_graft(self) -> None:
        assert self.upstream
        self._outbox.put(Graft, self.upstream, self.flow)

"""Keeps the downstream Join/Prune state of one tree (RFC 7761, section 4.5.2).

It records which neighbours have joined, with which labels and for how long, and derives the tree's
outgoing branches from that.
"""

from collections.abc import Callable, Iterator
from typing import Generic, TypeVar

from lsrd.clock import Clock, SoftState
from lsrd.forwarding.entry import Branch
from lsrd.services.neighbors.neighbor import Change, Neighbor
from lsrd.services.neighbors.service import Neighbors
from lsrd.services.pim.messages import OVERRIDE_INTERVAL, lifetime_of

L = TypeVar("L", bound=int | None)

_LONGEST_LINGER = 210.0
"""The most seconds for which a lost neighbour's Join keeps serving the other routers on its LAN. It
is PIM's default hold time.
"""


class HeldJoins(Generic[L]):
    """The neighbours that have joined one tree, each until it prunes, expires or goes down.

    `expired` is called when a timer has removed state.
    """

    def __init__(self, clock: Clock, neighbors: Neighbors, expired: Callable[[], None]) -> None:
        self.labels: dict[Neighbor, L] = {}
        """The label that each neighbour wants on its copies."""
        self._neighbors = neighbors
        self._expired = expired
        self._joined: SoftState[Neighbor] = SoftState(clock, self._expire)

    def __bool__(self) -> bool:
        return bool(self.labels)

    def __iter__(self) -> Iterator[Neighbor]:
        return iter(self.labels)

    def on_join(self, sender: Neighbor, label: L, hold_time: int) -> bool:
        """Record a Join, and tell whether the branches may have changed.

        A Join never shortens the hold time of an earlier one.
        """
        changed = sender not in self.labels or self.labels[sender] != label
        remaining = 0.0 if changed else self._joined.remaining(sender)
        self._joined.hold(sender, max(lifetime_of(hold_time), remaining))
        self.labels[sender] = label
        return changed

    def on_prune(self, sender: Neighbor) -> bool:
        """Record a Prune, and tell whether the branches may have changed."""
        return self._remove(sender)

    def on_neighbor(self, neighbor: Neighbor, change: Change) -> None:
        if change is Change.DOWN:
            self._remove(neighbor)
        elif change is Change.STALE and neighbor in self._joined:  # its kernel may still forward
            remaining = self._joined.remaining(neighbor)
            self._joined.hold(neighbor, max(remaining, self._neighbors.grace_time))

    def clear(self) -> None:
        self.labels.clear()
        self._joined.clear()

    def _remove(self, neighbor: Neighbor) -> bool:
        self.labels.pop(neighbor, None)
        return self._joined.drop(neighbor)

    def _expire(self, neighbor: Neighbor) -> None:
        del self.labels[neighbor]
        self._expired()


class DownstreamJoins(HeldJoins[int | None]):
    """The PIM Joins of one tree. Those without a label share one plain IP copy on each link.

    `echo` is called with an interface that needs a PruneEcho, because a Prune has taken effect
    there without being overridden.
    """

    def __init__(
        self,
        clock: Clock,
        neighbors: Neighbors,
        expired: Callable[[], None],
        echo: Callable[[str], None],
    ) -> None:
        super().__init__(clock, neighbors, expired)
        self._echo = echo
        self._prune_pending: SoftState[str] = SoftState(clock, self._on_prune_pending_expired)
        """Interfaces in the Prune-Pending state. A plain PIM router there may have suppressed its
        own Join, because another router had joined."""

    def __bool__(self) -> bool:
        return bool(self.labels or self._prune_pending)

    def branches(self, upstream: Neighbor | None) -> Iterator[tuple[Branch, Neighbor | None]]:
        """Yield each outgoing branch with its neighbour.

        A neighbour that joined with a label gets its own copy. The others share one plain IP copy
        for each interface, whose neighbour is None.
        """
        plain = dict.fromkeys(self._prune_pending)
        for neighbor, label in self.labels.items():
            if neighbor is upstream:  # one of the two routers has an outdated route
                continue
            if label is None:
                plain[neighbor.interface] = None
            else:
                yield Branch(neighbor.interface, neighbor.mac, (label,)), neighbor
        for link in plain:
            if upstream is None or link != upstream.interface:
                yield Branch(link), None

    def on_prune(self, sender: Neighbor) -> bool:
        self._linger(sender, OVERRIDE_INTERVAL)
        return super().on_prune(sender)

    def on_neighbor(self, neighbor: Neighbor, change: Change) -> None:
        if change is Change.DOWN and neighbor in self._joined:  # no Prune could be overridden
            self._linger(neighbor, min(self._joined.remaining(neighbor), _LONGEST_LINGER))
        super().on_neighbor(neighbor, change)
        if not self._may_suppress(neighbor.interface):
            self._prune_pending.drop(neighbor.interface)

    def clear(self) -> None:
        super().clear()
        self._prune_pending.clear()

    def _linger(self, leaving: Neighbor, seconds: float) -> None:
        """Keep a leaving neighbour's plain copy for a time, if other routers may rely on it."""
        link, is_plain = leaving.interface, leaving in self.labels and self.labels[leaving] is None
        if is_plain and self._may_suppress(link, besides=leaving):
            before = self._prune_pending.remaining(link) if link in self._prune_pending else 0.0
            self._prune_pending.hold(link, max(before, seconds))

    def _may_suppress(self, link: str, besides: Neighbor | None = None) -> bool:
        """Tell whether a router on the link may suppress its Joins (section 4.5.5).

        An lsrd router never does.
        """
        return any(n is not besides and not n.is_lsrd for n in self._neighbors.on_link(link))

    def _on_prune_pending_expired(self, link: str) -> None:
        if not any(n.interface == link and label is None for n, label in self.labels.items()):
            self._echo(link)
        self._expired()

"""Keeps the downstream Join/Prune state of one tree (RFC 7761, section 4.5.2).

It records which neighbours have joined, with which labels and for how long, and derives the tree's
outgoing branches from that.
"""

from collections.abc import Callable, Iterator

from lsrd.clock import Clock, SoftState
from lsrd.forwarding.entry import Branch
from lsrd.services.neighbors.neighbor import Change, Neighbor
from lsrd.services.neighbors.service import Neighbors
from lsrd.services.pim.messages import OVERRIDE_INTERVAL, lifetime_of

_LONGEST_LINGER = 210.0
"""The most seconds for which a lost neighbour's Join keeps serving the other routers on its LAN. It
is PIM's default hold time.
"""


class DownstreamJoins:
    """The Joins of one tree, kept for each neighbour.

    `expired` is called when a timer has removed state. `echo` is called with an interface that
    needs a PruneEcho, because a Prune has taken effect there without being overridden.
    """

    def __init__(
        self,
        clock: Clock,
        neighbors: Neighbors,
        expired: Callable[[], None],
        echo: Callable[[str], None],
    ) -> None:
        self._echo = echo
        self._neighbors = neighbors
        self._expired = expired
        self._labels: dict[Neighbor, int | None] = {}
        self._joined: SoftState[Neighbor] = SoftState(clock, self._expire)
        self._prune_pending: SoftState[str] = SoftState(clock, self._on_prune_pending_expired)
        """Interfaces in the Prune-Pending state. A plain PIM router there may have suppressed its
        own Join, because another router had joined."""

    def __bool__(self) -> bool:
        return bool(self._labels or self._prune_pending)

    def __iter__(self) -> Iterator[Neighbor]:
        return iter(self._labels)

    def branches(self, upstream: Neighbor | None) -> Iterator[tuple[Branch, Neighbor | None]]:
        """Yield each outgoing branch with its neighbour.

        A neighbour that joined with a label gets its own copy. The others share one plain IP copy
        for each interface, whose neighbour is None.
        """
        plain = dict.fromkeys(self._prune_pending)
        for neighbor, label in self._labels.items():
            if neighbor is upstream:  # one of the two routers has an outdated route
                continue
            if label is None:
                plain[neighbor.interface] = None
            else:
                yield Branch(neighbor.interface, neighbor.mac, (label,)), neighbor
        for link in plain:
            if upstream is None or link != upstream.interface:
                yield Branch(link), None

    def on_join(self, sender: Neighbor, label: int | None, hold_time: int) -> bool:
        """Record a Join, and tell whether the branches may have changed.

        A Join never shortens the hold time of an earlier one.
        """
        lifetime = lifetime_of(hold_time)
        changed = sender not in self._labels or self._labels[sender] != label
        remaining = 0.0 if changed else self._joined.remaining(sender)
        self._joined.hold(sender, max(lifetime, remaining))
        self._labels[sender] = label
        return changed

    def on_prune(self, sender: Neighbor) -> bool:
        """Record a Prune, and tell whether the branches may have changed."""
        return self._remove(sender, OVERRIDE_INTERVAL)

    def on_neighbor(self, neighbor: Neighbor, change: Change) -> None:
        if neighbor in self._joined:
            remaining = self._joined.remaining(neighbor)
            if change is Change.STALE:  # its kernel may still be forwarding
                self._joined.hold(neighbor, max(remaining, self._neighbors.grace_time))
            elif change is Change.DOWN:  # the others saw no Prune that they could override
                self._remove(neighbor, min(remaining, _LONGEST_LINGER))
        if not self._may_suppress(neighbor.interface):
            self._prune_pending.drop(neighbor.interface)

    def clear(self) -> None:
        self._labels.clear()
        self._joined.clear()
        self._prune_pending.clear()

    def _remove(self, neighbor: Neighbor, linger: float) -> bool:
        if not self._joined.drop(neighbor):
            return False
        link = neighbor.interface
        if self._labels.pop(neighbor) is None and self._may_suppress(link, besides=neighbor):
            before = self._prune_pending.remaining(link) if link in self._prune_pending else 0.0
            self._prune_pending.hold(link, max(before, linger))
        return True

    def _may_suppress(self, link: str, besides: Neighbor | None = None) -> bool:
        """Tell whether a router on the link may suppress its Joins (section 4.5.5).

        An lsrd router never does.
        """
        return any(n is not besides and not n.is_lsrd for n in self._neighbors.on_link(link))

    def _on_prune_pending_expired(self, link: str) -> None:
        if not any(n.interface == link and label is None for n, label in self._labels.items()):
            self._echo(link)
        self._expired()

    def _expire(self, neighbor: Neighbor) -> None:
        del self._labels[neighbor]
        self._expired()

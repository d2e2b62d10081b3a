"""Who has joined one tree at this router, and under which label (RFC 7761, section 4.5.2)."""

from collections.abc import Callable, Iterator

from lsrd.clock import Clock, SoftState
from lsrd.forwarding.entry import Branch
from lsrd.services.neighbors.messages import FOREVER
from lsrd.services.neighbors.neighbor import Change, Neighbor
from lsrd.services.neighbors.service import Neighbors

OVERRIDE_INTERVAL = 3.0
"""Seconds that a LAN's other routers have to answer a Prune with a Join (section 4.11)."""
_FOREVER = 1e9
"""Seconds for a Join whose hold time never runs out (section 4.9.5)."""
_LONGEST_LINGER = 210.0
"""Seconds that a lost neighbour's Join may serve the others on its LAN: the default hold time."""


class Downstream:
    """Joins are kept by neighbour. Each method tells whether the branches may have changed."""

    def __init__(
        self,
        clock: Clock,
        neighbors: Neighbors,
        expired: Callable[[], None],
        echo: Callable[[str], None],
    ) -> None:
        """`echo` is given a link on which a Prune has taken effect, since nobody overrode it."""
        self._echo = echo
        self._neighbors = neighbors
        self._expired = expired
        self._labels: dict[Neighbor, int | None] = {}
        self._joined: SoftState[Neighbor] = SoftState(clock, self._expire)
        self._overridable: SoftState[str] = SoftState(clock, self._end_override)
        """Links where a plain PIM router may have kept quiet, because another joined for it."""

    def __bool__(self) -> bool:
        return bool(self._labels or self._overridable)

    def __iter__(self) -> Iterator[Neighbor]:
        return iter(self._labels)

    def branches(self, upstream: Neighbor | None) -> Iterator[tuple[Branch, Neighbor | None]]:
        """A labelled copy for each neighbour, and one plain copy for each link."""
        plain = dict.fromkeys(self._overridable)
        for neighbor, label in self._labels.items():
            if neighbor is upstream:  # one of us has an old route
                continue
            if label is None:
                plain[neighbor.interface] = None
            else:
                yield Branch(neighbor.interface, neighbor.mac, (label,)), neighbor
        for link in plain:
            if upstream is None or link != upstream.interface:
                yield Branch(link), None

    def on_join(self, sender: Neighbor, label: int | None, hold_time: float) -> bool:
        """A Join never shortens the hold time of an earlier one."""
        lifetime = _FOREVER if hold_time == FOREVER else hold_time
        changed = sender not in self._labels or self._labels[sender] != label
        self._joined.hold(
            sender, lifetime if changed else max(lifetime, self._joined.remaining(sender))
        )
        self._labels[sender] = label
        return changed

    def on_prune(self, sender: Neighbor) -> bool:
        return self._remove(sender, OVERRIDE_INTERVAL)

    def on_neighbor(self, neighbor: Neighbor, change: Change) -> None:
        if neighbor in self._joined:
            remaining = self._joined.remaining(neighbor)
            if change is Change.STALE:  # its kernel may still be forwarding
                self._joined.hold(neighbor, max(remaining, self._neighbors.grace_time))
            elif change is Change.DOWN:  # the others heard no Prune, so they cannot override one
                self._remove(neighbor, min(remaining, _LONGEST_LINGER))
        if not self._may_suppress(neighbor.interface):
            self._overridable.drop(neighbor.interface)

    def clear(self) -> None:
        self._labels.clear()
        self._joined.clear()
        self._overridable.clear()

    def _remove(self, neighbor: Neighbor, linger: float) -> bool:
        if not self._joined.drop(neighbor):
            return False
        link = neighbor.interface
        if self._labels.pop(neighbor) is None and self._may_suppress(link, besides=neighbor):
            before = self._overridable.remaining(link) if link in self._overridable else 0.0
            self._overridable.hold(link, max(before, linger))
        return True

    def _may_suppress(self, link: str, besides: Neighbor | None = None) -> bool:
        """lsrd always sends its own Joins. Other routers hold theirs back (section 4.5.5)."""
        return any(n is not besides and not n.is_lsrd for n in self._neighbors.on_link(link))

    def _end_override(self, link: str) -> None:
        if not any(n.interface == link and label is None for n, label in self._labels.items()):
            self._echo(link)
        self._expired()

    def _expire(self, neighbor: Neighbor) -> None:
        del self._labels[neighbor]
        self._expired()

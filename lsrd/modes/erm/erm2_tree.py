"""Chooses the parent of one tree in mode `erm2`: the nearest edge router that accepts the JOIN.

The tree asks the manager for candidates, ranks them by distance, and tries each in turn. It also
reports its children to the manager, and replaces a parent that has failed.
"""

from enum import Enum, auto
from ipaddress import IPv4Address
from typing import Protocol

from lsrd.clock import Timer
from lsrd.forwarding.entry import Address
from lsrd.modes.erm.distances import Distances
from lsrd.modes.erm.messages import JoinResult, ManagerAdd, ManagerSubtract, PeerJoin
from lsrd.modes.erm.settings import Erm2Settings
from lsrd.modes.erm.tree import PeerTree, PeerTreeContext
from lsrd.services.pim.messages import TreeName
from lsrd.trees.refresh import hold_time, refresh_interval


class ManagerClient(Protocol):
    """What a tree needs of its mode, which exchanges the messages with the manager."""

    def manager_of(self, group: Address) -> IPv4Address | None: ...

    def query(self, group: Address) -> None:
        """Send the group's QUERY now."""

    def query_soon(self, group: Address) -> None:
        """Refresh the group's QUERY within one `join-interval`."""

    def is_manager_silent(self, group: Address) -> bool: ...

    def tree_count(self) -> int:
        """Return the number of trees, which sets how often each one is refreshed."""


class _JoinState(Enum):
    IDLE = auto()
    QUERYING = auto()
    MEASURING = auto()
    JOINING = auto()
    """A JOIN has been sent, and may have been accepted."""


class Erm2Tree(PeerTree):
    """A tree whose parent is the nearest candidate, and not the next edge router to the root."""

    by_hops = False

    def __init__(
        self,
        context: PeerTreeContext,
        name: TreeName,
        settings: Erm2Settings,
        distances: Distances,
        manager_client: ManagerClient,
    ) -> None:
        super().__init__(context, name)
        self._settings = settings
        self._distances = distances
        self._manager_client = manager_client
        self._state = _JoinState.IDLE
        self._root: Address = name.root
        """The source's edge router. Until that is known it is the source, whose LSP ends there."""
        self._candidates: tuple[IPv4Address, ...] = ()
        self._untried: list[Address] = []
        self._stressed: Address | None = None
        """The first candidate that refused because of its stress limit. It is the last resort."""
        self._unresponsive: Address | None = None
        """The router that last failed to answer. It is tried after all other candidates."""
        self._timer = Timer(self._host.clock, self._on_timer)
        self._joined_at = 0.0
        self._packets: int | None = None
        """The entry's packet count at the last check, while the parent does not answer."""

    @property
    def needs_candidates(self) -> bool:
        return not self.path and self._state in (_JoinState.IDLE, _JoinState.QUERYING)

    @property
    def is_stuck(self) -> bool:
        """Tell whether the tree has no parent, and its current candidate does not answer."""
        return not self.path and self._retransmitter.has_timed_out

    def wants_candidates(self, candidates: tuple[IPv4Address, ...]) -> bool:
        """Tell whether the tree needs candidates, or is stuck and these name another root."""
        return self.needs_candidates or (self.is_stuck and candidates[0] != self._root)

    def on_candidates(self, candidates: tuple[IPv4Address, ...]) -> None:
        """Measure the distances that are unknown, and then join the nearest candidate."""
        if self._local_label:
            self._leave()
        self._root, self._candidates, self._state = candidates[0], candidates, _JoinState.MEASURING
        unknown = self._distances.unknown(candidates)
        for router in unknown:
            self._distances.ask(router, self.name.group, self._on_distances)
        if unknown:
            self._timer.start(self._owner.retransmitters.longest_rto)
        else:
            self._choose()

    def join_the_root(self, root: Address) -> None:
        self._root = root
        self._choose()

    def refresh(self) -> None:
        """Report the children to the manager again. The mode refreshes the root's own ADD."""
        if self.children.accepted:
            self._on_children_accepted(list(self.children.accepted))

    def close(self) -> None:
        if self.parent and (manager := self._manager_client.manager_of(self.name.group)):
            self._send(manager, ManagerSubtract)
        self._manager_client.query_soon(self.name.group)
        super().close()

    def _ensure_join(self) -> None:
        if self._state is _JoinState.IDLE:
            self._state, self._candidates = _JoinState.QUERYING, ()
            timeout = self._owner.retransmitters.longest_rto
            self._timer.start(max(self._settings.join_wait, timeout))
            self._manager_client.query(self.name.group)

    def _on_distances(self) -> None:
        if self._state is _JoinState.MEASURING and not self._distances.unknown(self._candidates):
            self._choose()

    def _on_timer(self) -> None:
        if not self.path:
            self._choose()
        elif self._retransmitter.has_timed_out:
            self._watch_stream()

    def _choose(self) -> None:
        """Rank the candidates and try the first. If the manager gave none, try the root."""
        self._timer.stop()
        ranked: list[Address] = [*self._distances.ranked(self._candidates)] or [self._root]
        self._untried = sorted(ranked, key=lambda each: each == self._unresponsive)
        self._stressed = None
        self._try_next_candidate()

    def _try_next_candidate(self) -> None:
        self._leave()
        self._state, self._joined_at = _JoinState.JOINING, self._host.clock.time()
        if self._untried:
            self._join(self._untried.pop(0))
        elif self._stressed:
            self._join(self._stressed, insists=True)
            self._stressed = None
        if self._local_label is None:  # the stream has ended, or the next QUERY will find it
            self.close()

    def _may_queue_join(self, join: PeerJoin) -> bool:
        """Tell whether a child's JOIN may wait until this router is on the tree.

        It may if the tree has members here and the child has the higher router id. The order of ids
        keeps routers from waiting for each other in a circle.
        """
        return self._host.router_id < join.origin and bool(self._owner.members(self.name))

    def _stress_limit(self) -> int | None:
        return self._settings.stress_limit

    def _on_children_accepted(self, newcomers: list[IPv4Address]) -> None:
        if manager := self._manager_client.manager_of(self.name.group):
            interval = refresh_interval(self._settings, self._manager_client.tree_count())
            held = hold_time(interval, self._services.neighbors.grace_time)
            terms = self.path[0], held, tuple(newcomers)
            self._send(manager, ManagerAdd, *terms)

    def _on_join_refused(self, verdict: JoinResult) -> None:
        if verdict is JoinResult.STRESSED:
            self._stressed = self._stressed or self._target
        self._try_next_candidate()

    def _on_join_timeout(self) -> None:
        self._unresponsive = self.parent or self._target
        retransmitter = self._retransmitter
        if self.path:
            if not self._timer.running:
                self._packets = None
                self._watch_stream()
        elif self._untried or self._stressed:
            self._try_next_candidate()
        elif retransmitter.has_expired:  # until then, the last candidate may just be slow
            if self._manager_client.is_manager_silent(self.name.group):
                self._rejoin()
            else:
                self._try_next_candidate()
        elif self._root == self.name.root:  # the manager's answer was too late
            self._manager_client.query_soon(self.name.group)

    def _on_route(self) -> None:
        """Give up a candidate whose route has gone, without waiting for its JOIN to time out."""
        target = None if self.path else self._target
        if target and self._untried and self._services.next_hops.resolve(target).metric is None:
            self._try_next_candidate()
        else:
            super()._on_route()

    def _watch_stream(self) -> None:
        """Leave a silent parent only once its packets stop, since its kernel may still forward."""
        assert self._local_label
        packets = self._host.table.counters(self._local_label.id).packets
        if packets == self._packets:
            self._rejoin()
            return
        self._packets, settings = packets, self._settings
        usual_gap = (self._host.clock.time() - self._joined_at) / max(packets, 1)
        self._timer.start(min(max(3 * usual_gap, settings.join_wait), 2 * settings.idle_time))

    def _leave(self) -> None:
        self._root = self.path[0] if self.parent else self._root
        self._state = _JoinState.IDLE
        self._timer.stop()
        self._distances.stop_waiting(self._on_distances)
        super()._leave()

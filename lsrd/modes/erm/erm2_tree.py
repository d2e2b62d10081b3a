"""An `erm2` tree, whose parent is the nearest edge router that will have it."""

from enum import Enum, auto
from ipaddress import IPv4Address
from typing import Protocol

from lsrd.clock import Timer
from lsrd.forwarding.entry import Address
from lsrd.modes.erm.distances import Distances
from lsrd.modes.erm.messages import JoinResult, ManagerAdd, ManagerSubtract, PeerJoin
from lsrd.modes.erm.settings import Erm2Settings
from lsrd.modes.erm.tree import PeerTree, PeerTreeContext
from lsrd.trees.joins.messages import TreeName
from lsrd.trees.refresh import hold_time, refresh_interval


class ManagerClient(Protocol):
    """The manager, as an edge router sees it."""

    def manager_of(self, group: Address) -> IPv4Address | None: ...

    def query(self, group: Address) -> None: ...

    def query_soon(self, group: Address) -> None: ...

    def is_silent(self, group: Address) -> bool: ...

    def tree_count(self) -> int: ...


class _Step(Enum):
    NONE = auto()
    QUERYING = auto()
    MEASURING = auto()
    JOINING = auto()
    """Or joined."""


class Erm2Tree(PeerTree):
    by_hops = False

    def __init__(
        self,
        ground: PeerTreeContext,
        name: TreeName,
        settings: Erm2Settings,
        distances: Distances,
        directory: ManagerClient,
    ) -> None:
        super().__init__(ground, name)
        self._settings = settings
        self._distances = distances
        self._directory = directory
        self._step = _Step.NONE
        self._root: Address = name.root
        """The source's edge router. Until we know it, the source's own LSP leads there."""
        self._offered: tuple[IPv4Address, ...] = ()
        self._untried: list[Address] = []
        self._stressed: Address | None = None
        self._silent: Address | None = None
        self._patience = Timer(self._host.clock, self._on_time_out)
        self._joined_at = 0.0
        self._packets: int | None = None
        """How many the tree had carried at the last look, while the parent is silent."""

    @property
    def needs_candidates(self) -> bool:
        return not self.path and self._step in (_Step.NONE, _Step.QUERYING)

    @property
    def is_stuck(self) -> bool:
        """Whether its last candidate does not answer."""
        return not self.path and self._retransmitter.has_timed_out

    def takes(self, candidates: tuple[IPv4Address, ...]) -> bool:
        """Whether it needs candidates, or waits in vain and now hears of another root."""
        return self.needs_candidates or (self.is_stuck and candidates[0] != self._root)

    def offer(self, candidates: tuple[IPv4Address, ...]) -> None:
        if self._local_label:
            self._leave()
        self._root, self._offered, self._step = candidates[0], candidates, _Step.MEASURING
        unknown = self._distances.unknown(candidates)
        for router in unknown:
            self._distances.ask(router, self.name.group, self._on_distances)
        if unknown:
            self._patience.start(self._owner.retransmitters.longest_rto)
        else:
            self._choose()

    def join_the_root(self, root: Address) -> None:
        self._root = root
        self._choose()

    def refresh(self) -> None:
        """Tell the manager of our children again. The root's mode speaks for the root."""
        if self.children.accepted:
            self._on_children(list(self.children.accepted))

    def close(self) -> None:
        if self.parent and (manager := self._directory.manager_of(self.name.group)):
            self._tell(manager, ManagerSubtract)
        self._directory.query_soon(self.name.group)
        super().close()

    def _seek(self) -> None:
        if self._step is _Step.NONE:
            self._step, self._offered = _Step.QUERYING, ()
            timeout = self._owner.retransmitters.longest_rto
            self._patience.start(max(self._settings.join_wait, timeout))
            self._directory.query(self.name.group)

    def _on_distances(self) -> None:
        if self._step is _Step.MEASURING and not self._distances.unknown(self._offered):
            self._choose()

    def _on_time_out(self) -> None:
        if not self.path:
            self._choose()
        elif self._retransmitter.has_timed_out:
            self._watch_stream()

    def _choose(self) -> None:
        """With no answer from the manager, there is only the root."""
        self._patience.stop()
        ranked: list[Address] = [*self._distances.ranked(self._offered)] or [self._root]
        self._untried = sorted(ranked, key=lambda each: each == self._silent)
        self._stressed = None
        self._try_the_next()

    def _try_the_next(self) -> None:
        self._leave()
        self._step, self._joined_at = _Step.JOINING, self._host.clock.time()
        if self._untried:
            self._join(self._untried.pop(0))
        elif self._stressed:
            self._join(self._stressed, insists=True)
            self._stressed = None
        if self._local_label is None:  # the stream has ended, or the next QUERY will say otherwise
            self.close()

    def _may_keep_waiting(self, join: PeerJoin) -> bool:
        """Only for a higher id, so that routers never wait for each other in a circle."""
        return self._host.router_id < join.origin and bool(self._owner.members(self.name))

    def _limit(self) -> int | None:
        return self._settings.stress_limit

    def _on_children(self, newcomers: list[IPv4Address]) -> None:
        if manager := self._directory.manager_of(self.name.group):
            interval = refresh_interval(self._settings, self._directory.tree_count())
            held = hold_time(interval, self._services.neighbors.grace_time)
            terms = self.path[0], held, tuple(newcomers)
            self._tell(manager, ManagerAdd, *terms)

    def _on_refusal(self, verdict: JoinResult) -> None:
        if verdict is JoinResult.STRESSED:
            self._stressed = self._stressed or self._target
        self._try_the_next()

    def _on_silence(self) -> None:
        self._silent = self.parent or self._target
        retransmitter = self._retransmitter
        if self.path:
            if not self._patience.running:
                self._packets = None
                self._watch_stream()
        elif self._untried or self._stressed:
            self._try_the_next()
        elif (
            retransmitter.has_expired
        ):  # until then the last candidate may only be busy, or far away
            if self._directory.is_silent(self.name.group):
                self._start_over()
            else:
                self._try_the_next()
        elif self._root == self.name.root:  # the manager's answer was too late
            self._directory.query_soon(self.name.group)

    def _watch_stream(self) -> None:
        """Leave a silent parent only if its packets have stopped: its kernel may be forwarding."""
        assert self._local_label
        packets = self._host.table.counters(self._local_label.id).packets
        if packets == self._packets:
            self._start_over()
            return
        self._packets, settings = packets, self._settings
        usual_gap = (self._host.clock.time() - self._joined_at) / max(packets, 1)
        self._patience.start(min(max(3 * usual_gap, settings.join_wait), 2 * settings.idle_time))

    def _leave(self) -> None:
        self._root = self.path[0] if self.parent else self._root
        self._step = _Step.NONE
        self._patience.stop()
        self._distances.stop_waiting(self._on_distances)
        super()._leave()

"""The streams that enter at this router, for modes in which one router takes each in."""

from collections.abc import Callable
from dataclasses import dataclass

from lsrd.clock import SoftState
from lsrd.core.backlog import Backlog
from lsrd.core.by_group import ByGroup
from lsrd.core.quota import Quota, lan_client
from lsrd.forwarding.drops import Drop
from lsrd.forwarding.entry import (
    Address,
    AnySource,
    Branch,
    Entry,
    Flow,
    InBranch,
    Label,
    Space,
    Tunnel,
)
from lsrd.forwarding.plane import Report
from lsrd.trees.dependants import RouteDependants
from lsrd.trees.joins.settings import JoinSettings
from lsrd.trees.mode import Services
from lsrd.trees.sinks import Sinks

MAX_SOURCES = {4: 256, 6: 80}
"""Of one group at one router, by IP version, so that one message can list them."""
LONGEST_WAIT = 10.0
"""Seconds for which a new stream's packets may wait for answers from far away."""
MAX_HELD = 1024
"""Streams whose packets may wait at a time. Each such packet costs the daemon time, which it needs
to build their trees, so the packets of further streams end in the data plane meanwhile."""
_LOOKS = 500
"""Streams a second whose counters are read. With many, an idle one is noticed later."""


@dataclass(slots=True)
class _Stream:
    edge: str
    is_ours: bool
    """Whether we are the router that its LAN has elected."""
    began: float = 0.0
    is_adopted: bool = False
    """Whether it still runs on the entry that an earlier daemon left."""
    packets: int | None = None
    """At the last look. None if there has been a sign of life since."""


class LocalSources:
    """A stream's packets wait until its mode says what becomes of them.

    `changed` is called when a stream comes, goes, or ceases to be new.
    """

    def __init__(
        self,
        services: Services,
        settings: JoinSettings,
        owner: str,
        changed: Callable[[Flow], None],
    ) -> None:
        self._services = services
        self._host = host = services.host
        self._settings = settings
        self._owner = owner
        self._changed = changed
        self._streams: ByGroup[Flow, _Stream] = ByGroup()
        self._held: SoftState[Flow] = SoftState(host.clock, self._stop_holding)
        self._new: SoftState[Flow] = SoftState(host.clock, changed)
        self._watched: SoftState[Flow] = SoftState(host.clock, self._look_at)
        self._room: Quota[Flow] = Quota(lambda: settings.max_trees, f"{owner}.max-trees")
        self._inherited: dict[Flow, str] = {}
        """The streams that an earlier daemon took in, with their edges, until those are up."""
        self._reviews = Backlog(host.clock, self._review_stream)
        self._sources: RouteDependants[Flow] = RouteDependants(
            services.next_hops, self._reviews.add
        )
        self._sinks = Sinks(host, settings, services.labels, owner)
        services.neighbors.subscribe_to_lans(self.review)

    def __contains__(self, flow: Flow) -> bool:
        stream = self._streams.get(flow)
        return bool(stream and stream.is_ours)

    def groups(self) -> list[Address]:
        return self._streams.groups()

    def flows(self, group: Address) -> list[Flow]:
        return [flow for flow, stream in self._streams.of(group).items() if stream.is_ours]

    def is_new(self, flow: Flow) -> bool:
        """It began less than `join-wait` ago, or is under `keep_new`, so joins may still come."""
        return flow in self._new

    def wait_remaining(self, flow: Flow) -> float:
        """Return how much is left of a stream's `LONGEST_WAIT`, if its packets are held."""
        if flow not in self._held:
            return 0.0
        return max(0.0, self._streams[flow].began + LONGEST_WAIT - self._host.clock.time())

    def is_adopted(self, flow: Flow) -> bool:
        return self._streams[flow].is_adopted

    def adopts(self, entry: Entry) -> bool:
        """Take over a stream that an earlier daemon forwarded, as soon as its edge is up."""
        if isinstance(entry.id, Flow) and entry.is_leased and entry.accepts and entry.branches:
            self._inherited[entry.id] = entry.accepts[0].interface
        return entry.id in self._inherited

    def on_relearnt(self) -> None:
        """The entries that were not claimed have gone, so those streams are as if new."""
        self._inherited.clear()
        for flow in list(self._watched):
            if (stream := self._streams[flow]).is_adopted:
                stream.is_adopted = False
                self._begin(flow, stream)

    def hold(self, flow: Flow) -> None:
        """Keep the stream's packets waiting. An adopted stream goes on as it is."""
        if self._streams[flow].is_adopted or flow in self._held:
            return
        if len(self._held) < MAX_HELD:
            self._held.hold(flow, LONGEST_WAIT + 1)
            self._host.table.remove(flow)
        else:
            self.forward(flow)

    def keep_new(self, flow: Flow, seconds: float) -> None:
        """Count the stream as new for this long from now, within its `LONGEST_WAIT`."""
        self._new.hold(flow, min(seconds, self.wait_remaining(flow)))

    def forward(self, flow: Flow, *ways: Branch | Tunnel) -> None:
        stream, table = self._streams[flow], self._host.table
        stream.is_adopted = False
        if self._held.drop(flow):
            stream.packets = None  # its counters begin only now
        if table.stale and not any(map(self._is_being_relearnt, ways)):
            table.stale.forget(flow)  # an old way beside a new one would double the stream
        accepts = (InBranch(stream.edge),)
        branches = tuple(way for way in ways if isinstance(way, Branch))
        source, group = flow
        entry = Entry(
            flow, accepts, branches, is_leased=True, owner=self._owner, source=source, group=group
        )
        self._host.install(flow, entry, [way for way in ways if isinstance(way, Tunnel)])

    def drop(self, flow: Flow, reason: Drop) -> None:
        """The reason is for the packets that have waited. Later ones find no out-branch."""
        self._host.table.discard(flow, reason)
        self.forward(flow)

    def on_miss(self, report: Report) -> None:
        """A packet of one of the mode's groups has no entry."""
        tree, flow = report.id, report.flow
        assert flow, "the router chose this mode by the flow's group"
        if isinstance(tree, Label) and tree.space is Space.MULTICAST:
            why = f"{flow.group} is flooded on {report.interface}, but is {self._owner} here"
            self._host.refuse(Drop.WRONG_MODE, why)
            self._host.table.discard(tree, Drop.WRONG_MODE)
        elif isinstance(tree, Label):  # the answer to a join may be just behind it
            self._sinks.add(tree, flow, self._settings.join_wait, report.interface)
        elif self._host.edges_toward(flow.source)[:1] == [report.interface]:
            self._admit(flow, report.interface)
        else:
            self._host.table.discard(flow, Drop.NO_ENTRY)
            self._sinks.add(AnySource(flow.group), flow, 0.0, report.interface)

    def review(self) -> None:
        """LANs or the config have changed."""
        self._reviews.add([*self._watched, *self._inherited])

    def on_reload(self) -> None:
        self._sinks.clear()
        self.review()

    def _is_being_relearnt(self, way: Branch | Tunnel) -> bool:
        """Whether it may lack branches that the stream's inherited entry has."""
        table = self._host.table
        if not isinstance(way, Tunnel):
            return False
        if way.end != self._host.router_id:
            return table.lsp(way.end) is None
        return table.stale.get(Label(Space.UNICAST, way.labels[0])) is not None

    def _review_stream(self, flow: Flow) -> None:
        if (stream := self._streams.get(flow)) is None:
            edge = self._inherited.get(flow)
            if edge and self._host.edges_toward(flow.source)[:1] == [edge]:
                self._admit(flow, edge)
            return
        is_served = self._services.mode_of(flow.group) == self._owner
        if not is_served or self._host.edges_toward(flow.source)[:1] != [stream.edge]:
            self._end(flow)
        elif stream.is_ours != self._is_elected(flow):
            self._begin(flow, stream)

    def _admit(self, flow: Flow, edge: str) -> None:
        streams = self._streams.of(flow.group)
        if flow in streams:
            streams[flow].packets = None
        elif len(streams) >= (most := MAX_SOURCES[flow.group.version]):
            self._refuse(flow, f"{flow.group} has {most} sources here, which is the limit")
        elif not self._room.take(flow, lan_client(edge)):
            self._refuse(flow, self._room.refusal(flow, lan_client(edge)))
        else:
            stream = self._streams[flow] = _Stream(edge, False)
            stream.is_adopted = self._inherited.pop(flow, None) is not None
            self._sources.add(flow.source, flow)
            self._watch(flow)
            self._begin(flow, stream)

    def _refuse(self, flow: Flow, why: str) -> None:
        self._host.refuse(Drop.TABLE_FULL, why)
        self._host.table.discard(flow, Drop.TABLE_FULL)

    def _is_elected(self, flow: Flow) -> bool:
        lans = self._services.neighbors.lans
        return any(edge in lans for edge in self._host.edges_toward(flow.source))

    def _begin(self, flow: Flow, stream: _Stream) -> None:
        stream.is_ours, stream.began = self._is_elected(flow), self._host.clock.time()
        if not stream.is_ours:
            self.forward(flow)
        elif not stream.is_adopted:
            self._host.table.prolong_hold(flow, LONGEST_WAIT + 1)
            self._new.hold(flow, self._settings.join_wait)
        self._changed(flow)

    def _stop_holding(self, flow: Flow) -> None:
        self._streams[flow].packets = None
        self.forward(flow)

    def _watch(self, flow: Flow) -> None:
        self._watched.hold(flow, max(self._settings.idle_time, len(self._watched) / _LOOKS))

    def _look_at(self, flow: Flow) -> None:
        stream = self._streams[flow]
        before, stream.packets = stream.packets, self._host.table.counters(flow).packets
        if before == stream.packets and not self.wait_remaining(flow):
            self._end(flow)
        else:
            self._watch(flow)

    def _end(self, flow: Flow) -> None:
        del self._streams[flow]
        self._sources.remove(flow.source, flow)
        self._held.drop(flow)
        self._room.release(flow)
        self._new.drop(flow)
        self._watched.drop(flow)
        entry = self._host.table.get(flow) or self._host.table.stale.get(flow)
        if entry and entry.owner == self._owner:
            self._host.table.remove(flow)
        self._changed(flow)

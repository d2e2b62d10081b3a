"""Tracks the streams whose sources are behind this router's edge interfaces.

A mode uses this if only one router, the DR of the source's LAN, may forward a stream into the
network. The first packet of a stream creates its state, and the stream expires when it goes idle.
The data plane holds a new stream's packets until the mode decides to forward or drop them.
"""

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
"""The most sources of one group at one router, by IP version, so that one message can list them."""
LONGEST_WAIT = 10.0
"""Seconds for which a new stream's packets may be held while distant routers reply."""
MAX_HELD = 1024
"""The most streams whose packets are held at one time. Each held packet costs the daemon time that
it needs to build the trees, so the data plane drops the packets of further streams meanwhile.
"""
_POLL_RATE = 500
"""The most streams whose counters are read in a second. With more, idle ones are noticed later."""


@dataclass(slots=True)
class _Stream:
    edge: str
    is_dr: bool
    """Whether this router is the DR of the source's LAN."""
    started_at: float = 0.0
    is_adopted: bool = False
    """Whether the stream still runs on a stale entry from the previous daemon."""
    packets: int | None = None
    """The packet counter at the last poll, or None if the stream has shown activity since."""


class LocalSources:
    """One mode's local streams. `in` tells whether a stream is local and this router is its DR.

    `changed` is called when a stream starts, ends, or ceases to be new. The mode then calls `hold`,
    `forward` or `drop`.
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
        self._polls: SoftState[Flow] = SoftState(host.clock, self._poll)
        self._quota: Quota[Flow] = Quota(lambda: settings.max_trees, f"{owner}.max-trees")
        self._stale_edges: dict[Flow, str] = {}
        """The previous daemon's streams with their edge interfaces, kept until those interfaces are
        up."""
        self._reviews = Backlog(host.clock, self._review_stream)
        self._sources: RouteDependants[Flow] = RouteDependants(
            services.next_hops, self._reviews.add
        )
        self._sinks = Sinks(host, settings, services.labels, owner)
        services.neighbors.subscribe_to_lans(self.review)

    def __contains__(self, flow: Flow) -> bool:
        stream = self._streams.get(flow)
        return bool(stream and stream.is_dr)

    def knows(self, flow: Flow) -> bool:
        """Tell whether a stream is local, whichever router is its DR."""
        return self._streams.get(flow) is not None

    def groups(self) -> list[Address]:
        return self._streams.groups()

    def flows(self, group: Address) -> list[Flow]:
        """Return the group's streams for which this router is the DR."""
        return [flow for flow, stream in self._streams.of(group).items() if stream.is_dr]

    def is_new(self, flow: Flow) -> bool:
        """Tell whether joins for a stream may still be on their way.

        A stream is new for `join-wait` after it starts, or for as long as `keep_new` has asked.
        """
        return flow in self._new

    def wait_remaining(self, flow: Flow) -> float:
        """Return what is left of a stream's `LONGEST_WAIT`, or zero if it is not held."""
        if flow not in self._held:
            return 0.0
        return max(0.0, self._streams[flow].started_at + LONGEST_WAIT - self._host.clock.time())

    def is_adopted(self, flow: Flow) -> bool:
        return self._streams[flow].is_adopted

    def adopts(self, entry: Entry) -> bool:
        """Tell whether a stale entry is a local stream's.

        Such a stream is resumed once its edge interface is up.
        """
        if isinstance(entry.id, Flow) and entry.is_leased and entry.accepts and entry.has_copies:
            self._stale_edges[entry.id] = entry.accepts[0].interface
        return entry.id in self._stale_edges

    def on_relearnt(self) -> None:
        """Treat the adopted streams as new, now that unclaimed stale entries have been removed."""
        self._stale_edges.clear()
        for flow in list(self._polls):
            if (stream := self._streams[flow]).is_adopted:
                stream.is_adopted = False
                self._start(flow, stream)

    def hold(self, flow: Flow) -> None:
        """Have the data plane hold the stream's packets.

        An adopted stream keeps forwarding instead.
        """
        if self._streams[flow].is_adopted or flow in self._held:
            return
        if len(self._held) < MAX_HELD:
            self._held.hold(flow, LONGEST_WAIT + 1)
            self._host.table.remove(flow)
        else:
            self.forward(flow)

    def keep_new(self, flow: Flow, seconds: float) -> None:
        """Count the stream as new for this long from now, but not beyond its `LONGEST_WAIT`."""
        self._new.hold(flow, min(seconds, self.wait_remaining(flow)))

    def forward(self, flow: Flow, *outputs: Branch | Tunnel) -> None:
        """Install the stream's entry with these outputs, which releases any held packets."""
        stream, table = self._streams[flow], self._host.table
        stream.is_adopted = False
        if self._held.drop(flow):
            stream.packets = None  # the entry's counters start only now
        if table.stale and not any(map(self._may_lack_stale_branches, outputs)):
            table.stale.forget(flow)  # stale and new branches together would duplicate packets
        accepts = (InBranch(stream.edge),)
        branches = tuple(output for output in outputs if isinstance(output, Branch))
        source, group = flow
        entry = Entry(
            flow, accepts, branches, is_leased=True, owner=self._owner, source=source, group=group
        )
        self._host.install(flow, entry, [each for each in outputs if isinstance(each, Tunnel)])

    def drop(self, flow: Flow, reason: Drop) -> None:
        """Drop the held packets and count them under `reason`.

        Later ones count as `no-out-branch`.
        """
        self._host.table.discard(flow, reason)
        self.forward(flow)

    def on_miss(self, report: Report) -> None:
        """Handle a packet to one of the mode's groups that matched no forwarding entry."""
        tree, flow = report.id, report.flow
        assert flow, "the router chose this mode by the flow's group"
        if isinstance(tree, Label) and tree.space is Space.MULTICAST:
            why = f"{flow.group} is flooded on {report.interface}, but is {self._owner} here"
            self._host.refuse(Drop.WRONG_MODE, why)
            self._host.table.discard(tree, Drop.WRONG_MODE)
        elif isinstance(tree, Label):  # the acknowledgement of a join may follow the packet
            self._sinks.add(tree, flow, self._settings.join_wait, report.interface)
        elif self._host.edges_toward(flow.source)[:1] == [report.interface]:
            self._admit(flow, report.interface)
        else:
            self._host.table.discard(flow, Drop.NO_ENTRY)
            self._sinks.add(AnySource(flow.group), flow, 0.0, report.interface)

    def review(self) -> None:
        """Check every stream again, after a change to the DR elections or to the config."""
        self._reviews.add([*self._polls, *self._stale_edges])

    def on_reload(self) -> None:
        self._sinks.clear()
        self.review()

    def _may_lack_stale_branches(self, output: Branch | Tunnel) -> bool:
        """Tell whether an output is a tunnel that cannot yet replace the stale branches."""
        table = self._host.table
        if not isinstance(output, Tunnel):
            return False
        if output.end != self._host.router_id:
            return table.lsp(output.end) is None
        return table.stale.get(Label(Space.UNICAST, output.labels[0])) is not None

    def _review_stream(self, flow: Flow) -> None:
        if (stream := self._streams.get(flow)) is None:
            edge = self._stale_edges.get(flow)
            if edge and self._host.edges_toward(flow.source)[:1] == [edge]:
                self._admit(flow, edge)
            return
        is_served = self._services.mode_of(flow.group) == self._owner
        if not is_served or self._host.edges_toward(flow.source)[:1] != [stream.edge]:
            self._end(flow)
        elif stream.is_dr != self._is_dr_for(flow):
            self._start(flow, stream)

    def _admit(self, flow: Flow, edge: str) -> None:
        streams = self._streams.of(flow.group)
        if flow in streams:
            streams[flow].packets = None
        elif len(streams) >= (most := MAX_SOURCES[flow.group.version]):
            self._refuse(flow, f"{flow.group} has {most} sources here, which is the limit")
        elif not self._quota.take(flow, lan_client(edge)):
            self._refuse(flow, self._quota.refusal(flow, lan_client(edge)))
        else:
            stream = self._streams[flow] = _Stream(edge, False)
            stream.is_adopted = self._stale_edges.pop(flow, None) is not None
            self._sources.add(flow.source, flow)
            self._schedule_poll(flow)
            self._start(flow, stream)

    def _refuse(self, flow: Flow, why: str) -> None:
        self._host.refuse(Drop.TABLE_FULL, why)
        self._host.table.discard(flow, Drop.TABLE_FULL)

    def _is_dr_for(self, flow: Flow) -> bool:
        lans = self._services.neighbors.elected_lans
        return any(edge in lans for edge in self._host.edges_toward(flow.source))

    def _start(self, flow: Flow, stream: _Stream) -> None:
        stream.is_dr, stream.started_at = self._is_dr_for(flow), self._host.clock.time()
        if not stream.is_dr:
            self.forward(flow)
        elif not stream.is_adopted:
            self._host.table.prolong_hold(flow, LONGEST_WAIT + 1)
            self._new.hold(flow, self._settings.join_wait)
        self._changed(flow)

    def _stop_holding(self, flow: Flow) -> None:
        self._streams[flow].packets = None
        self.forward(flow)

    def _schedule_poll(self, flow: Flow) -> None:
        self._polls.hold(flow, max(self._settings.idle_time, len(self._polls) / _POLL_RATE))

    def _poll(self, flow: Flow) -> None:
        stream = self._streams[flow]
        before, stream.packets = stream.packets, self._host.table.counters(flow).packets
        if before == stream.packets and not self.wait_remaining(flow):
            self._end(flow)
        else:
            self._schedule_poll(flow)

    def _end(self, flow: Flow) -> None:
        del self._streams[flow]
        self._sources.remove(flow.source, flow)
        self._held.drop(flow)
        self._quota.release(flow)
        self._new.drop(flow)
        self._polls.drop(flow)
        entry = self._host.table.get(flow) or self._host.table.stale.get(flow)
        if entry and entry.owner == self._owner:
            self._host.table.remove(flow)
        self._changed(flow)

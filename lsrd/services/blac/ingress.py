"""The edge router's part: asking for a label on a host's behalf, keeping it, and giving it back."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

from lsrd.clock import Periodic, Retry, SoftState, Timer
from lsrd.core.backlog import Backlog
from lsrd.core.batch import Batch
from lsrd.core.host import Host
from lsrd.core.quota import Quota, lan_client
from lsrd.forwarding.drops import Drop
from lsrd.forwarding.entry import Flow
from lsrd.services.blac.bindings import Bindings
from lsrd.services.blac.messages import Binding, Release, Request
from lsrd.services.blac.settings import BlacSettings
from lsrd.services.nexthops.service import NextHops

_SHORTEST_RTT = 0.01
"""Below this a round trip measures the daemons' scheduling, which varies far more than that."""
_TIME_A_TREE = 0.0002
"""Seconds that each earlier Request adds to a round trip."""
_MAX_REPEATS = 500
"""In a second, so that a BLAC which is behind is not buried. Renewals make up for the rest."""


@dataclass(slots=True)
class _Stream:
    asking: Retry
    on_route_changed: Callable[[], None]
    last_seen: float
    packets: int = 0
    asked_at: float | None = None
    """When the unanswered Request went, unless it has been repeated (Karn's rule)."""
    tries: int = 0


class Ingress:
    """The ingress owns its bindings and the BLAC only arbitrates, so a stream outlives the BLAC."""

    def __init__(
        self,
        host: Host,
        settings: BlacSettings,
        next_hops: NextHops,
        bindings: Bindings,
        send: Callable[[type[Request | Release], tuple[Binding, ...]], None],
        changed: Callable[[Flow], None],
    ) -> None:
        self._host = host
        self._settings = settings
        self._next_hops = next_hops
        self._bindings = bindings
        self._send = send
        self._changed = changed
        self._streams: dict[Flow, _Stream] = {}
        self._releasing: dict[Flow, Retry] = {}
        self._release_deadlines: SoftState[Flow] = SoftState(host.clock, self._stop_releasing)
        self._outbox: Batch[Flow, int | None] = Batch(host.clock, self._send_batch)
        self._room: Quota[Flow] = Quota(
            lambda: settings.max_labels_per_ingress, "blac.max-labels-per-ingress"
        )
        self._to_renew = Backlog(host.clock, self._renew)
        self._to_check = Backlog(host.clock, self._check)
        self._unanswered: set[Flow] = set()
        self._repeats = 0
        self._counting_repeats = Timer(host.clock, lambda: None)
        self._rtt = settings.initial_rtt
        self._lease = settings.lease
        clock, random = host.clock, host.random
        self._renewals = Periodic(clock, random, lambda: self._lease / 3, self.renew_all)
        self._idle_checks = Periodic(clock, random, lambda: settings.idle_time / 4, self._check_all)

    def __contains__(self, flow: Flow) -> bool:
        return flow in self._streams

    def __len__(self) -> int:
        return len(self._streams)

    def label(self, flow: Flow) -> int | None:
        """The label to push, if the stream enters the domain here and has one."""
        return self._bindings.assigned(flow) if flow in self._streams else None

    def admit(self, flow: Flow, edge: str) -> bool:
        """A packet of this stream waits at an edge interface. False if there is no room for it."""
        now = self._host.clock.time()
        if stream := self._streams.get(flow):
            stream.last_seen = now
            return True
        if not self._room.take(flow, lan_client(edge)):
            self._host.refuse(
                Drop.TABLE_FULL, self._room.refusal(f"the stream {flow}", lan_client(edge))
            )
            return False
        if not self._streams:
            self._renewals.start()
            self._idle_checks.start()
        self._stop_releasing(flow)
        asking = Retry(self._host.clock, partial(self._request, flow))
        stream = self._streams[flow] = _Stream(asking, partial(self._check, flow), now)
        self._next_hops.track(flow.source, stream.on_route_changed)
        self.request(flow)
        self._changed(flow)  # another router on the source's LAN may have got the label already
        return True

    def request(self, flow: Flow) -> None:
        stream = self._streams[flow]
        stream.tries = 0
        self._unanswered.add(flow)
        stream.asking.start(*self._backoff(ahead=len(self._unanswered) - 1))

    def renew_all(self) -> None:
        """Renew every lease: from time to time, and whenever there is a new BLAC."""
        self._to_renew.add(self._streams)

    def release(self, flow: Flow) -> None:
        label = self.label(flow)
        stream = self._streams.pop(flow)
        stream.asking.stop()
        self._next_hops.untrack(flow.source, stream.on_route_changed)
        self._unanswered.discard(flow)
        self._room.release(flow)
        if not self._streams:
            self._renewals.stop()
            self._idle_checks.stop()
        self._changed(flow)
        if label is not None:
            text = f"giving back label {label} of {flow}"
            about = {**flow._asdict(), "label": label, "ingress": self._host.router_id}
            self._host.report("label", text, action="returned", **about)
            self._bindings.remove(Binding(flow, label))
            retry = Retry(self._host.clock, partial(self._outbox.put, flow, label))
            self._releasing[flow] = retry
            self._release_deadlines.hold(flow, self._lease)  # by then it has lapsed anyway
            retry.start(*self._backoff(ahead=len(self._releasing) - 1))

    def release_all(self) -> None:
        for flow in list(self._streams):
            self.release(flow)
        self._outbox.flush()

    def on_assigned(self, flow: Flow, lease: float) -> None:
        stream = self._streams.get(flow)
        if stream is None:
            return
        stream.asking.stop()
        self._unanswered.discard(flow)
        if stream.asked_at is not None:
            self._rtt += (self._host.clock.time() - stream.asked_at - self._rtt) / 8
            stream.asked_at = None
        if lease != self._lease:
            self._lease = lease
            self._renewals.start()

    def on_released(self, flow: Flow) -> None:
        self._stop_releasing(flow)

    def _backoff(self, ahead: int) -> tuple[float, float]:
        """The paper's alpha * RTT, to be doubled up to a limit."""
        settings = self._settings
        rtt = max(self._rtt, _SHORTEST_RTT) + ahead * _TIME_A_TREE
        return settings.alpha * rtt, settings.max_backoff

    def _request(self, flow: Flow) -> None:
        stream = self._streams[flow]
        stream.asked_at = None if stream.tries else self._host.clock.time()
        stream.tries += 1
        if stream.tries == 1 or self._may_repeat():
            self._outbox.put(flow, None)

    def _may_repeat(self) -> bool:
        if not self._counting_repeats.running:
            self._counting_repeats.start(1)
            self._repeats = 0
        self._repeats += 1
        return self._repeats <= _MAX_REPEATS

    def _send_batch(self, wishes: dict[Flow, int | None]) -> None:
        """A label stands for its Release, and None for a Request."""
        releases = tuple(Binding(flow, label) for flow, label in wishes.items() if label)
        requests = tuple(
            Binding(flow, self._hint(flow))
            for flow, label in wishes.items()
            if not label and flow in self._streams
        )
        if releases:
            self._send(Release, releases)
        if requests:
            self._send(Request, requests)

    def _hint(self, flow: Flow) -> int:
        rows = self._bindings.of(flow)
        return self._bindings.assigned(flow) or (rows[0].binding.label if rows else 0)

    def _stop_releasing(self, flow: Flow) -> None:
        self._release_deadlines.drop(flow)
        if retry := self._releasing.pop(flow, None):
            retry.stop()

    def _renew(self, flow: Flow) -> None:
        if flow in self._streams:
            self.request(flow)

    def _check_all(self) -> None:
        self._to_check.add(self._streams)

    def _check(self, flow: Flow) -> None:
        """Release a stream that is idle, or whose source is no longer behind this router."""
        if stream := self._streams.get(flow):
            now, packets = self._host.clock.time(), self._host.table.counters(flow).packets
            if packets != stream.packets:
                stream.packets, stream.last_seen = packets, now
            is_idle = now - stream.last_seen >= self._settings.idle_time
            if is_idle or not self._next_hops.resolve(flow.source).edges:
                self.release(flow)

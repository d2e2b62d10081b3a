"""Requests, renews and releases BLAC labels for the streams that enter the domain at this router.

In the BLAC paper the source does this itself. In lsrd its edge router does, so that hosts need no
MPLS. A label is released when its stream goes idle.

The BLAC (Broadcast Label Assignment Center) is the router elected to assign domain-wide labels.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

from lsrd.clock import Retry, SoftState, Timer
from lsrd.core.backlog import Backlog
from lsrd.core.batch import Batch
from lsrd.core.host import Host, periodic
from lsrd.core.quota import Quota, lan_client
from lsrd.forwarding.drops import Drop
from lsrd.forwarding.entry import Flow
from lsrd.services.blac.bindings import Bindings
from lsrd.services.blac.messages import Binding, Release, Request
from lsrd.services.blac.settings import BlacSettings
from lsrd.services.nexthops.service import NextHops

_SHORTEST_RTT = 0.01
"""The least RTT, in seconds, that time-outs are based on. A shorter sample measures only the
daemons' scheduling, which varies by far more.
"""
_TIME_PER_REQUEST = 0.0002
"""Seconds that each earlier unanswered Request adds to the expected RTT."""
_MAX_RETRANSMISSIONS = 500
"""The most retransmitted Requests in a second, so that a slow BLAC is not overloaded further. The
periodic renewals make up for those left out.
"""


@dataclass(slots=True)
class _Stream:
    retries: Retry
    on_route_changed: Callable[[], None]
    last_seen: float
    packets: int = 0
    requested_at: float | None = None
    """When the pending Request was sent, or None once it has been retransmitted (Karn's rule)."""
    tries: int = 0


class Ingress:
    """The streams that enter here.

    The ingress owns their bindings and the BLAC only arbitrates, so a stream survives the BLAC's
    failure.
    """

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
        self._quota: Quota[Flow] = Quota(
            lambda: settings.max_labels_per_ingress, "blac.max-labels-per-ingress"
        )
        self._to_renew = Backlog(host.clock, self._renew)
        self._to_check = Backlog(host.clock, self._check)
        self._unanswered: set[Flow] = set()
        self._retransmissions = 0
        self._rate_period = Timer(host.clock, lambda: None)
        self._rtt = settings.initial_rtt
        self._lease = settings.lease
        self._renewals = periodic(host, lambda: self._lease / 3, self.renew_all)
        self._idle_checks = periodic(host, lambda: settings.idle_time / 4, self._check_all)

    def __contains__(self, flow: Flow) -> bool:
        return flow in self._streams

    def __len__(self) -> int:
        return len(self._streams)

    def label(self, flow: Flow) -> int | None:
        """Return the label to push, if the stream enters the domain here and has one."""
        return self._bindings.assigned(flow) if flow in self._streams else None

    def admit(self, flow: Flow, edge: str) -> bool:
        """Note a packet that is held at an edge, and request a label if its stream is new.

        Return False if the limit on streams refuses it.
        """
        now = self._host.clock.time()
        if stream := self._streams.get(flow):
            stream.last_seen = now
            return True
        if not self._quota.take(flow, client := lan_client(edge)):
            self._host.refuse(Drop.TABLE_FULL, self._quota.refusal(f"the stream {flow}", client))
            return False
        if not self._streams:
            self._renewals.start()
            self._idle_checks.start()
        self._stop_releasing(flow)
        retries = Retry(self._host.clock, partial(self._request, flow))
        stream = self._streams[flow] = _Stream(retries, partial(self._check, flow), now)
        self._next_hops.track(flow.source, stream.on_route_changed)
        self.request(flow)
        self._changed(flow)  # another router on the source's LAN may have got the label already
        return True

    def request(self, flow: Flow) -> None:
        """Send a Request for a stream's label, and retransmit it until an Assignment arrives."""
        stream = self._streams[flow]
        stream.tries = 0
        self._unanswered.add(flow)
        stream.retries.start(*self._backoff(ahead=len(self._unanswered) - 1))

    def renew_all(self) -> None:
        """Renew every lease. This is done periodically, and whenever there is a new BLAC."""
        self._to_renew.add(self._streams)

    def release(self, flow: Flow) -> None:
        """Forget a stream, and send a Release for its label until the BLAC confirms it."""
        label = self.label(flow)
        stream = self._streams.pop(flow)
        stream.retries.stop()
        self._next_hops.untrack(flow.source, stream.on_route_changed)
        self._unanswered.discard(flow)
        self._quota.release(flow)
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
            self._release_deadlines.hold(flow, self._lease)  # by then the lease has expired
            retry.start(*self._backoff(ahead=len(self._releasing) - 1))

    def release_all(self) -> None:
        for flow in list(self._streams):
            self.release(flow)
        self._outbox.flush()

    def on_assigned(self, flow: Flow, lease: float) -> None:
        stream = self._streams.get(flow)
        if stream is None:
            return
        stream.retries.stop()
        self._unanswered.discard(flow)
        if stream.requested_at is not None:
            self._rtt += (self._host.clock.time() - stream.requested_at - self._rtt) / 8
            stream.requested_at = None
        if lease != self._lease:
            self._lease = lease
            self._renewals.start()

    def on_released(self, flow: Flow) -> None:
        self._stop_releasing(flow)

    def _backoff(self, ahead: int) -> tuple[float, float]:
        """Return the first retransmission pause (the paper's alpha * RTT), and the longest."""
        settings = self._settings
        rtt = max(self._rtt, _SHORTEST_RTT) + ahead * _TIME_PER_REQUEST
        return settings.alpha * rtt, settings.max_backoff

    def _request(self, flow: Flow) -> None:
        stream = self._streams[flow]
        stream.requested_at = None if stream.tries else self._host.clock.time()
        stream.tries += 1
        if stream.tries == 1 or self._may_retransmit():
            self._outbox.put(flow, None)

    def _may_retransmit(self) -> bool:
        if not self._rate_period.running:
            self._rate_period.start(1)
            self._retransmissions = 0
        self._retransmissions += 1
        return self._retransmissions <= _MAX_RETRANSMISSIONS

    def _send_batch(self, batch: dict[Flow, int | None]) -> None:
        """Send a Release for each flow that maps to a label, and a Request for the others."""
        releases = tuple(Binding(flow, label) for flow, label in batch.items() if label)
        wanted = (flow for flow, label in batch.items() if not label and flow in self._streams)
        requests = tuple(Binding(flow, self._preferred_label(flow)) for flow in wanted)
        if releases:
            self._send(Release, releases)
        if requests:
            self._send(Request, requests)

    def _preferred_label(self, flow: Flow) -> int:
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

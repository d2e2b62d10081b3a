"""Ranks edge routers by their distance from this router, so that `erm2` can join the nearest.

The route metric decides. Where all metrics are equal, as with static routes and FRR's routes in the
kernel, a DISTANCE probe measures the hop count instead.
"""

from collections.abc import Callable, Sequence
from ipaddress import IPv4Address

from lsrd.clock import SoftState
from lsrd.forwarding.entry import Address
from lsrd.modes.erm.messages import Distance
from lsrd.trees.mode import Services

_FULL_TTL = 255
_MAX_CACHED = 4096
_CACHE_TIME = 60.0
"""Seconds for which a hop count is kept, since a path may change beyond our next hop."""
_PROBE_INTERVAL = 0.1
"""The least time in seconds between two probes of one router, however many trees need it."""


class Distances:
    """Measures and caches hop counts to other edge routers."""

    def __init__(self, services: Services, mode: str) -> None:
        self._services = services
        self._mode = mode
        self._waiting: dict[Callable[[], None], None] = {}
        self._recently_probed: SoftState[IPv4Address] = SoftState(services.host.clock)
        self._cache_timers: SoftState[IPv4Address] = SoftState(services.host.clock, self._forget)
        self._hops: dict[IPv4Address, int] = {}

    def ranked(self, routers: Sequence[IPv4Address]) -> list[IPv4Address]:
        """Return the reachable routers, nearest first. Equally near ones keep their order."""
        metrics = self._metrics(routers)
        return sorted(metrics, key=lambda each: (metrics[each], self._hops.get(each, _FULL_TTL)))

    def unknown(self, routers: Sequence[IPv4Address]) -> list[IPv4Address]:
        """Return the routers that must be probed before these can be ranked."""
        metrics = self._metrics(routers)
        if len(metrics) < 2 or len(set(metrics.values())) > 1:
            return []
        return [each for each in metrics if each not in self._hops]

    def ask(self, router: IPv4Address, group: Address, measured: Callable[[], None]) -> None:
        """Probe a router. `measured` is called at every reply, until `stop_waiting` removes it."""
        self._waiting[measured] = None
        if router not in self._recently_probed:
            self._recently_probed.hold(router, _PROBE_INTERVAL)
            self._send(router, group, is_a_reply=False)

    def stop_waiting(self, measured: Callable[[], None]) -> None:
        self._waiting.pop(measured, None)

    def on_message(self, message: Distance) -> None:
        router = message.origin
        if not message.is_a_reply:
            self._send(router, message.group, is_a_reply=True)
            return
        if len(self._hops) >= _MAX_CACHED:
            self._forget_all()
        self._hops[router] = _FULL_TTL - message.ttl
        self._cache_timers.hold(router, _CACHE_TIME)
        self._services.next_hops.track(router, self._forget_all)
        for measured in list(self._waiting):
            measured()

    def _send(self, router: IPv4Address, group: Address, is_a_reply: bool) -> None:
        us = self._services.host.router_id
        self._services.courier.send(Distance(us, router, self._mode, group, is_a_reply))

    def _forget(self, router: IPv4Address) -> None:
        del self._hops[router]
        self._cache_timers.drop(router)
        self._services.next_hops.untrack(router, self._forget_all)

    def _forget_all(self) -> None:
        for router in list(self._hops):
            self._forget(router)

    def _metrics(self, routers: Sequence[IPv4Address]) -> dict[IPv4Address, int]:
        us, resolve = self._services.host.router_id, self._services.next_hops.resolve
        metrics = ((each, resolve(each).metric) for each in routers if each != us)
        return {each: metric for each, metric in metrics if metric is not None}

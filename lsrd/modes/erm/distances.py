"""Which edge routers are nearest: by route metric, and else by hop count."""

from collections.abc import Callable, Sequence
from ipaddress import IPv4Address

from lsrd.clock import SoftState
from lsrd.forwarding.entry import Address
from lsrd.modes.erm.messages import Distance
from lsrd.trees.mode import Services

_FULL_TTL = 255
_MAX_REMEMBERED = 4096
_MEMORY = 60.0
"""Seconds for which a hop count is trusted, since a path may change beyond our next hop."""
_PAUSE = 0.1
"""Seconds between two probes of one router, however many trees need its distance."""


class Distances:
    """Static routes, and FRR's as the kernel has them, all have one metric. Then it asks."""

    def __init__(self, services: Services, mode: str) -> None:
        self._services = services
        self._mode = mode
        self._waiting: dict[Callable[[], None], None] = {}
        self._asked: SoftState[IPv4Address] = SoftState(services.host.clock)
        self._remembered: SoftState[IPv4Address] = SoftState(services.host.clock, self._forget)
        self._hops: dict[IPv4Address, int] = {}

    def ranked(self, routers: Sequence[IPv4Address]) -> list[IPv4Address]:
        """Among equals the order stays."""
        metrics = self._metrics(routers)
        return sorted(metrics, key=lambda each: (metrics[each], self._hops.get(each, _FULL_TTL)))

    def unknown(self, routers: Sequence[IPv4Address]) -> list[IPv4Address]:
        """Those whose hop count is needed, and is missing."""
        metrics = self._metrics(routers)
        if len(metrics) < 2 or len(set(metrics.values())) > 1:
            return []
        return [each for each in metrics if each not in self._hops]

    def ask(self, router: IPv4Address, group: Address, measured: Callable[[], None]) -> None:
        """`measured` is called at every reply, until it is given to `stop_waiting`."""
        self._waiting[measured] = None
        if router not in self._asked:
            self._asked.hold(router, _PAUSE)
            self._send(router, group, is_a_reply=False)

    def stop_waiting(self, measured: Callable[[], None]) -> None:
        self._waiting.pop(measured, None)

    def on_message(self, message: Distance) -> None:
        router = message.origin
        if not message.is_a_reply:
            self._send(router, message.group, is_a_reply=True)
            return
        if len(self._hops) >= _MAX_REMEMBERED:
            self._forget_all()
        self._hops[router] = _FULL_TTL - message.ttl
        self._remembered.hold(router, _MEMORY)
        self._services.next_hops.track(router, self._forget_all)
        for measured in list(self._waiting):
            measured()

    def _send(self, router: IPv4Address, group: Address, is_a_reply: bool) -> None:
        us = self._services.host.router_id
        self._services.courier.send(Distance(us, router, self._mode, group, is_a_reply))

    def _forget(self, router: IPv4Address) -> None:
        del self._hops[router]
        self._remembered.drop(router)
        self._services.next_hops.untrack(router, self._forget_all)

    def _forget_all(self) -> None:
        for router in list(self._hops):
            self._forget(router)

    def _metrics(self, routers: Sequence[IPv4Address]) -> dict[IPv4Address, int]:
        us, resolve = self._services.host.router_id, self._services.next_hops.resolve
        metrics = ((each, resolve(each).metric) for each in routers if each != us)
        return {each: metric for each, metric in metrics if metric is not None}

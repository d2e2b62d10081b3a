"""Holds an edge router's state for one (S, G): whom it asks for the stream, and who asks it."""

from collections.abc import Callable, Iterable
from dataclasses import replace
from ipaddress import IPv4Address

from lsrd.modes import (
    UNWRAPPED,
    Arrival,
    Branch,
    Copy,
    Entry,
    Flow,
    InBranch,
    Periodic,
    Services,
    SoftState,
)
from lsrd_steer import route
from lsrd_steer.messages import Want
from lsrd_steer.settings import NAME, SteerSettings
from lsrd_steer.switch import Switch


class Tree:
    """One stream. `ended` is called when nobody wants it any more."""

    def __init__(
        self,
        services: Services,
        settings: SteerSettings,
        switch: Switch,
        flow: Flow,
        ended: Callable[[], object],
    ) -> None:
        self.ingress: IPv4Address | None = None
        """The router that this one asks for the stream."""
        self.leaves: SoftState[IPv4Address] = SoftState(
            services.host.clock, lambda _: self.update()
        )
        """The routers that ask this one."""
        self.header = b""
        self._services = services
        self._host = host = services.host
        self._settings = settings
        self._switch = switch
        self._flow = flow
        self._ended = ended
        self._refresh = Periodic(host.clock, host.random, lambda: settings.interval, self._ask)

    def on_want(self, want: Want) -> None:
        if not want.lifetime:
            self.leaves.drop(want.origin)
            self.update()
        elif self.leaves.hold(want.origin, want.lifetime):
            self.update()

    def update(self) -> None:
        """Derive from the state whom to ask, the header, and the entry."""
        services, host, (source, group) = self._services, self._host, self._flow
        topology, home = services.link_state.topology, host.edges_toward(source)
        wanting = services.membership.interfaces_requesting(self._flow)
        if services.mode_of(group) != NAME:
            wanting = []
            self.leaves.clear()
        lans = [
            Branch(lan) for lan in wanting if lan in services.neighbors.lans and lan not in home
        ]
        ingresses = topology.routers_of(source) if lans and not home else ()
        self._follow(ingresses[0] if ingresses else None)
        self.header = b""
        if (lans or self.leaves) and home and host.passes(home[0], group):
            self.header = route.compute(topology, host.router_id, list(self.leaves))
            self._install_ingress(InBranch(home[0]), lans)
        elif self.ingress:
            host.table.put(self._entry(InBranch(UNWRAPPED), lans))
        else:
            host.table.remove(self._flow)
        if not (lans or self.leaves):
            self._ended()

    def _install_ingress(self, way_in: InBranch, lans: list[Branch]) -> None:
        """Have each packet sent to the members here, and under its route to each first hop."""
        hops = ((self._switch.branch_to(a), header) for a, header in route.read(self.header).onward)
        headers = dict.fromkeys(lans, b"") | {branch: header for branch, header in hops if branch}

        def impose(arrival: Arrival) -> list[Copy]:
            return [Copy(branch, header + arrival.payload) for branch, header in headers.items()]

        self._host.table.put(replace(self._entry(way_in, headers), function=impose))

    def _entry(self, way_in: InBranch, branches: Iterable[Branch]) -> Entry:
        source, group = self._flow
        return Entry(self._flow, (way_in,), tuple(branches), owner=NAME, source=source, group=group)

    def _follow(self, ingress: IPv4Address | None) -> None:
        if ingress != self.ingress:
            self._ask(leaving=True)
            self._refresh.stop()
            self.ingress = ingress
            if ingress:
                self._ask()
                self._refresh.start()

    def _ask(self, leaving: bool = False) -> None:
        if self.ingress:
            (source, group), lifetime = self._flow, 0.0 if leaving else self._settings.lifetime
            want = Want(self._host.router_id, self.ingress, NAME, group, source, lifetime)
            self._services.courier.send(want)

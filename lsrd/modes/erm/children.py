"""Keeps the downstream edge routers of one ERM tree (the ERM paper, Fig. 3).

It queues their JOINs, accepts or refuses each, expires those that are not refreshed, and gives the
tree a tunnel to each accepted child.
"""

from collections import Counter
from collections.abc import Callable
from ipaddress import IPv4Address

from lsrd.clock import SoftState
from lsrd.forwarding.drops import Drop
from lsrd.forwarding.entry import MAX_FAN_OUT, Tunnel
from lsrd.modes.erm.messages import MAX_LISTED, JoinResult, PeerAck, PeerJoin, PeerPrune
from lsrd.trees.mode import Services

Path = tuple[IPv4Address, ...]
"""The router ids of the edge routers from a tree's root down to some router."""


class DownstreamPeers:
    """The children of one tree. A JOIN waits until this router is on the tree itself."""

    def __init__(self, services: Services, expired: Callable[[], None]) -> None:
        self.accepted: dict[IPv4Address, PeerJoin] = {}
        self._waiting: dict[IPv4Address, PeerJoin] = {}
        self._services = services
        self._expired = expired
        self._hold_timers: SoftState[IPv4Address] = SoftState(services.host.clock, self._expire)

    def __bool__(self) -> bool:
        return bool(self._hold_timers)

    def tunnels(self) -> list[Tunnel]:
        return [Tunnel(child, (join.label,)) for child, join in self.accepted.items()]

    def interface_to(self, child: IPv4Address) -> str | None:
        """Return the interface by which copies for a child leave."""
        host = self._services.host
        first_hop = host.table.lsp(child) or next(iter(host.routes.lookup(child)), None)
        return first_hop.interface if first_hop else None

    def renew(self, join: PeerJoin, path: Path) -> bool:
        """Refresh and acknowledge a child. Return False unless it was accepted with this label."""
        known = self.accepted.get(join.origin)
        if known is None or known.label != join.label:
            return False
        self._hold_timers.hold(join.origin, join.hold_time)
        send_join_ack(self._services, join, JoinResult.ACCEPTED, path)
        return True

    def add(self, join: PeerJoin) -> None:
        """Queue a JOIN for `decide`, or refuse it if there are too many children."""
        self._remove(join.origin)
        if len(self._hold_timers) < 2 * MAX_LISTED:
            self._waiting[join.origin] = join
            self._hold_timers.hold(join.origin, join.hold_time)
        else:
            send_join_ack(self._services, join, JoinResult.OFF_TREE)

    def on_prune(self, prune: PeerPrune) -> None:
        join = self.accepted.get(prune.origin) or self._waiting.get(prune.origin)
        if join and prune.label in (0, join.label):
            self._remove(prune.origin)

    def decide(self, path: Path, lans: int, stress_limit: int | None) -> list[IPv4Address]:
        """Accept or refuse every queued JOIN, and return the children that were accepted.

        A child is refused if it is already in `path`, if the path or the fan-out is at its limit,
        or if its copy would exceed the stress limit of the outgoing link.
        """
        waiting, self._waiting, accepted = self._waiting, {}, []
        stress = Counter(map(self.interface_to, self.accepted) if waiting and stress_limit else ())
        for child, join in waiting.items():
            link = self.interface_to(child)
            if child in path or len(path) >= MAX_LISTED:
                self._refuse(join, JoinResult.OFF_TREE)
            elif len(self.accepted) + lans >= MAX_FAN_OUT:
                why = f"{join.group} has {MAX_FAN_OUT} branches here, and no room for {child}"
                self._services.host.refuse(Drop.TABLE_FULL, why)
                self._refuse(join, JoinResult.OFF_TREE)
            elif stress_limit and not join.insists and stress[link] >= stress_limit:
                self._refuse(join, JoinResult.STRESSED)
            else:
                stress[link] += 1
                self.accepted[child] = join
                accepted.append(child)
                send_join_ack(self._services, join, JoinResult.ACCEPTED, path)
        return accepted

    def dismiss(self, waiting_too: bool) -> None:
        """Tell the accepted children, and optionally queued ones, that they are off the tree."""
        for join in [*self.accepted.values(), *(self._waiting.values() if waiting_too else ())]:
            self._refuse(join, JoinResult.OFF_TREE)

    def _refuse(self, join: PeerJoin, verdict: JoinResult) -> None:
        self._remove(join.origin)
        send_join_ack(self._services, join, verdict)

    def _remove(self, child: IPv4Address) -> None:
        self._hold_timers.drop(child)
        self.accepted.pop(child, None)
        self._waiting.pop(child, None)

    def _expire(self, child: IPv4Address) -> None:
        self._remove(child)
        self._expired()


def send_join_ack(services: Services, join: PeerJoin, verdict: JoinResult, path: Path = ()) -> None:
    about = join.mode, join.group, join.source, join.label
    services.courier.send(PeerAck(services.host.router_id, join.origin, *about, verdict, path))

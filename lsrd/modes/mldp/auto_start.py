"""Starts LDP on routers that have no `ldp` config, for as long as some router uses mLDP.

Transit routers then need no config of their own. They learn of mLDP's users from a hop count in
their neighbours' PIM Hellos.
"""

from collections.abc import Callable

from lsrd.clock import Timer
from lsrd.trees.mode import Services

_MAX_DISTANCE = 255


class AutoStart:
    """Advertises in this router's Hellos how many hops away the nearest user of mLDP is.

    A plain flag would never clear, since neighbours would repeat it to each other. So a router
    whose distance would grow withdraws it first. During a hold-down it then believes only
    neighbours that are nearer than it was, since those cannot have learnt their distance from it.
    """

    def __init__(
        self, services: Services, is_in_use: Callable[[], bool], has_lsps: Callable[[], bool]
    ) -> None:
        self._neighbors = neighbors = services.neighbors
        self._ldp = services.ldp
        self._is_in_use = is_in_use
        self._has_lsps = has_lsps
        self._feasible_distance: int | None = None
        """The least distance that neighbours may still remember from this router."""
        self._hold_down = Timer(services.host.clock, self._end_hold_down)
        self._stop_timer = Timer(services.host.clock, self._stop_ldp_if_unused)
        neighbors.subscribe_to_mldp(self.update)

    def update(self) -> None:
        """Derive our distance, and whether LDP runs, from the config and the neighbours' Hellos."""
        distance = 0 if self._is_in_use() else self._distance_heard()
        if distance is not None:
            self._feasible_distance = distance
            self._hold_down.stop()
            self._stop_timer.stop()
            self._ldp.auto_start()
        elif self._feasible_distance is not None and not self._hold_down.running:
            self._hold_down.start(self._neighbors.hold_time / 2)
            self._stop_timer.start(self._neighbors.hold_time)
        self._neighbors.announce_mldp(distance if self._ldp.is_on else None)

    def _distance_heard(self) -> int | None:
        limit = _MAX_DISTANCE if self._feasible_distance is None else self._feasible_distance
        heard = (each.hello.mldp_distance for each in self._neighbors.lsrs)
        return min((each + 1 for each in heard if each is not None and each < limit), default=None)

    def _stop_ldp_if_unused(self) -> None:
        """Stop LDP unless an LSP passes through here, which proves that mLDP still has a user."""
        if self._has_lsps():
            self._stop_timer.start(self._neighbors.hold_time)
        else:
            self._ldp.auto_stop()

    def _end_hold_down(self) -> None:
        self._feasible_distance = None
        self.update()

"""Starts LDP on the routers that have no config for it, for as long as some router uses mLDP."""

from collections.abc import Callable

from lsrd.clock import Timer
from lsrd.trees.mode import Services

_FARTHEST = 255


class AutoStart:
    """Each router says in its Hellos how many hops away the nearest user of mLDP is.

    A flag alone would never clear, since neighbours would repeat it to each other. So a router
    whose distance would grow withdraws it first, and for a while believes only those neighbours
    that are nearer than it was. They cannot have learnt their distance from it.
    """

    def __init__(
        self, services: Services, is_in_use: Callable[[], bool], has_lsps: Callable[[], bool]
    ) -> None:
        self._neighbors = neighbors = services.neighbors
        self._ldp = services.ldp
        self._is_in_use = is_in_use
        self._has_lsps = has_lsps
        self._least: int | None = None
        """The least distance that our neighbours may still remember from us."""
        self._hold_down = Timer(services.host.clock, self._end_hold_down)
        self._lingering = Timer(services.host.clock, self._end_lingering)
        neighbors.subscribe_to_mldp(self.update)

    def update(self) -> None:
        """Derive our distance, and whether LDP runs, from the config and the neighbours' Hellos."""
        distance = 0 if self._is_in_use() else self._distance_heard()
        if distance is not None:
            self._least = distance
            self._hold_down.stop()
            self._lingering.stop()
            self._ldp.auto_start()
        elif self._least is not None and not self._hold_down.running:
            self._hold_down.start(self._neighbors.hold_time / 2)
            self._lingering.start(self._neighbors.hold_time)
        self._neighbors.announce_mldp(distance if self._ldp.is_on else None)

    def _distance_heard(self) -> int | None:
        limit = _FARTHEST if self._least is None else self._least
        heard = (each.hello.mldp_distance for each in self._neighbors.lsrs)
        return min((each + 1 for each in heard if each is not None and each < limit), default=None)

    def _end_lingering(self) -> None:
        """An LSP that passes through shows that there is a user, whatever the Hellos say."""
        if self._has_lsps():
            self._lingering.start(self._neighbors.hold_time)
        else:
            self._ldp.auto_stop()

    def _end_hold_down(self) -> None:
        self._least = None
        self.update()

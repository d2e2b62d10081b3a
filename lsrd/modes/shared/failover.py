"""Decides whether the primary or the backup RP of a shared tree is active.

The backup probes the primary and makes the decision. Edge routers probe the backup to learn it, so
that they all agree.
"""

from collections.abc import Callable
from ipaddress import IPv4Address

from lsrd.clock import Periodic, SoftState, Timer
from lsrd.modes.shared.messages import RpProbe, RpStatus
from lsrd.modes.shared.settings import SharedSettings
from lsrd.trees.mode import Services

_MAX_RECENT_PROBES = 4096


class _Prober:
    """Probes one RP every `probe-interval`, and notices when it has been silent for `dead-time`."""

    def __init__(
        self, services: Services, settings: SharedSettings, probe: RpProbe, first_timeout: float
    ) -> None:
        self.probe = probe
        self._services = services
        self._settings = settings
        host = services.host
        self._dead_timer = Timer(host.clock, self._on_dead)
        self._probe_timer = Periodic(
            host.clock, host.random, lambda: settings.probe_interval, self._send_probe
        )
        self._dead_timer.start(first_timeout)
        self._probe_timer.start()
        self._send_probe()

    def on_status(self, status: RpStatus) -> None:
        if status.origin == self.probe.destination:
            self._dead_timer.start(self._settings.dead_time)
            self._on_answer(status.in_charge)

    def stop(self) -> None:
        self._dead_timer.stop()
        self._probe_timer.stop()

    def _send_probe(self) -> None:
        self._services.courier.send(self.probe)

    def _on_answer(self, active_rp: IPv4Address) -> None:
        raise NotImplementedError

    def _on_dead(self) -> None:
        raise NotImplementedError


class EdgeProber(_Prober):
    """Asks the backup which RP is active, and assumes the primary if the backup does not answer."""

    def __init__(
        self,
        services: Services,
        settings: SharedSettings,
        probe: RpProbe,
        primary: IPv4Address,
        changed: Callable[[], None],
    ) -> None:
        self.active_rp: IPv4Address | None = None
        self._primary = primary
        self._changed = changed
        super().__init__(services, settings, probe, first_timeout=settings.join_wait)

    def _on_answer(self, active_rp: IPv4Address) -> None:
        if active_rp != self.active_rp and active_rp in (self._primary, self.probe.destination):
            self.active_rp = active_rp
            self._changed()

    def _on_dead(self) -> None:
        if self.active_rp:  # the first time-out is too short to show a failure
            probe = self.probe
            self._services.courier.report_unreachable("backup RP", probe.destination, probe.group)
        self._dead_timer.start(self._settings.dead_time)
        self._on_answer(self._primary)


class BackupProber(_Prober):
    """Takes over when the primary stops answering, and hands back after a hold-down."""

    def __init__(
        self,
        services: Services,
        settings: SharedSettings,
        probe: RpProbe,
        took_over: Callable[[], None],
    ) -> None:
        self._active_rp = probe.destination
        self._took_over = took_over
        self._has_served = False
        """Whether an edge router was told to use the backup. If not, no hold-down is needed."""
        self._recent_probes: SoftState[RpProbe] = SoftState(services.host.clock)
        self._hold_down = Timer(services.host.clock, self._hand_back)
        super().__init__(services, settings, probe, first_timeout=settings.dead_time)

    def on_probe(self, probe: RpProbe) -> None:
        if len(self._recent_probes) < _MAX_RECENT_PROBES or probe in self._recent_probes:
            self._recent_probes.hold(probe, self._settings.dead_time)
        self._answer(probe)

    def stop(self) -> None:
        super().stop()
        self._hold_down.stop()

    def _answer(self, probe: RpProbe) -> None:
        us = self.probe.origin
        self._has_served |= self._active_rp == us
        status = RpStatus(us, probe.origin, probe.mode, probe.group, self._active_rp)
        self._services.courier.send(status)

    def _on_answer(self, active_rp: IPv4Address) -> None:
        if self._active_rp == self.probe.origin and not self._hold_down.running:
            self._hold_down.start(self._settings.hold_down if self._has_served else 0.0)

    def _on_dead(self) -> None:
        self._hold_down.stop()
        if self._active_rp != self.probe.origin:
            self._announce(self.probe.origin, "is silent, so this router takes over")
            self._took_over()

    def _hand_back(self) -> None:
        self._has_served = False
        self._announce(self.probe.destination, "is in charge again")

    def _announce(self, active_rp: IPv4Address, what: str) -> None:
        """Change the active RP, and tell the edge routers that have probed lately."""
        self._active_rp = active_rp
        self._services.host.report("rp", f"the RP {self.probe.destination} {what}")
        for probe in self._recent_probes:
            self._answer(probe)

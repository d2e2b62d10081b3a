"""Which of two RPs is in charge. The backup decides, so that all edge routers agree."""

from collections.abc import Callable
from ipaddress import IPv4Address

from lsrd.clock import Periodic, SoftState, Timer
from lsrd.modes.shared.messages import RpProbe, RpStatus
from lsrd.modes.shared.settings import SharedSettings
from lsrd.trees.mode import Services

_MAX_ASKERS = 4096


class _Prober:
    """Asks one RP again and again."""

    def __init__(
        self, services: Services, settings: SharedSettings, probe: RpProbe, patience: float
    ) -> None:
        self.probe = probe
        self._services = services
        self._settings = settings
        host = services.host
        self._silence = Timer(host.clock, self._on_silence)
        self._repeats = Periodic(
            host.clock, host.random, lambda: settings.probe_interval, self._ask
        )
        self._silence.start(patience)
        self._repeats.start()
        self._ask()

    def on_status(self, status: RpStatus) -> None:
        if status.origin == self.probe.destination:
            self._silence.start(self._settings.dead_time)
            self._on_answer(status.in_charge)

    def stop(self) -> None:
        self._silence.stop()
        self._repeats.stop()

    def _ask(self) -> None:
        self._services.courier.send(self.probe)

    def _on_answer(self, in_charge: IPv4Address) -> None:
        raise NotImplementedError

    def _on_silence(self) -> None:
        raise NotImplementedError


class EdgeProber(_Prober):
    """An edge router does as the backup says. Without word from it, the primary is in charge."""

    def __init__(
        self,
        services: Services,
        settings: SharedSettings,
        probe: RpProbe,
        primary: IPv4Address,
        changed: Callable[[], None],
    ) -> None:
        self.in_charge: IPv4Address | None = None
        self._primary = primary
        self._changed = changed
        super().__init__(services, settings, probe, patience=settings.join_wait)

    def _on_answer(self, in_charge: IPv4Address) -> None:
        if in_charge != self.in_charge and in_charge in (self._primary, self.probe.destination):
            self.in_charge = in_charge
            self._changed()

    def _on_silence(self) -> None:
        if self.in_charge:  # or else it has only just been asked
            self._services.courier.report_unreachable(
                "backup RP", self.probe.destination, self.probe.group
            )
        self._silence.start(self._settings.dead_time)
        self._on_answer(self._primary)


class BackupProber(_Prober):
    """The backup takes over when the primary goes quiet, and hands back after a hold-down."""

    def __init__(
        self,
        services: Services,
        settings: SharedSettings,
        probe: RpProbe,
        took_over: Callable[[], None],
    ) -> None:
        self._in_charge = probe.destination
        self._took_over = took_over
        self._has_served = False
        self._askers: SoftState[RpProbe] = SoftState(services.host.clock)
        self._hold_down = Timer(services.host.clock, self._hand_back)
        super().__init__(services, settings, probe, patience=settings.dead_time)

    def on_probe(self, probe: RpProbe) -> None:
        if len(self._askers) < _MAX_ASKERS or probe in self._askers:
            self._askers.hold(probe, self._settings.dead_time)
        self._answer(probe)

    def stop(self) -> None:
        super().stop()
        self._hold_down.stop()

    def _answer(self, probe: RpProbe) -> None:
        us = self.probe.origin
        self._has_served |= self._in_charge == us
        status = RpStatus(us, probe.origin, probe.mode, probe.group, self._in_charge)
        self._services.courier.send(status)

    def _on_answer(self, in_charge: IPv4Address) -> None:
        if self._in_charge == self.probe.origin and not self._hold_down.running:
            self._hold_down.start(self._settings.hold_down if self._has_served else 0.0)

    def _on_silence(self) -> None:
        self._hold_down.stop()
        if self._in_charge != self.probe.origin:
            self._announce(self.probe.origin, "is silent, so this router takes over")
            self._took_over()

    def _hand_back(self) -> None:
        self._has_served = False
        self._announce(self.probe.destination, "is in charge again")

    def _announce(self, in_charge: IPv4Address, news: str) -> None:
        self._in_charge = in_charge
        self._services.host.report("rp", f"the RP {self.probe.destination} {news}")
        for probe in self._askers:
            self._answer(probe)

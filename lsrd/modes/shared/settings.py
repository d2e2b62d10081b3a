"""Defines the config's `shared` section, and the keys of its group ranges, such as `rp`."""

from ipaddress import IPv4Address
from typing import Self

from pydantic import model_validator

from lsrd.core.section import Duration, Flag, Interval, RouterId, check_longer
from lsrd.trees.joins.settings import JoinSettings
from lsrd.trees.rendezvous.mode import RendezvousRange


class SharedRange(RendezvousRange):
    rp: RouterId
    backup_rp: RouterId | None = None
    plain_ip: Flag = False
    """Selects the paper's baseline, which has no labels and tunnels senders' packets in IP."""

    @model_validator(mode="after")
    def _has_two_routers(self) -> Self:
        if self.rp == self.backup_rp:
            raise ValueError(f"{self.rp} cannot be its own backup-rp")
        return self

    @property
    def rps(self) -> tuple[IPv4Address, ...]:
        return (self.rp, self.backup_rp) if self.backup_rp else (self.rp,)

    @property
    def needs_lsps(self) -> bool:
        return not self.plain_ip

    @property
    def is_only_simulated(self) -> bool:
        return self.plain_ip


class SharedSettings(JoinSettings):
    register_time_out: Interval | None = None
    join_time_out: Interval | None = None
    probe_interval: Interval = 0.5
    dead_time: Interval = 3.0
    hold_down: Duration = 10.0

    @model_validator(mode="after")
    def _dead_time_exceeds_probe_interval(self) -> Self:
        check_longer("dead-time", self.dead_time, "probe-interval", self.probe_interval)
        return self

"""Defines the config's `erm`, `erm-dense` and `erm2` sections, and their group ranges."""

from ipaddress import IPv4Address

from lsrd.core.group_range import GroupRange
from lsrd.core.section import Count, Duration, Interval, RouterId
from lsrd.trees.joins.settings import JoinSettings
from lsrd.trees.rendezvous.mode import RendezvousRange


class ErmRange(RendezvousRange):
    rp: RouterId

    @property
    def rps(self) -> tuple[IPv4Address, ...]:
        return (self.rp,)


class ErmDenseRange(GroupRange):
    @property
    def needs_lsps(self) -> bool:
        return True


class Erm2Range(ErmDenseRange):
    manager: RouterId

    @property
    def involves_the_core(self) -> bool:
        return False


class ErmSettings(JoinSettings):
    join_interval: Interval = 2.0
    """Shorter than in other modes, since no Hello tells a router that its parent has failed."""


class SourceTreeSettings(ErmSettings):
    """The section of `erm-dense`, which `erm2` extends."""

    join_wait: Duration = 0.5


class Erm2Settings(SourceTreeSettings):
    stress_limit: Count | None = None

"""A group range of mode `cbt`."""

from ipaddress import IPv4Address

from lsrd.core.section import RouterId
from lsrd.trees.rendezvous.mode import RendezvousRange


class CbtRange(RendezvousRange):
    core: RouterId

    @property
    def rps(self) -> tuple[IPv4Address, ...]:
        return (self.core,)

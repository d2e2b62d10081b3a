"""Defines the messages of shared-tree mode, apart from Joins and Registers.

They are the join-request-error of the shared-tree paper (Matrawy et al.), and the three that a
backup RP needs: RP-Probe, RP-Status and LSG-Mirror. The last copies the RP's table of senders, the
LSG (Label for Source and Group).
"""

from dataclasses import dataclass
from ipaddress import IPv4Address

from lsrd.core.message import GroupMessage, Way
from lsrd.forwarding.entry import Address


@dataclass(frozen=True, slots=True)
class JoinError(GroupMessage):
    """The join-request-error. The RP sends it down a tree that has no sender, to remove it."""

    may_be_bundled = True

    rp: IPv4Address
    retry: float
    """Seconds until an edge router may join again."""

    @property
    def way(self) -> Way:
        return Way.NEIGHBOR

    def __str__(self) -> str:
        heading = f"join-request-error {self.group} from {self.origin}"
        return f"{heading}: no sender at {self.rp}, retry in {self.retry:g}s"


@dataclass(frozen=True, slots=True)
class RpProbe(GroupMessage):
    """Asks an RP which RP is active. Its group represents all groups that have the same two RPs."""

    def __str__(self) -> str:
        return f"RP-Probe {self.group} from {self.origin} to {self.destination}"


@dataclass(frozen=True, slots=True)
class RpStatus(GroupMessage):
    """The answer to an RP-Probe."""

    in_charge: IPv4Address

    def __str__(self) -> str:
        heading = f"RP-Status {self.group} from {self.origin} to {self.destination}"
        return f"{heading}: the RP is {self.in_charge}"


@dataclass(frozen=True, slots=True)
class Mirror(GroupMessage):
    """A copy of a Register, which the primary RP sends to the backup for its copy of the LSG."""

    may_be_bundled = True

    label: int
    edge: IPv4Address
    hold_time: float
    sources: tuple[Address, ...]

    def __str__(self) -> str:
        sources = ", ".join(map(str, self.sources)) or "no sender"
        return f"LSG-Mirror {self.group} from {self.origin}: at {self.edge}, {sources}"

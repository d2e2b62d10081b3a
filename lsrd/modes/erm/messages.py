"""The ERM paper's messages (sections 3.1 and 4.2), and the answer to a JOIN that it lacks."""

from dataclasses import dataclass
from enum import IntEnum
from ipaddress import IPv4Address

from lsrd.core.message import GroupMessage, Way
from lsrd.forwarding.entry import LIMITED_BROADCAST, Address

MAX_LISTED = 320
"""Addresses in one message, which then fits an MTU of 1500."""


@dataclass(frozen=True, slots=True)
class TreeMessage(GroupMessage):
    may_be_bundled = True

    source: Address
    """In mode `erm`, whose tree is shared, the RP."""

    @property
    def route_target(self) -> Address:
        """An envelope cannot name an IPv6 source, so a message for its router names everyone."""
        return self.source if self.destination == LIMITED_BROADCAST else self.destination

    def _heading(self, title: str) -> str:
        return f"{title} ({self.source}, {self.group}) from {self.origin} to {self.route_target}"


@dataclass(frozen=True, slots=True)
class PeerJoin(TreeMessage):
    label: int
    """What the child wants under the LSP's label. It takes a new one whenever it joins."""
    hold_time: float
    by_hops: bool
    renews: bool
    """The child has been accepted already. A router that does not know so refuses it."""
    insists: bool
    """Every candidate is at its limit of link stress."""

    @property
    def way(self) -> Way:
        return Way.NEXT_EDGE if self.by_hops else Way.LSP

    def __str__(self) -> str:
        remarks = ", renewing" * self.renews + ", insisting" * self.insists
        return f"{self._heading('JOIN')}: label {self.label}{remarks}"


class JoinResult(IntEnum):
    ACCEPTED = 0
    OFF_TREE = 1
    STRESSED = 2


@dataclass(frozen=True, slots=True)
class PeerAck(TreeMessage):
    """It also comes unasked, from a parent that has left the tree."""

    label: int
    verdict: JoinResult
    path: tuple[IPv4Address, ...]
    """The edge routers from the root to its author."""

    def __str__(self) -> str:
        outcome = f"path {_listed(self.path)}" if self.path else self.verdict.name.lower()
        return f"{self._heading('JOIN-ACK')}: label {self.label}, {outcome}"


@dataclass(frozen=True, slots=True)
class PeerPrune(TreeMessage):
    label: int
    """0 for whichever the parent has: a router without members answers a new stream so."""
    by_hops: bool

    @property
    def way(self) -> Way:
        return Way.NEXT_EDGE if self.by_hops else Way.LSP

    def __str__(self) -> str:
        return f"{self._heading('PRUNE')}: label {self.label or 'any'}"


@dataclass(frozen=True, slots=True)
class Flood(TreeMessage):
    """From a source's edge router to all."""

    is_relayed = True

    lifetime: float
    """0 when the stream has ended."""

    @property
    def way(self) -> Way:
        return Way.NEIGHBOR

    def __str__(self) -> str:
        return f"FLOOD ({self.source}, {self.group}) from {self.origin} for {self.lifetime:g}s"


@dataclass(frozen=True, slots=True)
class ManagerQuery(GroupMessage):
    """It stands for `hold_time`, and is answered again when a source appears."""

    may_be_bundled = True

    hold_time: float
    known: tuple[Address, ...]
    """The sources for which its author needs no candidates."""

    def __str__(self) -> str:
        besides = f", besides {_listed(self.known)}" if self.known else ""
        return f"QUERY {self.group} from {self.origin} to {self.destination}{besides}"


@dataclass(frozen=True, slots=True)
class ManagerAnswer(TreeMessage):
    candidates: tuple[IPv4Address, ...]
    """The source's edge router comes first. With none, it only acknowledges the root's ADD,
    or with no source either, a QUERY for which there is no news. The answer to a new root's ADD
    lists the routers that wait for the group."""

    def __str__(self) -> str:
        return f"{self._heading('ANSWER')}: {_listed(self.candidates) or 'no news'}"


@dataclass(frozen=True, slots=True)
class ManagerAdd(TreeMessage):
    root: IPv4Address
    hold_time: float
    routers: tuple[IPv4Address, ...]
    """Children of its author."""

    def __str__(self) -> str:
        return f"{self._heading('ADD')}: {_listed(self.routers) or 'the root'}"


@dataclass(frozen=True, slots=True)
class ManagerSubtract(TreeMessage):
    def __str__(self) -> str:
        return self._heading("SUBTRACT")


@dataclass(frozen=True, slots=True)
class Distance(GroupMessage):
    """The TTL that is left of the reply tells the hops."""

    is_a_reply: bool

    def __str__(self) -> str:
        title = "DISTANCE reply" if self.is_a_reply else "DISTANCE"
        return f"{title} from {self.origin} to {self.destination}"


def _listed(addresses: tuple[Address, ...]) -> str:
    return " ".join(map(str, addresses))

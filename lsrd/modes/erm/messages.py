"""Defines the messages of the three edge-router multicast (ERM) modes.

They are those of the ERM paper, sections 3.1 and 4.2, and two that lsrd adds: JOIN-ACK and
DISTANCE.
"""

from dataclasses import dataclass
from enum import IntEnum
from ipaddress import IPv4Address

from lsrd.core.message import GroupMessage, Way
from lsrd.forwarding.entry import LIMITED_BROADCAST, Address

MAX_LISTED = 320
"""The most addresses in one message, so that it fits an MTU of 1500."""


@dataclass(frozen=True, slots=True)
class TreeMessage(GroupMessage):
    """A message about one tree."""

    may_be_bundled = True

    source: Address
    """The tree's source. In mode `erm`, whose trees are shared, it is the RP."""

    @property
    def route_target(self) -> Address:
        """Return the address that the message is routed toward.

        The header cannot hold an IPv6 address. So a message for an IPv6 source's router has the
        destination 255.255.255.255, and is routed toward `source`.
        """
        return self.source if self.destination == LIMITED_BROADCAST else self.destination

    def _heading(self, title: str) -> str:
        return f"{title} ({self.source}, {self.group}) from {self.origin} to {self.route_target}"


@dataclass(frozen=True, slots=True)
class PeerJoin(TreeMessage):
    """JOIN: a child asks an edge router for a copy of the tree's packets."""

    label: int
    """The label that the child wants beneath the LSP's label. It takes a new one at each join."""
    hold_time: float
    by_hops: bool
    """Whether it travels hop by hop to the next edge router, and not inside an LSP."""
    renews: bool
    """Whether it is a refresh. A router that has not accepted the child refuses a refresh."""
    insists: bool
    """Whether to ignore the stress limit, because every candidate parent has reached it."""

    @property
    def way(self) -> Way:
        return Way.NEXT_EDGE if self.by_hops else Way.LSP

    def __str__(self) -> str:
        remarks = ", renewing" * self.renews + ", insisting" * self.insists
        return f"{self._heading('JOIN')}: label {self.label}{remarks}"


class JoinResult(IntEnum):
    """A parent's answer to a JOIN. `STRESSED` means that its link is at the stress limit."""

    ACCEPTED = 0
    OFF_TREE = 1
    STRESSED = 2


@dataclass(frozen=True, slots=True)
class PeerAck(TreeMessage):
    """JOIN-ACK: the answer to a JOIN. A parent that leaves the tree also sends one unasked."""

    label: int
    verdict: JoinResult
    path: tuple[IPv4Address, ...]
    """The edge routers from the root to the sender of this message."""

    def __str__(self) -> str:
        outcome = f"path {_space_separated(self.path)}" if self.path else self.verdict.name.lower()
        return f"{self._heading('JOIN-ACK')}: label {self.label}, {outcome}"


@dataclass(frozen=True, slots=True)
class PeerPrune(TreeMessage):
    """PRUNE: a child leaves its parent, or a router without members declines a new stream."""

    label: int
    """The child's label. A router that declines a stream sends 0, which matches any label."""
    by_hops: bool

    @property
    def way(self) -> Way:
        return Way.NEXT_EDGE if self.by_hops else Way.LSP

    def __str__(self) -> str:
        return f"{self._heading('PRUNE')}: label {self.label or 'any'}"


@dataclass(frozen=True, slots=True)
class Flood(TreeMessage):
    """FLOOD: a source's edge router announces a stream to all routers, in mode `erm-dense`."""

    is_relayed = True

    lifetime: float
    """Seconds for which the announcement holds, or 0 when the stream has ended."""

    @property
    def way(self) -> Way:
        return Way.NEIGHBOR

    def __str__(self) -> str:
        return f"FLOOD ({self.source}, {self.group}) from {self.origin} for {self.lifetime:g}s"


@dataclass(frozen=True, slots=True)
class ManagerQuery(GroupMessage):
    """QUERY: asks the manager who is on a group's trees.

    The manager keeps it for `hold_time`, and answers it again whenever a source appears.
    """

    may_be_bundled = True

    hold_time: float
    known: tuple[Address, ...]
    """The sources for which the sender needs no candidates."""

    def __str__(self) -> str:
        besides = f", besides {_space_separated(self.known)}" if self.known else ""
        return f"QUERY {self.group} from {self.origin} to {self.destination}{besides}"


@dataclass(frozen=True, slots=True)
class ManagerAnswer(TreeMessage):
    """ANSWER: the manager's reply to a QUERY, or to a root's ADD."""

    candidates: tuple[IPv4Address, ...]
    """The edge routers that may be joined, beginning with the source's.

    An empty list only acknowledges the root's ADD or, if the source is unspecified too, a QUERY for
    which there is nothing new. The answer to a new root's ADD lists the routers that are waiting
    for the group.
    """

    def __str__(self) -> str:
        return f"{self._heading('ANSWER')}: {_space_separated(self.candidates) or 'no news'}"


@dataclass(frozen=True, slots=True)
class ManagerAdd(TreeMessage):
    """ADD: tells the manager of routers that are on a tree."""

    root: IPv4Address
    hold_time: float
    routers: tuple[IPv4Address, ...]
    """The sender's children. There are none when the root announces its stream."""

    def __str__(self) -> str:
        return f"{self._heading('ADD')}: {_space_separated(self.routers) or 'the root'}"


@dataclass(frozen=True, slots=True)
class ManagerSubtract(TreeMessage):
    """SUBTRACT: tells the manager that the sender has left a tree."""

    def __str__(self) -> str:
        return self._heading("SUBTRACT")


@dataclass(frozen=True, slots=True)
class Distance(GroupMessage):
    """DISTANCE: a probe, or the reply to one. The reply's remaining TTL gives the hop count."""

    is_a_reply: bool

    def __str__(self) -> str:
        title = "DISTANCE reply" if self.is_a_reply else "DISTANCE"
        return f"{title} from {self.origin} to {self.destination}"


def _space_separated(addresses: tuple[Address, ...]) -> str:
    return " ".join(map(str, addresses))

"""Defines the CBT messages of RFC 2189, sections 4.2 to 4.7, extended with labels.

Each one goes between a child and its parent, which are neighbours.
"""

from dataclasses import dataclass
from ipaddress import IPv4Address
from typing import ClassVar

from lsrd.core.message import GroupMessage, Way


@dataclass(frozen=True, slots=True)
class CbtMessage(GroupMessage):
    may_be_bundled = True
    title: ClassVar[str]

    label: int
    """The child's label. A child takes a new one at each join, so old messages can be ignored."""

    @property
    def way(self) -> Way:
        return Way.NEIGHBOR

    def __str__(self) -> str:
        ends = f"from {self.origin} to {self.destination}"
        return f"{self.title} {self.group} {ends}: child's label {self.label}"


@dataclass(frozen=True, slots=True)
class JoinRequest(CbtMessage):
    title = "JOIN_REQUEST"

    core: IPv4Address
    hold_time: float


@dataclass(frozen=True, slots=True)
class JoinAck(CbtMessage):
    title = "JOIN_ACK"

    parent_label: int

    def __str__(self) -> str:
        return f"{CbtMessage.__str__(self)}, parent's {self.parent_label}"


@dataclass(frozen=True, slots=True)
class Quit(CbtMessage):
    title = "QUIT_NOTIFICATION"


@dataclass(frozen=True, slots=True)
class EchoRequest(CbtMessage):
    title = "ECHO_REQUEST"

    hold_time: float


@dataclass(frozen=True, slots=True)
class EchoReply(JoinAck):
    title = "ECHO_REPLY"


@dataclass(frozen=True, slots=True)
class Flush(CbtMessage):
    title = "FLUSH_TREE"

"""Defines the messages of `lsrd trace`: a request to one router about one stream, and its reply."""

from dataclasses import dataclass
from enum import IntEnum
from ipaddress import IPv4Address

from lsrd.core.message import GroupMessage
from lsrd.forwarding.entry import Address

MAX_HOPS = 128


class UpstreamKind(IntEnum):
    """What a router finds at its next hop toward the source."""

    LSR = 0
    SOURCE = 1
    NO_ROUTE = 2
    PLAIN_PIM = 3
    UNKNOWN_NEIGHBOR = 4
    """A next hop that is not a known neighbour."""
    LOST_NEIGHBOR = 5
    """An lsrd router that was a neighbour, and has gone down."""
    NO_EDGE = 6
    """The source is on a connected link whose role is core."""
    UNRESOLVED = 7
    """A route that the stream's multipoint LSP cannot take."""


@dataclass(frozen=True, slots=True)
class TraceMessage(GroupMessage):
    """A message that is relayed along `path`, so it crosses only routers that have answered."""

    protocol = "trace"

    source: Address
    number: int
    path: tuple[IPv4Address, ...]
    """The router ids from the router that asks to the one that answers."""
    position: int
    """The index in `path` of the router that the message is now being sent to."""


@dataclass(frozen=True, slots=True)
class TraceRequest(TraceMessage):
    child: IPv4Address | None = None
    """The downstream router, whose branch the request asks about."""
    in_lsp: bool = False
    """Whether the child gets the stream inside an LSP, with `label` at the bottom."""
    label: int | None = None
    sought: IPv4Address | None = None
    """The ingress of that LSP. Any other router only reports its next hop toward the ingress."""
    past_root: bool = False
    """Whether the trace has passed the tree's root, and now looks for the source's router."""
    upstream: IPv4Address | None = None
    """On a bidirectional tree, the neighbour on the source's side."""
    is_coloured: bool = False
    """Whether the request is about the red or blue tree on which the child has `label`.

    Without a child, `label` is the answering router's own.
    """

    def __str__(self) -> str:
        about = f"({self.source}, {self.group})"
        return f"Trace_Request {self.number} from {self.path[0]} to {self.path[-1]}: {about}"


@dataclass(frozen=True, slots=True)
class TraceReply(TraceMessage):
    """One router's state for the stream. `mode` is the mode that the group has at that router."""

    above: UpstreamKind
    next_hop: IPv4Address | None = None
    toward: IPv4Address | None = None
    """The router that `next_hop` leads to, unless it leads to the source."""
    is_tunnelled: bool = False
    """Whether `toward` sends the stream here inside an LSP."""
    is_transit: bool = False
    """Whether the router only lies on the unicast path, and is not on the tree."""
    is_root: bool = False
    is_two_way: bool = False
    has_entry: bool = False
    is_flooded: bool = False
    awaits_label: bool = False
    lacks_lsp: bool = False
    in_interface: str = ""
    in_mtu: int = 0
    in_label: int | None = None
    out_interface: str = ""
    out_mtu: int = 0
    outer_label: int | None = None
    out_label: int | None = None
    packets: int = 0
    octets: int = 0
    ttl_expired: int = 0
    """This and `too_big` count the drops of all the router's streams together."""
    too_big: int = 0

    @property
    def router(self) -> IPv4Address:
        return self.path[-1]

    @property
    def out_labels(self) -> list[int]:
        return [label for label in (self.outer_label, self.out_label) if label is not None]

    def __str__(self) -> str:
        about = f"({self.source}, {self.group}) {self.packets} packets"
        return f"Trace_Reply {self.number} from {self.router} to {self.path[0]}: {about}"


@dataclass(frozen=True, slots=True)
class TraceReason(TraceMessage):
    """Explains why the answering router has no upstream neighbour. It precedes the reply.

    From the source's own router, a text that starts with `allow-sends` says instead that the edge's
    policy keeps the stream out.
    It is a separate message because older routers refuse a reply that has more fields.
    """

    text: str

    def __str__(self) -> str:
        return f"Trace_Reason {self.number} from {self.path[-1]} to {self.path[0]}: {self.text}"

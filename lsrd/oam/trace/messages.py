"""A question to one router about one stream, and its answer."""

from dataclasses import dataclass
from enum import IntEnum
from ipaddress import IPv4Address

from lsrd.core.message import GroupMessage
from lsrd.forwarding.entry import Address

MAX_HOPS = 128


class UpstreamKind(IntEnum):
    """What a router finds on its way toward the source."""

    LSR = 0
    SOURCE = 1
    NO_ROUTE = 2
    PLAIN_PIM = 3
    UNKNOWN_NEIGHBOR = 4
    """A next hop that is no known neighbour."""
    LOST_NEIGHBOR = 5
    """An lsrd that is no longer a neighbour."""
    NO_EDGE = 6
    """The source's own link, which is not an edge."""
    UNRESOLVED = 7
    """A route that the stream's multipoint LSP cannot take."""


@dataclass(frozen=True, slots=True)
class TraceMessage(GroupMessage):
    """It is handed along `path`, so it needs no router that the trace has not heard from."""

    protocol = "trace"

    source: Address
    number: int
    path: tuple[IPv4Address, ...]
    """From the router that asks to the one that answers."""
    position: int
    """Of its destination, in the path."""


@dataclass(frozen=True, slots=True)
class TraceRequest(TraceMessage):
    child: IPv4Address | None = None
    """The router below, whose branch is asked about."""
    in_lsp: bool = False
    """Whether the child gets the stream inside an LSP, with `label` at the bottom."""
    label: int | None = None
    sought: IPv4Address | None = None
    """The start of that LSP. Any other router only says the way there."""
    past_root: bool = False
    """Whether the tree's root is behind us, so that only the source's router is left."""
    upstream: IPv4Address | None = None
    """On a two-way tree, the neighbour on the source's side."""

    def __str__(self) -> str:
        about = f"({self.source}, {self.group})"
        return f"Trace_Request {self.number} from {self.path[0]} to {self.path[-1]}: {about}"


@dataclass(frozen=True, slots=True)
class TraceReply(TraceMessage):
    """Its `mode` is the one that the answering router has for the group."""

    above: UpstreamKind
    next_hop: IPv4Address | None = None
    toward: IPv4Address | None = None
    """The router that `next_hop` leads to, unless it leads to the source."""
    is_tunnelled: bool = False
    """Whether `toward` sends the stream here inside an LSP."""
    is_transit: bool = False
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
    """Like `too_big`, of all the router's streams."""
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
    """Why the answering router has no upstream neighbour. It goes just before that reply.

    It is a message of its own because older routers refuse a reply that has more fields.
    """

    text: str

    def __str__(self) -> str:
        return f"Trace_Reason {self.number} from {self.path[-1]} to {self.path[0]}: {self.text}"

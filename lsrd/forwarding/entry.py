"""What the forwarding table holds: Wang and Crowcroft's Tree-Id, In-Branch and Out-Branch-List."""

from dataclasses import dataclass
from enum import Enum, IntEnum, StrEnum
from ipaddress import IPv4Address, IPv4Network, IPv6Address, IPv6Network
from typing import NamedTuple

from lsrd.forwarding import ipv6

Address = IPv4Address | IPv6Address
Prefix = IPv4Network | IPv6Network
Mac = bytes

# The BLAC paper's reserved labels, and those of RFC 3032 and RFC 6790.
X, Y, Z = 4, 5, 6
IPV4_NULL, ROUTER_ALERT, IPV6_NULL = 0, 1, 2
ENTROPY_INDICATOR = 7
FIRST_LABEL, LAST_LABEL = 16, 2**20 - 1

ETH_MPLS, ETH_MPLS_MULTICAST = 0x8847, 0x8848
LIMITED_BROADCAST = IPv4Address("255.255.255.255")
LINK_LOCAL = IPv4Network("224.0.0.0/24")
"""Groups that are never forwarded."""

MAX_DEPTH = 3
"""Labels that one branch may push."""
MAX_FAN_OUT = 256
"""Out-branches of one entry."""
MAX_IN_BRANCHES = 256


def is_forwarded(group: Address) -> bool:
    """Whether this is a group, and one that reaches beyond a link."""
    if group.version == 6:
        return ipv6.is_routed_group(group.packed)
    return group.is_multicast and group not in LINK_LOCAL


class Role(StrEnum):
    """Which side of the trust boundary an interface is on."""

    CORE = "core"
    EDGE = "edge"


@dataclass(frozen=True, slots=True)
class Port:
    """An interface, as far as a data plane cares."""

    name: str
    index: int
    role: Role
    mac: Mac
    mtu: int


class Space(IntEnum):
    """The three label spaces. On the wire: a bare label; under Y; under Z, or bare on 0x8848."""

    UNICAST = 0
    BROADCAST = 1
    MULTICAST = 2

    def __str__(self) -> str:
        return self.name.lower()


class Label(NamedTuple):
    """Recognises a labelled packet. The label, and the Y or Z above it, are taken off."""

    space: Space
    value: int

    def __str__(self) -> str:
        return f"{self.space} {self.value}"


class Flow(NamedTuple):
    """Recognises plain IP from one source to a group, or to 255.255.255.255: an (S, G)."""

    source: Address
    group: Address

    def __str__(self) -> str:
        return f"({self.source}, {self.group})"


@dataclass(frozen=True, slots=True)
class AnySource:
    """Recognises plain IP to a group: a (*, G).

    From the core it takes all that no `Flow` accepts. From an edge it takes only what it accepts
    itself, so that a new source is reported.
    """

    group: Address

    def __str__(self) -> str:
        return f"(*, {self.group})"


TreeId = Label | Flow | AnySource | Prefix
"""How a packet is recognised. A prefix takes plain unicast IP, by longest match."""


class InBranch(NamedTuple):
    """Where a packet may arrive from. Without a MAC, any sender on the interface will do."""

    interface: str
    mac: Mac | None = None


class Branch(NamedTuple):
    """One copy of a packet.

    `labels`, top first, go on whatever the tree id left; with none at all the copy is plain IP.
    Without a `mac` it is addressed to the group's MAC. `resource` is the resource context: the
    traffic-control class that queues the copy, or 0 for none.
    """

    interface: str
    mac: Mac | None = None
    labels: tuple[int, ...] = ()
    ethertype: int = ETH_MPLS
    resource: int = 0
    gateway: Address | None = None
    """The neighbour's address, which the kernel's MPLS takes in place of its MAC."""


@dataclass(frozen=True, slots=True)
class Tunnel:
    """A copy "inside the LSP to `end`", which the table turns into a `Branch` and keeps current.

    One that ends at this router stands for all the branches of its label's entry.
    """

    end: Address
    labels: tuple[int, ...] = ()
    resource: int = 0


class Action(Enum):
    FORWARD = "forward"
    """Send a copy on each out-branch."""
    POP = "pop"
    """Take the label off and look up what is under it."""
    EXIT = "exit"
    """The same where an LSP ends too early, so only if no further label is under it."""
    LOCAL = "local"
    """Hand the frame to this router."""
    ROUTE = "route"
    """Leave it to the kernel, as if there were no entry for a prefix. Nothing is counted."""
    WATCH = "watch"
    """The same, and report now and then that a packet has no entry."""


POPS = Action.POP, Action.EXIT


@dataclass(frozen=True, slots=True)
class Entry:
    """One tree at this router. An entry is only ever replaced whole."""

    id: TreeId
    accepts: tuple[InBranch, ...] | None
    """None accepts from everywhere, as a unicast LSP does. An empty tuple accepts nothing."""
    branches: tuple[Branch, ...] = ()
    action: Action = Action.FORWARD
    split_horizon: bool = True
    """Never send a copy back to the neighbour that the packet came from."""
    ttl_limit: int = 255
    """A packet that arrives with a higher TTL is treated as if it had this one."""
    is_leased: bool = False
    """Only its edge's elected router has it, so it ends with that edge's `DataPlane.lease`."""
    is_leaf: bool = False
    """Its router is a leaf, and so hears LSP pings, even if no branch is plain IP."""
    owner: str = ""
    """The protocol that wrote it. This and the next two are for people, not for forwarding."""
    source: Address | None = None
    group: Address | None = None

"""Defines the forwarding entry and its parts, which protocols write and data planes execute.

An entry follows Wang and Crowcroft. Its tree id matches packets, by a label, an (S, G), a (*, G) or
a prefix. Its in-branches are the RPF check, and its out-branches are the outgoing interface list.
The reserved labels and the three label spaces are defined here too.
"""

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from enum import Enum, IntEnum, StrEnum
from ipaddress import IPv4Address, IPv4Network, IPv6Address, IPv6Network
from typing import NamedTuple

from lsrd.forwarding import ipv6

Address = IPv4Address | IPv6Address
Prefix = IPv4Network | IPv6Network
Mac = bytes

# The BLAC paper's reserved labels: X marks a message between routers, Y goes above a broadcast
# tree's label, and Z above a multicast tree's label. The others are from RFC 3032 and RFC 6790.
X, Y, Z = 4, 5, 6
IPV4_NULL, ROUTER_ALERT, IPV6_NULL = 0, 1, 2
ENTROPY_INDICATOR = 7
FIRST_LABEL, LAST_LABEL = 16, 2**20 - 1

ETH_MPLS, ETH_MPLS_MULTICAST = 0x8847, 0x8848
LIMITED_BROADCAST = IPv4Address("255.255.255.255")
LINK_LOCAL = IPv4Network("224.0.0.0/24")
"""Groups that are never forwarded."""

LOCAL = "lo"
"""The edge that stands for the router's own programs. It comes up when one sends or listens."""
BIER = "BIER"
"""The interface on which a packet arrives once this router has removed its BIER header."""
UNWRAPPED = "unwrapped"
"""The interface on which a packet arrives once a mode's per-packet function has sent it there."""

MAX_DEPTH = 3
"""The most labels that one branch may push."""
MAX_FAN_OUT = 256
"""The most out-branches that one entry may have."""
MAX_IN_BRANCHES = 256
MAX_SETS = 64
"""The most bit strings that one entry may have."""


def is_forwarded(group: Address) -> bool:
    """Tell whether an address is a multicast group whose scope is wider than a link."""
    if group.version == 6:
        return ipv6.is_routed_group(group.packed)
    return group.is_multicast and group not in LINK_LOCAL


class Role(StrEnum):
    """The side of the trust boundary that an interface is on.

    A core interface faces other label-switching routers. An edge faces hosts, and takes no labels.
    """

    CORE = "core"
    EDGE = "edge"


@dataclass(frozen=True, slots=True)
class Port:
    """The properties of an interface that a data plane needs."""

    name: str
    index: int
    role: Role
    mac: Mac
    mtu: int


class Space(IntEnum):
    """A label space. The same label value has a different meaning in each.

    A bare label is in the unicast space, and a label under Y is in the broadcast space. A label
    under Z, or a bare one with ethertype 0x8848, is in the multicast space.
    """

    UNICAST = 0
    BROADCAST = 1
    MULTICAST = 2

    def __str__(self) -> str:
        return self.name.lower()


class Label(NamedTuple):
    """Matches a labelled packet. The label is popped, together with any Y or Z above it."""

    space: Space
    value: int

    def __str__(self) -> str:
        return f"{self.space} {self.value}"


class Flow(NamedTuple):
    """An (S, G). It matches plain IP from one source to a group, or to 255.255.255.255."""

    source: Address
    group: Address

    def __str__(self) -> str:
        return f"({self.source}, {self.group})"


@dataclass(frozen=True, slots=True)
class AnySource:
    """A (*, G). It matches plain IP to a group.

    On a core interface it matches every packet that no (S, G) entry accepts. On an edge it matches
    only packets that pass its own RPF check, so that any other new source is reported.
    """

    group: Address

    def __str__(self) -> str:
        return f"(*, {self.group})"


TreeId = Label | Flow | AnySource | Prefix
"""What an entry matches. A prefix matches plain unicast IP, by longest match."""


class InBranch(NamedTuple):
    """An interface that passes the RPF check. With a `mac`, only that sender on it passes."""

    interface: str
    mac: Mac | None = None


class Branch(NamedTuple):
    """An out-branch, which sends one copy of each packet.

    `labels`, top first, are pushed on what remains once the entry's own label is popped. A copy
    with no labels at all is plain IP. Without a `mac` the copy is addressed to the group's MAC.
    `resource` is the resource context: the traffic-control class that queues the copy, or 0 for
    none.
    """

    interface: str
    mac: Mac | None = None
    labels: tuple[int, ...] = ()
    ethertype: int = ETH_MPLS
    resource: int = 0
    gateway: Address | None = None
    """The neighbour's address, which the kernel's MPLS takes in place of its MAC."""
    is_numbered: bool = False
    """If true, a control word with the packet's sequence number is pushed under the labels."""
    bits: int = 0
    """In a BIFT, the forwarding bit mask (F-BM): the egress routers behind this neighbour."""


class Bift(NamedTuple):
    """Makes a label's entry the Bit Index Forwarding Table of one set (RFC 8279, section 6.4).

    Each of its branches has a MAC, the neighbour's label for the set, and `bits`. In a number that
    stands for a bit string, position 1 is the lowest bit.
    """

    length: int
    """The number of bits in a bit string."""
    bfr_id: int = 0
    """This router's id, which it puts in the packets that enter BIER here."""
    own_bit: int = 0
    """This router's bit, or 0 if it has none in this set."""


class BitString(NamedTuple):
    """The egress routers of one set that get a group's packets from this router."""

    label: int
    """This router's own label for the set. The BIFT under that label chooses the neighbours."""
    bits: int


class Arrival(NamedTuple):
    """A packet, as the per-packet function of an entry gets it."""

    interface: str
    mac: Mac
    """The sender's MAC address."""
    payload: bytes
    """All that is under the labels, or the whole IP packet if there are none."""


class Copy(NamedTuple):
    """One copy that a per-packet function asks for. The branch's labels go on top of `payload`."""

    branch: Branch
    payload: bytes


@dataclass(frozen=True, slots=True)
class Tunnel:
    """An out-branch that sends its copy inside the unicast LSP to the router `end`.

    The table turns it into a `Branch`, and updates that when the LSP changes. A tunnel that ends at
    this router is replaced by all the branches of the entry for its first label.
    """

    end: Address
    labels: tuple[int, ...] = ()
    resource: int = 0


class Action(Enum):
    """What an entry does with a packet that it matches."""

    FORWARD = "forward"
    """Send a copy on each out-branch."""
    POP = "pop"
    """Pop the label, and look up what is under it."""
    EXIT = "exit"
    """Like POP, for an LSP that ends too early: the packet is dropped if a label remains."""
    LOCAL = "local"
    """Pass the frame to this router's control plane."""
    ROUTE = "route"
    """Leave the packet to the kernel, as if no entry matched its prefix. Nothing is counted."""
    WATCH = "watch"
    """Like ROUTE, and also report the packet as having no entry, at a limited rate."""


POPS = Action.POP, Action.EXIT


class Protection(StrEnum):
    """How a router merges the redundant trees of one stream, as `forwarding.protection` does."""

    STANDBY = "standby"
    HITLESS = "hitless"


class Colour(StrEnum):
    """Which of a protected stream's two trees an entry belongs to."""

    RED = "red"
    BLUE = "blue"


@dataclass(frozen=True, slots=True)
class Entry:
    """The forwarding state of one tree or LSP at this router. It is only ever replaced whole."""

    id: TreeId
    accepts: tuple[InBranch, ...] | None
    """The RPF check. None accepts every packet, as a unicast LSP does, and () accepts none."""
    branches: tuple[Branch, ...] = ()
    action: Action = Action.FORWARD
    split_horizon: bool = True
    """If true, no copy is sent back to the neighbour that the packet came from."""
    ttl_limit: int = 255
    """A packet that arrives with a higher TTL is treated as if it had this one."""
    is_leased: bool = False
    """If true, only an edge's DR has this entry, and it ends with that edge's `DataPlane.lease`."""
    is_an_end: bool = False
    """If true, this router answers LSP pings as a leaf, even if no branch is plain IP."""
    owner: str = ""
    """The protocol that wrote the entry. With `source` and `group`, it says which tree this is."""
    source: Address | None = None
    group: Address | None = None
    protection: Protection | None = None
    """If set, the plain branches of all such entries of the stream get each packet only once.

    With `HITLESS`, a control word is popped together with the label.
    """
    colour: Colour | None = None
    bift: Bift | None = None
    bit_strings: tuple[BitString, ...] = ()
    """At a BIER ingress, the sets into which an (S, G) or (*, G) entry also sends its packets."""
    function: Callable[[Arrival], Iterable[Copy]] | None = None
    """A mode's per-packet code, which decides the copies. Then `branches` send nothing."""

    @property
    def has_copies(self) -> bool:
        """Whether a packet goes anywhere: by a branch, or at a BIER ingress by a bit string."""
        return bool(self.branches or self.bit_strings)

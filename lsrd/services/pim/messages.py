"""Defines PIM's Join/Prune, Register, Register-Stop and Assert messages (RFC 7761, section 4.9).

A Join may carry a label, as in the PIM-over-MPLS paper of Boudani, Cousin, Jawhar and Doughan.
"""

from dataclasses import dataclass
from math import ceil
from typing import NamedTuple

from lsrd.core.message import Message
from lsrd.forwarding.entry import Address, AnySource, Flow
from lsrd.services.neighbors.messages import FOREVER

OVERRIDE_INTERVAL = 3.0
"""Seconds that the other routers on a LAN have to override a Prune with a Join (section 4.11)."""


def hold_time_for(join_interval: float) -> int:
    """Return the hold time of a Join: three and a half refresh intervals (RFC 7761, 4.11)."""
    return min(ceil(3.5 * join_interval), FOREVER - 1)


def lifetime_of(hold_time: int) -> float:
    """Return the seconds for which a Join holds. A hold time may mean infinity (section 4.9.5)."""
    return 1e9 if hold_time == FOREVER else hold_time


class TreeName(NamedTuple):
    """Names an (S, G) tree, rooted at the source, or a shared (*, G) tree, rooted at the RP."""

    root: Address
    group: Address
    shared: bool = False

    @property
    def source(self) -> Address | None:
        return None if self.shared else self.root

    @property
    def plain(self) -> Flow | AnySource:
        """The forwarding key of the tree's packets when they have no label."""
        return AnySource(self.group) if self.shared else Flow(self.root, self.group)

    def __str__(self) -> str:
        return str(self.plain)


class Join(NamedTuple):
    """One joined source or RP in a Join/Prune message."""

    tree: TreeName
    label: int | None = None
    """The label that the joining router wants on its copies. None asks for plain IP."""

    def __str__(self) -> str:
        return f"{self.tree}" if self.label is None else f"{self.tree} label {self.label}"


@dataclass(frozen=True, slots=True)
class JoinPrune(Message):
    """A Join/Prune, which every router on the link receives. On the wire it is sorted by group."""

    also_debugged_as = "pim"

    address: Address
    upstream: Address
    """The Upstream Neighbor Address: the router on the link that is to act on the message."""
    hold_time: int
    """Seconds."""
    joins: tuple[Join, ...] = ()
    prunes: tuple[TreeName, ...] = ()
    rpt_joins: tuple[Flow, ...] = ()
    rpt_prunes: tuple[Flow, ...] = ()
    """The (S, G, rpt) entries: sources that are not wanted from their group's shared tree."""

    @property
    def protocol(self) -> str:  # type: ignore[override]
        """The mode under which `lsrd debug` shows the message. Both modes pass it to `Joins`."""
        trees = *self.prunes, *(join.tree for join in self.joins)
        return "shared" if any(tree.shared for tree in trees) else "ssm"

    def __str__(self) -> str:
        wishes = [*(f"join {each}" for each in self.joins), *(f"prune {t}" for t in self.prunes)]
        for verb, flows in ("join", self.rpt_joins), ("prune", self.rpt_prunes):
            wishes += (f"{verb} ({source}, {group}, rpt)" for source, group in flows)
        heading = f"Join/Prune from {self.address} to {self.upstream} hold {self.hold_time}s"
        return f"{heading}: {', '.join(wishes) or 'nothing that lsrd takes'}"


@dataclass(frozen=True, slots=True)
class Register(Message):
    """A source's packet, which its DR has sent to the RP by unicast."""

    protocol = "pim"

    address: Address
    rp: Address
    flow: Flow
    packet: bytes | None
    """None in a Null-Register, which only says that the source still sends."""

    @property
    def stop(self) -> "RegisterStop":
        """The Register-Stop that answers this Register."""
        return RegisterStop(self.rp, self.address, self.flow.group, self.flow.source)

    def __str__(self) -> str:
        kind = "Register" if self.packet else "Null-Register"
        return f"{kind} from {self.address} to {self.rp}: {self.flow}"


@dataclass(frozen=True, slots=True)
class RegisterFragment(Message):
    """An IP fragment of a unicast PIM message. A Register of a full-sized packet has two."""

    protocol = "pim"

    address: Address
    rp: Address
    identification: int
    offset: int
    is_last: bool
    data: bytes

    def __str__(self) -> str:
        span = f"bytes {self.offset} to {self.offset + len(self.data)}"
        return f"Fragment from {self.address} to {self.rp}: {span} of {self.identification}"


@dataclass(frozen=True, slots=True)
class RegisterStop(Message):
    """Tells a source's DR to send no more Registers with data."""

    protocol = "pim"

    address: Address
    dr: Address
    group: Address
    source: Address | None
    """None means every source."""

    def __str__(self) -> str:
        return (
            f"Register-Stop from {self.address} to {self.dr}: ({self.source or '*'}, {self.group})"
        )


class AssertMetric(NamedTuple):
    """How good a router's path is, in an Assert. Lower is better (section 4.6.3)."""

    is_rpt: bool
    """Whether the path is the shared tree, so that the rest is about the route to the RP."""
    preference: int
    cost: int

    def __str__(self) -> str:
        return f"{'rpt ' * self.is_rpt}{self.preference}/{self.cost}"


INFINITE = AssertMetric(True, 0x7FFFFFFF, 0xFFFFFFFF)
"""The metric of an AssertCancel (section 4.6.4)."""


@dataclass(frozen=True, slots=True)
class Assert(Message):
    """A router's claim to be the one that forwards a stream onto a LAN."""

    protocol = "pim"

    address: Address
    group: Address
    source: Address | None
    """An Assert about a shared tree need not name one."""
    metric: AssertMetric

    def __str__(self) -> str:
        claim = "cancelled" if self.metric == INFINITE else f"metric {self.metric}"
        return f"Assert from {self.address}: ({self.source or '*'}, {self.group}) {claim}"

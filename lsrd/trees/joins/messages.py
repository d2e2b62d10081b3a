"""Defines PIM's Join/Prune message (RFC 7761, section 4.9.5), and the (S, G) and (*, G) in it.

A Join may carry a label, as in the PIM-over-MPLS paper of Boudani, Cousin, Jawhar and Doughan.
"""

from dataclasses import dataclass
from ipaddress import IPv4Address
from typing import NamedTuple

from lsrd.core.message import Message
from lsrd.forwarding.entry import Address, AnySource, Flow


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

    address: IPv4Address
    upstream: IPv4Address
    """The Upstream Neighbor Address: the router on the link that is to act on the message."""
    hold_time: int
    """Seconds."""
    joins: tuple[Join, ...] = ()
    prunes: tuple[TreeName, ...] = ()

    @property
    def protocol(self) -> str:  # type: ignore[override]
        """The mode under which `lsrd debug` shows the message. Both modes pass it to `Joins`."""
        trees = *self.prunes, *(join.tree for join in self.joins)
        return "shared" if any(tree.shared for tree in trees) else "ssm"

    def __str__(self) -> str:
        wishes = [*(f"join {each}" for each in self.joins), *(f"prune {t}" for t in self.prunes)]
        heading = f"Join/Prune from {self.address} to {self.upstream} hold {self.hold_time}s"
        return f"{heading}: {', '.join(wishes) or 'nothing that lsrd takes'}"

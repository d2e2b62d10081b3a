"""PIM's Join/Prune (RFC 7761, section 4.9.5), with the paper's piggy-backed label."""

from dataclasses import dataclass
from ipaddress import IPv4Address
from typing import NamedTuple

from lsrd.core.message import Message
from lsrd.forwarding.entry import Address, AnySource, Flow


class TreeName(NamedTuple):
    """An (S, G), whose root is its source; or if `shared` a (*, G), whose root is its RP."""

    root: Address
    group: Address
    shared: bool = False

    @property
    def source(self) -> Address | None:
        return None if self.shared else self.root

    @property
    def plain(self) -> Flow | AnySource:
        """How its packets are recognised without a label."""
        return AnySource(self.group) if self.shared else Flow(self.root, self.group)

    def __str__(self) -> str:
        return str(self.plain)


class Join(NamedTuple):
    tree: TreeName
    label: int | None = None
    """What the sender wants on its copies. None asks for plain IP."""

    def __str__(self) -> str:
        return f"{self.tree}" if self.label is None else f"{self.tree} label {self.label}"


@dataclass(frozen=True, slots=True)
class JoinPrune(Message):
    """Every router on the link hears it. On the wire its lists are sorted by group."""

    address: IPv4Address
    upstream: IPv4Address
    """The address on the link of the router that is meant."""
    hold_time: int
    """Seconds."""
    joins: tuple[Join, ...] = ()
    prunes: tuple[TreeName, ...] = ()

    @property
    def protocol(self) -> str:  # type: ignore[override]
        """Either passes it on to the service, but `lsrd debug` goes by this."""
        trees = *self.prunes, *(join.tree for join in self.joins)
        return "shared" if any(tree.shared for tree in trees) else "ssm"

    def __str__(self) -> str:
        wishes = [*(f"join {each}" for each in self.joins), *(f"prune {t}" for t in self.prunes)]
        heading = f"Join/Prune from {self.address} to {self.upstream} hold {self.hold_time}s"
        return f"{heading}: {', '.join(wishes) or 'nothing that lsrd takes'}"

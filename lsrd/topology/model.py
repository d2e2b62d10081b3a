"""Defines `Topology`: a network's nodes and links, exactly as its file describes them.

Every reader produces these classes. Addresses, roles and configs that the file leaves out are
derived later, by `plan.py`.
"""

from dataclasses import dataclass, field
from enum import StrEnum
from ipaddress import IPv4Interface, IPv6Interface
from typing import NamedTuple

from lsrd.config.document import Document
from lsrd.errors import BadInput
from lsrd.forwarding.entry import Address, Mac, Prefix
from lsrd.topology.impairment import Impairment

MAX_NODES = 32768
"""Enough for 16,384 routers with a host each."""
MAX_LINKS = 131072
MAX_ROUTERS_IN_FULL = 4096
"""The limit for a lab, its plan and a replay, which hold every router's tables in full."""

InterfaceAddress = IPv4Interface | IPv6Interface
Position = tuple[float, float]
"""East and north: longitude and latitude in degrees, or any units if the network is on no map."""


class NodeKind(StrEnum):
    """What a node is: an lsrd router, a host, a LAN switch, or a router of another kind."""

    LSR = "lsr"
    HOST = "host"
    LAN = "lan"
    FRR = "frr"
    """A plain FRR router in the core, with LDP and PIM."""
    PIM = "pim"
    """A customer's PIM router, whose links are all edges. In a lab it is FRR's pimd."""
    EXTERNAL = "external"

    @property
    def is_router(self) -> bool:
        return self not in (NodeKind.HOST, NodeKind.LAN)

    @property
    def can_run_frr(self) -> bool:
        return self in (NodeKind.LSR, NodeKind.FRR)


class StaticRoute(NamedTuple):
    """A route that the topology file gives. It has a gateway, an interface, or both."""

    prefix: Prefix
    gateway: Address | None
    interface: str | None
    place: str


class Sysctl(NamedTuple):
    """A kernel parameter that the topology file sets in a node's network namespace."""

    path: str
    """The path under /proc/sys. It starts with `net/`, and never leads out of that folder."""
    value: str
    place: str


@dataclass(frozen=True, slots=True)
class Node:
    """A router, a host or a LAN switch, with what the file says about it."""

    name: str
    """It may be any printable text, so quote it before using it in a path or a shell command."""
    kind: NodeKind = NodeKind.LSR
    loopbacks: tuple[InterfaceAddress, ...] = ()
    routes: tuple[StaticRoute, ...] = ()
    """Its static routes. Of several to one prefix, the last that can be used wins."""
    routed: bool = True
    """Whether unicast routes are derived for it, beyond its static ones."""
    overlay: Document | None = None
    """Its own config file, whose keys override the derived config."""
    commands: tuple[str, ...] = ()
    """Command lines from the file. They are untrusted, and run only if the user says so."""
    ospf: bool = False
    """Whether, in a lab, FRR's OSPF finds the routes that would otherwise be derived."""
    position: Position | None = None
    sysctls: tuple[Sysctl, ...] = ()
    bfd: bool = False
    """Whether its OSPF, if it runs that, watches its neighbours with FRR's BFD."""


@dataclass(frozen=True, slots=True)
class LinkEnd:
    """One end of a link: a node's interface, with the MAC and addresses that the file gives it."""

    node: str
    interface: str
    mac: Mac | None = None
    addresses: tuple[InterfaceAddress, ...] = ()
    written_as: str | None = None
    """The interface's name in the file, if Linux cannot take that, as with `ethernet-1/2`."""

    def __str__(self) -> str:
        return f"{self.node}:{self.interface}"

    def is_called(self, text: str) -> bool:
        """Tell whether the text is this end's node, or its `node:interface`."""
        return text in (self.node, str(self))


@dataclass(frozen=True, slots=True, eq=False)
class Link:
    """A cable. It is equal only to itself, so parallel links stay apart in a set."""

    a: LinkEnd
    b: LinkEnd
    mtu: int | None = None
    cost: int = 1
    delay: float | None = None
    """The one-way delay, in seconds."""
    place: str = ""
    """Where it was declared, for errors."""
    bandwidth: float | None = None
    """The bandwidth, in bit/s."""
    loss: float | None = None
    """The chance that a frame is lost, from 0 to 1."""
    jitter: float | None = None
    """The most by which a frame's delay differs from `delay`, in seconds."""
    is_delay_from_length: bool = False
    """Whether `delay` is that of a fibre of the link's length, and not a figure in the file."""

    def __str__(self) -> str:
        return f"{self.a} - {self.b}"

    @property
    def ends(self) -> tuple[LinkEnd, LinkEnd]:
        return self.a, self.b

    @property
    def impairment(self) -> Impairment:
        return Impairment(self.delay, self.jitter, self.loss)


class TopologySize(NamedTuple):
    nodes: int
    links: int

    def within_limits(self, place: str) -> "TopologySize":
        """Return this size, or raise `BadInput` if it has too many nodes or links."""
        for what, count, limit in zip(self._fields, self, (MAX_NODES, MAX_LINKS), strict=True):
            if count > limit:
                raise BadInput(f"{place}: {count:,} {what} are over the limit of {limit:,}")
        return self


@dataclass(frozen=True, slots=True)
class Topology:
    """A whole network: its nodes by name, and its links."""

    name: str
    nodes: dict[str, Node]
    links: tuple[Link, ...]
    declared: TopologySize
    """The numbers of nodes and links in the file, including those that had to be left out."""
    notes: tuple[str, ...] = ()
    """What was left out or changed, each with its place and the reason."""
    dual_stack: bool | None = None
    """Whether IPv6 addresses and routes are derived too. None leaves it to the file."""
    aliases: dict[str, str] = field(default_factory=dict)
    """Other names that users may give for nodes, each with the node's own name."""

    def check_size_for(self, purpose: str) -> None:
        """Raise `BadInput` if the network is so large that only `lsrd sim` can take it."""
        routers = sum(node.kind.is_router for node in self.nodes.values())
        if routers > MAX_ROUTERS_IN_FULL:
            raise BadInput(
                f"{self.name}: {routers:,} routers are over the limit of {MAX_ROUTERS_IN_FULL:,}"
                f" for {purpose}; `lsrd sim` takes more"
            )

    def name_of(self, given: str) -> str:
        """Resolve an alias in a node's name or in `node:interface`. Other text is unchanged."""
        node, colon, interface = given.rpartition(":")
        if given not in self.aliases and node in self.aliases:
            return self.aliases[node] + colon + interface
        return self.aliases.get(given, given)

    def links_between(self, one: str, other: str) -> list[Link]:
        """Return the links between two nodes. `node:interface` picks one of parallel links."""
        one, other = self.name_of(str(one)), self.name_of(str(other))
        return [
            link
            for link in self.links
            if (link.a.is_called(one) and link.b.is_called(other))
            or (link.b.is_called(one) and link.a.is_called(other))
        ]

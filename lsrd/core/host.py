"""A protocol's one interface to the world, filled in by the daemon or by virtual time."""

from collections.abc import Callable, Hashable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from ipaddress import IPv4Address, IPv4Interface, IPv6Address, IPv6Interface
from random import Random
from typing import NamedTuple, Protocol

from lsrd.clock import Clock
from lsrd.core.message import Message
from lsrd.core.scopes import crosses_boundary, link_local_of
from lsrd.forwarding.drops import Drop
from lsrd.forwarding.entry import (
    LAST_LABEL,
    MAX_FAN_OUT,
    Address,
    Branch,
    Entry,
    Mac,
    Port,
    Prefix,
    Role,
    Tunnel,
)
from lsrd.forwarding.labels import LabelPool
from lsrd.forwarding.table import ForwardingTable

IP_TUNNEL = "ip:tunnel"
"""A port that only simulated routers have. No real interface can have its name."""


def ip_tunnel_to(end: Address) -> Branch:
    """A copy that is wrapped in IP, and comes out of the same port at the other end."""
    return Branch(IP_TUNNEL, bytes(2) + end.packed)


@dataclass(frozen=True, slots=True)
class Interface(Port):
    """A configured interface that is up."""

    addresses: tuple[IPv4Interface, ...] = ()
    """The primary address comes first. An unnumbered interface has none."""
    ipv6: tuple[IPv6Interface, ...] = ()
    boundary: int = 0
    """IPv6 groups of this scope, or a narrower one, neither enter nor leave by it."""

    @property
    def link_local(self) -> IPv6Address:
        """Its own, or else the one that it would have."""
        own = (each.ip for each in self.ipv6 if each.is_link_local)
        return next(own, None) or link_local_of(self.mac)


class NextHop(NamedTuple):
    interface: str
    gateway: Address | None = None
    """None when the destination is on the link."""


class Routes(Protocol):
    """Unicast routing, which is somebody else's job."""

    def lookup(self, address: Address) -> tuple[NextHop, ...]:
        """The equal-cost next hops toward an address; none if it is unreachable or our own."""

    def table(self) -> Mapping[Prefix, tuple[NextHop, ...]]:
        """Every IPv4 route, the connected ones too."""

    def metric(self, address: Address) -> int | None:
        """Of the route toward an address, if there is one."""

    def own_addresses(self, version: int = 4) -> Iterable[Address]:
        """Those of one IP version, on any interface, configured or not."""

    def sources(self, edges: frozenset[str]) -> Mapping[Prefix, str | None]:
        """The prefixes routed through these interfaces, and as None their exceptions."""


class Connection(Protocol):
    """A reliable, ordered stream of messages."""

    @property
    def remote(self) -> Address: ...

    def send(self, message: Message) -> None: ...

    def close(self) -> None:
        """What has been sent still goes. Our own endpoint hears no more."""


class ConnectionHandler(Protocol):
    def on_open(self) -> None:
        """A connection that we asked for has been made."""

    def on_data(self, message: Message, /) -> None: ...

    def on_close(self, error: str | None) -> None:
        """By the other side, or because it could not be made."""


class Streams(Protocol):
    """TCP."""

    def listen(self, port: int, accept: Callable[[Connection], ConnectionHandler]) -> str | None:
        """None, or else why it cannot."""

    def stop_listening(self, port: int) -> None: ...

    def connect(
        self, local: Address, remote: Address, port: int, endpoint: ConnectionHandler
    ) -> Connection:
        """The endpoint hears of the outcome later, never from within this call."""


class UdpDestination(NamedTuple):
    """Where a datagram goes, and how."""

    address: IPv4Address
    port: int
    tos: int = 0
    router_alert: bool = False


class Datagrams(Protocol):
    """UDP, from and to the router id, with TTL 255. Each call returns None, or why it failed."""

    def open(self, port: int, receive: Callable[[Message], None]) -> str | None:
        """A port that is open stays as it is."""

    def send(self, port: int, message: Message, envelope: UdpDestination) -> str | None: ...


class Send(Protocol):
    def __call__(
        self, interface: str, message: Message, mac: Mac | None, labels: tuple[int, ...] = (), /
    ) -> None:
        """To one neighbour's MAC, or (None) to the message's own group. `labels` go above X."""


@dataclass(frozen=True, slots=True)
class Event:
    """Something a person would want to know about. `topic` is the kind of thing it happened to."""

    topic: str
    text: str
    warning: bool = False
    about: Mapping[str, object] = field(default_factory=dict, hash=False)
    """The same facts for programs. docs/mqtt.md lists them, and users rely on that."""

    def as_json(self) -> dict[str, object]:
        about = {
            name: value if isinstance(value, int | None) else str(value)
            for name, value in self.about.items()
        }
        return {"topic": self.topic, "text": self.text, "warning": self.warning, **about}


@dataclass(slots=True)
class Host:
    router_id: IPv4Address
    clock: Clock
    random: Random
    table: ForwardingTable
    routes: Routes
    send: Send
    publish: Callable[[Event], None]
    streams: Streams
    datagrams: Datagrams
    time_of_day: Callable[[], float]
    """Seconds since 1970. It may jump, so it is only for stamps that others read."""
    mac_of: Callable[[str, Address], Mac | None] = lambda interface, address: None
    """Looks an address on a link up in the kernel's neighbour cache, which ARP and Neighbor
    Discovery fill. A later answer is announced by `Router.on_link_addresses_changed`."""
    keeps_forwarding: bool = False
    """Whether the data plane goes on switching unicast labels when this daemon has ended."""
    interfaces: dict[str, Interface] = field(default_factory=dict)
    _quiet_until: dict[Drop, float] = field(default_factory=dict)

    def refuse(self, reason: Drop, why: str) -> None:
        """Count a drop, and warn of it unless its reason was warned of in the last minute."""
        self.table.count(reason)
        self._warn_of(reason, why)

    def report(self, topic: str, text: str, **about: object) -> None:
        """Publish an event that is no warning."""
        self.publish(Event(topic, text, about=about))

    def warn(self, topic: str, text: str, **about: object) -> None:
        self.publish(Event(topic, text, warning=True, about=about))

    def install(self, tree: object, entry: Entry, tunnels: Sequence[Tunnel] = ()) -> bool:
        """Put an entry in the table, or else refuse the tree, which a warning names."""
        if not (has_room := self.table.put(entry, tunnels)):  # which has counted it
            self._warn_of(Drop.TABLE_FULL, f"no room for {tree}; raise limits.entries")
        return has_room

    def take_label(self, tree: object, labels: LabelPool[Hashable], owner: Hashable) -> int | None:
        """A label for `owner`, or else refuse the tree.

        From a random place, since others may still use what we gave them before a restart.
        """
        if (label := labels.take(owner, self.random.randrange(LAST_LABEL))) is None:
            self.refuse(Drop.NO_LABEL, f"no label is free for {tree}")
        return label

    def limit_fan_out(
        self, tree: object, branches: Sequence[Branch], tunnels: Sequence[Tunnel] = ()
    ) -> tuple[Branch, ...]:
        """As many of the branches as an entry can have beside the tunnels. The rest are refused."""
        if (wanted := len(branches) + len(tunnels)) > MAX_FAN_OUT:
            why = f"{tree} has {wanted} branches, and only {MAX_FAN_OUT} get a copy"
            self.refuse(Drop.TABLE_FULL, why)
        return tuple(branches[: MAX_FAN_OUT - len(tunnels)])

    def edges_toward(self, source: Address) -> list[str]:
        """The edge interfaces that a source lives behind. The first takes its packets in."""
        return self.edges_among(self.routes.lookup(source))

    def edges_among(self, hops: Iterable[NextHop]) -> list[str]:
        return sorted(
            hop.interface
            for hop in hops
            if (interface := self.interfaces.get(hop.interface)) and interface.role is Role.EDGE
        )

    def passes(self, interface: str, group: Address) -> bool:
        """Whether an interface is up, and is no boundary for the group."""
        found = self.interfaces.get(interface)
        return found is not None and crosses_boundary(group, found.boundary)

    @property
    def has_edges(self) -> bool:
        return any(each.role is Role.EDGE for each in self.interfaces.values())

    def address_on(self, interface: Interface) -> IPv4Address:
        """The address this router speaks from on a link."""
        return interface.addresses[0].ip if interface.addresses else self.router_id

    def _warn_of(self, reason: Drop, why: str) -> None:
        now = self.clock.time()
        if now >= self._quiet_until.get(reason, now):
            self._quiet_until[reason] = now + 60
            self.warn("drop", f"{reason}: {why}", reason=reason)

"""Defines `Host`, a protocol's only interface to the outside world.

A `Host` gives a protocol the clock, random numbers, the forwarding table, unicast routes, ways to
send messages, and the event log. The daemon backs it with the kernel, and the simulator with
virtual time and links, so the same protocol code runs in both.
"""

from collections import defaultdict
from collections.abc import Callable, Hashable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from ipaddress import IPv4Address, IPv4Interface, IPv6Address, IPv6Interface
from operator import attrgetter
from random import Random
from typing import NamedTuple, Protocol, TypeVar

from lsrd.clock import Clock, Periodic
from lsrd.core.message import Message
from lsrd.core.scopes import crosses_boundary, link_local_of
from lsrd.core.tcp import Streams
from lsrd.forwarding.drops import Drop
from lsrd.forwarding.entry import (
    LAST_LABEL,
    LOCAL,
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

K = TypeVar("K")

IP_TUNNEL = "ip:tunnel"
"""The name of the IP-in-IP port that only simulated routers have. It is not a valid Linux name."""

_ROLE = attrgetter("role")


def ip_tunnel_to(end: Address) -> Branch:
    """Return a branch that encapsulates its copy in IP, and delivers it to `IP_TUNNEL` at `end`."""
    return Branch(IP_TUNNEL, bytes(2) + end.packed)


@dataclass(frozen=True, slots=True)
class Interface(Port):
    """A configured interface that is up."""

    addresses: tuple[IPv4Interface, ...] = ()
    """The primary address comes first. An unnumbered interface has none."""
    ipv6: tuple[IPv6Interface, ...] = ()
    boundary: int = 0
    """The IPv6 scope boundary. Groups of this or a narrower scope do not cross the interface."""

    @property
    def link_local(self) -> IPv6Address:
        """Return the interface's link-local address, or else the one derived from its MAC."""
        own = (each.ip for each in self.ipv6 if each.is_link_local)
        return next(own, None) or link_local_of(self.mac)


class NextHop(NamedTuple):
    """One next hop of a unicast route."""

    interface: str
    gateway: Address | None = None
    """None when the destination is on the link."""


class Routes(Protocol):
    """Read access to the unicast routing table, which other software maintains."""

    def lookup(self, address: Address) -> tuple[NextHop, ...]:
        """Return the equal-cost next hops to an address, or none if it is unreachable or local."""

    def lookup_many(
        self, addresses: Mapping[K, IPv4Address]
    ) -> Iterable[tuple[tuple[NextHop, ...], list[K]]]:
        """Look up many addresses. Return each result together with the keys of its addresses."""
        keys = defaultdict(list)
        for key, address in addresses.items():
            keys[self.lookup(address)].append(key)
        return keys.items()

    def table(self) -> Mapping[Prefix, tuple[NextHop, ...]]:
        """Return every IPv4 route, including the connected ones."""

    def metric(self, address: Address) -> int | None:
        """Return the metric of the route to an address, or None if there is no route."""

    def own_addresses(self, version: int = 4) -> Iterable[Address]:
        """Return this router's addresses of one IP version, on all of the machine's interfaces."""

    def sources(self, edges: frozenset[str]) -> Mapping[Prefix, str | None]:
        """Map each prefix that is routed through one of these edge interfaces to that interface.

        A more specific prefix that is routed elsewhere maps to None.
        """


class UdpDestination(NamedTuple):
    """The destination of a UDP datagram, and the IP options to send it with."""

    address: IPv4Address
    port: int
    tos: int = 0
    router_alert: bool = False


class Datagrams(Protocol):
    """The host's UDP service. Datagrams use the router id as their local address, and TTL 255.

    Each method returns None, or the reason why it failed.
    """

    def open(self, port: int, receive: Callable[[Message], None]) -> str | None:
        """Pass the messages that arrive on a port to `receive`.

        Opening it again changes nothing.
        """

    def send(self, port: int, message: Message, destination: UdpDestination) -> str | None: ...


class Send(Protocol):
    def __call__(
        self, interface: str, message: Message, mac: Mac | None, labels: tuple[int, ...] = (), /
    ) -> None:
        """Send a message to a neighbour's MAC or, if `mac` is None, to the message's own group.

        `labels` are pushed on top of label X, to send the message through an LSP.
        """


@dataclass(frozen=True, slots=True)
class Event:
    """Something that an operator may want to know. It goes to the log, `lsrd events` and MQTT.

    `topic` says what kind of thing it is about, such as "neighbor" or "interface".
    """

    topic: str
    text: str
    warning: bool = False
    about: Mapping[str, object] = field(default_factory=dict, hash=False)
    """The facts of `text` as fields. They are a public interface, listed in docs/mqtt.md."""

    def as_json(self) -> dict[str, object]:
        about = {
            name: value if isinstance(value, int | None) else str(value)
            for name, value in self.about.items()
        }
        return {"topic": self.topic, "text": self.text, "warning": self.warning, **about}


@dataclass(slots=True)
class Host:
    """Everything outside the router that a protocol may use, and helpers for common refusals."""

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
    """Returns seconds since 1970. It may jump, so use it only for timestamps that others read."""
    mac_of: Callable[[str, Address], Mac | None] = lambda interface, address: None
    """Looks an address up in the kernel's ARP and Neighbor Discovery cache for one interface.

    If the answer comes later, the host calls `Router.on_link_addresses_changed`.
    """
    keeps_forwarding: bool = False
    """Whether the data plane goes on switching unicast labels after the daemon has ended."""
    status_fields: Callable[[], Mapping[str, object]] = dict
    """Returns the host's own fields of `lsrd show status`, such as the name of its data plane."""
    tables: Mapping[str, Callable[[], Iterable[dict[str, object]]]] = field(default_factory=dict)
    """The host's own tables of `lsrd show`, each as a function that returns its rows."""
    interfaces: dict[str, Interface] = field(default_factory=dict)
    """The configured interfaces that are up, by name."""
    expiry_listeners: list[Callable[[Interface, bytes], object]] = field(default_factory=list)
    """Each is called with a labelled frame of unicast IP whose TTL has run out, at a limited rate.
    """
    _quiet_until: dict[Drop, float] = field(default_factory=dict)

    def has_address(self, packed: bytes) -> bool:
        own = self.router_id, *self.routes.own_addresses()
        return any(each.packed == packed for each in own)

    def on_ttl_expired(self, name: str, frame: bytes) -> None:
        if interface := self.interfaces.get(name):
            for listener in self.expiry_listeners:
                listener(interface, frame)

    def refuse(self, reason: Drop, why: str) -> None:
        """Count a drop, and log a warning. Each reason is warned of at most once a minute."""
        self.table.count(reason)
        self._warn_of(reason, why)

    def report(self, topic: str, text: str, **about: object) -> None:
        """Publish an informational event."""
        self.publish(Event(topic, text, about=about))

    def warn(self, topic: str, text: str, **about: object) -> None:
        """Publish an event that is a warning."""
        self.publish(Event(topic, text, warning=True, about=about))

    def install(self, tree: object, entry: Entry, tunnels: Sequence[Tunnel] = ()) -> bool:
        """Put an entry in the forwarding table.

        If the table is full, log a warning that names `tree`, and return False.
        """
        if not (has_room := self.table.put(entry, tunnels)):  # `put` counts the drop
            self._warn_of(Drop.TABLE_FULL, f"no room for {tree}; raise limits.entries")
        return has_room

    def take_label(self, tree: object, labels: LabelPool[Hashable], owner: Hashable) -> int | None:
        """Allocate a label for `owner`. If none is free, warn of `tree` and return None.

        The search starts at a random label, because neighbours may still be using the labels that
        this router gave them before a restart.
        """
        if (label := labels.take(owner, self.random.randrange(LAST_LABEL))) is None:
            self.refuse(Drop.NO_LABEL, f"no label is free for {tree}")
        return label

    def limit_fan_out(
        self, tree: object, branches: Sequence[Branch], tunnels: Sequence[Tunnel] = ()
    ) -> tuple[Branch, ...]:
        """Return as many branches as fit in one entry beside the tunnels, and warn of the rest."""
        if (wanted := len(branches) + len(tunnels)) > MAX_FAN_OUT:
            why = f"{tree} has {wanted} branches, and only {MAX_FAN_OUT} get a copy"
            self.refuse(Drop.TABLE_FULL, why)
        return tuple(branches[: MAX_FAN_OUT - len(tunnels)])

    def edges_toward(self, source: Address) -> list[str]:
        """Return the edge interfaces that lead to a source. The first is its RPF interface."""
        hops = self.routes.lookup(source)
        if not hops and source in self.routes.own_addresses(source.version):
            hops = (NextHop(self.home_of(source)),)
        return self.edges_among(hops)

    def home_of(self, address: Address) -> str:
        """Return the edge at which a stream from one of this router's own addresses enters.

        An address in an edge's subnet is a host of that LAN, where other routers look for it too.
        """
        for interface in self.interfaces.values():
            for each in interface.addresses if address.version == 4 else interface.ipv6:
                is_on_a_lan = each.ip == address and each.network.num_addresses > 1
                if is_on_a_lan and interface.role is Role.EDGE:
                    return interface.name
        return LOCAL

    def edges_among(self, hops: Iterable[NextHop]) -> list[str]:
        """Return the sorted names of those next hops' interfaces that are edges and are up."""
        ours = filter(None, (self.interfaces.get(hop.interface) for hop in hops))
        return sorted(interface.name for interface in ours if interface.role is Role.EDGE)

    def passes(self, interface: str, group: Address) -> bool:
        """Tell whether an interface is up and is not a scope boundary for the group."""
        found = self.interfaces.get(interface)
        return found is not None and crosses_boundary(group, found.boundary)

    @property
    def has_edges(self) -> bool:
        return Role.EDGE in map(_ROLE, self.interfaces.values())

    def address_on(self, interface: Interface) -> IPv4Address:
        """Return the source address of this router's control messages on an interface."""
        return interface.addresses[0].ip if interface.addresses else self.router_id

    def _warn_of(self, reason: Drop, why: str) -> None:
        now = self.clock.time()
        if now >= self._quiet_until.get(reason, now):
            self._quiet_until[reason] = now + 60
            self.warn("drop", f"{reason}: {why}", reason=reason)


def periodic(host: Host, interval: Callable[[], float], callback: Callable[[], object]) -> Periodic:
    """Return a `Periodic` timer, not yet started, with a host's clock and random numbers."""
    return Periodic(host.clock, host.random, interval, callback)

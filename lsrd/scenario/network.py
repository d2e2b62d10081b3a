"""Defines `RunningNetwork`, the interface through which scenarios and tests drive a network.

Its methods start streams, join groups, cut links, stop routers and read their tables. This base
class checks the arguments and keeps the records. The simulator's `Network` implements it in virtual
time, and the lab's `LiveNetwork` in network namespaces.
"""

import itertools
from abc import ABC, abstractmethod
from collections import Counter, defaultdict
from collections.abc import Callable
from concurrent.futures import Future
from ipaddress import IPv4Address, IPv6Address
from math import inf
from numbers import Real
from typing import Any

from lsrd import traffic
from lsrd.config.reader import settings_from
from lsrd.core.group_range import GroupRange
from lsrd.errors import BadInput, Failure
from lsrd.forwarding.entry import Address
from lsrd.forwarding.prefixes import PrefixMap
from lsrd.oam.trace.service import DEFAULT_TRACE_INTERVAL
from lsrd.scenario.delivery import Member, Stream
from lsrd.scenario.failures import FailureEvent, FaultHistory
from lsrd.scenario.lookup import (
    end_toward,
    host_interface,
    links_between,
    require_node,
    senders_between,
)
from lsrd.scenario.modes import GroupService, service_of
from lsrd.scenario.outages import Outage, outages_of
from lsrd.scenario.overlays import ConfigData
from lsrd.topology.impairment import MAX_JITTER, Impairment
from lsrd.topology.model import Link, LinkEnd, NodeKind
from lsrd.topology.plan import Plan
from lsrd.trees.mode import group_ranges
from lsrd.units import MAX_DURATION, rate_text

GROUP, IPV6_GROUP = IPv4Address("239.1.1.1"), IPv6Address("ff0e::1")
RATE = 10.0
TTL = 255

MAX_RATE = 100_000
DELAY = 0.001
CONVERGENCE = 0.1


class RunningNetwork(ABC):
    """A network of running routers and hosts, whose nodes are given by name.

    `convergence` is the number of seconds that unicast routing takes to follow a fault.
    """

    def __init__(self, plan: Plan, convergence: float) -> None:
        self.plan = plan
        self.convergence = in_range("convergence", convergence)
        self._faults = itertools.count(1)
        self.streams: list[Stream] = []
        self.members: list[Member] = []
        self.routers = plan.nodes_of(NodeKind.LSR)
        self.past_drops: Counter[str] = Counter()
        """The drop counters of the daemons that a scenario has ended."""
        self.history = FaultHistory(plan)
        self._joined: dict[str, list[Member]] = {}
        self._streams_to: dict[Address, list[Stream]] = defaultdict(list)
        self._ranges: dict[str, PrefixMap[GroupRange]] = {}

    @property
    @abstractmethod
    def now(self) -> float:
        """The time in seconds, on the clock that stamps the datagrams."""

    @abstractmethod
    def run(self, seconds: float) -> None:
        """Let this much time pass."""

    def run_until(self, condition: Callable[[], object], within: float = 10.0) -> float:
        """Run until the condition holds, and return the seconds taken, or raise `Failure`."""
        start = self.now
        while not condition():
            if self.now - start > within:
                raise Failure(f"the condition was still false after {within:g} s")
            self.run(0.01)
        return self.now - start

    def drain(self, seconds: float) -> None:
        """Let the datagrams that are in flight arrive."""
        self.run(seconds)

    def stream(
        self,
        host: str,
        group: Address | str = GROUP,
        *,
        count: float = inf,
        rate: float = RATE,
        size: int = traffic.SIZE,
        ttl: int = TTL,
        port: int = traffic.PORT,
        to: str | None = None,
    ) -> Stream:
        """Start a stream from a host. The first datagram is sent at once.

        With `to` the stream is unicast, and that host gets a socket, which is the stream's
        `receiver`.
        """
        count = in_range("count", count)
        rate = in_range("rate", rate, 0.001, MAX_RATE)
        size = whole_in_range("size", size, traffic.MIN_SIZE, traffic.MAX_SIZE)
        ttl = whole_in_range("ttl", ttl, 1, 255)
        port = whole_in_range("port", port, 1, 65535)
        host = require_node(self.plan, host, NodeKind.HOST)
        address = traffic.parse_group(str(group)) if to is None else GROUP
        stream = Stream(host, self.address_of(host, address), address, port, rate, count, size, ttl)
        if to is not None:
            stream.group = host_interface(self.plan, to).address
            listening = (each for each in self.members_at(to) if each.wants(stream))
            receiver = next(listening, None)
            stream.receiver = receiver or self._open_socket(to, stream.group, port, None)
        self._send(stream)
        self.streams.append(stream)
        self._streams_to[stream.group].append(stream)
        return stream

    def join(
        self,
        host: str,
        group: Address | str = GROUP,
        *,
        source: str | None = None,
        port: int = traffic.PORT,
    ) -> Member:
        """Open a socket for a group: for all its senders, or for the one host `source`."""
        self.address_of(host, group)
        port = whole_in_range("port", port, 1, 65535)
        source_ip = None if source is None else self.address_of(source, group)
        return self._open_socket(host, traffic.parse_group(str(group)), port, source_ip)

    def address_of(self, host: str, group: Address | str = GROUP) -> Address:
        """Return the source address that a host uses for this group."""
        to = traffic.parse_group(str(group))
        if to.version == 6 and not self.plan.is_dual_stack:
            raise BadInput(f"{to} needs a dual-stack network; make it with ipv6=True, or --ipv6")
        return host_interface(self.plan, host).address_for(to)

    def _open_socket(self, host: str, to: Address, port: int, source_ip: Address | None) -> Member:
        host = require_node(self.plan, host, NodeKind.HOST)
        member = Member(host, to, port, source_ip, self.now, self._streams_to[to], self.history)
        self._listen(member)
        self.members.append(member)
        self._joined.setdefault(host, []).append(member)
        return member

    def members_at(self, host: str) -> list[Member]:
        """Return a host's members that have not left."""
        return list(self._joined.get(self.plan.topology.name_of(host), ()))

    def leave(self, member: Member) -> None:
        if member.left == inf:
            member.left = self.now
            self._joined[member.host].remove(member)
            self._stop_listening(member)

    def outages(self, member: Member) -> list[Outage]:
        """Return a member's outages so far. Datagrams that are still on their way count as lost."""
        return outages_of(member)

    def service(self, host: str, group: Address) -> GroupService:
        """Return the mode and the centre that a group has at a host's router."""
        lan = host_interface(self.plan, host).segment.attachments
        near = (each.node for each in lan if self.plan.nodes[each.node].kind is NodeKind.LSR)
        router = next(itertools.chain(near, self.routers), None)
        return service_of(group, self._ranges_at(router) if router else PrefixMap([]))

    def _ranges_at(self, router: str) -> PrefixMap[GroupRange]:
        """Return the group ranges that the topology gives a router."""
        if router not in self._ranges:
            self._ranges[router] = group_ranges(settings_from(self.plan.config(router)).groups)
        return self._ranges[router]

    def cut(
        self,
        one: str,
        other: str,
        convergence: float | None = None,
        *,
        silent: bool = False,
        one_way: bool = False,
    ) -> None:
        """Fail every link between two nodes, until `repair`.

        A `silent` link drops every frame and keeps its carrier. `one_way` is a silent failure of
        only the direction from `one` to `other`. In every case, unicast routes leave the link in
        both directions after `convergence`.
        """
        links = tuple(links_between(self.plan, one, other))
        if silent or one_way:
            seconds = self._time_to_converge(convergence)
            self.history.note(links, False, self.now)
            self._silence(senders_between(self.plan, one, other, one_way))
            self._reroute(FailureEvent(next(self._faults), links, is_up=False), seconds)
        else:
            self._change(links, False, convergence)

    def repair(self, one: str, other: str, convergence: float | None = None) -> None:
        """End every kind of failure of the links between two nodes."""
        self._change(tuple(links_between(self.plan, one, other)), True, convergence)

    def impair(
        self,
        one: str,
        other: str,
        *,
        delay: float | None = None,
        jitter: float | None = None,
        loss: float | None = None,
        one_way: bool = False,
    ) -> None:
        """Change the delay, jitter (seconds) or loss (0 to 1) of every link between two nodes.

        A figure that is left out stays as it is, and 0 takes one away. `one_way` changes only the
        direction from `one` to `other`. Frames that are already on the link keep their delay.
        """
        change = Impairment(
            None if delay is None else in_range("delay", delay, 0, MAX_DURATION),
            None if jitter is None else in_range("jitter", jitter, 0, MAX_JITTER),
            None if loss is None else in_range("loss", loss, 0, 1),
        )
        self._impair(senders_between(self.plan, one, other, one_way), change)

    def power_off(self, router: str, convergence: float | None = None) -> None:
        """Stop a router's daemon and take its links down, both at once."""
        self._change((require_node(self.plan, router, NodeKind.LSR),), False, convergence)

    def power_on(self, router: str, convergence: float | None = None) -> None:
        self._change((require_node(self.plan, router, NodeKind.LSR),), True, convergence)

    def reserve(
        self,
        router: str,
        toward: str,
        rate: float | str,
        group: Address | str = GROUP,
        *,
        source: str | None = None,
    ) -> None:
        """Reserve bandwidth for a group's tree on a router's link to a node.

        The tree is that of the host `source`, or else that of any source. The rate is in bit/s, or
        text such as `4Mbit/s`. Reserving again changes it.
        """
        text = rate if isinstance(rate, str) else rate_text(in_range("rate", rate))
        self._request_reservation(end_toward(self.plan, router, toward), group, source, text)

    def release(
        self, router: str, toward: str, group: Address | str = GROUP, *, source: str | None = None
    ) -> None:
        """Undo `reserve`."""
        self._request_reservation(end_toward(self.plan, router, toward), group, source, None)

    def trace(
        self,
        router: str,
        source: str,
        group: Address | str = GROUP,
        interval: float = DEFAULT_TRACE_INTERVAL,
    ) -> Any:
        """Return what `lsrd trace --json` prints at a router, for the host `source`.

        Time passes until the trace has finished.
        """
        return self.outcome(self.begin_trace(router, source, group, interval))

    def begin_trace(
        self,
        router: str,
        source: str,
        group: Address | str = GROUP,
        interval: float = DEFAULT_TRACE_INTERVAL,
    ) -> Future[Any]:
        """Start a trace without waiting for it. `outcome` gives the result."""
        address = self.address_of(source, group)
        router = require_node(self.plan, router, NodeKind.LSR)
        return self._trace(router, str(address), str(group), interval)

    def outcome(self, trace: Future[Any]) -> Any:
        """Run until a trace finishes, and return its result, or None if its daemon has ended."""
        self.run_until(trace.done, inf)
        return trace.result()

    @abstractmethod
    def kill(self, router: str) -> None:
        """Crash a router's daemon. Its links stay up, and unicast routes still lead through it."""

    @abstractmethod
    def stop(self, router: str) -> None:
        """Stop a router's daemon cleanly: it releases its labels and tells its neighbours."""

    @abstractmethod
    def start(self, router: str) -> None:
        """Start a router's daemon, if the router is on and the daemon is not running."""

    @abstractmethod
    def reload(self, router: str, changes: ConfigData) -> None:
        """Merge these keys into a router's config, and apply the result."""

    @abstractmethod
    def running(self) -> list[str]:
        """Return the routers whose daemons are running."""

    @abstractmethod
    def show(self, router: str, what: str) -> Any:
        """Return what `lsrd show WHAT --json` prints at a router."""

    @abstractmethod
    def set_loss(self, loss: float) -> None:
        """Set the chance that a link loses a frame, for links that have no figure of their own."""

    @abstractmethod
    def link_drops(self) -> dict[str, int]:
        """Return how many frames the links have dropped, by cause."""

    # Only the simulator can count the next two. A lab keeps these empty defaults.

    def measure(self, stream: Stream) -> dict[str, int | None]:
        return dict.fromkeys(["first_copies", "last_copies", "tree_cost", "link_stress"])

    def messages(self) -> dict[str, int] | None:
        return None

    def _time_to_converge(self, given: float | None) -> float:
        return self.convergence if given is None else in_range("convergence", given)

    def _change(self, about: tuple[Link | str, ...], up: bool, convergence: float | None) -> None:
        """Take links or a router down or up, and let the routes follow after `convergence`."""
        seconds = self._time_to_converge(convergence)
        began = self.now
        if isinstance(about[0], str):
            self._set_power(about[0], up)
        else:
            self._set_links([each for each in about if isinstance(each, Link)], up)
        self.history.note(about, up, self.now if up else began)
        self._reroute(FailureEvent(next(self._faults), about, up), seconds)

    def _request_reservation(
        self, end: LinkEnd, group: Address | str, source: str | None, rate: str | None
    ) -> None:
        address = None if source is None else str(self.address_of(source, group))
        branch = {"group": str(group), "source": address, "interface": end.interface}
        self._reserve(end.node, branch | {"rate": rate})

    @abstractmethod
    def _reserve(self, router: str, request: ConfigData) -> None:
        """Send a router's daemon the request of `lsrd reserve`."""

    @abstractmethod
    def _trace(self, router: str, source: str, group: str, interval: float) -> Future[Any]: ...

    @abstractmethod
    def _send(self, stream: Stream) -> None: ...

    @abstractmethod
    def _listen(self, member: Member) -> None: ...

    @abstractmethod
    def _stop_listening(self, member: Member) -> None: ...

    @abstractmethod
    def _set_links(self, links: list[Link], up: bool) -> None: ...

    @abstractmethod
    def _silence(self, senders: list[LinkEnd]) -> None:
        """Drop every frame that these ends of links send, and leave the carrier up."""

    @abstractmethod
    def _impair(self, senders: list[LinkEnd], change: Impairment) -> None: ...

    @abstractmethod
    def _set_power(self, router: str, on: bool) -> None: ...

    @abstractmethod
    def _reroute(self, failure: FailureEvent, within: float) -> None:
        """Make the unicast routes follow a failure or a repair, within this many seconds."""


def in_range(name: str, value: float, least: float = 0, most: float = inf) -> float:
    """Return any kind of number as a plain float. Raise `BadInput` if it is out of range."""
    if not (isinstance(value, Real) and least <= value <= most):
        raise BadInput(f"{name} is a number {_limits(least, most)}, not {value!r}")
    return float(value)


def whole_in_range(name: str, value: float, least: int = 0, most: float = inf) -> int:
    """Return any kind of whole number as a plain int. Raise `BadInput` if it is out of range."""
    if not (isinstance(value, Real) and least <= value <= most and value % 1 == 0):
        raise BadInput(f"{name} is a whole number {_limits(least, most)}, not {value!r}")
    return int(value)


def _limits(least: float, most: float) -> str:
    return f"at least {least:g}" if most == inf else f"from {least:g} to {most:g}"

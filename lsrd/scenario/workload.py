"""Defines a scenario's `workload`: many groups of unequal popularity, whose members come and go.

A workload is expanded from the seed into ordinary events, so the simulator and a lab play it alike.
The draws do not depend on the mode, so with one seed every mode gets the same sources and members.
"""

import heapq
from collections.abc import Iterator, Sequence
from itertools import accumulate
from math import inf
from random import Random
from typing import Annotated, Literal, NamedTuple, Self

from pydantic import Field, model_validator

from lsrd import traffic
from lsrd.core.section import Duration, Section, at_least
from lsrd.errors import BadInput
from lsrd.forwarding.entry import Address, is_forwarded
from lsrd.scenario.events import (
    AnyModeJoinEvent,
    DatagramRate,
    DatagramSize,
    Group,
    LeaveEvent,
    ScenarioEvent,
    StreamEvent,
)
from lsrd.scenario.network import GROUP, RATE, RunningNetwork

MAX_STREAMS = 10_000
MAX_JOINS = 100_000
MAX_BROADCAST_PORTS = 1000
MEMBERS_PER_GROUP = 3

_END_OF_GROUPS = {4: 240 << 24, 6: 1 << 128}


class Workload(Section):
    """The scenario's `workload` section."""

    groups: Annotated[int, Field(strict=True, ge=1, le=MAX_STREAMS)]
    first_group: Group = GROUP
    sources: Annotated[int, Field(strict=True, ge=1, le=MAX_STREAMS)] = 1
    """The number of hosts that send to each group."""
    members: Annotated[int, Field(strict=True, ge=0, le=MAX_JOINS)] | None = None
    """The number of members over all groups. Each is in at most one group at a time."""
    popularity: Literal["zipf", "uniform"] = "zipf"
    exponent: Annotated[float, Field(strict=True, ge=0, le=10)] = 1.0
    stay: Annotated[float, at_least("10ms")] | None = None
    """The mean time that a member stays in a group. None keeps it there."""
    pause: Duration = 0.0
    """The mean time from a member's leave until its next join."""
    start: Duration = 1.0
    """When the sources begin to send."""
    rate: DatagramRate = RATE
    size: DatagramSize = traffic.SIZE

    @model_validator(mode="after")
    def _check_keys_agree(self) -> Self:
        if self.streams > MAX_STREAMS:
            raise ValueError(f"{self.streams:,} streams are over the limit of {MAX_STREAMS:,}")
        if self.pause and self.stay is None:
            raise ValueError('"pause" needs "stay", since without that no member ever leaves')
        if self.popularity == "uniform" and "exponent" in self.model_fields_set:
            raise ValueError('"exponent" is only for the popularity "zipf"')
        if (first := self.first_group) != traffic.BROADCAST:
            if int(first) + self.groups > _END_OF_GROUPS[first.version]:
                raise ValueError(f"there are not {self.groups:,} groups from {first} on")
            if not (is_forwarded(first) and is_forwarded(first + (self.groups - 1))):
                raise ValueError(f"routers do not forward the groups from {first} on")
        return self

    @property
    def streams(self) -> int:
        return self.groups * self.sources

    @property
    def population(self) -> int:
        return MEMBERS_PER_GROUP * self.groups if self.members is None else self.members

    def check_limits(self, duration: float, most_datagrams: int) -> None:
        """Raise `BadInput` if the workload does not fit a scenario of this duration."""
        if self.start >= duration:
            raise BadInput(
                f"its streams start at {self.start:g}s, but the scenario ends at {duration:g}s"
            )
        if (datagrams := self.datagrams(duration)) > most_datagrams:
            raise BadInput(f"{datagrams:,.0f} datagrams are over the limit of {most_datagrams:,}")
        joins = self.population * (1 + duration / ((self.stay or inf) + self.pause))
        if joins > MAX_JOINS:
            raise BadInput(
                f"about {joins:,.0f} joins are over the limit of {MAX_JOINS:,};"
                " give fewer members, a longer stay or a shorter duration"
            )

    def datagrams(self, duration: float) -> float:
        return self.streams * self.rate * (duration - self.start)

    def events(self, hosts: Sequence[str], duration: float, seed: int) -> list[ScenarioEvent]:
        """Draw the streams, joins and leaves among these hosts."""
        self._check_hosts(len(hosts))
        random = Random(f"{seed} sources")
        channels, streams = [], []
        for number in range(self.groups):
            group, port = self._address_of(number)
            channels.append(_Channel(group, port, tuple(random.sample(hosts, self.sources))))
            for host in channels[-1].sources:
                at = min(self.start + random.random() / self.rate, duration)  # not all in step
                streams.append(
                    StreamEvent.model_construct(
                        at=at, stream=host, group=group, port=port, rate=self.rate, size=self.size
                    )
                )
        return [*streams, *self._churn(channels, hosts, duration, Random(f"{seed} members"))]

    def _check_hosts(self, hosts: int) -> None:
        if hosts <= self.sources:
            raise BadInput(
                f"it needs {self.sources + 1} hosts that reach each other, but there are {hosts}"
            )
        if self.population > (most := self.groups * (hosts - self.sources)):
            raise BadInput(
                f"{self.population:,} members are too many: with {hosts:,} hosts, these groups have"
                f" room for {most:,}, since a host joins a group once, and not if it sends to it"
            )

    def _address_of(self, number: int) -> tuple[Address, int]:
        """Return a group's address and port. Broadcasts differ only in their ports."""
        if self.first_group != traffic.BROADCAST:
            return self.first_group + number, traffic.PORT
        if self.groups > MAX_BROADCAST_PORTS:
            raise BadInput(
                f"in broadcast a group is a port, and the limit is {MAX_BROADCAST_PORTS}"
            )
        return traffic.BROADCAST, traffic.PORT + number

    def _churn(
        self, channels: list["_Channel"], hosts: Sequence[str], duration: float, random: Random
    ) -> Iterator[ScenarioEvent]:
        """Yield the joins and leaves. From time 0, the usual share of the members is pausing."""

        def wait(mean: float) -> float:
            return mean * random.expovariate(1)

        exponent = self.exponent if self.popularity == "zipf" else 0
        picker = _MemberPicker(channels, hosts, exponent, random)
        pausing = self.pause / (self.pause + (self.stay or inf))
        due = sorted(
            (wait(self.pause) if random.random() < pausing else 0.0, member)
            for member in range(self.population)
        )
        seats: dict[int, tuple[_Channel, str]] = {}
        while due and due[0][0] < duration:
            at, member = heapq.heappop(due)
            if member in seats:
                channel, host = seats.pop(member)
                picker.leave(channel, host)
                yield channel.leave(host, at)
                heapq.heappush(due, (at + wait(self.pause), member))
            else:
                channel, host = seats[member] = picker.join()
                yield channel.join(host, at)
                if self.stay:
                    heapq.heappush(due, (at + wait(self.stay), member))


class _DrawnJoin(AnyModeJoinEvent):
    def apply(self, network: RunningNetwork) -> None:
        for member in self.open_sockets(network):
            member.is_drawn = True


class _DrawnLeave(LeaveEvent):
    """Closes the workload's sockets on one port, and none that a written event has opened."""

    port: int

    def apply(self, network: RunningNetwork) -> None:
        for member in network.members_at(self.leave[0]):
            if member.is_drawn and (member.group, member.port) == (self.group, self.port):
                network.leave(member)


class _Channel(NamedTuple):
    """One group of a workload, with the hosts that send to it."""

    group: Address
    port: int
    sources: tuple[str, ...]

    def join(self, host: str, at: float) -> ScenarioEvent:
        return _DrawnJoin.model_construct(
            at=at, join=(host,), group=self.group, port=self.port, sources=self.sources
        )

    def leave(self, host: str, at: float) -> ScenarioEvent:
        return _DrawnLeave.model_construct(at=at, leave=(host,), group=self.group, port=self.port)


class _MemberPicker:
    """Picks a group by its popularity, and then a host that neither receives it nor sends to it."""

    def __init__(
        self, channels: list[_Channel], hosts: Sequence[str], exponent: float, random: Random
    ) -> None:
        self._channels = channels
        self._hosts = hosts
        self._random = random
        self._weights = [rank**-exponent for rank in range(1, len(channels) + 1)]
        self._cumulative = list(accumulate(self._weights))
        self._taken = {channel: set(channel.sources) for channel in channels}

    def join(self) -> tuple[_Channel, str]:
        channel = self._pick_channel()
        while (host := self._random.choice(self._hosts)) in self._taken[channel]:
            pass
        self._taken[channel].add(host)
        return channel, host

    def leave(self, channel: _Channel, host: str) -> None:
        self._taken[channel].remove(host)

    def _pick_channel(self) -> _Channel:
        """Pick among the groups that have room. Drawing again is quick unless most are full."""
        for _ in range(100):
            [channel] = self._random.choices(self._channels, cum_weights=self._cumulative)
            if self._has_room(channel):
                return channel
        pairs = zip(self._channels, self._weights, strict=True)
        weights = [weight * self._has_room(channel) for channel, weight in pairs]
        return self._random.choices(self._channels, weights)[0]

    def _has_room(self, channel: _Channel) -> bool:
        return len(self._taken[channel]) < len(self._hosts)

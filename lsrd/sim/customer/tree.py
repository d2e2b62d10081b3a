"""Keeps the (*, G) and (S, G) state of a simulated customer's router.

Section numbers refer to RFC 7761, and the properties are named after its macros. Each event changes
some state, and `update` then sends the Joins and Prunes that follow from it.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable
from functools import partial
from math import ceil
from random import Random
from typing import NamedTuple

from lsrd.clock import Clock, SoftState, Timer
from lsrd.forwarding.entry import Address
from lsrd.sim.customer.interface import PimInterface
from lsrd.sim.customer.messages import (
    INFINITE,
    Assert,
    JoinPrune,
    ListedSource,
    Metric,
    Register,
)
from lsrd.sim.customer.settings import HOLD_FACTOR, OVERRIDE_INTERVAL, CustomerSettings

_ROUTE_PREFERENCE, _ROUTE_COST = 110, 20


class Route(NamedTuple):
    interface: PimInterface | None = None
    gateway: Address | None = None


class Neighbor(NamedTuple):
    interface: PimInterface
    address: Address


class Context(NamedTuple):
    """What the trees of one IP version need from their router."""

    clock: Clock
    random: Random
    settings: CustomerSettings
    interfaces: dict[str, PimInterface]
    route: Callable[[Address], Route]
    register: Callable[[Address, Address, Register], None]
    """Sends a Register from the first address to the second."""


class _Bid(NamedTuple):
    """A router's part in an Assert."""

    metric: Metric
    address: Address

    def beats(self, other: "_Bid") -> bool:
        is_lower = (self.metric, int(other.address)) < (other.metric, int(self.address))
        return is_lower and self.metric != INFINITE


class Tree(ABC):
    """What (*, G) and (S, G) have in common: Joins in both directions (4.5) and Asserts (4.6)."""

    def __init__(self, context: Context, name: ListedSource, changed: Callable[[], None]) -> None:
        self._context = context
        self.name = name
        self.joins = SoftState[PimInterface](context.clock, lambda _: changed())
        self._changed = changed
        self._winners: dict[PimInterface, _Bid] = {}
        self._assert_timers = SoftState[PimInterface](context.clock, self._on_assert_timer)
        self.joined: Neighbor | None = None
        self._join_timer = Timer(context.clock, self._send_join)

    @property
    @abstractmethod
    def join_desired(self) -> bool: ...

    @abstractmethod
    def could_assert(self, interface: PimInterface) -> bool: ...

    @abstractmethod
    def metric(self, interface: PimInterface) -> Metric: ...

    @property
    def route(self) -> Route:
        return self._context.route(self.name.address)

    @property
    def upstream(self) -> Neighbor | None:
        """RPF', which is the winner of an Assert, or else the route's next hop."""
        interface, gateway = self.route
        if interface in self.lost:
            return Neighbor(interface, self._winners[interface].address)
        address = interface and gateway and interface.neighbor_at(gateway)
        return Neighbor(interface, address) if interface and address else None

    @property
    def lost(self) -> set[PimInterface]:
        return {each for each, winner in self._winners.items() if winner.address != each.address}

    @property
    def lost_downstream(self) -> set[PimInterface]:
        """The RFC's `lost_assert`, which never has the RPF interface (4.6.5)."""
        return {each for each in self.lost if each is not self.route.interface}

    @property
    def members(self) -> set[PimInterface]:
        """The interfaces with members that this router serves, before Asserts that it has lost."""
        source = None if self.name.wildcard else self.name.address
        won = self._winners.keys() - self.lost
        return {
            each
            for each in self._context.interfaces.values()
            if each.has_member(source, self.name.group) and (each in won or each.is_dr)
        }

    @property
    def immediate_olist(self) -> set[PimInterface]:
        return self.members.union(self.joins) - self.lost_downstream

    @property
    def is_idle(self) -> bool:
        return not (self.joins or self._winners or self.joined or self.members)

    def update(self) -> None:
        for interface in [each for each in self.joins if not self._is_up(each)]:
            self.joins.drop(interface)
        for interface in [each for each in self._winners if not self._assert_stands(each)]:
            if interface not in self.lost and self._is_up(interface):
                interface.multicast(Assert(self.name.address, self.name.group, INFINITE))
            self._forget_assert(interface)
        before, self.joined = self.joined, self.upstream if self.join_desired else None
        if before == self.joined:
            return
        if before and self.joined and self.joined.interface in self.lost:
            self._join_soon()  # the loser of an Assert needs no Prune
            return
        self._join_timer.stop()
        if before and self._is_up(before.interface):
            self._send(before, (), (self.name,))
        if self.joined:
            self._send_join()

    def on_join(self, interface: PimInterface, hold_time: int) -> None:
        left = self.joins.remaining(interface) if interface in self.joins else 0
        self.joins.hold(interface, max(left, hold_time))
        if interface in self.lost:
            self._forget_assert(interface)

    def on_prune(self, interface: PimInterface) -> None:
        if interface in self.joins:
            self.joins.hold(interface, min(self.joins.remaining(interface), interface.prune_delay))

    def see_join(self, to: Neighbor, hold_time: int) -> None:
        """Put off this router's own Join, since another router has sent the same."""
        if to == self.joined:
            suppressed = self._context.settings.join_period * self._context.random.uniform(1.1, 1.4)
            self._join_timer.start(max(self._join_timer.remaining, min(suppressed, hold_time)))

    def see_prune(self, to: Neighbor) -> None:
        if to == self.joined:
            self._join_soon()

    def on_restart(self, neighbor: Neighbor) -> None:
        self.see_prune(neighbor)
        winner = self._winners.get(neighbor.interface)
        if winner and winner.address == neighbor.address:
            self._forget_assert(neighbor.interface)

    def on_stray_packet(self, interface: PimInterface, source: Address) -> None:
        """Assert if a packet has arrived on an interface that this router forwards it to."""
        if interface not in self._winners and self.could_assert(interface):
            self._assert(interface, source)

    def on_assert(self, interface: PimInterface, sender: Address, message: Assert) -> bool:
        """Handle an Assert, and tell whether this tree had or has Assert state on the interface."""
        theirs, ours = _Bid(message.metric, sender), _Bid(self.metric(interface), interface.address)
        winner, is_ours = self._winners.get(interface), message.metric.rpt == self.name.rpt
        if winner and interface in self.lost:
            if is_ours and theirs.beats(ours if sender == winner.address else winner):
                self._lose(interface, theirs)
            elif sender == winner.address:
                self._forget_assert(interface)
        elif theirs.beats(ours):
            if is_ours:
                self._lose(interface, theirs)
        elif self.could_assert(interface) and (winner or message.metric != INFINITE):
            self._assert(interface, message.source)
        return bool(winner) or interface in self._winners

    def _tracks_asserts(self, interface: PimInterface) -> bool:
        is_upstream = interface is self.route.interface and self.join_desired
        return is_upstream or interface in self.joins or interface in self.members

    def _assert_stands(self, interface: PimInterface) -> bool:
        winner = self._winners[interface]
        if not self._is_up(interface):
            return False
        if winner.address == interface.address:
            return self.could_assert(interface)
        still_wins = winner.beats(_Bid(self.metric(interface), interface.address))
        is_alive = winner.address in interface.neighbors
        return still_wins and is_alive and self._tracks_asserts(interface)

    def _assert(self, interface: PimInterface, source: Address) -> None:
        settings, metric = self._context.settings, self.metric(interface)
        self._winners[interface] = _Bid(metric, interface.address)
        self._assert_timers.hold(
            interface, settings.assert_time - settings.assert_override_interval
        )
        interface.multicast(Assert(source, self.name.group, metric))

    def _lose(self, interface: PimInterface, winner: _Bid) -> None:
        self._winners[interface] = winner
        self._assert_timers.hold(interface, self._context.settings.assert_time)

    def _forget_assert(self, interface: PimInterface) -> None:
        del self._winners[interface]
        self._assert_timers.drop(interface)

    def _on_assert_timer(self, interface: PimInterface) -> None:
        if interface in self.lost:
            self._forget_assert(interface)
            self._changed()
        else:
            root = self.name.address
            self._assert(interface, type(root)(0) if self.name.wildcard else root)

    def _route_metric(self) -> Metric:
        is_connected = self.route.gateway is None
        return Metric(self.name.rpt, *(0, 0) if is_connected else (_ROUTE_PREFERENCE, _ROUTE_COST))

    def _is_up(self, interface: PimInterface) -> bool:
        return interface in self._context.interfaces.values()

    def _join_soon(self) -> None:
        delay = self._context.random.uniform(0, OVERRIDE_INTERVAL)
        self._join_timer.start(min(delay, self._join_timer.remaining))

    def _send_join(self) -> None:
        assert self.joined
        self._join_timer.start(self._context.settings.join_period)
        self._send(self.joined, (self.name,), self._prunes_with_join())

    def _prunes_with_join(self) -> tuple[ListedSource, ...]:
        return ()

    def _send(
        self, to: Neighbor, joins: tuple[ListedSource, ...], prunes: tuple[ListedSource, ...]
    ) -> None:
        hold_time = ceil(HOLD_FACTOR * self._context.settings.join_period)
        to.interface.multicast(JoinPrune(to.address, hold_time, joins, prunes))


class SharedTree(Tree):
    """(*, G), with the sources that this router has pruned from it (4.5.6 and 4.5.7)."""

    def __init__(
        self, context: Context, rp: Address, group: Address, changed: Callable[[], None]
    ) -> None:
        super().__init__(context, ListedSource(rp, group, wildcard=True, rpt=True), changed)
        self._pruned: tuple[ListedSource, ...] = ()

    @property
    def join_desired(self) -> bool:
        return bool(self.immediate_olist)

    def could_assert(self, interface: PimInterface) -> bool:
        is_downstream = interface in self.joins or interface in self.members
        return is_downstream and interface is not self.route.interface

    def metric(self, interface: PimInterface) -> Metric:
        return self._route_metric() if self.could_assert(interface) else INFINITE

    def prune_sources(self, sources: list[Address]) -> None:
        """Make these the pruned sources, and tell the upstream neighbour what has changed."""
        before = self._pruned
        self._pruned = tuple(ListedSource(each, self.name.group, rpt=True) for each in sources)
        if self.joined and before != self._pruned:
            joins = tuple(each for each in before if each not in self._pruned)
            self._send(self.joined, joins, tuple(e for e in self._pruned if e not in before))

    def see_source_pruned(self, to: Neighbor, listed: ListedSource) -> None:
        """Override another router's Prune of a source that this one wants from the shared tree."""
        delay = self._context.random.uniform(0, OVERRIDE_INTERVAL)
        override = partial(self._override, to, listed._replace(rpt=True))
        self._context.clock.call_at(self._context.clock.time() + delay, override)

    def _override(self, to: Neighbor, listed: ListedSource) -> None:
        if to == self.joined and listed not in self._pruned:
            self._send(to, (listed,), ())

    def _prunes_with_join(self) -> tuple[ListedSource, ...]:
        return self._pruned


class SourceTree(Tree):
    """(S, G), with the Registers of a DR (4.4.1). `shared` is None if the group has no RP."""

    def __init__(
        self,
        context: Context,
        name: ListedSource,
        shared: SharedTree | None,
        changed: Callable[[], None],
    ) -> None:
        super().__init__(context, name, changed)
        self._shared = shared
        self._keepalive = Timer(context.clock, changed)
        self._spt_bit = False
        self._rpt_prunes = SoftState[PimInterface](context.clock, lambda _: changed())
        self._pending_rpt_prunes = SoftState[PimInterface](context.clock, lambda _: changed())
        self._register_stop = Timer(context.clock, self._on_register_stop_timer)
        self._is_probing = False

    @property
    def join_desired(self) -> bool:
        if self.immediate_olist or self._is_registering:
            return True
        return self._keepalive.running and bool(self._inherited_olist)

    @property
    def prune_desired(self) -> bool:
        """Whether this source is to be pruned from the shared tree."""
        assert self._shared
        has_moved = self.upstream != self._shared.upstream
        always = self._context.settings.always_prunes_shared_tree
        return not self._rpt_olist or (self._spt_bit and (has_moved or always))

    @property
    def is_idle(self) -> bool:
        return super().is_idle and not (self._keepalive.running or self._rpt_prunes)

    def could_assert(self, interface: PimInterface) -> bool:
        is_downstream = interface in self._from_shared_tree.union(self.joins, self.members)
        return self._spt_bit and is_downstream and interface is not self.route.interface

    def metric(self, interface: PimInterface) -> Metric:
        if self.could_assert(interface):
            return self._route_metric()
        return self._shared.metric(interface) if self._shared else INFINITE

    def update(self) -> None:
        if not self._could_register:
            self._register_stop.stop()
        self._spt_bit &= self.join_desired
        super().update()

    def forward(self, arrival: PimInterface, packet: bytes) -> set[PimInterface]:
        """Return the interfaces that a packet leaves by, and register it if need be (4.2)."""
        before, shared = (self._keepalive.running, self._spt_bit), self._shared
        is_rpf = arrival is self.route.interface
        if is_rpf and (self._is_connected or (self.joined and self._inherited_olist)):
            self._keep_alive()
        if is_rpf and not self._spt_bit and self.join_desired:
            self._spt_bit = self._comes_by_source_tree(arrival)
        outgoing: set[PimInterface] = set()
        if is_rpf and self._spt_bit:
            outgoing = self._inherited_olist
            if self._is_registering:
                self._register(packet)
        elif self._is_connected:  # as in Linux, whose entry for it accepts only its own LAN
            self.on_stray_packet(arrival, self.name.address)
        elif shared and arrival is shared.route.interface and not self._spt_bit:
            outgoing = self._rpt_olist
            if self._context.settings.switches_to_source_tree and (shared.members or self.members):
                self._keep_alive()
        elif self._spt_bit:
            self.on_stray_packet(arrival, self.name.address)
        elif shared and arrival in self._rpt_olist:
            shared.on_stray_packet(arrival, self.name.address)
        if before != (self._keepalive.running, self._spt_bit):
            self._changed()
        return outgoing - {arrival}

    def on_assert(self, interface: PimInterface, sender: Address, message: Assert) -> bool:
        has_state = super().on_assert(interface, sender, message)
        self._spt_bit |= interface in self.lost and interface is self.route.interface
        return has_state

    def on_rpt_prune(self, interface: PimInterface, hold_time: int) -> None:
        if self._rpt_prunes.hold(interface, hold_time):
            self._pending_rpt_prunes.hold(interface, interface.prune_delay)

    def on_rpt_join(self, interface: PimInterface) -> None:
        self._rpt_prunes.drop(interface)
        self._pending_rpt_prunes.drop(interface)

    def on_register_stop(self) -> None:
        if self._could_register and (self._is_probing or not self._register_stop.running):
            settings = self._context.settings
            pause = settings.register_suppression_time * self._context.random.uniform(0.5, 1.5)
            self._register_stop.start(pause - settings.register_probe_time)
            self._is_probing = False

    @property
    def _is_connected(self) -> bool:
        interface, gateway = self.route
        return bool(interface) and gateway is None

    @property
    def _from_shared_tree(self) -> set[PimInterface]:
        if not (shared := self._shared):
            return set()
        pruned = set(self._rpt_prunes).difference(self._pending_rpt_prunes)
        return ((set(shared.joins) - pruned) | shared.members) - shared.lost_downstream

    @property
    def _rpt_olist(self) -> set[PimInterface]:
        lost = self.lost_downstream if self._spt_bit else self.lost
        toward_rp = self._shared and self._shared.route.interface
        return self._from_shared_tree - {each for each in lost if each is not toward_rp}

    @property
    def _inherited_olist(self) -> set[PimInterface]:
        return self._rpt_olist | self.immediate_olist

    @property
    def _could_register(self) -> bool:
        interface = self.route.interface
        is_dr = self._shared and interface and self._is_connected and interface.is_dr
        return bool(is_dr) and self._keepalive.running

    @property
    def _is_registering(self) -> bool:
        return self._could_register and not self._register_stop.running

    def _comes_by_source_tree(self, arrival: PimInterface) -> bool:
        """Tell whether a packet on the RPF interface shows that the source tree works (4.2.2)."""
        shared = self._shared
        if not shared or self._is_connected or arrival is not shared.route.interface:
            return True
        is_one_neighbor = self.upstream is not None and self.upstream == shared.upstream
        return is_one_neighbor or not self._rpt_olist or arrival in self.lost

    def _tracks_asserts(self, interface: PimInterface) -> bool:
        shared = self._shared
        on_rpt = shared and interface is shared.route.interface and shared.join_desired
        is_relevant = interface in self._from_shared_tree or (on_rpt and not self._spt_bit)
        return bool(is_relevant) or super()._tracks_asserts(interface)

    def _keep_alive(self) -> None:
        self._keepalive.start(self._context.settings.keepalive_period)

    def _on_register_stop_timer(self) -> None:
        self._is_probing = not self._is_probing
        if self._is_probing:
            self._register_stop.start(self._context.settings.register_probe_time)
            self._register(None)
        else:
            self._changed()

    def _register(self, packet: bytes | None) -> None:
        interface = self.route.interface
        assert interface
        assert self._shared
        register = Register(self.name.address, self.name.group, packet)
        self._context.register(interface.routed_address, self._shared.name.address, register)

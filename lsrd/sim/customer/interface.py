"""Keeps what a simulated customer's router knows of one link: its neighbours, DR and members.

Section numbers refer to RFC 7761.
"""

from collections.abc import Callable
from math import ceil
from random import Random

from lsrd.clock import Clock, SoftState, Timer
from lsrd.core.message import Message
from lsrd.forwarding import ipv4, ipv6
from lsrd.forwarding.entry import Address, Mac
from lsrd.services.membership.messages import MldQuery, Query, RecordType, Report
from lsrd.sim.customer import packets
from lsrd.sim.customer.messages import Hello, PimMessage
from lsrd.sim.customer.settings import (
    HOLD_FACTOR,
    OVERRIDE_INTERVAL,
    PROPAGATION_DELAY,
    CustomerSettings,
)
from lsrd.sim.links import ControlFrame, VirtualPort

_ETHERTYPES = {4: ipv4.ETH_IPV4.to_bytes(2), 6: ipv6.ETH_IPV6.to_bytes(2)}
_ROBUSTNESS = 2
_EXCLUDING = RecordType.IS_EX, RecordType.TO_EX


class PimInterface:
    """One interface that is up, in one IP version.

    `changed` is called when its neighbours or members change, and `restarted` with a neighbour that
    has lost its state.
    """

    def __init__(
        self,
        clock: Clock,
        random: Random,
        settings: CustomerSettings,
        port: VirtualPort,
        version: int,
        changed: Callable[[], None],
        restarted: Callable[["PimInterface", Address], None],
    ) -> None:
        self._random = random
        self._settings = settings
        self._changed = changed
        self._restarted = restarted
        self.port = port
        own = port.attachment
        self.address: Address = own.address if version == 4 else own.link_local
        self.routed_address: Address = own.address if version == 4 else own.ipv6[0].ip
        self.neighbors: dict[Address, Hello] = {}
        self._liveness = SoftState[Address](clock, self._forget_neighbor)
        self._hello = Hello(
            ceil(HOLD_FACTOR * settings.hello_period),
            settings.priority,
            random.getrandbits(32),
            tuple({self.routed_address} - {self.address}),
        )
        self._next_hello = Timer(clock, self._send_periodic_hello)
        self._triggered_hello = Timer(clock, self._send_hello)
        self.members: dict[Address, dict[Address, tuple[Address | None, ...]]] = {}
        """The sources that are wanted, by group and then by host. None stands for any source."""
        self._reported = SoftState[tuple[Address, Address]](clock, self._forget_member)
        self._next_query = Timer(clock, self._send_query)
        self._send_periodic_hello()
        self._send_query()

    @property
    def is_dr(self) -> bool:
        """Whether this router wins the election of section 4.3.2."""
        hellos = self.neighbors | {self.address: self._hello}
        if any(each.priority is None for each in hellos.values()):
            return self.address == max(hellos, key=int)
        return self.address == max(hellos, key=lambda each: (hellos[each].priority, int(each)))

    @property
    def prune_delay(self) -> float:
        """The time for which another router may override a Prune."""
        return PROPAGATION_DELAY + OVERRIDE_INTERVAL if len(self.neighbors) > 1 else 0

    def neighbor_at(self, gateway: Address) -> Address | None:
        """Return the primary address of the neighbour that has this address (section 4.3.4)."""
        owners = (each for each, hello in self.neighbors.items() if gateway in hello.secondary)
        return gateway if gateway in self.neighbors else next(owners, None)

    def has_member(self, source: Address | None, group: Address) -> bool:
        return any(source in sources for sources in self.members.get(group, {}).values())

    def stop(self) -> None:
        for timer in self._next_hello, self._triggered_hello, self._next_query:
            timer.stop()
        self._liveness.clear()
        self._reported.clear()

    def multicast(self, message: PimMessage) -> None:
        """Send a message to ALL-PIM-ROUTERS, after any Hello that a new neighbour still needs."""
        if self._triggered_hello.running:
            self._send_hello()
        group = packets.ALL_PIM_ROUTERS[self.address.version]
        self.send_control(message, packets.write(self.address, group, message), None)

    def send_control(self, message: Message, packet: bytes, mac: Mac | None) -> None:
        own = self.port.attachment.mac
        self.port.send(ControlFrame(message, own, mac, self._frame(packet, mac)))

    def send_data(self, packet: bytes) -> None:
        self.port.send(self._frame(packet, None))

    def on_hello(self, sender: Address, hello: Hello) -> None:
        before = self.neighbors.get(sender)
        if not hello.hold_time:
            if self._liveness.drop(sender):
                self._forget_neighbor(sender)
            return
        self.neighbors[sender] = hello
        self._liveness.hold(sender, hello.hold_time)
        if not before or before.generation != hello.generation:
            if not self._triggered_hello.running:
                delay = self._random.uniform(0, self._settings.triggered_hello_delay)
                self._triggered_hello.start(delay)
            self._restarted(self, sender)
        if hello != before:
            self._changed()

    def on_query(self, query: Query) -> None:
        """Leave the queries to a router with a lower address, for as long as it sends them."""
        if 0 < int(query.address) < int(self.address):
            self._next_query.start(self._membership_interval)

    def on_report(self, report: Report) -> None:
        """Note what a host wants. A simulated host's record always holds its whole state."""
        for kind, group, sources in report.records:
            wanted = (None,) if kind in _EXCLUDING else sources
            if wanted:
                self._reported.hold((group, report.address), self._membership_interval)
                hosts = self.members.setdefault(group, {})
                before, hosts[report.address] = hosts.get(report.address), wanted
                if before != wanted:
                    self._changed()
            elif self._reported.drop((group, report.address)):
                self._forget_member((group, report.address))

    @property
    def _membership_interval(self) -> float:
        return _ROBUSTNESS * self._settings.query_interval + self._settings.query_response_interval

    def _frame(self, packet: bytes, mac: Mac | None) -> bytes:
        version = self.address.version
        to = mac or (ipv4.group_mac(packet[16:20]) if version == 4 else ipv6.group_mac(packet[24:]))
        return to + self.port.attachment.mac + _ETHERTYPES[version] + packet

    def _send_periodic_hello(self) -> None:
        self._next_hello.start(self._settings.hello_period)
        self._send_hello()

    def _send_hello(self) -> None:
        self._triggered_hello.stop()
        self.multicast(self._hello)

    def _send_query(self) -> None:
        interval, within = self._settings.query_interval, self._settings.query_response_interval
        self._next_query.start(interval)
        kind = Query if self.address.version == 4 else MldQuery
        self.port.send_message(
            kind(
                self.address, response_time=within, robustness=_ROBUSTNESS, interval=ceil(interval)
            )
        )

    def _forget_neighbor(self, address: Address) -> None:
        del self.neighbors[address]
        self._changed()

    def _forget_member(self, key: tuple[Address, Address]) -> None:
        group, host = key
        del self.members[group][host]
        if not self.members[group]:
            del self.members[group]
        self._changed()
